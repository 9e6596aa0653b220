// What was true of statements that wait for each other stays true of those that leave together.
import { sql } from 'kysely'
import { createSession } from 'varve'
import { describe, expect, test } from 'vitest'
import { codeOf, failureOf } from '../../../../test/support/refusals.js'
import { actions, empty, schema, verbs } from '../store/library.js'
import { countedLibrary, pipelinedOn } from './support.js'

const BAD = { where: () => sql<boolean>`1 / 0 = 1` }

describe('a flush on a pipeline', () => {
  test('reports its first error, and sends no COMMIT', async () => {
    const { db, log, other } = await countedLibrary()
    const running = db.transaction(schema, async (store) => {
      const [ada, account] = await Promise.all([store.get('Author', 1), store.get('Account', 1)])
      await other.query(
        'delete from book_tag; delete from review; delete from book; delete from author where id = 1',
      )
      await store.dispatch(actions.update(ada!, { penName: 'A' }))
      await store.dispatch(actions.update(account!, { balance: 0 }))
      await store.dispatch(actions.add('Tag', { name: 'maps' }))
      expect((await store.plan()).steps.map(({ entity }) => entity)).toEqual(['Author', 'Tag', 'Account'])
    })
    expect(await failureOf(running)).toMatchObject({ code: 'stale-data', entity: 'Author' })
    expect(verbs(log.map(({ query }) => query.sql))).not.toContain('commit')
    const twice = empty.add('Author', { name: 'Bob' }).add('Tag', { name: 'maps' })
    expect(await failureOf(db.commit(twice))).toMatchObject({ code: 'unique-violation', entity: 'Author' })
    expect(await other.balances()).toEqual([100, 100, 100])
  })

  test('sees a trigger that is newer than what it knows of the table', async () => {
    const { db, other } = await countedLibrary()
    const pay = (balance: number) =>
      db.transaction(schema, async (store) => {
        for (const account of await store.find('Account'))
          await store.dispatch(actions.update(account, { balance }))
        await store.dispatch(actions.add('Tag', { name: `paid ${balance}` }))
      })
    await pay(0)
    await other.query(`
      create function note() returns trigger language plpgsql as $$
      begin insert into audit (text) select sum(balance) from account; return null; end $$;
      create trigger note after update on account for each row execute function note()`)
    await pay(1)
    await pay(2)
    expect(await other.audits()).toEqual(['1', '2', '3', '4', '5', '6'])
  })

  test('writes nothing if its BEGIN fails', async () => {
    const { db, pool, other } = await countedLibrary()
    const client = await pool.connect()
    await client.query('begin; select 1 / 0').catch(() => undefined)
    client.release()
    const session = empty.add('Audit', { text: 'a' })
    expect(await codeOf(db.commit(session))).toBe('transaction-failed')
    await db.commit(session)
    expect(await other.audits()).toEqual(['a'])
  })
})

describe('reads that are started together', () => {
  test('fail with the error of the one that failed', async () => {
    const { db } = await countedLibrary()
    for (const lock of [undefined, 'share'] as const) {
      const running = db.transaction(schema, (store) =>
        Promise.all([
          store.get('Author', 1, { lock, include: { books: true } }),
          store.find('Tag', BAD),
          store.find('Book'),
        ]),
      )
      expect((await failureOf(running)).cause).toMatchObject({ code: '22012' })
    }
  })

  test('each see the edits that were dispatched before them, and none after', async () => {
    const { db } = await countedLibrary()
    const counts = await db.transaction(schema, (store) =>
      Promise.all([
        store.count('Tag'),
        store.count('Tag'),
        store.dispatch(actions.add('Tag', { name: 'a' })).then(() => 0),
        store.count('Tag'),
        store.count('Tag'),
      ]),
    )
    expect(counts).toEqual([2, 2, 0, 3, 3])
  })

  test('see what a lock before them has brought', async () => {
    const { db, other } = await countedLibrary()
    await db.transaction(schema, async (store) => {
      await store.get('Account', 1)
      await other.query('update account set balance = 7')
      const both = await Promise.all([store.get('Account', 1, { lock: 'update' }), store.get('Account', 1)])
      expect(both.map((account) => account!.balance)).toEqual([7, 7])
    })
  })

  test.each([true, false])('see what a listener of an earlier one has done, flushed: %s', async (flushes) => {
    const { db } = await countedLibrary()
    await db.transaction(schema, async (store) => {
      const stop = store.on('action', async ({ action }) => {
        if (action.type !== 'varve/loaded') return
        stop()
        await store.dispatch(actions.add('Tag', { name: 'a' }))
        if (flushes) await store.execute((own) => sql`update book set pages = 1`.execute(own))
      })
      const [ada, tags] = await Promise.all([
        store.get('Author', 1, { include: { books: true } }),
        store.count('Tag'),
      ])
      expect([ada!.books[0]!.pages, tags]).toEqual([flushes ? 1 : 60, 3])
    })
  })
})

