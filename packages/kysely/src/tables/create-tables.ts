import type { Kysely } from 'kysely'
import type { Schema } from 'varve'
import { modelOf, type Table } from '#core'
import { asKysely, scopeOf } from '../dialects/index.js'
import { Connection } from '../run/connection.js'

/**
 * Creates the tables of a schema that do not exist yet, with their keys, constraints and foreign key indexes.
 * It is for tests and prototypes, and never alters a table: migrations are Kysely's.
 *
 * @example
 * await createTables(kysely, schema)
 */
export async function createTables(
  kysely: Pick<Kysely<never>, 'isTransaction'>,
  schema: Schema,
): Promise<void> {
  const model = modelOf(schema)
  const scope = scopeOf(asKysely(kysely), model)
  const connection = await Connection.begin(asKysely(kysely), scope, {
    model,
    isolation: undefined,
    readOnly: false,
    onBegin: undefined,
  })
  try {
    const missing: Table[] = []
    for (const table of [...model.entities, ...model.joins]) {
      const { rows } = await connection.run(scope.dialect.findTable(table, scope))
      if (rows.length === 0) missing.push(table)
    }
    for (const statement of scope.dialect.createTables(missing, scope)) await connection.command(statement)
  } catch (error) {
    await connection.rollback()
    throw error
  }
  await connection.commit()
}
