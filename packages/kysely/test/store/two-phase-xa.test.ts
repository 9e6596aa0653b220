// What is particular to two-phase commit on MySQL and MariaDB.
import { sql } from 'kysely'
import { createSession } from 'varve'
import { describe, expect, onTestFinished, test } from 'vitest'
import { availableEngines, testDatabase } from '../../../../test/support/database.js'
import { codeOf, failureOf } from '../../../../test/support/refusals.js'
import { bank, ledger, preparedIn, stepOf, transfer } from './bank.js'
import { type Interceptor, kyselyOn } from './intercept.js'
import { column, gate } from './library.js'

const NOW = { olderThanMs: 0 }
const NOTHING = { committed: [], rolledBack: [] }

/** Both are on one server, which lists the branches of both to either. */
async function twoDatabases() {
  const open = () => testDatabase(undefined, { engine: 'mysql', mysql: { connectionLimit: 2 } })
  const [main, other] = await Promise.all([open(), open()])
  await main.query('create table debit (id varchar(9) primary key)')
  await other.query('create table credit (id varchar(9) primary key)')
  return {
    main,
    other,
    db: bank(main.kysely, other.kysely),
    intercepted(intercept: Interceptor) {
      const instances = [kyselyOn(main.url!, intercept), kyselyOn(other.url!, intercept)] as const
      for (const kysely of instances) onTestFinished(() => kysely.destroy())
      return bank(...instances)
    },
    dropCredit: async () => other.query((await preparedIn(other))[0]!),
    state: async () => ({
      debit: await column(main.kysely, 'select id from debit order by id'),
      credit: await column(other.kysely, 'select id from credit order by id'),
      prepared: [...(await preparedIn(main)), ...(await preparedIn(other))].length,
    }),
  }
}

const neverTold: Interceptor = (text, run) => run(stepOf(text) === 'finish' ? 'no statement' : undefined)

