// What the server knows of its tables.
import type { PlanStep } from 'varve'
import type { Table } from '#core'
import type { Verb } from '../../sql/batching.js'
import type { Facts } from '../../sql/chunked/syntax.js'
import type { Run } from '../../sql/dialect.js'
import { isHeld, notEnforced, reliancesOf } from '../../sql/reliance.js'
import type { Dialect, Parameters, Scope } from '../../sql/scope.js'
import { readText, text } from './values.js'

/** A view of information_schema, cut down to one table. */
export function catalogOf(view: string, table: Table, parameters: Parameters, scope: Scope): string {
  const schema = scope.schemaOf(table)
  const database = schema === undefined ? 'database()' : text(schema, parameters)
  const [inSchema, named] =
    view === 'triggers' ? ['event_object_schema', 'event_object_table'] : ['table_schema', 'table_name']
  return `information_schema.${view} where ${inSchema} = ${database} and ${named} = ${text(table.table, parameters)}`
}

const VERBS: readonly Verb[] = ['insert', 'update', 'delete']

/** What to select from each view, and from which of its rows. A trigger's body is hidden without the TRIGGER privilege. */
const QUESTIONS = {
  triggers: [
    `concat(lower(action_timing), ' ', lower(event_manipulation), ' ', coalesce(action_statement, ''))`,
    '',
  ],
  tables: ['table_type', ''],
  columns: ['column_name', ` and extra like '%auto_increment%'`],
  statistics: ['column_name', ` and index_name = 'PRIMARY' and seq_in_index = 1`],
}

export async function readFacts(tables: readonly Table[], scope: Scope, run: Run): Promise<Facts[]> {
  if (tables.length === 0) return []
  const { rows } = await run(
    scope.statement((parameters) =>
      tables
        .flatMap((table, place) =>
          Object.entries(QUESTIONS).map(
            ([view, [item, condition]]) =>
              `select '${place} ${view}' as c0, hex(${item}) as c1, concat(@@auto_increment_increment) as c2 ` +
              `from ${catalogOf(view, table, parameters, scope)}${condition}`,
          ),
        )
        .join(' union all '),
    ),
  )
  return tables.map((_, place) => {
    const answers = (view: keyof typeof QUESTIONS): string[] =>
      rows.filter(({ c0 }) => String(c0) === `${place} ${view}`).map(({ c1 }) => readText(String(c1)))
    const [triggers, [type], [column]] = [answers('triggers'), answers('tables'), answers('columns')]
    // The triggers of the tables under a view are not listed for it.
    const isView = type === 'VIEW'
    const mayAssign = (body: string): boolean =>
      body === '' ||
      body
        .toLowerCase()
        .split(/[\s.,:=()`";]+/)
        .some((word, at, words) => words[at - 1] === 'new' && column?.toLowerCase().startsWith(word))
    return {
      watched: VERBS.filter((verb) => isView || triggers.some((trigger) => trigger.split(' ')[1] === verb)),
      forbidden: [],
      // Every constraint is checked after each row.
      selfReferences: [],
      deferrable: [],
      takesOrderBy: !isView,
      triggerSetsKey: triggers.some(
        (trigger) =>
          trigger.startsWith('before insert ') && mayAssign(trigger.slice('before insert '.length)),
      ),
      keyStart: answers('statistics')[0],
      counter: { column, stride: BigInt(String(rows[0]?.c2 ?? 1)) },
    }
  })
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

export const describeTable: Dialect['describeTable'] = async (table, scope, run) => {
  const { rows } = await run(
    scope.statement((parameters) => {
      const schema = scope.schemaOf(table)
      return (
        `select 'column' as c0, hex(column_name) as c1 from ${catalogOf('columns', table, parameters, scope)} and coalesce(generation_expression, '') = '' ` +
        `union all select 'dependent', hex(table_name) from information_schema.referential_constraints where delete_rule not in ('RESTRICT', 'NO ACTION') ` +
        `and unique_constraint_schema = ${schema === undefined ? 'database()' : text(schema, parameters)} and referenced_table_name = ${text(table.table, parameters)}`
      )
    }),
  )
  const named = (kind: string): string[] =>
    rows.flatMap(({ c0, c1 }) => (String(c0) === kind ? readText(String(c1)) : []))
  return { columns: named('column'), dependents: named('dependent') }
}
