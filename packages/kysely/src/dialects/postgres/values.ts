// Values travel as text both ways, so that no type parser, time zone or DateStyle has a say.
import type { ColumnDefinition } from '../../../../core/src/schema/definition.js'
import type { Column } from '../../../../core/src/schema/model.js'
import { codecFor } from '../../../../core/src/values/codecs.js'
import { storeFloat } from '../../../../core/src/values/numbers.js'
import { storeBytes } from '../../../../core/src/values/scalars.js'
import { Mismatch, type Stored } from '../../../../core/src/values/stored.js'
import type { Parameters, Scope } from '../../sql/scope.js'
import { castType } from './types.js'

const NEEDS_ESCAPE = /["\\]/
const TEMPORAL = ['date', 'timestamp', 'timestamptz']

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
  return `{${items.map(itemText).join(',')}}`
}

/** One value of a column as a parameter. */
export function scalar(column: Column, value: Stored, parameters: Parameters, scope: Scope): string {
  const type = castType(column, scope)
  // Only a domain's input function refuses a value that is too long for it; a cast from text would cut it.
  if (column.definition.sqlType !== undefined && column.type.kind !== 'array')
    return `(${parameters.add(arrayText([value]))}::${type}[])[1]`
  const text = value === null ? null : typeof value === 'object' ? arrayText(value) : String(value)
  return `${parameters.add(text)}::text::${type}`
}

/** Many values of a column as one parameter for `unnest`. Read each with {@link unnested}. */
export function vector(
  column: Column,
  values: readonly (Stored | undefined)[],
  parameters: Parameters,
  scope: Scope,
): string {
  if (column.type.kind !== 'array')
    return `${parameters.add(arrayText(values))}::${castType(column, scope)}[]`
  // unnest would flatten an array of arrays, so each is a text.
  return `${parameters.add(arrayText(values.map((value) => (Array.isArray(value) ? arrayText(value) : value))))}::text[]`
}

export function unnested(column: Column, reference: string, scope: Scope): string {
  return column.type.kind === 'array' ? `${reference}::${castType(column, scope)}` : reference
}

export function select({ type, definition }: Column, reference: string): string {
  // to_json spells dates in ISO 8601 whatever the DateStyle.
  if (type.kind === 'timestamptz') return `btrim(to_json(${reference} at time zone 'UTC')::text, '"') || 'Z'`
  if (type.kind === 'array')
    return TEMPORAL.includes(leafOf(definition).type.kind)
      ? `to_json(${reference})::text`
      : `${reference}::text`
  return TEMPORAL.includes(type.kind) ? `btrim(to_json(${reference})::text, '"')` : `${reference}::text`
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
