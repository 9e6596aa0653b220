// What the server knows of its tables.
import type { PlanStep } from '../../../../core/src/plan/plan.js'
import type { Table } from '../../../../core/src/schema/model.js'
import type { Run } from '../../sql/dialect.js'
import { isHeld, notEnforced, reliancesOf } from '../../sql/reliance.js'
import type { Parameters, Scope } from '../../sql/scope.js'
import { readText, text } from './values.js'

/** A view of information_schema, cut down to one table. */
export function catalogOf(view: string, table: Table, parameters: Parameters, scope: Scope): string {
  const schema = scope.schemaOf(table)
  const database = schema === undefined ? 'database()' : text(schema, parameters)
  return `information_schema.${view} where table_schema = ${database} and table_name = ${text(table.table, parameters)}`
}

export async function checkPlan(steps: readonly PlanStep[], scope: Scope, run: Run): Promise<void> {
  for (const reliance of reliancesOf(steps, scope)) {
    const { rows } = await run(
      scope.statement(
        (parameters) =>
          'select hex(column_name) as c0, hex(referenced_table_name) as c1, concat(@@foreign_key_checks + 0) as c2 ' +
          `from ${catalogOf('key_column_usage', reliance.child, parameters, scope)} and referenced_table_name is not null`,
      ),
    )
    if (
      !isHeld(
        reliance,
        rows.map((row) => [readText(String(row.c0)), readText(String(row.c1))]),
      )
    )
      throw notEnforced(reliance, 'the table has no such constraint (MyISAM keeps none)', 'Add it on InnoDB')
    if (String(rows[0]!.c2) === '0')
      throw notEnforced(reliance, 'foreign_key_checks is off on this connection', 'Switch it on')
  }
}
