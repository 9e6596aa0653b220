// The types of a read's options.
import type {
  AliasableExpression,
  ComparisonOperator,
  Expression,
  ExpressionBuilder,
  ExpressionWrapper,
  SqlBool,
} from 'kysely'
import type { Handle, Read, Schema } from 'varve'
import type { Checked, Guide, None, Outline, TableName, Unknown } from '#core'
import type { Tables } from '../../tables/types.js'

type Inputs<S extends Schema, E> = Outline<S, E>['input']
type Relations<S extends Schema, E> = Outline<S, E>['relations']
type Builder<S extends Schema, E> = ExpressionBuilder<Tables<S>, TableName<S, E> & keyof Tables<S>> &
  Mismatched
type AnyFunction = (...given: never) => unknown
type Direction = ['asc' | 'desc'][0]
type Test = ExpressionWrapper<never, never, SqlBool>

/** A column in an expression. It is compared with `Input`, and as a value it reads as `T`. */
export interface Attribute<T, Input = T> extends AliasableExpression<Input> {
  /** For type inference alone: it does not exist at run time. */
  readonly '~read': T
}

/**
 * Signatures that take nothing which Kysely's own does not. Of four or more the compiler reports only the last, and so
 * a wrong operand is held against its attribute's type, and not against that of all tables.
 */
interface Mismatched {
  (left: never, operator: 1, right: never): never
  (left: never, operator: 2, right: never): never
  <T, Operator extends string>(
    left: Attribute<unknown, T>,
    operator: Operator extends ComparisonOperator ? Operator : `SQL has no operator ${Operator}`,
    right: NoInfer<T>,
  ): Test
}

/** Some members of a collection, as one of `$values`. */
type List<T> = {
  /** For type inference alone: it does not exist at run time. */
  readonly '~read': readonly T[]
}

/** A relation to many objects, in an expression. */
export interface Collection<E, S extends Schema> {
  /** Whether it has a member. */
  some(): Test
  /** Whether it has a member that matches. */
  some<const W = never>(where: GuidedWhere<S, E, W>): Test
  /** Whether it has no member. */
  none(): Test
  /** Whether it has no member that matches. */
  none<const W = never>(where: GuidedWhere<S, E, W>): Test
  /** The number of its members. */
  count(): Attribute<number>
  /** The number of its members that match. */
  count<const W = never>(where: GuidedWhere<S, E, W>): Attribute<number>
  /** For `$values`: its members, filtered, ordered and limited for each owner. */
  list<const I extends object = None, const O = never>(
    options?: Guided<S, E, O, ListOptions<S, E, I>>,
  ): List<Read<S, E, I>>
}

/** The attributes and relations of an entity, as expressions. `Missing` is `null` behind an optional relation. */
export type Attributes<S extends Schema, E, Missing = never> = [
  {
    [K in keyof Inputs<S, E>]: Attribute<Outline<S, E>['read'][K] | Missing, Inputs<S, E>[K] | Missing>
  } & {
    [K in keyof Relations<S, E>]: Relations<S, E>[K]['toMany'] extends true
      ? Collection<Relations<S, E>[K]['target'], S>
      : Attributes<S, Relations<S, E>[K]['target'], Missing | Relations<S, E>[K]['none']>
  },
][0]

type Callback<S extends Schema, E, T> = (builder: Builder<S, E>, row: Attributes<S, E>) => T

type Related<S extends Schema, R extends { target: unknown; family: unknown; toMany: boolean }> =
  Handle<R['family'] & string> | (R['toMany'] extends true ? never : null) | Condition<S, R['target']>

type Match<S extends Schema, E> = { readonly [K in keyof Inputs<S, E>]?: Inputs<S, E>[K] } & {
  readonly [K in keyof Relations<S, E>]?: Related<S, Relations<S, E>[K]>
}

type Condition<S extends Schema, E> = Match<S, E> | Callback<S, E, Expression<SqlBool>>

