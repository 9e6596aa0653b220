import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { fileURLToPath } from 'node:url'
import { build } from 'esbuild'
import { createSession } from 'varve'
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest'
import { testDatabase } from '../../../../test/support/database.js'
import { type PostgresServer, startPostgres } from '../../../../test/support/postgres.js'
import { codeOf, failureOf } from '../../../../test/support/refusals.js'
import { bank, ledger, transfer } from './bank.js'
import { type Interceptor, kyselyOn } from './intercept.js'
import { column } from './library.js'

const NOW = { olderThanMs: 0 }
const NOTHING = { committed: [], rolledBack: [] }

let second: PostgresServer
beforeAll(async () => void (second = await startPostgres()))
afterAll(() => second.stop())

async function twoServers() {
  const [main, other] = await Promise.all([
    testDatabase(),
    testDatabase(undefined, { serverUrl: second.url }),
  ])
  await Promise.all(
    [main, other].map((each) =>
      each.query(
        `create table ${each === main ? 'debit' : 'credit'} (id text primary key deferrable initially deferred)`,
      ),
    ),
  )
  const onBoth = (first: string, rest = first) =>
    Promise.all([column(main.kysely, first), column(other.kysely, rest)])
  return {
    main,
    other,
    db: bank(main.kysely, other.kysely),
    rows: () => onBoth('select id from debit order by id', 'select id from credit order by id'),
    prepared: async () =>
      (await onBoth('select gid from pg_prepared_xacts where database = current_database()')).flat().length,
    /** On pools of one connection. */
    intercepted(intercept?: Interceptor) {
      const instances = [kyselyOn(main.url!, intercept), kyselyOn(other.url!, intercept)] as const
      for (const kysely of instances) onTestFinished(() => kysely.destroy())
      return bank(...instances)
    },
  }
}

test('commits on both, having stored its decision between the two phases', async () => {
  const { intercepted, main, rows, prepared } = await twoServers()
  const steps: string[] = []
  const db = intercepted(
    (text, run) => (
      steps.push(...(/prepare transaction|into varve_decision|^commit.{0,9}/.exec(text) ?? [])),
      run()
    ),
  )
  await db.commit(transfer('a'))
  expect(steps).toEqual([
    'prepare transaction',
    'prepare transaction',
    'into varve_decision',
    'commit',
    'commit prepared',
    'commit prepared',
  ])
  expect([await rows(), await prepared(), await main.query('select * from varve_decision')]).toEqual([
    [['a'], ['a']],
    0,
    [],
  ])
})

test('takes one phase when only one database was written', async () => {
  const { db, main, other, rows } = await twoServers()
  const [session] = await db.find(createSession(ledger), 'Credit')
  await db.commit((await db.releaseSavepoint(await db.savepoint(session))).add('Debit', { id: 'a' }))
  expect([...main.statements, ...other.statements].join()).not.toContain('prepare')
  expect(await rows()).toEqual([['a'], []])
})

test('commits on neither when the second cannot prepare', async () => {
  const { db, other, rows, prepared } = await twoServers()
  await other.query(`insert into credit values ('a')`)
  const session = transfer('a')
  expect(await codeOf(db.commit(session))).toBe('unique-violation')
  expect([await rows(), await prepared()]).toEqual([[[], ['a']], 0])
  await other.query('delete from credit')
  await db.commit(session)
  expect(await rows()).toEqual([['a'], ['a']])
})

test('commits on neither when it could not keep a decision', async () => {
  const { intercepted, rows, prepared } = await twoServers()
  const db = intercepted((text, run) => run(text.startsWith('create table') ? 'select 1 / 0' : undefined))
  expect((await failureOf(db.commit(transfer('a')))).message).toContain('varve_decision')
  expect([await rows(), await prepared()]).toEqual([[[], []], 0])
})

test('after prepare, only a commit or a rollback can follow', async () => {
  const { db, rows, prepared } = await twoServers()
  await db.rollback(await db.prepare(transfer('a')))
  const ready = await db.prepare(await db.savepoint(transfer('b')))
  expect([await rows(), await prepared()]).toEqual([[[], []], 2])
  for (const call of [
    () => db.find(ready, 'Debit'),
    () => db.commit(ready.add('Debit', { id: 'c' })),
    () => db.rollbackSavepoint(ready),
    () => db.prepare(ready),
  ])
    expect(await codeOf(call())).toBe('transaction-ended')
  await db.commit(ready)
  expect([await rows(), await prepared()]).toEqual([[['b'], ['b']], 0])
})

