import { kindOf } from '../errors.js'
import type { ColumnDefinition, CustomCodec } from './column-definition.js'
import { jsonCodec } from './json.js'
import { bigintCodec, floatCodec, integerCodec, numericCodec } from './numbers.js'
import { booleanCodec, bytesCodec, enumCodec, textCodec, uuidCodec } from './scalars.js'
import { withinSqlSize } from './sizes.js'
import { type Codec, Mismatch, type Stored } from './stored.js'
import { dateCodec, timestampCodec, timestamptzCodec } from './temporal.js'

/** PostgreSQL's limit. */
const MOST_DIMENSIONS = 6
/** How many characters the numerics of one array may gain by being spelt out, beyond a usual number for each. */
const MOST_GROWTH = 1_000_000
const USUAL_GROWTH = 64

export function codecFor(column: ColumnDefinition): Codec {
  return (column.custom ?? []).reduce(customCodec, builtInCodec(column))
}

/** The codec of a column without its custom ones. */
export function builtInCodec(column: ColumnDefinition): Codec {
  return withinSqlSize(codecOfType(column), column)
}

function codecOfType({ type, sqlType }: ColumnDefinition): Codec {
  switch (type.kind) {
    case 'integer':
      return sqlType === undefined
        ? integerCodec(-(2 ** 31), 2 ** 31 - 1)
        : integerCodec(Number.MIN_SAFE_INTEGER, Number.MAX_SAFE_INTEGER)
    case 'bigint':
      return bigintCodec(
        /\b(?:unsigned|zerofill)\b|^\s*(?:serial|bit\s*\(\s*64\s*\))\s*$/i.test(sqlType ?? ''),
      )
    case 'numeric':
      return numericCodec(type.precision, type.scale)
    case 'float':
      return floatCodec
    case 'boolean':
      return booleanCodec
    case 'text':
      return textCodec(type.length)
    case 'uuid':
      return uuidCodec
    case 'date':
      return dateCodec
    case 'timestamp':
      return timestampCodec
    case 'timestamptz':
      return timestamptzCodec
    case 'json':
      return jsonCodec
    case 'bytes':
      return bytesCodec
    case 'enum':
      return enumCodec(type.values)
    case 'array':
      return arrayCodec(
        codecFor(type.element),
        type.element.nullable === true,
        type.element.type.kind === 'array',
        leafOf(type.element).type.kind === 'numeric',
      )
  }
}

/** The type of an array's items, however many dimensions it has. */
export function leafOf(definition: ColumnDefinition): ColumnDefinition {
  return definition.type.kind === 'array' ? leafOf(definition.type.element) : definition
}

function growthOf(given: unknown, stored: Stored): number {
  if (typeof stored === 'string')
    return Math.max(0, stored.length - (typeof given === 'string' ? given.length : 0) - USUAL_GROWTH)
  if (!Array.isArray(stored)) return 0
  return (stored as readonly Stored[]).reduce<number>(
    (sum, item, at) => sum + growthOf((given as unknown[] | undefined)?.[at], item),
    0,
  )
}

function arrayCodec(element: Codec, nullable: boolean, nested: boolean, mayGrow: boolean): Codec {
  const convert = (input: unknown, each: (item: unknown) => Stored): Stored => {
    if (!Array.isArray(input)) throw new Mismatch(`expected an array, got ${kindOf(input)}`)
    let growth = 0
    const items = Array.from(input, (item: unknown, index) => {
      try {
        const stored = each(item)
        if (mayGrow && (growth += growthOf(item, stored)) > MOST_GROWTH)
          throw new Mismatch(
            `spelt out, the numbers grow by over ${MOST_GROWTH} digits; write the digits out`,
            'limit-exceeded',
          )
        return stored
      } catch (error) {
        throw error instanceof Mismatch
          ? new Mismatch(`item ${index}: ${error.reason}`, error.code, error.cause)
          : error
      }
    })
    return Object.freeze(items)
  }
  // PostgreSQL does not fix an array column's dimensions, so a stored value may be deeper than declared.
  const deep = <T>(stored: Stored, each: (item: Stored) => T): readonly unknown[] =>
    (stored as readonly Stored[]).map((item) => {
      if (item === null) return null
      return Array.isArray(item) && !nested ? Object.freeze(deep(item, each)) : each(item)
    })
  const revive = (stored: unknown, dimensions = 1): Stored => {
    if (dimensions > MOST_DIMENSIONS)
      throw new Mismatch(
        `the array contains itself or has over ${MOST_DIMENSIONS} dimensions`,
        'limit-exceeded',
      )
    return convert(stored, (item) =>
      item === null
        ? null
        : Array.isArray(item) && !nested
          ? revive(item, dimensions + 1)
          : element.revive(item),
    )
  }
  const { read, canonical = (item) => item, carryOver } = element
  return {
    parse: (input) =>
      convert(input, (item) => {
        if (item !== null) return element.parse(item)
        if (nullable) return null
        throw new Mismatch('null is not allowed; declare the element type nullable()')
      }),
    revive: (stored) => revive(stored),
    read: read && ((stored) => Object.freeze(deep(stored, read))),
    readsMutable: element.readsMutable,
    canonical: (stored) => JSON.stringify(deep(stored, canonical)),
    carryOver:
      carryOver &&
      ((previous, next) =>
        Object.freeze(
          (next as readonly Stored[]).map((item, index) => {
            const old = (previous as readonly Stored[])[index]
            return item === null || typeof old !== typeof item || old === null ? item : carryOver(old!, item)
          }),
        )),
    compare(a, b) {
      const [left, right] = [a as readonly Stored[], b as readonly Stored[]]
      for (let at = 0; at < left.length && at < right.length; at++) {
        const order = compareNullsLast(element, left[at], right[at])
        if (order !== 0) return order
      }
      return left.length - right.length
    },
  }
}

export function compareNullsLast(codec: Codec, a: Stored | undefined, b: Stored | undefined): number {
  const [noA, noB] = [a === null || a === undefined, b === null || b === undefined]
  return noA || noB ? Number(noA) - Number(noB) : codec.compare(a!, b!)
}

function customCodec(base: Codec, custom: CustomCodec<unknown, unknown>): Codec {
  return {
    ...base,
    parse(input) {
      let encoded: unknown
      try {
        encoded = custom.encode(input)
      } catch (cause) {
        throw new Mismatch(
          `its codec refused it${cause instanceof Error ? `: ${cause.message}` : ''}`,
          'invalid-value',
          cause,
        )
      }
      return base.parse(encoded)
    },
    read: (stored) => custom.decode(base.read === undefined ? stored : base.read(stored)),
    readsMutable: true,
  }
}
