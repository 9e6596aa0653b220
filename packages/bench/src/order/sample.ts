import { deepStrictEqual } from 'node:assert'
import type { Contender } from '../contender.ts'
import { times } from '../data.ts'
import type { Database } from '../database.ts'
import type { Sample } from '../workloads.ts'
import { type OrderRequest, priceOrder } from './new-order.ts'
import {
  type Customer,
  CUSTOMERS_PER_DISTRICT,
  type District,
  DISTRICTS,
  FIRST_ORDER_ID,
  type Item,
  ITEMS,
  type Stock,
  WAREHOUSE,
} from './tables.ts'

const warehouseId = WAREHOUSE.id

const districtOf = (id: number): District => ({
  warehouseId,
  id,
  tax: (id / 100).toFixed(4),
  nextOrderId: FIRST_ORDER_ID,
})

const customerOf = (districtId: number, id: number): Customer => ({
  warehouseId,
  districtId,
  id,
  lastName: `Customer ${id}`,
  credit: id % 10 === 0 ? 'BC' : 'GC',
  discount: ((id % 50) / 100).toFixed(4),
})

const itemOf = (id: number): Item => ({
  id,
  name: `Item ${id}`,
  price: (1 + (id % 9900) / 100).toFixed(2),
  data: `What there is to know about item ${id}`,
})

const stockOf = (itemId: number): Stock => ({
  warehouseId,
  itemId,
  quantity: 10 + (itemId % 91),
  sold: 0,
  orderCount: 0,
  distInfo: `Shelf ${itemId}`.padEnd(24, '.'),
  data: `What there is to know about stock ${itemId}`,
})

/** The same requests on every call, of 5 to 15 lines each. */
function requestOf(n: number): OrderRequest {
  return {
    warehouseId,
    districtId: 1 + (n % DISTRICTS),
    customerId: 1 + ((n * 37) % CUSTOMERS_PER_DISTRICT),
    enteredAt: new Date(Date.UTC(2024, 0, 1) + n * 1001),
    lines: times(5 + (n % 11), (line) => ({
      itemId: 1 + ((n * 613 + line * 1009) % ITEMS),
      quantity: 1 + ((n + line) % 10),
    })),
  }
}

const fromOne = <T>(count: number, make: (id: number) => T): T[] => times(count, (index) => make(index + 1))

/** Fills the tables that no order changes on the first call, and the others on every call. */
async function seed(database: Database): Promise<void> {
  if ((await database.rows('warehouse')).length === 0) {
    await database.fill('warehouse', [WAREHOUSE])
    await database.fill('item', fromOne(ITEMS, itemOf))
    await database.fill('stock', fromOne(ITEMS, stockOf))
    await database.fill('district', fromOne(DISTRICTS, districtOf))
    const customers = fromOne(DISTRICTS, (district) =>
      fromOne(CUSTOMERS_PER_DISTRICT, (id) => customerOf(district, id)),
    )
    await database.fill('customer', customers.flat())
    await database.execute('vacuum analyze warehouse, item, stock, district, customer')
  }
  await database.execute(`truncate orders, new_order, order_line;
    update district set next_order_id = ${FIRST_ORDER_ID};
    update stock set quantity = 10 + item_id % 91, sold = 0, order_count = 0 where order_count > 0`)
  await database.execute('vacuum district, stock')
}

/** The totals of the requests, and the rows that they leave, worked out with no database. */
function outcomeOf(requests: readonly OrderRequest[]): {
  totals: string[]
  tables: Record<string, object[]>
} {
  const [district, stock] = [fromOne(DISTRICTS, districtOf), fromOne(ITEMS, stockOf)]
  const [orders, queued, lines]: [object[], object[], object[]] = [[], [], []]
  const totals = requests.map((request) => {
    const { districtId } = request
    const priced = priceOrder(request, {
      warehouseTax: WAREHOUSE.tax,
      discount: customerOf(districtId, request.customerId).discount,
      district: district[districtId - 1]!,
      items: request.lines.map(({ itemId }) => itemOf(itemId)),
      stock: request.lines.map(({ itemId }) => stock[itemId - 1]!),
    })
    const key = { warehouseId, districtId, orderId: district[districtId - 1]!.nextOrderId++ }
    for (const each of priced.taken) Object.assign(each.stock, each.levels)
    orders.push(priced.order)
    queued.push(key)
    for (const line of priced.lines) lines.push({ ...key, ...line })
    return priced.total
  })
  return { totals, tables: { district, stock, orders, new_order: queued, order_line: lines } }
}

const describeRows = (rows: readonly object[]): string[] =>
  rows.map((row) => JSON.stringify(Object.values(row))).sort()

export async function prepareOrders(
  contender: Contender,
  database: Database,
  count: number,
): Promise<Sample> {
  await seed(database)
  const requests = times(count, requestOf)
  const totals: string[] = []
  return {
    async run() {
      for (const request of requests) totals.push(await contender.order(request))
    },
    async verify() {
      const expected = outcomeOf(requests)
      deepStrictEqual(totals, expected.totals)
      for (const [table, rows] of Object.entries(expected.tables))
        deepStrictEqual(describeRows(await database.rows(table)), describeRows(rows))
    },
  }
}
