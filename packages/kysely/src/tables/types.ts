import type { ColumnType } from 'kysely'
import type { EntityName, Schema } from 'varve'
import type { AllJoins, ColumnKeys, FieldsOf, FlagsOf, SqlNameOf, SqlValue, TableName } from '#core'

type SqlColumn<C> =
  'readOnly' extends FlagsOf<C>
    ? ColumnType<SqlValue<C>, never, never>
    : 'databaseDefault' extends FlagsOf<C>
      ? ColumnType<SqlValue<C>, SqlValue<C> | undefined, SqlValue<C>>
      : SqlValue<C>

type Row<F> = { [K in ColumnKeys<F> as SqlNameOf<K, F[K]>]: SqlColumn<F[K]> }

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
