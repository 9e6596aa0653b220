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
import { range, refusal } from './support.js'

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
      expect(await during(() => store.get('Person', 'BOB', { include: { posts: true } }))).toHaveLength(2)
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
    const error = await refusal(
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
