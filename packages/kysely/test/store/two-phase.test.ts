import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { fileURLToPath } from 'node:url'
import { build } from 'esbuild'
import { sql } from 'kysely'
import { createSession } from 'varve'
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest'
import { availableEngines, testDatabase } from '../../../../test/support/database.js'
import { type MariaDbServer, startMariaDb } from '../../../../test/support/mariadb.js'
import { type PostgresServer, startPostgres } from '../../../../test/support/postgres.js'
import { codeOf, failureOf } from '../../../../test/support/refusals.js'
import { bank, ledger, preparedIn, stepOf, transfer } from './bank.js'
import { type Interceptor, kyselyOn } from './intercept.js'
import { column } from './library.js'

const NOW = { olderThanMs: 0 }
const NOTHING = { committed: [], rolledBack: [] }

const hasMariaDb = availableEngines().includes('mysql')
const PAIRS = [
  ['postgres', 'postgres'],
  ['mysql', 'mysql'],
  ['postgres', 'mysql'],
] as const

let seconds: { postgres: PostgresServer; mysql: MariaDbServer | undefined }
beforeAll(async () => {
  const [postgres, mysql] = await Promise.all([
    startPostgres(),
    hasMariaDb ? startMariaDb(['--log-bin=log']) : undefined,
  ])
  seconds = { postgres, mysql }
})
afterAll(() => Promise.all([seconds.postgres.stop(), seconds.mysql?.stop()]))

// Bundled once, since compiling the source would take most of each client's life.
let program: string
beforeAll(async () => {
  const { outputFiles } = await build({
    entryPoints: [fileURLToPath(new URL('two-phase-client.ts', import.meta.url))],
    bundle: true,
    write: false,
    platform: 'node',
    format: 'esm',
    external: ['pg', 'mysql2'],
  })
  program = outputFiles[0]!.text
})

