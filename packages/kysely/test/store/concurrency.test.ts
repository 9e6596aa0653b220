import { sql } from 'kysely'
import {
  createActions,
  createSession,
  databaseNow,
  defineSchema,
  entity,
  increment,
  integer,
  text,
  timestamptz,
} from 'varve'
import type { Store } from 'varve/kysely'
import { describe, expect, test } from 'vitest'
import { testDatabase } from '../../../../test/support/database.js'
import { codeOf, failureOf } from '../../../../test/support/refusals.js'
import { actions, column, empty, gate, library, schema, untilBlocked } from './library.js'

async function deposit(store: Store<typeof schema>, id: number, amount: number) {
  const account = (await store.get('Account', id))!
  await store.dispatch(actions.update(account, { balance: account.balance + amount }))
}

describe('optimistic locking', () => {
  test('the second of two writers is refused, also when it has waited for the first', async () => {
    const { db, kysely, balances, held } = await library()
    const [first, second] = [db.open(schema), db.open(schema)]
    await deposit(first, 1, 10)
    await deposit(second, 1, 20)
    await first.flush()
    const refusal = failureOf(second.commit())
    await untilBlocked(kysely)
    await first.commit()
    expect(await refusal).toMatchObject({ code: 'stale-data', entity: 'Account', key: [1] })
    await second.rollback()
    await deposit(second, 1, 20)
    expect((await second.commit()).readAll('Account')).toEqual([{ id: 1, balance: 130, version: 3 }])
    expect([await balances(), held()]).toEqual([[130, 100, 100], 0])
  })

  test.each(['update', 'delete'] as const)(
    'a batch to %s names its stale row and writes none',
    async (kind) => {
      const { db, query, balances } = await library()
      const [loaded, accounts] = await db.find(empty, 'Account')
      await query('update account set balance = 7, version = 2 where id = 2')
      const edits = accounts.map((each) =>
        kind === 'update' ? actions.update(each, { balance: 0 }) : actions.delete(each),
      )
      expect(await failureOf(db.commit(loaded.batch(edits)))).toMatchObject({ code: 'stale-data', key: [2] })
      expect(await balances()).toEqual([100, 7, 100])
    },
  )

  test('neither a commit nor a later locking read hides a conflict', async () => {
    const { db, query, balances } = await library()
    const store = db.open(createSession(schema, { autoflush: false }))
    const account = (await store.get('Account', 1))!
    await store.commit()
    await query('update account set balance = 7, version = 2 where id = 1')
    await store.dispatch(actions.update(account, { balance: account.balance + 1 }))
    await store.get('Account', 1, { lock: 'update' })
    expect(await codeOf(store.commit())).toBe('stale-data')
    expect(await balances()).toEqual([7, 100, 100])
  })

  test('a version that the database maintains is checked to the microsecond, and read back', async () => {
    const stamped = defineSchema({
      Page: entity('page', {
        id: integer().primaryKey(),
        text: text(),
        stamp: timestamptz().version('database'),
      }),
    })
    const { db, query } = await testDatabase()
    await query(`
      create table page (id integer primary key, text text not null, stamp timestamptz not null default '2024-01-01Z');
      create function tick() returns trigger language plpgsql as 'begin new.stamp = old.stamp + interval ''1 microsecond''; return new; end';
      create trigger tick before update on page for each row execute function tick();
      insert into page values (1, 'a'), (2, 'a')`)
    const store = db.open(stamped)
    const pages = await store.find('Page')
    const edit = createActions(stamped)
    const rewrite = (text: string) =>
      store.dispatch(edit.batch(pages.map((page) => edit.update(page, { text }))))
    await rewrite('b')
    expect((await store.commit()).read(pages[0]!).stamp).toBe('2024-01-01T00:00:00.000001Z')
    await query(`update page set text = 'theirs' where id = 2`)
    await rewrite('c')
    expect(await failureOf(store.commit())).toMatchObject({ code: 'stale-data', key: [2] })
  })
})

test('concurrent increments all count, and each reads its result back', async () => {
  const { db } = await library()
  const [loaded, book] = await db.get(empty, 'Book', 1, { include: { author: true } })
  const clean = await db.commit(loaded)
  const sessions = await Promise.all(
    [1, 2, 3, 4].map(() =>
      db.commit(
        clean.update(book!, { pages: increment(10) }).update(book!.author, { updatedAt: databaseNow() }),
      ),
    ),
  )
  expect(sessions.map((session) => session.read(book!).pages).sort((a, b) => a - b)).toEqual([
    70, 80, 90, 100,
  ])
  expect(sessions[0]!.read(book!.author).updatedAt).toMatch(/^\d{4}-.*Z$/)
})

