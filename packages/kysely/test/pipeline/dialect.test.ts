import { Kysely, sql } from 'kysely'
import pg from 'pg'
import { connect, type Database, postgresDialect } from 'varve/kysely'
import { describe, expect, onTestFinished, test } from 'vitest'
import type { AnyTables } from '../../../../test/support/engines.js'
import { findProgram } from '../../../../test/support/host.js'
import { startPgBouncer } from '../../../../test/support/pgbouncer.js'
import { failureOf } from '../../../../test/support/refusals.js'
import { actions, column, library, schema } from '../store/library.js'
import { countedLibrary, pipelinedOn } from './support.js'

const preparedOn = (kysely: Kysely<AnyTables>) =>
  column(kysely, 'select statement from pg_prepared_statements')

function rename(db: Database, name: string) {
  return db.transaction(schema, async (store) => {
    const ada = (await store.get('Author', 1))!
    await store.find('Book', { where: (eb) => eb('pages', '>', 50) })
    await store.dispatch(actions.update(ada, { name }))
    await store.find('Tag', { limit: 5 })
    return ada.name
  })
}

describe.each([true, false])('your own queries on a pool with pipeline: %s', (pipeline) => {
  test('get their values, counts, errors and savepoints', async () => {
    const { kysely, other } = await countedLibrary({ pipeline })
    const values = sql`select ${new Date(5)}::timestamptz as at, ${[1, 2]}::int[] as list, ${Buffer.of(0)}::bytea as bytes`
    expect((await values.execute(kysely)).rows).toEqual([
      { at: new Date(5), list: [1, 2], bytes: Buffer.of(0) },
    ])
    await sql`select 1; select 2`.execute(kysely)
    const own = await kysely.startTransaction().setIsolationLevel('serializable').execute()
    expect((await own.updateTable('account').set({ balance: 1 }).executeTakeFirst()).numUpdatedRows).toBe(3n)
    const marked = await own.savepoint('a').execute()
    await expect(sql`select 1 / 0`.execute(marked)).rejects.toMatchObject({ code: '22012' })
    await marked.rollbackToSavepoint('a').execute()
    await own.commit().execute()
    expect(await other.balances()).toEqual([1, 1, 1])
  })

  test('stream, also when they stop early or fail', async () => {
    const { kysely } = await countedLibrary({ pipeline })
    const read = async (on: Kysely<AnyTables>, last: number, stopAt = 0) => {
      const numbers = on
        .selectFrom(sql`generate_series(1, ${last}::int)`.as('n'))
        .select(sql<number>`n + 0 / (n - 8)`.as('n'))
      const found: number[] = []
      for await (const { n } of numbers.stream(2)) if (found.push(n) === stopAt) break
      return found
    }
    const check = async (on: Kysely<AnyTables>) => {
      expect([await read(on, 0), await read(on, 4), await read(on, 5)]).toEqual([
        [],
        [1, 2, 3, 4],
        [1, 2, 3, 4, 5],
      ])
      expect(await read(on, 9, 3)).toEqual([1, 2, 3])
    }
    await check(kysely)
    await expect(read(kysely, 9)).rejects.toMatchObject({ code: '22012' })
    await kysely.transaction().execute(check)
  })
})

describe('prepared statements', () => {
  test('are kept up to a bound, or not at all', async () => {
    const { url } = await library()
    for (const [preparedStatements, expected] of [
      [200, 13],
      [4, 4],
      [0, 0],
    ] as const) {
      const { db, kysely } = pipelinedOn(url!, {}, { preparedStatements })
      for (let limit = 0; limit < 24; limit++)
        await db.transaction(schema, (store) => store.find('Tag', { limit: 1 + (limit % 12) }))
      expect(await preparedOn(kysely)).toHaveLength(expected)
    }
  })

  test('survive migrations and DISCARD ALL under a running pool', async () => {
    const { db, kysely, pool, other } = await countedLibrary()
    const all = () => kysely.selectFrom('author').selectAll().execute()
    await Promise.all([rename(db, '0'), all()])
    expect((await preparedOn(kysely)).length).toBeGreaterThan(3)
    const changes = [
      () => other.query('alter table author add column more int'),
      () => other.query('alter table author alter name type varchar(40) collate "C"'),
      () => other.query('alter table book alter pages type bigint'),
      () => other.query('alter table tag rename to old; create table tag (name text collate "C")'),
      () => sql`discard all`.execute(kysely),
      () => pool.query('deallocate all'),
    ]
    for (const [at, change] of changes.entries()) {
      await change()
      expect(await rename(db, String(at + 1))).toBe(String(at))
      expect((await all())[0]).toHaveProperty('more')
    }
  })

  test('that are lost in the middle of a transaction fail it with an error that names the option', async () => {
    const { db, other } = await countedLibrary()
    await rename(db, 'A')
    const running = db.transaction(schema, async (store) => {
      await store.execute((own) => sql`do $$ begin execute 'deallocate all'; end $$`.execute(own))
      await store.get('Author', 1)
    })
    expect((await failureOf(running)).message).toContain('preparedStatements: 0')
    await rename(db, 'B')
    expect(await other.names()).toContain('B')
  })

  test.runIf(findProgram('pgbouncer')).each([{}, { preparedStatements: 0 }])(
    'are no trouble behind PgBouncer in transaction mode, with the options %j',
    async (options) => {
      const { url, audits } = await library()
      const bouncer = (await startPgBouncer(url!))!
      onTestFinished(() => bouncer.stop())
      const { db } = pipelinedOn(bouncer.url, { max: 4, pipeline: true }, options)
      const work = () =>
        db.transaction(schema, async (store) => {
          const ada = await store.get('Author', 1, { include: { books: true } })
          await store.dispatch(actions.add('Audit', { text: ada!.name }))
        })
      await Promise.all(Array.from({ length: 40 }, work))
      expect(await audits()).toEqual(Array(40).fill('Ada'))
    },
  )
})

test('postgresDialect refuses what is no pool, and options that it does not know', () => {
  const pool = new pg.Pool()
  expect(() => postgresDialect({ pool } as never)).toThrow(/takes a pg.Pool/)
  expect(() => postgresDialect(new pg.Client() as never)).toThrow(/takes a pg.Pool/)
  expect(() => postgresDialect(pool, { preparedStatements: -1 })).toThrow(
    /preparedStatements is a whole number/,
  )
  expect(() => postgresDialect(pool, { prepare: false } as never)).toThrow(/preparedStatements/)
})

test('a connection that is lost as the pool hands it over fails one transaction, and not the process', async () => {
  const { url } = await library()
  const pool = new pg.Pool({ connectionString: url, max: 1 })
  const kysely = new Kysely<AnyTables>({ dialect: postgresDialect(pool) })
  onTestFinished(() => kysely.destroy())
  const lost = Object.assign(new Error('terminating connection'), { code: '57P01', severity: 'FATAL' })
  pool.once('acquire', (client) => process.nextTick(() => client.emit('error', lost)))
  const count = () => connect(kysely).transaction(schema, (store) => store.count('Account'))
  expect((await failureOf(count())).code).toBe('connection-lost')
  expect(await count()).toBe(3)
})
