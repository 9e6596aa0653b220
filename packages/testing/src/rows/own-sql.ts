// What the text of a caller's SQL is certain not to do. Where the text leaves doubt, it may do anything.
import type { OwnSql } from '../format/steps.js'

/** The functions that read nothing but their arguments and write nothing, and the words that a parenthesis may follow. */
const HARMLESS_CALLS = new Set(
  `abs all and any array array_agg as avg between by case cast ceil char_length coalesce concat count date_trunc distinct else exists
   extract filter floor from greatest having in is join json_agg json_build_object jsonb_agg jsonb_build_object least length like ilike
   limit lower max min not nullif offset on or over rank round row row_number select string_agg substr substring sum then trim union
   upper using values when where`.split(/\s+/),
)

function callsOnlyHarmless(sql: string): boolean {
  return [...sql.matchAll(/([\w$]+)["`]?\s*\(/g)].every(([, name]) => HARMLESS_CALLS.has(name!.toLowerCase()))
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

/** The names after each FROM and JOIN, in lower case. Undefined if it may read from anything else. */
export function sourcesOf({ sql }: OwnSql): string[] | undefined {
  const hasList = /\bfrom\b(?:(?!\b(?:where|group|order|select)\b)[^])*,/i.test(sql)
  if (hasList || /\btable\b/i.test(sql) || !callsOnlyHarmless(sql)) return undefined
  const names = [...sql.matchAll(/\b(?:from|join)\b\s*(?:["`]?(\w+)["`]?(?![\w"`.]))?/gi)].map(([, name]) =>
    name?.toLowerCase(),
  )
  return names.every((name) => name !== undefined) ? names : undefined
}
