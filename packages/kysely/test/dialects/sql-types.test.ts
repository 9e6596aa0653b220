import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import Sqlite from 'better-sqlite3'
import { sql } from 'kysely'
import {
  array,
  belongsTo,
  bigint,
  createActions,
  createSession,
  defineSchema,
  entity,
  enumeration,
  float,
  integer,
  json,
  numeric,
  type Schema,
  text,
  uuid,
} from 'varve'
import { compareSchema, connect, createTables } from 'varve/kysely'
import { describe, expect, onTestFinished, test } from 'vitest'
import { availableEngines, type TestDatabase, testDatabase } from '../../../../test/support/database.js'
import { failureOf } from '../../../../test/support/refusals.js'
import { type AnyColumn, cellSchema, expectRoundTrip, insert, range, rowsOf } from './support.js'

/** Each value is written, read and found, in a column that has the type `sqlType`. */
async function expectKept(
  database: TestDatabase,
  sqlType: string,
  column: AnyColumn,
  values: readonly unknown[],
) {
  const schema = cellSchema(column)
  await database.query(`create table cell (id int primary key, value ${sqlType})`)
  await expectRoundTrip(database, schema, values)
  const value = values.at(-1)
  const found = await database.db.transaction(schema, (store) =>
    store.find('Cell', { where: { value } as never }),
  )
  expect(found).toEqual([{ id: values.length - 1, value }])
  await database.query('drop table cell')
}

describe('PostgreSQL', () => {
  test.each(['postgres', 'pglite'] as const)('types are read in their own spelling on %s', async (engine) => {
    const database = await testDatabase(undefined, { engine })
    for (const domain of ['host as inet', 'price as money', 'code as char(4)', 'amount as numeric'])
      await database.query(`create domain ${domain}`)
    const addresses = ['10.0.0.1', '10.1.0.0/16', '::1']
    for (const type of ['inet', 'host']) {
      await expectKept(database, type, text().sqlType(type), addresses)
      await expectKept(database, `${type}[]`, array(text().sqlType(type)), [[], addresses])
    }
    for (const type of ['MONEY', 'price', 'amount']) {
      await expectKept(database, type, numeric().sqlType(type), ['-0.05', '1234.50'])
      await expectKept(database, `${type}[]`, array(numeric().sqlType(type)), [[], ['1234.50']])
    }
    for (const type of ['code', 'nchar(4)', 'text collate "C"'])
      await expectKept(database, type, text().sqlType(type), ['a', 'abc'])
    await expectKept(database, 'real', float().sqlType('float(24)'), [1.5, 0.1])
    await expectKept(database, 'int', integer().sqlType('serial'), [1, 2])
    await expectKept(database, 'bigint', bigint().sqlType('BIGSERIAL'), [1n, 2n])
    await expectKept(database, 'json[]', array(json().sqlType('json')), [[], [{ b: 1, a: 2 }]])
  })

  test('a range keeps its instants under any DateStyle, and the setting stays', async () => {
    const database = await testDatabase(undefined, {
      pool: { options: '-c datestyle=SQL,DMY -c timezone=Asia/Kolkata' },
    })
    const column = text().sqlType('tstzrange')
    await expectKept(database, 'tstzrange', column, ['empty', '["2024-03-10 14:30:00+05:30",)'])
    const schema = cellSchema(column)
    await createTables(database.kysely, schema)
    await insert(database, schema, 'Cell', [{ id: 1, value: 'empty' }])
    const { rows } = await database.db.transaction(schema, async (store) => {
      await store.find('Cell')
      return store.execute((kysely) => sql`show datestyle`.execute(kysely))
    })
    expect(rows).toEqual([{ DateStyle: 'SQL, DMY' }])
  })

  test('an enum type is found beside its table or on the search path, whatever its name', async () => {
    const database = await testDatabase(undefined, { pool: { options: '-c search_path=public' } })
    await database.query(`create schema acme; create type status as enum ('due', 'paid');
      create type acme.charge as enum ('due', 'paid'); create domain needed as int not null default 0;
      create table acme.bill (id status primary key, charge acme.charge, history status[], n needed)`)
    const labels = enumeration(['due', 'paid'])
    const schema = defineSchema({
      Bill: entity({
        id: labels.sqlType('status').primaryKey(),
        charge: labels.sqlType('charge').nullable(),
        history: array(labels.sqlType('status')),
      }),
    })
    const db = connect(database.kysely.withSchema('acme'))
    expect(await compareSchema(database.kysely.withSchema('acme'), schema)).not.toContainEqual(
      expect.objectContaining({ code: 'type-mismatch' }),
    )
    const bills = [
      { id: 'due', charge: null, history: [] },
      { id: 'paid', charge: 'due', history: ['due', 'paid'] },
    ] as const
    await db.commit(createSession(schema).addAll('Bill', bills))
    await db.transaction(schema, async (store) => {
      expect(await store.track('Bill', bills)).toEqual(bills)
      for (const bill of await store.find('Bill'))
        await store.dispatch(createActions(schema).update(bill, { charge: 'paid' }))
      expect(await store.find('Bill', { where: { charge: 'paid', history: ['due', 'paid'] } })).toHaveLength(
        1,
      )
    })
  })

  test('jsonb refuses NUL and half a surrogate pair by name, and takes what only looks like them', async () => {
    const schema = cellSchema(json())
    const database = await testDatabase(schema)
    for (const values of [['\0'], [{ '\ud800': 1 }], [1, ['\udc00x']]]) {
      const error = await failureOf(
        insert(
          database,
          schema,
          'Cell',
          values.map((value, id) => ({ id, value })),
        ),
      )
      expect(error).toMatchObject({ code: 'unsupported', attribute: 'value' })
    }
    await expectRoundTrip(database, schema, ['\\u0000', '\\ud800', '😀'])
  })
})

