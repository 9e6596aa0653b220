import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import Sqlite from 'better-sqlite3'
import {
  belongsTo,
  createActions,
  createSession,
  defineSchema,
  entity,
  enumeration,
  hasMany,
  integer,
  numeric,
  text,
  timestamptz,
} from 'varve'
import { connect, createTables } from 'varve/kysely'
import { expect, onTestFinished, test } from 'vitest'
import { testDatabase } from '../../../../test/support/database.js'
import { failureOf } from '../../../../test/support/refusals.js'
import {
  cellSchema,
  expectRoundTrip,
  expectSamples,
  insert,
  patch,
  range,
  rowsOf,
  shuffling,
} from './support.js'

const engine = 'sqlite'
const counted = defineSchema({
  Cell: entity('cell', { id: integer().primaryKey().generated(), value: integer() }),
})
const cells = range(20).map((value) => ({ value }))

test('values are exact with safe integers on, in a UTF-16 database', async () => {
  const sqlite = new Sqlite(':memory:').defaultSafeIntegers()
  sqlite.pragma("encoding = 'UTF-16le'")
  await expectSamples(await testDatabase(undefined, { engine, sqlite }))
})

test('a type name of another database does not turn text into numbers', async () => {
  const schema = cellSchema(enumeration(['01', '1e3']).sqlType('order_status'))
  await expectRoundTrip(await testDatabase(schema, { engine }), schema, ['01', '1e3'])
})

test("a numeric is a number to the user's own SQL", async () => {
  const schema = cellSchema(numeric({ precision: 10, scale: 2 }))
  const database = await testDatabase(schema, { engine })
  await insert(
    database,
    schema,
    'Cell',
    ['9.50', '10.25', '100'].map((value, id) => ({ id, value })),
  )
  expect(await database.query('select sum(value) as total from cell where value > 10')).toEqual([
    { total: 110.25 },
  ])
})

test("times in other programs' spellings are read, found and matched as versions", async () => {
  const schema = defineSchema({
    Cell: entity('cell', {
      id: integer().primaryKey(),
      value: integer(),
      at: timestamptz().version('database'),
    }),
  })
  const database = await testDatabase(schema, { engine })
  await database.query(
    "insert into cell values (1, 0, '2024-03-10T09:30:10.000Z'), (2, 0, '2024-03-10 09:30:10'), (3, 0, '2024-03-10 09:30:10.000000+00:00')",
  )
  await patch(
    database,
    schema,
    'Cell',
    range(3).map(() => ({ value: 1 })),
  )
  const at = '2024-03-10T09:30:10Z'
  expect(await database.db.transaction(schema, (store) => store.find('Cell', { where: { at } }))).toEqual(
    [1, 2, 3].map((id) => ({ id, value: 1, at })),
  )
})

test('a value of another type than its column is reported, not converted', async () => {
  const database = await testDatabase(counted, { engine })
  await database.query('insert into cell values (1, 1.5)')
  expect(await failureOf(rowsOf(database, counted, 'Cell'))).toMatchObject({
    code: 'schema-mismatch',
    attribute: 'value',
  })
})

test('generated keys are right when a trigger inserts rows too', async () => {
  const database = await testDatabase(counted, { engine, wrap: shuffling })
  await database.query('create table audit (id integer primary key)')
  await database.query(
    'create trigger audit after insert on cell begin insert into audit values (1000 - new.id); end',
  )
  const session = await insert(database, counted, 'Cell', cells)
  expect(new Set(session.readAll('Cell'))).toEqual(new Set(await rowsOf(database, counted, 'Cell')))
})

test('generated keys are right in a table without rowids', async () => {
  const schema = defineSchema({
    Cell: entity('cell', { id: text().primaryKey().generated(), value: integer() }),
  })
  const database = await testDatabase(undefined, { engine, wrap: shuffling })
  await database.query(
    'create table cell (id text primary key default (hex(randomblob(16))), value integer) without rowid',
  )
  const session = await insert(database, schema, 'Cell', cells)
  expect(new Set(session.readAll('Cell'))).toEqual(new Set(await rowsOf(database, schema, 'Cell')))
})

test('a key that SQLite does not generate is refused', async () => {
  const database = await testDatabase(undefined, { engine })
  await database.query('create table cell (id int primary key, value integer)')
  expect((await failureOf(insert(database, counted, 'Cell', cells))).message).toMatch(/INTEGER PRIMARY KEY/)
  expect(await database.query('select * from cell')).toEqual([])
})

test('a trigger that skips a row fails the flush', async () => {
  const database = await testDatabase(counted, { engine })
  await insert(database, counted, 'Cell', [{ value: 0 }, { value: 0 }])
  for (const verb of ['insert', 'update'])
    await database.query(
      `create trigger on_${verb} before ${verb} on cell when new.value = 1 begin select raise(ignore); end`,
    )
  expect((await failureOf(insert(database, counted, 'Cell', cells))).code).toBe('stale-data')
  expect((await failureOf(patch(database, counted, 'Cell', [{ value: 1 }, { value: 2 }]))).code).toBe(
    'stale-data',
  )
})

test('skipping locked rows is refused', async () => {
  const { db } = await testDatabase(counted, { engine })
  expect(
    (await failureOf(db.find(createSession(counted), 'Cell', { lock: 'update', onLocked: 'skip' }))).code,
  ).toBe('unsupported')
})

test('a write after another connection has committed is a serialization failure', async () => {
  const folder = mkdtempSync(join(tmpdir(), 'varve-'))
  onTestFinished(() => rmSync(folder, { recursive: true }))
  const [sqlite, other] = [new Sqlite(join(folder, 'db')), new Sqlite(join(folder, 'db'))]
  sqlite.pragma('journal_mode = wal')
  const database = await testDatabase(counted, { engine, sqlite })
  await insert(database, counted, 'Cell', [{ value: 0 }])
  const [loaded, cell] = await database.db.get(createSession(counted), 'Cell', 1)
  other.exec('update cell set value = 5').close()
  expect((await failureOf(database.db.commit(loaded.update(cell!, { value: 1 })))).code).toBe(
    'serialization-failure',
  )
  await database.db.close(loaded)
})

test('withSchema names an attached database', async () => {
  const schema = defineSchema({
    Shelf: entity('shelf', {
      id: integer().primaryKey().generated(),
      books: hasMany('Book', { inverse: 'shelf', cascade: ['all'], passiveDeletes: true }),
    }),
    Book: entity('book', {
      id: integer().primaryKey().generated(),
      shelfId: integer(),
      shelf: belongsTo('Shelf', { foreignKey: 'shelfId', onDelete: 'cascade' }),
    }),
  })
  const { kysely, query } = await testDatabase(schema, { engine })
  await query("attach ':memory:' as tenant")
  await createTables(kysely.withSchema('tenant'), schema)
  const [db, actions] = [connect(kysely.withSchema('tenant')), createActions(schema)]
  await db.commit(createSession(schema).addAll('Shelf', [{ books: [{}] }, { books: [{}] }]))
  await db.transaction(schema, async (store) =>
    store.dispatch(actions.delete((await store.get('Shelf', 1))!)),
  )
  expect(await query('select id from tenant.book')).toEqual([{ id: 2 }])
  expect(await query('select id from main.book')).toEqual([])
})
