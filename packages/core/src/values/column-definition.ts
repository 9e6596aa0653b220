// A column as the builders record it: plain data, apart from the functions of the application.
import type { Stored } from './stored.js'
import type { Validator } from './validation.js'

export type ColumnType =
  | { readonly kind: 'integer' | 'bigint' | 'float' | 'boolean' | 'uuid' | 'json' | 'bytes' }
  | { readonly kind: 'date' | 'timestamp' | 'timestamptz' }
  | { readonly kind: 'numeric'; readonly precision?: number; readonly scale?: number }
  | { readonly kind: 'text'; readonly length?: number }
  | { readonly kind: 'enum'; readonly values: readonly string[] }
  | { readonly kind: 'array'; readonly element: ColumnDefinition }

/** Converts between a type of the application and a built-in column type. Both functions must be pure. */
export interface CustomCodec<Value, Base, BaseInput = Base> {
  /** Throw to refuse a value. */
  encode(value: Value): BaseInput
  decode(base: Base): Value
}

/** Options of a unique constraint. */
export interface UniqueOptions {
  /** The constraint's name in the database. */
  readonly name?: string
  /** The database checks it after the statement or at commit, so rows can swap values. */
  readonly deferrable?: boolean
}

export interface ColumnDefinition {
  readonly type: ColumnType
  readonly name?: string
  readonly sqlType?: string
  readonly nullable?: boolean
  readonly primaryKey?: boolean
  readonly unique?: UniqueOptions
  readonly generated?: boolean
  readonly readOnly?: boolean
  readonly computed?: string
  readonly defaultSql?: string
  /** A value as a caller would hand it in, or a function that gives one. */
  readonly default?: unknown
  /** A constant default in stored form, as a schema description has it. */
  readonly storedDefault?: Stored
  readonly version?: 'counter' | 'database'
  /** `databaseNow()` or a function. A schema description has what a plan has in its place. */
  readonly onWrite?: unknown
  readonly readBack?: boolean
  readonly hidden?: boolean
  readonly validators?: readonly Validator[]
  readonly custom?: readonly CustomCodec<unknown, unknown>[]
}
