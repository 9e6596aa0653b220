// Request bodies that try to write more than their route allows.
import {
  type Allow,
  belongsTo,
  createSession,
  defineSchema,
  entity,
  hasMany,
  hasOne,
  integer,
  plan,
  ref,
  text,
} from 'varve'
import { describe, expect, test } from 'vitest'
import { refusal } from '../../../test/support/refusals.js'
import { actions, bookshop, heldBookshop, openBookshop } from './bookshop.js'
import { openOn } from './harness.js'

type Allowed = Allow<typeof bookshop, 'Author'>
const allow: Allowed = {
  name: true,
  books: { title: true, publisher: true, tags: true, reviews: { stars: true } },
}

test('a body writes what is listed, links by key, and creates and removes its own children', async () => {
  const { store, get, rows } = await openBookshop()
  const body = {
    name: 'N',
    books: [
      { id: '1', title: 'T', publisher: null, tags: [{ id: 2 }] },
      { title: 'New', publisher: { id: 1 } },
    ],
  }
  await store.dispatch(actions.merge(await get('Author', 1), body, { allow }))
  await store.commit()
  expect(
    await rows('select title, author_id, publisher_id, tag_id from book left join book_tag on book_id = id'),
  ).toEqual(['C 2 1 1', 'New 1 1 null', 'T 1 null 2'])
})

test('each way past the list is refused, and leaves nothing to write', async () => {
  const { db, store, get } = await openBookshop()
  const ada = await get('Author', 1)
  const start = await store.commit()
  const cases: [body: unknown, code: string, rules?: Allowed][] = [
    [{ isAdmin: true }, 'not-allowed'],
    [{ name: 'N' }, 'not-allowed', { name: false }],
    [{ books: [] }, 'not-allowed', { name: true }],
    [{ id: 2, name: 'N' }, 'merge-conflict'],
    [{ books: [{ id: 1, price: 0 }] }, 'not-allowed'],
    [{ books: [{ id: 1, authorId: 2 }] }, 'not-allowed'],
    [{ books: [{ id: 1, author: { id: 1, isAdmin: true } }] }, 'not-allowed'],
    [{ books: [{ id: 3 }] }, 'not-allowed'],
    [{ books: [{ id: 3 }] }, 'not-allowed', { books: true }],
    [{ books: [{ id: 3, $adopt: true }] }, 'unknown-attribute'],
    [{ books: ['Book#3'] }, 'invalid-value'],
    [{ books: [{ id: 99, title: 'T' }] }, 'not-found'],
    [{ books: [{ id: 1, reviews: [{ id: 3, stars: 0 }] }] }, 'not-allowed'],
    [{ books: [{ title: 'New', reviews: [{ id: 3 }] }] }, 'not-allowed'],
    [{ books: [{ id: 1, reviews: [{ id: 1, stars: { $varve: 'increment', by: 9 } }] }] }, 'invalid-value'],
    [{ books: [{ id: 1, publisher: { id: 1, name: 'Mine' } }] }, 'not-allowed'],
    [{ books: [{ id: 1, publisher: { id: 1, books: [] } }] }, 'not-allowed'],
    [{ books: [{ id: 1, publisher: {} }] }, 'not-found'],
    [{ books: [{ id: 1, tags: [{ id: 9 }] }] }, 'not-found'],
    [
      { books: [{ id: 1, tags: [{ id: 2, name: 'Mine' }] }] },
      'not-allowed',
      { books: { tags: { name: true } } },
    ],
    [
      { books: [{ id: 2, publisher: { id: 1, name: 'Mine' } }] },
      'not-allowed',
      { books: { publisher: { name: true } } },
    ],
    [{ books: [{ id: 3, author: { id: 1 } }] }, 'not-allowed', { books: { author: true } }],
    [JSON.parse('{"__proto__": {"isAdmin": true}}'), 'unknown-attribute'],
    [{ constructor: { prototype: { isAdmin: true } } }, 'unknown-attribute'],
    [[{ name: 'N' }], 'invalid-value'],
    ['Author#2', 'invalid-value'],
    [null, 'invalid-value'],
  ]
  for (const [body, code, rules = allow] of cases) {
    const store = db.open(start)
    const merging = (async () => store.dispatch(actions.merge(ada, body, { allow: rules })))()
    await expect(merging, JSON.stringify(body)).rejects.toMatchObject({ code })
    expect((await store.plan()).steps).toEqual([])
    await store.close()
  }
})

