// Vitest fails the run on an unhandled rejection or an uncaught error, and a leak would starve a pool of one.
import { Kysely, sql } from 'kysely'
import pg from 'pg'
import { connect, type Database } from 'varve/kysely'
import { describe, expect, onTestFinished, test } from 'vitest'
import {
  type AnyTables,
  dialectOn,
  POSTGRES_DIALECTS,
  type PostgresDialectName,
} from '../../../../test/support/engines.js'
import { startPostgres } from '../../../../test/support/postgres.js'
import { codeOf, failureOf } from '../../../../test/support/refusals.js'
import { type Interceptor, kyselyOn } from './intercept.js'
import { actions, column, empty, library, schema, untilBlocked } from './library.js'
import { startProxy } from './proxy.js'

const TABLES = ['author', 'book', 'review', 'tag', 'book_tag', 'account', 'audit']

function contents(kysely: Kysely<AnyTables>) {
  const rows = TABLES.map((table) => `select '${table}' || t::text from ${table} t`)
  return column(kysely, `${rows.join(' union all ')} order by 1`)
}

function connectTo(dialect: PostgresDialectName, url: string, intercept?: Interceptor) {
  const kysely = kyselyOn(url, intercept, dialect)
  onTestFinished(() => kysely.destroy())
  return connect(kysely) as Database
}

/** A session with no transaction, whose flush inserts, updates, deletes, links and cascades over seven tables. */
async function busySession(db: Database) {
  const store = db.open(schema)
  const [[ada, bob], accounts] = [await store.find('Author'), await store.find('Account')]
  return (await store.commit())
    .add('Author', {
      name: 'Di',
      books: [{ title: 'New', reviews: [{ stars: 3 }], tags: [{ name: 'new' }] }],
    })
    .update(bob!, { name: 'Robert' })
    .delete(ada!)
    .batch(accounts.map((account) => actions.update(account, { balance: 0 })))
    .add('Audit', { text: 'busy' })
}

async function expectWritten(kysely: Kysely<AnyTables>) {
  const all = `
    select string_agg(name, ' ' order by id) from author union all select string_agg(title, ' ' order by id) from book
    union all select string_agg(stars::text, ' ' order by id) from review
    union all select string_agg(tag_name, ' ' order by book_id) from book_tag
    union all select sum(balance + version)::text from account union all select string_agg(text, ' ') from audit`
  expect((await column(kysely, all)).sort()).toEqual([
    '2 3',
    '6',
    'Atlas New',
    'Robert Cy Di',
    'busy',
    'maps new',
  ])
}

const FAULTS = {
  'database-error': 'select 1 / 0',
  'connection-lost': 'select pg_terminate_backend(pg_backend_pid())',
}

describe.each(POSTGRES_DIALECTS)('on the dialect of %s, each statement of a flush in turn', (dialect) => {
  test.each(Object.entries(FAULTS))(
    'ends in %s: nothing is written, and the same session commits later',
    async (code, fault) => {
      const { kysely, url, db: plain } = await library()
      const [session, before] = [await busySession(plain), await contents(kysely)]
      let [count, failAt] = [0, 0]
      const db = connectTo(dialect, url!, (text, run) =>
        run(!/^(begin|commit|rollback)$/.test(text) && ++count === failAt ? fault : undefined),
      )
      for (;;) {
        count = 0
        failAt++
        const [outcome] = await Promise.allSettled([db.commit(session)])
        if (outcome.status === 'fulfilled') break
        expect(outcome.reason).toMatchObject({ code })
        expect(await contents(kysely)).toEqual(before)
      }
      expect([count, count >= 10]).toEqual([failAt - 1, true])
      await expectWritten(kysely)
    },
  )

  test('fails in a recoverable flush: the transaction goes on, and in the end has each row once', async () => {
    const { kysely, url, db: plain } = await library()
    let [count, failAt] = [0, 0]
    const db = connectTo(dialect, url!, (text, run) =>
      run(
        /^(with|insert|update|delete)/.test(text) && ++count === failAt
          ? FAULTS['database-error']
          : undefined,
      ),
    )
    await db.transaction(await busySession(plain), async (store) => {
      await store.withoutAutoflush(() => store.get('Tag', 'maps', { lock: 'share' }))
      for (;;) {
        count = 0
        failAt++
        const [outcome] = await Promise.allSettled([store.flush({ recoverable: true })])
        if (outcome.status === 'fulfilled') break
        expect(outcome.reason).toMatchObject({ code: 'database-error' })
      }
    })
    expect(failAt).toBeGreaterThan(10)
    await expectWritten(kysely)
  })
})

