import { describe, expect, it } from 'vitest'
import { explain, plan, reduce } from 'varve'
import { sessionWith } from 'varve/testing'
import { settle } from '../src/orders/rules.js'
import { schema } from '../src/orders/schema.js'

const stored = sessionWith(schema, {
  Order: [
    {
      id: 1,
      customer: 'Ada',
      total: '3.00',
      version: 1,
      lines: [{ id: 1, sku: 'ink', quantity: 2, unitPrice: '1.50' }],
    },
  ],
})
const order = stored.lookUp('Order', 1)!
const ink = stored.lookUp('Line', 1)!
const settled = (session: typeof stored) => reduce(session, settle(session, order))

describe('the rules of an order, with no database', () => {
  it.each([
    [3, '0.10', '0.30'],
    [1, '0.05', '0.05'],
    [7, '0', '0.00'],
    [3, '3333333333.33', '9999999999.99'],
  ])('totals %i at %s exactly', (quantity, unitPrice, total) => {
    expect(settled(stored.update(ink, { quantity, unitPrice })).read(order).total).toBe(total)
  })

  it('counts a new line, and not a removed one', () => {
    const lines = [
      { sku: 'pen', quantity: 1, unitPrice: '0.10' },
      { sku: 'nib', quantity: 1, unitPrice: '0.20' },
    ]
    expect(settled(stored.update(order, { lines })).read(order).total).toBe('0.30')
  })

  it('writes the order when only a line has changed, even if the total has not', () => {
    expect(explain(plan(settled(stored.update(ink, { sku: 'red ink' }))))).toMatch(
      /Order 1: touched by Line 1 \(updatedAt, version\)/,
    )
  })

  it('writes nothing when nothing has changed', () => {
    expect(plan(settled(stored)).steps).toEqual([])
  })

  it.each([
    ['needs a customer', stored.update(order, { customer: ' ' })],
    ['needs a line', stored.unlink(order, 'lines', ink)],
    ['quantity of ink', stored.update(ink, { quantity: 0 })],
    ['price of ink', stored.update(ink, { unitPrice: '-0.01' })],
    ['price of ink', stored.update(ink, { unitPrice: 'NaN' })],
  ])('refuses an order with "%s"', (message, session) => {
    expect(() => settle(session, order)).toThrow(message)
  })
})
