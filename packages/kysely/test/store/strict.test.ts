import {
  belongsTo,
  createActions,
  defineSchema,
  entity,
  hasMany,
  integer,
  plan,
  reduce,
  ref,
  text,
} from 'varve'
import { connect, type Middleware, type Store } from 'varve/kysely'
import { describe, expect, test } from 'vitest'
import { testDatabase } from '../../../../test/support/database.js'
import { codeOf, failureOf } from '../../../../test/support/refusals.js'
import { actions, empty, library, schema } from './library.js'

type Work = (store: Store<typeof schema>) => unknown

async function strictLibrary() {
  const database = await library()
  return { ...database, lax: database.db, db: connect(database.kysely as never, { strict: true }) }
}

const audit = { text: 'lost' }

test('work that loses an edit is rolled back, where a plain handle commits the rest', async () => {
  const { db, lax, audits } = await strictLibrary()
  const [madeBefore, editedBefore] = [actions.add('Audit', audit), empty.add('Audit', audit)]
  const mistakes: Work[] = [
    (store) => void store.getState().add('Audit', audit),
    (store) => void reduce(store.getState(), actions.add('Audit', audit)),
    (store) => store.getState().add('Audit', audit),
    (store) => ({ sessions: [store.getState().add('Audit', audit)] }),
    () => editedBefore,
    () => void actions.add('Audit', audit),
    () => actions.add('Audit', audit),
    () => [madeBefore],
    () => void actions.batch([actions.add('Audit', audit)]),
    (store) => store.savepoint(() => void actions.add('Audit', audit)),
    (store) => void store.on('beforeFlush', () => void actions.add('Audit', audit)),
  ]
  const withRest =
    (mistake: Work): Work =>
    (store) =>
      store.add('Audit', { text: 'rest' }).then(() => mistake(store))
  for (const mistake of mistakes)
    expect(await codeOf(db.transaction(schema, withRest(mistake))), String(mistake)).toBe('lost-edit')
  expect(await audits()).toEqual([])
  for (const mistake of mistakes) await lax.transaction(schema, withRest(mistake))
  expect(await audits()).toEqual(mistakes.map(() => 'rest'))
})

test('work that uses what it makes is not refused, nor for the mistake of a request beside it', async () => {
  const { db, lax } = await strictLibrary()
  const drop: Middleware<typeof schema> = (api) => () => async () => api.getState()
  const sound: Work[] = [
    (store) => store.dispatch(actions.add('Audit', audit)),
    (store) => store.dispatch(actions.batch([actions.add('Audit', audit), actions.expireAll()])),
    (store) => store.dispatch({ ...actions.add('Audit', audit) }),
    (store) => store.dispatch(JSON.parse(JSON.stringify(actions.add('Audit', audit)))),
    (store) => plan(store.getState().add('Audit', audit).add('Audit', audit)),
    (store) => store.savepoint(() => Promise.reject(actions.add('Audit', audit))).catch(() => {}),
    () => db.commit(empty.add('Audit', audit)),
    async (store) => {
      const action = actions.add('Audit', audit)
      await store.dispatch(action)
      return action
    },
  ]
  const beside = lax.transaction(empty, (store) =>
    store.find('Tag').then(() => void empty.add('Audit', audit)),
  )
  await Promise.all([beside, ...sound.map((work) => db.transaction(empty, work))])
  await db.transaction(schema, sound[0]!, { middleware: [drop] })
  const draft = empty.add('Audit', audit)
  expect(await db.transaction(draft, (store) => store.getState())).toBe(draft)
})

test('a commit refuses a session whose edit was dropped', async () => {
  const { db, names } = await strictLibrary()
  const [loaded, ada] = await db.get(empty, 'Author', 1)
  loaded.update(ada!, { name: 'Dropped' })
  const [later] = await db.load(loaded, ada!, { books: true })
  const error = await failureOf(db.commit(later))
  expect([error.code, error.message]).toEqual(['lost-edit', expect.stringContaining('update() returned')])
  await db.commit(later.update(ada!, { name: 'Kept' }))

  const store = db.open(schema)
  store.getState().add('Author', { name: 'Dropped' })
  expect(await codeOf(store.commit())).toBe('lost-edit')
  // Forks of one value are each committed.
  const forks = ['Di', 'Ed'].map((name) => empty.add('Author', { name }))
  for (const fork of forks) await db.commit(fork)
  expect(await names()).toEqual(['Kept', 'Bob', 'Cy', 'Di', 'Ed'])
})

