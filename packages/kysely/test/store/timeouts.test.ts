// Real timeouts and locks. The test of the law of outcome puts a fault at every statement.
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import Sqlite from 'better-sqlite3'
import { Kysely, PostgresDialect, sql, SqliteDialect } from 'kysely'
import pg from 'pg'
import { connect, createTables, type Database, guardPool, postgresDialect } from 'varve/kysely'
import { describe, expect, onTestFinished, test } from 'vitest'
import { availableEngines } from '../../../../test/support/database.js'
import type { AnyTables } from '../../../../test/support/engines.js'
import { codeOf } from '../../../../test/support/refusals.js'
import { actions, column, empty, library, schema } from './library.js'

const SETUPS = {
  'with guardPool': (pool: pg.Pool) => new PostgresDialect({ pool: guardPool(pool) }),
  'without guardPool': (pool: pg.Pool) => new PostgresDialect({ pool }),
  'on postgresDialect': (pool: pg.Pool) => postgresDialect(pool),
  'on postgresDialect with pipeline': (pool: pg.Pool) => postgresDialect(pool),
}

describe.each(Object.entries(SETUPS))('%s, a statement that hangs past query_timeout', (name, dialectOn) => {
  async function hanging() {
    const database = await library()
    const pool = new pg.Pool({ connectionString: database.url, max: 1, pipeline: name.endsWith('pipeline') })
    const kysely = new Kysely<AnyTables>({
      dialect: dialectOn(pool),
    })
    const client = await pool.connect()
    const query = client.query.bind(client) as (...given: unknown[]) => unknown
    // From the statement that hangs onwards, so that a slow machine times out nothing else.
    const timed = (...given: unknown[]) => {
      if (/update "account"/.test(String((given[0] as { text?: string }).text ?? given[0])))
        Object.assign(Reflect.get(client, 'connectionParameters'), { query_timeout: 50 })
      return query(...given)
    }
    Object.assign(client, { query: timed }).release()
    const [holder] = await database.db.get(empty, 'Account', 2, { lock: 'update' })
    onTestFinished(() => kysely.destroy())
    const transfer = (db: Database) =>
      db.transaction(empty.add('Audit', { text: 'failed' }), async (store) => {
        await store.dispatch(actions.update((await store.get('Account', 2))!, { balance: 0 }))
      })
    async function expectNothingLeft() {
      // The lock is still held, so only another connection can answer.
      await kysely.insertInto('audit').values({ text: 'plain' }).execute()
      await connect(kysely).commit(empty.add('Audit', { text: 'next' }))
      await database.db.rollback(holder)
      expect([await database.audits(), await database.balances()]).toEqual([
        ['plain', 'next'],
        [100, 100, 100],
      ])
    }
    return { kysely, transfer, expectNothingLeft }
  }

  test('costs the connection, and the pool goes on with another', async () => {
    const { kysely, transfer, expectNothingLeft } = await hanging()
    expect(await codeOf(transfer(connect(kysely) as Database))).toBe('connection-lost')
    await expectNothingLeft()
  })

  test('in a transaction of yours keeps that from committing', async () => {
    const { kysely, transfer, expectNothingLeft } = await hanging()
    const swallowing = kysely.transaction().execute((own) => codeOf(transfer(connect(own) as Database)))
    await expect(swallowing).rejects.toThrow()
    await expectNothingLeft()
  })
})

test.runIf(availableEngines().includes('mysql'))(
  'on MariaDB no query of yours commits by itself after a deadlock has ended the transaction',
  async () => {
    const { db, audits } = await library({ engine: 'mysql' })
    const running = db.transaction(schema, (store) =>
      store.execute(async (own) => {
        const deadlock = `begin not atomic rollback; signal sqlstate '40001' set mysql_errno = 1213; end`
        await sql.raw(deadlock).execute(own).catch(String)
        await sql`insert into audit (text) values ('stray')`.execute(own)
      }),
    )
    expect(await codeOf(running)).toBe('transaction-failed')
    expect(await audits()).toEqual([])
  },
)

