// What can be said of a row's values without the database. Each answer is yes, no, or undefined for "only it can tell".
import type { Column, Need, Stored } from '#core'
import type { OwnSql } from '../format/steps.js'
import { mayBeEqual, outlineOf } from './collation.js'
import { columnsIn } from './own-sql.js'
import { canonical, type Cells, type Table } from './tables.js'

export type Where = NonNullable<Need['where']>

export interface Condition {
  /** NULL stands for IS NULL. */
  readonly equal: Cells
  /** The rows that the session could see. */
  readonly where?: Where | undefined
  /** A caller's expression, which only the database can work out. */
  readonly expression?: OwnSql | undefined
}

export type Ordering = readonly (readonly [name: string, direction: 'asc' | 'desc'])[]

/** The types that every database compares and sorts as Varve does. */
const PLAIN_KINDS = ['integer', 'bigint', 'numeric', 'float', 'boolean', 'date', 'timestamp', 'timestamptz']

function isPlain({ type, definition }: Column): boolean {
  return PLAIN_KINDS.includes(type.kind) && definition.sqlType === undefined
}

function isText({ type, definition }: Column): boolean {
  return (
    (type.kind === 'text' || type.kind === 'enum') && /^(|.*(char|text).*)$/i.test(definition.sqlType ?? '')
  )
}

/** Values that the database may hold equal have the same bucket. */
export function bucketOf(table: Table, name: string, value: Stored): Stored {
  const column = table.columns.get(name)!
  const { type } = column
  if (value === null) return null
  if (table.redacted.has(name)) return ''
  if (
    type.kind === 'integer' ||
    type.kind === 'bigint' ||
    type.kind === 'uuid' ||
    type.kind === 'bytes' ||
    isPlain(column)
  )
    return canonical(column, value)
  return isText(column) ? outlineOf(value as string) : ''
}

function mayBeSame(table: Table, name: string, a: Stored, b: Stored): boolean {
  return a !== null && b !== null && isText(table.columns.get(name)!) && !table.redacted.has(name)
    ? mayBeEqual(a as string, b as string)
    : bucketOf(table, name, a) === bucketOf(table, name, b)
}

export function isSame(table: Table, name: string, a: Stored, b: Stored): boolean {
  const column = table.columns.get(name)
  return a === b || canonical(column, a) === canonical(column, b)
}

export function holds(table: Table, cells: Cells, equal: Cells): boolean | undefined {
  let answer: true | undefined = true
  for (const [name, value] of Object.entries(equal)) {
    const cell = cells[name]
    if (cell !== undefined && isSame(table, name, cell, value)) continue
    if (cell !== undefined && !mayBeSame(table, name, cell, value)) return false
    answer = undefined
  }
  return answer
}

export function meets(table: Table, cells: Cells, where: Where | undefined): boolean | undefined {
  let answer: true | undefined = true
  for (const [name, values] of Object.entries(where ?? {})) {
    const answers = values.map((value) => holds(table, cells, { [name]: value }))
    if (answers.includes(true)) continue
    if (!answers.includes(undefined)) return false
    answer = undefined
  }
  return answer
}

/** The same text for the same filter, which is empty for none. */
export function whereName(table: Table, where: Where | undefined): string {
  const parts = Object.entries(where ?? {}).map(([name, values]) => {
    const texts = values.map((value) => JSON.stringify(canonical(table.columns.get(name), value)))
    return ` and ${name} in (${texts.sort().join(', ')})`
  })
  return parts.sort().join('')
}

/** The same text for the same condition. */
export function conditionName(table: Table, { equal, where, expression }: Condition): string {
  const names = Object.keys(equal).sort()
  return (
    JSON.stringify([
      names.map((name) => [name, canonical(table.columns.get(name), equal[name]!)]),
      expression && [expression.sql, expression.parameters],
    ]) + whereName(table, where)
  )
}

/** A column that the schema lacks may be generated from any other. */
export function columnsDeciding(table: Table, { equal, where, expression }: Condition): Set<string> {
  const compared = Object.keys({ ...equal, ...where })
  if (expression === undefined) return new Set(compared)
  const spelt = (word: string): string[] =>
    [...table.columns].flatMap(([name, { sqlName }]) =>
      name.toLowerCase() === word || sqlName.toLowerCase() === word ? [name] : [],
    )
  const named = columnsIn(expression)?.map(spelt)
  const areMapped = named?.every((names) => names.length > 0)
  return new Set(areMapped ? [...compared, ...named!.flat()] : table.columns.keys())
}

/** The rows in the order of a query, which ends with the key. Text goes by a collation, and NULL by the dialect. */
export function inOrder(table: Table, rows: readonly Cells[], orderBy: Ordering): Cells[] | undefined {
  const terms = [...orderBy, ...table.key.map((name) => [name, 'asc'] as const)]
  let isKnown = true
  const sorted = rows.toSorted((a, b) => {
    for (const [name, direction] of terms) {
      const [column, left, right] = [table.columns.get(name)!, a[name]!, b[name]!]
      if (isSame(table, name, left, right)) continue
      isKnown &&= isPlain(column) && left !== null && right !== null && !table.redacted.has(name)
      if (!isKnown) return 0
      const order = column.codec.compare(left, right)
      if (order !== 0) return direction === 'asc' ? order : -order
    }
    return 0
  })
  return isKnown ? sorted : undefined
}
