// SQLite keeps integers, doubles, text and blobs. Every other type is spelt in one of those.
import { builtInCodec, type Column, isAtomic, type PlanValue, type Stored, withoutTrailingZeros } from '#core'
import { momentText, textDecoder } from '../../sql/portable.js'
import { cannotHold } from '../../sql/refusals.js'
import type { Parameters, Scope } from '../../sql/scope.js'
import { decimalSortKey } from './decimal-order.js'
import { checkKeyForm, hasForms, isAmongInAnyForm } from './key-forms.js'

const EXACT_DIGITS = 15
const SMALLEST_EXACT = 1e-300
const WHOLE = /^-?\d+$/

/** Whether SQLite leaves text as it is in a column of this declared type. */
export function keepsText(sqlType: string | undefined): boolean {
  return /char|clob|text/i.test(sqlType ?? '') && !/int/i.test(sqlType!)
}

function fits64Bits(text: string): boolean {
  return BigInt.asIntN(64, BigInt(text)) === BigInt(text)
}

/** A number where that is exact, so that SQL can compare and add it. Else a blob of digits, which no affinity rounds. */
function decimal(column: Column, stored: string, parameters: Parameters, scope: Scope): string {
  if (/^(?:NaN|-?Infinity)$/.test(stored))
    cannotHold(column, 'NaN or an infinity in a numeric', 'Use NULL instead.', scope)
  if (keepsText(column.definition.sqlType)) return parameters.add(stored)
  const text = withoutTrailingZeros(stored)
  if (WHOLE.test(text) && fits64Bits(text)) return parameters.add(BigInt(text))
  const isExact =
    text.replace(/^[-0.]+|\./g, '').length <= EXACT_DIGITS && Math.abs(Number(text)) > SMALLEST_EXACT
  return isExact ? parameters.add(Number(text)) : `cast(${parameters.add(text)} as blob)`
}

export function value(column: Column, stored: Stored, parameters: Parameters, scope: Scope): string {
  if (stored === null) return parameters.add(null)
  const text = stored as string
  switch (column.type.kind) {
    case 'integer':
    case 'boolean':
      // The driver binds a number as a double. Text here is a key that toSql only names.
      return parameters.add(typeof stored === 'string' ? stored : BigInt(stored as number))
    case 'bigint':
      if (!WHOLE.test(text)) return parameters.add(text)
      if (!fits64Bits(text))
        cannotHold(column, 'an unsigned integer of 64 bits', 'Declare it numeric().', scope)
      return parameters.add(BigInt(text))
    case 'numeric':
      return decimal(column, text, parameters, scope)
    case 'float':
      if (text === 'NaN' || text === '-0') cannotHold(column, 'NaN or -0', 'Use NULL or 0 instead.', scope)
      return parameters.add(Number(stored))
    case 'date':
    case 'timestamp':
    case 'timestamptz':
      return parameters.add(momentText(column, text, scope))
    case 'bytes':
      return parameters.add(text[0] === '\\' ? builtInCodec({ type: column.type }).read!(text) : text)
    case 'array':
      return parameters.add(JSON.stringify(stored))
    default:
      return parameters.add(stored)
  }
}

/** SQLite's clock is in UTC, and counts milliseconds. */
export function nowFor({ type }: Column): string {
  return type.kind === 'date' ? 'current_date' : `rtrim(rtrim(strftime('%Y-%m-%d %H:%M:%f'), '0'), '.')`
}

export function assigned(column: Column, given: PlanValue, parameters: Parameters, scope: Scope): string {
  return isAtomic(given) ? nowFor(column) : value(column, given as Stored, parameters, scope)
}

export function select({ type }: Column, reference: string): string {
  if (type.kind === 'bytes') return `iif(${reference} is null, null, hex(${reference}))`
  // The driver passes a double on exactly, but may round an integer.
  return type.kind === 'float' || type.kind === 'numeric' || type.kind === 'json'
    ? `iif(typeof(${reference}) = 'real', ${reference}, cast(${reference} as text))`
    : `cast(${reference} as text)`
}

export function decoder(column: Column): (raw: unknown) => Stored {
  const { type } = column
  const decode = textDecoder(column)
  if (type.kind === 'bytes') return (raw) => `\\x${(raw as string).toLowerCase()}`
  if (column.isKey && hasForms(column))
    return (raw) => {
      const stored = decode(String(raw)) as string
      checkKeyForm(column, String(raw), stored)
      return stored
    }
  if (type.kind !== 'numeric' || !type.scale) return (raw) => decode(String(raw))
  const { scale } = type
  return (raw) => {
    const text = decode(String(raw)) as string
    const [whole, fraction = ''] = text.split('.')
    return /\d/.test(text) ? `${whole}.${fraction.padEnd(scale, '0')}` : text
  }
}

/** Other programs write a time with `T`, `Z` or trailing zeros. */
export function equatable({ type }: Column, reference: string): string {
  if (type.kind !== 'timestamp' && type.kind !== 'timestamptz') return reference
  const bare = `replace(replace(rtrim(${reference}, 'Z'), '+00:00', ''), 'T', ' ')`
  return `iif(instr(${reference}, '.'), rtrim(rtrim(${bare}, '0'), '.'), ${bare})`
}

export function equals(
  column: Column,
  reference: string,
  stored: Stored,
  parameters: Parameters,
  scope: Scope,
): string {
  const given = (): string => value(column, stored, parameters, scope)
  const { kind } = column.type
  const isInUsualForm = (): string => isAmongInAnyForm([reference], [column], [[given()]])
  const isEqual = (): string => `${equatable(column, reference)} = ${given()}`
  if (kind === 'uuid' || kind === 'date') return isInUsualForm()
  if (column.isKey && hasForms(column)) return `(${isEqual()} or ${isInUsualForm()})`
  if (kind !== 'json' && kind !== 'array') return isEqual()
  // Two documents are equal if they have the same nodes, whatever their spacing and the order of their keys.
  const nodes = (document: string): string =>
    `select fullkey, replace(type, 'real', 'integer'), atom from json_tree(${document})`
  const held = nodes(`iif(json_valid(${reference}), ${reference}, null)`)
  return `(not exists (${nodes(given())} except ${held}) and not exists (${held} except ${nodes(given())}))`
}

/** Blobs and text sort after all numbers. */
export function sortable({ type, definition }: Column, reference: string): string {
  const mayBeDigits =
    type.kind === 'numeric' && ((type.precision ?? Infinity) > EXACT_DIGITS || keepsText(definition.sqlType))
  return mayBeDigits ? decimalSortKey(reference) : reference
}
