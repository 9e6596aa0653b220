// What the text of a caller's SQL is certain not to do. Where the text leaves doubt, it may do anything.
import type { OwnSql } from '../format/steps.js'
import { is, mayBeName, type Token, tokensOf } from './sql-tokens.js'

/** The functions that read nothing but their arguments and write nothing, and the words that a parenthesis may follow. */
const HARMLESS_CALLS = new Set(
  `abs all and any array array_agg as avg between by case cast ceil char_length coalesce concat count date_trunc distinct else exists
   extract filter floor from greatest having in is join json_agg json_build_object jsonb_agg jsonb_build_object least length like ilike
   limit lower max min not nullif offset on or over rank round row row_number select string_agg substr substring sum then trim union
   upper using values when where
   age array_length array_to_string ascii bit_length bool_and bool_or btrim cardinality ceiling char character_length chr concat_ws
   date date_add date_format date_part date_sub datediff datetime day decimal dense_rank except exp first_value format group_concat hex
   if ifnull iif initcap instr intersect json_array json_array_length json_arrayagg json_extract json_group_array json_object
   json_unquote jsonb_array_length julianday lag last_value lead left ln locate log lpad ltrim md5 mod month ntile numeric
   octet_length position pow power regexp_replace repeat replace reverse right row_to_json rpad rtrim sign split_part sqrt starts_with
   stddev strftime strpos time to_char to_date to_json to_jsonb to_number to_timestamp total translate trunc varchar variance year`.split(
    /\s+/,
  ),
)

/** The words of a condition that name no column. */
const KEYWORDS = new Set(
  `and as asc between by case desc distinct else end escape false from ilike in is like not null or order select then true when
   where`.split(/\s+/),
)

/** The first function that it calls of which nothing is known. */
export function unknownCall(sql: string): string | undefined {
  return [...sql.matchAll(/([\w$]+)["`]?\s*\(/g)]
    .map(([, name]) => name!)
    .find((name) => !HARMLESS_CALLS.has(name.toLowerCase()))
}

function callsOnlyHarmless(sql: string): boolean {
  return unknownCall(sql) === undefined
}

export function onlyReads({ sql }: OwnSql): boolean {
  return /^\s*select\b/i.test(sql) && !/\binto\b|;\s*\S/i.test(sql) && callsOnlyHarmless(sql)
}

/** Whether a condition may depend on other rows than the one that it tests. */
export function looksElsewhere(expression: OwnSql | undefined): boolean {
  return (
    expression !== undefined &&
    (/.\b(select|table)\b/is.test(expression.sql) || !callsOnlyHarmless(expression.sql))
  )
}

/** The places at which a table is due: after FROM and JOIN, and after each comma of a FROM list. */
function placesOfSources(tokens: readonly Token[]): number[] {
  /** For each open parenthesis, whether its FROM clause is being read. */
  const inFrom = [false]
  return tokens.flatMap((token, at) => {
    if (is(token, '(')) inFrom.push(false)
    else if (is(token, ')')) inFrom.pop()
    else if (is(token, 'from', 'where', 'group', 'order', 'select')) inFrom.splice(-1, 1, is(token, 'from'))
    const isDue =
      is(token, 'from', 'join', 'straight_join') ||
      (is(token, ',') && inFrom.at(-1)) ||
      // SQLite has `IN table`.
      (is(token, 'in') && mayBeName(tokens[at + 1]))
    return isDue ? [at + 1] : []
  })
}

/** The tables that it reads, in lower case. Undefined if it may read from anything else. */
export function sourcesOf({ sql }: OwnSql): string[] | undefined {
  const tokens = tokensOf(sql)
  if (tokens === undefined || tokens.some((token) => is(token, 'table')) || !callsOnlyHarmless(sql))
    return undefined
  const places = placesOfSources(tokens)
  const arePlain = places.every((at) => mayBeName(tokens[at]) && !is(tokens[at + 1], '.', '('))
  return arePlain ? places.map((at) => tokens[at]!.text) : undefined
}

/** All that may be a column in a condition, in lower case. Undefined if it may read any. */
export function columnsIn({ sql }: OwnSql): string[] | undefined {
  const tokens = tokensOf(sql)
  if (tokens === undefined || tokens.some((token, at) => is(token, '.') && is(tokens[at + 1], '*')))
    return undefined
  const sources = placesOfSources(tokens).slice(0, 1)
  return tokens.flatMap((token, at) => {
    const isKeyword = token.kind === 'word' && KEYWORDS.has(token.text)
    const isOther = sources.includes(at) || is(tokens[at + 1], '.', '(') || is(tokens[at - 1], 'as', ':')
    return mayBeName(token) && !isKeyword && !isOther ? [token.text] : []
  })
}

/** Whether its result may have columns of a table that it does not name: by `*`, or by a whole row as a value. */
export function takesWholeRows({ sql }: OwnSql, table: string): boolean {
  const tokens = tokensOf(sql)
  if (tokens === undefined) return sql.toLowerCase().includes(table)
  const sources = new Set(placesOfSources(tokens))
  const named = tokens.flatMap((token, at) => (mayBeName(token) && token.text === table ? [at] : []))
  const aliases = named.map((at) => tokens[at + (is(tokens[at + 1], 'as') ? 2 : 1)]).filter(mayBeName)
  const names = new Set([table, ...aliases.map(({ text }) => text)])
  const isWhole = (token: Token, at: number): boolean =>
    is(token, '*')
      ? is(tokens[at - 1], '.', ',', 'select', 'returning') || is(tokens[at + 1], ',', 'from')
      : mayBeName(token) &&
        names.has(token.text) &&
        !sources.has(at) &&
        is(tokens[at - 1], '(', ',', 'select', 'distinct', 'returning') &&
        !is(tokens[at + 1], '.')
  return named.length > 0 && tokens.some(isWhole)
}
