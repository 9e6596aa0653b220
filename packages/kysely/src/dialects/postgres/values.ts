// Values travel as text both ways, so that no type parser, time zone or DateStyle has a say.
import {
  builtInCodec,
  type Column,
  type ColumnDefinition,
  leafOf,
  Mismatch,
  oddEscapesIn,
  type Stored,
} from '#core'
import { cannotHold } from '../../sql/refusals.js'
import type { Parameters, Scope } from '../../sql/scope.js'
import { TEMPORAL } from './select.js'
import { castType, isTypedByTable, literal, typeNameOf } from './types.js'

const NEEDS_ESCAPE = /["\\]/
const PLAIN_NUMBER =
  /^(?:numeric|decimal|dec|(?:small|big)?int(?:eger|[248])?|real|float[48]?|double precision)$/

/** PGlite converts a parameter by its type, and passes the text of these on unchanged. */
const SENT_AS_IS = ['integer', 'bigint', 'numeric', 'text', 'uuid', 'enum']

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
  return isTypedByTable(column, scope) || castType(column, scope).endsWith(']') ? 'text' : 'boxed'
}

function textOf(column: Column, value: Stored, scope: Scope): string | null {
  checkJson(column, value, scope)
  if (!Array.isArray(value)) return value === null ? null : String(value)
  if (hasEmptyRow(value)) cannotHold(column, 'an empty array inside an array', 'Use a json column.', scope)
  return arrayText(value)
}

function checkJson(column: Column, value: Stored | undefined, scope: Scope): void {
  if (leafOf(column.definition).type.kind !== 'json' || (typeNameOf(column) ?? 'jsonb') !== 'jsonb') return
  if (
    [value as unknown]
      .flat(Infinity)
      .some((text) => typeof text === 'string' && oddEscapesIn(text).length > 0)
  )
    cannotHold(
      column,
      'a NUL character or half of a surrogate pair in jsonb',
      "Remove it, or use sqlType('json').",
      scope,
    )
}

/** Turns an expression of the type text into the column's type, or if `boxed` into an array of that. */
function fromText(column: Column, text: string, boxed: boolean, scope: Scope): string {
  if (isTypedByTable(column, scope)) {
    // A row of NULLs as the base keeps the domains of the other columns from being checked.
    const table = scope.table(scope.ownerOf(column))
    return `(jsonb_populate_record(row((null::${table}).*)::${table}, jsonb_build_object(${literal(column.sqlName)}, ${text}))).${scope.column(column)}`
  }
  const type = `${castType(column, scope)}${boxed ? '[]' : ''}`
  if (!mayBeMoney(column)) return `${text}::${type}`
  // money is parsed by lc_monetary, where a point may group thousands. coalesce() sees through a domain.
  const isMoney = `pg_typeof(coalesce((null::${type})[1], null)) = 'money'::regtype`
  return `(select case when ${isMoney} then varve_text::numeric[]::money[]::text else varve_text end from coalesce(${text}) varve_text)::${type}`
}

function mayBeMoney(column: Column): boolean {
  return (
    leafOf(column.definition).type.kind === 'numeric' && !PLAIN_NUMBER.test(typeNameOf(column) ?? 'numeric')
  )
}

/** PostgreSQL would turn `[[]]` into `[]`. */
function hasEmptyRow(items: readonly Stored[]): boolean {
  return Array.isArray(items[0]) && (items[0].length === 0 || hasEmptyRow(items[0]))
}

/** One value of a column as a parameter. */
export function scalar(column: Column, value: Stored, parameters: Parameters, scope: Scope): string {
  const [type, text] = [castType(column, scope), textOf(column, value, scope)]
  const way = carriage(column, scope)
  if (way !== 'plain' && (isTypedByTable(column, scope) || mayBeMoney(column)))
    return unnested(column, `${parameters.add(way === 'boxed' ? arrayText([text]) : text)}::text`, scope)
  return way === 'boxed'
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
  if (way === 'plain' && column.type.kind === 'json') {
    for (const value of values) checkJson(column, value, scope)
    // postgres.js would encode a parameter of a JSON type once more.
    return `${parameters.add(arrayText(values))}::text::${castType(column, scope)}[]`
  }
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
    ? fromText(column, reference, false, scope)
    : `(${fromText(column, reference, true, scope)})[1]`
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
  return castType(column, scope).endsWith(']') || column.type.kind === 'array'
    ? undefined
    : `${reference} = any(array(select ${unnested(column, 'item', scope)} from unnest(${items}) item))`
}

/** Only jsonb has an equality and an order. */
export function comparable(column: Column, expression: string): string {
  if (leafOf(column.definition).type.kind !== 'json' || (typeNameOf(column) ?? 'jsonb') === 'jsonb')
    return expression
  return `${expression}::jsonb${column.type.kind === 'array' ? '[]' : ''}`
}

/** The amounts of increments. They are not of the column's type, which may be a domain that has no negative values. */
export function amounts(
  column: Column,
  values: readonly (Stored | undefined)[],
  parameters: Parameters,
): string {
  const { kind } = column.type
  const type =
    typeNameOf(column) === 'money'
      ? 'numeric[]::money'
      : kind === 'numeric'
        ? kind
        : kind === 'float'
          ? 'float8'
          : 'bigint'
  return `${parameters.add(arrayText(values))}::${type}[]`
}

function decodeInteger(text: string): number {
  const value = Number(text)
  if (!Number.isSafeInteger(value)) throw new Mismatch('it is not a safe integer')
  return value
}

/** For a server whose bytea_output is `escape`. */
function escapedBytes(text: string): Uint8Array {
  const bytes = text.match(/\\\d{3}|\\\\|./gs) ?? []
  return Uint8Array.from(bytes, (each) =>
    each.length === 4 ? parseInt(each.slice(1), 8) : each.charCodeAt(0),
  )
}

function textDecoder({ type }: ColumnDefinition): (text: string) => Stored {
  const { parse } = builtInCodec({ type })
  switch (type.kind) {
    case 'integer':
      return decodeInteger
    case 'float':
      return (text) => parse(Number(text))
    case 'boolean':
      return (text) => text[0] === 't'
    case 'bytes':
      return (text) => (text.startsWith('\\x') ? text : parse(escapedBytes(text)))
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
    const { revive } = builtInCodec(definition)
    return (raw) => revive(JSON.parse(raw as string))
  }
  const decode = textDecoder(leaf)
  return (raw) => parseArray(raw as string, decode)
}
