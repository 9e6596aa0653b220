import {
  belongsTo,
  createActions,
  createSession,
  defineSchema,
  entity,
  integer,
  plan,
  text,
  type SessionOptions,
} from 'varve'
import { connect, createTables, type Database, type Store, toSql } from 'varve/kysely'
import { openFixture } from 'varve/testing'
import { expect, test } from 'vitest'
import { testDatabase } from '../../../../test/support/database.js'
import { codeOf, failureOf } from '../../../../test/support/refusals.js'
import { scratchFile } from '../../../testing/test/shop.js'
import { acme, all, ids, projects, schema, TARGETS, zenith } from './projects.js'

type Work = (store: Store<typeof schema>) => Promise<unknown>

/** Records some work, and gives a way to replay any other from that. */
async function recorded(scope: SessionOptions, work: Work, options: object = {}) {
  const { db } = await projects({ engine: 'sqlite' })
  const file = scratchFile()
  const run = async (mode: 'record' | 'replay', given: SessionOptions, each: Work) => {
    const fixture = await openFixture(file, {
      schema,
      mode,
      match: 'writes',
      database: async () => db as Database,
      ...options,
    })
    const result = await fixture.db.transaction(createSession(schema, given), each)
    await fixture.close()
    return result
  }
  await run('record', scope, work)
  return (given: SessionOptions, other: Work) => run('replay', given, other)
}

const members: Work = async (store) => [
  ids((await store.getOrThrow('User', 1, { include: { tasks: true } })).tasks),
  ids((await store.getOrThrow('Tag', 1, { include: { projects: true } })).projects),
  ids(await store.find('Task')),
]

test('a replay narrows what was read under a wider filter, and never widens or swaps one', async () => {
  expect(await (await recorded(all, members))(zenith, members)).toEqual([[11], [11], [11, 12]])
  const replay = await recorded(acme, members)
  const reads: Work[] = [
    (store) => store.get('User', 1, { include: { tasks: true } }),
    (store) => store.get('Tag', 1, { include: { projects: true } }),
    (store) => store.find('Task'),
    (store) => store.get('Task', 11),
  ]
  for (const other of [all, zenith])
    for (const read of reads) expect(await codeOf(replay(other, read))).toBe('replay-divergence')
  expect(await replay(acme, (store) => store.get('Task', 11))).toBeUndefined()
})

test('a replay works out a filtered collection after writes that the recording did not read back', async () => {
  const edit = async (store: Store<typeof schema>) => {
    const tag = await store.getOrThrow('Tag', 1, { include: { projects: true } })
    await store.add('Project', { id: 2, name: 'Second', tags: [tag] })
    await store.flush()
    return tag
  }
  const replay = await recorded(acme, edit)
  const reread = await replay(acme, async (store) => {
    const tag = await edit(store)
    await store.dispatch(createActions(schema).expireAll())
    return ids((await store.load(tag, { projects: true })).projects)
  })
  expect(reread).toEqual([1, 2])
})

test('a scope cannot be redacted, since a replay gives the real one', async () => {
  const { message } = await failureOf(recorded(acme, members, { redact: { Task: { tenantId: true } } }))
  expect(message).toMatch(/cannot be redacted: a replay finds its rows by the scope/)
})

test('the checks reach across databases', async () => {
  const [main, other] = [
    await testDatabase(undefined, { engine: 'sqlite' }),
    await testDatabase(undefined, { engine: 'sqlite' }),
  ]
  for (const { kysely, query } of [main, other]) {
    await createTables(kysely, schema)
    await query('pragma foreign_keys = off')
  }
  const db = connect(main.kysely, { binds: { Task: other.kysely } })
  await main.query("insert into member values (1, 'both')")
  await main.query("insert into project values (1, 1, 'a'), (11, 2, 'b')")
  const add = (projectId: number, scope = acme) =>
    db.transaction(
      schema,
      (store) => store.add('Task', { id: projectId, title: 'x', projectId, assigneeId: 1 }),
      scope,
    )
  expect(await codeOf(add(11))).toBe('foreign-key-violation')
  await add(1)
  await add(11, zenith)
  const remove = db.transaction(
    schema,
    async (store) => store.delete(await store.getOrThrow('User', 1)),
    acme,
  )
  expect(await codeOf(remove)).toBe('out-of-scope')
})

