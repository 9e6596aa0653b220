import { checkOptions, kindOf, VarveError } from '../errors.js'
import type { DatabaseNow, Increment } from '../values/atomic.js'
import type { ColumnDefinition, ColumnType, CustomCodec, UniqueOptions } from '../values/column-definition.js'
import type { Json, JsonNull } from '../values/json.js'
import { isValidator, type Validator } from '../values/validation.js'

/** What a column type means to TypeScript. */
export interface ValueTypes {
  /** What a read gives. */
  readonly read: unknown
  /** What a caller may hand in. */
  readonly input: unknown
  /** The atomic changes that apply. */
  readonly atomic: unknown
  /** What a plain Kysely query sees. */
  readonly sql: unknown
}

/** The TypeScript types of a column. It is exported so that the declaration of your schema can name it. */
export interface ColumnTypes<Read, Input = Read, Atomic = never, Sql = Input> {
  readonly read: Read
  readonly input: Input
  readonly atomic: Atomic
  readonly sql: Sql
}

export type ColumnFlag =
  'nullable' | 'key' | 'clientDefault' | 'databaseDefault' | 'readOnly' | 'version' | 'hidden'

type NullIn<Flags> = 'nullable' extends Flags ? null : never
type IsAnyJson<T extends ValueTypes> = NonNullable<Json> extends T['read'] ? true : false

/** A JSON column without a type takes the validator's. No column takes a value that only the database will know. */
type Validated<T extends ValueTypes, Input, Output> =
  IsAnyJson<T> extends true
    ? ColumnTypes<
        JsonValue<Output>,
        JsonValue<unknown extends Input ? Output : Input | Output>,
        never,
        Output | string
      >
    : ColumnTypes<T['read'], T['input'], never, T['sql']>

/** A column of an entity. Each modifier returns a new column. */
export class ColumnBuilder<
  T extends ValueTypes,
  Flags extends ColumnFlag = never,
  Name extends string = never,
