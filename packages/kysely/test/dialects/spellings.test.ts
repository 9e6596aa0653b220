import {
  belongsTo,
  createActions,
  createSession,
  defineSchema,
  entity,
  hasMany,
  hasOne,
  integer,
  json,
  plan,
  ref,
  text,
} from 'varve'
import { createTables } from 'varve/kysely'
import { describe, expect, test } from 'vitest'
import { availableEngines, testDatabase } from '../../../../test/support/database.js'
import type { Engine } from '../../../../test/support/engines.js'
import { failureOf } from '../../../../test/support/refusals.js'
import { range } from './support.js'

const schema = defineSchema({
  Person: entity({
    handle: text().primaryKey(),
    posts: hasMany('Post', { inverse: 'author', cascade: ['all', 'delete-orphan'] }),
    desk: hasOne('Desk', { foreignKey: 'userHandle' }),
  }),
  Post: entity({
    id: integer().primaryKey(),
    authorHandle: text(),
    author: belongsTo('Person', { foreignKey: 'authorHandle' }),
  }),
  Tag: entity({ id: integer().primaryKey(), label: text().unique() }),
  Desk: entity({ id: integer().primaryKey(), userHandle: text().nullable() }),
})
const actions = createActions(schema)
const NO_CASE = { postgres: 'text collate no_case', sqlite: 'text collate nocase', mysql: 'varchar(20)' }
const engines = availableEngines().filter((engine) => engine !== 'pglite')

/** Ada has the posts 1 and 2, and the desk 1. The schema says nothing of the collation. */
async function blog(engine: Engine, referring?: string) {
  const database = await testDatabase(undefined, { engine })
  const key = NO_CASE[engine as keyof typeof NO_CASE]
  const link = `${referring ?? key} references person (handle) on update cascade`
  if (engine === 'postgres')
    await database.query(
      "create collation no_case (provider = icu, locale = 'und-u-ks-level2', deterministic = false)",
    )
  for (const statement of [
    `create table person (handle ${key} primary key)`,
    `create table post (id int primary key, author_handle ${link})`,
    `create table desk (id int primary key, user_handle ${link}, unique (user_handle))`,
    "insert into person values ('Ada'), ('Bob')",
    "insert into post values (1, 'Ada'), (2, 'ADA'), (3, 'Bob')",
    "insert into desk values (1, 'ada')",
  ])
    await database.query(statement)
  return database
}

const ids = (objects: readonly { id: number }[]) => objects.map(({ id }) => id)

