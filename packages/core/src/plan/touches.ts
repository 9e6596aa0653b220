// The parents that a flush updates only because it writes their children.
import { movesOnWrite, touchedColumn, touchingKeys } from '../schema/compile-touch.js'
import type { Entity, ForeignKey } from '../schema/model.js'
import { touchedObjects } from '../state/changed.js'
import type { Editor } from '../state/editor.js'
import {
  byStoredKey,
  identityIn,
  isKnownMissing,
  keyIn,
  lookedUp,
  MISSING,
  storedKey,
} from '../state/identity.js'
import { Needs } from '../state/needs.js'
import { holderOf, knownBy } from '../state/references.js'
import { describeObject } from '../state/refs.js'
import { isExpired, isStoredLinkExpired, objectAt, type State } from '../state/state.js'
import { storedParentName } from '../state/touches.js'
import { isInSession, isLinkEdited, parentIn, type Tracked, upsertedBy } from '../state/tracked.js'
import { flushUpsertFirst } from '../state/upserts.js'
import type { Stored } from '../values/stored.js'
import type { Deletions } from './deletions.js'
import { RowWrite } from './graph.js'
import type { PlanValue } from './plan.js'
import { nextVersion, sourceOf, updateOf } from './row-writes.js'
import type { SeenPlaces } from './seen-places.js'

/** The reason for each object or stub that is touched, and has no write of its own or only an upsert. */
export type Touches = ReadonlyMap<number, string>

/** Follows the touches up from every row that is written. Gives what it lacks, if it cannot. */
export function findTouches(
  editor: Editor,
  { toDelete }: Deletions,
  seenPlaces: SeenPlaces,
): Touches | Needs {
  const { state } = editor
  const [parentNeeds, rowNeeds] = [new Needs(state), new Needs(state)]
  const isWritten = (object: Tracked): boolean =>
    object.state === 'pending' ||
    (object.state === 'persistent' &&
      (toDelete.has(object.slot) || updateOf(state, object, undefined) !== undefined))
  const written = [...touchedObjects(state), ...[...toDelete.keys()].map((slot) => editor.get(slot))]
  const sources = new Set(
    written.flatMap((object) =>
      touchingKeys(object.entity).length > 0 && isWritten(object) ? object.slot : [],
    ),
  )
  const touches = new Map<number, string>()
  const seen = new Set<number>()
  const read = (object: Tracked): void => {
    if (!isKnownMissing(state, object.entity, object.identity!)) parentNeeds.row(object).toTouch = true
  }
  // The loop also visits the parents that it adds.
  for (const slot of sources) {
    const child = editor.get(slot)
    for (const foreignKey of touchingKeys(child.entity)) {
      const row = upsertedBy(child) === undefined ? child : upsertedRow(state, child, foreignKey, rowNeeds)
      const stored = row?.stored === undefined ? MISSING : storedParent(state, row, foreignKey)
      if (stored === undefined) read(row!)
      else if (row === child && child.stored !== undefined)
        seenPlaces.noteParent(child, foreignKey, stored === MISSING ? undefined : editor.get(stored))
      const isLinked = child.state !== 'stub' && !toDelete.has(slot) && isLinkEdited(child, foreignKey)
      for (const linked of [stored, isLinked ? parentIn(child.values, foreignKey) : undefined]) {
        const parent =
          linked === undefined || linked === MISSING ? undefined : rowOf(editor, linked, rowNeeds)
        if (parent === undefined || seen.size === seen.add(parent.slot).size) continue
        if (isWritten(parent) && upsertedBy(parent) === undefined) continue
        touches.set(parent.slot, `touched by ${describeObject(child)}`)
        sources.add(parent.slot)
        if (lacksVersion(parent)) rowNeeds.row(parent)
        else if (state.settings.trackChanges && isExpired(state, parent)) read(parent)
      }
    }
  }
  return !rowNeeds.isEmpty ? rowNeeds : !parentNeeds.isEmpty ? parentNeeds : touches
}

/** The slot of the parent that a row has in the database, or MISSING for none. Undefined if that is not known. */
function storedParent(state: State, object: Tracked, foreignKey: ForeignKey): number | undefined {
  const cell = object.stored![foreignKey.cell] as number | null | undefined
  if (cell !== undefined && !isStoredLinkExpired(state, object, foreignKey)) return cell ?? MISSING
  if (isKnownMissing(state, object.entity, object.identity!)) return MISSING
  return state.lookups.get(storedParentName(object, foreignKey))
}

