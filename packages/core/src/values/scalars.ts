import { kindOf } from '../errors.js'
import { type Codec, comparePrimitives, Mismatch, type Stored } from './stored.js'

// With the u flag, a surrogate matches only when it has no partner.
const UNSTORABLE = /[\0\p{Surrogate}]/u
const UUID = /^[\da-f]{8}-[\da-f]{4}-[\da-f]{4}-[\da-f]{4}-[\da-f]{12}$/i
const HEX = /^\\x[\da-f]*$/i
const HEX_DIGITS = new TextEncoder().encode('0123456789abcdef')

function plainCodec(parse: (input: unknown) => Stored): Codec {
  return { parse, revive: parse, compare: comparePrimitives }
}

export function textCodec(length: number | undefined): Codec {
  return plainCodec((input) => {
    if (typeof input !== 'string') throw new Mismatch(`expected a string, got ${kindOf(input)}`)
    if (UNSTORABLE.test(input))
      throw new Mismatch('text cannot hold a NUL character or half of a surrogate pair')
    if (
      length !== undefined &&
      input.length > length &&
      (input.length > 2 * length || [...input].length > length)
    ) {
      throw new Mismatch(`expected at most ${length} characters`)
    }
    return input
  })
}

export const booleanCodec = plainCodec((input) => {
  if (input === true || input === 'true') return true
  if (input === false || input === 'false') return false
  throw new Mismatch(`expected a boolean, got ${kindOf(input)}`)
})

export const uuidCodec = plainCodec((input) => {
  if (typeof input === 'string' && UUID.test(input)) return input.toLowerCase()
  throw new Mismatch(`expected a uuid in its 8-4-4-4-12 form, got ${kindOf(input)}`)
})

export function enumCodec(values: readonly string[]): Codec {
  return {
    parse(input) {
      if (typeof input === 'string' && values.includes(input)) return input
      throw new Mismatch(`expected one of ${values.map((value) => `'${value}'`).join(', ')}`)
    },
    // The database may have gained a label that the schema does not list yet.
    revive: textCodec(undefined).parse,
    compare: (a, b) => values.indexOf(a as string) - values.indexOf(b as string) || comparePrimitives(a, b),
  }
}

export function storeBytes(bytes: Uint8Array): string {
  const digits = new Uint8Array(bytes.length * 2)
  for (let at = 0; at < bytes.length; at++) {
    digits[2 * at] = HEX_DIGITS[bytes[at]! >> 4]!
    digits[2 * at + 1] = HEX_DIGITS[bytes[at]! & 15]!
  }
  return `\\x${new TextDecoder().decode(digits)}`
}

export function readBytes(stored: Stored): Uint8Array {
  const hex = stored as string
  const nibble = (at: number): number => (hex.charCodeAt(at) & 15) + (hex.charCodeAt(at) >> 6) * 9
  const bytes = new Uint8Array(hex.length / 2 - 1)
  for (let at = 0; at < bytes.length; at++) bytes[at] = nibble(2 * at + 2) * 16 + nibble(2 * at + 3)
  return bytes
}

export const bytesCodec: Codec = {
  ...plainCodec((input) => {
    if (input instanceof Uint8Array) return storeBytes(input)
    if (typeof input === 'string' && input.length % 2 === 0 && HEX.test(input)) return input.toLowerCase()
    throw new Mismatch(`expected a Uint8Array or hex text that starts with \\x, got ${kindOf(input)}`)
  }),
  read: readBytes,
  readsMutable: true,
}
