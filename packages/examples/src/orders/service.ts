// Each function is one transaction: all of it is committed, with its outbox row, or none.
import { changesOf, createSession, type Handle, ref } from 'varve'
import type { Database, Store } from 'varve/kysely'
import { settle } from './rules.js'
import { allow, type Order, schema, type Shop } from './schema.js'

// A session is a value, so every request can start from the same one.
const start = createSession(schema, { trackChanges: true })
const include = { lines: true } as const

/** The order, or `undefined` if there is none. One snapshot serves both queries, so the total fits the lines. */
export function getOrder(db: Database, id: number): Promise<Order | undefined> {
  return db.transaction(start, (store) => store.get('Order', id, { include }), {
    isolation: 'repeatable read',
  })
}

/** Makes an order from a body that is not trusted. */
export function createOrder(db: Database, body: unknown): Promise<Order> {
  return db.transaction(start, (store) => save(store, ref('Order'), body, 'order.created'))
}

/** Makes an order match the body: lines are changed, added and removed. A stale version is `stale-data`. */
export function updateOrder(db: Database, id: number, body: unknown): Promise<Order | undefined> {
  return db.transaction(start, async (store) => {
    const order = await store.get('Order', id, { include, lock: 'update' })
    return order && save(store, order, body, 'order.updated')
  })
}

/** Deletes an order and, by the cascade, its lines. Gives false if there is none. */
export function deleteOrder(db: Database, id: number, version: unknown): Promise<boolean> {
  return db.transaction(start, async (store) => {
    const order = await store.get('Order', id, { lock: 'update' })
    if (order === undefined) return false
    await store.merge(order, { version }, { allow: {} }) // only checks the version
    await store.delete(order)
    await publish(store, 'order.deleted')
    return true
  })
}

async function save(
  store: Store<Shop>,
  order: Handle<'Order'>,
  body: unknown,
  topic: string,
): Promise<Order> {
  await store.merge(order, body, { allow, limits: { objects: 500 } })
  await store.dispatch(settle(store.getState(), order))
  await publish(store, topic)
  return store.load(order, include) // after the flush, so with the new keys and version
}

/** Flushes, and adds what was written to the outbox. */
async function publish(store: Store<Shop>, topic: string): Promise<void> {
  const changes = changesOf(await store.flush())
  if (changes.rows.length > 0) await store.add('Outbox', { topic, changes })
}
