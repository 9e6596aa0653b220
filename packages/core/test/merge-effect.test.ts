// What a body changes by the way, beyond the attributes that it names.
import {
  type Action,
  belongsTo,
  createActions,
  createSession,
  defineSchema,
  deserialize,
  entity,
  hasMany,
  hasOne,
  integer,
  manyToMany,
  plan,
  reduce,
  type Schema,
  serialize,
  type Session,
  text,
  type VarveError,
} from 'varve'
import { describe, expect, test } from 'vitest'
import { refusal } from '../../../test/support/refusals.js'
import { actions, heldBookshop, openBookshop } from './bookshop.js'
import { openOn } from './harness.js'

const id = integer().primaryKey()
const loose = (value: unknown) => value as never

/** A session that holds these rows. */
function holding<S extends Schema>(schema: S, rows: Record<string, object[]>): Session<S> {
  return Object.entries(rows).reduce(
    (session, [name, list]) => session.mergeAll(loose(name), loose(list), { load: false }),
    createSession(schema),
  )
}

describe('a link over a composite key', () => {
  const tasksOver = (tenant: string, key: string, nullable: boolean, tenantFirst: boolean) => {
    const parts = [
      ['tenant', text().primaryKey()],
      ['id', id],
    ] as const
    const schema = defineSchema({
      Project: entity(Object.fromEntries(tenantFirst ? parts : parts.toReversed()) as never),
      Task: entity({
        id,
        [tenant]: nullable ? text().nullable() : text(),
        [key]: nullable ? integer().nullable() : integer(),
        project: belongsTo('Project', { foreignKey: tenantFirst ? [tenant, key] : [key, tenant] }),
      } as never),
    }) as Schema
    const session = holding(schema, {
      Project: [
        { tenant: 'mine', id: 1 },
        { tenant: 'mine', id: 2 },
        { tenant: 'other', id: 1 },
      ],
      Task: [{ id: 1, [tenant]: 'mine', [key]: 1 }],
    })
    const task = session.lookUp('Task', loose(1))!
    return (project: object | null, allow = {}) =>
      session.merge(task, { project }, { allow: loose({ project: true, ...allow }) }).read(task)
  }

  test.each([
    ['tenant', 'projectId', false, true],
    ['tenant', 'projectId', true, true],
    ['tenant', 'projectId', false, false],
    ['org', 'parent', false, false],
    ['org', 'parent', true, true],
  ])('changes its own column and not the tenant: %s, %s, nullable %s, first %s', (tenant, key, ...rest) => {
    const merge = tasksOver(tenant, key, ...rest)
    expect(merge({ tenant: 'mine', id: 2 })).toMatchObject({ [tenant]: 'mine', [key]: 2 })
    expect(refusal(() => merge({ tenant: 'other', id: 1 }))).toMatchObject({
      code: 'not-allowed',
      path: tenant,
    })
    expect(merge({ tenant: 'other', id: 1 }, { [tenant]: true })).toMatchObject({ [tenant]: 'other' })
  })

  test('leaves the tenant when it is cleared, so that a second body cannot choose one', () => {
    expect(tasksOver('tenant', 'projectId', true, true)(null)).toEqual({
      id: 1,
      tenant: 'mine',
      projectId: null,
    })
  })

  test('changes all the columns that are named after it', () => {
    const merge = tasksOver('projectTenant', 'projectId', false, true)
    expect(merge({ tenant: 'other', id: 1 })).toMatchObject({ projectTenant: 'other' })
  })

  const key = { tenant: text().primaryKey(), id }

  test('cannot move a row that is its own parent, whose key would seem to follow that parent', () => {
    const schema = defineSchema({
      Project: entity(key),
      Task: entity({
        ...key,
        projectId: integer().nullable(),
        rootId: integer(),
        project: belongsTo('Project', { foreignKey: ['tenant', 'projectId'] }),
        root: belongsTo('Task', { foreignKey: ['tenant', 'rootId'] }),
      }),
    })
    const session = holding(schema, {
      Project: [{ tenant: 'other', id: 1 }],
      Task: [{ tenant: 'mine', id: 1, projectId: null, rootId: 1 }],
    })
    const task = session.lookUp('Task', { tenant: 'mine', id: 1 })!
    const merging = () =>
      session.merge(task, { project: { tenant: 'other', id: 1 } }, { allow: { project: true } })
    expect(refusal(merging).code).toBe('not-allowed')
  })

  test('in a join table cannot join two tenants', () => {
    const tags = manyToMany('Tag', {
      through: 'post_tag',
      ownKey: ['tenant', 'post'],
      targetKey: ['tenant', 'tag'],
    })
    const session = holding(defineSchema({ Post: entity({ ...key, tags }), Tag: entity(key) }), {
      Post: [{ tenant: 'mine', id: 1, tags: [] }],
      Tag: [
        { tenant: 'mine', id: 1 },
        { tenant: 'other', id: 1 },
      ],
    })
    const merge = (tenant: string) =>
      session.merge(
        session.lookUp('Post', { tenant: 'mine', id: 1 })!,
        { tags: [{ tenant, id: 1 }] },
        { allow: { tags: true } },
      )
    expect(plan(merge('mine')).steps).toHaveLength(1)
    expect(refusal(() => merge('other'))).toMatchObject({ code: 'not-allowed', path: 'tags[0].tenant' })
  })
})

