// The rules of the business. They are pure: a session goes in, and an action comes out.
import type { Action, Handle, Session } from 'varve'
import { actions, type Order, type Shop } from './schema.js'

/** An order that the business does not accept. `path` is the place in the request's body. */
export class BrokenRule extends Error {
  constructor(
    readonly path: string,
    message: string,
  ) {
    super(message)
  }
}

/** Checks an edited order, and gives the action that brings its total up to date. */
export function settle(session: Session<Shop>, handle: Handle<'Order'>): Action {
  const order = session.read(handle, { lines: true })
  check(order)
  return actions.update(order, { total: totalOf(order) })
}

function check({ customer, lines }: Order): void {
  if (customer.trim() === '') throw new BrokenRule('customer', 'An order needs a customer.')
  if (lines.length === 0) throw new BrokenRule('lines', 'An order needs a line.')
  for (const { sku, quantity, unitPrice } of lines) {
    if (quantity < 1) throw new BrokenRule('lines', `The quantity of ${sku} must be 1 or more.`)
    if (!/^\d/.test(unitPrice)) throw new BrokenRule('lines', `The price of ${sku} must be 0 or more.`)
  }
}

/** Varve reads each price as text with exactly two places, so the sum can be made in whole cents. */
function totalOf({ lines }: Order): string {
  let cents = 0n
  for (const { quantity, unitPrice } of lines) cents += BigInt(quantity) * BigInt(unitPrice.replace('.', ''))
  return `${cents / 100n}.${String(cents % 100n).padStart(2, '0')}`
}