describe('a begin hook that does more than it used to', () => {
  async function hooked(first: string) {
    const counted = await countedLibrary()
    counted.db.on(schema, 'begin', async ({ kysely, session }) => {
      await sql.raw(first).execute(kysely)
      if (session.info === 'stranger') throw new Error('Unknown user')
      if (session.info === 'patient') await counted.other.query(`update author set pen_name = 'late'`)
      if (session.info === 'guest') await sql`select set_config('app.name', 'Bob', true)`.execute(kysely)
    })
    const mine = (info: string) =>
      counted.db.transaction(createSession(schema, { info }), (store) =>
        store.findOne('Author', { where: (eb) => eb('name', '=', sql<string>`current_setting('app.name')`) }),
      )
    await mine('member')
    return { ...counted, mine }
  }

  /** `hold` keeps the first answers to `work` from it until `meanwhile` is done. */
  async function withHeldAnswers() {
    const counted = await countedLibrary()
    const client = await counted.pool.connect()
    const socket = client.connection.stream
    client.release()
    async function hold<T>(work: () => Promise<T>, meanwhile: () => Promise<unknown>) {
      socket.pause()
      const working = work()
      await expect.poll(() => socket.readableLength, { interval: 5, timeout: 10_000 }).toBeGreaterThan(0)
      await meanwhile().finally(() => socket.resume())
      return working
    }
    return { ...counted, hold }
  }

  test('has all its settings made before any read that counts', async () => {
    const { mine, log } = await hooked(`set local app.name = 'Ada'`)
    expect((await mine('guest'))!.name).toBe('Bob')
    log.length = 0
    expect([(await mine('member'))!.name, (await mine('guest'))!.name]).toEqual(['Ada', 'Bob'])
    expect(verbs(log.map(({ query }) => query.sql))).not.toContain('rollback')
  })

  test('has its earlier statements run once, if the read did no harm', async () => {
    const { mine, log } = await hooked(`select set_config('app.name', 'Ada', true), txid_current()`)
    log.length = 0
    expect((await mine('guest'))!.name).toBe('Bob')
    expect(verbs(log.map(({ query }) => query.sql))).toEqual([
      'begin',
      'select',
      'select',
      'select',
      'select',
      'commit',
    ])
  })

  test.each([`set local app.name = 'Ada'`, `select set_config('app.name', 'Ada', true)`])(
    'by waiting for something else after `%s`, is over before the read that counts',
    async (first) => {
      const { mine } = await hooked(first)
      expect((await mine('patient'))!.penName).toBe('late')
    },
  )

  test.each(['a transaction', "a transaction on Kysely's dialect", 'a query'])(
    'by taking a lock that %s has just freed, reads what that wrote',
    async (writer) => {
      const { db, other, hold } = await withHeldAnswers()
      const beside = pipelinedOn(other.url!)
      db.on(schema, 'begin', async ({ kysely }) => {
        await sql`select set_config('app.name', 'Ada', true)`.execute(kysely)
        // As a lock that is free.
        await Promise.resolve()
      })
      const read = () => db.transaction(schema, (store) => store.get('Author', 1))
      await read()
      const write = () =>
        writer === 'a query'
          ? sql`update author set pen_name = 'late'`.execute(beside.kysely)
          : (writer === 'a transaction' ? beside : other).db.transaction(schema, async (store) => {
              await store.update((await store.get('Author', 1))!, { penName: 'late' })
            })
      expect((await hold(read, write))!.penName).toBe('late')
    },
  )

  test('but returns the result of its query, keeps its reads beside other commits', async () => {
    const { db, other, log, hold } = await withHeldAnswers()
    db.on(schema, 'begin', ({ kysely }) => sql`select set_config('app.name', 'Ada', true)`.execute(kysely))
    const read = () => db.transaction(schema, (store) => store.get('Author', 1))
    await read()
    log.length = 0
    await hold(read, () => other.db.transaction(schema, (store) => store.add('Tag', { name: 'beside' })))
    expect(verbs(log.map(({ query }) => query.sql))).toEqual(['begin', 'select', 'select', 'commit'])
  })

  test('by throwing, hands out no rows, and is waited for from then on', async () => {
    const { mine, log } = await hooked(`set local app.name = 'Ada'`)
    await expect(mine('stranger')).rejects.toThrow('Unknown user')
    log.length = 0
    await expect(mine('stranger')).rejects.toThrow('Unknown user')
    expect(verbs(log.map(({ query }) => query.sql))).toEqual(['begin', 'set', 'rollback'])
  })
})
