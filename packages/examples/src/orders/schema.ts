import {
  type Allow,
  belongsTo,
  createActions,
  databaseNow,
  defineSchema,
  entity,
  hasMany,
  integer,
  type ChangeSet,
  json,
  numeric,
  type Read,
  text,
  timestamptz,
} from 'varve'

const id = integer().primaryKey().generated()
const money = numeric({ precision: 12, scale: 2 })

/** Orders with their lines, and an outbox that tells other systems what happened to them. */
export const schema = defineSchema({
  Order: entity('orders', {
    id,
    customer: text({ length: 200 }),
    total: money.default('0.00'),
    updatedAt: timestamptz().onWrite(databaseNow()),
    version: integer().version(),
    lines: hasMany('Line', { inverse: 'order', cascade: ['all', 'delete-orphan'] }),
  }),
  Line: entity('order_lines', {
    id,
    orderId: integer(),
    sku: text({ length: 40 }),
    quantity: integer(),
    unitPrice: money,
    order: belongsTo('Order', { foreignKey: 'orderId', touch: true }),
  }),
  Outbox: entity('outbox', { id, topic: text(), changes: json<ChangeSet>() }),
})

/** The schema's type, for Varve's generic types. */
export type Shop = typeof schema

/** An order with its lines. */
export type Order = Read<Shop, 'Order', { lines: true }>

/** The action creators of this schema. */
export const actions = createActions(schema)

/** All that a request may write. The total, the time and the owner of a line are the service's to set. */
export const allow: Allow<Shop, 'Order'> = {
  customer: true,
  lines: { sku: true, quantity: true, unitPrice: true },
}
