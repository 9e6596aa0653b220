import { type EntityManager, EntitySchema, LockMode } from '@mikro-orm/postgresql'
import { itemIdsOf, type OrderRequest, priceOrder } from '../order/new-order.ts'
import type { Customer, District, Item, LineFields, Order, Stock, Warehouse } from '../order/tables.ts'

const key = { type: 'integer', primary: true } as const
const [integer, text] = [{ type: 'integer' }, { type: 'text' }] as const
const decimal = (precision: number, scale: number) => ({ type: 'decimal', precision, scale }) as const

const warehouses = new EntitySchema<Warehouse>({
  name: 'Warehouse',
  properties: { id: key, tax: decimal(4, 4) },
})

const districts = new EntitySchema<District>({
  name: 'District',
  properties: { warehouseId: key, id: key, tax: decimal(4, 4), nextOrderId: integer },
})

const customers = new EntitySchema<Omit<Customer, 'warehouseId'> & { warehouse: Warehouse }>({
  name: 'Customer',
  properties: {
    warehouse: { kind: 'm:1', entity: () => warehouses, primary: true },
    districtId: key,
    id: key,
    lastName: text,
    credit: text,
    discount: decimal(4, 4),
  },
})

const items = new EntitySchema<Item>({
  name: 'Item',
  properties: { id: key, name: text, price: decimal(5, 2), data: text },
})

const stocks = new EntitySchema<Stock>({
  name: 'Stock',
  properties: {
    warehouseId: key,
    itemId: key,
    quantity: integer,
    sold: integer,
    orderCount: integer,
    distInfo: text,
    data: text,
  },
})

const orders = new EntitySchema<Order>({
  name: 'Order',
  tableName: 'orders',
  properties: {
    warehouseId: key,
    districtId: key,
    id: key,
    customerId: integer,
    enteredAt: { type: 'datetime' },
    lineCount: integer,
  },
})

const ofOrder = {
  entity: () => orders,
  primary: true,
  fieldNames: ['warehouse_id', 'district_id', 'order_id'],
}

const newOrders = new EntitySchema<{ order: Order }>({
  name: 'NewOrder',
  properties: { order: { kind: '1:1', owner: true, ...ofOrder } },
})

const orderLines = new EntitySchema<LineFields & { order: Order }>({
  name: 'OrderLine',
  properties: {
    order: { kind: 'm:1', ...ofOrder },
    number: key,
    itemId: integer,
    quantity: integer,
    amount: decimal(6, 2),
    distInfo: text,
  },
})

export const orderEntities = [warehouses, districts, customers, items, stocks, orders, newOrders, orderLines]

export async function placeOrder(em: EntityManager, request: OrderRequest): Promise<string> {
  const { warehouseId, districtId, customerId } = request
  const itemIds = itemIdsOf(request)
  const lockMode = LockMode.PESSIMISTIC_WRITE
  const { warehouse, discount } = await em.findOneOrFail(
    customers,
    { warehouse: warehouseId, districtId, id: customerId },
    { populate: ['warehouse'], strategy: 'joined' },
  )
  const district = await em.findOneOrFail(districts, { warehouseId, id: districtId }, { lockMode })
  const priced = priceOrder(request, {
    warehouseTax: warehouse.tax,
    discount,
    district,
    items: await em.find(items, itemIds),
    stock: await em.find(stocks, { warehouseId, itemId: itemIds }, { lockMode, orderBy: { itemId: 'asc' } }),
  })
  district.nextOrderId += 1
  for (const { stock, levels } of priced.taken) Object.assign(stock, levels)
  const order = em.create(orders, priced.order)
  em.create(newOrders, { order })
  for (const line of priced.lines) em.create(orderLines, { order, ...line })
  return priced.total
}
