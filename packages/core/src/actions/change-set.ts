import { quoteName } from '../errors.js'
import { deepFreeze, Mismatch, type Stored } from '../values/stored.js'
import { at, expect, fields, flag, list, optional, text } from './shapes.js'
import { type Format, readStored } from './stored-format.js'

/** Values in stored form, by attribute. */
export type RowValues = Readonly<Record<string, Stored>>

/** One row. An insert has no `before`, and a delete has no `after`. */
export type RowChange = {
  readonly entity: string
  /** The key in `after`, or for a delete in `before`. */
  readonly key: RowValues
  readonly before: RowValues | null
  readonly after: RowValues | null
  /** The hidden columns that the change wrote or deleted, and whose values `before` or `after` leaves out. */
  readonly hidden?: readonly string[]
}

/** One row of a join table. An added one has the keys of after the change, and a removed one those of before. */
export type LinkChange = {
  readonly entity: string
  readonly key: RowValues
  readonly relation: string
  readonly targetKey: RowValues
  /** True if it was added, and false if it was removed. */
  readonly linked: boolean
}

/** The net effect of a transaction on the database, as plain versioned JSON. A json column can take it. */
export type ChangeSet = {
  readonly format: 'varve/changes'
  readonly version: number
  readonly rows: readonly RowChange[]
  readonly links: readonly LinkChange[]
}

export const CHANGES = { format: 'varve/changes', version: 2, noun: 'change set' } as const satisfies Format

/** PostgreSQL's arrays have six dimensions at most. */
const MOST_LEVELS = 6

export function changeSetOf(rows: readonly RowChange[], links: readonly LinkChange[]): ChangeSet {
  // A reader of version 1 would apply a row without its hidden columns.
  const version = rows.some(({ hidden }) => hidden !== undefined) ? 2 : 1
  return deepFreeze({ format: CHANGES.format, version, rows, links })
}

export function storedValue(value: unknown, depth = 0): Stored {
  if (Array.isArray(value) && depth < MOST_LEVELS)
    return Object.freeze(list(value, (item) => storedValue(item, depth + 1)))
  const isScalar = value === null || typeof value === 'string' || typeof value === 'boolean'
  expect(isScalar || Number.isFinite(value), 'a value in stored form', value)
  return value as Stored
}

function valuesOf(given: unknown): RowValues {
  return Object.fromEntries(Object.entries(fields(given)).map(([name, value]) => [name, storedValue(value)]))
}

function keyFrom(row: RowValues, key: RowValues): RowValues {
  return Object.fromEntries(
    Object.keys(key).map((name) => {
      if (Object.hasOwn(row, name) && row[name] !== null) return [name, row[name]!]
      throw new Mismatch(`the row lacks ${quoteName(name)}, a part of its key`)
    }),
  )
}

function readRow(given: unknown): RowChange {
  const row = fields(given)
  const [before = null, after = null] = ['before', 'after'].map((side) =>
    row[side] === null ? null : at(side, () => valuesOf(row[side])),
  )
  expect(before !== null || after !== null, 'a row before or after', null)
  const key = at('key', () => valuesOf(row['key']))
  if (before !== null) keyFrom(before, key)
  const hidden = optional('hidden', row['hidden'], (names) => list(names, text))
  return { entity: text(row['entity']), key: keyFrom((after ?? before)!, key), before, after, ...hidden }
}

function readLink(given: unknown): LinkChange {
  const { entity, key, relation, targetKey, linked } = fields(given)
  return {
    entity: text(entity),
    key: valuesOf(key),
    relation: text(relation),
    targetKey: valuesOf(targetKey),
    linked: flag(linked),
  }
}

/** Checks all that needs no schema, and returns a copy of our own. */
export function readChanges(given: unknown, most = Infinity): Pick<ChangeSet, 'rows' | 'links'> {
  return readStored(given, CHANGES, ({ rows, links }) => {
    expect(Array.isArray(rows), 'a list of rows', rows)
    expect(Array.isArray(links), 'a list of links', links)
    if ((rows as unknown[]).length + (links as unknown[]).length > most)
      throw new Mismatch(`it has over ${most} rows and links. Raise limits.objects`, 'limit-exceeded')
    return {
      rows: list(rows, (row, index) => at(`rows[${index}]`, () => readRow(row))),
      links: list(links, (link, index) => at(`links[${index}]`, () => readLink(link))),
    }
  })
}

/**
 * The change set that takes another back. It also takes one as JSON text.
 *
 * @example
 * actions.applyChanges(invert(changes))
 */
export function invert(changes: ChangeSet | string): ChangeSet {
  const { rows, links } = readChanges(changes)
  return changeSetOf(
    rows.map(({ entity, key, before, after, hidden }) => ({
      entity,
      key: keyFrom((before ?? after)!, key),
      before: after,
      after: before,
      ...(hidden && { hidden }),
    })),
    links.map((link) => ({ ...link, linked: !link.linked })),
  )
}