> {
  /** For type inference alone: it does not exist at run time. */
  declare readonly '~column': { readonly types: T; readonly flags: Flags; readonly name: Name }
  /** @internal */
  readonly definition: ColumnDefinition

  /** @internal */
  constructor(definition: ColumnDefinition) {
    this.definition = definition
  }

  #with<U extends ValueTypes, F extends ColumnFlag, N extends string>(
    change: Partial<ColumnDefinition>,
  ): ColumnBuilder<U, F, N> {
    return new ColumnBuilder({ ...this.definition, ...change })
  }

  /** Allows NULL, which is also the value of a new object that omits a column without a default. */
  nullable(): ColumnBuilder<T, Flags | 'nullable', Name> {
    return this.#with({ nullable: true })
  }

  /** Makes the column the primary key, or a part of it. */
  primaryKey(): ColumnBuilder<T, Flags | 'key', Name> {
    return this.#with({ primaryKey: true })
  }

  /** Declares a unique constraint, so that writes are ordered around it and `merge` can match by it. */
  unique(options: UniqueOptions = {}): ColumnBuilder<T, Flags, Name> {
    checkOptions('unique()', options, ['name', 'deferrable'])
    return this.#with({ unique: options })
  }

  /** The database gives a new row its value, as an identity, a default or a trigger does, and the flush reads it back. */
  generated(): ColumnBuilder<T, Flags | 'databaseDefault', Name> {
    return this.#with({ generated: true })
  }

  /** The value of a new object that omits the column. A function is called when the action is made. */
  default(value: T['input'] | (() => T['input'])): ColumnBuilder<T, Flags | 'clientDefault', Name> {
    return this.#with({ default: value })
  }

  /** The database's default, as trusted SQL for `createTables`. The flush reads the value back. */
  defaultSql(expression: string): ColumnBuilder<T, Flags | 'databaseDefault', Name> {
    return this.#with({ defaultSql: expression })
  }

  /**
   * The column's value in each insert, and in each update that changes something, unless the edit gives one.
   * A function is called for each row when the flush runs.
   *
   * @example
   * timestamptz().onWrite(databaseNow())
   */
  onWrite(
    value: Extract<T['atomic'], DatabaseNow> | (() => T['input'] | NullIn<Flags>),
  ): ColumnBuilder<T, Flags | 'clientDefault', Name> {
    return this.#with({ onWrite: value })
  }

  /** Written like any other, and then read back. For columns whose values a trigger rewrites. */
  readBack(): ColumnBuilder<T, Flags, Name> {
    return this.#with({ readBack: true })
  }

  /**
   * Not selected, read or recorded unless `include` names it. For secret or large columns. It is written like any other.
   *
   * @example
   * text().hidden()
   */
  hidden(): ColumnBuilder<T, Flags | 'hidden', Name> {
    return this.#with({ hidden: true })
  }

  /** Never written, and read back after each insert and update. For columns that a trigger maintains. */
  readOnly(): ColumnBuilder<T, Flags | 'readOnly', Name> {
    return this.#with({ readOnly: true })
  }

  /** A read-only column that the database computes, from trusted SQL for `createTables`. */
  computed(expression: string): ColumnBuilder<T, Flags | 'readOnly', Name> {
    return this.#with({ readOnly: true, computed: expression })
  }

  /** Each UPDATE and DELETE checks this column. Varve counts it up from 1, unless the database maintains it. */
  version(maintainedBy: 'counter' | 'database' = 'counter'): ColumnBuilder<T, Flags | 'version', Name> {
    return this.#with({ version: maintainedBy })
  }

  /**
   * Checks each value that an edit gives with a Standard Schema, such as one of zod or valibot, and keeps its result.
   *
   * @example
   * text().validate(z.email())
   */
  validate<Input, Output extends (IsAnyJson<T> extends true ? unknown : T['input'])>(
    validator: Validator<Input, Output>,
  ): ColumnBuilder<Validated<T, Input, Output>, Flags, Name> {
    if (!isValidator(validator))
      throw new VarveError(
        'invalid-schema',
        `validate() takes a Standard Schema, such as z.string(), not ${kindOf(validator)}.`,
      )
    return this.#with({ validators: [...(this.definition.validators ?? []), validator] })
  }

  /** The column's name in the database. The default is the attribute's name in snake_case. */
  column<const N extends string>(name: N): ColumnBuilder<T, Flags, N> {
    return this.#with({ name })
  }

  /** The column's type in the database, as trusted SQL, where it is not the usual one: `smallint`, `citext`, a domain. */
  sqlType(type: string): ColumnBuilder<T, Flags, Name> {
    return this.#with({ sqlType: type })
  }
}

function columnOf<T extends ValueTypes>(type: ColumnType): ColumnBuilder<T> {
  return new ColumnBuilder({ type })
}

function definitionOf(column: unknown, caller: string): ColumnDefinition {
  if (!(column instanceof ColumnBuilder))
    throw new VarveError('invalid-schema', `${caller} takes a column such as text(), not ${kindOf(column)}.`)
  if (column.definition.validators !== undefined)
    throw new VarveError(
      'invalid-schema',
      `A validator sees the whole value, so call validate() on the result of ${caller}.`,
    )
  if (column.definition.hidden)
    throw new VarveError(
      'invalid-schema',
      `Only a whole column is hidden, so call hidden() on the result of ${caller}.`,
    )
  return column.definition
}

/** A 32-bit integer, read as a number. */
export function integer(): ColumnBuilder<ColumnTypes<number, number, Increment>> {
  return columnOf({ kind: 'integer' })
}

/** A 64-bit integer, read as a BigInt. */
export function bigint(): ColumnBuilder<ColumnTypes<bigint, bigint | number | string, Increment>> {
  return columnOf({ kind: 'bigint' })
}

/** An exact decimal, read as a string. A value that the scale would round is refused. */
export function numeric(
  size: { readonly precision?: number; readonly scale?: number } = {},
): ColumnBuilder<ColumnTypes<string, string | number, Increment>> {
  checkOptions('numeric()', size, ['precision', 'scale'])
  return columnOf({ kind: 'numeric', ...size })
}

/** A double-precision float, NaN and the infinities included. */
export function float(): ColumnBuilder<ColumnTypes<number, number, Increment>> {
  return columnOf({ kind: 'float' })
}

