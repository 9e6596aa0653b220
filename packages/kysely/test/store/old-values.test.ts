import { sql } from 'kysely'
import { increment, ref } from 'varve'
import { connect } from 'varve/kysely'
import { describe, expect, test } from 'vitest'
import { codeOf, failureOf } from '../../../../test/support/refusals.js'
import { actions, empty, library, schema } from './library.js'

const note = (text: string) => empty.add('Audit', { text })

describe('a pending object is inserted once', () => {
  test('whether the value is committed again, forked, or handed to a store', async () => {
    const { db, audits, held } = await library()
    const session = note('a')
    await db.commit(session)
    const error = await failureOf(db.commit(session))
    expect(error).toMatchObject({ code: 'outdated-session', entity: 'Audit' })
    expect(error.message).toContain('Go on with the returned session')
    expect(await codeOf(db.flush(session.add('Audit', { text: 'b' })))).toBe('outdated-session')
    expect(await codeOf(db.transaction(session, () => 1))).toBe('outdated-session')
    expect([await audits(), held()]).toEqual([['a'], 0])
  })

  test('when the same value is committed four times at once', async () => {
    const { db, audits, held } = await library()
    const session = note('a')
    const outcomes = await Promise.allSettled([1, 2, 3, 4].map(() => db.commit(session)))
    expect(outcomes.filter(({ status }) => status === 'fulfilled')).toHaveLength(1)
    expect([await audits(), held()]).toEqual([['a'], 0])
  })

  test('unless the transaction or the savepoint was rolled back', async () => {
    const { db, audits } = await library()
    const first = note('a')
    await db.rollback(await db.flush(first))
    await db.commit(first)
    const second = ref('Audit')
    const inside = await db.flush((await db.savepoint(empty)).add(second, { text: 'b' }))
    await db.commit((await db.rollbackSavepoint(inside)).add(second))
    expect(await audits()).toEqual(['a', 'b'])
  })

  test('but one action can be dispatched again, and a transient copy inserted', async () => {
    const { db, audits } = await library()
    const entry = ref('Audit')
    const action = actions.add(entry, { text: 'a' })
    await db.commit(await db.dispatch(empty, action))
    const stored = await db.commit(await db.dispatch(empty, action))
    await db.commit(stored.makeTransient(entry).add(entry))
    expect(await audits()).toEqual(['a', 'a', 'a'])
  })

  test('and a refused fork keeps no claim on its other objects', async () => {
    const { db, audits } = await library()
    const shared = ref('Audit')
    const fork = note('own').add(shared, { text: 'shared' })
    await db.commit(fork.expunge(fork.new[0]!))
    expect(await codeOf(db.commit(fork))).toBe('outdated-session')
    await db.commit(fork.expunge(shared))
    expect(await audits()).toEqual(['shared', 'own'])
  })
})

describe('an edit is written once', () => {
  test('also from a fork that has edited the same object further', async () => {
    const { db, query } = await library()
    const [loaded, book] = await db.get(empty, 'Book', 1)
    const edited = (await db.commit(loaded)).update(book!, { pages: increment(5) })
    await db.commit(edited)
    expect(await codeOf(db.commit(edited))).toBe('outdated-session')
    expect(await codeOf(db.commit(edited.update(book!, { title: 'More' })))).toBe('outdated-session')
    expect(await codeOf(db.commit(edited.update(book!, { pages: increment(1) })))).toBe('outdated-session')
    expect(await query('select pages from book where id = 1')).toEqual([{ pages: 65 }])
  })

  test('while the returned session can make the same edit again', async () => {
    const { db, query } = await library()
    const store = db.open(schema)
    const book = (await store.get('Book', 1))!
    const [retitle, grow] = [
      actions.update(book, { title: 'More' }),
      actions.update(book, { pages: increment(5) }),
    ]
    for (const action of [retitle, retitle, grow, grow]) {
      await query(`update book set title = 'Theirs' where id = 1`)
      await store.dispatch(action)
      await store.commit()
      if (action === retitle)
        expect(await query('select title from book where id = 1')).toEqual([{ title: 'More' }])
    }
    expect(await query('select pages from book where id = 1')).toEqual([{ pages: 70 }])
  })
})

