import { kindOf } from '../errors.js'
import type { ColumnDefinition, CustomCodec } from '../schema/definition.js'
import { jsonCodec } from './json.js'
import { bigintCodec, floatCodec, integerCodec, numericCodec } from './numbers.js'
import { booleanCodec, bytesCodec, enumCodec, textCodec, uuidCodec } from './scalars.js'
import { withinSqlSize } from './sizes.js'
import { type Codec, Mismatch, type Stored } from './stored.js'
import { dateCodec, timestampCodec, timestamptzCodec } from './temporal.js'

/** PostgreSQL's limit. */
const MOST_DIMENSIONS = 6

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
      return bigintCodec(/unsigned/i.test(sqlType ?? ''))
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
      )
  }
}

function arrayCodec(element: Codec, nullable: boolean, nested: boolean): Codec {
  const convert = (input: unknown, each: (item: unknown) => Stored): Stored => {
    if (!Array.isArray(input)) throw new Mismatch(`expected an array, got ${kindOf(input)}`)
    const items = Array.from(input, (item: unknown, index) => {
      try {
        return each(item)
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
