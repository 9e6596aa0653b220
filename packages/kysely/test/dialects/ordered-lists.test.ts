import {
  belongsTo,
  changesOf,
  createActions,
  createSession,
  defineSchema,
  describeSchema,
  deserialize,
  entity,
  explain,
  hasMany,
  integer,
  invert,
  plan,
  serialize,
  text,
} from 'varve'
import { compareSchema, type Store } from 'varve/kysely'
import { sessionWith } from 'varve/testing'
import { describe, expect, test } from 'vitest'
import { availableEngines, testDatabase } from '../../../../test/support/database.js'
import type { Engine } from '../../../../test/support/engines.js'
import { codeOf, refusal } from '../../../../test/support/refusals.js'
import { replayed } from './replayed.js'

const id = integer().primaryKey()

const schema = defineSchema({
  List: entity({
    id,
    items: hasMany('Item', { inverse: 'list', position: 'position', cascade: ['all', 'delete-orphan'] }),
  }),
  Item: entity(
    {
      id: id.generated(),
      listId: integer(),
      position: integer(),
      name: text({ length: 9 }),
      list: belongsTo('List', { foreignKey: 'listId' }),
    },
    { unique: [{ columns: ['listId', 'position'] }] },
  ),
})

const named = (names: string) => [...names].map((name) => ({ name }))
const namesOf = (items: readonly { name: string }[]) => items.map(({ name }) => name).join('')
const include = { items: true } as const

async function setUp(engine: Engine = 'sqlite', first = 'abcde') {
  const database = await testDatabase(schema, { engine })
  await database.db.commit(
    createSession(schema)
      .add('List', { id: 1, items: named(first) })
      .add('List', { id: 2, items: named('xy') }),
  )
  const stored = async (list = 1) =>
    (await database.query(`select name, position from item where list_id = ${list} order by position`))
      .map(({ name, position }) => `${name}${position}`)
      .join(' ')
  return { ...database, stored }
}

/** A session whose list has these positions, and the updates that putting it in an order plans. */
function writesFor(positions: (number | null)[], order: number[]) {
  const loose = defineSchema({
    List: entity({ id, items: hasMany('Item', { foreignKey: 'listId', position: 'position' }) }),
    Item: entity({ id, listId: integer(), position: integer().nullable() }),
  })
  const items = positions.map((position, at) => ({ id: at, position }))
  const session = sessionWith(loose, { List: [{ id: 1, items }] })
  const { steps } = plan(session.merge('List', { id: 1, items: order.map((at) => ({ id: at })) }))
  return steps
    .flatMap((step) => (step.kind === 'update' ? step.rows : []))
    .map(({ key, values }) => `${key}:${values['position']}`)
}

describe.each(availableEngines())('on %s', (engine) => {
  test('the order that is given is stored under a unique constraint, in a few statements', async () => {
    const letters = 'abcdefghijklmnopqrstuvwxyz'
    const { db, stored, kysely } = await setUp(engine, letters)
    expect(await stored(2)).toBe('x0 y1')
    if (engine === 'postgres') expect(await compareSchema(kysely, schema)).toEqual([])
    const orders = [`z${letters.slice(0, -1)}`, [...letters].reverse().join(''), `ba${letters.slice(2)}`]
    for (const order of orders) {
      await db.transaction(schema, async (store) => {
        const list = (await store.get('List', 1, { include }))!
        const items = [...order].map((name) => list.items.find((item) => item.name === name)!)
        await store.update(list, { items })
        expect(namesOf(store.getState().read(list, include).items)).toBe(order)
        expect((await store.plan()).steps.length).toBeLessThanOrEqual(5)
      })
      expect((await stored()).replace(/[^a-z]/g, '')).toBe(order)
    }
  })

  test('members that are linked, or given a foreign key, go last in a list that is not loaded', async () => {
    const { db, stored } = await setUp(engine)
    await db.transaction(schema, async (store) => {
      const [a, b] = await store.find('Item', { where: { listId: 1 }, orderBy: 'position' })
      await store.update(b!, { listId: 2 })
      await store.add('Item', { listId: 2, name: 'n' })
      await store.link((await store.get('List', 2))!, 'items', a!)
    })
    expect([await stored(1), await stored(2)]).toEqual(['c2 d3 e4', 'x0 y1 b2 n3 a4'])
  })

  test('positions that are given by hand are stored as they are, and may be swapped', async () => {
    const { db, stored } = await setUp(engine)
    await db.transaction(schema, async (store) => {
      const [a, b] = await store.find('Item', { where: { listId: 1 }, orderBy: 'position', limit: 2 })
      await store.update(a!, { position: 1 })
      await store.update(b!, { position: 0 })
      await store.add('Item', { listId: 1, name: 'n', position: 20 })
      await store.add('Item', { listId: 1, name: 'o' })
    })
    expect(await stored()).toBe('b0 a1 c2 d3 e4 n20 o21')
    const taken = createSession(schema).add('Item', { listId: 1, name: 'p', position: 2 })
    expect(await codeOf(db.commit(taken))).toBe('unique-violation')
  })
})