/**
 * Attributes that must be equal and relations that must match, or a function that gives a Kysely expression, or a list
 * of these that must all hold. In a list, `false` stands for no condition.
 *
 * @example
 * const byAda: Where<typeof schema, 'Book'> = { author: { name: 'Ada' } }
 */
export type Where<S extends Schema, E> = Condition<S, E> | readonly (Where<S, E> | false)[]

type ParentColumn<S extends Schema, E, R = Relations<S, E>> = {
  [K in keyof R]: R[K] extends { toMany: false; target: infer Target }
    ? `${K & string}.${keyof Inputs<S, Target> & string}`
    : never
}[keyof R]

type OrderName<S extends Schema, E> = [(keyof Inputs<S, E> & string) | ParentColumn<S, E>][0]
type OrderTerms<T> = T | readonly (T | readonly [T, Direction])[]
type OrderBy<S extends Schema, E> =
  OrderTerms<OrderName<S, E>> | Callback<S, E, OrderTerms<Expression<unknown>>>

/**
 * The include of a read from the database: relations, and at each level hidden columns and `$values`.
 *
 * @example
 * const withCount = {
 *   $values: (eb, author) => ({ bookCount: author.books.count() }),
 * } satisfies FindInclude<typeof schema, 'Author'>
 */
export type FindInclude<S extends Schema, E> = {
  readonly [K in keyof Relations<S, E>]?: true | FindInclude<S, Relations<S, E>[K]['target']>
} & { readonly [K in Outline<S, E>['hidden']]?: true } & {
  /** Read-only values and lists to put beside each object. */
  readonly $values?: Callback<S, E, Readonly<Record<string, Expression<unknown> | List<unknown> | boolean>>>
}

export type CheckedInclude<S extends Schema, E, I> = Checked<S, E, I, FindInclude<S, E>>

export interface DeletedOptions {
  /** Also read soft-deleted rows, at every level of the read. The default is false. */
  readonly withDeleted?: boolean
}

export interface IncludeOptions<S extends Schema, E, I> {
  /** The relations to load and read, with at most one query for each table and level, and `$values` to read beside them. */
  readonly include?: CheckedInclude<S, E, I>
}

/** Options of `get`. */
export interface GetOptions<S extends Schema, E, I> extends IncludeOptions<S, E, I>, DeletedOptions {
  /** Locks the rows of the entity itself until the transaction ends, and reads them anew. */
  readonly lock?: 'update' | 'share'
  /** What to do about a row that another transaction has locked. The default is `wait`. */
  readonly onLocked?: 'wait' | 'fail' | 'skip'
}

interface WhereOptions<S extends Schema, E> {
  /** Attributes and relations that must match, a function that gives a Kysely expression, or a list of these. */
  readonly where?: Where<S, E>
}

/** Options of `count`. */
export interface CountOptions<S extends Schema, E> extends WhereOptions<S, E>, DeletedOptions {}

/** Options of `track`. */
export interface TrackOptions<S extends Schema, E, I> extends IncludeOptions<S, E, I>, DeletedOptions {}

/** Options of `findOne`. */
export interface FilterOptions<S extends Schema, E, I> extends GetOptions<S, E, I>, CountOptions<S, E> {}

/** Options of a collection's `list`. */
export interface ListOptions<S extends Schema, E, I> extends IncludeOptions<S, E, I>, WhereOptions<S, E> {
  /** Attributes, also of a parent as in `author.name`, or expressions, each perhaps with a direction. The primary key breaks ties. */
  readonly orderBy?: OrderBy<S, E>
  readonly limit?: number
  readonly offset?: number
}

/** Options of `find` and `page`. */
export interface FindOptions<S extends Schema, E, I = None>
  extends GetOptions<S, E, I>, ListOptions<S, E, I> {
  /** Starts after this object in the order: one that was read, or an object with its key. */
  readonly after?: [Handle<NoInfer<E & string>> | Partial<Inputs<S, E>> | undefined][0]
}

/** Options of `stream`. */
export interface StreamOptions<S extends Schema, E, I> extends FilterOptions<S, E, I> {
  /** The default is 1,000. */
  readonly batchSize?: number
}

