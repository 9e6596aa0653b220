import { belongsTo, defineSchema, entity, hasMany, hasOne, integer, numeric, text, timestamptz } from 'varve'

const key = integer().primaryKey()
const rate = numeric({ precision: 4, scale: 4 })
const ORDER_KEY = ['warehouseId', 'districtId', 'orderId'] as const

export const orderSchema = defineSchema({
  Warehouse: entity({ id: key, tax: rate }),
  District: entity({ warehouseId: key, id: key, tax: rate, nextOrderId: integer() }),
  Customer: entity({
    warehouseId: key,
    districtId: key,
    id: key,
    lastName: text(),
    credit: text(),
    discount: rate,
    warehouse: belongsTo('Warehouse', { foreignKey: 'warehouseId' }),
  }),
  Item: entity({ id: key, name: text(), price: numeric({ precision: 5, scale: 2 }), data: text() }),
  Stock: entity({
    warehouseId: key,
    itemId: key,
    quantity: integer(),
    sold: integer(),
    orderCount: integer(),
    distInfo: text(),
    data: text(),
  }),
  Order: entity('orders', {
    warehouseId: key,
    districtId: key,
    id: key,
    customerId: integer(),
    enteredAt: timestamptz(),
    lineCount: integer(),
    queued: hasOne('NewOrder', { foreignKey: ORDER_KEY }),
    lines: hasMany('OrderLine', { foreignKey: ORDER_KEY }),
  }),
  NewOrder: entity({ warehouseId: key, districtId: key, orderId: key }),
  OrderLine: entity({
    warehouseId: key,
    districtId: key,
    orderId: key,
    number: key,
    itemId: integer(),
    quantity: integer(),
    amount: numeric({ precision: 6, scale: 2 }),
    distInfo: text(),
  }),
})
