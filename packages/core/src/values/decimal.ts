// Exact arithmetic on decimal text: an optional minus, digits, and an optional fraction.

const DECIMAL = /^([+-]?)(\d*)(?:\.(\d*))?(?:[eE]([+-]?\d{1,5}))?$/

/** Spells a number without exponent, plus sign or leading zeros. Trailing zeros stay: they are its scale. */
export function plainDecimal(text: string): string | undefined {
  const match = DECIMAL.exec(text)
  if (match === null) return undefined
  const [, sign, whole = '', fraction = '', exponent = '0'] = match
  const digits = whole + fraction
  if (digits === '') return undefined
  return spell(sign === '-', digits, fraction.length - Number(exponent))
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