test("a refusal tells nothing of another owner's child", async () => {
  const { store, get } = await openBookshop()
  const body = { books: [{ id: 1, reviews: [{ id: 3, version: 9 }] }] }
  await expect(store.dispatch(actions.merge(await get('Author', 1), body, { allow }))).rejects.toMatchObject({
    code: 'not-allowed',
  })
})

test("$adopt permits another parent's child", () => {
  const { session, ada, c } = heldBookshop()
  const merged = session.merge(
    ada,
    { books: [{ id: 3, title: 'T' }] },
    { allow: { books: { title: true, $adopt: true } } },
  )
  expect(merged.read(c)).toMatchObject({ title: 'T', authorId: 1 })
})

test("onUnlisted: 'ignore' drops what is not listed, and still guards the children", () => {
  const { session, ada } = heldBookshop()
  const options = { allow, onUnlisted: 'ignore' } as const
  const merged = session.merge(
    ada,
    { name: 'N', isAdmin: true, books: [{ id: 1, authorId: 2 }, { id: 2 }] },
    options,
  )
  expect(plan(merged).steps).toEqual([
    expect.objectContaining({ rows: [expect.objectContaining({ values: { name: 'N' } })] }),
  ])
  expect(refusal(() => session.merge(ada, { books: [{ id: 3 }] }, options)).code).toBe('not-allowed')
  expect(refusal(() => session.merge(ada, { nmae: 'N' }, options)).code).toBe('unknown-attribute')
})

test('a new ref never stands for a stored row', () => {
  const { session } = heldBookshop()
  const refused = refusal(() => session.merge(ref('Author'), { id: 1, name: 'N' }, { allow }))
  expect(refused).toMatchObject({ code: 'not-allowed', path: 'id' })
})

test('a list that is wrong or missing by mistake opens nothing', () => {
  const { session, ada } = heldBookshop()
  for (const allow of [
    undefined,
    null,
    true,
    ['name'],
    { nmae: true },
    { name: 'yes' },
    { books: { $adopt: 'false', nope: true } },
  ])
    expect(refusal(() => session.merge(ada, { name: 'N' }, { allow } as never)).code).toMatch(
      /invalid-option|unknown-attribute/,
    )
  expect(refusal(() => session.merge(ada, { name: 'N' }, { allow, load: false })).code).toBe('invalid-option')
})

test('a body cannot choose the version of a new row', () => {
  const session = createSession(bookshop).merge(
    'Review',
    { stars: 1, version: 2147483647 },
    { allow: { stars: true } },
  )
  expect(session.readAll('Review')[0]!.version).toBe(1)
})

describe('with by', () => {
  test("a unique value does not reach another owner's child", async () => {
    const { store, get } = await openBookshop()
    const options = { allow: { books: { isbn: true, title: true } }, by: { Book: 'isbn' } } as const
    await expect(
      store.dispatch(actions.merge(await get('Author', 1), { books: [{ isbn: 'i3', title: 'T' }] }, options)),
    ).rejects.toMatchObject({ code: 'not-allowed' })
  })

  test('a relation that may only be linked finds its targets by the unique value, and cannot change it', async () => {
    const { store, get, rows } = await openBookshop()
    const book = await get('Book', 2)
    const merge = async (tags: object[]) =>
      store.dispatch(actions.merge(book, { tags }, { allow: { tags: true }, by: { Tag: 'name' } }))
    await expect(merge([{ name: 'unknown' }])).rejects.toMatchObject({ code: 'not-found' })
    await expect(merge([{ id: 1, name: 'renamed' }])).rejects.toThrow()
    await merge([{ name: 'b' }])
    await store.commit()
    expect(await rows('select name from book_tag join tag on id = tag_id where book_id = 2')).toEqual(['b'])
  })
})

