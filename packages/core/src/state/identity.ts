import { printable } from '../errors.js'
import { identityOfKey, singleIdentity } from '../schema/keys.js'
import type { Column, Entity } from '../schema/model.js'
import { isParsedText, likenessOf } from '../values/likeness.js'
import type { Identity, KeyValues, Stored } from '../values/stored.js'
import type { State } from './state.js'
import type { Cell, Tracked } from './tracked.js'

/** In `State.lookups`: the database has no such row. */
export const MISSING = -1
/** In `State.lookups`: a search that has no entry of its own finds no row. */
export const NO_OTHER_ROWS = '*'

/** Whether a cell holds a value that is known and not NULL. */
export function isSettled(cell: Cell): cell is Stored {
  return cell !== undefined && (typeof cell !== 'object' || Array.isArray(cell))
}

/** Undefined when one of the columns is NULL or not known yet. */
export function identityIn(cells: readonly Cell[], columns: readonly Column[]): Identity | undefined {
  if (columns.length === 1) {
    const cell = cells[columns[0]!.index]
    return isSettled(cell) ? singleIdentity(columns[0]!, cell) : undefined
  }
  for (let at = 0; at < columns.length; at++) if (!isSettled(cells[columns[at]!.index])) return undefined
  return identityOfKey(columns, keyIn(cells, columns))
}

export function hasNull(cells: readonly Cell[], columns: readonly Column[]): boolean {
  for (let at = 0; at < columns.length; at++) if (cells[columns[at]!.index] === null) return true
  return false
}

/** Whether the database may store the key in another spelling, as it does `10.0.0.1/32`, or `'a '` in a char(n). */
export function mayBeRespelt(columns: readonly Column[], key: KeyValues): boolean {
  return columns.some(({ definition, type }, at) =>
    type.kind === 'text'
      ? isParsedText(definition) || (key[at] as string).endsWith(' ')
      : type.kind === 'float' && definition.sqlType !== undefined,
  )
}

/** Keys that the database may hold to be equal, such as `Ada` and `ADA`, have the same likeness. Others may too. */
export function likenessOfKey(columns: readonly Column[], key: KeyValues): Identity {
  return identityOfKey(
    columns,
    columns.map((column, at) =>
      column.hasSpellings ? likenessOf(column.definition, key[at] as string) : key[at]!,
    ),
  )
}

/** Undefined when one of the columns is NULL or not known yet. */
export function likenessIn(cells: readonly Cell[], columns: readonly Column[]): Identity | undefined {
  const identity = identityIn(cells, columns)
  return identity === undefined || !columns.some(({ hasSpellings }) => hasSpellings)
    ? identity
    : likenessOfKey(columns, keyIn(cells, columns))
}

export function keyIn(cells: readonly Cell[], columns: readonly Column[]): KeyValues {
  if (columns.length === 1) return [cells[columns[0]!.index] as Stored]
  const key: Stored[] = []
  for (let at = 0; at < columns.length; at++) key.push(cells[columns[at]!.index] as Stored)
  return key
}

/** The key of the object's row. */
export function storedKey(object: Tracked): KeyValues {
  return keyIn(object.stored!, object.entity.key)
}

/** The same for all spellings of a key or a unique value that the database has said to be equal. */
export function sharedSpelling(
  state: State,
  entity: Entity,
  columns: readonly Column[],
  identity: Identity,
): Identity {
  let shared = identity
  while (state.spellings.size > 0) {
    const next = state.spellings.get(lookupName(entity, columns, shared))
    if (next === undefined) break
    shared = next
  }
  return shared
}

/** As `identityIn`, but one for all known spellings. The cells hold the entity's `columns` in the columns `at`. */
export function sharedIdentity(
  state: State,
  entity: Entity,
  columns: readonly Column[],
  cells: readonly Cell[],
  at = columns,
): Identity | undefined {
  const identity = identityIn(cells, at)
  return identity === undefined ? undefined : sharedSpelling(state, entity, columns, identity)
}

function slotIn(
  state: State,
  index: State['identities'],
  entity: Entity,
  identity: Identity,
): number | undefined {
  const slots = index.get(entity.index)
  const slot = slots?.get(identity)
  return slot !== undefined || state.spellings.size === 0
    ? slot
    : slots?.get(sharedSpelling(state, entity, entity.key, identity))
}

/** The persistent object or the stub for a row. */
export function byStoredKey(state: State, entity: Entity, identity: Identity): Tracked | undefined {
  const slot = slotIn(state, state.identities, entity, identity)
  return slot === undefined ? undefined : state.objects.get(slot)
}

/** The object or stub that a key names once the session is flushed. */
export function byCurrentKey(state: State, entity: Entity, identity: Identity): Tracked | undefined {
  const slot = slotIn(state, state.pendingIdentities, entity, identity)
  return slot === undefined ? byStoredKey(state, entity, identity) : state.objects.get(slot)
}

/** The entry of `State.lookups` for a search by some columns. */
export function lookupName(entity: Entity, columns: readonly Column[], identity: Identity): string {
  return `${entity.index}/${columns === entity.key ? '' : columns.map(({ index }) => index).join()}/${identity}`
}

/** What the database is known to answer to a search: a slot, MISSING, or undefined. */
export function lookedUp(
  state: State,
  entity: Entity,
  columns: readonly Column[],
  identity: Identity,
): number | undefined {
  return state.lookups.get(lookupName(entity, columns, identity)) ?? state.lookups.get(NO_OTHER_ROWS)
}

export function isKnownMissing(state: State, entity: Entity, identity: Identity): boolean {
  return state.lookups.size > 0 && lookedUp(state, entity, entity.key, identity) === MISSING
}

/** For messages: `Book 3`, `Line (7, "a")`. */
export function describeKey(entity: string, key: readonly unknown[]): string {
  const values = key.map((value) =>
    typeof value === 'number' ? value : printable(String(JSON.stringify(value))),
  )
  return key.length === 1 ? `${entity} ${values[0]}` : `${entity} (${values.join(', ')})`
}