// What follows puts a sentence in the place of each mistake: see `Guide`.

type CheckedRelated<
  S extends Schema,
  R extends { target: unknown; family: unknown; toMany: boolean },
  W,
> = W extends Handle
  ? Handle<R['family'] & string>
  : W extends readonly unknown[]
    ? 'A relation takes one condition. Use a function for more'
    : W extends object
      ? CheckedCondition<S, R['target'], W>
      : R['toMany'] extends true
        ? object
        : object | null

type CheckedCondition<S extends Schema, E, W> = W extends AnyFunction
  ? (...given: never) => Expression<SqlBool>
  : W extends object
    ? {
        readonly [K in keyof W]?: K extends keyof Inputs<S, E>
          ? Inputs<S, E>[K]
          : K extends keyof Relations<S, E>
            ? CheckedRelated<S, Relations<S, E>[K], W[K]>
            : [keyof Inputs<S, E>] extends [never]
              ? unknown
              : Unknown<W, K, `${E & string} has no attribute ${K & string}`>
      }
    : object

type CheckedConditions<S extends Schema, E, W> = {
  readonly [K in keyof W]: [Exclude<W[K], object | false>] extends [never]
    ? CheckedWhere<S, E, Exclude<W[K], false>> | false
    : 'Only false leaves a condition out. Test with !== undefined'
}

type CheckedWhere<S extends Schema, E, W> = W extends readonly unknown[]
  ? readonly Where<S, E>[] extends W
    ? unknown
    : CheckedConditions<S, E, W>
  : CheckedCondition<S, E, W>

/** An argument with a function in it is checked once before it is inferred, and a mistake must not show then. */
type Lenient<Given, Plain> = [Given] extends [never] ? Plain | None : Plain

type GuidedWhere<S extends Schema, E, W> = Guide<E, W, CheckedWhere<S, E, W>, Lenient<W, Where<S, E>>>

type CheckedName<S extends Schema, E, T> =
  T extends OrderName<S, E>
    ? T
    : string extends T
      ? OrderName<S, E>
      : `${E & string} has no column ${T & string}`

type CheckedTerm<S extends Schema, E, T> = T extends readonly [infer Name, ...unknown[]]
  ? readonly [CheckedName<S, E, Name>, Direction]
  : T extends Direction
    ? T extends OrderName<S, E>
      ? T
      : 'Write a direction as in [[name, direction]]'
    : CheckedName<S, E, T>

type CheckedTerms<S extends Schema, E, T> = { readonly [K in keyof T]: CheckedTerm<S, E, T[K]> }

type CheckedOrder<S extends Schema, E, T> = T extends AnyFunction
  ? Extract<OrderBy<S, E>, AnyFunction>
  : T extends readonly unknown[]
    ? CheckedTerms<S, E, T>
    : T extends object
      ? 'Write a direction as in [[name, direction]]'
      : CheckedName<S, E, T>

type CheckedOption<S extends Schema, E, K, Given, Expected> = [Exclude<Expected, undefined>] extends [Given]
  ? Expected
  : K extends 'where'
    ? CheckedWhere<S, E, Exclude<Given, undefined>> | Extract<Given, undefined>
    : K extends 'orderBy'
      ? CheckedOrder<S, E, Exclude<Given, undefined>> | Extract<Given, undefined>
      : K extends 'after'
        ? [Given] extends [object | undefined]
          ? Expected
          : 'after takes an object, such as { id }'
        : Expected

/** The type of an argument that takes `Options`, where `O` is inferred to be what was given. */
export type Guided<S extends Schema, E, O, Options> = Guide<
  E,
  O,
  CheckedOptions<S, E, O, Options>,
  Lenient<O, Options>
>

type CheckedOptions<S extends Schema, E, O, Options> = O extends object
  ? {
      readonly [K in keyof O]: K extends keyof Options
        ? CheckedOption<S, E, K, O[K], Options[K]>
        : Unknown<O, K, `There is no option ${K & string}`>
    }
  : object
