// Where a file settles a read or a write, where it leaves doubt, and what a divergence then says.
import { sql } from 'kysely'
import {
  belongsTo,
  createActions,
  defineSchema,
  entity,
  hasMany,
  integer,
  manyToMany,
  ref,
  text,
} from 'varve'
import type { Database, Store } from 'varve/kysely'
import { describe, expect, test } from 'vitest'
import { testDatabase } from '../../../test/support/database.js'
import { type Options, record, replay, scratchFile } from './shop.js'

const id = integer().primaryKey().generated()
const shopWith = (orders: object = {}, columns: object = {}) =>
  defineSchema({
    Customer: entity({
      id,
      name: text(),
      ...columns,
      orders: hasMany('Order', { inverse: 'customer', ...orders }),
    }),
    Order: entity({
      id,
      customerId: integer().nullable(),
      customer: belongsTo('Customer', { foreignKey: 'customerId' }),
      tags: manyToMany('Tag', { through: 'order_tag', ownKey: 'order_id', targetKey: 'tag_name' }),
    }),
    Line: entity({
      orderId: integer().primaryKey(),
      sku: text().primaryKey(),
      order: belongsTo('Order', { foreignKey: 'orderId' }),
    }),
    Tag: entity({ name: text().primaryKey() }),
  })
const shop = shopWith()
const SEED = [
  "insert into customer (name) values ('Ada'), ('Søren'), ('Müller'), ('Łódź'), ('かな'), ('Иван')",
  'insert into "order" (customer_id) values (1), (2), (null)',
  "insert into line values (1, 'a'), (2, 'b')",
  "insert into tag values ('gift'), ('rush')",
  "insert into order_tag (order_id, tag_name) values (1, 'gift')",
]

type Work = (store: Store<typeof shop>, db: Database) => Promise<unknown>

const STOP = new Error('Roll back.')
const CANNOT_ANSWER = /the file cannot answer/
const actionsOf = (store: Store<typeof shop>) => createActions(store.getState().schema)

/** Each work is a transaction. */
const all = (schema: typeof shop, works: Work[]) => async (db: Database) => {
  let last: unknown
  for (const work of works)
    last = await db
      .transaction(schema, (store) => work(store, db))
      .catch((error) => (error === STOP ? undefined : Promise.reject(error)))
  return last
}

async function recordedRun(
  work: (db: Database) => Promise<unknown>,
  schema = shop,
  match = 'writes',
  more: string[] = [],
) {
  const file = scratchFile()
  const { db, query } = await testDatabase(schema, { engine: 'sqlite' })
  for (const statement of [...SEED, ...more]) await query(statement)
  await record(file, work, { schema, match, database: () => db } as never as Options)
  return (other: typeof work, now = schema) =>
    replay(file, other, { schema: now, match: 'writes' } as never as Options)
}

async function recorded(works: Work[], schema = shop, match = 'writes', more: string[] = []) {
  const again = await recordedRun(all(schema, works), schema, match, more)
  return (...others: Work[]) => again(all(schema, others))
}

const both =
  (...works: Work[]): Work =>
  async (store, db) => {
    let last: unknown
    for (const work of works) last = await work(store, db)
    return last
  }
const find =
  (name: 'Customer' | 'Order' | 'Line' | 'Tag', options: object = {}): Work =>
  (store) =>
    store.find(name, options)
const update =
  (name: 'Customer' | 'Order', key: number, values: object): Work =>
  async (store) =>
    store.dispatch(actionsOf(store).update((await store.get(name, key))!, values))
const own =
  (statement: string): Work =>
  async (store) =>
    (await store.execute((kysely) => sql.raw(statement).execute(kysely))).rows
const rename = update('Customer', 1, { name: 'Eve' })
const stop: Work = () => Promise.reject(STOP)