test("a link that is a part of a row's key changes that key, and the children follow", () => {
  const schema = defineSchema({
    User: entity({ id }),
    Profile: entity({
      userId: id,
      user: belongsTo('User', { foreignKey: 'userId' }),
      photos: hasMany('Photo', { foreignKey: 'profileId' }),
    }),
    Photo: entity({ id, profileId: integer() }),
  })
  const session = holding(schema, {
    User: [{ id: 1 }, { id: 2 }],
    Profile: [{ userId: 1, photos: [{ id: 1 }] }],
  })
  const merged = session.merge(session.lookUp('Profile', 1)!, { user: { id: 2 } }, { allow: { user: true } })
  expect(merged.readAll('Photo')).toEqual([{ id: 1, profileId: 2 }])
})

describe('a listed foreign key of a one-to-one', () => {
  const schema = defineSchema({
    Person: entity({ id, passport: hasOne('Passport', { inverse: 'person' }) }),
    Passport: entity({
      id,
      personId: integer().nullable(),
      person: belongsTo('Person', { foreignKey: 'personId' }),
    }),
  })
  const setUp = 'insert into person values (1), (2), (3); insert into passport values (1, 1), (2, 2)'
  const allow = { personId: true } as const

  test('does not push out a child that is loaded', async () => {
    const { store, actions, get } = await openOn(schema, setUp)
    await get('Person', 2, { passport: true })
    const action = actions.merge(await get('Passport', 1), { personId: 2 }, { allow })
    await expect(store.dispatch(action)).rejects.toMatchObject({ code: 'not-allowed' })
  })

  test('needs no load, and the flush refuses it if there is a child, also in a stored session', async () => {
    const { store, db, get, rows } = await openOn(schema, setUp, { expireOnCommit: false })
    const passport = await get('Passport', 1)
    const session = await store.commit()
    const moved = (personId: number) =>
      deserialize(schema, serialize(session.merge(passport, { personId }, { allow })))
    await expect(db.commit(moved(2))).rejects.toMatchObject({ code: 'not-allowed' })
    await db.commit(moved(3))
    expect(await rows('select * from passport')).toEqual(['1 3', '2 2'])
  })

  test('is unlike a relation with $adopt, which does', async () => {
    const { store, actions, get, rows } = await openOn(schema, setUp)
    const options = { allow: { person: { $adopt: true } } } as const
    await store.dispatch(actions.merge(await get('Passport', 1), { person: { id: 2 } }, options))
    await store.commit()
    expect(await rows('select * from passport')).toEqual(['1 2', '2 null'])
  })
})

test('a body deletes an orphan only through the relation that owns it', () => {
  const { session, ada, a } = heldBookshop()
  expect(session.merge(ada, { books: [] }, { allow: { books: true } }).deleted).toContain(a)
  expect(refusal(() => session.merge(a, { author: null }, { allow: { author: true } })).code).toBe(
    'not-allowed',
  )
  expect(refusal(() => session.merge(a, { authorId: null }, { allow: { authorId: true } })).code).toBe(
    'not-allowed',
  )
})

test('a body does not delete a row by clearing the link that its key gives it', () => {
  const key = { tenant: text().primaryKey(), id }
  const schema = defineSchema({
    User: entity({
      ...key,
      profile: hasOne('Profile', { inverse: 'user', cascade: ['all', 'delete-orphan'] }),
    }),
    Profile: entity({ ...key, user: belongsTo('User', { foreignKey: ['tenant', 'id'] }) }),
  })
  const session = holding(schema, { Profile: [{ tenant: 'mine', id: 1 }] })
  const merging = () =>
    session.merge(session.readAll('Profile')[0]!, { user: null }, { allow: { user: true } })
  expect(refusal(merging).code).toBe('not-allowed')
})