/** A boolean. */
export function boolean(): ColumnBuilder<ColumnTypes<boolean>> {
  return columnOf({ kind: 'boolean' })
}

/** Text. With a `length` it is a varchar, and longer text is refused. */
export function text(size: { readonly length?: number } = {}): ColumnBuilder<ColumnTypes<string>> {
  checkOptions('text()', size, ['length'])
  return columnOf({ kind: 'text', ...size })
}

/** A uuid, read in lower case. */
export function uuid(): ColumnBuilder<ColumnTypes<string>> {
  return columnOf({ kind: 'uuid' })
}

/** A calendar date, read as `2024-03-10`. */
export function date(): ColumnBuilder<ColumnTypes<string, string, DatabaseNow, string | Date>> {
  return columnOf({ kind: 'date' })
}

/** A timestamp without time zone, read as `2024-03-10T09:30:00.345001`. */
export function timestamp(): ColumnBuilder<ColumnTypes<string, string, DatabaseNow, string | Date>> {
  return columnOf({ kind: 'timestamp' })
}

/** A timestamp with time zone, read in UTC as `2024-03-10T09:30:00.345001Z`. It also takes a Date. */
export function timestamptz(): ColumnBuilder<ColumnTypes<string, string | Date, DatabaseNow>> {
  return columnOf({ kind: 'timestamptz' })
}

export type DeepReadonly<T> = Json extends T
  ? T
  : T extends readonly (infer Item)[]
    ? Item[] extends T
      ? readonly DeepReadonly<Item>[]
      : { readonly [K in keyof T]: DeepReadonly<T[K]> }
    : T extends object
      ? { readonly [K in keyof T]: DeepReadonly<T[K]> }
      : T

/** A JSON document, `jsonb` on PostgreSQL. The type argument is a promise to the compiler: it is not checked. */
export function json<T = NonNullable<Json>>(): ColumnBuilder<
  ColumnTypes<JsonValue<T>, JsonValue<T>, never, T | string>
> {
  return columnOf({ kind: 'json' })
}

export type JsonValue<T> =
  NonNullable<Json> extends T
    ? NonNullable<T>
    : DeepReadonly<NonNullable<T>> | (null extends T ? JsonNull : never)

/** Binary data. Each access reads a new Uint8Array, since one cannot be frozen. */
export function bytes(): ColumnBuilder<ColumnTypes<Uint8Array>> {
  return columnOf({ kind: 'bytes' })
}

/**
 * One of a fixed list of strings. Name a PostgreSQL enum type with `sqlType`; otherwise the column is text.
 *
 * @example
 * enumeration(['draft', 'paid']).sqlType('order_status')
 */
export function enumeration<const Values extends readonly string[]>(
  values: Values,
): ColumnBuilder<ColumnTypes<Values[number]>> {
  return columnOf({ kind: 'enum', values })
}

type Items<T, Flags> = readonly (T | NullIn<Flags>)[]

/**
 * An array of any other column type.
 *
 * @example
 * array(integer().nullable()) // integer[] whose items may be NULL
 */
export function array<T extends ValueTypes, Flags extends 'nullable' = never>(
  element: ColumnBuilder<T, Flags>,
): ColumnBuilder<
  ColumnTypes<Items<T['read'], Flags>, Items<T['input'], Flags>, never, Items<T['sql'], Flags>>
> {
  return columnOf({ kind: 'array', element: definitionOf(element, 'array()') })
}

/**
 * A type of the application, kept in a built-in one. Each access decodes a new value.
 *
 * @example
 * custom(text(), { encode: (url: URL) => url.href, decode: (href) => new URL(href) })
 */
export function custom<T extends ValueTypes, Value>(
  base: ColumnBuilder<T>,
  codec: CustomCodec<Value, T['read'], T['input']>,
): ColumnBuilder<ColumnTypes<Value, Value, never, T['sql']>> {
  const definition = definitionOf(base, 'custom()')
  if (typeof codec?.encode !== 'function' || typeof codec.decode !== 'function') {
    throw new VarveError('invalid-schema', 'custom() takes a codec with the functions encode and decode.')
  }
  return new ColumnBuilder({ ...definition, custom: [...(definition.custom ?? []), codec] })
}