describe.each(engines)('a key that ignores case, on %s', (engine) => {
  test('children are found in any spelling, keep it, and are not written', async () => {
    const { db } = await blog(engine)
    await db.transaction(schema, async (store) => {
      const ada = (await store.get('Person', 'aDa', { include: { posts: true } }))!
      expect(ada).toEqual({
        handle: 'Ada',
        posts: [
          { id: 1, authorHandle: 'Ada' },
          { id: 2, authorHandle: 'ADA' },
        ],
      })
      await store.dispatch(actions.update(ada.posts[1]!, { author: ada }))
      expect(plan(store.getState()).steps).toEqual([])
    })
  })

  test('rows that are spelt as asked cost no further statement, nor does one key', async () => {
    const { db, during } = await blog(engine)
    await db.transaction(schema, async (store) => {
      await store.find('Desk')
      expect(await during(() => store.get('Person', 'BOB', { include: { posts: true } }))).toHaveLength(
        engine === 'postgres' ? 1 : 2,
      )
      expect(await during(() => store.track('Person', [{ handle: 'Ada' }, { handle: 'Eve' }]))).toHaveLength(
        1,
      )
    })
  })

  test('a new child that names a loaded parent in another spelling goes with it', async () => {
    const { db, query } = await blog(engine)
    await db.transaction(schema, async (store) => {
      const bob = (await store.get('Person', 'Bob', { include: { posts: true } }))!
      await store.dispatch(actions.add('Post', { id: 4, authorHandle: 'BOB' }))
      await store.flush()
      expect(ids(store.getState().read(bob, { posts: true }).posts)).toEqual([3, 4])
      await store.dispatch(actions.delete(bob))
    })
    expect(await query('select id from post order by id')).toEqual([{ id: 1 }, { id: 2 }])
  })

  test('a merge finds a new object that is not flushed yet, by its key or a unique value', async () => {
    const { db, query } = await blog(engine)
    await query(
      `create table tag (id int primary key, label ${NO_CASE[engine as keyof typeof NO_CASE]} unique)`,
    )
    await db.transaction(schema, async (store) => {
      await store.dispatch(actions.add('Person', { handle: 'Eve' }))
      for (const handle of ['EVE', 'Joe', 'JOE']) await store.dispatch(actions.merge('Person', { handle }))
      for (const tag of [{ id: 1, label: 'sql' }, { label: 'SQL' }])
        await store.dispatch(actions.merge('Tag', tag, { by: { Tag: 'label' } }))
    })
    expect((await query('select handle from person order by 1')).map(({ handle }) => handle)).toEqual([
      'Ada',
      'Bob',
      'Eve',
      'Joe',
    ])
    expect(await query('select * from tag')).toEqual([{ id: 1, label: 'SQL' }])
  })

  test('a one-to-one child is displaced whichever spelling names the parent', async () => {
    const { db, query } = await blog(engine)
    await db.commit(createSession(schema).add('Desk', { id: 2, userHandle: 'ADA' }))
    expect(await query('select user_handle from desk order by id')).toEqual([
      { user_handle: null },
      { user_handle: 'ADA' },
    ])
  })

  test('unlink takes a child that names its parent in another spelling, from either side', async () => {
    const { db, query, during } = await blog(engine)
    await db.transaction(schema, async (store) => {
      const [ada, post, other] = [
        await store.get('Person', 'Ada'),
        await store.get('Post', 2),
        await store.get('Post', 3),
      ]
      expect(await during(() => store.dispatch(actions.unlink(ada!, 'posts', other!)))).toEqual([])
      await store.dispatch(actions.batch([actions.unlink(post!, 'author', ada!)]))
      await store.dispatch(actions.unlink(ada!, 'desk', (await store.get('Desk', 1))!))
    })
    expect(await query('select id from post order by id')).toEqual([{ id: 1 }, { id: 3 }])
    expect(await query('select user_handle from desk')).toEqual([{ user_handle: null }])
  })

  test('linking a child to the parent that it has in another spelling keeps it', async () => {
    const { db, query } = await blog(engine)
    await db.transaction(schema, async (store) => {
      const [ada, post, desk] = [
        await store.get('Person', 'Ada'),
        await store.get('Post', 2),
        await store.get('Desk', 1),
      ]
      await store.dispatch(actions.link(ada!, 'posts', post!))
      await store.dispatch(actions.update(ada!, { desk: desk! }))
    })
    expect(await query("select id from post where author_handle = 'Ada' order by id")).toEqual([
      { id: 1 },
      { id: 2 },
    ])
    expect(await query("select id from desk where user_handle = 'Ada'")).toEqual([{ id: 1 }])
  })

  test.each(['update', 'merge'] as const)(
    'emptying a collection by %s drops an unflushed child in another spelling',
    async (way) => {
      const { db, query } = await blog(engine)
      await db.transaction(schema, async (store) => {
        const bob = (await store.get('Person', 'Bob', { include: { posts: true } }))!
        await store.dispatch(actions.add('Post', { id: 4, authorHandle: 'BOB' }))
        const ways = {
          update: () => actions.update(bob, { posts: [] }),
          merge: () => actions.merge('Person', { handle: 'Bob', posts: [] }),
        }
        await store.dispatch(ways[way]())
      })
      expect(await query('select id from post order by id')).toEqual([{ id: 1 }, { id: 2 }])
    },
  )

  test('emptying a one-to-one drops an unflushed child in another spelling', async () => {
    const { db, query } = await blog(engine)
    await db.transaction(schema, async (store) => {
      const bob = (await store.get('Person', 'Bob'))!
      await store.dispatch(actions.add('Desk', { id: 2, userHandle: 'BOB' }))
      await store.dispatch(actions.unlink(bob, 'desk'))
    })
    expect(await query('select user_handle from desk where id = 2')).toEqual([{ user_handle: null }])
  })

  test('a merge asks before it refuses a key in a new spelling, once for all its children', async () => {
    const { db, query, during } = await blog(engine)
    await db.transaction(schema, async (store) => {
      const bob = (await store.get('Person', 'Bob', { include: { posts: true } }))!
      await store.dispatch(actions.merge(bob, { handle: 'bob' }, { allow: {} }))
      const posts = ['BOB', 'bOb', 'boB'].map((authorHandle, at) => ({ id: 4 + at, authorHandle }))
      expect(await during(() => store.dispatch(actions.merge(bob, { posts })))).toHaveLength(2)
      for (const data of [{ handle: 'B-ob' }, { posts: [{ id: 9, authorHandle: 'B-ob' }] }])
        expect(await failureOf(store.dispatch(actions.merge(bob, data)))).toMatchObject({
          code: 'merge-conflict',
        })
    })
    expect(await query("select id from post where author_handle = 'Bob' order by id")).toEqual(
      [4, 5, 6].map((id) => ({ id })),
    )
    expect(await query('select handle from person order by 1')).toEqual([
      { handle: 'Ada' },
      { handle: 'Bob' },
    ])
  })

  test('an object follows its row when someone else changes the case of the key', async () => {
    const { db, query } = await blog(engine)
    const [loaded, bob] = await db.get(createSession(schema), 'Person', 'Bob', { include: { posts: true } })
    const saved = await db.commit(loaded)
    await query("update person set handle = 'BOB' where handle = 'Bob'")
    await db.transaction(saved, async (store) => {
      expect(await store.refresh(bob!)).toEqual({ handle: 'BOB' })
      expect(ids((await store.load(bob!, { posts: true })).posts)).toEqual([3])
      await store.find('Person')
      expect(store.getState().readAll('Person')).toHaveLength(2)
      expect(plan(store.getState()).steps).toEqual([])
    })
  })

  test('more keys than one statement takes are all matched', async () => {
    const { db } = await blog(engine)
    const handles = range(11_000).map((at) => `p${at}`)
    await db.commit(
      createSession(schema).addAll(
        'Person',
        handles.map((handle) => ({ handle })),
      ),
    )
    const found = await db.transaction(schema, (store) =>
      store.track(
        'Person',
        handles.map((handle) => ({ handle: handle.toUpperCase() })),
      ),
    )
    expect(found.map(({ handle }) => handle)).toEqual(handles)
  })
})

