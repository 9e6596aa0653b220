// Runs a statement for each row, in order. A loop on the server does so in three round trips, however many there are.
import type { Job, RawResult, RawRow, Statement } from '../../sql/dialect.js'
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

/** Parameters that are the items of `varve_values`, from the second on. */
function loopParameters({ dialect }: Scope): Parameters {
  return new Parameters({ ...dialect, placeholder: (number) => `(varve_values ->> ${number})` })
}

/** Runs PL/pgSQL once for each list of values. What it appends to `varve_results` is read by {@link resultsOf}. */
function block(code: string, values: readonly (readonly unknown[])[]): Statement[] {
  const body =
    '#variable_conflict use_column\n' +
    'declare varve_values jsonb; varve_row record; varve_items json; varve_count bigint; varve_results json[] := array[]::json[]; begin ' +
    `for varve_values in select json_array_elements(current_setting(${SETTING})::json) loop ${code} end loop; ` +
    `perform set_config(${SETTING}, to_json(varve_results)::text, true); end`
  let quote = '$varve$'
  while (body.includes(quote)) quote = `$_${quote.slice(1)}`
  return [
    { sql: `select set_config(${SETTING}, $1::text, true) is null`, parameters: [JSON.stringify(values)] },
    { sql: `do ${quote} ${body} ${quote}`, parameters: [] },
    { sql: `select current_setting(${SETTING}) as c0`, parameters: [] },
  ]
}

function resultsOf<T>(results: readonly RawResult[]): T[] {
  return JSON.parse(results.at(-1)!.rows[0]!.c0 as string) as T[]
}

/** `finish` is given a result for each of the statements. */
export function eachRow(
  rows: readonly RowStatement[],
  { mayLoop }: Facts,
  scope: Scope,
  finish: Job['finish'],
): Job {
  if (rows.length <= ROUND_TRIPS || !mayLoop)
    return { statements: rows.map(({ text }) => scope.statement(text)), finish }
  const branches = new Map<string, number>()
  const values = rows.map(({ text, givesRow }) => {
    const parameters = loopParameters(scope)
    const sql = text(parameters) + (givesRow ? ' into varve_row; varve_items := to_json(varve_row);' : ';')
    if (!branches.has(sql)) branches.set(sql, branches.size)
    return [branches.get(sql), ...parameters.values]
  })
  const code =
    `varve_items := null; case (varve_values ->> 0)::integer ${Array.from(branches, ([sql, number]) => `when ${number} then ${sql}`).join(' ')} end case; ` +
    'get diagnostics varve_count = row_count; ' +
    'varve_results := array_append(varve_results, json_build_array(varve_count, varve_items));'
  const asResult = ([count, row]: [number, RawRow | null]): RawResult => ({
    numAffectedRows: BigInt(count),
    rows: count > 0 && row !== null ? [row] : [],
  })
  return {
    statements: block(code, values),
    finish: (results, run) => finish(resultsOf<[number, RawRow | null]>(results).map(asResult), run),
  }
}

/**
 * Runs `write` for each row of `select`, which it sees as `varve_row`. No row leaves the server unless it is
 * reported: `finish` is given those that were written, or all that were found.
 */
export function eachFound(
  select: (parameters: Parameters) => string,
  write: string,
  reported: 'none' | 'written' | 'found',
  scope: Scope,
  finish: (rows: RawRow[]) => ReturnType<Job['finish']>,
): Job {
  const parameters = loopParameters(scope)
  const append = 'varve_results := array_append(varve_results, to_json(varve_row));'
  const report = { none: '', written: `if found then ${append} end if;`, found: append }[reported]
  const code = `for varve_row in ${select(parameters)} loop ${write}; ${report} end loop;`
  return {
    statements: block(code, [[null, ...parameters.values]]),
    isComplete: true,
    finish: (results) => finish(resultsOf(results)),
  }
}
