/**
 * A column value as sessions, actions, plans and files hold it: immutable, exact, and unchanged by JSON.
 * Integers, finite floats and booleans are themselves, arrays are arrays, and every other type is text.
 */
export type Stored = null | boolean | number | string | readonly Stored[]

/** The values of a primary key or a foreign key, one for each column. */
export type KeyValues = readonly Stored[]

/** Equal keys have the same identity, so it can index a map. */
export type Identity = string | number

/** Why a codec refused a value. Callers add the place and raise a VarveError. */
export class Mismatch {
  constructor(
    readonly reason: string,
    readonly code: 'invalid-value' | 'limit-exceeded' = 'invalid-value',
    readonly cause?: unknown,
    /** The place inside the value, such as `.tags[0]`. */
    readonly inside?: string,
  ) {}
}

/** Converts one column type. No method sees SQL NULL. */
export interface Codec {
  /** From what a caller hands in. Throws a Mismatch. */
  parse(input: unknown): Stored
  /** From a stored value that came from outside, such as a file. Throws a Mismatch. */
  revive(stored: unknown): Stored
  /** To what a caller reads. Absent where that is the stored value. */
  read?: ((stored: Stored) => unknown) | undefined
  /** What `read` gives cannot be frozen, so each access makes a new one. */
  readonly readsMutable?: boolean | undefined
  /** The one spelling that equal values share. Absent where stored values have only one. */
  canonical?: ((stored: Stored) => Stored) | undefined
  /** A quicker way than `canonical` to compare two spellings. */
  equals?: ((a: Stored, b: Stored) => boolean) | undefined
  /** Puts back into `next` what reading `previous` could not show. */
  carryOver?: ((previous: Stored, next: Stored) => Stored) | undefined
  compare(a: Stored, b: Stored): number
}

export function sameValue(codec: Codec, a: Stored, b: Stored): boolean {
  if (a === b) return true
  if (a === null || b === null || codec.canonical === undefined) return false
  return codec.equals?.(a, b) ?? codec.canonical(a) === codec.canonical(b)
}

export function comparePrimitives(a: Stored, b: Stored): number {
  return a === b ? 0 : a! < b! ? -1 : 1
}

export function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (typeof value !== 'object' || value === null) return false
  const prototype: unknown = Object.getPrototypeOf(value)
  // The last test accepts objects of another realm, such as a test runner's sandbox.
  return prototype === Object.prototype || prototype === null || Object.getPrototypeOf(prototype) === null
}

/** Freezes the plain objects and arrays under `root` in place. */
export function deepFreeze<T>(root: T): T {
  const open: unknown[] = [root]
  while (open.length > 0) {
    const value = open.pop()
    if (!(Array.isArray(value) || isPlainObject(value)) || Object.isFrozen(value)) continue
    for (const item of Object.values(Object.freeze(value))) if (typeof item === 'object') open.push(item)
  }
  return root
}