test('two connections that edit the same rows in opposite order do not deadlock', async () => {
  const { db, kysely, query } = await library()
  // Each has read the rows in its own order, and changes other columns of each.
  const sessions = []
  for (const ids of [
    [1, 2, 3],
    [3, 2, 1],
  ]) {
    const store = db.open(createSession(schema, { autoflush: false }))
    for (const entity of ids[0] === 1 ? (['Author', 'Book'] as const) : (['Book', 'Author'] as const)) {
      for (const [at, id] of ids.entries()) {
        const [own, other] =
          entity === 'Book'
            ? [{ title: `${ids}` }, { pages: at }]
            : [{ name: `${ids}${id}` }, { penName: 'x' }]
        await store.dispatch(
          actions.update((await store.get(entity, id))!, (at === 0 ? own : other) as never),
        )
      }
    }
    sessions.push(store)
  }
  // A third holds the middle rows, so that each of the two has locked whatever it takes first.
  const holder = db.open(schema)
  await holder.get('Author', 2, { lock: 'update' })
  await holder.get('Book', 2, { lock: 'update' })
  const commits = Promise.all(sessions.map((store) => store.commit()))
  await untilBlocked(kysely, 2)
  await holder.rollback()
  await commits
  expect(await query('select title from book order by id')).toEqual([
    { title: '1,2,3' },
    { title: 'Sketch' },
    { title: '3,2,1' },
  ])
})

describe('row locks', () => {
  test('wait gives the row as the holder left it, though the session has it already', async () => {
    const { db, kysely } = await library()
    const [holder, waiter] = [db.open(schema), db.open(schema)]
    await waiter.get('Account', 1)
    await holder.get('Account', 1, { lock: 'update' })
    const waiting = waiter.get('Account', 1, { lock: 'update', onLocked: 'wait' })
    await untilBlocked(kysely)
    await deposit(holder, 1, 5)
    await holder.commit()
    expect(await waiting).toEqual({ id: 1, balance: 105, version: 2 })
  })

  test('fail refuses at once, skip leaves the row out, and shares go together', async () => {
    const { db } = await library()
    const holder = db.open(schema)
    await holder.get('Account', 1, { lock: 'update' })
    await holder.find('Account', { where: { id: 2 }, lock: 'share' })
    const ids = (lock: 'update' | 'share') =>
      db.transaction(schema, async (store) =>
        (await store.find('Account', { lock, onLocked: 'skip' })).map(({ id }) => id),
      )
    const get = (id: number, lock: 'update' | 'share', onLocked: 'fail' | 'skip') =>
      db.transaction(schema, (store) => store.get('Account', id, { lock, onLocked }))
    expect([await ids('update'), await ids('share')]).toEqual([[3], [2, 3]])
    expect(await get(1, 'share', 'skip')).toBeUndefined()
    expect(await get(2, 'share', 'fail')).toMatchObject({ id: 2 })
    expect(await failureOf(get(2, 'update', 'fail'))).toMatchObject({
      code: 'lock-unavailable',
      entity: 'Account',
    })
    expect(await codeOf(get(1, 'share', 'fail'))).toBe('lock-unavailable')
  })

  test('a store that has lost its locks does not go on as if it held them', async () => {
    const { db } = await library()
    await db.open(schema).get('Account', 2, { lock: 'update' })
    const store = db.open(schema)
    await store.get('Account', 1, { lock: 'update' })
    await store.savepoint()
    expect(await codeOf(store.get('Account', 2, { lock: 'update', onLocked: 'fail' }))).toBe(
      'lock-unavailable',
    )
    await store.rollbackSavepoint()
    await store.find('Tag')
    expect(await codeOf(store.get('Account', 2, { lock: 'update', onLocked: 'fail' }))).toBe(
      'lock-unavailable',
    )
    expect(await codeOf(store.find('Tag'))).toBe('transaction-failed')
  })

  test('workers that skip locked rows take each job once', async () => {
    const { db, query, audits } = await library()
    await query(`insert into audit (text) select 'todo' from generate_series(1, 20)`)
    const takeOne = () =>
      db.transaction(schema, async (store) => {
        const [job] = await store.find('Audit', {
          where: { text: 'todo' },
          limit: 1,
          lock: 'update',
          onLocked: 'skip',
        })
        if (job !== undefined) await store.dispatch(actions.update(job, { text: 'done' }))
        return job?.id
      })
    const taken: number[] = []
    await Promise.all(
      [1, 2, 3, 4].map(async () => {
        for (let id = await takeOne(); id !== undefined; id = await takeOne()) taken.push(id)
      }),
    )
    expect([taken.length, new Set(taken).size, new Set(await audits())]).toEqual([20, 20, new Set(['done'])])
  })
})

