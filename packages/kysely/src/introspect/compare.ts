import { type Schema, VarveError } from 'varve'
import { type Entity, modelOf, quoteName, type Table } from '#core'
import { asKysely, scopeOf } from '../dialects/index.js'
import { possibleTypes } from '../dialects/postgres/types.js'
import { translate } from '../run/errors.js'
import { joinColumns } from '../sql/joins.js'
import type { KyselyOrTransaction } from '../tables/types.js'
import { type CatalogTable, readCatalog } from './catalog.js'
import { compareColumns } from './compare-columns.js'
import { compareConstraints, compareJoin } from './compare-constraints.js'
import type { Finding, SchemaDifference } from './difference.js'

/** The other findings are about writes. */
const FAIL_READS: readonly Finding['code'][] = ['missing-column', 'type-mismatch']

/**
 * Lists the differences between a schema and a PostgreSQL database that can make a flush fail. The list is empty
 * when there are none. It reads the catalog alone, in one query.
 *
 * @example
 * for (const { message } of await compareSchema(kysely, schema)) console.error(message)
 */
export async function compareSchema<DB>(
  kysely: KyselyOrTransaction<DB>,
  schema: Schema,
): Promise<SchemaDifference[]> {
  const model = modelOf(schema)
  const scope = scopeOf(asKysely(kysely), model)
  if (scope.dialect.name !== 'postgres')
    throw new VarveError('unsupported', `compareSchema() reads PostgreSQL alone, not ${scope.dialect.name}.`)
  const catalog = await readCatalog(asKysely(kysely), {
    tables: [...model.entities, ...model.joins].map((table) => scope.table(table)),
    types: [
      ...new Set(
        model.entities.flatMap(({ columns }) => columns.flatMap((each) => possibleTypes(each, scope))),
      ),
    ],
  }).catch((error: unknown) => {
    throw translate(error, scope)
  })
  const byOid = new Map<unknown, CatalogTable>(catalog.tables.map((table) => [table.oid, table]))
  const find = (table: Table): CatalogTable | undefined =>
    byOid.get(catalog.tableOids.get(scope.table(table)))
  const tables = new Map(
    model.entities
      .filter((entity) => !entity.isView && find(entity))
      .map((entity) => [entity, find(entity)!]),
  )

  const report = (
    table: Table,
    entity: Entity | undefined,
    compare: (actual: CatalogTable) => Finding[],
  ): SchemaDifference[] => {
    const actual = find(table)
    const missing = `the ${entity?.isView ? 'view' : 'table'} ${scope.table(table)} does not exist. Create it, or correct its name or schema.`
    const findings: Finding[] = actual ? compare(actual) : [{ code: 'missing-table', message: missing }]
    return findings.map((finding) => ({
      ...finding,
      message: `${entity?.name ?? `Join table ${quoteName(table.table)}`}: ${finding.message}`,
      table: table.table,
      ...(entity && { entity: entity.name }),
    }))
  }
  // A view or a foreign table has no constraints to compare.
  return [
    ...model.entities.flatMap((entity) => {
      const expected = entity.columns.map((column) => ({ name: column.sqlName, column, isOwn: true }))
      return report(entity, entity, (actual) => [
        ...[...compareColumns(expected, actual, catalog, scope)].filter(
          ({ code }) => !entity.isView || FAIL_READS.includes(code),
        ),
        ...(actual.kind === 'table' && !entity.isView ? compareConstraints(entity, actual, tables) : []),
      ])
    }),
    ...model.joins.flatMap((join) => {
      const expected = joinColumns(join).map(({ name, column }) => ({ name, column, isOwn: false }))
      return report(join, undefined, (actual) => [
        ...compareColumns(expected, actual, catalog, scope),
        ...(actual.kind === 'table' ? compareJoin(join, actual, tables) : []),
      ])
    }),
  ]
}
