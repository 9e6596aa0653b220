import { setTimeout as sleep } from 'node:timers/promises'
import { type Dialect, Kysely, MysqlDialect, PostgresDialect } from 'kysely'
import { createPool } from 'mysql2'
import pg from 'pg'
import { createSession, defineSchema, entity, integer, VarveError } from 'varve'
import {
  connect,
  currentStore,
  type Database,
  guardPool,
  type Middleware,
  postgresDialect,
} from 'varve/kysely'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { availableEngines } from '../../../../test/support/database.js'
import { codeOf, failureOf } from '../../../../test/support/refusals.js'
import { empty, gate, library, schema, verbs } from './library.js'

const note = (text: string) => currentStore(schema).add('Audit', { text })
const fail = (): never => {
  throw new Error('refused')
}
const statuses = async (all: Promise<unknown>[]) =>
  (await Promise.allSettled(all)).map(({ status }) => status)

describe.each(availableEngines())('on %s', (engine) => {
  test('savepoint(work) keeps or undoes its work, also when only its flush fails', async () => {
    const { db, names } = await library({ engine })
    await db.transaction(schema, async (store) => {
      await store.add('Author', { name: 'Before' })
      const di = await store.savepoint(() => store.add('Author', { name: 'Di' }))
      expect(await codeOf(store.savepoint(() => store.add('Author', { name: 'Ada' })))).toBe(
        'unique-violation',
      )
      const undone = store.savepoint(async () => {
        await store.savepoint(() => store.update(di, { name: 'Inner' }))
        await store.savepoint()
        fail()
      })
      await expect(undone).rejects.toThrow('refused')
      await store.update(di, (author) => void (author.name += '!'))
    })
    expect(await names()).toEqual(['Ada', 'Bob', 'Cy', 'Before', 'Di!'])
  })

  test('overlapping nested work rolls back neither its siblings nor the outer work', async () => {
    const { kysely, audits } = await library({ engine })
    const db = connect(kysely, { nested: 'savepoint' })
    const step = (name: string, fails: boolean, nested?: 'join') =>
      db.transaction(
        schema,
        async (store) => {
          await note(`${name} 1`)
          await store.flush()
          await sleep(5)
          await note(`${name} 2`)
          if (fails) fail()
        },
        { nested },
      )
    await db.transaction(schema, async () => {
      const all = [
        step('j', false, 'join'),
        step('a', true),
        step('b', false),
        step('c', true),
        sleep(2).then(() => note('outer')),
      ]
      expect(await statuses(all)).toEqual(['fulfilled', 'rejected', 'fulfilled', 'rejected', 'fulfilled'])
    })
    expect((await audits()).sort()).toEqual(['b 1', 'b 2', 'j 1', 'j 2', 'outer'])
  })
})

test('work that goes on after its savepoint has failed is refused', async () => {
  const { db, audits } = await library()
  await db.transaction(schema, async (store) => {
    let late!: Promise<unknown>
    await store
      .savepoint(() => ((late = sleep(20).then(() => note('late'))), fail()))
      .catch(() => note('caught'))
    expect(await codeOf(late)).toBe('transaction-ended')
  })
  expect(await audits()).toEqual(['caught'])
})

test.each(['join', 'savepoint'] as const)(
  '%s shares the store, and only the outer one ends it',
  async (nested) => {
    const { db, audits, statements } = await library({ pool: { max: 1 } })
    const outer = db.transaction(schema, async (store) => {
      await db.transaction(
        empty,
        async (inner) => {
          expect(inner).toBe(store)
          await note('inner')
          for (const call of ['commit', 'rollback', 'close', 'prepare'] as const)
            expect(await codeOf(inner[call]())).toBe('invalid-action')
          expect(await codeOf(inner.releaseSavepoint())).toBe('no-savepoint')
          await inner.flush()
        },
        { nested, retries: 2 },
      )
      fail()
    })
    await expect(outer).rejects.toThrow('refused')
    expect(verbs(statements).includes('savepoint')).toBe(nested === 'savepoint')
    expect(await audits()).toEqual([])
  },
)

test('joined work that failed cannot be committed, unless a savepoint or a rollback undid it', async () => {
  const { db, audits } = await library()
  const half = () => db.transaction(schema, () => note('half').then(fail), { nested: 'join' }).catch(() => {})
  const error = await failureOf(db.transaction(schema, half))
  expect([error.code, error.cause]).toEqual(['transaction-failed', new Error('refused')])
  await db.transaction(schema, async (store) => {
    await half()
    expect(await codeOf(store.commit())).toBe('transaction-failed')
    await store.rollback()
    expect(await codeOf(store.savepoint(half))).toBe('transaction-failed')
    await store.savepoint()
    await half()
    await store.rollbackSavepoint()
    await note('kept')
  })
  expect(await audits()).toEqual(['kept'])
})

