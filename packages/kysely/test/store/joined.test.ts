import { type Kysely, sql } from 'kysely'
import { defineSchema, entity, ref, text } from 'varve'
import { connect, type Database, type Tables } from 'varve/kysely'
import { describe, expect, expectTypeOf, test } from 'vitest'
import { codeOf } from '../../../../test/support/refusals.js'
import { actions, column, empty, library, schema, verbs } from './library.js'

const NAMES = ['Ada', 'Bob', 'Cy']
const withDi = () => empty.add('Author', { name: 'Di' })

describe('in a callback transaction of yours', () => {
  test('a commit of the session is yours to keep or undo', async () => {
    const { kysely, names, statements } = await library()
    await kysely.transaction().execute(async (own) => void (await connect(own).commit(withDi())))
    expect(verbs(statements)).toEqual(['begin', 'savepoint', 'write', 'release', 'commit'])
    const undone = kysely.transaction().execute(async (own) => {
      await connect(own).commit(empty.add('Author', { name: 'Ed' }))
      throw new Error('mine')
    })
    await expect(undone).rejects.toThrow('mine')
    expect(await names()).toEqual([...NAMES, 'Di'])
  })

  test('a rollback, a savepoint and a failed flush leave your work standing', async () => {
    const { kysely, names } = await library()
    await kysely.transaction().execute(async (own) => {
      await own.insertInto('author').values({ name: 'Mine' }).execute()
      const db = connect(own)
      expect(await codeOf(db.commit(empty.add('Tag', { name: 'x' }).add('Author', { name: 'Ada' })))).toBe(
        'unique-violation',
      )
      await db.rollback(await db.flush(withDi()))
      await db.transaction(empty.add('Author', { name: 'Ed' }), async (store) => {
        await store.savepoint()
        await store.dispatch(actions.add('Author', { name: 'Flo' }))
        await store.flush()
        await store.rollbackSavepoint()
        const twin = ref('Author')
        await store.dispatch(actions.add(twin, { name: 'Ada' }))
        expect(await codeOf(store.flush())).toBe('unique-violation')
        await store.dispatch(actions.update(twin, { name: 'Gus' }))
      })
    })
    expect(await names()).toEqual([...NAMES, 'Mine', 'Ed', 'Gus'])
    expect(await column(kysely, `select name from tag where name = 'x'`)).toEqual([])
  })

  test('a session can be written again after your rollback, but not after your commit or before either', async () => {
    const { kysely, db, names } = await library()
    const session = withDi()
    const undone = kysely.transaction().execute(async (own) => {
      await connect(own).commit(session)
      expect(await codeOf(connect(own).commit(session))).toBe('outdated-session')
      expect(await codeOf(db.commit(session))).toBe('outdated-session')
      throw new Error('mine')
    })
    await expect(undone).rejects.toThrow('mine')
    await kysely.transaction().execute((own) => connect(own).commit(session))
    expect(await codeOf(db.commit(session))).toBe('outdated-session')
    expect(await names()).toEqual([...NAMES, 'Di'])
  })

  test('a call whose hook fails after the write takes the write back', async () => {
    const { kysely, names } = await library()
    await kysely.transaction().execute(async (own) => {
      const db = connect(own)
      const stop = db.on(schema, 'afterFlush', () => Promise.reject(new Error('mine')))
      await expect(db.commit(withDi())).rejects.toThrow('mine')
      stop()
      await db.commit(empty.add('Author', { name: 'Ed' }))
    })
    expect(await names()).toEqual([...NAMES, 'Ed'])
  })

  test('one session of a schema writes at a time, beside those of other schemas', async () => {
    const { kysely, names } = await library()
    const other = defineSchema({ Label: entity('tag', { name: text().primaryKey() }) })
    await kysely.transaction().execute(async (own) => {
      const db = connect(own)
      const flushed = await db.flush(withDi())
      expect(await codeOf(db.flush(empty.add('Author', { name: 'Ed' })))).toBe('outdated-session')
      expect(await db.transaction(other, (store) => store.find('Label'))).toHaveLength(2)
      await db.commit(flushed)
    })
    expect(await names()).toEqual([...NAMES, 'Di'])
  })

  test('a swallowed error of yours makes the commit of the session reject', async () => {
    const { kysely } = await library()
    const running = kysely.transaction().execute(async (own) => {
      const flushed = await connect(own).flush(withDi())
      await sql`select 1 / 0`.execute(own).catch(() => undefined)
      await connect(own).commit(flushed)
    })
    expect(await codeOf(running)).toBe('transaction-failed')
  })

  test('isolation, retries and two-phase commit are refused', async () => {
    const { kysely } = await library()
    await kysely.transaction().execute(async (own) => {
      for (const options of [{ isolation: 'serializable' }, { readOnly: true }, { retries: 1 }] as const)
        expect(await codeOf(connect(own).transaction(schema, () => 1, options))).toBe('invalid-option')
      expect(() => connect(own, { twoPhase: { name: 'app' } })).toThrow('cannot join')
      expect(() => connect(own, { binds: { Audit: kysely } })).toThrow('or none is')
    })
  })

  test('nothing runs once it has ended', async () => {
    const { kysely, names } = await library()
    const store = await kysely.transaction().execute(async (own) => {
      const store = connect(own).open(withDi())
      await store.flush()
      return store
    })
    await store.dispatch(actions.add('Author', { name: 'Ed' }))
    expect(await codeOf(store.flush())).toBe('transaction-ended')
    expect(await names()).toEqual([...NAMES, 'Di'])
  })
})

test('a handle on a transaction of yours has the types of your tables', async () => {
  type Mine = Tables<typeof schema>
  const kysely = (await library()).kysely as unknown as Kysely<Mine>
  await kysely
    .transaction()
    .execute(async (own) => expectTypeOf(connect(own)).toEqualTypeOf<Database<Mine>>())
  const controlled = await kysely.startTransaction().execute()
  expectTypeOf(connect(controlled)).toEqualTypeOf<Database<Mine>>()
  const db = connect(await controlled.savepoint('mine').execute())
  const [, rows] = await db.execute(empty, (own) =>
    own.selectFrom('author').select('name').orderBy('id').execute(),
  )
  expect(rows.map(({ name }) => name)).toEqual(NAMES)
  await controlled.rollback().execute()
})

describe('in a controlled transaction of yours', () => {
  test.each(['commit', 'rollback'] as const)('nothing runs after its %s', async (end) => {
    const { kysely, db, names, during } = await library()
    const own = await kysely.startTransaction().execute()
    const session = withDi()
    const flushed = await connect(own).flush(session)
    await own[end]().execute()
    const late = async () =>
      expect(await codeOf(connect(own).flush(flushed.add('Author', { name: 'Ed' })))).toBe(
        'transaction-ended',
      )
    expect(await during(late)).toEqual([])
    if (end === 'commit') expect(await codeOf(db.commit(session))).toBe('outdated-session')
    else await db.commit(session)
    expect(await names()).toEqual([...NAMES, 'Di'])
  })
})