test('the edits before a merge, also in its batch, are not held against it and do not cover for it', () => {
  const { session, ada, a } = heldBookshop()
  const earlier = [actions.update(ada, { isAdmin: true }), actions.update(a, { title: 'T' })]
  const after = (action: Action) => session.batch([...earlier, action])
  expect(after(actions.merge(ada, { name: 'N' }, { allow: { name: true } })).read(ada)).toMatchObject({
    name: 'N',
    isAdmin: true,
  })
  expect(refusal(() => after(actions.merge(a, { author: null }, { allow: { author: true } }))).code).toBe(
    'not-allowed',
  )
})

describe('with by', () => {
  const schema = defineSchema({
    User: entity('users', { id }),
    Post: entity({ id, tags: manyToMany('Tag', { through: 'post_tag', ownKey: 'p', targetKey: 't' }) }),
    Tag: entity(
      {
        id,
        name: text(),
        ownerId: integer(),
        version: integer().version(),
        owner: belongsTo('User', { foreignKey: 'ownerId' }),
      },
      { unique: [{ columns: ['ownerId', 'name'] }] },
    ),
  })
  const setUp = `insert into users values (1), (2); insert into post values (1); insert into tag values (777, 'theirs', 2, 1)`
  const options = { allow: { tags: true }, by: { Tag: ['ownerId', 'name'] } } as const
  const told = (error: VarveError) => JSON.stringify([error.message, { ...error }])

  test('a foreign key that identifies a row cannot change it', async () => {
    const { store, actions, get } = await openOn(schema, setUp)
    const action = actions.merge(await get('Post', 1), { tags: [{ id: 777, ownerId: 1 }] }, options)
    await expect(store.dispatch(action)).rejects.toMatchObject({
      code: 'not-allowed',
      path: 'tags[0].ownerId',
    })
  })

  test('no refusal names the key of the row that a unique value found', async () => {
    const { store, actions, get } = await openOn(schema, setUp)
    const theirs = { ownerId: 2, name: 'theirs' }
    for (const [tag, allow, code] of [
      [theirs, { tags: { name: true, ownerId: true } }, 'not-allowed'],
      [{ ...theirs, id: 5 }, options.allow, 'merge-conflict'],
      [{ ...theirs, version: 9 }, options.allow, 'stale-data'],
    ] as const) {
      const action = actions.merge(await get('Post', 1), { tags: [tag] }, { ...options, allow })
      const error = (await store.dispatch(action).catch((caught: unknown) => caught)) as VarveError
      expect(error.code).toBe(code)
      expect(told(error)).not.toContain('777')
    }
  })
})

test('an action that has no list, as the first release made it, is held to what its drafts say', async () => {
  const { store, get } = await openBookshop()
  const ada = await get('Author', 1, { books: true })
  await get('Book', 3)
  const old = (book: object) => ({
    type: 'varve/merge' as const,
    payload: {
      ref: ada,
      origin: 'Author~1',
      objects: [
        { entity: 'Author', values: {}, mustBelong: true, links: { books: [1] } },
        { entity: 'Book', mustExist: true, mustBelong: true, ...book },
      ],
    },
  })
  const merge = (book: object) => reduce(store.getState(), old(book))
  expect(merge({ values: { id: 1, title: 'T' } }).readAll('Book')[0]!.title).toBe('T')
  expect(refusal(() => merge({ values: { id: 3 } })).code).toBe('not-allowed')
  expect(refusal(() => merge({ values: { id: 1, title: 'T' }, linkOnly: true })).code).toBe('not-allowed')
  expect(refusal(() => merge({ values: { id: 1, title: 'T' }, pinned: ['title'] })).code).toBe('not-allowed')
})

test('the list in an action holds even where its drafts say more', () => {
  const { session, ada } = heldBookshop()
  const { type, payload } = createActions(session.schema).merge(ada, { name: 'N', isAdmin: true })
  const withList = (allow: unknown) => () =>
    reduce(session, { type, payload: { ...(payload as object), allow } })
  expect(refusal(withList([{ name: true }]))).toMatchObject({ code: 'not-allowed', path: 'isAdmin' })
  for (const allow of [[], [{ books: 1 }], { name: true }])
    expect(refusal(withList(allow)).code).toBe('invalid-action')
})