const family = (key: ReturnType<typeof text>) =>
  defineSchema({
    Parent: entity({ code: key.primaryKey(), children: hasMany('Child', { foreignKey: 'parentCode' }) }),
    Child: entity({ id: integer().primaryKey(), parentCode: key.nullable() }),
  })

async function familyTables(engine: Engine, type: string) {
  const database = await testDatabase(undefined, { engine })
  if (engine === 'postgres')
    await database.query(
      "create collation wide (provider = icu, locale = 'und-u-kn-ks-level1', deterministic = false)",
    )
  await database.query(`create table parent (code ${type} primary key)`)
  await database.query(
    `create table child (id int primary key, parent_code ${type} references parent (code) on update cascade)`,
  )
  return database
}

const UNLIKE = [
  ['postgres', 'text collate wide', text(), 'a1', 'a01'],
  ['postgres', 'text collate wide', text(), 'あ', 'ア'],
  ['postgres', 'int4range', text().sqlType('int4range'), '[1,3)', '[1,2]'],
  ['mysql', 'varchar(9) collate utf8mb4_unicode_ci', text(), 'あ', 'ア'],
] as const

test.each(UNLIKE.filter(([engine]) => engines.includes(engine)))(
  'a child whose key does not look like that of its parent joins and leaves it: %s, %s',
  async (engine, type, key, code, parentCode) => {
    const { db, query } = await familyTables(engine, type)
    const schema = family(key)
    const actions = createActions(schema)
    const parent = ref('Parent')
    const created = await db.flush(
      createSession(schema).add(parent, { code }).add('Child', { id: 1, parentCode }),
    )
    expect(ids(created.read(parent, { children: true }).children)).toEqual([1])
    await db.commit(created)
    await db.transaction(schema, async (store) => {
      await store.dispatch(
        actions.unlink((await store.get('Parent', code))!, 'children', (await store.get('Child', 1))!),
      )
    })
    expect(await query('select parent_code from child')).toEqual([{ parent_code: null }])
    await db.transaction(schema, async (store) => {
      const held = (await store.get('Parent', code, { include: { children: true } }))!
      await store.dispatch(actions.add('Child', { id: 2, parentCode }))
      expect(ids((await store.flush()).read(held, { children: true }).children)).toEqual([2])
    })
    await db.transaction(schema, async (store) => {
      const [held, child] = [(await store.get('Parent', code))!, (await store.get('Child', 2))!]
      await store.dispatch(actions.update(held, { code: '[7,9)' }))
      expect((await store.flush()).read(child).parentCode).toBe('[7,9)')
    })
  },
)

