import type { ColumnType } from 'kysely'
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
} from '../../core/src/schema/infer.js'
import type { SnakeCase } from '../../core/src/schema/naming.js'
import type { Schema } from '../../core/src/schema/schema.js'

type DeclaredTable<S extends Schema, E> = S['~entities'][E & keyof S['~entities']]['~entity']['table']

/** The name of an entity's table. */
export type TableName<S extends Schema, E> = [DeclaredTable<S, E>] extends [never]
  ? SnakeCase<E & string>
  : DeclaredTable<S, E>

type SqlValue<C> = TypesOf<C>['sql'] | NullOf<C>

type SqlColumn<C> =
  'readOnly' extends FlagsOf<C>
    ? ColumnType<SqlValue<C>, never, never>
    : 'databaseDefault' extends FlagsOf<C>
      ? ColumnType<SqlValue<C>, SqlValue<C> | undefined, SqlValue<C>>
      : SqlValue<C>

type Row<F> = { [K in ColumnKeys<F> as SqlNameOf<K, F[K]>]: SqlColumn<F[K]> }

type KeyValue<F> = { [K in keyof F]: 'key' extends FlagsOf<F[K]> ? TypesOf<F[K]>['sql'] : never }[keyof F]

type KeyColumns<Names, F> = Record<
  (Names extends readonly (infer Name)[] ? Name : Names) & string,
  KeyValue<F>
>

type JoinsOf<S extends Schema, F> = {
  [K in keyof F]: 'manyToMany' extends KindOf<F[K]>
    ? OptionsOf<F[K]> extends { through: infer Table extends string; ownKey: infer Own; targetKey: infer Far }
      ? { table: Table; row: KeyColumns<Own, F> & KeyColumns<Far, FieldsOf<S, TargetOf<F[K]>>> }
      : never
    : never
}[keyof F]

type AllJoins<S extends Schema> = { [E in EntityName<S>]: JoinsOf<S, FieldsOf<S, E>> }[EntityName<S>]

/**
 * The Kysely database type of a schema, join tables included, under the database's own names.
 * A value's type is a union where drivers differ, since plain Kysely queries do not pass through Varve's codecs.
 *
 * @example
 * new Kysely<Tables<typeof schema>>({ dialect })
 */
export type Tables<S extends Schema> = {
  [E in EntityName<S> as TableName<S, E>]: Row<FieldsOf<S, E>>
} & {
  [J in AllJoins<S> as (J & { table: string })['table']]: (J & { row: unknown })['row']
}