test
  .runIf(availableEngines().includes('mysql'))
  .each(['create table more (id int)', 'create table audit (id int)'])(
  'on MariaDB, work that `%s` has committed is not reported as rolled back',
  async (ddl) => {
    const { db, audits } = await library({ engine: 'mysql' })
    const running = db.transaction(empty.add('Audit', { text: 'a' }), (store) =>
      store.execute((own) => sql.raw(ddl).execute(own)),
    )
    expect([await codeOf(running), await audits()]).toEqual(['outcome-unknown', ['a']])
  },
)

test('on SQLite no query of yours commits by itself after an error has ended the transaction', async () => {
  const { db, audits } = await library({ engine: 'sqlite' })
  const running = db.transaction(schema, (store) =>
    store.execute(async (own) => {
      await sql`insert or rollback into audit (text) values (null)`.execute(own).catch(String)
      await sql`insert into audit (text) values ('stray')`.execute(own).catch(String)
    }),
  )
  expect(await codeOf(running)).toBe('transaction-failed')
  await db.commit(empty.add('Audit', { text: 'next' }))
  expect(await audits()).toEqual(['next'])
})

describe('SQLite beside another connection', () => {
  async function shared(journal: string) {
    const folder = mkdtempSync(join(tmpdir(), 'varve-sqlite-'))
    const open = () =>
      new Sqlite(join(folder, 'a.db'), { timeout: 0 }).exec(`pragma journal_mode = ${journal}`)
    const [database, other] = [open(), open()]
    const kysely = new Kysely<AnyTables>({ dialect: new SqliteDialect({ database }) })
    onTestFinished(async () => {
      other.close()
      await kysely.destroy()
      rmSync(folder, { recursive: true })
    })
    await createTables(kysely, schema)
    const audits = () => other.prepare('select text from audit').pluck().all()
    return { database, other, kysely, db: connect(kysely) as Database, audits }
  }

  test('a COMMIT that a reader blocks leaves no transaction open', async () => {
    const { other, db, audits } = await shared('delete')
    other.exec('begin; select * from audit')
    expect(await codeOf(db.commit(empty.add('Audit', { text: 'failed' })))).toBe('lock-unavailable')
    other.exec('commit')
    await db.commit(empty.add('Audit', { text: 'next' }))
    expect(audits()).toEqual(['next'])
  })

  test.each([
    ['wal', 'find'],
    ['delete', 'find'],
    ['wal', 'execute'],
  ])('with a %s journal, work that read by %s and then could not write is retried', async (journal, read) => {
    const { other, db, audits } = await shared(journal)
    other.exec('begin immediate')
    let attempts = 0
    await db.transaction(
      schema,
      async (store) => {
        if (++attempts === 3) other.exec('commit')
        await (read === 'find'
          ? store.find('Tag')
          : store.execute((own) => column(own as never, 'select * from tag')))
        await store.dispatch(actions.add('Audit', { text: 'once' }))
      },
      { retries: 5 },
    )
    expect([attempts, audits()]).toEqual([3, ['once']])
  })

  test('a write that has waited out the busy timeout is not', async () => {
    const { other, db } = await shared('wal')
    other.exec('begin immediate')
    let attempts = 0
    const running = db.transaction(empty.add('Audit', { text: 'a' }), () => attempts++, { retries: 5 })
    expect([await codeOf(running), attempts]).toEqual(['lock-unavailable', 1])
  })

  test('a transaction that you began on the driver is not rolled back for you', async () => {
    const { database, db, audits } = await shared('wal')
    database.exec(`begin; insert into audit (text) values ('mine')`)
    expect(await codeOf(db.commit(empty.add('Audit', { text: 'a' })))).toBe('database-error')
    database.exec('commit')
    expect(audits()).toEqual(['mine'])
  })
})