describe('rows that were never read', () => {
  test.for([
    ['writes', { passiveDeletes: true, onDelete: 'set null' }],
    ['steps', {}],
  ] as const)('may have lost their parent, in a file recorded with %s', async ([match, orders]) => {
    const [orphans, others] = [null, 2].map((customerId) => find('Order', { where: { customerId } })) as [
      Work,
      Work,
    ]
    const remove: Work = async (store) =>
      store.dispatch(actionsOf(store).delete((await store.get('Customer', 1))!))
    const again = await recorded([both(orphans, others, remove)], shopWith(orders), match)
    await expect(again(both(remove, orphans))).rejects.toThrow(CANNOT_ANSWER)
    expect(await again(both(remove, others))).toEqual([{ id: 2, customerId: 2 }])
  })

  test('stay out of other results when the known ones follow a key', async () => {
    const orders = (customerId: number) => find('Order', { where: { customerId } })
    const renumber = update('Customer', 1, { id: 9 })
    const again = await recorded([both(orders(9), orders(2)), renumber])
    expect(await again(renumber, orders(9))).toEqual([{ id: 1, customerId: 9 }])
    expect(await again(renumber, orders(2))).toEqual([{ id: 2, customerId: 2 }])
    const lines = (orderId: number) => find('Line', { where: { orderId } })
    const move = update('Order', 1, { id: 9 })
    const knowing = await recorded([find('Line'), move])
    expect(await knowing(move, lines(9))).toEqual([{ orderId: 9, sku: 'a' }])
    expect(await knowing(move, lines(1))).toEqual([])
  })
})

test('a text that some collation holds equal to a known one has no answer', async () => {
  const again = await recorded([find('Customer')])
  const named = (name: string) => again(find('Customer', { where: { name } }))
  for (const name of ['Soren', 'Soeren', 'Mueller', 'Lodz', 'カナ', 'иван'])
    await expect(named(name), name).rejects.toThrow(CANNOT_ANSWER)
  for (const name of ['Siren', 'Aada', 'Олег', 'かに']) expect(await named(name)).toEqual([])
})

describe('a transaction that only reads', () => {
  const ada: Work = async (store) => (await store.get('Customer', 1))!.name
  const nested =
    (work: Work): Work =>
    (_, db) =>
      all(shop, [work])(db)

  test('has no answer beside a writer of its tables that it was recorded apart from', async () => {
    const flush: Work = (store) => store.flush()
    const after = await recorded([rename, both(ada, find('Tag'))])
    await expect(after(both(rename, flush, nested(ada)))).rejects.toThrow(/did not overlap/)
    await expect(after(both(find('Tag'), nested(ada), rename))).rejects.toThrow(/did not overlap/)
    expect(await after(both(rename, flush, nested(find('Tag'))))).toHaveLength(2)
    const before = await recorded([ada, rename])
    await expect(before(both(ada, nested(rename), find('Customer', { where: { id: 1 } })))).rejects.toThrow(
      /did not overlap/,
    )
  })

  test('replays where it only waited for the connection of a writer', async () => {
    const slow = both(rename, () => new Promise((resolve) => setTimeout(resolve, 5)))
    const work = (db: Database) => Promise.all([slow, ada].map((each) => all(shop, [each])(db)))
    expect((await (await recordedRun(work))(work)) as unknown[]).toContain('Eve')
  })

  test('may move across a writer of other tables only', async () => {
    const [tags, customers] = [find('Tag', { limit: 1 }), find('Customer', { limit: 2 })]
    for (const order of [(works: Work[]) => works, (works: Work[]) => works.toReversed()]) {
      const again = await recorded(order([both(tags, customers), rename]))
      const checked: Work = async (store, db) => expect(await tags(store, db)).toEqual([{ name: 'gift' }])
      await again(...order([rename, checked]))
      await expect(again(...order([rename, customers]))).rejects.toThrow(CANNOT_ANSWER)
    }
  })
})