test('work cannot return an object that has no key yet', async () => {
  const { db, names } = await strictLibrary()
  const early = db.transaction(schema, async (store) => {
    const ada = (await store.get('Author', 1))!
    await store.add('Book', { title: 'New', author: ada })
    return { author: await store.load(ada, { books: true }) }
  })
  expect(await failureOf(early)).toMatchObject({ code: 'not-persisted', entity: 'Book', attribute: 'id' })
  const key = db.transaction(schema, async (store) => (await store.load(await store.add('Audit', audit))).id)
  expect(await failureOf(key)).toMatchObject({ code: 'not-persisted', entity: 'Audit', attribute: 'id' })
  const di = await db.transaction(schema, async (store) => {
    const author = await store.add('Author', { name: 'D' })
    await store.update(author, (draft) => void (draft.name += 'i'))
    const pending = store.getState().read(author)
    expect([pending.name, JSON.stringify(pending).includes('"id"')]).toEqual(['Di', false])
    expect(await store.count('Book', { where: { author: pending } })).toBe(0)
    const cyclic: Record<string, unknown> = { author: await store.read(author) }
    return Object.assign(cyclic, { cyclic })
  })
  expect([di['author'], await names()]).toMatchObject([{ id: 4 }, ['Ada', 'Bob', 'Cy', 'Di']])
})

test('work cannot leave a session holding a connection', async () => {
  const { db, held } = await strictLibrary()
  const error = await failureOf(db.transaction(schema, async () => (await db.get(empty, 'Author', 1))[1]))
  expect([error.message, held()]).toEqual([expect.stringContaining('nothing ended'), 0])
  await db.transaction(schema, async () => db.close((await db.get(empty, 'Author', 1))[0]))
})

test('nested work runs in a savepoint, and is strict inside a plain transaction too', async () => {
  const { db, lax, audits } = await strictLibrary()
  await lax.transaction(schema, async (store) => {
    await store.add('Audit', { text: 'outer' })
    const nested = (work: Work) =>
      codeOf(db.transaction(schema, (inner) => (expect(inner).toBe(store), work(inner))))
    expect(await nested(() => store.add('Audit', audit).then(() => actions.expireAll()))).toBe('lost-edit')
    expect(await nested(() => store.merge('Account', { id: 1 }, { allow: {} }))).toBe('missing-value')
    await store.merge('Account', { id: 1 }, { allow: {} })
  })
  expect(await audits()).toEqual(['outer'])
  expect(() => connect({} as never, { strict: 'yes' as never })).toThrow('strict must be true or false')
})

describe('a request body', () => {
  const shop = defineSchema({
    Order: entity({
      id: integer().primaryKey(),
      note: text().nullable(),
      version: integer().version(),
      lines: hasMany('Line', { inverse: 'order', cascade: ['all', 'delete-orphan'] }),
    }),
    Line: entity({
      orderId: integer().primaryKey(),
      number: integer().primaryKey(),
      count: integer(),
      version: integer().version(),
      order: belongsTo('Order', { foreignKey: 'orderId' }),
    }),
  })
  const allow = { note: true, lines: { count: true } } as const

  async function open() {
    const { kysely, db: lax } = await testDatabase(shop)
    await lax.transaction(shop, (store) => store.add('Order', { id: 1, lines: [{ number: 1, count: 1 }] }))
    /** The code and the path of the refusal. A plain handle takes each of these. */
    return async (work: (store: Store<typeof shop>) => Promise<unknown>) => {
      const [plain, strict] = [lax.open(shop), connect(kysely as never, { strict: true }).open(shop)]
      await work(plain).finally(() => plain.close())
      const refusal = await work(strict).then(
        () => undefined,
        ({ code, path }) => `${code} ${path}`,
      )
      await strict.close()
      return refusal
    }
  }

  test('needs the version of each stored row that it is merged onto', async () => {
    const outcome = await open()
    const put = (body: unknown) =>
      outcome(async (store) => store.merge((await store.get('Order', 1))!, body, { allow }))
    expect(await put({ note: 'x' })).toBe('missing-value version')
    expect(await put({})).toBe('missing-value version')
    expect(await put({ version: 1, lines: [{ number: 1, count: 2 }] })).toBe('missing-value lines[0].version')
    expect(await put({ version: 1, lines: [{ number: 1, count: 2, version: 1 }] })).toBeUndefined()
    expect(await put({ version: 1, lines: [{ number: 1 }, { number: 2, count: 1 }] })).toBeUndefined()
    const { batch, mergeAll } = createActions(shop)
    const inBatch = batch([mergeAll('Order', [{ id: 2 }, { id: 1, note: 'x' }], { allow })])
    expect(await outcome((store) => store.dispatch(inBatch))).toBe('missing-value [1].version')
    expect(await outcome((store) => store.merge('Order', { id: 1, note: 'trusted' }))).toBe(
      'missing-value version',
    )
  })

  test('cannot choose a parent through a key that is not listed', async () => {
    const outcome = await open()
    const line = { orderId: 1, number: 2, count: 1 }
    const post = (list: object) => outcome((store) => store.merge(ref('Line'), line, { allow: list }))
    expect(await post({ count: true })).toBe('not-allowed orderId')
    expect(await post({ count: true, orderId: true })).toBeUndefined()
    const nested = { id: 1, version: 1, lines: [line] }
    expect(await outcome((store) => store.merge('Order', nested, { allow }))).toBeUndefined()
    const linked = { ...line, order: { id: 1 } }
    expect(
      await outcome((store) => store.merge(ref('Line'), linked, { allow: { count: true, order: true } })),
    ).toBeUndefined()
  })
})