test.each(availableEngines().filter((engine) => engine === 'postgres' || engine === 'mysql'))(
  'of two appends at once on %s, the one that loses is retried',
  async (engine) => {
    const { db, stored } = await setUp(engine)
    let letRivalGo = () => {}
    const rival = new Promise<void>((resolve) => (letRivalGo = resolve)).then(() =>
      db.commit(createSession(schema).add('Item', { listId: 2, name: 'r' })),
    )
    await db.transaction(
      schema,
      async (store) => {
        await store.get('List', 2, { include })
        letRivalGo()
        await rival
        await store.add('Item', { listId: 2, name: 'n' })
      },
      { retries: 1 },
    )
    expect(await stored(2)).toBe('x0 y1 r2 n3')
  },
)

describe.each(availableEngines().filter((engine) => engine === 'postgres' || engine === 'mysql'))(
  'a list that two transactions edit on %s',
  (engine) => {
    type Work = (store: Store<typeof schema>, list: Read) => Promise<unknown>
    type Read = { id: number; items: readonly { id: number; name: string }[] }
    const inOrder =
      (names: string): Work =>
      (store, { id, items }) =>
        store.merge('List', {
          id,
          items: [...names].map((name) => ({ id: items.find((item) => item.name === name)!.id })),
        })

    /** Both have read the list before either writes. */
    async function race(works: Work[], retries = 0) {
      const { db, query, stored } = await setUp(engine)
      await query('update item set position = position * 10 + 100')
      let [waiting, go] = [works.length, () => {}]
      const allHaveRead = new Promise<void>((resolve) => (go = resolve))
      const outcomes = await Promise.all(
        works.map((work) =>
          db
            .transaction(
              schema,
              async (store) => {
                const list = await store.getOrThrow('List', 1, { include })
                if (--waiting === 0) go()
                await allHaveRead
                await work(store, list)
              },
              { retries },
            )
            .then(
              () => 'ok',
              ({ code }) => code,
            ),
        ),
      )
      return { outcomes, order: (await stored()).replace(/[\d ]/g, '') }
    }

    test('gets one of two new orders, and never a mix', async () => {
      const orders = ['bacde', 'abced']
      const { outcomes, order } = await race(orders.map(inOrder))
      expect(outcomes.toSorted()).toEqual(['ok', 'stale-data'])
      expect(order).toBe(orders[outcomes.indexOf('ok')])
    })

    test('takes both, one after the other, with retries', async () => {
      const orders = ['bacde', 'abced']
      const { outcomes, order } = await race(orders.map(inOrder), 1)
      expect(outcomes).toEqual(['ok', 'ok'])
      expect(orders).toContain(order)
    })

    test.each<[string, Work]>([
      [
        'a new member in a gap',
        (store, { id, items }) =>
          store.merge('List', {
            id,
            items: items.map(({ id }) => ({ id })).toSpliced(1, 0, { name: 'n' } as never),
          }),
      ],
      [
        'a list that is read again',
        async (store, list) => {
          await inOrder('bacde')(store, list)
          await store.withoutAutoflush(() => store.find('Item', { lock: 'update' }))
        },
      ],
      [
        'members that are expired',
        async (store, list) => {
          await inOrder('bacde')(store, list)
          for (const item of list.items.slice(3))
            await store.dispatch(createActions(schema).expire(item as never))
        },
      ],
    ])('holds an order to the positions that it was made on, with %s', async (_, work) => {
      const { db, query } = await setUp(engine)
      await query('update item set position = position * 10 + 100')
      const outcome = db.transaction(schema, async (store) => {
        const list = await store.getOrThrow('List', 1, { include })
        await query("update item set position = 5 where name = 'e'")
        await work(store, list)
      })
      expect(await codeOf(outcome)).toBe('stale-data')
    })

    test('takes positions that are simply set', async () => {
      const set =
        (at: number, position: number): Work =>
        (store, { items }) =>
          store.merge('Item', { id: items[at]!.id, position })
      expect(await race([set(0, 900), set(4, 1)])).toEqual({ outcomes: ['ok', 'ok'], order: 'ebcda' })
    })
  },
)

