// Checks of JSON from outside. Each throws a Mismatch, to which the caller adds the place.
import { kindOf } from '../errors.js'
import { isRef } from '../state/refs.js'
import { isPlainObject, Mismatch } from '../values/stored.js'

export type Fields = Record<string, unknown>

export function expect(condition: boolean, what: string, value: unknown): void {
  if (!condition) throw new Mismatch(`expected ${what}, got ${kindOf(value)}`)
}

export function fields(value: unknown): Fields {
  expect(isPlainObject(value), 'an object', value)
  return value as Fields
}

export function list<T>(value: unknown, each: (item: unknown, index: number) => T): T[] {
  expect(Array.isArray(value), 'an array', value)
  const items = value as unknown[]
  const checked: T[] = []
  for (let at = 0; at < items.length; at++) checked.push(each(items[at], at))
  return checked
}

export function text(value: unknown): string {
  expect(typeof value === 'string', 'a string', value)
  return value as string
}

export function refText(value: unknown): string {
  expect(isRef(value), 'a ref', value)
  return value as string
}

export function flag(value: unknown): boolean {
  expect(typeof value === 'boolean', 'a boolean', value)
  return value as boolean
}

/** Spreads to nothing when the value is absent, as it would be after JSON. */
export function optional<Name extends string, T>(
  name: Name,
  value: unknown,
  read: (value: unknown) => T,
): { [K in Name]?: T } {
  return (value === undefined ? {} : { [name]: read(value) }) as { [K in Name]?: T }
}

/** Runs a check, and names `place` in its Mismatch. */
export function at<T>(place: string, check: () => T): T {
  try {
    return check()
  } catch (error) {
    throw error instanceof Mismatch ? new Mismatch(`${place}: ${error.reason}`, error.code) : error
  }
}
