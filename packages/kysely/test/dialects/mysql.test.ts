import type { PoolOptions } from 'mysql2'
import {
  bigint,
  boolean,
  createSession,
  date,
  defineSchema,
  entity,
  integer,
  type Schema,
  text,
  timestamp,
  timestamptz,
  uuid,
} from 'varve'
import { connect, createTables } from 'varve/kysely'
import { describe, expect, onTestFinished, test } from 'vitest'
import { availableEngines, testDatabase } from '../../../../test/support/database.js'
import { failureOf } from '../../../../test/support/refusals.js'
import { kyselyOn } from '../store/intercept.js'
import { cellSchema, expectRoundTrip, expectSamples, insert, patch, range, rowsOf } from './support.js'

const counted = defineSchema({
  Cell: entity('cell', { id: integer().primaryKey().generated(), value: integer() }),
})

/** One connection, so that its settings hold for every statement. */
async function connection(schema: Schema | undefined, settings?: string, mysql: PoolOptions = {}) {
  const database = await testDatabase(schema, { engine: 'mysql', mysql: { connectionLimit: 1, ...mysql } })
  if (settings !== undefined) await database.query(`set ${settings}`)
  return database
}

describe.runIf(availableEngines().includes('mysql'))('MySQL', () => {
  test.each<[string, PoolOptions]>([
    [
      "sql_mode = 'NO_BACKSLASH_ESCAPES,ANSI_QUOTES,PIPES_AS_CONCAT', time_zone = '+05:45'",
      { charset: 'latin1', decimalNumbers: true, timezone: '-08:00' },
    ],
    [
      "sql_mode = 'ONLY_FULL_GROUP_BY,PAD_CHAR_TO_FULL_LENGTH'",
      { typeCast: false, rowsAsArray: true, namedPlaceholders: true },
    ],
  ])('values are exact under %s', async (settings, options) => {
    await expectSamples(await connection(undefined, settings, options))
  })

  test("MySQL's own types come back as they were written", async () => {
    const database = await connection(undefined, "time_zone = '-08:00'")
    const cases = [
      [bigint().sqlType('bigint unsigned'), [2n ** 64n - 1n, 0n]],
      [boolean().sqlType('bit(1)'), [true, false]],
      [uuid().sqlType('binary(16)'), ['0a1b2c3d-0000-4000-8000-00000000ffff']],
      [text().sqlType('varchar(9) charset latin1'), ['é', "'"]],
      [text().sqlType("enum('b', 'a', '1')"), ['a', '1', 'b']],
      [timestamptz().sqlType('timestamp(6)'), ['2024-03-10T09:30:00.345001Z', '2001-01-01T00:00:00Z']],
    ] as const
    for (const [column, values] of cases) {
      await createTables(database.kysely, cellSchema(column))
      await expectRoundTrip(database, cellSchema(column), values)
      await database.query('drop table cell')
    }
  })

  test("a TIMESTAMP holds the instant, whatever the session's zone", async () => {
    const schema = cellSchema(timestamptz().sqlType('timestamp(6)'))
    const database = await connection(schema, "time_zone = '+09:00'")
    await insert(database, schema, 'Cell', [{ id: 1, value: '1970-01-02T00:00:00.5Z' }])
    expect(await database.query('select unix_timestamp(value) as seconds from cell')).toEqual([
      { seconds: '86400.500000' },
    ])
    expect(
      (await failureOf(insert(database, schema, 'Cell', [{ id: 2, value: '1960-01-01T00:00:00Z' }]))).message,
    ).toMatch(/out of range/)
  })

  test('a lax sql_mode cuts no value, and is left as it was', async () => {
    const database = await connection(undefined, "sql_mode = ''")
    const cases = [
      [text().sqlType('varchar(3)'), 'abcd'],
      [text().sqlType('varchar(3) charset latin1'), '😀'],
      [integer().sqlType('tinyint'), 300],
      [timestamp().sqlType('datetime'), '2024-01-01T00:00:00.5'],
    ] as const
    for (const [column, value] of cases) {
      const schema = cellSchema(column)
      await createTables(database.kysely, schema)
      await insert(database, schema, 'Cell', [{ id: 1 }, { id: 2 }])
      await failureOf(insert(database, schema, 'Cell', [{ id: 3 }, { id: 4, value }]))
      await failureOf(patch(database, schema, 'Cell', [{ value }, { value }]))
      await database.query('drop table cell')
    }
    expect(await database.query('select @@sql_mode as mode')).toEqual([{ mode: '' }])
  })

  test('a zero date is reported, not converted', async () => {
    const database = await connection(cellSchema(date()), "sql_mode = ''")
    await database.query("insert into cell values (1, '0000-00-00')")
    expect(await failureOf(rowsOf(database, cellSchema(date()), 'Cell'))).toMatchObject({
      code: 'schema-mismatch',
      attribute: 'value',
    })
  })

  test('a value that is too large to read is reported, not read as NULL', async () => {
    const database = await connection(cellSchema(text()))
    await database.query("insert into cell values (1, repeat('a', @@max_allowed_packet * 0.6))")
    expect(await failureOf(rowsOf(database, cellSchema(text()), 'Cell'))).toMatchObject({
      code: 'limit-exceeded',
      attribute: 'value',
    })
  })

  test('generated keys follow auto_increment_increment', async () => {
    const database = await connection(counted, 'auto_increment_increment = 7, auto_increment_offset = 3')
    const session = await insert(
      database,
      counted,
      'Cell',
      range(600).map((value) => ({ value })),
    )
    expect(session.readAll('Cell')).toEqual(range(600).map((value) => ({ id: 3 + 7 * value, value })))
    expect(await rowsOf(database, counted, 'Cell')).toEqual(session.readAll('Cell'))
  })

  test.each([
    { server: 'with RETURNING', unknown: /^$/, attempts: 1 },
    { server: 'without RETURNING, as MySQL is', unknown: /\/\*M!\d+ returning.*/, attempts: 2 },
  ])('generated keys are right if their step moves, on a server $server', async ({ unknown, attempts }) => {
    const { url, query } = await testDatabase(counted, { engine: 'mysql' })
    const kysely = kyselyOn(url!, async (text, run) => {
      if (!text.includes('into `cell`')) return run()
      await run('set auto_increment_increment = 3')
      return run(unknown.test(text) ? text.replace(unknown, '').replaceAll('?', '0') : undefined)
    })
    onTestFinished(() => kysely.destroy())
    let count = 0
    const told = await connect(kysely).transaction(
      counted,
      async (store) => (
        count++,
        store.read(
          await store.addAll(
            'Cell',
            range(4).map(() => ({ value: 0 })),
          ),
        )
      ),
      { retries: 1 },
    )
    expect(told).toEqual(await query('select * from cell order by id'))
    expect([told[1]!.id - told[0]!.id, count]).toEqual([3, attempts])
  })

  test('generated keys are right while other connections insert', async () => {
    const database = await testDatabase(counted, { engine: 'mysql' })
    const bulk = range(4).map(() => database.query('insert into cell (value) select -1 from seq_1_to_3000'))
    const flushes = range(4).map((worker) =>
      insert(
        database,
        counted,
        'Cell',
        range(1200).map((at) => ({ value: worker * 1200 + at })),
      ),
    )
    const [sessions] = await Promise.all([Promise.all(flushes), ...bulk])
    expect(sessions.flatMap((session) => session.readAll('Cell'))).toEqual(
      await database.query('select * from cell where value >= 0 order by value'),
    )
  })

  test('a generated key that is not AUTO_INCREMENT is refused', async () => {
    const tokens = defineSchema({ Token: entity('token', { id: uuid().primaryKey().generated() }) })
    const database = await connection(tokens)
    await database.query(
      'create table cell (id int primary key default 1, value int, other int auto_increment unique)',
    )
    for (const attempt of [
      () => insert(database, tokens, 'Token', [{}]),
      () => insert(database, counted, 'Cell', [{ value: 1 }]),
    ])
      expect(await failureOf(attempt)).toMatchObject({
        code: 'unsupported',
        attribute: 'id',
        message: expect.stringContaining('AUTO_INCREMENT'),
      })
    expect(await database.query('select * from cell')).toEqual([])
  })

  test('an update that changes nothing is not stale on a connection without FOUND_ROWS', async () => {
    const { db, query } = await connection(counted, undefined, { flags: ['-FOUND_ROWS'] })
    const session = await db.commit(
      createSession(counted, { expireOnCommit: false }).addAll(
        'Cell',
        range(3).map(() => ({ value: 0 })),
      ),
    )
    await query('update cell set value = 1')
    const [first, ...others] = session.readAll('Cell')
    const one = await db.commit(session.update(first!, { value: 1 }))
    const all = await db.commit(others.reduce((next, row) => next.update(row, { value: 1 }), one))
    await query('delete from cell where id = 1')
    expect(await failureOf(db.commit(all.update(first!, { value: 2 })))).toMatchObject({
      code: 'stale-data',
      key: [1],
    })
  })

  test('keys in a collation of their own are matched in batches', async () => {
    const schema = defineSchema({ Word: entity('word', { id: text().primaryKey(), value: text() }) })
    const database = await connection(undefined)
    await database.query(
      'create table word (id varchar(9) collate latin1_german1_ci primary key, value text collate utf8mb4_unicode_ci)',
    )
    await insert(
      database,
      schema,
      'Word',
      ['a', 'é', 'ö'].map((id) => ({ id, value: '' })),
    )
    await patch(database, schema, 'Word', [{ value: '😀' }, { value: 'x' }, { id: 'ü' }])
    expect(await rowsOf(database, schema, 'Word')).toEqual([
      { id: 'a', value: '😀' },
      { id: 'é', value: 'x' },
      { id: 'ü', value: '' },
    ])
  })

  test('a locked row fails or is skipped on request', async () => {
    const database = await testDatabase(counted, { engine: 'mysql' })
    const { db } = database
    await insert(database, counted, 'Cell', [{ value: 1 }, { value: 2 }])
    const [holder] = await db.get(createSession(counted), 'Cell', 1, { lock: 'update' })
    const find = (onLocked: 'fail' | 'skip') =>
      db.transaction(counted, (store) => store.find('Cell', { lock: 'share', onLocked }))
    expect(await find('skip')).toEqual([{ id: 2, value: 2 }])
    expect((await failureOf(find('fail'))).code).toBe('lock-unavailable')
    await db.close(holder)
  })
})
