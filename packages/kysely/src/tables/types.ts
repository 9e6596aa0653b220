import type { Kysely } from 'kysely'
import type { Schema } from 'varve'
import type { SqlTables } from '#core'

/**
 * The Kysely database type of a schema, join tables included, under the database's own names. A table in another
 * database schema is there as `'sales.person'` and as `'person'`.
 * A value's type is a union where drivers differ, since plain Kysely queries do not pass through Varve's codecs.
 *
 * @example
 * new Kysely<Tables<typeof schema>>({ dialect })
 */
export type Tables<S extends Schema> = SqlTables<S>

/**
 * A Kysely instance or any kind of its transactions. Only `dynamic` tells the tables: to infer them from a whole
 * subclass, the compiler would compare every query builder over every table, and give up at about a hundred.
 */
export type KyselyOrTransaction<DB> = Pick<Kysely<DB>, 'dynamic' | 'isTransaction'>