test.each(['join', 'savepoint'] as const)(
  'the commit waits for a %s that was not awaited',
  async (nested) => {
    const { db, audits } = await library()
    await db.transaction(schema, () => {
      void db.transaction(
        schema,
        () =>
          note('first')
            .then(() => sleep(20))
            .then(() => note('second')),
        { nested },
      )
    })
    expect(await audits()).toEqual(['first', 'second'])
  },
)

test('a transaction that starts after the outer one has ended is its own', async () => {
  const { kysely, audits } = await library({ pool: { max: 1 } })
  const db = connect(kysely, { nested: 'join' })
  let late!: Promise<unknown>
  await db.transaction(schema, async (store) => {
    store.on('afterCommit', () => db.transaction(schema, () => note('hook')))
    late = sleep(200).then(() => db.transaction(schema, () => note('late')))
    await note('outer')
  })
  await late
  expect((await audits()).sort()).toEqual(['hook', 'late', 'outer'])
})

test('a savepoint that awaits a call which waits for it fails, and one that is only slow does not', async () => {
  const { db, audits } = await library()
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] })
  onTestFinished(() => void vi.useRealTimers())
  await db.transaction(schema, async (store) => {
    await store.savepoint(() => note('slow').then(() => vi.advanceTimersByTimeAsync(60_000)))
    const inside = gate()
    const loader = inside.opened.then(() => store.get('Author', 1))
    const stuck = failureOf(
      store.savepoint(() =>
        note('undone')
          .then(inside.open)
          .then(() => loader),
      ),
    )
    await inside.opened
    await vi.advanceTimersByTimeAsync(12_000)
    expect((await stuck).message).toContain("nested: 'join'")
    expect((await loader)?.name).toBe('Ada')
  })
  expect(await audits()).toEqual(['slow'])
})

test('only the outermost transaction is retried', async () => {
  const { kysely, audits } = await library()
  const db = connect(kysely, { nested: 'savepoint' })
  const runs: string[] = []
  const inner = async () => {
    await note(`run ${runs.push('inner')}`)
    if (runs.length < 3) throw new VarveError('deadlock', 'try again')
  }
  await db.transaction(schema, () => (runs.push('outer'), db.transaction(schema, inner, { retries: 5 })), {
    retries: 1,
  })
  expect([runs, await audits()]).toEqual([['outer', 'inner', 'outer', 'inner'], ['run 4']])
})

test('nested middleware runs in front of the outer, and each once', async () => {
  const { db } = await library()
  const log: string[] = []
  const [inner, outer] = ['inner', 'outer'].map(
    (name): Middleware<typeof schema> =>
      () =>
      (next) =>
      (action) => (log.push(name), next(action)),
  )
  await db.transaction(
    schema,
    async () => {
      await db.transaction(schema, () => note('a'), { nested: 'savepoint', middleware: [inner!, outer!] })
      await note('b')
    },
    { middleware: [outer!] },
  )
  expect(log).toEqual(['inner', 'outer', 'outer'])
})

test('work that cannot share the outer transaction is refused, and another database is not nested', async () => {
  const [{ kysely }, elsewhere] = [await library(), await library()]
  const on = (instance = kysely) => connect(instance, { nested: 'join' })
  const [db, listening] = [on(), on()]
  listening.on(schema, 'beforeFlush', () => {})
  const other = defineSchema({ Other: entity({ id: integer().primaryKey() }) })
  await db.transaction(schema, async () => {
    const refused = [
      db.transaction(other, () => {}),
      db.transaction(empty.add('Audit', { text: 'own' }), () => {}),
      db.transaction(createSession(schema, { info: 'own' }), () => {}),
      db.transaction(schema, () => {}, { isolation: 'serializable' }),
      db.transaction(schema, () => {}, { readOnly: true }),
      on(kysely.withSchema('tenant')).transaction(schema, () => {}),
      listening.transaction(schema, () => {}),
    ]
    for (const error of await Promise.all(refused.map(failureOf)))
      expect([error.code, error.message]).toEqual([
        'invalid-option',
        expect.stringContaining("nested: 'separate'"),
      ])
    const store = currentStore(schema)
    expect(await on().transaction(schema, (inner) => inner === store)).toBe(true)
    await on(elsewhere.kysely).transaction(schema, () => note('there'))
    expect(await elsewhere.audits()).toEqual(['there'])
  })
  expect(await codeOf(db.transaction(schema, () => {}, { nested: 'yes' as never }))).toBe('invalid-option')
  expect(() => connect(kysely, { nested: true as never })).toThrow(/'join', 'savepoint' or 'separate'/)
})