describe("the caller's SQL", () => {
  test('depends on each table of a list, whatever the names and the literals', async () => {
    const reads = [
      'select count(*) as n from "order", "customer"',
      `select count(*) as n from tag join line on sku = 'where', customer`,
      'select count(*) as n from tag join line on sku in (select name from tag where true), customer',
      'select count(*) as n from tag /* where */, customer',
    ].map(own)
    const unrelated = own('select count(*) as n from "order", "tag"')
    const again = await recorded([both(...reads, unrelated, rename)])
    for (const read of reads) await expect(again(both(rename, read))).rejects.toThrow(CANNOT_ANSWER)
    expect(await again(both(rename, unrelated))).toEqual([{ n: 6 }])
  })

  test('depends on every column where it names one that the schema lacks', async () => {
    const where = (column: string, value: unknown) =>
      find('Customer', { where: (compare: (...terms: unknown[]) => unknown) => compare(column, '=', value) })
    const search = ['alter table customer add search text generated always as (lower(name))']
    const again = await recorded(
      [both(where('search', 'eve'), where('id', 2), rename)],
      shop,
      'writes',
      search,
    )
    await expect(again(both(rename, where('search', 'eve')))).rejects.toThrow(CANNOT_ANSWER)
    expect(await again(both(rename, where('id', 2)))).toHaveLength(1)
  })

  test('has no answer for whole rows of a table that has a new column', async () => {
    const whole = [
      'select * from customer',
      'select c.* from customer c',
      'update customer set name = name returning *',
    ]
    const others = ['select count(*), 2 * max(id) from customer', 'select * from tag']
    const wider = shopWith({}, { note: text().nullable() })
    for (const statement of [...whole, ...others]) {
      const again = await recordedRun(all(shop, [own(statement)]))
      const outcome = again(all(wider, [own(statement)]), wider)
      if (whole.includes(statement)) await expect(outcome).rejects.toThrow(/Customer\.note is newer/)
      else expect(await outcome).not.toEqual([])
    }
  })

  test('may be left out if its functions are known, and is named as the cause if not', async () => {
    const known = await recorded([both(own("select replace(name, 'a', 'b') from tag"), rename)])
    await known(rename)
    const unknown = own('select typeof(name) from tag')
    const again = await recorded([both(unknown, rename)])
    for (const work of [rename, both(rename, unknown), async () => {}])
      await expect(again(work)).rejects.toThrow(/calls typeof\(\).*may write/)
    await expect(known(both(unknown, rename))).rejects.toThrow(/lacks this SQL.*typeof\(\)/)
  })
})

test('a link that was there and an unlink of one that was not are no writes', async () => {
  const edit =
    (verb: 'link' | 'unlink', tag: string): Work =>
    async (store) =>
      store.dispatch(
        actionsOf(store)[verb]((await store.get('Order', 1))!, 'tags', (await store.get('Tag', tag))!),
      )
  const again = await recorded([both(find('Tag'), find('Order', { include: { tags: true } }), rename)])
  await again(both(edit('link', 'gift'), edit('unlink', 'rush'), rename))
  await expect(again(both(edit('link', 'rush'), rename))).rejects.toThrow(/^\+ link order_tag/m)
  await expect(again(both(edit('unlink', 'gift'), rename))).rejects.toThrow(/^\+ unlink order_tag/m)
})

describe('a divergence', () => {
  test('says that a transaction ended the other way, also if nothing was flushed', async () => {
    await expect((await recorded([rename]))(both(rename, stop))).rejects.toThrow(
      /commits, and .* rolled back/,
    )
    await expect((await recorded([both(rename, stop)]))(rename)).rejects.toThrow(
      /rolls back, and this one commits/,
    )
    const next = update('Customer', 1, { name: 'Next' })
    await expect((await recorded([both(rename, stop), next]))(rename, next)).rejects.toThrow(
      /in its place rolls back/,
    )
  })

  test('names the rows that the file lacks', async () => {
    const again = await recorded([rename])
    await expect(again((store) => store.get('Customer', 2))).rejects.toThrow(/read of Customer 2\. [^{]*$/)
    await expect(again((store) => store.get('Customer', 1, { include: { orders: true } }))).rejects.toThrow(
      /read of each Order of Customer 1\./,
    )
  })

  test('says why equal new rows cannot be swapped', async () => {
    const place =
      (order: number): Work =>
      async (store) => {
        const customer = ref('Customer')
        await store.dispatch(actionsOf(store).add(customer, { name: 'Same' }))
        await store.flush()
        await store.dispatch(actionsOf(store).update((await store.get('Order', order))!, { customer }))
      }
    const again = await recorded([both(find('Order'), place(1), place(2))])
    await expect(again(both(place(2), place(1)))).rejects.toThrow(/New Customer rows have equal values/)
  })
})
