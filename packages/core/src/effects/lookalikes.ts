// Finds the keys that a store should not take to be different without asking the database.
import type { KnownAction } from '../actions/action.js'
import { doubtsBehind } from '../reduce/merge-spellings.js'
import { identityOfKey } from '../schema/keys.js'
import { type Entity, type Model, namesOf } from '../schema/model.js'
import { type Session, stateOf } from '../session/session.js'
import { touchedObjects } from '../state/changed.js'
import { type Doubt, hasOpaqueKey, looseLikenessIn, looseLikenessOfKey } from '../state/doubts.js'
import {
  identityIn,
  keyIn,
  lookedUp,
  lookupName,
  mayBeRespelt,
  MISSING,
  sharedSpelling,
  storedKey,
} from '../state/identity.js'
import type { Need, RowsNeed } from '../state/loaded.js'
import { wasEverLoaded } from '../state/members.js'
import { isToPrimaryKey } from '../state/references.js'
import type { State } from '../state/state.js'
import { touchedAbove } from '../state/touches.js'
import {
  type Cell,
  isInSession,
  isKeyEdited,
  isLinkEdited,
  parentIn,
  type Tracked,
} from '../state/tracked.js'
import { uniqueOver } from '../state/uniques.js'
import type { Identity, KeyValues } from '../values/stored.js'
import { ActionDoubts } from './action-doubts.js'

const SLACK = 1000
/** Where case counts, one word has any number of spellings. Each is compared with this many earlier ones. */
const MOST_ALIKE = 16

interface Index {
  readonly slots: Map<Identity, Set<number>>
  /** The objects whose likeness says too little. */
  readonly opaque: Set<number>
  /** The first slot that it has not seen. */
  end: number
}

function spellingsNeeds(keys: ReadonlyMap<Entity, readonly KeyValues[]>): RowsNeed[] {
  return [...keys].map(([entity, some]) => ({
    kind: 'rows',
    entity: entity.name,
    by: namesOf(entity.key),
    keys: some,
    spellingsOnly: true,
  }))
}

function addKey(keys: Map<Entity, KeyValues[]>, entity: Entity, cells: readonly Cell[]): void {
  if (identityIn(cells, entity.key) === undefined) return
  if (!keys.has(entity)) keys.set(entity, [])
  keys.get(entity)!.push(keyIn(cells, entity.key))
}

function needsToSettle(doubts: readonly Doubt[]): RowsNeed[] {
  const keys = new Map<Entity, KeyValues[]>()
  for (const { entity, rows } of doubts) for (const cells of rows) addKey(keys, entity, cells)
  return spellingsNeeds(keys)
}

function isParentWithSpellings({ key, sides }: Entity): boolean {
  return sides.length > 0 && key.some(({ hasSpellings }) => hasSpellings)
}

function mayChange({ key }: Entity): boolean {
  return key.some(({ type }) => type.kind === 'text' || type.kind === 'float')
}

const keysByModel = new WeakMap<Model, { hasParentWithSpellings: boolean; mayChange: boolean }>()

/** Worked out once, so that an action does not cost more in a larger schema. */
function keysOf(model: Model): { hasParentWithSpellings: boolean; mayChange: boolean } {
  let known = keysByModel.get(model)
  if (known === undefined) {
    const { entities } = model
    known = {
      hasParentWithSpellings: entities.some(isParentWithSpellings),
      mayChange: entities.some(mayChange),
    }
    keysByModel.set(model, known)
  }
  return known
}

/** The new keys of a flush that the database may store in another spelling. */
export function keysToRespell(before: State, after: State): RowsNeed[] {
  if (!keysOf(after.model).mayChange) return []
  const keys = new Map<Entity, KeyValues[]>()
  for (const { slot, pendingIdentity, entity } of touchedObjects(before)) {
    // A key that the database has generated is in its spelling already.
    const isGiven = pendingIdentity !== undefined || entity.key.length > 1
    const object = isGiven && mayChange(entity) ? after.objects.get(slot) : undefined
    if (object?.state !== 'persistent' || object.identity === before.objects.get(slot)!.identity) continue
    if (mayBeRespelt(entity.key, storedKey(object))) addKey(keys, entity, object.stored!)
  }
  return spellingsNeeds(keys)
}

