// Varve's statements bypass plugins, which would rename its columns and the keys inside JSON. So it must qualify its
// tables itself, and learns how from what the plugins do to a query that is never run.
import { createQueryId, type Kysely, type SelectQueryNode, TableNode } from 'kysely'
import { VarveError } from 'varve'
import type { Model } from '#core'
import type { AnyTables } from '../sql/query.js'

/** The schema of `withSchema`, or of a plugin that does the like. */
export function schemaOf(kysely: Kysely<AnyTables>, { entities }: Model): string | undefined {
  try {
    return schemaGivenTo('probe', kysely)
  } catch (refusal) {
    // A plugin may refuse a table that it does not know. If it refuses these too, no guess is safe.
    const tables = entities.filter(({ schema }) => schema === undefined)
    const schemas = new Set(tables.map(({ table }) => schemaGivenTo(table, kysely)))
    if (schemas.size <= 1) return [...schemas][0]
    throw new VarveError(
      'unsupported',
      'A plugin puts the tables in different schemas, and Varve bypasses plugins. Give each entity its schema option.',
      { cause: refusal },
    )
  }
}

/** Each plugin gets a plain query, so that what one wraps or rewrites hides nothing from the next or from us. */
function schemaGivenTo(table: string, kysely: Kysely<AnyTables>): string | undefined {
  let schema: string | undefined
  for (const plugin of kysely.getExecutor().plugins) {
    const from = schema === undefined ? TableNode.create(table) : TableNode.createWithSchema(schema, table)
    const plain = kysely.withoutPlugins().selectFrom('probe').selectAll().limit(1).toOperationNode()
    const node: SelectQueryNode = { ...plain, from: { kind: 'FromNode', froms: [from] } }
    const changed = plugin.transformQuery({ node, queryId: createQueryId() }) as SelectQueryNode
    const sources = tablesIn([changed.from, changed.with])
    const named = sources.filter(({ identifier }) => fold(identifier.name).includes(fold(table)))
    const found = named.length > 0 ? named : sources.slice(0, 1)
    if (found.length > 0) schema = found.find((each) => each.schema !== undefined)?.schema?.name
  }
  return schema
}

function fold(name: string): string {
  return name.toLowerCase().replaceAll('_', '')
}

function tablesIn(node: unknown): TableNode['table'][] {
  if (typeof node !== 'object' || node === null) return []
  const { kind } = node as { kind?: unknown }
  if (kind === 'TableNode') return [(node as TableNode).table]
  // These hold the caller's values, or name a table only to name its column.
  if (kind === 'ValueNode' || kind === 'PrimitiveValueListNode' || kind === 'ReferenceNode') return []
  return Object.values(node).flatMap(tablesIn)
}
