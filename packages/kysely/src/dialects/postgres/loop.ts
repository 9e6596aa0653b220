// Runs a statement for each row, in order. A loop on the server does so in three round trips, however many there are.
import type { Job, RawResult, RawRow } from '../../sql/dialect.js'
import { Parameters, type Scope } from '../../sql/scope.js'
import type { Facts } from './catalog.js'

export interface RowStatement {
  text(parameters: Parameters): string
  /** It is a SELECT, or has RETURNING. */
  readonly givesRow: boolean
}

const ROUND_TRIPS = 3
/** A DO block takes no parameters and gives no rows, so both pass through a setting that ends with the transaction. */
const SETTING = `'varve.rows'`

/** `finish` is given a result for each of the statements. */
export function eachRow(
  rows: readonly RowStatement[],
  { mayLoop }: Facts,
  scope: Scope,
  finish: Job['finish'],
): Job {
  if (rows.length <= ROUND_TRIPS || !mayLoop)
    return { statements: rows.map(({ text }) => scope.statement(text)), finish }
  const inLoop = { ...scope.dialect, placeholder: (number: number) => `(varve_values ->> ${number})` }
  const branches = new Map<string, number>()
  const values = rows.map(({ text, givesRow }) => {
    const parameters = new Parameters(inLoop)
    const sql = givesRow
      ? `${text(parameters)} into varve_row; varve_items := to_json(varve_row);`
      : `${text(parameters)};`
    if (!branches.has(sql)) branches.set(sql, branches.size)
    return [branches.get(sql), ...parameters.values]
  })
  const body =
    '#variable_conflict use_column\n' +
    'declare varve_values jsonb; varve_row record; varve_items json; varve_count bigint; varve_results json[]; begin ' +
    `for varve_values in select json_array_elements(current_setting(${SETTING})::json) loop varve_items := null; ` +
    `case (varve_values ->> 0)::integer ${Array.from(branches, ([sql, number]) => `when ${number} then ${sql}`).join(' ')} end case; ` +
    'get diagnostics varve_count = row_count; ' +
    'varve_results := array_append(varve_results, json_build_array(varve_count, varve_items)); end loop; ' +
    `perform set_config(${SETTING}, to_json(varve_results)::text, true); end`
  let quote = '$varve$'
  while (body.includes(quote)) quote = `$_${quote.slice(1)}`
  return {
    statements: [
      { sql: `select set_config(${SETTING}, $1::text, true) is null`, parameters: [JSON.stringify(values)] },
      { sql: `do ${quote} ${body} ${quote}`, parameters: [] },
      { sql: `select current_setting(${SETTING}) as c0`, parameters: [] },
    ],
    finish(results, run) {
      const outcomes = JSON.parse(results[2]!.rows[0]!.c0 as string) as [number, RawRow | null][]
      return finish(
        outcomes.map(([count, row]): RawResult => ({
          numAffectedRows: BigInt(count),
          rows: count > 0 && row !== null ? [row] : [],
        })),
        run,
      )
    },
  }
}
