// Exact arithmetic on decimal text: an optional minus, digits, and an optional fraction.

import { Mismatch } from './stored.js'

/** An exponent lets a few characters stand for very many digits. This is the most zeros that one may add. */
const MOST_ZEROS = 1000
/** No double has more. */
const MOST_ZEROS_IN_DOUBLE = 324
const DECIMAL = /^([+-]?)(\d*)(?:\.(\d*))?(?:[eE]([+-]?\d{1,5}))?$/

interface Parts {
  readonly negative: boolean
  readonly digits: string
  readonly scale: number
}

function partsOf(text: string): Parts | undefined {
  const match = DECIMAL.exec(text)
  if (match === null) return undefined
  const [, sign, whole = '', fraction = '', exponent = '0'] = match
  const digits = whole + fraction
  return digits === ''
    ? undefined
    : { negative: sign === '-', digits, scale: fraction.length - Number(exponent) }
}

function zerosToAdd({ digits, scale }: Parts): number {
  return Math.max(-scale, scale - digits.length)
}

export function isDecimal(text: string): boolean {
  return partsOf(text) !== undefined
}

/** Spells a number without exponent, plus sign or leading zeros. Trailing zeros stay: they are its scale. */
export function plainDecimal(text: string): string | undefined {
  const parts = partsOf(text)
  if (parts === undefined) return undefined
  if (zerosToAdd(parts) > MOST_ZEROS)
    throw new Mismatch(
      `an exponent may add ${MOST_ZEROS} zeros at most; write the digits out`,
      'limit-exceeded',
    )
  return spell(parts.negative, parts.digits, parts.scale)
}

/** The one spelling that equal numbers share. It has an exponent only beyond the range of a double. */
export function canonicalDecimal(text: string): string | undefined {
  const parts = partsOf(text)
  if (parts === undefined) return undefined
  let end = parts.digits.length
  while (parts.digits[end - 1] === '0') end--
  if (end === 0) return '0'
  const { negative } = parts
  const [digits, scale] = [
    parts.digits.slice(0, end).replace(/^0+/, ''),
    parts.scale - (parts.digits.length - end),
  ]
  return zerosToAdd({ negative, digits, scale }) > MOST_ZEROS_IN_DOUBLE
    ? `${negative ? '-' : ''}${digits}e${-scale}`
    : spell(negative, digits, scale)
}

function spell(negative: boolean, digits: string, scale: number): string {
  const padded = scale < 0 ? digits + '0'.repeat(-scale) : digits.padStart(scale + 1, '0')
  const point = padded.length - Math.max(scale, 0)
  const whole = padded.slice(0, point).replace(/^0+(?=\d)/, '')
  return (negative && /[1-9]/.test(digits) ? '-' : '') + whole + (scale > 0 ? `.${padded.slice(point)}` : '')
}

export function withoutTrailingZeros(text: string): string {
  if (!text.includes('.')) return text
  let end = text.length
  while (text[end - 1] === '0') end--
  return text.slice(0, text[end - 1] === '.' ? end - 1 : end)
}

export function scaleOf(text: string): number {
  const point = text.indexOf('.')
  return point < 0 ? 0 : text.length - point - 1
}

function scaled(text: string, scale: number): bigint {
  return BigInt(text.replace('.', '') + '0'.repeat(scale - scaleOf(text)))
}

export function addDecimals(a: string, b: string): string {
  const scale = Math.max(scaleOf(a), scaleOf(b))
  const sum = scaled(a, scale) + scaled(b, scale)
  return spell(sum < 0n, String(sum < 0n ? -sum : sum), scale)
}

/** Orders decimals, the infinities and NaN, which sorts last as it does in PostgreSQL. */
export function compareDecimals(a: string, b: string): number {
  if (a === b) return 0
  if (a === 'NaN' || b === 'NaN') return a === 'NaN' ? 1 : -1
  const [roughA, roughB] = [Number(a), Number(b)]
  if (roughA !== roughB) return roughA < roughB ? -1 : 1
  if (a.endsWith('Infinity')) return Math.sign(roughA)
  if (b.endsWith('Infinity')) return -Math.sign(roughB)
  const scale = Math.max(scaleOf(a), scaleOf(b))
  return Math.sign(Number(scaled(a, scale) - scaled(b, scale)))
}
