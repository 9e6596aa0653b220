// What the database knows of its tables.
import type { PlanStep } from 'varve'
import type { Table } from '#core'
import { PLAIN_TABLE } from '../../sql/batching.js'
import type { Facts } from '../../sql/chunked/syntax.js'
import type { Run } from '../../sql/dialect.js'
import { isHeld, notEnforced, reliancesOf } from '../../sql/reliance.js'
import type { Dialect, Scope } from '../../sql/scope.js'

export async function checkPlan(
  steps: readonly PlanStep[],
  readsFacts: boolean,
  scope: Scope,
  run: Run,
): Promise<void> {
  const reliances = reliancesOf(steps, scope)
  const [first] = steps
  if (first === undefined) return
  // SQLite waits for another writer only if this transaction has not read yet, so the write lock is taken first.
  if (
    readsFacts ||
    reliances.length > 0 ||
    (first.kind !== 'insert' && first.kind !== 'upsert' && !('table' in first))
  )
    await run({ sql: `delete from ${scope.table(scope.entity(first.entity))} where 0`, parameters: [] })
  for (const reliance of reliances) {
    const { rows } = await run({
      sql: 'select "from" as c0, "table" as c1, foreign_keys as c2 from pragma_foreign_key_list(?, ?), pragma_foreign_keys',
      parameters: [reliance.child.table, scope.schemaOf(reliance.child) ?? null],
    })
    if (
      !isHeld(
        reliance,
        rows.map((row) => [String(row.c0), String(row.c1)]),
      )
    )
      throw notEnforced(reliance, 'the table has no such constraint', 'Add it')
    if (Number(rows[0]!.c2) === 0)
      throw notEnforced(
        reliance,
        'this connection does not enforce foreign keys',
        'Run PRAGMA foreign_keys = ON when you open it',
      )
  }
}

export async function readFacts(tables: readonly Table[], scope: Scope, run: Run): Promise<Facts[]> {
  if (tables.length === 0) return []
  const { rows } = await run(
    scope.statement((parameters) => {
      const items = tables.map((table, place) => {
        const schema = scope.schemaOf(table)
        const has = (type: string, database: string): string =>
          `exists (select 1 from ${scope.dialect.quote(database)}.sqlite_master where type = '${type}' and tbl_name = ${parameters.add(table.table)} collate nocase)`
        // A name without a schema may be that of a table in an attached database, whose triggers are not seen here.
        const isPlain = `${has('table', schema ?? 'main')} and not ${has('trigger', schema ?? 'main')} and not ${has('trigger', 'temp')}`
        const selfReferences =
          `select json_group_array("from") from pragma_foreign_key_list(${parameters.add(table.table)}, ${parameters.add(schema ?? null)}) ` +
          `where "table" = ${parameters.add(table.table)} collate nocase`
        return `(${place}, ${isPlain}, (${selfReferences}))`
      })
      return `select column1 as c0, column2 as c1, column3 as c2 from (values ${items.join(', ')})`
    }),
  )
  const facts: Facts[] = []
  for (const { c0, c1, c2 } of rows) {
    facts[Number(c0)] = {
      ...PLAIN_TABLE,
      watched: Number(c1) === 1 ? [] : ['insert', 'update', 'delete'],
      selfReferences: JSON.parse(String(c2)) as string[],
      takesOrderBy: false,
    }
  }
  return facts
}

export const describeTable: Dialect['describeTable'] = async (table, scope, run) => {
  const schema = scope.schemaOf(table) ?? 'main'
  const { rows } = await run({
    sql:
      `select 'column' as c0, name as c1 from pragma_table_info(?, ?) union all ` +
      `select 'dependent', m.name from ${scope.dialect.quote(schema)}.sqlite_master m, pragma_foreign_key_list(m.name, ?) f ` +
      `where m.type = 'table' and f.seq = 0 and f."table" = ? collate nocase and f.on_delete not in ('RESTRICT', 'NO ACTION')`,
    parameters: [table.table, scope.schemaOf(table) ?? null, schema, table.table],
  })
  const named = (kind: string): string[] => rows.flatMap(({ c0, c1 }) => (c0 === kind ? String(c1) : []))
  return { columns: named('column'), dependents: named('dependent') }
}
