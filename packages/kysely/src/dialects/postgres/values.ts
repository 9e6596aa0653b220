// Values travel as text both ways, so that no type parser, time zone or DateStyle has a say.
import type { ColumnDefinition } from '../../../../core/src/schema/definition.js'
import type { Column } from '../../../../core/src/schema/model.js'
import { codecFor } from '../../../../core/src/values/codecs.js'
import { storeFloat } from '../../../../core/src/values/numbers.js'
import { storeBytes } from '../../../../core/src/values/scalars.js'
import { Mismatch, type Stored } from '../../../../core/src/values/stored.js'
import { cannotHold } from '../../sql/refusals.js'
import type { Parameters, Scope } from '../../sql/scope.js'
import { castType } from './types.js'

const NEEDS_ESCAPE = /["\\]/
const TEMPORAL = ['date', 'timestamp', 'timestamptz']

/** PGlite converts a parameter by its type, and passes the text of these on unchanged. */
const SENT_AS_IS = ['integer', 'bigint', 'numeric', 'text', 'uuid', 'enum']

function leafOf(definition: ColumnDefinition): ColumnDefinition {
  return definition.type.kind === 'array' ? leafOf(definition.type.element) : definition
}

function itemText(value: Stored | undefined): string {
  if (typeof value === 'string')
    return `"${NEEDS_ESCAPE.test(value) ? value.replace(/["\\]/g, '\\$&') : value}"`
  return value === null || value === undefined
    ? 'NULL'
    : typeof value === 'object'
      ? arrayText(value)
      : String(value)
}

function arrayText(items: readonly (Stored | undefined)[]): string {
  const isPlainNumbers = items.every((item) => typeof item === 'number')
  return `{${(isPlainNumbers ? items : items.map(itemText)).join(',')}}`
}

/**
 * How a value reaches its type. `unnest` would flatten arrays, so each is `text`. A type that we do not know is `boxed`
 * in an array of one item: it may be a composite or have a delimiter of its own, and if it is a domain, only its input
 * function refuses a value that is too long, where a cast from text would cut it.
 */
function carriage(column: Column, scope: Scope): 'plain' | 'text' | 'boxed' {
  if (column.type.kind !== 'array' && column.definition.sqlType === undefined) return 'plain'
  return castType(column, scope).endsWith(']') ? 'text' : 'boxed'
}

function textOf(column: Column, value: Stored, scope: Scope): string | null {
  if (!Array.isArray(value)) return value === null ? null : String(value)
  if (hasEmptyRow(value)) cannotHold(column, 'an empty array inside an array', 'Use a json column.', scope)
  return arrayText(value)
}

/** PostgreSQL would turn `[[]]` into `[]`. */
function hasEmptyRow(items: readonly Stored[]): boolean {
  return Array.isArray(items[0]) && (items[0].length === 0 || hasEmptyRow(items[0]))
}

/** One value of a column as a parameter. */
export function scalar(column: Column, value: Stored, parameters: Parameters, scope: Scope): string {
  const [type, text] = [castType(column, scope), textOf(column, value, scope)]
  return carriage(column, scope) === 'boxed'
    ? `(${parameters.add(arrayText([text]))}::${type}[])[1]`
    : `${parameters.add(text)}${SENT_AS_IS.includes(column.type.kind) ? '' : '::text'}::${type}`
}

/**
 * Many values of a column as one parameter for `unnest`. Read each with {@link unnested}. A row that has no use for
 * one gives undefined, which unlike null is not held against a domain.
 */
export function vector(
  column: Column,
  values: readonly (Stored | undefined)[],
  parameters: Parameters,
  scope: Scope,
): string {
  const way = carriage(column, scope)
  if (way === 'plain') return `${parameters.add(arrayText(values))}::${castType(column, scope)}[]`
  const items = values.map((value) => {
    if (value === undefined) return null
    return way === 'text' ? textOf(column, value, scope) : arrayText([textOf(column, value, scope)])
  })
  return `${parameters.add(arrayText(items))}::text[]`
}

export function unnested(column: Column, reference: string, scope: Scope): string {
  const way = carriage(column, scope)
  if (way === 'plain') return reference
  return way === 'text'
    ? `${reference}::${castType(column, scope)}`
    : `(${reference}::${castType(column, scope)}[])[1]`
}

/** A condition that an index can serve even beside an OR: the reference equals an item of the vector. */
export function equalsAny(
  column: Column,
  reference: string,
  items: string,
  scope: Scope,
): string | undefined {
  const way = carriage(column, scope)
  if (way === 'plain') return `${reference} = any(${items})`
  return way === 'text' || column.type.kind === 'array'
    ? undefined
    : `${reference} = any(array(select ${unnested(column, 'item', scope)} from unnest(${items}) item))`
}

/** The amounts of increments. They are not of the column's type, which may be a domain that has no negative values. */
export function amounts(
  column: Column,
  values: readonly (Stored | undefined)[],
  parameters: Parameters,
): string {
  const { kind } = column.type
  const type =
    column.definition.sqlType === 'money'
      ? 'numeric[]::money'
      : kind === 'numeric'
        ? kind
        : kind === 'float'
          ? 'float8'
          : 'bigint'
  return `${parameters.add(arrayText(values))}::${type}[]`
}

export function select({ type, definition }: Column, reference: string): string {
  const { type: leaf, sqlType = definition.sqlType } = leafOf(definition)
  const brackets = type.kind === 'array' ? '[]' : ''
  // to_json spells dates in ISO 8601 whatever the DateStyle.
  if (type.kind === 'timestamptz') return `btrim(to_json(${reference} at time zone 'UTC')::text, '"') || 'Z'`
  if (TEMPORAL.includes(leaf.kind))
    return type.kind === 'array' ? `to_json(${reference})::text` : `btrim(to_json(${reference})::text, '"')`
  // Below 1, extra_float_digits drops digits. It is then raised until the transaction ends.
  if (leaf.kind === 'float')
    return `case when (select current_setting('extra_float_digits')::int > 0) then ${reference}::text when set_config('extra_float_digits', '1', true) is not null then ${reference}::text end`
  // These casts take the currency off money, and the padding off the items of a char(n)[].
  if (sqlType !== undefined && leaf.kind === 'numeric') return `${reference}::numeric${brackets}::text`
  return sqlType !== undefined && leaf.kind === 'text' && brackets
    ? `${reference}::text[]::text`
    : `${reference}::text`
}

function decodeInteger(text: string): number {
  const value = Number(text)
  if (!Number.isSafeInteger(value)) throw new Mismatch('it is not a safe integer')
  return value
}

/** For a server whose bytea_output is `escape`. */
function decodeEscapedBytes(text: string): string {
  const bytes = text.match(/\\\d{3}|\\\\|./gs) ?? []
  return storeBytes(
    Uint8Array.from(bytes, (each) => (each.length === 4 ? parseInt(each.slice(1), 8) : each.charCodeAt(0))),
  )
}

function textDecoder({ type }: ColumnDefinition): (text: string) => Stored {
  switch (type.kind) {
    case 'integer':
      return decodeInteger
    case 'float':
      return (text) => storeFloat(Number(text))
    case 'boolean':
      return (text) => text[0] === 't'
    case 'bytes':
      return (text) => (text.startsWith('\\x') ? text : decodeEscapedBytes(text))
    case 'timestamptz':
      return (text) =>
        text.endsWith('yZ') ? text.slice(0, -1) : text.endsWith('CZ') ? `${text.slice(0, -4)}Z BC` : text
    default:
      return (text) => text
  }
}

const ARRAY_TOKEN = /[{}]|"[^"\\]*(?:\\.[^"\\]*)*"|[^{},"]+/gs

function parseArray(text: string, decode: (item: string) => Stored): Stored {
  const open: Stored[][] = [[]]
  // The text may start with its bounds, as in [0:1]={a,b}.
  for (const [token] of text.slice(text.indexOf('{')).matchAll(ARRAY_TOKEN)) {
    if (token === '{') {
      open.push([])
      continue
    }
    const item =
      token === '}'
        ? Object.freeze(open.pop()!)
        : token === 'NULL'
          ? null
          : decode(token[0] === '"' ? token.slice(1, -1).replace(/\\(.)/gs, '$1') : token)
    open.at(-1)!.push(item)
  }
  return open[0]![0]!
}

export function decoder({ type, definition }: Column): (raw: unknown) => Stored {
  if (type.kind !== 'array') return textDecoder(definition) as (raw: unknown) => Stored
  const leaf = leafOf(definition)
  if (TEMPORAL.includes(leaf.type.kind)) {
    const { revive } = codecFor(definition)
    return (raw) => revive(JSON.parse(raw as string))
  }
  const decode = textDecoder(leaf)
  return (raw) => parseArray(raw as string, decode)
}