test('toSql shows the scope in an update, and the checks around it', () => {
  const held = createSession(schema, acme).merge('Task', { id: 1 }, { load: false })
  const edited = held.update(held.lookUp('Task', 1)!, { projectId: 5 })
  const statements = toSql(schema, plan(edited)).map(({ sql }) => sql)
  expect(statements.map((sql) => /^\w+/.exec(sql)![0])).toEqual(['select', 'update', 'select'])
  for (const sql of statements) expect(sql).toContain('"tenant_id" =')
})

test('half of a composite foreign key cannot join the stored half to name a row of another scope', async () => {
  const part = integer().primaryKey()
  const shelves = defineSchema({
    Shelf: entity({ room: part, number: part, tenantId: integer() }, { scope: ['tenantId'] }),
    Box: entity(
      {
        id: part,
        tenantId: integer(),
        room: integer().default(1),
        number: integer(),
        shelf: belongsTo('Shelf', { foreignKey: ['room', 'number'] }),
      },
      { scope: ['tenantId'] },
    ),
  })
  const { db, query } = await testDatabase(shelves, { engine: 'sqlite' })
  await query('insert into shelf values (1, 1, 1), (1, 2, 1), (2, 1, 1), (2, 2, 2)')
  await query('insert into box values (1, 1, 2, 1)')
  const upsert = db.transaction(shelves, (store) => store.upsert('Box', { id: 1, number: 2 }), acme)
  expect(await codeOf(upsert)).toBe('out-of-scope')
  await db.transaction(
    shelves,
    async (store) =>
      store.update(await store.merge('Box', { id: 1, room: 1, number: 1 }, { load: false }), { number: 2 }),
    acme,
  )
  expect(await query('select room, number from box')).toEqual([{ room: 1, number: 2 }])
})

test.each(TARGETS.filter(({ engine }) => engine !== 'postgres'))(
  'on $name, the database says which spellings of a key and of a scope are equal',
  async (target) => {
    const sqlType =
      target.engine === 'mysql' ? 'varchar(20) collate utf8mb4_general_ci' : 'text collate nocase'
    const word = text().sqlType(sqlType)
    const pages = defineSchema({
      Page: entity(
        {
          slug: word.primaryKey(),
          site: word,
          up: word.nullable(),
          parent: belongsTo('Page', { foreignKey: 'up' }),
        },
        { scope: ['site'] },
      ),
    })
    const { db, query } = await testDatabase(pages, target)
    await query("insert into page values ('home', 'ACME', null), ('away', 'zenith', null)")
    const add = (slug: string, up: string) =>
      db.transaction(pages, (store) => store.add('Page', { slug, up }), { scope: { site: 'acme' } })
    await add('first', 'HOME')
    expect(await codeOf(add('second', 'AWAY'))).toBe('foreign-key-violation')
    const merged = await db.transaction(
      pages,
      async (store) => store.mergeAll('Page', await store.find('Page')),
      { scope: { site: 'acme' } },
    )
    expect(merged).toHaveLength(2)
  },
)

test('a touch that sets the scope to itself stays in it', async () => {
  const id = integer().primaryKey()
  const lists = defineSchema({
    List: entity({ id, tenantId: integer() }, { scope: ['tenantId'] }),
    Item: entity({ id, listId: integer(), list: belongsTo('List', { foreignKey: 'listId', touch: true }) }),
  })
  const { db, query } = await testDatabase(lists, { engine: 'sqlite' })
  await query('insert into list values (1, 1), (2, 2)')
  await query('insert into item values (2, 2)')
  await db.transaction(lists, (store) => store.add('Item', { id: 1, listId: 1 }), acme)
  const removal = db.transaction(
    lists,
    async (store) => store.delete(await store.getOrThrow('Item', 2)),
    acme,
  )
  expect(await codeOf(removal)).toBe('stale-data')
})

test("a new value of a shared row's unique key is not handed to the rows of another scope", async () => {
  const id = integer().primaryKey()
  const places = defineSchema({
    Country: entity({ id, code: text().unique() }),
    City: entity(
      {
        id,
        tenantId: integer(),
        code: text(),
        country: belongsTo('Country', { foreignKey: 'code', references: 'code' }),
      },
      { scope: ['tenantId'] },
    ),
  })
  const { db, query } = await testDatabase(places, { engine: 'sqlite' })
  await query("insert into country values (1, 'old')")
  await query("insert into city values (1, 2, 'old')")
  const merge = db.transaction(places, (store) => store.merge('Country', { id: 1, code: 'new' }), acme)
  expect(await codeOf(merge)).toBe('out-of-scope')
  await failureOf(db.transaction(places, (store) => store.upsert('Country', { id: 1, code: 'new' }), acme))
  expect(await query('select code from city')).toEqual([{ code: 'old' }])
})
