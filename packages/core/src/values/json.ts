// A JSON column is stored as its text. That keeps JSON null apart from SQL NULL, and long numbers whole.
import { kindOf } from '../errors.js'
import { canonicalDecimal } from './decimal.js'
import { type Codec, comparePrimitives, isPlainObject, Mismatch, type Stored } from './stored.js'

/** Any value that JSON can hold. */
export type Json =
  null | boolean | number | string | readonly Json[] | { readonly [key: string]: Json | undefined }

/** The type of {@link jsonNull}. */
export type JsonNull = { readonly $varve: 'jsonNull' }

/**
 * The JSON value `null` as the whole of a json column, where a plain `null` means SQL NULL.
 * Reads give this very object, so `===` tells the two apart.
 */
export const jsonNull: JsonNull = Object.freeze({ $varve: 'jsonNull' })

const MOST_LEVELS = 1000
const MOST_VALUES = 10_000_000
const MAY_BE_INEXACT = /[\d.]{16}|\d[eE][+-]?\d{3}/
const TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g

const ESCAPE = /\\ud[89ab]..\\ud[c-f]..|\\(u0000|ud[89a-f]..)|\\./gi

/** The escapes in JSON text that stand for NUL or for half of a surrogate pair, as `u0000` or `ud800`. */
export function oddEscapesIn(text: string): string[] {
  return text.includes('\\u') ? [...text.matchAll(ESCAPE)].flatMap(([, odd]) => odd ?? []) : []
}

/** Refuses whatever JSON.stringify would drop or change, apart from undefined properties. */
export function jsonText(input: unknown): string {
  checkJson(input, 0, { values: 0 })
  return JSON.stringify(input)
}

function checkJson(value: unknown, depth: number, seen: { values: number }): void {
  if (++seen.values > MOST_VALUES)
    throw new Mismatch(`JSON can hold ${MOST_VALUES} values at most`, 'limit-exceeded')
  if (value === null || typeof value === 'string' || typeof value === 'boolean' || Number.isFinite(value))
    return
  if (depth >= MOST_LEVELS) {
    throw new Mismatch(`the JSON contains itself or is over ${MOST_LEVELS} levels deep`, 'limit-exceeded')
  }
  if (Array.isArray(value)) {
    for (const item of value) checkJson(item, depth + 1, seen)
  } else if (isPlainObject(value)) {
    for (const key in value) if (value[key] !== undefined) checkJson(value[key], depth + 1, seen)
  } else {
    throw new Mismatch(
      `JSON cannot hold ${typeof value === 'number' ? value : kindOf(value)}; convert it first`,
    )
  }
}

/**
 * Parses with every string and long number tagged, so that no digit is lost:
 * a string or key starts with `s`, a long number becomes a string that starts with `n`.
 */
function parseTagged(text: string): unknown {
  return JSON.parse(
    text.replace(TOKEN, (token) => {
      if (token[0] === '"') return `"s${token.slice(1)}`
      const exact = canonicalDecimal(token) ?? token
      return exact === canonicalDecimal(String(Number(token))) ? token : `"n${exact}"`
    }),
  )
}

function writeTagged(value: unknown, sortKeys: boolean): string {
  if (typeof value === 'string') return value[0] === 'n' ? value.slice(1) : JSON.stringify(value.slice(1))
  if (Array.isArray(value)) return `[${value.map((item) => writeTagged(item, sortKeys)).join()}]`
  if (!isPlainObject(value)) return JSON.stringify(value)
  const keys = sortKeys ? Object.keys(value).sort() : Object.keys(value)
  return `{${keys.map((key) => `${writeTagged(key, false)}:${writeTagged(value[key], sortKeys)}`).join()}}`
}

function sameParsed(a: unknown, b: unknown): boolean {
  if (a === b) return true
  if (typeof a !== 'object' || typeof b !== 'object' || a === null || b === null) return false
  if (Array.isArray(a) !== Array.isArray(b)) return false
  const keys = Object.keys(a)
  const [left, right] = [a as Record<string, unknown>, b as Record<string, unknown>]
  return (
    keys.length === Object.keys(b).length &&
    keys.every((key) => Object.hasOwn(b, key) && sameParsed(left[key], right[key]))
  )
}

function sameJson(a: Stored, b: Stored): boolean {
  const parse =
    MAY_BE_INEXACT.test(a as string) || MAY_BE_INEXACT.test(b as string) ? parseTagged : JSON.parse
  return sameParsed(parse(a as string), parse(b as string))
}

/**
 * A number that a double cannot hold reads as the nearest double. When `next` still has that double, at the same
 * place or as the image of just one number of `previous`, the caller did not change it: put the digits back.
 */
function keepLongNumbers(previous: Stored, next: Stored): Stored {
  if (!MAY_BE_INEXACT.test(previous as string)) return next
  const spellings = new Map<number, unknown>()
  for (const [token] of (previous as string).matchAll(TOKEN)) {
    if (token[0] === '"') continue
    const [value, tagged] = [Number(token), parseTagged(token)]
    spellings.set(value, spellings.has(value) && spellings.get(value) !== tagged ? value : tagged)
  }
  const restore = (old: unknown, value: unknown): unknown => {
    if (typeof value === 'number') {
      const inPlace = typeof old === 'string' && old[0] === 'n' && Number(old.slice(1)) === value
      return inPlace ? old : (spellings.get(value) ?? value)
    }
    if (typeof value !== 'object' || value === null) return value
    const container = value as Record<string, unknown>
    for (const key in container)
      container[key] = restore((old as typeof container | undefined)?.[key], container[key])
    return container
  }
  return writeTagged(restore(parseTagged(previous as string), parseTagged(next as string)), false)
}

function parseFrozen(text: string): unknown {
  const root: unknown = JSON.parse(text)
  const open = typeof root === 'object' && root !== null ? [root] : []
  for (let value; (value = open.pop()) !== undefined; Object.freeze(value)) {
    const items: unknown[] = Array.isArray(value) ? value : Object.values(value)
    for (const item of items) if (typeof item === 'object' && item !== null) open.push(item)
  }
  return root
}

export const jsonCodec: Codec = {
  parse: (input) => (input === jsonNull ? 'null' : jsonText(input)),
  revive(stored) {
    try {
      if (typeof stored === 'string') JSON.parse(stored)
      else throw new TypeError(kindOf(stored))
    } catch {
      throw new Mismatch(`expected JSON text, got ${kindOf(stored)}`)
    }
    return stored
  },
  read: (stored) => parseFrozen(stored as string) ?? jsonNull,
  equals: sameJson,
  canonical: (stored) => writeTagged(parseTagged(stored as string), true),
  carryOver: keepLongNumbers,
  compare: comparePrimitives,
}
