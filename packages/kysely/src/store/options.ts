import type { Expression, ExpressionBuilder, IsolationLevel, SqlBool } from 'kysely'
import { type Action, type Schema, type Session, VarveError } from 'varve'
import {
  type Checked,
  checkOptions,
  type ColumnName,
  columnNamed,
  type Entity,
  isPlainObject,
  kindOf,
  type Match,
  type None,
  parseValue,
  type TableName,
} from '#core'
import type { Lock } from '../sql/dialect.js'
import type { Query } from '../sql/query.js'
import type { Tables } from '../tables/types.js'

export interface IncludeOptions<S extends Schema, E, I> {
  /** The relations to load and read, with one query for each table and level. */
  readonly include?: I & Checked<S, E, I>
}

/** Options of `get`. */
export interface GetOptions<S extends Schema, E, I> extends IncludeOptions<S, E, I> {
  /** Locks the rows of the entity itself until the transaction ends, and reads them anew. */
  readonly lock?: 'update' | 'share'
  /** What to do about a row that another transaction has locked. The default is `wait`. */
  readonly onLocked?: 'wait' | 'fail' | 'skip'
}

type Builder<S extends Schema, E> = ExpressionBuilder<Tables<S>, TableName<S, E> & keyof Tables<S>>

export interface FilterOptions<S extends Schema, E, I> extends GetOptions<S, E, I> {
  /** Attributes that must be equal, or a Kysely expression over the database's own column names. */
  readonly where?: Match<S, E> | ((builder: Builder<S, E>) => Expression<SqlBool>)
}

/** Options of `find`. */
export interface FindOptions<S extends Schema, E, I = None> extends FilterOptions<S, E, I> {
  /** Attributes, each perhaps with a direction, or Kysely expressions. The primary key breaks ties. */
  readonly orderBy?:
    | ColumnName<S, E>
    | readonly (ColumnName<S, E> | readonly [ColumnName<S, E>, 'asc' | 'desc'])[]
    | ((builder: Builder<S, E>) => Expression<unknown> | readonly Expression<unknown>[])
  readonly limit?: number
  readonly offset?: number
}

/** Options of `stream`. */
export interface StreamOptions<S extends Schema, E, I> extends FilterOptions<S, E, I> {
  /** The default is 1,000. */
  readonly batchSize?: number
}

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
  readonly middleware?: readonly Middleware<S>[]
}

/** Options of `db.transaction`. */
export interface TransactionOptions<S extends Schema> extends StoreOptions<S> {
  /** How often to run the work again after a serialization failure or a deadlock. The default is 0. */
  readonly retries?: number
}

export type LooseOptions = Readonly<Record<string, unknown>>

export const GET_OPTIONS = ['include', 'lock', 'onLocked']
export const FIND_OPTIONS = [...GET_OPTIONS, 'where', 'orderBy', 'limit', 'offset']
export const STREAM_OPTIONS = [...GET_OPTIONS, 'where', 'batchSize']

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
  checkIsolation(place, options, ['middleware', ...others])
  const { middleware = [] } = options
  if (!Array.isArray(middleware) || middleware.some((each) => typeof each !== 'function')) {
    throw new VarveError(
      'invalid-option',
      'middleware is an array of functions of the form (store) => (next) => (action) => next(action).',
    )
  }
}

export function checkIsolation(place: string, options: IsolationOptions, others: readonly string[]): void {
  checkOptions(place, options, ['isolation', 'readOnly', ...others])
  checkFlag('readOnly', options.readOnly)
  const levels = ['read uncommitted', 'read committed', 'repeatable read', 'serializable']
  if (options.isolation !== undefined && !levels.includes(options.isolation)) {
    throw new VarveError('invalid-option', `isolation must be one of: ${levels.join(', ')}.`)
  }
}

function lockFrom({ lock: mode, onLocked }: LooseOptions): Lock | undefined {
  if (mode === undefined && onLocked === undefined) return undefined
  if (
    (mode === 'update' || mode === 'share') &&
    (onLocked === undefined || ['wait', 'fail', 'skip'].includes(onLocked as string))
  ) {
    return { mode, onLocked: (onLocked ?? 'wait') as Lock['onLocked'] }
  }
  throw new VarveError(
    'invalid-option',
    "lock is 'update' or 'share', and with it onLocked may be 'wait', 'fail' or 'skip'.",
  )
}

export function queryFrom(entity: Entity, options: LooseOptions): Query {
  const { where = {}, orderBy = [] } = options
  if (typeof where !== 'function' && !isPlainObject(where)) {
    throw new VarveError(
      'invalid-option',
      `where takes an object of attributes or a function of Kysely's expression builder, not ${kindOf(where)}.`,
    )
  }
  const terms: unknown[] = typeof orderBy === 'function' ? [] : Array.isArray(orderBy) ? orderBy : [orderBy]
  return {
    entity,
    // An undefined value is refused, since leaving its condition out would match rows that were not meant.
    equal: Object.entries(typeof where === 'function' ? {} : where).map(([name, value]) => {
      const column = columnNamed(entity, name)
      if (
        (Array.isArray(value) || isPlainObject(value)) &&
        !['json', 'array'].includes(column.type.kind) &&
        !column.definition.custom
      ) {
        const message = `where: { ${name}: … } tests for equality. For any other test write where: (eb) => eb('${column.sqlName}', 'in', …).`
        throw new VarveError('invalid-value', message, { entity: entity.name, attribute: name })
      }
      return [column, value === null ? null : parseValue(entity, column, value)] as const
    }),
    where: typeof where === 'function' ? (where as Query['where']) : undefined,
    orderBy: terms.map((term) => {
      const [name, direction] = (Array.isArray(term) ? term : [term, 'asc']) as unknown[]
      const isDirection = (word: unknown): boolean => word === 'asc' || word === 'desc'
      if (
        typeof name !== 'string' ||
        !isDirection(direction) ||
        (isDirection(name) && !entity.fields.has(name))
      ) {
        throw new VarveError('invalid-option', "Write a direction as in orderBy: [['name', 'desc']].")
      }
      return { column: columnNamed(entity, name), descending: direction === 'desc' }
    }),
    orderByExpression: typeof orderBy === 'function' ? (orderBy as Query['orderByExpression']) : undefined,
    limit: countOption(options, 'limit', 0),
    offset: countOption(options, 'offset', 0),
    lock: lockFrom(options),
  }
}