test('an order that is taken back writes nothing', () => {
  const items = [0, 1, 2].map((at) => ({ id: at, position: at, name: 'x' }))
  const inOrder = (ids: number[]) => ({ id: 1, items: ids.map((id) => ({ id })) })
  const session = sessionWith(schema, { List: [{ id: 1, items }] })
  expect(plan(session.merge('List', inOrder([1, 2, 0])).merge('List', inOrder([0, 1, 2])))).toEqual({
    steps: [],
  })
})

test('only the members that must move are written', () => {
  expect(writesFor([0, 1, 2, 3], [0, 1, 2, 3])).toEqual([])
  expect(writesFor([0, 1, 2, 3], [1, 2, 3, 0])).toEqual(['0:4'])
  expect(writesFor([0, 1, 2, 3], [0, 2, 1, 3])).toEqual(['1:2', '2:1'])
  expect(writesFor([10, 20, 30, 40], [0, 3, 1, 2])).toEqual(['3:15'])
  expect(writesFor([10, 20, 30, 40], [3, 0, 1, 2])).toEqual(['3:5'])
  expect(writesFor([1, 2], [1, 0])).toEqual(['0:3'])
  expect(writesFor([0, 2 ** 31 - 1], [1, 0])).toEqual(['0:1', '1:0'])
})

test('ties and NULLs stay until the order changes', () => {
  expect(writesFor([0, 0, null, null], [0, 1, 2, 3])).toEqual([])
  expect(writesFor([0, 0, null], [2, 1, 0])).toEqual(['0:2', '1:1', '2:0'])
})

test('a body that allows the list reorders it, and gives no position', async () => {
  const { db, stored } = await setUp()
  const allow = { items: { name: true } } as const
  const put = (items: object[]) =>
    db.transaction(schema, async (store) => store.merge((await store.get('List', 1))!, { items }, { allow }))
  await put([{ id: 3 }, { name: 'n' }, { id: 1 }, { id: 5 }])
  expect((await stored()).replace(/\d/g, '')).toBe('c n a e')
  expect(await codeOf(put([{ id: 3, position: 9 }]))).toBe('not-allowed')
  await db.transaction(schema, async (store) => {
    await store.merge((await store.get('Item', 3))!, { listId: 2 }, { allow: { listId: true } })
  })
  expect(await stored(2)).toBe('x0 y1 c2')
})

test('data that was read and rearranged goes by its order, and not by its old positions', async () => {
  const { db, stored } = await setUp()
  const list = await db.transaction(schema, (store) => store.get('List', 1, { include }))
  const body = JSON.parse(JSON.stringify({ ...list, items: list!.items.toReversed() })) as { id: number }
  await db.commit(await db.dispatch(createSession(schema), createActions(schema).merge('List', body)))
  expect((await stored()).replace(/\d/g, '')).toBe('e d c b a')
  const again = await db.dispatch(createSession(schema), createActions(schema).merge('List', body))
  expect(plan(again).steps).toEqual([])
  await db.close(again)
})

