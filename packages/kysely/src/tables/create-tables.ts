import type { Kysely } from 'kysely'
import type { Schema } from 'varve'
import { type Entity, modelOf, type Table } from '#core'
import { asKysely, scopeOf } from '../dialects/index.js'
import { Connection } from '../run/connection.js'
import { createView } from './create-view.js'

/**
 * Creates the tables of a schema that do not exist yet, with their keys, constraints and foreign key indexes.
 * Then it creates the views that have `sql`, in their order.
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
    const views = [...model.entityByName.values()].filter(
      (entity) => entity.isView && missing.includes(entity),
    )
    const tables = missing.filter((table) => !views.includes(table as Entity))
    const statements = [
      ...scope.dialect.createTables(tables, scope),
      ...views.flatMap((view) => createView(view, scope)),
    ]
    for (const statement of statements) await connection.command(statement)
  } catch (error) {
    await connection.rollback()
    throw error
  }
  await connection.commit()
}