describe.each(POSTGRES_DIALECTS)('on the dialect of %s, a backend that is terminated', (dialect) => {
  async function poolOfOne() {
    const database = await library()
    const pool = new pg.Pool({ connectionString: database.url, max: 1, application_name: 'victim' })
    const client = await pool.connect()
    client.release()
    // The guard also covers a client that the pool made before it.
    const own = new Kysely<AnyTables>({ dialect: dialectOn(pool, dialect) })
    onTestFinished(() => own.destroy())
    const terminate = async () => {
      const ended = new Promise((resolve) => client.once('end', resolve))
      await database.query(
        `select pg_terminate_backend(pid) from pg_stat_activity where datname = current_database() and application_name = 'victim'`,
      )
      await ended
    }
    return { ...database, victim: connect(own) as Database, terminate }
  }

  test.each(['find', 'commit'] as const)(
    'between statements: the next %s rejects with the cause, and the next transaction works',
    async (next) => {
      const { victim, terminate, audits } = await poolOfOne()
      const session = empty.add('Audit', { text: 'a' })
      const running = victim.transaction(session, async (store) => {
        await store.flush()
        await terminate()
        if (next === 'find') await store.find('Tag')
      })
      const error = await failureOf(running)
      expect([error.code, error.cause]).toMatchObject(['connection-lost', { code: '57P01' }])
      await victim.commit(session)
      expect(await audits()).toEqual(['a'])
    },
  )

  test('in the middle of a statement, within a savepoint: the store is whole again after a rollback', async () => {
    const { db, kysely, victim, terminate, balances, audits } = await poolOfOne()
    const [holder] = await db.get(empty, 'Account', 1, { lock: 'update' })
    const store = victim.open(empty.add('Audit', { text: 'a' }))
    await store.savepoint()
    const emptying = actions.update((await store.get('Account', 1))!, { balance: 0 })
    await store.dispatch(emptying)
    const failure = failureOf(store.flush({ recoverable: true }))
    await untilBlocked(kysely)
    await terminate()
    expect([(await failure).code, (await failure).cause]).toMatchObject([
      'connection-lost',
      { code: '57P01' },
    ])
    expect(await codeOf(store.rollbackSavepoint())).toBe('transaction-failed')
    await Promise.all([db.rollback(holder), store.rollback()])
    await store.dispatch(emptying)
    await store.commit()
    expect([await balances(), await audits()]).toEqual([[0, 100, 100], []])
  })

  test('during a query of your own', async () => {
    const { victim } = await poolOfOne()
    const running = victim.transaction(schema, (store) =>
      store.execute((own) => sql.raw(FAULTS['connection-lost']).execute(own)),
    )
    expect(await codeOf(running)).toBe('connection-lost')
    expect(await victim.transaction(schema, (store) => store.find('Tag'))).toHaveLength(2)
  })

  test('while it is idle in the pool: nobody hears of it', async () => {
    const { victim, terminate } = await poolOfOne()
    await terminate()
    expect(await victim.transaction(schema, (store) => store.find('Tag'))).toHaveLength(2)
  })
})

test.each(POSTGRES_DIALECTS)(
  'on the dialect of %s, a server that stops in the middle of a flush has none of it, and takes the same session later',
  async (dialect) => {
    const server = await startPostgres()
    onTestFinished(server.stop)
    const { kysely, url, db: plain } = await library({ serverUrl: server.url })
    const [session, before] = [await busySession(plain), await contents(kysely)]
    let writes = 0
    const db = connectTo(dialect, url!, async (text, run) => {
      if (!/^(with|insert|update|delete)/.test(text) || ++writes !== 5) return run()
      return (await Promise.all([run('select pg_sleep(60)'), server.crash()]))[0]
    })
    expect(await codeOf(db.commit(session))).toBe('connection-lost')
    await server.crash()
    expect(await codeOf(db.commit(session))).toBe('connection-lost')
    await server.restart()
    expect(await contents(kysely)).toEqual(before)
    await db.commit(session)
    await expectWritten(kysely)
  },
)

describe.each(POSTGRES_DIALECTS)(
  'on the dialect of %s, a connection that is cut during COMMIT',
  (dialect) => {
    async function proxied() {
      const database = await library()
      const proxy = await startProxy(database.url!)
      return {
        ...database,
        proxy,
        cuttable: connectTo(dialect, proxy.url),
        session: await busySession(database.db),
      }
    }

    test('after the server has it: the outcome is unknown, all is there, and nothing is repeated', async () => {
      const { kysely, proxy, cuttable, session } = await proxied()
      let attempts = 0
      proxy.cutAtCommit('after')
      expect(await codeOf(cuttable.transaction(session, () => attempts++, { retries: 5 }))).toBe(
        'outcome-unknown',
      )
      expect(attempts).toBe(1)
      await expectWritten(kysely)
    })

    test('the same session is not committed again on a guess', async () => {
      const { proxy, cuttable, audits } = await proxied()
      const session = empty.add('Audit', { text: 'a' })
      proxy.cutAtCommit('after')
      expect(await codeOf(cuttable.transaction(session, () => 1))).toBe('outcome-unknown')
      expect(await failureOf(cuttable.commit(session))).toMatchObject({
        code: 'outcome-unknown',
        entity: 'Audit',
      })
      expect(await audits()).toEqual(['a'])
    })

    test('before the server has it: the outcome is unknown, nothing is there, and a rollback frees the session', async () => {
      const { kysely, proxy, cuttable, session } = await proxied()
      const before = await contents(kysely)
      proxy.cutAtCommit('before')
      expect(await codeOf(cuttable.commit(session))).toBe('outcome-unknown')
      expect(await contents(kysely)).toEqual(before)
      await cuttable.rollback(session)
      await cuttable.commit(session)
      await expectWritten(kysely)
    })

    test('a store refuses all until it is rolled back, and can then add its objects again', async () => {
      const { proxy, cuttable, audits } = await proxied()
      const store = cuttable.open(empty.add('Audit', { text: 'a' }))
      const [entry] = store.getState().new
      proxy.cutAtCommit('before')
      for (const call of [() => store.commit(), () => store.commit(), () => store.find('Tag')])
        expect(await codeOf(call())).toBe('outcome-unknown')
      await store.rollback()
      await store.dispatch(actions.add(entry!))
      await store.commit()
      expect(await audits()).toEqual(['a'])
    })

    test('of a transaction that only read is a plain loss', async () => {
      const { proxy, cuttable } = await proxied()
      proxy.cutAtCommit('after')
      expect(await codeOf(cuttable.transaction(schema, (store) => store.find('Tag')))).toBe('connection-lost')
    })
  },
)