test('two orders for one list are a conflict', () => {
  const session = sessionWith(schema, { List: [{ id: 1, items: named('ab') }] }, { fill: true })
  const items = session.read(session.lookUp('List', 1)!, include).items.map(({ id }) => ({ id }))
  const twice = [items, items.toReversed()].map((each) => ({ id: 1, items: each }))
  expect(refusal(() => session.mergeAll('List', twice)).code).toBe('merge-conflict')
})

test('a change set takes back a new order and a move, exactly', async () => {
  const { db, stored } = await setUp()
  const store = db.open(createSession(schema, { trackChanges: true }))
  await store.merge('List', { id: 2, items: [{ id: 7 }, { id: 3 }, { id: 6 }] })
  await store.merge('List', { id: 1, items: [5, 4, 2, 1].map((id) => ({ id })) })
  const changes = changesOf(await store.commit())
  await db.transaction(schema, (other) => other.dispatch(createActions(schema).applyChanges(invert(changes))))
  expect([await stored(1), await stored(2)]).toEqual(['a0 b1 c2 d3 e4', 'x0 y1'])
})

test('members that wait for their positions keep their order in a stored session, and in one that is undone', async () => {
  const { db, stored } = await setUp()
  const [loaded, items] = await db.find(createSession(schema, { undoLimit: 1 }), 'Item', {
    where: { listId: 1 },
  })
  const edited = (await db.commit(loaded))
    .add('Item', { listId: 2, name: 'n' })
    .update(items[3]!, { listId: 2 })
    .update(items[0]!, { listId: 2 })
    .update(items[1]!, { listId: 2 })
    .undo()
  await db.commit(deserialize(schema, serialize(edited)))
  expect(await stored(2)).toBe('x0 y1 n2 d3 a4')
})

test('expiring a link takes back the position that went with it', () => {
  const session = sessionWith(schema, { List: [{ id: 1, items: named('ab') }] }, { fill: true })
  const [first] = session.read(session.lookUp('List', 1)!, include).items
  expect(plan(session.update(first!, { listId: 2 }).expire(first!, ['list'])).steps).toEqual([])
})

test('a part of a list comes in its order, and a plan says why a member is written', async () => {
  const { db } = await setUp()
  await db.transaction(schema, async (store) => {
    await store.merge('List', { id: 1, items: [2, 3, 4, 5, 1].map((id) => ({ id })) })
    expect(explain(await store.plan())).toContain('moved within List 1.items')
    const list = await store.get('List', 1, {
      include: { $values: (_, { items }) => ({ top: items.list({ limit: 2 }) }) },
    })
    expect(namesOf(list!.top)).toBe('bc')
  })
})

test('a run with ordered lists replays', async () => {
  const { db } = await setUp()
  const names = await replayed(schema, db, (recording) =>
    recording.transaction(schema, async (store) => {
      await store.add('Item', { listId: 2, name: 'n' })
      await store.merge('List', { id: 1, items: [5, 4, 3, 2, 1].map((id) => ({ id })) })
      return (await store.find('List', { include })).map(({ items }) => namesOf(items))
    }),
  )
  expect(names).toEqual(['edcba', 'xyn'])
})

test('a schema describes the position, and refuses a column that cannot be one', () => {
  expect(describeSchema(schema).entities[0]!.relations[0]!.position).toBe('position')
  const over = (column: unknown, options = {}) =>
    refusal(() =>
      defineSchema({
        List: entity({ id, items: hasMany('Item', { foreignKey: 'listId', position: 'at', ...options }) }),
        Item: entity({ id, listId: integer(), at: column as never }),
      }),
    ).message
  expect(over(text())).toContain('must be an integer')
  expect(over(integer().primaryKey())).toContain('cannot be part of a key')
  expect(over(integer().version())).toContain('takes its values from the list')
  expect(over(integer(), { orderBy: 'id' })).toContain('leave orderBy out')
  expect(over(integer(), { position: 'att' })).toContain("'att' is not a column of Item")
})
