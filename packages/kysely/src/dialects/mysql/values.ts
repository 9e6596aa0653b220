// mysql2 pastes parameters into the statement. Values travel as ASCII both ways, as hex where need be, so that no
// character set, sql_mode or option of the driver has a say.
import {
  type Column,
  isAtomic,
  type KeyValues,
  Mismatch,
  oddEscapesIn,
  type PlanValue,
  type Stored,
  withoutTrailingZeros,
} from '#core'
import { momentText, textDecoder } from '../../sql/portable.js'
import { cannotHold } from '../../sql/refusals.js'
import { allEqual, type Parameters, type Scope } from '../../sql/scope.js'

/** The DECIMAL that stands for a numeric of no declared size. */
export const WIDEST = { precision: 65, scale: 30 }
const LARGEST_SINGLE = (2 - 2 ** -23) * 2 ** 127
/** Not a time, so that the server refuses it with these words. */
export const NO_SUCH_INSTANT = 'varve: no such instant'

/** Printable ASCII without quotes and backslashes. */
export const PLAIN_TEXT = /^[ !#-&(-[\]-~]+$/

/** A TIMESTAMP column holds an instant, and shows it in the session's zone. A DATETIME holds what it is given. */
function isZoned({ type, definition }: Column): boolean {
  return type.kind === 'timestamptz' && /^timestamp\b/i.test(definition.sqlType ?? '')
}

function isBinaryUuid({ type, definition }: Column): boolean {
  return type.kind === 'uuid' && /^\s*(?:var)?binary\b(?!\s*\(\s*36\s*\))/i.test(definition.sqlType ?? '')
}

function isBit({ type, definition }: Column): boolean {
  return type.kind === 'boolean' || /^\s*bit\b/i.test(definition.sqlType ?? '')
}

/** A FLOAT is a DOUBLE from 25 bits on. */
function isSingle({ type, definition }: Column): boolean {
  return (
    type.kind === 'float' &&
    /^\s*float4?\b(?!\s*\(\s*(?:2[5-9]|[3-5]\d)\s*\))/i.test(definition.sqlType ?? '')
  )
}

/** The shortest number that rounds to the same single, as PostgreSQL would show it. */
function shortestSingle(exact: number): number {
  for (let digits = 1; digits <= 9; digits++) {
    const short = Number(exact.toPrecision(digits))
    if (Math.fround(short) === exact && Math.abs(short) <= LARGEST_SINGLE) return short
  }
  return exact
}

export function readText(hex: string): string {
  return Buffer.from(hex, 'hex').toString()
}

/** The driver writes a Buffer as X'…'. */
export function text(content: string, parameters: Parameters): string {
  return PLAIN_TEXT.test(content)
    ? parameters.add(content)
    : `_utf8mb4 ${parameters.add(Buffer.from(content))}`
}

/** The cast keeps a comparison or a sum from going through doubles. */
function decimal(column: Column, stored: string, parameters: Parameters, scope: Scope): string {
  if (/^(?:NaN|-?Infinity)$/.test(stored))
    cannotHold(column, 'NaN or an infinity', 'Use NULL instead.', scope)
  const digits = withoutTrailingZeros(stored)
  const scale = digits.split('.')[1]?.length ?? 0
  const whole = digits.replace(/^-?0?|\..*/g, '').length
  const isSized = 'precision' in column.type || column.definition.sqlType !== undefined
  if (
    isSized
      ? whole + scale > WIDEST.precision
      : scale > WIDEST.scale || whole > WIDEST.precision - WIDEST.scale
  )
    cannotHold(
      column,
      'a decimal with over 35 digits before the point or 30 after it',
      'Declare a precision and scale that fit, up to 65 digits.',
      scope,
    )
  return `cast(${parameters.add(digits)} as decimal(${Math.max(whole + scale, 1)}, ${scale}))`
}

function epochSeconds(stored: string): string {
  const seconds = Date.parse(`${stored.slice(0, 19)}Z`) / 1000
  return `${seconds}${stored.slice(19, -1)}`
}

export function value(column: Column, stored: Stored, parameters: Parameters, scope: Scope): string {
  if (stored === null) return parameters.add(null)
  const given = stored as string
  switch (column.type.kind) {
    case 'integer':
      return parameters.add(stored)
    case 'boolean':
      return parameters.add(Number(stored))
    case 'bigint':
      // Other text is a key that toSql only names.
      return parameters.add(/^-?\d+$/.test(given) ? BigInt(given) : given)
    case 'numeric':
      return decimal(column, given, parameters, scope)
    case 'float':
      if (typeof stored === 'string')
        cannotHold(column, 'NaN, an infinity or -0', 'Use NULL or 0 instead.', scope)
      // A FLOAT is compared as a double, so it equals only a number that is rounded as it was.
      return `(${parameters.add(String(isSingle(column) && Math.abs(stored as number) <= LARGEST_SINGLE ? Math.fround(stored as number) : stored))} + 0e0)`
    case 'date':
    case 'timestamp':
    case 'timestamptz': {
      const moment = momentText(column, given, scope)
      return isZoned(column)
        ? `from_unixtime(cast(${parameters.add(epochSeconds(given))} as decimal(20, 6)))`
        : parameters.add(moment)
    }
    case 'bytes':
      return parameters.add(given[0] === '\\' ? Buffer.from(given.slice(2), 'hex') : given)
    case 'json':
      if (
        /^json$/i.test(column.definition.sqlType ?? 'json') &&
        oddEscapesIn(given).some((odd) => odd !== 'u0000')
      )
        cannotHold(column, 'half of a surrogate pair in JSON', 'Remove it.', scope)
      return text(given, parameters)
    case 'array':
      return text(JSON.stringify(stored), parameters)
    default:
      return isBinaryUuid(column)
        ? `unhex(${parameters.add(given.replaceAll('-', ''))})`
        : text(given, parameters)
  }
}

export function nowFor(column: Column): string {
  if (column.type.kind === 'date') return 'current_date'
  return column.type.kind === 'timestamptz' && !isZoned(column) ? 'utc_timestamp(6)' : 'now(6)'
}

export function assigned(column: Column, given: PlanValue, parameters: Parameters, scope: Scope): string {
  if (isAtomic(given)) return nowFor(column)
  const written = (): string => value(column, given as Stored, parameters, scope)
  if (typeof given !== 'string' || !column.type.kind.startsWith('timestamp')) return written()
  if (given.includes('.') && /^(?:datetime|timestamp)$/i.test(column.definition.sqlType ?? ''))
    cannotHold(
      column,
      `a fraction of a second in a ${column.definition.sqlType}`,
      'Round the value, or give the column a precision.',
      scope,
    )
  if (!isZoned(column)) return written()
  // The instant passes through the session's zone, where an hour occurs twice when the clocks go back.
  return `if(unix_timestamp(${written()}) = cast(${parameters.add(epochSeconds(given))} as decimal(20, 6)), ${written()}, '${NO_SUCH_INSTANT}')`
}

function isHex({ type }: Column): boolean {
  return ['text', 'enum', 'json', 'array', 'bytes'].includes(type.kind)
}

export function select(column: Column, reference: string): string {
  const { kind } = column.type
  if (isZoned(column)) return `concat(unix_timestamp(${reference}))`
  if (isBinaryUuid(column)) return `hex(${reference})`
  // A BIT column is a number only in a sum, and a FLOAT has all its digits only as a double.
  if (isSingle(column)) return `concat(${reference} + 0e0)`
  if (!isHex(column)) return isBit(column) ? `concat(${reference} + 0)` : `concat(${reference})`
  // A function whose result is larger than a packet may give NULL.
  return `coalesce(hex(${kind === 'bytes' ? reference : `convert(${reference} using utf8mb4)`}), if(${reference} is null, null, '-'))`
}

/** With the driver's typeCast off, a string arrives as a Buffer, and String() reads both. */
export function decoder(column: Column): (raw: unknown) => Stored {
  const { type, definition } = column
  const decode = textDecoder(column)
  if (isHex(column)) {
    return (raw) => {
      const hex = String(raw)
      if (hex === '-')
        throw new Mismatch(
          'it is larger than half of max_allowed_packet. Raise that setting',
          'limit-exceeded',
        )
      return type.kind === 'bytes' ? `\\x${hex.toLowerCase()}` : decode(readText(hex))
    }
  }
  if (isBinaryUuid(column))
    return (raw) => decode(String(raw).replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-'))
  if (isSingle(column)) return (raw) => shortestSingle(Number(String(raw)))
  if (isZoned(column)) {
    return (raw) => {
      const [seconds, fraction = '0'] = String(raw).split('.')
      if (Number(raw) === 0) throw new Mismatch('there is no such date or time')
      return decode(`${new Date(Number(seconds) * 1000).toISOString().slice(0, 19)}.${fraction}Z`)
    }
  }
  if (type.kind === 'numeric' && type.precision === undefined && definition.sqlType === undefined)
    return (raw) => decode(withoutTrailingZeros(String(raw)))
  return (raw) => decode(String(raw))
}

export function equals(
  column: Column,
  reference: string,
  stored: Stored,
  parameters: Parameters,
  scope: Scope,
): string {
  const sides = [reference, value(column, stored, parameters, scope)]
  if (column.type.kind !== 'json' && column.type.kind !== 'array') return sides.join(' = ')
  // MariaDB's JSON is text, and MySQL takes a string for a JSON string.
  return sides
    .map((side) => `/*M!100700 json_normalize */(/*!80000 cast( */ ${side} /*!80000 as json) */)`)
    .join(' = ')
}

export function matchKeys(
  references: readonly string[],
  columns: readonly Column[],
  keys: readonly KeyValues[],
  parameters: Parameters,
  scope: Scope,
): string {
  const rows = keys.map((key) => columns.map((column, at) => value(column, key[at]!, parameters, scope)))
  if (columns.length === 1) return `${references[0]} in (${rows.join(', ')})`
  return `(${rows.map((row) => allEqual(references, row)).join(' or ')})`
}

/** Text in a list of VALUES would have a collation of its own. In elt() it takes that of the column beside it. */
export function listKeys(
  columns: readonly Column[],
  keys: readonly KeyValues[],
  parameters: Parameters,
  scope: Scope,
): string {
  const valueAt = (key: KeyValues, at: number): string => value(columns[at]!, key[at]!, parameters, scope)
  const items = columns.map((column, at) =>
    column.hasSpellings
      ? `elt(v.n + 1, (select ${scope.column(column, 't')} from ${scope.table(scope.ownerOf(column))} t where 1 = 0), ${keys.map((key) => valueAt(key, at)).join(', ')})`
      : `v.k${at}`,
  )
  const rows = keys.map(
    (key, place) =>
      `/*!80019 row */(${columns.map((column, at) => (column.hasSpellings ? 'null' : valueAt(key, at))).join(', ')}, ${place + 1})`,
  )
  const names = columns.map((_, at) => `null as k${at}`).join(', ')
  return `select ${items.join(', ')}, v.n from (select ${names}, 0 as n from dual where 1 = 0 union all values ${rows.join(', ')}) v`
}
