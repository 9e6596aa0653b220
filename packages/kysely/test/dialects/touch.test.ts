import {
  belongsTo,
  changesOf,
  createSession,
  databaseNow,
  defineSchema,
  describeSchema,
  entity,
  explain,
  hasMany,
  integer,
  plan,
  text,
  timestamptz,
} from 'varve'
import type { Store } from 'varve/kysely'
import { describe, expect, test } from 'vitest'
import { availableEngines, testDatabase } from '../../../../test/support/database.js'
import type { Engine } from '../../../../test/support/engines.js'
import { codeOf, refusal } from '../../../../test/support/refusals.js'
import { replayed } from './replayed.js'
import { range } from './support.js'

const id = integer().primaryKey()
const version = integer().version()
const owned = ['all', 'delete-orphan'] as const
const LONG_AGO = '2001-01-01T00:00:00Z'

const schema = defineSchema({
  Customer: entity({ id, version }),
  Order: entity('orders', {
    id,
    customerId: integer(),
    at: timestamptz().onWrite(databaseNow()),
    version,
    customer: belongsTo('Customer', { foreignKey: 'customerId', touch: true }),
    lines: hasMany('Line', { inverse: 'order', cascade: owned }),
  }),
  Product: entity({
    id,
    lines: hasMany('Line', {
      foreignKey: 'productId',
      cascade: ['all'],
      onDelete: 'cascade',
      passiveDeletes: true,
    }),
  }),
  Line: entity({
    id,
    orderId: integer(),
    productId: integer().nullable(),
    count: integer().default(1),
    order: belongsTo('Order', { foreignKey: 'orderId', touch: true }),
  }),
})
type Work = (store: Store<typeof schema>) => Promise<unknown>

/** Customer n has order n, which has line n. */
async function open(engine: Engine) {
  const database = await testDatabase(schema, { engine })
  const run = (work: Work) => database.db.transaction(schema, work)
  await run(async (store) => {
    await store.add('Product', { id: 1 })
    for (const id of [1, 2, 3])
      await store.add('Order', {
        id,
        at: LONG_AGO,
        customer: { id },
        lines: [{ id, productId: id === 3 ? null : 1 }],
      })
  })
  const held = async () =>
    new Map([
      ...(await database.query('select id, version from customer')).map(
        (row) => [`customer ${row.id}`, row.version] as const,
      ),
      ...(await database.query('select id, version from orders')).map(
        (row) => [`order ${row.id}`, row.version] as const,
      ),
    ])
  /** The rows whose version the work raised, each as often as it did. */
  const raisedBy = async (work: Work) => {
    const before = await held()
    await run(work)
    const after = [...(await held())]
    return after
      .flatMap(([name, now]) => range(Number(now) - Number(before.get(name) ?? now)).map(() => name))
      .sort()
  }
  return { ...database, run, raisedBy }
}

const graphs = (...ids: number[]) => ['customer', 'order'].flatMap((name) => ids.map((id) => `${name} ${id}`))

