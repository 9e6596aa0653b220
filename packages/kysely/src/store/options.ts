import type { IsolationLevel } from 'kysely'
import { type Action, type Schema, type Session, type SessionOptions, VarveError } from 'varve'
import { checkOptions, kindOf } from '#core'

/** Options of `flush`. */
export interface FlushOptions {
  /** Write inside a savepoint, so that after a violation the transaction goes on. It costs two round trips. */
  readonly recoverable?: boolean
}

/** Wraps each dispatch of the caller's, as in Redux. It must return what `next` does. */
export type Middleware<S extends Schema> = (store: {
  getState(): Session<S>
  dispatch(action: Action): Promise<Session<S>>
}) => (next: (action: Action) => Promise<Session<S>>) => (action: Action) => Promise<Session<S>>

export interface IsolationOptions {
  /** The isolation level of each transaction. The default is the database's. */
  readonly isolation?: IsolationLevel
  /** Begin each transaction as read-only. */
  readonly readOnly?: boolean
}

/** Options of `db.open`. */
export interface StoreOptions<S extends Schema> extends IsolationOptions {
  /** As for `createSession`. A session that is given in place of the schema must have this scope already. */
  readonly scope?: SessionOptions['scope']
  readonly middleware?: readonly Middleware<S>[]
  /** A token from `db.commitToken()`. A replica is used only if it has every commit that the token covers. */
  readonly after?: string | undefined
}

export interface NestingOptions {
  /**
   * What a `db.transaction` does within another on the same database: `join` it, run in a `savepoint` of it, or be a
   * `separate` transaction on another connection. The default is `separate`, and with `strict` it is `savepoint`.
   */
  readonly nested?: 'join' | 'savepoint' | 'separate'
}

/** What `connect` sets for all that passes through a handle. */
export interface Defaults extends IsolationOptions, NestingOptions {
  /**
   * Refuse to commit work that has lost an edit or returns an object with no key, and refuse a request body that
   * lacks a version or chooses a parent by an unlisted key.
   */
  readonly strict?: boolean
}

/** Options of `db.transaction`. */
export interface TransactionOptions<S extends Schema> extends StoreOptions<S>, NestingOptions {
  /** How often to run the work again after a serialization failure, a deadlock or the loss of a replica. The default is 0. */
  readonly retries?: number
}

export type LooseOptions = Readonly<Record<string, unknown>>

export function countOption(options: LooseOptions, name: string, least: number): number | undefined {
  const value = options[name]
  if (value === undefined || (Number.isSafeInteger(value) && (value as number) >= least))
    return value as number | undefined
  throw new VarveError(
    'invalid-option',
    `${name} must be a whole number, ${least} or more, not ${typeof value === 'number' ? value : kindOf(value)}.`,
  )
}

export function checkFlag(name: string, value: unknown): void {
  if (value !== undefined && typeof value !== 'boolean')
    throw new VarveError('invalid-option', `${name} must be true or false, not ${kindOf(value)}.`)
}

export function checkFunction(place: string, value: unknown): void {
  if (typeof value !== 'function')
    throw new VarveError('invalid-value', `${place} takes a function, not ${kindOf(value)}.`)
}

export function checkStoreOptions(
  place: string,
  options: StoreOptions<Schema>,
  others: readonly string[],
): void {
  checkIsolation(place, options, ['middleware', 'after', 'scope', ...others])
  const { middleware = [] } = options
  if (!Array.isArray(middleware) || middleware.some((each) => typeof each !== 'function')) {
    throw new VarveError(
      'invalid-option',
      'middleware is an array of functions of the form (store) => (next) => (action) => next(action).',
    )
  }
}

export function checkNested({ nested }: NestingOptions): void {
  if (nested !== undefined && !['join', 'savepoint', 'separate'].includes(nested))
    throw new VarveError('invalid-option', "nested is 'join', 'savepoint' or 'separate'.")
}

export function checkIsolation(place: string, options: IsolationOptions, others: readonly string[]): void {
  checkOptions(place, options, ['isolation', 'readOnly', ...others])
  checkFlag('readOnly', options.readOnly)
  const levels = ['read uncommitted', 'read committed', 'repeatable read', 'serializable']
  if (options.isolation !== undefined && !levels.includes(options.isolation)) {
    throw new VarveError('invalid-option', `isolation must be one of: ${levels.join(', ')}.`)
  }
}
