// The business rules of New-Order, which all contenders share, so that they differ in reading and writing alone.
import type { District, Item, LineFields, Order, Stock, StockLevels } from './tables.ts'

export interface OrderRequest {
  readonly warehouseId: number
  readonly districtId: number
  readonly customerId: number
  readonly enteredAt: Date
  /** No item comes twice. */
  readonly lines: readonly { readonly itemId: number; readonly quantity: number }[]
}

/** What a contender reads for a request. It locks the district and the stock. */
export interface OrderFacts<S> {
  readonly warehouseTax: string
  readonly discount: string
  readonly district: Readonly<Pick<District, 'tax' | 'nextOrderId'>>
  readonly items: readonly Readonly<Item>[]
  readonly stock: readonly S[]
}

/** What a contender writes, beside a row in `new_order` and the district's next order number. */
export interface PricedOrder<S> {
  readonly order: Order
  readonly lines: LineFields[]
  readonly taken: { readonly stock: S; readonly levels: StockLevels }[]
  readonly total: string
}

export const itemIdsOf = ({ lines }: OrderRequest): number[] => lines.map(({ itemId }) => itemId)

export function priceOrder<S extends Readonly<Stock>>(
  request: OrderRequest,
  facts: OrderFacts<S>,
): PricedOrder<S> {
  const { warehouseId, districtId, customerId, enteredAt } = request
  const lines: LineFields[] = []
  const taken: PricedOrder<S>['taken'] = []
  let sum = 0
  for (const { itemId, quantity } of request.lines) {
    const stock = facts.stock.find((each) => each.itemId === itemId)!
    const amount = quantity * Number(facts.items.find(({ id }) => id === itemId)!.price)
    const left = stock.quantity - quantity
    const levels = {
      quantity: left >= 10 ? left : left + 91,
      sold: stock.sold + quantity,
      orderCount: stock.orderCount + 1,
    }
    taken.push({ stock, levels })
    lines.push({
      number: lines.length + 1,
      itemId,
      quantity,
      amount: amount.toFixed(2),
      distInfo: stock.distInfo,
    })
    sum += amount
  }
  const id = facts.district.nextOrderId
  const taxed = 1 + Number(facts.warehouseTax) + Number(facts.district.tax)
  return {
    order: { warehouseId, districtId, id, customerId, enteredAt, lineCount: lines.length },
    lines,
    taken,
    total: (sum * (1 - Number(facts.discount)) * taxed).toFixed(2),
  }
}
