import { Kysely, PostgresDialect, sql } from 'kysely'
import pg from 'pg'
import { describe, expect, onTestFinished, test } from 'vitest'
import { testDatabase } from '../../../../test/support/database.js'
import { newDatabaseName } from '../../../../test/support/databases.js'
import type { AnyTables } from '../../../../test/support/engines.js'
import { codeOf, failureOf } from '../../../../test/support/refusals.js'
import { bank, ledger, transfer } from './bank.js'
import { type Interceptor, kyselyOn } from './intercept.js'
import { column } from './library.js'

const NOW = { olderThanMs: 0 }
const PREPARED = 'select gid from pg_prepared_xacts where database = current_database()'

async function twoDatabases() {
  const [main, other] = await Promise.all([testDatabase(), testDatabase()])
  await main.query('create table debit (id text primary key)')
  await other.query('create table credit (id text primary key)')
  const closing = (kysely: Kysely<AnyTables>) => (onTestFinished(() => kysely.destroy()), kysely)
  return {
    main,
    other,
    closing,
    db: bank(main.kysely, other.kysely),
    intercepted: (intercept: Interceptor) =>
      bank(closing(kyselyOn(main.url!, intercept)), closing(kyselyOn(other.url!, intercept))),
    dropCredit: async () => other.query(`rollback prepared '${(await column(other.kysely, PREPARED))[0]}'`),
    state: async () => ({
      debit: await column(main.kysely, 'select id from debit order by id'),
      credit: await column(other.kysely, 'select id from credit order by id'),
      prepared: [...(await main.query(PREPARED)), ...(await other.query(PREPARED))].length,
    }),
  }
}

const neverTold: Interceptor = (text, run) =>
  run(text.startsWith('commit prepared') ? 'select 1 / 0' : undefined)

describe('a branch that is rolled back by hand', () => {
  test('after prepare(): no database commits', async () => {
    const { db, dropCredit, state } = await twoDatabases()
    const ready = await db.prepare(transfer('a'))
    await dropCredit()
    expect(await codeOf(db.commit(ready))).toBe('transaction-failed')
    expect(await state()).toEqual({ debit: [], credit: [], prepared: 0 })
  })

  test('after the decision: the commit says so', async () => {
    const { intercepted, dropCredit, state } = await twoDatabases()
    const db = intercepted(async (text, run) => (text === 'commit' && (await dropCredit()), run()))
    expect(await failureOf(db.commit(transfer('a')))).toMatchObject({
      code: 'partial-commit',
      message: expect.stringMatching(/:1 was rolled back/),
    })
    expect(await state()).toEqual({ debit: ['a'], credit: [], prepared: 0 })
  })

  test('before a recovery: that finishes the rest, and says so until the decision is deleted', async () => {
    const { db, main, intercepted, dropCredit, state } = await twoDatabases()
    expect(await codeOf(intercepted(neverTold).commit(transfer('a')))).toBe('partial-commit')
    await dropCredit()
    expect([await codeOf(db.recover(NOW)), await codeOf(db.recover(NOW))]).toEqual([
      'partial-commit',
      'partial-commit',
    ])
    expect(await state()).toEqual({ debit: ['a'], credit: [], prepared: 0 })
    await main.query('delete from varve_decision')
    expect(await db.recover(NOW)).toEqual({ committed: [], rolledBack: [] })
  })
})

test('a branch that a recovery commits first is not lost', async () => {
  const { db, intercepted, state } = await twoDatabases()
  let recovery: Promise<unknown> | undefined
  const slow = intercepted(async (text, run) => {
    if (text.startsWith('commit prepared')) await (recovery ??= db.recover(NOW))
    return run()
  })
  await slow.commit(transfer('a'))
  expect(await recovery).toMatchObject({ committed: [expect.any(String)] })
  expect(await state()).toEqual({ debit: ['a'], credit: ['a'], prepared: 0 })
})

test('a recovery that lacks a database keeps the decision for one that has it', async () => {
  const { db, main, intercepted, state } = await twoDatabases()
  await codeOf(intercepted(neverTold).commit(transfer('a')))
  await bank(main.kysely, main.kysely).recover(NOW)
  await db.recover(NOW)
  expect(await state()).toEqual({ debit: ['a'], credit: ['a'], prepared: 0 })
  expect(await main.query('select * from varve_decision')).toEqual([])
})

describe('with a login that is no superuser', () => {
  async function withRoles() {
    const databases = await twoDatabases()
    const { main, other, closing } = databases
    const [login, app] = [newDatabaseName(), newDatabaseName()]
    await main.query(`create role ${app}; create role ${login} login password 'x' in role ${app}`)
    const open = async ({ query, url }: typeof main, startsAs?: string) => {
      await query(`grant all on schema public to ${app}; grant all on all tables in schema public to ${app}`)
      const connectionString = Object.assign(new URL(url!), { username: login, password: 'x' }).href
      const dialect = new PostgresDialect({
        pool: new pg.Pool({ connectionString, max: 1 }),
        onReserveConnection: async (connection) =>
          void (
            startsAs && (await connection.executeQuery(sql.raw(`set role ${startsAs}`).compile(main.kysely)))
          ),
      })
      return closing(new Kysely<AnyTables>({ dialect }))
    }
    const pools = (startsAs?: string) => Promise.all([open(main, startsAs), open(other, startsAs)])
    return { ...databases, login, app, pools }
  }

  test.each(['set local role', 'set role'])(
    'a begin hook may %s, which deferred triggers still see',
    async (set) => {
      const { other, app, pools, state } = await withRoles()
      await other.query(`
      create function check_role() returns trigger language plpgsql as
        $$ begin assert current_user = '${app}'; return null; end $$;
      create constraint trigger check_role after insert on credit initially deferred
        for each row execute function check_role()`)
      const db = bank(...(await pools()))
      db.on(ledger, 'begin', ({ kysely }) => sql.raw(`${set} ${app}`).execute(kysely))
      await db.rollback(await db.prepare(transfer('a')))
      await db.commit(transfer('b'))
      expect(await state()).toEqual({ debit: ['b'], credit: ['b'], prepared: 0 })
    },
  )

  test('the pool may set a role of its own', async () => {
    const { app, pools, state } = await withRoles()
    const db = bank(...(await pools(app)))
    db.on(ledger, 'begin', ({ kysely }) => sql`select 1`.execute(kysely))
    await db.commit(transfer('a'))
    expect(await state()).toEqual({ debit: ['a'], credit: ['a'], prepared: 0 })
  })

  test('what the first release left prepared under a role is recovered, and the role does not stay', async () => {
    const { main, other, login, app, pools, state } = await withRoles()
    await main.query(`
      create table varve_decision (id text primary key, outcome text not null, decided_at timestamptz not null default now());
      insert into varve_decision values ('varve:1:bank:${app}', 'commit')`)
    const instances = await pools()
    for (const id of [app, login]) {
      for (const [at, { query }] of [main, other].entries()) {
        await query(`begin; set local role ${app}; insert into ${['debit', 'credit'][at]} values ('${id}');
          prepare transaction 'varve:1:bank:${id}:${at}'`)
      }
    }
    expect(await bank(...instances).recover(NOW)).toEqual({
      committed: [`varve:1:bank:${app}`],
      rolledBack: [`varve:1:bank:${login}`],
    })
    expect(await state()).toEqual({ debit: [app], credit: [app], prepared: 0 })
    for (const kysely of instances) expect(await column(kysely, 'select current_user::text')).toEqual([login])
  })
})
