// Whether two values of a custom type are the same, when only its codec knows what they are.
import { type Codec, isPlainObject, Mismatch, sameValue } from '../values/stored.js'

/** Where it cannot tell it says no, since a needless write loses nothing. */
export function isSameDecoded(codec: Codec, value: unknown, earlier: unknown): boolean {
  try {
    const encoded = codec.parse(earlier)
    if (sameValue(codec, codec.parse(value), encoded)) return true
    // With a random salt, as in encryption, no two encodings are alike.
    return !sameValue(codec, codec.parse(earlier), encoded) && looksSame(value, earlier)
  } catch (error) {
    if (error instanceof Mismatch) return false
    throw error
  }
}

function looksSame(first: unknown, second: unknown): boolean {
  const open: [unknown, unknown][] = [[first, second]]
  const seen = new Map<object, object>()
  for (const [a, b] of open) {
    if (Object.is(a, b)) continue
    if (typeof a !== 'object' || typeof b !== 'object' || a === null || b === null) return false
    if (seen.get(a) === b) continue
    if (seen.has(a) || Object.getPrototypeOf(a) !== Object.getPrototypeOf(b)) return false
    seen.set(a, b)
    const [left, right] = [partsOf(a), partsOf(b)]
    if (left === undefined || left.length !== right?.length) return false
    left.forEach((part, at) => open.push([part, right[at]]))
  }
  return true
}

/** All that an object holds. Undefined if it may hold more than can be seen. */
function partsOf(value: object): unknown[] | undefined {
  if (value instanceof Date) return [value.getTime()]
  if (value instanceof Map || value instanceof Set || value instanceof Uint8Array) return [...value]
  const parts = Reflect.ownKeys(value).flatMap((name) => [name, Reflect.get(value, name) as unknown])
  return Array.isArray(value) || isPlainObject(value) || (parts.length > 0 && !hidesFields(value))
    ? parts
    : undefined
}

/** Only the source of a class shows that it has private fields. */
function hidesFields(instance: object): boolean {
  for (let level: object = instance; !isPlainObject(level);) {
    level = Object.getPrototypeOf(level) as object
    if (/#|\[native code\]/.test(String(level.constructor))) return true
  }
  return false
}