describe.each(availableEngines())('touch on %s', (engine) => {
  test.each([true, false])(
    'follows each write of a child up the chain (parents loaded: %s)',
    async (loads) => {
      const { raisedBy, run } = await open(engine)
      const raised = (work: Work) =>
        raisedBy(async (store) => {
          if (loads) await store.find('Order', { include: { customer: true } })
          await work(store)
        })
      const update = (patch: object) =>
        raised(async (store) => store.update(await store.getOrThrow('Line', 1), patch))
      expect(await update({ count: 1 })).toEqual([])
      expect(await update({ count: 2 })).toEqual(graphs(1))
      expect(await update({ orderId: 2 })).toEqual(graphs(1, 2))
      expect(
        await raised((store) =>
          store.addAll('Line', [
            { id: 4, orderId: 2 },
            { id: 5, orderId: 2 },
          ]),
        ),
      ).toEqual(graphs(2))
      expect(await raised(async (store) => store.delete(await store.getOrThrow('Line', 4)))).toEqual(
        graphs(2),
      )
      expect(await raised((store) => store.upsert('Line', { id: 5, orderId: 1 }))).toEqual(graphs(1, 2))
      expect(await raised(async (store) => store.delete(await store.getOrThrow('Product', 1)))).toEqual(
        graphs(2),
      )
      await run(async (store) => {
        const orders = await store.find('Order', { orderBy: 'id' })
        expect(orders.map(({ at }) => at.startsWith('2001'))).toEqual([false, false, true])
      })
      const order = { id: 3, customerId: 3, lines: [{ id: 6 }] }
      expect(await raised((store) => store.upsert('Order', order, { onConflict: 'keep' }))).toEqual(graphs(3))
      expect(await raised(async (store) => store.delete(await store.getOrThrow('Order', 3)))).toEqual([
        'customer 3',
      ])
    },
  )

  test('checks the version of a parent that was read, also once that has expired', async () => {
    const { db, run } = await open(engine)
    for (const trackChanges of [false, true]) {
      const start = createSession(schema, { trackChanges })
      const [loaded, order] = await db.getOrThrow(start, 'Order', 1, { include: { lines: true } })
      const edited = (await db.commit(loaded)).update(order.lines[0]!, { count: 9 })
      await run((store) => store.add('Line', { id: 8 + Number(trackChanges), orderId: 1 }))
      expect(await codeOf(db.commit(edited))).toBe('stale-data')
      expect(await codeOf(db.transaction(edited, (store) => store.get('Order', 1)))).toBe('stale-data')
    }
  })

  test('shows in the session, in a change set and in a replay, and leaves unloaded parents out', async () => {
    const { db } = await open(engine)
    const line = { id: 4, orderId: 1 }
    const shown = await replayed(schema, db, (recorded) =>
      recorded.transaction(schema, async (store) => {
        await store.add('Line', line)
        const { identityMap } = await store.flush()
        const order = await store.getOrThrow('Order', 1)
        await store.add('Line', { ...line, id: 5 })
        return [identityMap.length, order.version, (await store.read(order)).version]
      }),
    )
    expect(shown).toEqual([1, 2, 3])
    const done = await db.commit(
      createSession(schema, { trackChanges: true }).add('Line', { ...line, id: 6 }),
    )
    expect(
      changesOf(done).rows.map(({ before, after }) => [before?.['version'], after?.['version']]),
    ).toEqual([
      [3, 4],
      [3, 4],
      [undefined, undefined],
    ])
  })

  test('follows a soft delete over a set, and writes a parent that has no version as it is', async () => {
    const deletedAt = timestamptz().nullable()
    const forum = defineSchema({
      Board: entity({ id, name: text({ length: 9 }) }),
      Topic: entity({
        id,
        boardId: integer(),
        version,
        board: belongsTo('Board', { foreignKey: 'boardId', touch: true }),
      }),
      User: entity(
        { id, deletedAt, posts: hasMany('Post', { foreignKey: 'userId', cascade: ['all'] }) },
        { softDelete: 'deletedAt' },
      ),
      Post: entity(
        {
          id,
          userId: integer(),
          topicId: integer(),
          deletedAt,
          topic: belongsTo('Topic', { foreignKey: 'topicId', touch: true }),
        },
        { softDelete: 'deletedAt' },
      ),
    })
    const { db, query, during } = await testDatabase(forum, { engine })
    const topic = { id: 1, board: { id: 1, name: 'news' } }
    await db.transaction(forum, (store) => store.add('User', { id: 1, posts: [{ id: 1, topic }] }))
    const statements = await during(() =>
      db.transaction(forum, async (store) => store.delete(await store.getOrThrow('User', 1))),
    )
    expect(statements.filter((sql) => /update .*board/.test(sql))).toHaveLength(1)
    expect(await query('select name, version from board, topic')).toEqual([{ name: 'news', version: 2 }])
  })
})