describe('retries', () => {
  const raise = (store: Store<typeof schema>, state: string) =>
    store.execute((kysely) => sql.raw(`do 'begin raise sqlstate ''${state}''; end'`).execute(kysely))

  test('a real serialization failure is run again, from the session that it started with', async () => {
    const { db, balances, audits } = await library()
    const read = [gate(), gate()]
    let attempts = 0
    const withdrawIfCovered = (own: number) =>
      db.transaction(
        empty.add('Audit', { text: 'tried' }),
        async (store) => {
          attempts++
          const total = (await store.find('Account')).reduce((sum, { balance }) => sum + balance, 0)
          read[own]!.open()
          await read[1 - own]!.opened
          if (total >= 200) await deposit(store, own + 1, -200)
        },
        { isolation: 'serializable', retries: 20 },
      )
    await Promise.all([0, 1].map(withdrawIfCovered))
    expect(attempts).toBeGreaterThan(2)
    expect([(await balances()).sort(), await audits()]).toEqual([
      [-100, 100, 100],
      ['tried', 'tried'],
    ])
  })

  test('a real deadlock is run again', async () => {
    const { db, balances } = await library({ pool: { options: '-c deadlock_timeout=20' } })
    const locked = [gate(), gate()]
    let attempts = 0
    const crossing = (own: number) =>
      db.transaction(
        schema,
        async (store) => {
          attempts++
          await store.get('Account', own + 1, { lock: 'update' })
          locked[own]!.open()
          await locked[1 - own]!.opened
          await store.get('Account', 2 - own, { lock: 'update' })
          await deposit(store, 1, 1)
        },
        { retries: 20 },
      )
    await Promise.all([0, 1].map(crossing))
    expect(attempts).toBeGreaterThan(2)
    expect(await balances()).toEqual([102, 100, 100])
  })

  test('are bounded, off by default, and not for other errors or for work that has committed', async () => {
    const { db, audits, held } = await library()
    const attemptsOf = async (state: string, retries?: number, commitsFirst = false) => {
      let attempts = 0
      const running = db.transaction(
        schema,
        async (store) => {
          attempts++
          await store.dispatch(actions.add('Audit', { text: state }))
          if (commitsFirst) await store.commit()
          await raise(store, state)
        },
        { retries },
      )
      return [await codeOf(running), attempts]
    }
    expect(await attemptsOf('40001', 2)).toEqual(['serialization-failure', 3])
    expect(await attemptsOf('40P01')).toEqual(['deadlock', 1])
    expect(await attemptsOf('23505', 2)).toEqual(['unique-violation', 1])
    expect(await attemptsOf('40001', 2, true)).toEqual(['serialization-failure', 1])
    expect([await audits(), held()]).toEqual([['40001'], 0])
  })

  test('after a deadlock in a recoverable flush, rolling back the savepoint undoes all of its work', async () => {
    const { db, query, kysely, audits } = await library()
    await query(`
      create function clash() returns trigger language plpgsql as 'begin raise sqlstate ''40P01''; end';
      create trigger clash before insert on tag execute function clash()`)
    await db.transaction(empty.add('Audit', { text: 'before' }), async (store) => {
      await store.savepoint()
      await store.dispatch(actions.add('Audit', { text: 'inside' }))
      await store.flush()
      await store.dispatch(actions.add('Tag', { name: 'x' }))
      expect(await codeOf(store.flush({ recoverable: true }))).toBe('deadlock')
      await store.rollbackSavepoint()
    })
    expect([await audits(), await column(kysely, 'select count(*)::int from tag')]).toEqual([['before'], [2]])
  })
})
