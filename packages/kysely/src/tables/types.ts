import type { Schema } from 'varve'
import type { SqlTables } from '#core'

/**
 * The Kysely database type of a schema, join tables included, under the database's own names.
 * A value's type is a union where drivers differ, since plain Kysely queries do not pass through Varve's codecs.
 *
 * @example
 * new Kysely<Tables<typeof schema>>({ dialect })
 */
export type Tables<S extends Schema> = SqlTables<S>
