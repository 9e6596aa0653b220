import type { ColumnType } from './column-definition.js'
import { addDecimals } from './decimal.js'
import { storeFloat } from './numbers.js'
import { type Codec, Mismatch, type Stored } from './stored.js'

/** What {@link increment} returns. */
export interface Increment {
  readonly $varve: 'increment'
  readonly by: number | bigint | string
}

/** What {@link databaseNow} returns. */
export interface DatabaseNow {
  readonly $varve: 'now'
}

/** In a plan: the result of the column's `onWrite` function, which is called when the plan runs. */
export interface OnWrite {
  readonly $varve: 'onWrite'
}

/** A change that the database works out, in stored form. */
export type Atomic = { readonly $varve: 'increment'; readonly by: Stored } | DatabaseNow

/**
 * Adds to a number column in the database itself, so concurrent changes are not lost. The flush reads the result back.
 *
 * @example
 * session.update(account, { balance: increment('-12.50') })
 */
export function increment(by: number | bigint | string = 1): Increment {
  return { $varve: 'increment', by }
}

/**
 * Sets a date or timestamp column to the database's clock. The flush reads the result back.
 *
 * @example
 * session.update(order, { shippedAt: databaseNow() })
 */
export function databaseNow(): DatabaseNow {
  return { $varve: 'now' }
}

const KINDS = {
  increment: ['integer', 'bigint', 'numeric', 'float'],
  now: ['date', 'timestamp', 'timestamptz'],
}

/** What matters here of the column that is changed. */
interface Operand {
  readonly type: ColumnType
  readonly codec: Codec
  readonly isKey: boolean
  readonly isReferenced?: boolean
  readonly foreignKeys: readonly unknown[]
}

/** For values in stored form, where no other value is a plain object. */
export function isAtomic(cell: unknown): cell is Atomic {
  return typeof cell === 'object' && cell !== null && !Array.isArray(cell)
}

/** Recognises an atomic change among a caller's values. In a json column every object is data. */
export function parseAtomic(
  column: Operand,
  input: unknown,
  parse: (by: unknown) => Stored,
): Atomic | undefined {
  if (typeof input !== 'object' || column.type.kind === 'json') return undefined
  const { $varve: operation, by } = input as Partial<Increment | (DatabaseNow & { by: never })>
  if (operation !== 'increment' && operation !== 'now') return undefined
  if (
    !KINDS[operation].includes(column.type.kind) ||
    column.isKey ||
    column.isReferenced ||
    column.foreignKeys.length > 0
  ) {
    throw new Mismatch(
      `${operation === 'now' ? 'databaseNow' : operation}() needs a column of type ${KINDS[operation].join(', ')} that is not a key`,
    )
  }
  if (operation === 'now') return databaseNow()
  const amount = parse(by)
  if (!Number.isFinite(Number(amount))) throw new Mismatch('increment() needs a finite amount')
  return { $varve: operation, by: amount }
}

/** The sum of two stored numbers of a column. NULL stays NULL, as in SQL. */
export function addStored(column: Operand, value: Stored, amount: Stored): Stored {
  if (value === null) return null
  if (column.type.kind === 'float') return storeFloat(Number(value) + Number(amount))
  if (typeof value === 'number') return column.codec.revive(value + (amount as number))
  return /[NI]/.test(value as string)
    ? value
    : column.codec.revive(addDecimals(value as string, amount as string))
}

const firstIncrements = new WeakMap<Atomic, Atomic>()

/** The increment that a cell began as, before more were added to it. Forks of a session share it. */
export function firstIncrement(cell: Atomic): Atomic {
  return firstIncrements.get(cell) ?? cell
}

export function addToIncrement(column: Operand, cell: Atomic & { by: Stored }, by: Stored): Atomic {
  const sum: Atomic = { $varve: 'increment', by: addStored(column, cell.by, by) }
  firstIncrements.set(sum, firstIncrement(cell))
  return sum
}

export function takesNow({ kind }: ColumnType): boolean {
  return KINDS.now.includes(kind)
}

export function takesAtomic({ type, isKey, isReferenced, foreignKeys }: Operand): boolean {
  return (
    !isKey &&
    !isReferenced &&
    foreignKeys.length === 0 &&
    (KINDS.increment.includes(type.kind) || KINDS.now.includes(type.kind))
  )
}
