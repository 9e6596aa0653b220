// A schema's tables as types, under the database's own names.
import type {
  ColumnKeys,
  EntityName,
  FieldsOf,
  FlagsOf,
  KindOf,
  NullOf,
  OptionsOf,
  SqlNameOf,
  TargetOf,
  TypesOf,
} from './infer.js'
import type { SnakeCase } from './naming.js'
import type { Schema } from './schema.js'

type DeclaredTable<S extends Schema, E> = S['~entities'][E & keyof S['~entities']]['~entity']['table']
type SchemaOption<Options> = Options extends { readonly schema: infer In } ? In : never

/** The name of an entity's table. */
export type TableName<S extends Schema, E> = [DeclaredTable<S, E>] extends [never]
  ? SnakeCase<E & string>
  : DeclaredTable<S, E>

/** A table's name, and also `schema.name` if its database schema is known. */
type Spellings<Name, In> =
  Name | (In extends string ? (string extends In ? never : `${In}.${Name & string}`) : never)

type SqlValue<C> = TypesOf<C>['sql'] | NullOf<C>

type KeyValue<F> = { [K in keyof F]: 'key' extends FlagsOf<F[K]> ? TypesOf<F[K]>['sql'] : never }[keyof F]

type KeyColumns<Names, F> = Record<
  (Names extends readonly (infer Name)[] ? Name : Names) & string,
  KeyValue<F>
>

type JoinsOf<S extends Schema, F> = {
  [K in keyof F]: 'manyToMany' extends KindOf<F[K]>
    ? OptionsOf<F[K]> extends { through: infer Table extends string; ownKey: infer Own; targetKey: infer Far }
      ? {
          table: Spellings<Table, SchemaOption<OptionsOf<F[K]>>>
          row: KeyColumns<Own, F> & KeyColumns<Far, FieldsOf<S, TargetOf<F[K]>>>
        }
      : never
    : never
}[keyof F]

/** A subtype has no table of its own. */
type WithTable<S extends Schema> = [S] extends [{ readonly '~subtypes': infer Families }]
  ? Exclude<EntityName<S>, Families[keyof Families]>
  : EntityName<S>

type AllJoins<S extends Schema> = { [E in WithTable<S>]: JoinsOf<S, FieldsOf<S, E>> }[WithTable<S>]

/** Kysely's `ColumnType`: what a column gives, takes on insert, and takes on update. */
type Access<Select, Insert, Update> = {
  readonly __select__: Select
  readonly __insert__: Insert
  readonly __update__: Update
}

type SqlColumn<C> =
  'readOnly' extends FlagsOf<C>
    ? Access<SqlValue<C>, never, never>
    : 'databaseDefault' extends FlagsOf<C>
      ? Access<SqlValue<C>, SqlValue<C> | undefined, SqlValue<C>>
      : SqlValue<C>

type Row<F, Mapping> = {
  [K in ColumnKeys<F> as SqlNameOf<K, F[K]>]: Mapping extends { readonly '~view': true }
    ? Access<SqlValue<F[K]>, never, never>
    : SqlColumn<F[K]>
}

type RowsByTable<S extends Schema> = {
  [E in WithTable<S> as Spellings<TableName<S, E>, SchemaOption<S['~entities'][E]['~entity']>>]: Row<
    FieldsOf<S, E>,
    S['~entities'][E]
  >
} & {
  [J in AllJoins<S> as (J & { table: string })['table']]: (J & { row: unknown })['row']
}

/**
 * The compiler works out the keys of a mapped type with `as` anew at each use, and Kysely asks for them all the time.
 * Those of this copy are worked out once.
 */
type WithSettledKeys<T> = { [K in keyof T]: T[K] }

export type SqlTables<S extends Schema> = WithSettledKeys<RowsByTable<S>>