describe.runIf(availableEngines().includes('mysql'))('by XA', () => {
  test('a branch that is rolled back by hand after prepare(): no database commits', async () => {
    const { db, dropCredit, state } = await twoDatabases()
    const ready = await db.prepare(transfer('a'))
    await dropCredit()
    expect(await codeOf(db.commit(ready))).toBe('transaction-failed')
    expect(await state()).toEqual({ debit: [], credit: [], prepared: 0 })
  })

  test('one that is rolled back after the decision: the commit and each recovery say so', async () => {
    const { db, main, intercepted, dropCredit, state } = await twoDatabases()
    let dropping: Promise<unknown> | undefined
    const unlucky = intercepted(
      async (text, run) => (text === 'commit' && (await (dropping ??= dropCredit())), run()),
    )
    for (const call of [() => unlucky.commit(transfer('a')), () => db.recover(NOW), () => db.recover(NOW)]) {
      expect(await failureOf(call)).toMatchObject({
        code: 'partial-commit',
        message: expect.stringMatching(/but [^ ]+:1 was rolled back/),
      })
    }
    expect(await state()).toEqual({ debit: ['a'], credit: [], prepared: 0 })
    await main.query('delete from varve_decision')
    expect(await db.recover(NOW)).toEqual(NOTHING)
  })

  test('a branch that a recovery commits and forgets first is not lost', async () => {
    const { db, intercepted, state } = await twoDatabases()
    let recovery: Promise<unknown> | undefined
    const slow = intercepted(async (text, run) => {
      if (stepOf(text) === 'finish') await (recovery ??= db.recover(NOW))
      return run()
    })
    await slow.commit(transfer('a'))
    expect(await recovery).toMatchObject({ committed: [expect.any(String)] })
    expect(await state()).toEqual({ debit: ['a'], credit: ['a'], prepared: 0 })
  })

  test('a recovery keeps the decision for a database that it lacks, and leaves a namesake alone', async () => {
    const { db, main, intercepted, state } = await twoDatabases()
    await codeOf(intercepted(neverTold).commit(transfer('a')))
    expect(await (await twoDatabases()).db.recover(NOW)).toEqual(NOTHING)
    await bank(main.kysely, main.kysely).recover(NOW)
    expect(await state()).toEqual({ debit: ['a'], credit: [], prepared: 1 })
    await db.recover(NOW)
    expect(await state()).toEqual({ debit: ['a'], credit: ['a'], prepared: 0 })
  })

  test('more commits than connections pass one that stays prepared, under the longest name', async () => {
    const { main, other, state } = await twoDatabases()
    const db = bank(main.kysely, other.kysely, 'n_'.repeat(32))
    const waiting = await db.prepare(transfer('w'))
    const ids = [...'abcdef']
    await Promise.all(ids.map((id) => db.commit(transfer(id))))
    expect(await state()).toEqual({ debit: ids, credit: ids, prepared: 2 })
    expect((await db.recover(NOW)).rolledBack).toHaveLength(1)
    expect(await codeOf(db.commit(waiting))).toBe('transaction-failed')
  })

  test('a server that keeps a prepared branch on its connection loses that connection', async () => {
    const { intercepted, state } = await twoDatabases()
    const db = intercepted((text, run) => run(/xa prepare.*/.exec(text)?.[0]))
    await db.commit(transfer('a'))
    expect(await state()).toEqual({ debit: ['a'], credit: ['a'], prepared: 0 })
  })

  test('the isolation level holds, and a deadlock is retried', async () => {
    const { db, state } = await twoDatabases()
    const gates = [gate(), gate()]
    let attempts = 0
    const work = (at: number) =>
      db.transaction(
        ledger,
        async (store) => {
          attempts++
          // Only when serializable does this lock what the other will insert into.
          await store.find('Debit')
          gates[at]!.open()
          await gates[1 - at]!.opened
          await store.add('Debit', { id: `${at}` })
          await store.add('Credit', { id: `${at}` })
        },
        { isolation: 'serializable', retries: 5 },
      )
    await Promise.all([work(0), work(1)])
    expect(attempts).toBeGreaterThan(2)
    expect(await state()).toEqual({ debit: ['0', '1'], credit: ['0', '1'], prepared: 0 })
  })

  test('a pool with no default database is told to name one', async () => {
    const { main, other, state } = await twoDatabases()
    const [first, second] = [main, other].map(({ url }) => {
      const kysely = kyselyOn(new URL('/', url).href)
      onTestFinished(() => kysely.destroy())
      return kysely.withSchema(new URL(url!).pathname.slice(1))
    })
    const db = bank(first!, second!)
    await db.commit(createSession(ledger).add('Debit', { id: 'a' }))
    expect((await failureOf(db.commit(transfer('b')))).message).toContain('Give the pool a database')
    expect(await state()).toEqual({ debit: ['a'], credit: [], prepared: 0 })
  })

  test('DDL cannot commit a part of the work', async () => {
    const { db, state } = await twoDatabases()
    const work = db.transaction(transfer('a'), (store) =>
      store.execute((own) => sql`create table more (id int)`.execute(own)),
    )
    expect(await failureOf(work)).toMatchObject({
      code: 'database-error',
      message: expect.stringContaining('DDL'),
    })
    expect(await state()).toEqual({ debit: [], credit: [], prepared: 0 })
  })

  test.each([
    ['the table', /^create table/, 'database-error'],
    ['XA', /^xa start/, 'unsupported'],
  ])('without %s, one database still commits and two are refused', async (_, lacking, code) => {
    const { intercepted, state } = await twoDatabases()
    const refusal = `signal sqlstate '42000' set mysql_errno = 1235`
    const db = intercepted((text, run) => run(lacking.test(text) ? refusal : undefined))
    await db.commit(createSession(ledger).add('Debit', { id: 'a' }))
    expect(await codeOf(db.commit(transfer('b')))).toBe(code)
    expect(await state()).toEqual({ debit: ['a'], credit: [], prepared: 0 })
  })
})