describe('a separate transaction', () => {
  const request = (db: Database, nests = true, nested?: 'savepoint') =>
    db.transaction(schema, async (store) => {
      await store.find('Tag')
      if (nests) await db.transaction(schema, () => note('inner'), { nested })
    })

  test.each(['sqlite', 'pglite'] as const)('fails on the one connection of %s', async (engine) => {
    const { db, audits } = await library({ engine })
    const error = await failureOf(request(db))
    expect([error.code, error.message]).toEqual([
      'lock-unavailable',
      expect.stringMatching(/own outer transaction/),
    ])
    // Neither of these has to wait for ever: the first outer one has no connection, and the second does not wait.
    await db.transaction(schema, () => db.transaction(schema, () => note('first')))
    const { later } = await db.transaction(schema, async (store) => {
      await store.find('Tag')
      const later = db.transaction(schema, () => note('second'))
      await sleep(30)
      return { later }
    })
    await later
    expect(await audits()).toEqual(['first', 'second'])
  })

  test('ends a jam of 50 requests on a pool of 5, where savepoints all succeed', async () => {
    const { db, audits, held } = await library({ pool: { max: 5 } })
    const outcomes = await Promise.allSettled(Array.from({ length: 50 }, (_, at) => request(db, at % 3 > 0)))
    const errors = outcomes.flatMap((outcome) => (outcome.status === 'rejected' ? outcome.reason : []))
    expect(new Set(errors.map(({ code }) => code))).toEqual(new Set(['lock-unavailable']))
    expect(errors.length).toBeLessThan(33)
    await Promise.all(Array.from({ length: 50 }, () => request(db, true, 'savepoint')))
    expect((await audits()).length).toBe(83 - errors.length)
    expect(held()).toBe(0)
  })

  test('fails when the other connections wait for the lock of an outer transaction', async () => {
    const { db, held } = await library({ pool: { max: 3 } })
    const locking = () =>
      db.transaction(schema, async (store) => {
        await store.get('Account', 1, { lock: 'update' })
        await db.transaction(schema, () => note('inner'))
      })
    const outcomes = await Promise.allSettled(Array.from({ length: 8 }, locking))
    const codes = outcomes.map((outcome) => (outcome.status === 'rejected' ? outcome.reason.code : 'done'))
    expect([new Set(codes), held()]).toEqual([new Set(['lock-unavailable', 'done']), 0])
  })

  test('fails while more requests keep arriving', async () => {
    const { db } = await library({ pool: { max: 1 } })
    const later: Promise<unknown>[] = []
    const stuck = request(db)
    const traffic = setInterval(() => later.push(request(db, false)), 100)
    expect(await codeOf(stuck).finally(() => clearInterval(traffic))).toBe('lock-unavailable')
    expect((await Promise.all(later)).length).toBeGreaterThan(0)
  })

  test('waits as long as another connection may come back', async () => {
    const { db, pool, audits } = await library({ pool: { max: 3 } })
    const foreign = await pool!.connect()
    const [begun, slow] = [gate(), gate()]
    const other = db.transaction(schema, (store) =>
      store
        .find('Tag')
        .then(begun.open)
        .then(() => slow.opened),
    )
    await begun.opened
    const nesting = request(db)
    await sleep(1300)
    foreign.release()
    await nesting
    slow.open()
    await other
    expect(await audits()).toEqual(['inner'])
  })

  async function failsAfterBusyTimes(dialect: Dialect) {
    const kysely = new Kysely({ dialect })
    onTestFinished(() => kysely.destroy())
    await Promise.all([1, 2, 3].map(() => request(connect(kysely), true, 'savepoint')))
    expect(await codeOf(request(connect(kysely)))).toBe('lock-unavailable')
  }

  test.each([
    ['postgresDialect', (pool: pg.Pool) => postgresDialect(pool)],
    ['a pool whose size nobody told', (pool: pg.Pool) => new PostgresDialect({ pool })],
  ])('fails on %s', async (_, dialectOf) => {
    await failsAfterBusyTimes(dialectOf(new pg.Pool({ connectionString: (await library()).url, max: 1 })))
  })

  test.runIf(availableEngines().includes('mysql')).each([guardPool, Object])(
    'fails on a pool of mysql2, %#',
    async (prepare) => {
      const { url } = await library({ engine: 'mysql' })
      await failsAfterBusyTimes(
        new MysqlDialect({ pool: prepare(createPool({ uri: url, connectionLimit: 1 })) as never }),
      )
    },
  )
})