describe('columns that a link shares', () => {
  const key = { tenant: text().primaryKey(), id: integer().primaryKey() }
  const schema = defineSchema({
    Project: entity({ ...key, tasks: hasMany('Task', { inverse: 'project' }) }),
    Task: entity({
      id: integer().primaryKey(),
      tenant: text(),
      projectId: integer().nullable(),
      project: belongsTo('Project', { foreignKey: ['tenant', 'projectId'] }),
    }),
  })
  const session = createSession(schema).mergeAll(
    'Project',
    [
      { tenant: 'mine', id: 1, tasks: [{ id: 1 }] },
      { tenant: 'mine', id: 2, tasks: [] },
      { tenant: 'theirs', id: 1, tasks: [] },
    ],
    { load: false },
  )
  const task = session.lookUp('Task', 1)!

  test('a link stays inside the tenant, unless the tenant is listed too', () => {
    const body = (tenant: string, id: number) => ({ project: { tenant, id } })
    expect(session.merge(task, body('mine', 2), { allow: { project: true } }).read(task).projectId).toBe(2)
    expect(refusal(() => session.merge(task, body('theirs', 1), { allow: { project: true } })).code).toBe(
      'not-allowed',
    )
    expect(
      session.merge(task, body('theirs', 1), { allow: { project: true, tenant: true } }).read(task).tenant,
    ).toBe('theirs')
  })
})

test('linking to the parent of a one-to-one does not push out the child that it has', () => {
  const id = integer().primaryKey()
  const schema = defineSchema({
    Person: entity({
      id,
      passport: hasOne('Passport', { inverse: 'person', cascade: ['all', 'delete-orphan'] }),
    }),
    Passport: entity({ id, personId: integer(), person: belongsTo('Person', { foreignKey: 'personId' }) }),
  })
  const session = createSession(schema).mergeAll(
    'Person',
    [1, 2].map((id) => ({ id, passport: { id } })),
    { load: false },
  )
  const merging = () =>
    session.merge(session.lookUp('Passport', 1)!, { person: { id: 2 } }, { allow: { person: true } })
  expect(refusal(merging).code).toBe('not-allowed')
})

test('the key of a nested association object cannot name another owner', async () => {
  const id = integer().primaryKey()
  const schema = defineSchema({
    Team: entity({
      id,
      members: hasMany('Member', { foreignKey: 'teamId', cascade: ['all', 'delete-orphan'] }),
    }),
    Member: entity({ teamId: id, userId: id, role: text() }),
  })
  const { store, actions, get } = await openOn(
    schema,
    `insert into team values (1), (2); insert into member values (2, 1, 'user')`,
  )
  const team = await get('Team', 1)
  const merge = (userId: number) =>
    store.dispatch(
      actions.merge(
        team,
        { members: [{ teamId: 2, userId, role: 'admin' }] },
        { allow: { members: { role: true } } },
      ),
    )
  await expect(merge(1)).rejects.toMatchObject({ code: 'not-allowed' })
  await expect(merge(2)).rejects.toMatchObject({ code: 'merge-conflict' })
})

test('a list may refer to itself, for a tree', () => {
  const schema = defineSchema({
    Node: entity({
      id: integer().primaryKey().generated(),
      name: text(),
      parentId: integer().nullable(),
      children: hasMany('Node', { foreignKey: 'parentId' }),
    }),
  })
  const allow: Record<string, unknown> = { name: true }
  allow['children'] = allow
  const merge = (leaf: object) =>
    createSession(schema).merge(
      ref('Node'),
      { name: 'a', children: [{ name: 'b', children: [leaf] }] },
      { allow },
    )
  expect(merge({ name: 'c' }).new).toHaveLength(3)
  expect(refusal(() => merge({ name: 'c', parentId: 1 })).path).toBe('children[0].children[0].parentId')
})
