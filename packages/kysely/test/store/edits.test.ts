import { setTimeout as sleep } from 'node:timers/promises'
import { type Action, createSession, increment, type Ref, ref } from 'varve'
import type { Middleware } from 'varve/kysely'
import { expect, expectTypeOf, test } from 'vitest'
import { availableEngines } from '../../../../test/support/database.js'
import { codeOf } from '../../../../test/support/refusals.js'
import { actions, column, library, schema } from './library.js'

type Wrapper = Middleware<typeof schema>

const logInto =
  (log: Action[]): Wrapper =>
  () =>
  (next) =>
  (action) => (log.push(action), next(action))

/** Each action waits for less time than the one before it. */
function overtaking(): Wrapper {
  let ms = 12
  return () => (next) => async (action) => (await sleep(Math.max(ms--, 0)), next(action))
}

test.each(availableEngines())('add and read give a finished object on %s', async (engine) => {
  const { db } = await library({ engine })
  const author = await db.transaction(createSession(schema, { autoflush: false }), async (store) => {
    const di = await store.add('Author', { name: 'Di', books: [{ title: 'Odes' }] })
    expectTypeOf(di).toEqualTypeOf<Ref<'Author'>>()
    return store.read(di, { books: { reviews: true } })
  })
  expect(author).toMatchObject({ id: 4, books: [{ id: 4, authorId: 4, pages: 100, reviews: [] }] })
})

test('each edit sends the action of its name through the middleware', async () => {
  const { db, kysely } = await library()
  const [sent, made]: Action[][] = [[], []]
  const di = ref('Author', 'di')
  await db.transaction(
    schema,
    async (store) => {
      const [notes, sketch, atlas] = await store.find('Book')
      const [maps, maths] = await store.find('Tag')
      const calls = [
        ['add', di, { name: 'Di' }],
        ['addAll', 'Tag', [{ name: 'verse' }]],
        ['update', notes, { pages: 1 }],
        ['merge', 'Author', { id: 3, penName: 'C' }],
        ['mergeAll', 'Account', [{ id: 1, balance: 5 }]],
        ['link', notes, 'tags', maps],
        ['unlink', notes, 'tags', maths],
        ['delete', sketch],
        ['deleteAll', [atlas]],
      ] as [string, ...unknown[]][]
      for (const [name, ...given] of calls) {
        made!.push(Reflect.apply(Reflect.get(actions, name), actions, given))
        await Reflect.apply(Reflect.get(store, name), store, given)
      }
    },
    { middleware: [logInto(sent!)] },
  )
  const text = (log: unknown) => JSON.stringify(log).replace(/~[\w-]+/g, '~')
  expect(text(sent)).toBe(text(made))
  expect(await column(kysely, 'select tag_name from book_tag')).toEqual(['maps'])
  expect(await column(kysely, 'select pages from book')).toEqual([1])
})

test.each([[[]], [[overtaking()]]])(
  'add and merge resolve to the refs of their objects',
  async (middleware) => {
    const { db } = await library()
    await db.transaction(
      schema,
      async (store) => {
        store.on(
          'transientToPending',
          ({ entity }) => entity === 'Author' && store.add('Audit', { text: 'new' }),
        )
        const named = ref('Author', 'di')
        expect(await store.add(named, { name: 'Di' })).toBe(named)
        expect(await store.add(named)).toBe(named)
        expect(await store.merge('Author', { id: 1 })).toBe(store.getState().lookUp('Author', 1))
        const bob = await store.merge('Author', { id: 2, penName: 'B' }, { allow: { penName: true } })
        const cached = await store.merge('Tag', { name: 'maps' }, { load: false })
        expect([(await store.read(bob)).penName, (await store.read(cached)).name]).toEqual(['B', 'maps'])

        const list = [
          { name: 'Ed', books: [{ title: 'E' }] },
          { name: 'Cy' },
          { name: 'Ed' },
          { name: 'Flo' },
        ]
        const merged = await store.mergeAll('Author', list, { by: { Author: 'name' } })
        expect((await store.read(merged)).map(({ id }) => id)).toEqual([5, 3, 5, 6])
        const added = await store.addAll('Author', [
          { name: 'Gus', books: [{ title: 'G' }] },
          { name: 'Hal' },
        ])
        expect((await store.read(added)).map(({ name }) => name)).toEqual(['Gus', 'Hal'])
        expect([await store.addAll('Author', []), await store.mergeAll('Author', [])]).toEqual([[], []])
      },
      { middleware },
    )
  },
)

test('the ref is that of the object, also when middleware wraps or replaces the action', async () => {
  const { db } = await library()
  const wrap: Wrapper = () => (next) => (action) =>
    next(actions.batch([actions.add('Author', { name: 'Other' }), action]))
  const replace: Wrapper = () => (next) => () => next(actions.add('Author', { name: 'Replaced' }))
  const nameWith = (middleware: Wrapper) =>
    db.transaction(schema, async (store) => (await store.read(await store.merge('Author', { id: 2 }))).name, {
      middleware: [middleware],
    })
  expect([await nameWith(wrap), await nameWith(replace)]).toEqual(['Bob', 'Replaced'])
  expect(await codeOf(nameWith((api) => () => async () => api.getState()))).toBe('unknown-ref')
})

test.each([[[]], [[overtaking()]]])(
  'overlapping recipes each run once, in their turn',
  async (middleware) => {
    const { db, balances } = await library()
    let runs = 0
    await db.transaction(
      schema,
      async (store) => {
        const account = (await store.get('Account', 1))!
        const double = () => store.update(account, (draft) => void (runs++, (draft.balance *= 2)))
        await Promise.all([
          store.find('Book'),
          double(),
          store.update(account, { balance: 1 }),
          double(),
          store.flush(),
          double(),
        ])
      },
      { middleware },
    )
    expect([runs, await balances()]).toEqual([3, [4, 100, 100]])
  },
)

test('a recipe reads an expired object again, and takes a ref', async () => {
  const { db, query, balances } = await library()
  const store = db.open(schema)
  const account = await store.merge('Account', { id: 1 })
  await store.commit()
  await query('update account set balance = 7, version = 2 where id = 1')
  await store.update(account, (draft) => void draft.balance++)
  await store.commit()
  expect(await balances()).toEqual([8, 100, 100])
})

test('data is copied at the call, bad data rejects, and an edit that was not awaited is committed', async () => {
  const { db, names } = await library()
  await db.transaction(
    schema,
    async (store) => {
      expect(await codeOf(store.add('Author', { name: 7 as never }))).toBe('invalid-value')
      const later = store.update(
        (await store.get('Author', 1))!,
        async (draft) => (draft.name = await sleep(1, 'Late')),
      )
      expect(await codeOf(later)).toBe('invalid-action')
      const data = { name: 'Di' }
      void store.find('Book')
      void store.add('Author', data)
      data.name = 'changed'
    },
    { middleware: [overtaking()] },
  )
  expect(await names()).toEqual(['Ada', 'Bob', 'Cy', 'Di'])
})

test('read has what the database worked out, and refuses an object with no row', async () => {
  const { db, query } = await library()
  const store = db.open(schema)
  const [first, second] = await store.find('Account')
  await store.update(first!, { balance: increment(5) })
  expect(await store.read(first!)).toEqual({ id: 1, balance: 105, version: 2 })
  await store.commit()
  await query('delete from account where id = 2')
  expect(await codeOf(store.read(second!))).toBe('not-found')
  const di = await store.add('Author', { name: 'Di' })
  await store.rollback()
  expect(await codeOf(store.read(di))).toBe('not-in-session')
  await store.close()
})