describe.each(availableEngines().filter((engine) => engine === 'postgres' || engine === 'mysql'))(
  'touches in a race on %s',
  (engine) => {
    test.each([
      ['the line', 'update line set order_id = 2 where id = 1'],
      ['its order, which is not loaded', 'update orders set customer_id = 2 where id = 1'],
    ])('are refused, and do not reach the former parent, once another has moved %s', async (_, move) => {
      const { run, query } = await open(engine)
      for (const call of ['update', 'delete'] as const) {
        const work: Work = async (store) => {
          const line = await store.getOrThrow('Line', 1)
          await (call === 'delete' ? store.delete(line) : store.update(line, { count: 5 }))
          await store.plan()
          await query(move)
          // Its version cannot tell of a move that came before it was read.
          if (move.includes('line')) await store.get('Order', 1)
        }
        expect(await codeOf(run(work))).toBe('stale-data')
        await query('update line set order_id = id')
        await query('update orders set customer_id = id')
      }
      expect(await query('select max(version) as version from customer')).toEqual([{ version: 1 }])
    })

    test('see a move over a link that shares a text with the key', async () => {
      const site = text({ length: 9 }).primaryKey()
      const sites = defineSchema({
        Room: entity({ site, id, version }),
        Desk: entity({
          site,
          id,
          roomId: integer().nullable(),
          count: integer(),
          room: belongsTo('Room', { foreignKey: ['site', 'roomId'], touch: true }),
        }),
      })
      const { db, query } = await testDatabase(sites, { engine })
      await query("insert into room (site, id, version) values ('a', 1, 1), ('a', 2, 1)")
      await query("insert into desk (site, id, room_id, count) values ('a', 1, 1, 0), ('a', 2, null, 0)")
      const editAfter = (move: string) =>
        db.transaction(sites, async (store) => {
          const desks = await store.find('Desk')
          await query(move)
          for (const desk of desks) await store.update(desk, { count: desk.count + 1 })
        })
      expect(await codeOf(editAfter('update desk set room_id = 2 where id = 1'))).toBe('stale-data')
      expect(await codeOf(editAfter('update desk set room_id = 2 where id = 2'))).toBe('stale-data')
      await editAfter('update desk set room_id = 2')
      expect(await query('select version from room order by id')).toEqual([{ version: 1 }, { version: 2 }])
    })

    test('lose no count and do not deadlock, whatever the order of the children', async () => {
      const { run, query } = await open(engine)
      const add = (at: number) =>
        run((store) =>
          store.addAll(
            'Line',
            (at % 2 === 0 ? [1, 2] : [2, 1]).map((orderId, place) => ({ id: 10 + 2 * at + place, orderId })),
          ),
        )
      await Promise.all(range(8).map(add))
      expect(await query('select version from customer order by id')).toEqual(
        [9, 9, 1].map((version) => ({ version })),
      )
    })
  },
)

test('a parent that its children spell in several ways is touched once, and so is its own', async () => {
  const key = text().sqlType('text collate nocase')
  const spelt = defineSchema({
    Site: entity({ id: key.primaryKey(), version }),
    Room: entity({
      id: key.primaryKey(),
      version,
      siteId: key,
      site: belongsTo('Site', { foreignKey: 'siteId', touch: true }),
    }),
    Desk: entity({
      id,
      count: integer(),
      roomId: key,
      room: belongsTo('Room', { foreignKey: 'roomId', touch: true }),
    }),
  })
  const { db, query } = await testDatabase(spelt, { engine: 'sqlite' })
  await query("insert into site (id, version) values ('Ab', 1)")
  await query("insert into room (id, version, site_id) values ('Cd', 1, 'AB'), ('e', 1, 'ab')")
  await query("insert into desk (id, count, room_id) values (1, 0, 'CD'), (2, 0, 'cd'), (3, 0, 'e')")
  await db.transaction(spelt, async (store) => {
    for (const desk of await store.find('Desk')) await store.update(desk, { count: 1 })
  })
  expect(await query('select version from site union all select version from room')).toEqual(
    [2, 2, 2].map((version) => ({ version })),
  )
})

describe('the plan of a touch', () => {
  const flat = defineSchema({
    Order: entity({
      id,
      note: text(),
      version,
      lines: hasMany('Line', { inverse: 'order', cascade: owned }),
    }),
    Line: entity({
      id,
      orderId: integer(),
      order: belongsTo('Order', { foreignKey: 'orderId', touch: true }),
    }),
  })

  test('updates a parent that is not loaded with no read, before its child', () => {
    expect(explain(plan(createSession(flat).add('Line', { id: 1, orderId: 7 })), { values: true })).toBe(
      '1. update Order (1 row)\n   Order 7: touched by Line 1 (version = <itself + 1>)\n' +
        '2. insert Line (1 row)\n   Line 1: added (id = 1, orderId = 7)',
    )
  })

  test('locks a parent that goes before its children, as their writers do', () => {
    const session = createSession(flat).merge('Order', { id: 1, note: '', version: 1 }, { load: false })
    const { steps } = plan(session.delete(session.lookUp('Order', 1)!))
    expect(steps.map(({ kind }) => kind)).toEqual(['update', 'deleteSet', 'delete'])
  })

  test('is described, and needs something to write', () => {
    const line = describeSchema(flat).entities.find(({ name }) => name === 'Line')!
    expect(line.relations).toMatchObject([{ touch: true }])
    const child = entity({
      id,
      tagId: integer(),
      tag: belongsTo('Tag', { foreignKey: 'tagId', touch: true }),
    })
    expect(refusal(() => defineSchema({ Tag: entity({ id }), Use: child })).code).toBe('invalid-schema')
  })
})