/** The stored row that an upsert names, if that may have another parent than the upsert. */
function upsertedRow(
  state: State,
  upsert: Tracked,
  foreignKey: ForeignKey,
  needs: Needs,
): Tracked | undefined {
  const { entity, values } = upsert
  const by = upsertedBy(upsert)!
  if (foreignKey.columns.every((column) => by.includes(column))) return undefined
  const identity = identityIn(values, by)
  if (identity === undefined) {
    const awaited = by.filter(({ index }) => values[index] === undefined)
    if (awaited.some((column) => upsertedBy(sourceOf(state, upsert, column)?.object ?? upsert) === undefined))
      return undefined
    throw flushUpsertFirst(
      upsert,
      `the ${foreignKey.parent.name} that it touches cannot be read before its own parent is there`,
    )
  }
  const mapped = by === entity.key ? byStoredKey(state, entity, identity) : undefined
  if (mapped?.state === 'persistent') return mapped
  const found = lookedUp(state, entity, by, identity)
  if (found === undefined) needs.rowByKey(entity, by, keyIn(values, by))
  return found === undefined || found === MISSING ? undefined : objectAt(state, found)
}

/** What stands for the row of a parent. Undefined if it has none. */
function rowOf(editor: Editor, slot: number, needs: Needs): Tracked | undefined {
  const parent = editor.get(slot)
  if (isInSession(parent)) return parent
  if (parent.wasDeleted || parent.stored === undefined) return undefined
  const { entity, identity } = parent
  const unique = knownBy(parent)
  if (unique !== undefined) {
    // An update finds its row by the primary key.
    const holder = holderOf(editor.state, entity, unique, identityIn(parent.stored, unique)!)
    if (holder === undefined && !isKnownMissing(editor.state, entity, identity!)) needs.row(parent)
    return holder
  }
  // A stub for a unique key that includes the primary key has an identity of its own.
  const key = identityIn(parent.stored, entity.key)!
  const mapped = editor.getOrStub(entity, key, storedKey(parent))
  return mapped.state === 'stub' && isKnownMissing(editor.state, entity, key) ? undefined : mapped
}

/** The session's own flush may have moved a version that the database maintains. */
function lacksVersion({ state, entity: { version }, expired }: Tracked): boolean {
  return state === 'persistent' && version?.readOnly === true && expired?.includes(version) === true
}

/** Empty where an update has other values to write, or none at all. */
function idleValues(entity: Entity): Record<string, PlanValue> {
  const column = movesOnWrite(entity) ? undefined : touchedColumn(entity)
  return column === undefined ? {} : { [column.name]: { $varve: 'keep' } }
}

/** The slots of the parents that the rows come to touch by a new link. */
function newParents(rows: readonly RowWrite[]): Set<number | undefined> {
  const slots = new Set<number | undefined>()
  for (const { object } of rows)
    for (const foreignKey of touchingKeys(object.entity))
      if (isLinkEdited(object, foreignKey)) slots.add(parentIn(object.values, foreignKey))
  return slots
}

/** Adds their writes to those of the flush. A counter that the session has not seen is raised, and not checked. */
export function addTouches(state: State, touches: Touches, rows: RowWrite[]): void {
  for (const row of state.hasUpserts ? rows : [])
    if (touches.has(row.object.slot)) row.touch = idleValues(row.object.entity)
  const linked = newParents(touches.size === 0 ? [] : rows)
  for (const [slot, reason] of touches) {
    const object = objectAt(state, slot)
    const { entity, stored } = object
    if (stored === undefined) continue
    const values = idleValues(entity)
    for (const column of entity.onWrite) values[column.name] = column.onWrite!
    const { version } = entity
    if (version?.readOnly === false) {
      const held = stored[version.index] as Stored | undefined
      values[version.name] =
        held === undefined ? { $varve: 'increment', by: version.codec.revive(1) } : nextVersion(version, held)
    }
    if (Object.keys(values).length === 0) continue
    const write = new RowWrite(object, stored, reason, values)
    write.isReferred = object.state === 'stub' && linked.has(slot)
    rows.push(write)
  }
}