describe.each(PAIRS.filter((pair) => hasMariaDb || !pair.some((engine) => engine === 'mysql')))(
  'on %s and %s',
  (mainEngine, otherEngine) => {
    const second = () => seconds[otherEngine]!

    async function twoServers() {
      const [main, other] = await Promise.all([
        testDatabase(undefined, { engine: mainEngine }),
        testDatabase(undefined, { engine: otherEngine, serverUrl: second().url }),
      ])
      const key = otherEngine === 'postgres' ? 'primary key deferrable initially deferred' : 'primary key'
      await main.query('create table debit (id varchar(9) primary key)')
      await other.query(`create table credit (id varchar(9) ${key})`)
      const onBoth = (first: string, rest = first) =>
        Promise.all([column(main.kysely, first), column(other.kysely, rest)])
      return {
        main,
        other,
        db: bank(main.kysely, other.kysely),
        rows: () => onBoth('select id from debit order by id', 'select id from credit order by id'),
        prepared: async () => (await Promise.all([main, other].map(preparedIn))).flat().length,
        /** All that is kept of commits. */
        logged: async () => {
          const logs = otherEngine === 'mysql' ? [main, other] : [main]
          const rows = logs.map(({ query }) =>
            query(`select id from varve_decision where outcome <> 'rollback'`),
          )
          return (await Promise.all(rows)).flat()
        },
        /** On pools of one connection. */
        intercepted(intercept?: Interceptor) {
          const instances = [kyselyOn(main.url!, intercept), kyselyOn(other.url!, intercept)] as const
          for (const kysely of instances) onTestFinished(() => kysely.destroy())
          return bank(...instances)
        },
      }
    }

    test('commits on both, having stored its decision between the two phases', async () => {
      const { intercepted, logged, rows, prepared } = await twoServers()
      const steps: string[] = []
      const db = intercepted((text, run) => (steps.push(stepOf(text) ?? ''), run()))
      await db.commit(transfer('a'))
      expect(steps.filter(Boolean).join(' ')).toMatch(
        /^write prepare prepare (decide )+commit finish finish$/,
      )
      expect([await rows(), await prepared(), await logged()]).toEqual([[['a'], ['a']], 0, []])
    })

    test('a change of database or search path that outlasts its transaction does not hide the decision', async () => {
      const { db, main, intercepted, rows } = await twoServers()
      const elsewhere = `elsewhere_${new URL(main.url!).pathname.slice(1)}`
      await main.query(`create schema ${elsewhere}`)
      await main.query(`create table ${elsewhere}.debit (id varchar(9) primary key)`)
      const move = mainEngine === 'mysql' ? `use ${elsewhere}` : `set search_path = ${elsewhere}`
      let finishes = 0
      const moved = intercepted((text, run) =>
        run(stepOf(text) === 'finish' && finishes++ > 0 ? 'no statement' : undefined),
      )
      await moved.transaction(ledger, (store) => store.execute((own) => sql.raw(move).execute(own)), {
        readOnly: true,
      })
      expect(await codeOf(moved.commit(transfer('a')))).toBe('partial-commit')
      expect(await db.recover(NOW)).toEqual({ committed: [expect.any(String)], rolledBack: [] })
      expect(await column(main.kysely, `select id from ${elsewhere}.debit`)).toEqual(['a'])
      expect(await rows()).toEqual([[], ['a']])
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
      const db = intercepted((text, run) => run(text.startsWith('create table') ? 'no statement' : undefined))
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
      test.each([
        { stage: 'the writes', step: 'write', nth: 1, left: 0, commits: false },
        { stage: 'the first prepare', step: 'prepare', nth: 1, left: 1, commits: false },
        { stage: 'the second prepare', step: 'prepare', nth: 2, left: 2, commits: false },
        { stage: 'writing the decision', step: 'decide', nth: 1, left: 2, commits: false },
        { stage: 'committing the decision', step: 'commit', nth: 1, left: 2, commits: true },
        { stage: 'the first commit', step: 'finish', nth: 1, left: 1, commits: true },
        { stage: 'the second commit', step: 'finish', nth: 2, left: 0, commits: true },
      ])('after the client is killed on $stage', async ({ step, nth, left, commits }) => {
        const { db, main, other, rows, prepared, logged } = await twoServers()
        const client = spawn(
          process.execPath,
          ['--input-type=module', '-', main.url!, other.url!, step, String(nth)],
          { stdio: ['pipe', 'inherit', 'inherit'] },
        )
        client.stdin.end(program)
        expect(await once(client, 'exit')).toEqual([null, 'SIGKILL'])
        expect(await prepared()).toBe(left)
        const ids = left === 0 ? [] : [expect.stringMatching(/^varve:1:bank:/)]
        expect(await db.recover(NOW)).toEqual({ ...NOTHING, [commits ? 'committed' : 'rolledBack']: ids })
        expect([await rows(), await prepared()]).toEqual([commits ? [['a'], ['a']] : [[], []], 0])
        expect(await db.recover(NOW)).toEqual(NOTHING)
        expect(await logged()).toEqual([])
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
          const kill =
            mainEngine === 'mysql' ? 'kill connection_id()' : 'select pg_terminate_backend(pg_backend_pid())'
          return text === 'commit' ? run(kill) : result
        })
        expect(await codeOf(unlucky.commit(transfer('a')))).toBe('outcome-unknown')
        expect((await db.recover()).committed).toHaveLength(1)
        expect(await rows()).toEqual([['a'], ['a']])
      })

      test('keeps the decision for a server that crashed before it was told', async () => {
        const { db, intercepted, rows } = await twoServers()
        const unlucky = intercepted(
          async (text, run) => (text === 'commit' && (await second().crash()), run()),
        )
        expect(await codeOf(unlucky.commit(transfer('a')))).toBe('partial-commit')
        expect((await failureOf(db.recover(NOW))).message).toContain('not complete')
        await second().restart()
        expect(await rows()).toEqual([['a'], []])
        expect((await db.recover(NOW)).committed).toHaveLength(1)
        expect(await rows()).toEqual([['a'], ['a']])
      })
    })
  },
)