describe.runIf(availableEngines().includes('mysql'))('MySQL', () => {
  const engine = 'mysql'
  const streamed = ({ db }: TestDatabase, schema: Schema, batchSize: number) =>
    db.transaction(schema, async (store) => {
      const rows: unknown[] = []
      for await (const batch of store.stream('Job', { batchSize })) if (rows.push(...batch) > 5000) break
      const status = await store.execute((kysely) =>
        sql<{ Value: string }>`show session status like 'Handler_read_next'`.execute(kysely),
      )
      return { rows, reads: Number(status.rows[0]!.Value) }
    })

  test('bits and singles keep their values', async () => {
    const database = await testDatabase(undefined, { engine })
    await expectKept(database, 'bit(8)', integer().sqlType('bit(8)'), [0, 255, 49])
    await expectKept(database, 'bit(64)', bigint().sqlType('bit(64)'), [1n, 2n ** 64n - 1n])
    await expectKept(database, 'float', float().sqlType('float'), [1234567, 16777216, -1e-30, 0.1])
    await expectKept(database, 'double', float().sqlType('float(53)'), [1, 0.1 + 0.2])
    await expectKept(
      database,
      'char(36) binary',
      uuid().sqlType('char(36) binary'),
      [0, 1].map((last) => `a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a1${last}`),
    )
  })

  test('JSON takes NUL, and half a surrogate pair is refused by name where the server would refuse it', async () => {
    const schema = cellSchema(json())
    const database = await testDatabase(schema, { engine })
    await expect(database.query(String.raw`insert into cell values (1, '"\\ud800"')`)).rejects.toThrow(
      /CONSTRAINT/,
    )
    const error = await failureOf(insert(database, schema, 'Cell', [{ id: 1, value: '\ud800' }]))
    expect(error).toMatchObject({ code: 'unsupported', attribute: 'value' })
    await expectRoundTrip(database, schema, ['\0', '😀'])
  })

  test("a write keeps the checks of the connection's sql_mode", async () => {
    const database = await testDatabase(undefined, { engine })
    await database.query(
      'create table cell (id int primary key, value int, share decimal(5, 2) as (1 / value) stored)',
    )
    await failureOf(insert(database, cellSchema(integer()), 'Cell', [{ id: 1, value: 0 }]))
    expect(await rowsOf(database, cellSchema(integer()), 'Cell')).toEqual([])
  })

  test('createTables takes an enumeration as a foreign key', async () => {
    const kind = enumeration(['a', 'b'])
    const schema = defineSchema({
      Kind: entity({ name: kind.primaryKey() }),
      Thing: entity({
        id: integer().primaryKey(),
        kindName: kind,
        kind: belongsTo('Kind', { foreignKey: 'kindName' }),
      }),
    })
    const { query } = await testDatabase(schema, { engine })
    await expect(query("insert into kind values ('c')")).rejects.toThrow(/CONSTRAINT/)
    await expect(query("insert into thing values (1, 'c')")).rejects.toThrow(/foreign key/)
  })

  test('a stream follows the order of an ENUM or a SET, declared or not', async () => {
    const database = await testDatabase(undefined, { engine })
    const states = ['new', "it's", 'done'] as const
    for (const [type, column] of [
      ['enum', enumeration([...states].sort())],
      ['enum', text().sqlType("ENUM('new','it''s','done')")],
      ['set', text().sqlType("set('new','it''s','done')")],
    ] as const) {
      const schema = defineSchema({
        Job: entity({ state: column.primaryKey(), id: integer().primaryKey() }),
      }) as Schema
      await database.query(
        `create or replace table job (state ${type}('new', 'it''s', 'done'), id int, primary key (state, id))`,
      )
      const jobs = states.flatMap((state) => range(3).map((id) => ({ state, id })))
      await insert(database, schema, 'Job', jobs)
      expect((await streamed(database, schema, 2)).rows).toEqual(jobs)
    }
  })

  test('a stream over a composite key reads each row once', async () => {
    const schema = defineSchema({
      Job: entity({ x: integer().primaryKey(), y: integer().primaryKey() }),
    }) as Schema
    const database = await testDatabase(schema, { engine })
    await insert(
      database,
      schema,
      'Job',
      range(2000).map((at) => ({ x: Math.floor(at / 50), y: at % 50 })),
    )
    const { rows, reads } = await streamed(database, schema, 50)
    expect(rows).toHaveLength(2000)
    expect(reads).toBeLessThan(6000)
  })
})