test.each([
  ['text collate nocase', 'not-loaded'],
  ['text', undefined],
])('a pure unlink of a child in another case, under %s, is refused with %s', async (type, code) => {
  const { db, query } = await familyTables('sqlite', type)
  await query("insert or ignore into parent values ('Ada'), ('ADA')")
  await query("insert into child values (1, 'ADA')")
  const schema = family(text().sqlType(type))
  await db.transaction(schema, async (store) => {
    const [ada, child] = [(await store.get('Parent', 'Ada'))!, (await store.get('Child', 1))!]
    const unlink = () => store.getState().unlink(ada, 'children', child)
    if (code === undefined) expect(unlink()).toBe(store.getState())
    else expect(unlink).toThrow(expect.objectContaining({ code }))
    await store.dispatch(createActions(schema).unlink(ada, 'children', child))
  })
  expect(await query('select parent_code from child')).toEqual([{ parent_code: code ? null : 'ADA' }])
})

test("SQLite finds the children that the parent's collation accepts", async () => {
  const { db } = await blog('sqlite', 'text')
  const ada = await db.transaction(schema, (store) =>
    store.get('Person', 'Ada', { include: { posts: true } }),
  )
  expect(ids(ada!.posts)).toEqual([1, 2])
})

test('a foreign key that ignores case does not join two parents that differ in it', async () => {
  const { db, query } = await testDatabase(undefined, { engine: 'sqlite' })
  await query('create table person (handle text primary key)')
  await query('create table post (id int primary key, author_handle text collate nocase references person)')
  await query("insert into person values ('a'), ('A')")
  await query("insert into post values (1, 'a'), (2, 'A')")
  const found = await db.transaction(schema, (store) =>
    store.get('Person', 'a', { include: { posts: true } }),
  )
  expect(ids(found!.posts)).toEqual([1])
})

test.runIf(engines.includes('mysql'))(
  'a row that matches no key that was asked for is an error',
  async () => {
    const { db, query } = await testDatabase(undefined, { engine: 'mysql' })
    await query('create table person (handle int primary key)')
    await query('insert into person values (1), (2)')
    const error = await failureOf(
      db.transaction(schema, (store) => store.track('Person', [{ handle: '1st' }, { handle: '2' }])),
    )
    expect(error).toMatchObject({ code: 'schema-mismatch', entity: 'Person', attribute: 'handle' })
  },
)

test('a key that the database respells stays one object, under both spellings', async () => {
  const hosts = defineSchema({ Host: entity({ address: text().sqlType('inet').primaryKey() }) })
  const { db } = await testDatabase(hosts)
  const host = ref('Host')
  const saved = await db.commit(createSession(hosts).add(host, { address: '10.0.0.1/32' }))
  const [loaded, found] = await db.find(saved, 'Host')
  expect(found).toEqual([{ address: '10.0.0.1' }])
  expect([loaded.refOf(found[0]!), loaded.lookUp('Host', '10.0.0.1/32')]).toEqual([host, host])
})

test.each(engines)('where compares JSON as documents on %s', async (engine) => {
  const doc = engine === 'postgres' ? json().sqlType('json') : json()
  const forms = defineSchema({ Form: entity({ id: integer().primaryKey(), doc: doc.nullable() }) })
  const { db, query, kysely } = await testDatabase(undefined, { engine })
  await createTables(kysely, forms)
  const others = [
    { zz: 'X', a: [1, 2] },
    { zz: 'x', a: [2, 1] },
    { zz: 'x' },
    { zz: 'x', a: [1, 2], b: {} },
    { zz: 'x', a: ['1', 2] },
    null,
  ]
  await db.commit(
    createSession(forms).addAll(
      'Form',
      [{ zz: 'x', a: [1, 2] }, ...others].map((doc, id) => ({ id, doc })),
    ),
  )
  await query(`insert into form values (9, '{ "a": [1.0, 2], "zz": "x" }')`)
  const found = await db.transaction(forms, (store) =>
    store.find('Form', { where: { doc: { a: [1, 2], zz: 'x' } }, orderBy: 'doc' }),
  )
  expect(ids(found).sort()).toEqual([0, 9])
  expect(Object.keys(found.find(({ id }) => id === 0)!.doc!)).toEqual(['zz', 'a'])
})