describe('inside a transaction', () => {
  test('a value from before the last flush is refused, and the current one goes on', async () => {
    const { db, audits } = await library()
    const [open] = await db.get(empty, 'Author', 1)
    const current = await db.flush(open.add('Audit', { text: 'a' }))
    expect(await codeOf(db.flush(open.add('Audit', { text: 'b' })))).toBe('outdated-session')
    expect(await codeOf(db.commit(open))).toBe('outdated-session')
    expect(await codeOf(db.savepoint(open))).toBe('outdated-session')
    await db.commit(current)
    expect(await audits()).toEqual(['a'])
  })

  test('of two forks that flush at once, one wins', async () => {
    const { db, audits } = await library()
    const [open] = await db.get(empty, 'Author', 1)
    const [first, second] = ['a', 'b'].map((text) => db.flush(open.add('Audit', { text })))
    expect(await codeOf(second!)).toBe('outdated-session')
    await db.commit(await first!)
    expect(await audits()).toEqual(['a'])
  })

  test('a value from a savepoint that is closed is refused', async () => {
    const { db, audits } = await library()
    const inside = await db.flush((await db.savepoint(empty)).add('Audit', { text: 'a' }))
    const next = await db.savepoint(
      await db.releaseSavepoint(inside).then((s) => s.add('Audit', { text: 'b' })),
    )
    expect(await codeOf(db.rollbackSavepoint(inside))).toBe('outdated-session')
    await db.commit(await db.rollbackSavepoint(next))
    expect(await audits()).toEqual(['a', 'b'])
  })

  test('the value that a failed call was given can roll back its savepoint', async () => {
    const { db, audits } = await library()
    const inside = (await db.savepoint(note('a'))).add('Author', { name: 'Ada' })
    expect(await codeOf(db.flush(inside))).toBe('unique-violation')
    await db.commit(await db.rollbackSavepoint(inside))
    expect(await audits()).toEqual(['a'])
  })

  test('a session cannot move to another Kysely instance', async () => {
    const { db, kysely } = await library()
    const flushed = await db.flush(note('a'))
    expect(await codeOf(connect(kysely.withSchema('other')).commit(flushed))).toBe('outdated-session')
    await connect(kysely).commit(flushed)
  })
})

describe('once the transaction is over', () => {
  test('a value from inside a committed one can be neither committed nor rolled back', async () => {
    const { db } = await library()
    const flushed = await db.flush(note('a'))
    await db.commit(flushed)
    expect(await codeOf(db.commit(flushed))).toBe('outdated-session')
    expect(await codeOf(db.rollback(flushed))).toBe('outdated-session')
  })

  test('a value whose flushes or own queries were rolled back does not seem to commit', async () => {
    const { db, audits } = await library()
    const [executed] = await db.execute(empty, (kysely) =>
      kysely.insertInto('audit').values({ text: 'b' }).execute(),
    )
    for (const session of [await db.flush(note('a')), executed]) {
      await db.rollback(session)
      expect(await codeOf(db.commit(session))).toBe('transaction-ended')
    }
    expect(await audits()).toEqual([])
  })

  test('a rollback that overtakes a flush of a fork leaves no row and no connection', async () => {
    const { db, audits, names, held } = await library()
    for (let ticks = 0; ticks < 60; ticks += 3) {
      const [open] = await db.get(empty, 'Author', 1)
      const fork = open.add('Author', { name: 'Di', books: [{ title: 'x' }] }).add('Audit', { text: 'a' })
      const flushing = db.flush(fork).catch(() => fork)
      for (let tick = 0; tick < ticks; tick++) await (ticks < 45 ? undefined : new Promise(setImmediate))
      await db.rollback(open)
      await db.rollback(await flushing)
    }
    expect([await audits(), await names(), held()]).toEqual([[], ['Ada', 'Bob', 'Cy'], 0])
  })
})

test('a clean session is shared freely, and each user has a transaction of their own', async () => {
  const { db, audits, held } = await library()
  const shared = await db.commit((await db.find(empty, 'Author'))[0])
  await Promise.all(['a', 'b', 'c'].map((text) => db.commit(shared.add('Audit', { text }))))
  expect([(await audits()).sort(), held()]).toEqual([['a', 'b', 'c'], 0])
})

test('a call that fails after it began a transaction frees the connection', async () => {
  const { db, held, audits } = await library()
  const session = note('a')
  expect(
    await codeOf(db.dispatch(session, actions.merge('Author', { id: 99 }, { onMissing: 'refuse' }))),
  ).toBe('not-found')
  expect(await codeOf(db.find(session, 'Author', { where: () => sql`no_such_column` }))).toBe(
    'database-error',
  )
  expect(held()).toBe(0)
  await db.commit(session)
  expect(await audits()).toEqual(['a'])
})
