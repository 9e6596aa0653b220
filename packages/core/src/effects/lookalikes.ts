// Finds the keys that a store should not take to be different without asking the database.
import { type Entity, entityNamed, namesOf } from '../schema/model.js'
import { type Session, stateOf } from '../session/session.js'
import { touchedObjects } from '../state/changed.js'
import {
  identityIn,
  identityOfKey,
  keyIn,
  likenessIn,
  likenessOfKey,
  lookedUp,
  lookupName,
  mayBeRespelt,
  MISSING,
  sharedSpelling,
  storedKey,
  uniqueOver,
} from '../state/identity.js'
import type { Need, RowsNeed } from '../state/loaded.js'
import type { State } from '../state/state.js'
import { isInSession, isKeyEdited, isLinkEdited, parentIn, type Tracked } from '../state/tracked.js'
import type { Identity, KeyValues } from '../values/stored.js'

const SLACK = 1000
/** Where case counts, one word has any number of spellings. Each is compared with this many earlier ones. */
const MOST_ALIKE = 16

interface Index {
  readonly slots: Map<Identity, Set<number>>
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

function addKey(keys: Map<Entity, KeyValues[]>, { entity, values }: Tracked, cells = values): void {
  if (identityIn(cells, entity.key) === undefined) return
  if (!keys.has(entity)) keys.set(entity, [])
  keys.get(entity)!.push(keyIn(cells, entity.key))
}

function isParentWithSpellings({ key, sides }: Entity): boolean {
  return sides.length > 0 && key.some(({ hasSpellings }) => hasSpellings)
}

/** The new keys of a flush that the database may store in another spelling. */
export function keysToRespell(before: State, after: State): RowsNeed[] {
  const mayChange = ({ key }: Entity): boolean =>
    key.some(({ type }) => type.kind === 'text' || type.kind === 'float')
  if (!after.model.entities.some(mayChange)) return []
  const keys = new Map<Entity, KeyValues[]>()
  for (const { slot, pendingIdentity, entity } of touchedObjects(before)) {
    // A key that the database has generated is in its spelling already.
    const isGiven = pendingIdentity !== undefined || entity.key.length > 1
    const object = isGiven && mayChange(entity) ? after.objects.get(slot) : undefined
    if (object?.state !== 'persistent' || object.identity === before.objects.get(slot)!.identity) continue
    if (mayBeRespelt(entity.key, storedKey(object))) addKey(keys, object, object.stored)
  }
  return spellingsNeeds(keys)
}

/** Serves the sessions of one store. It indexes an entity's keys by their likeness when they first matter. */
export class Lookalikes {
  readonly #indexes = new Map<Entity, Index>()
  /** By the `lookupName` of their likeness: values that no row had when they were asked for. */
  readonly #missing = new Map<string, KeyValues[]>()

  /** The database cannot find a row that is not flushed. So a value that it lacks may still be that of a new object. */
  afterFetch(session: Session, needs: readonly Need[]): RowsNeed[] {
    const state = stateOf(session)
    return needs.flatMap((need): RowsNeed[] => {
      if (need.kind !== 'rows' || need.spellingsOnly) return []
      const entity = entityNamed(state.model, need.entity)
      const columns = uniqueOver(entity, need.by)
      if (!columns?.some(({ hasSpellings }) => hasSpellings)) return []
      const hasPending = columns === entity.key && (state.pendingIdentities.get(entity.index)?.size ?? 0) > 0
      const missing = need.keys
        .filter((key) => lookedUp(state, entity, columns, identityOfKey(columns, key)) === MISSING)
        .map((key) => ({ key, likeness: likenessOfKey(columns, key) }))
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
      return doubtful.length === 0
        ? []
        : [{ kind: 'rows', entity: need.entity, by: need.by, keys: doubtful, spellingsOnly: true }]
    })
  }

  /** Call before each fetch. A session forgets what was missing at each flush, and so does this. */
  forgetMissing(session: Session): void {
    if (stateOf(session).lookups.size === 0) this.#missing.clear()
  }

  /**
   * A child that names its parent as `ADA` points at a stub until the database has said that this is `Ada`. That
   * matters when the link is new, or the parent goes or changes its key.
   */
  beforeFlush(session: Session): RowsNeed[] {
    const state = stateOf(session)
    if (!state.model.entities.some(isParentWithSpellings)) return []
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
          isParentWithSpellings(parent.entity) &&
          isLinkEdited(object, foreignKey)
        )
          concerned.add(parent)
      }
    }
    for (const object of concerned) file(this.#indexOf(state, object.entity), object)
    const keys = new Map<Entity, KeyValues[]>()
    const seen = new Set<Set<number>>()
    for (const { entity, stored } of concerned) {
      const slots = this.#indexes.get(entity)!.slots.get(likenessIn(stored!, entity.key)!)!
      if (slots.size < 2 || seen.has(slots)) continue
      seen.add(slots)
      const alike = [...slots]
        .flatMap((slot) => state.objects.get(slot) ?? [])
        .filter((each) => isHeld(state, each))
      if (alike.length < 2 || !alike.some((each) => each.state === 'stub')) continue
      for (const each of alike) {
        if (each.stored !== undefined) addKey(keys, each, each.stored)
        if (each.pendingIdentity !== undefined) addKey(keys, each)
      }
    }
    return spellingsNeeds(keys)
  }

  #indexOf(state: State, entity: Entity): Index {
    const maps = [state.identities, state.pendingIdentities].flatMap((all) => all.get(entity.index) ?? [])
    let index = this.#indexes.get(entity)
    // After a prune or an undo it is built anew.
    const most = 2 * maps.reduce((count, { size }) => count + size, SLACK)
    if (index === undefined || index.end > state.slotCount || index.slots.size > most) {
      this.#indexes.set(entity, (index = { slots: new Map(), end: state.slotCount }))
      for (const map of maps) for (const slot of map.entries().values()) file(index, state.objects.get(slot)!)
    }
    for (; index.end < state.slotCount; index.end++) {
      const object = state.objects.get(index.end)
      if (object?.entity === entity) file(index, object)
    }
    return index
  }
}

function isHeld(state: State, object: Tracked): boolean {
  const { entity, identity, slot } = object
  return object.state === 'stub'
    ? state.identities.get(entity.index)?.get(identity!) === slot
    : isInSession(object)
}

function file({ slots }: Index, { entity, slot, stored, values }: Tracked): void {
  for (const cells of new Set([stored ?? values, values])) {
    const likeness = likenessIn(cells, entity.key)
    if (likeness !== undefined) slots.set(likeness, (slots.get(likeness) ?? new Set<number>()).add(slot))
  }
}
