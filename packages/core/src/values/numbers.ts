import { kindOf } from '../errors.js'
import { compareDecimals, isDecimal, plainDecimal, scaleOf, withoutTrailingZeros } from './decimal.js'
import { type Codec, comparePrimitives, Mismatch, type Stored } from './stored.js'

const WHOLE = /^[+-]?\d{1,30}$/
const PLAIN_DECIMAL = /^(?:0|[1-9]\d*)(?:\.\d+)?$/
const NOT_FINITE = new Set<unknown>(['NaN', 'Infinity', '-Infinity'])
const MOST_EXACT_DIGITS = 15

export function integerCodec(min: number, max: number): Codec {
  const parse = (input: unknown): Stored => {
    const value =
      typeof input === 'bigint' || (typeof input === 'string' && WHOLE.test(input)) ? Number(input) : input
    if (typeof value !== 'number') throw new Mismatch(`expected an integer, got ${kindOf(input)}`)
    if (!Number.isInteger(value))
      throw new Mismatch(
        `expected an integer, got ${Number.isFinite(value) ? 'a number that is not whole' : value}`,
      )
    if (value < min || value > max) throw new Mismatch(`expected an integer from ${min} to ${max}`)
    return value + 0 // -0 becomes 0
  }
  return { parse, revive: parse, compare: comparePrimitives }
}

export function bigintCodec(unsigned: boolean): Codec {
  const parse = (input: unknown): Stored => {
    if (typeof input === 'number' && !Number.isSafeInteger(input)) {
      throw new Mismatch(
        'expected a bigint, got a number that is not an exact integer; pass a BigInt or a string',
      )
    }
    if (
      typeof input !== 'number' &&
      typeof input !== 'bigint' &&
      !(typeof input === 'string' && WHOLE.test(input))
    ) {
      throw new Mismatch(`expected a bigint, got ${kindOf(input)}`)
    }
    const value = BigInt(input)
    if ((unsigned ? BigInt.asUintN(64, value) : BigInt.asIntN(64, value)) !== value) {
      throw new Mismatch('expected an integer that fits 64 bits')
    }
    return String(value)
  }
  return { parse, revive: parse, read: (stored) => BigInt(stored as string), compare: compareNumbers }
}

function compareNumbers(a: Stored, b: Stored): number {
  return compareDecimals(a as string, b as string)
}

export function numericCodec(precision: number | undefined, scale: number | undefined): Codec {
  const parse = (input: unknown): Stored => {
    if (NOT_FINITE.has(input)) return input as string
    const text = decimalText(input)
    return precision === undefined ? text : fit(text, precision, scale ?? 0)
  }
  return {
    parse,
    revive: (stored) => (NOT_FINITE.has(stored) ? (stored as string) : decimalText(stored)),
    canonical: (stored) => withoutTrailingZeros(stored as string),
    compare: compareNumbers,
  }
}

function decimalText(input: unknown): string {
  if (typeof input === 'string' && PLAIN_DECIMAL.test(input)) return input
  const isNumber = typeof input === 'number'
  const text =
    isNumber || typeof input === 'string' || typeof input === 'bigint'
      ? plainDecimal(String(input))
      : undefined
  if (text === undefined)
    throw new Mismatch(`expected a decimal number such as '12.50', got ${kindOf(input)}`)
  if (isNumber && !Number.isSafeInteger(input) && input !== Number(input.toPrecision(MOST_EXACT_DIGITS))) {
    throw new Mismatch(`a number with over ${MOST_EXACT_DIGITS} digits may not be exact; pass it as a string`)
  }
  return text
}

/** Pads to the column's scale, and refuses what the database would round. */
function fit(text: string, precision: number, scale: number): string {
  let fitted = text
  if (scaleOf(text) !== scale) {
    const short = withoutTrailingZeros(text)
    const missing = scale - scaleOf(short)
    if (missing < 0) throw new Mismatch(`expected at most ${scale} decimal places; round the value first`)
    fitted = short + (missing > 0 && missing === scale ? '.' : '') + '0'.repeat(missing)
  }
  const start = fitted[0] === '-' ? 1 : 0
  const wholeDigits = fitted[start] === '0' ? 0 : fitted.length - start - (scale > 0 ? scale + 1 : 0)
  if (wholeDigits > precision - scale) {
    throw new Mismatch(`expected at most ${precision - scale} digits before the decimal point`)
  }
  return fitted
}

/** JSON has no NaN, infinities or -0, so those are stored as text. */
export function storeFloat(value: number): Stored {
  return Object.is(value, -0) ? '-0' : Number.isFinite(value) ? value : String(value)
}

function parseFloatValue(input: unknown): Stored {
  if (typeof input === 'number') return storeFloat(input)
  if (NOT_FINITE.has(input)) return input as string
  if (typeof input === 'string' && isDecimal(input) && Number.isFinite(Number(input))) {
    return storeFloat(Number(input))
  }
  throw new Mismatch(`expected a number, got ${kindOf(input)}`)
}

export const floatCodec: Codec = {
  parse: parseFloatValue,
  revive: parseFloatValue,
  read: Number,
  compare: (a, b) =>
    a === b ? 0 : a === 'NaN' ? 1 : b === 'NaN' ? -1 : comparePrimitives(Number(a), Number(b)),
}