test.each(['table', 'view'])('a locking read of a %s takes the write lock of SQLite', async (kind) => {
  const folder = mkdtempSync(join(tmpdir(), 'varve-'))
  const [sqlite, other] = [new Sqlite(join(folder, 'db')), new Sqlite(join(folder, 'db'), { timeout: 0 })]
  onTestFinished(() => (other.close(), rmSync(folder, { recursive: true })))
  sqlite.exec(
    `pragma journal_mode = wal; create table log (n); create ${kind} cell as select 1 as id, 2 as value`,
  )
  const { db } = await testDatabase(undefined, { engine: 'sqlite', sqlite })
  await db.transaction(cellSchema(integer()), async (store) => {
    expect(await store.find('Cell', { lock: 'update' })).toEqual([{ id: 1, value: 2 }])
    expect(() => other.exec('insert into log values (1)')).toThrow(/locked/)
  })
})

describe('a short number does not become a huge value', () => {
  const added = (column: AnyColumn, value: unknown) =>
    createSession(cellSchema(column)).add('Cell', { id: 1, value } as never)

  test('an exponent adds a thousand zeros at most', async () => {
    expect(added(numeric(), '1e1000').readAll('Cell')).toEqual([{ id: 1, value: `1${'0'.repeat(1000)}` }])
    for (const value of ['1e1001', '1e-99999', '0e99999'])
      expect((await failureOf(() => added(numeric(), value))).code).toBe('limit-exceeded')
  })

  test('nor do many of them add up in an array', async () => {
    const row = Array(50).fill('1e999')
    expect((await failureOf(() => added(array(numeric()), Array(2000).fill('1e999')))).code).toBe(
      'limit-exceeded',
    )
    expect((await failureOf(() => added(array(array(numeric())), Array(40).fill(row)))).code).toBe(
      'limit-exceeded',
    )
  })

  test('an exponent in stored JSON stays one when the document is edited', async () => {
    const schema = cellSchema(json())
    const { db, query } = await testDatabase(schema, { engine: 'sqlite' })
    await query(`insert into cell values (1, '{"tiny":1e-99999,"n":1}')`)
    const [loaded, [cell]] = await db.find(createSession(schema), 'Cell')
    await db.commit(loaded.update(cell!, { value: { tiny: 0, n: 2 } } as never))
    expect(await query('select value from cell')).toEqual([{ value: '{"tiny":1e-99999,"n":2}' }])
  })
})
