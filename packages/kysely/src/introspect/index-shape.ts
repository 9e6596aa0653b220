// Reads a partial or expression index from the text that PostgreSQL prints, as far as a schema can say it.
import { type ColumnDefinition, isParsedText } from '#core'
import type { CatalogIndex } from './catalog.js'

type Constant = string | boolean | null

/** Passed by one of the values, or if it is `negated` by any other but NULL. A number is its digits. */
export interface IndexTest {
  readonly column: string
  readonly values: readonly Constant[]
  readonly negated: boolean
}

export interface IndexShape {
  readonly columns: readonly string[]
  readonly lowered: readonly string[]
  readonly where: readonly IndexTest[]
}

const NAME = String.raw`(?:[a-z_][a-z\d_$]*|"(?:[^"]|"")+")`
const TEXT = `'(?:[^']|'')*'`
const CAST = String.raw`::(?:${NAME}\.)?${NAME}(?: varying)?`
const COLUMN = String.raw`(?:(${NAME})|\((${NAME})\)::text)`
const CONSTANT = String.raw`(?:${TEXT}${CAST}|\(${TEXT}${CAST}\)${CAST}|\d+|\(\d+\)${CAST}|true|false)`
const LIST = String.raw`ARRAY\[${CONSTANT}(?:, ${CONSTANT})*\]`

const TERM = new RegExp(String.raw`^(?:(${NAME})|lower\(${COLUMN}\))$`)
const TEST = new RegExp(`^(NOT )?${COLUMN}(?: (.+))?$`, 's')
const COMPARISON = new RegExp(
  String.raw`^(?:(?:=|<>) ${CONSTANT}|(?:= ANY|<> ALL) \((?:${LIST}|\(${LIST}\)::text\[\])\))$`,
)
const CONSTANTS = new RegExp(String.raw`${CAST}|(${TEXT}|\d+|true|false)`, 'g')
const IS: ReadonlyMap<string, Omit<IndexTest, 'column'>> = new Map([
  ['IS NULL', { values: [null], negated: false }],
  ['IS NOT NULL', { values: [null], negated: true }],
  ['IS TRUE', { values: [true], negated: false }],
  ['IS FALSE', { values: [false], negated: false }],
  ['IS NOT TRUE', { values: [false, null], negated: false }],
  ['IS NOT FALSE', { values: [true, null], negated: false }],
])

/** Undefined for an index that is more than columns, `lower` and tests against constants. */
export function shapeOf({ oddity, terms, predicate }: CatalogIndex): IndexShape | undefined {
  if (oddity !== 'partial' && oddity !== 'expression') return undefined
  const matches = terms.map((term) => TERM.exec(term))
  const where = predicate === null ? [] : operandsOf(predicate, 'AND').map(testOf)
  if (!matches.every((match) => match !== null) || !where.every((test) => test !== undefined))
    return undefined
  const columns = matches.map(([, plain, lowered, cast]) => unquoted(plain ?? lowered ?? cast!))
  const isRepeated = (names: readonly string[]): boolean => new Set(names).size < names.length
  if (isRepeated(columns) || isRepeated(where.map(({ column }) => column))) return undefined
  return { columns, lowered: columns.filter((_, at) => matches[at]![1] === undefined), where }
}

/** Whether `defineSchema` would take it, over columns that are declared so. */
export function canDeclare(
  { columns, lowered, where }: IndexShape,
  definitionOf: (column: string) => ColumnDefinition | undefined,
): boolean {
  const isText = (column: ColumnDefinition): boolean => column.type.kind === 'text' && !isParsedText(column)
  const fits = ({ type, nullable }: ColumnDefinition, value: Constant): boolean => {
    if (value === null) return nullable === true
    if (typeof value === 'boolean') return type.kind === 'boolean'
    if (type.kind === 'text') return [...value].length <= (type.length ?? Infinity)
    if (type.kind === 'enum') return type.values.includes(value)
    return type.kind === 'bigint'
      ? /^-?\d{1,18}$/.test(value)
      : type.kind === 'integer' && /^-?\d{1,9}$/.test(value)
  }
  return (
    [...columns, ...where.map(({ column }) => column)].every(definitionOf) &&
    lowered.every((name) => isText(definitionOf(name)!)) &&
    where.every(({ column, values }) => values.every((value) => fits(definitionOf(column)!, value)))
  )
}

/** The same text for indexes that cover the same rows and compare them alike. */
export function signatureOf({ columns, lowered, where }: IndexShape): string {
  const tests = where.map(({ column, values, negated }) => {
    const constants = values.filter((value) => !negated || value !== null)
    const isOther = negated && constants.length === 1 && typeof constants[0] === 'boolean'
    return JSON.stringify(isOther ? [column, [!constants[0]], false] : [column, constants.sort(), negated])
  })
  return JSON.stringify([columns.toSorted(), lowered.toSorted(), tests.sort()])
}

function unquoted(text: string): string {
  const quote = text[0]!
  return quote === '"' || quote === "'" ? text.slice(1, -1).replaceAll(quote + quote, quote) : text
}

/** The server puts every operation in parentheses. The operands come without theirs. */
function operandsOf(text: string, operator: 'AND' | 'OR'): string[] {
  if (!text.startsWith('(') || !text.endsWith(')')) return [text]
  const parts: string[] = []
  let [depth, start] = [0, 1]
  for (const { 0: token, index } of text.matchAll(/'[^']*'|"[^"]*"|[()]| AND | OR /g)) {
    depth += token === '(' ? 1 : token === ')' ? -1 : 0
    if (depth === 0 && index < text.length - 1) return [text]
    if (depth !== 1 || token !== ` ${operator} `) continue
    parts.push(text.slice(start, index))
    start = index + token.length
  }
  const last = text.slice(start, -1)
  return parts.length === 0 ? [last] : [...parts, last].flatMap((part) => operandsOf(part, operator))
}

/** Alternatives count only if they list values of one column. */
function testOf(text: string): IndexTest | undefined {
  const [first, ...others] = operandsOf(`(${text})`, 'OR').map(simpleTestOf)
  if (first === undefined || others.length === 0) return first
  const isList = [first, ...others].every((each) => each?.column === first.column && !each.negated)
  return isList ? { ...first, values: [first, ...others].flatMap((each) => each!.values) } : undefined
}

function simpleTestOf(text: string): IndexTest | undefined {
  const [, not, plain, cast, rest] = TEST.exec(text) ?? []
  if ((plain ?? cast) === undefined) return undefined
  const column = unquoted(plain ?? cast!)
  if (rest === undefined) return { column, values: [not === undefined], negated: false }
  if (not !== undefined) return undefined
  if (IS.has(rest)) return { column, ...IS.get(rest)! }
  if (!COMPARISON.test(rest)) return undefined
  const values = [...rest.matchAll(CONSTANTS)].flatMap(([, constant]): Constant[] =>
    constant === undefined ? [] : [constant === 'true' || (constant !== 'false' && unquoted(constant))],
  )
  return { column, values, negated: rest.startsWith('<>') }
}
