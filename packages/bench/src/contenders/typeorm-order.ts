import { Any, type EntityManager, EntitySchema, type EntitySchemaColumnOptions } from 'typeorm'
import { itemIdsOf, type OrderRequest, priceOrder } from '../order/new-order.ts'
import type {
  Customer,
  District,
  Item,
  LineFields,
  Order,
  OrderKey,
  Stock,
  Warehouse,
} from '../order/tables.ts'

type Column = EntitySchemaColumnOptions

const key = (name: string): Column => ({ type: 'integer', primary: true, name })
const integer = (name: string): Column => ({ type: 'integer', name })
const text = (name: string): Column => ({ type: 'text', name })
const numeric: Column = { type: 'numeric' }
const inDistrict = { warehouseId: key('warehouse_id'), districtId: key('district_id') }

const warehouses = new EntitySchema<Warehouse>({
  name: 'warehouse',
  columns: { id: key('id'), tax: numeric },
})

const districts = new EntitySchema<District>({
  name: 'district',
  columns: {
    warehouseId: key('warehouse_id'),
    id: key('id'),
    tax: numeric,
    nextOrderId: integer('next_order_id'),
  },
})

const customers = new EntitySchema<Customer & { warehouse: Warehouse }>({
  name: 'customer',
  columns: {
    ...inDistrict,
    id: key('id'),
    lastName: text('last_name'),
    credit: text('credit'),
    discount: numeric,
  },
  relations: {
    warehouse: { type: 'many-to-one', target: 'warehouse', joinColumn: { name: 'warehouse_id' } },
  },
})

const items = new EntitySchema<Item>({
  name: 'item',
  columns: { id: key('id'), name: text('name'), price: numeric, data: text('data') },
})

const stocks = new EntitySchema<Stock>({
  name: 'stock',
  columns: {
    warehouseId: key('warehouse_id'),
    itemId: key('item_id'),
    quantity: integer('quantity'),
    sold: integer('sold'),
    orderCount: integer('order_count'),
    distInfo: text('dist_info'),
    data: text('data'),
  },
})

const orders = new EntitySchema<Order>({
  name: 'orders',
  columns: {
    ...inDistrict,
    id: key('id'),
    customerId: integer('customer_id'),
    enteredAt: { type: 'timestamptz', name: 'entered_at' },
    lineCount: integer('line_count'),
  },
})

const newOrders = new EntitySchema<OrderKey>({
  name: 'new_order',
  columns: { ...inDistrict, orderId: key('order_id') },
})

const orderLines = new EntitySchema<OrderKey & LineFields>({
  name: 'order_line',
  columns: {
    ...inDistrict,
    orderId: key('order_id'),
    number: key('number'),
    itemId: integer('item_id'),
    quantity: integer('quantity'),
    amount: numeric,
    distInfo: text('dist_info'),
  },
})

export const orderEntities = [warehouses, districts, customers, items, stocks, orders, newOrders, orderLines]

export async function placeOrder(manager: EntityManager, request: OrderRequest): Promise<string> {
  const { warehouseId, districtId, customerId } = request
  const anyItem = Any(itemIdsOf(request))
  const lock = { mode: 'pessimistic_write' } as const
  const districtKey = { warehouseId, id: districtId }
  // `findOne` with a join would send a second query.
  const [customer] = await manager.find(customers, {
    where: { warehouseId, districtId, id: customerId },
    relations: { warehouse: true },
  })
  const { order, lines, taken, total } = priceOrder(request, {
    warehouseTax: customer!.warehouse.tax,
    discount: customer!.discount,
    district: await manager.findOneOrFail(districts, { where: districtKey, lock }),
    items: await manager.findBy(items, { id: anyItem }),
    stock: await manager.find(stocks, {
      where: { warehouseId, itemId: anyItem },
      order: { itemId: 'asc' },
      lock,
    }),
  })
  const orderKey = { warehouseId, districtId, orderId: order.id }
  await manager.update(districts, districtKey, { nextOrderId: order.id + 1 })
  // One upsert is its only way to give many rows their own values in one statement.
  await manager.upsert(
    stocks,
    taken.map(({ stock, levels }) => ({ ...stock, ...levels })),
    ['warehouseId', 'itemId'],
  )
  await manager.insert(orders, order)
  await manager.insert(newOrders, orderKey)
  await manager.insert(
    orderLines,
    lines.map((line) => ({ ...orderKey, ...line })),
  )
  return total
}