describe('recovery', () => {
  // Bundled once, since compiling the source would take most of each client's life.
  let program: string
  beforeAll(async () => {
    const { outputFiles } = await build({
      entryPoints: [fileURLToPath(new URL('two-phase-client.ts', import.meta.url))],
      bundle: true,
      write: false,
      platform: 'node',
      format: 'esm',
      external: ['pg'],
    })
    program = outputFiles[0]!.text
  })

  test.each([
    { stage: 'the writes', pattern: 'credit', nth: 1, left: 0, commits: false },
    { stage: 'the first prepare', pattern: '^prepare', nth: 1, left: 1, commits: false },
    { stage: 'the second prepare', pattern: '^prepare', nth: 2, left: 2, commits: false },
    { stage: 'writing the decision', pattern: 'into varve_decision', nth: 1, left: 2, commits: false },
    { stage: 'committing the decision', pattern: '^commit$', nth: 1, left: 2, commits: true },
    { stage: 'the first commit', pattern: '^commit prepared', nth: 1, left: 1, commits: true },
    { stage: 'the second commit', pattern: '^commit prepared', nth: 2, left: 0, commits: true },
  ])('after the client is killed on $stage', async ({ pattern, nth, left, commits }) => {
    const { db, main, other, rows, prepared } = await twoServers()
    const client = spawn(
      process.execPath,
      ['--input-type=module', '-', main.url!, other.url!, pattern, String(nth)],
      { stdio: ['pipe', 'inherit', 'inherit'] },
    )
    client.stdin.end(program)
    expect(await once(client, 'exit')).toEqual([null, 'SIGKILL'])
    expect(await prepared()).toBe(left)
    const ids = left === 0 ? [] : [expect.stringMatching(/^varve:1:bank:/)]
    expect(await db.recover(NOW)).toEqual({ ...NOTHING, [commits ? 'committed' : 'rolledBack']: ids })
    expect([await rows(), await prepared()]).toEqual([commits ? [['a'], ['a']] : [[], []], 0])
    expect(await db.recover(NOW)).toEqual(NOTHING)
    expect(await main.query(`select id from varve_decision where outcome = 'commit'`)).toEqual([])
  })

  test("leaves young transactions and other applications' alone, and a slow client obeys it", async () => {
    const { db, main, other, rows, prepared } = await twoServers()
    const ready = await db.prepare(transfer('a'))
    expect(await db.recover({ olderThanMs: 3_600_000 })).toEqual(NOTHING)
    expect(await bank(main.kysely, other.kysely, 'ban').recover(NOW)).toEqual(NOTHING)
    expect((await db.recover(NOW)).rolledBack).toHaveLength(1)
    expect(await codeOf(db.commit(ready))).toBe('transaction-failed')
    expect([await rows(), await prepared()]).toEqual([[[], []], 0])
  })

  test('settles a decision whose answer was lost', async () => {
    const { db, intercepted, rows } = await twoServers()
    const unlucky = intercepted(async (text, run) => {
      const result = await run()
      return text === 'commit' ? run('select pg_terminate_backend(pg_backend_pid())') : result
    })
    expect(await codeOf(unlucky.commit(transfer('a')))).toBe('outcome-unknown')
    expect((await db.recover()).committed).toHaveLength(1)
    expect(await rows()).toEqual([['a'], ['a']])
  })

  test('keeps the decision for a server that crashed before it was told', async () => {
    const { db, intercepted, rows } = await twoServers()
    const unlucky = intercepted(async (text, run) => (text === 'commit' && (await second.crash()), run()))
    expect(await codeOf(unlucky.commit(transfer('a')))).toBe('partial-commit')
    expect((await failureOf(db.recover(NOW))).message).toContain('not complete')
    await second.restart()
    expect(await rows()).toEqual([['a'], []])
    expect((await db.recover(NOW)).committed).toHaveLength(1)
    expect(await rows()).toEqual([['a'], ['a']])
  })
})