/** Serves the sessions of one store. It indexes an entity's keys by their likeness when they first matter. */
export class Lookalikes {
  readonly #indexes = new Map<Entity, Index>()
  /** By the `lookupName` of their likeness: values that no row had when they were asked for. */
  readonly #missing = new Map<string, KeyValues[]>()
  readonly #ofActions = new ActionDoubts()

  /** What to ask before an action's result is taken. If any of the keys are equal, the action is to be run again. */
  afterAction(action: KnownAction, before: Session, after: Session): RowsNeed[] {
    const state = stateOf(before)
    if (!keysOf(state.model).hasParentWithSpellings) return []
    return needsToSettle(this.#ofActions.of(action, state, stateOf(after)))
  }

  /** As `afterAction`, for one that was refused. */
  afterRefusal(refusal: unknown): RowsNeed[] {
    return needsToSettle(doubtsBehind(refusal))
  }

  /** The database cannot find a row that is not flushed. So a value that it lacks may still be that of a new object. */
  afterFetch(session: Session, needs: readonly Need[]): RowsNeed[] {
    const state = stateOf(session)
    return needs.flatMap((need): RowsNeed[] => {
      if (need.kind !== 'rows' || need.spellingsOnly) return []
      const entity = state.model.entityNamed(need.entity)
      const columns = uniqueOver(entity, need.by)
      if (!columns?.some(({ hasSpellings }) => hasSpellings)) return []
      const hasPending = columns === entity.key && (state.pendingIdentities.get(entity.index)?.size ?? 0) > 0
      const missing = need.keys
        .filter((key) => lookedUp(state, entity, columns, identityOfKey(columns, key)) === MISSING)
        .map((key) => ({ key, likeness: looseLikenessOfKey(columns, key) }))
      const doubtful = missing.flatMap(({ key, likeness }) => {
        const slots = hasPending
          ? [...(this.#indexOf(state, entity).slots.get(likeness) ?? [])].slice(-MOST_ALIKE)
          : []
        const pending = slots.flatMap((slot) => {
          const object = state.objects.get(slot)
          return object?.pendingIdentity === undefined ? [] : [keyIn(object.values, columns)]
        })
        const shared = (each: KeyValues): Identity =>
          sharedSpelling(state, entity, columns, identityOfKey(columns, each))
        const others = pending
          .concat(this.#missing.get(lookupName(entity, columns, likeness)) ?? [])
          .filter((other) => shared(other) !== shared(key))
        return others.length === 0 ? [] : [...others, key]
      })
      for (const { key, likeness } of missing) {
        const name = lookupName(entity, columns, likeness)
        this.#missing.set(name, [...(this.#missing.get(name) ?? []), key].slice(-MOST_ALIKE))
      }
      return doubtful.length === 0 ? [] : [{ ...need, keys: doubtful, spellingsOnly: true }]
    })
  }

  /** Call before each fetch. A session forgets what was missing at each flush, and so does this. */
  forgetMissing(session: Session): void {
    if (stateOf(session).lookups.size === 0) this.#missing.clear()
  }

  /**
   * A child that names its parent as `ADA` points at a stub until the database has said that this is `Ada`. That
   * matters when the link is new, or the parent goes, changes its key or is touched.
   */
  beforeFlush(session: Session): RowsNeed[] {
    const state = stateOf(session)
    if (!keysOf(state.model).hasParentWithSpellings) return []
    const concerned = new Set<Tracked>()
    for (const object of touchedObjects(state)) {
      if (!isInSession(object)) continue
      if (isParentWithSpellings(object.entity) && (object.marked || isKeyEdited(object)))
        concerned.add(object)
      for (const foreignKey of object.entity.foreignKeys) {
        const slot = parentIn(object.values, foreignKey)
        const parent = slot === undefined ? undefined : state.objects.get(slot)
        if (
          parent?.state === 'stub' &&
          isToPrimaryKey(foreignKey) &&
          isParentWithSpellings(parent.entity) &&
          isLinkEdited(object, foreignKey)
        )
          concerned.add(parent)
      }
    }
    for (const parent of touchedAbove(state)) if (isParentWithSpellings(parent.entity)) concerned.add(parent)
    for (const object of concerned) file(this.#indexOf(state, object.entity), object)
    const keys = new Map<Entity, KeyValues[]>()
    const seen = new Set<Set<number>>()
    for (const { entity, stored } of concerned) {
      const slots = this.#indexes.get(entity)!.slots.get(looseLikenessIn(entity, stored!)!)!
      if (slots.size < 2 || seen.has(slots)) continue
      seen.add(slots)
      const alike = [...slots]
        .flatMap((slot) => state.objects.get(slot) ?? [])
        .filter((each) => isHeld(state, each))
      if (alike.length < 2 || !alike.some((each) => each.state === 'stub')) continue
      for (const each of alike) {
        if (each.stored !== undefined) addKey(keys, entity, each.stored)
        if (each.pendingIdentity !== undefined) addKey(keys, entity, each.values)
      }
    }
    for (const [entity, objects] of groupedByEntity(concerned))
      for (const cells of this.#unlikeKeys(state, entity, objects)) addKey(keys, entity, cells)
    return spellingsNeeds(keys)
  }

  /**
   * Where a likeness says too little, the database is asked how it stores the keys of the newly linked stubs, and
   * whether they are among those that it is about to get.
   */
  #unlikeKeys(state: State, entity: Entity, concerned: readonly Tracked[]): (readonly Cell[])[] {
    const { slots, opaque } = this.#indexes.get(entity)!
    const stubs = concerned.filter((object) => object.state === 'stub')
    if (stubs.length === 0 || opaque.size === 0) return []
    let doubtful = stubs
    if (!mayMissChild(state, [opaque])) {
      doubtful = stubs.filter(({ slot }) => opaque.has(slot))
      if (doubtful.length === 0 || !mayMissChild(state, slots.values())) return []
    }
    const pending = [...(state.pendingIdentities.get(entity.index)?.values() ?? [])]
    return [...pending.map((slot) => state.objects.get(slot)!), ...doubtful].map(({ values }) => values)
  }

  #indexOf(state: State, entity: Entity): Index {
    const maps = [state.identities, state.pendingIdentities].flatMap((all) => all.get(entity.index) ?? [])
    let index = this.#indexes.get(entity)
    // After a prune or an undo it is built anew.
    const most = 2 * maps.reduce((count, { size }) => count + size, SLACK)
    if (index === undefined || index.end > state.slotCount || index.slots.size > most) {
      this.#indexes.set(entity, (index = { slots: new Map(), opaque: new Set(), end: state.slotCount }))
      for (const map of maps) for (const slot of map.entries().values()) file(index, state.objects.get(slot)!)
    }
    for (; index.end < state.slotCount; index.end++) {
      const object = state.objects.get(index.end)
      if (object?.entity === entity) file(index, object)
    }
    return index
  }
}

function groupedByEntity(objects: Iterable<Tracked>): Map<Entity, Tracked[]> {
  const groups = new Map<Entity, Tracked[]>()
  for (const object of objects)
    if (groups.get(object.entity)?.push(object) === undefined) groups.set(object.entity, [object])
  return groups
}

/** Whether it matters to one of the objects if a new child is its own. Among very many, asking is the quicker way. */
function mayMissChild(state: State, groups: Iterable<ReadonlySet<number>>): boolean {
  let count = 0
  for (const slots of groups) {
    for (const slot of slots) {
      const object = state.objects.get(slot)
      if (object === undefined || !isInSession(object)) continue
      if (++count > SLACK || object.marked || isKeyEdited(object)) return true
      for (const side of object.entity.sides)
        if (side.foreignKey !== undefined && wasEverLoaded(object, side)) return true
    }
  }
  return false
}

function isHeld(state: State, object: Tracked): boolean {
  const { entity, identity, slot } = object
  return object.state === 'stub'
    ? state.identities.get(entity.index)?.get(identity!) === slot
    : isInSession(object)
}

function file({ slots, opaque }: Index, { entity, slot, stored, values }: Tracked): void {
  for (const cells of new Set([stored ?? values, values])) {
    const likeness = looseLikenessIn(entity, cells)
    if (hasOpaqueKey(entity, cells)) opaque.add(slot)
    if (likeness !== undefined) slots.set(likeness, (slots.get(likeness) ?? new Set<number>()).add(slot))
  }
}
