import { VarveError } from '../errors.js'
import { type Column, namesOf } from '../schema/model.js'
import { wasDeleted } from '../state/faults.js'
import { candidatesOf, forEachSavedWith, relatedTo, wasEverLoaded } from '../state/members.js'
import { isPairEdited, pairFrom } from '../state/pairs.js'
import { describeObject, detailsOf, refOf } from '../state/refs.js'
import { objectAt, type State } from '../state/state.js'
import { type Cell, isInSession, parentIn, type Tracked, upsertedBy } from '../state/tracked.js'
import type { Stored } from '../values/stored.js'
import type { Carried, CarriedPair, Commands } from './action.js'

/** Packs a detached or transient object for another session, with all that `add` would take along. */
export function pack(state: State, root: Tracked): Commands['adopt'] {
  if (root.wasDeleted) throw wasDeleted(root)
  if (isInSession(root)) {
    const message = `${describeObject(root)} is still in its session, and an object can be in only one. Expunge it or close that session first, or use merge.`
    throw new VarveError('identity-conflict', message, detailsOf(root))
  }
  const taken = new Map([[root.slot, root]])
  for (const object of taken.values()) {
    forEachSavedWith(state, object, (other) => taken.set(other.slot, other))
  }
  const objects = [...taken.values()]
  return {
    objects: objects.map((object) => packObject(state, object, taken)),
    pairs: objects.flatMap((object) => packPairs(state, object, taken)),
  }
}

function byAttribute(columns: readonly Column[], cells: readonly Cell[]): Carried['values'] {
  return Object.fromEntries(
    columns
      .filter(({ index }) => cells[index] !== undefined)
      .map(({ name, index }) => [name, cells[index] as Stored]),
  )
}

function packObject(state: State, object: Tracked, taken: ReadonlyMap<number, Tracked>): Carried {
  const { entity, values, stored, forced } = object
  const by = upsertedBy(object)
  const parents: Record<string, string | null> = {}
  for (const foreignKey of entity.foreignKeys) {
    const slot = parentIn(values, foreignKey)
    if (values[foreignKey.cell] === null) parents[foreignKey.side.id] = null
    else if (slot !== undefined && taken.has(slot)) parents[foreignKey.side.id] = refOf(objectAt(state, slot))
  }
  const isWhole = (side: (typeof entity.sides)[number]): boolean =>
    wasEverLoaded(object, side) &&
    side.relation !== undefined &&
    relatedTo(state, object, side.relation).every(({ slot }) => taken.has(slot))
  return {
    ref: refOf(object),
    values: byAttribute(entity.columns, values),
    ...(stored && { stored: byAttribute(entity.columns, stored) as Record<string, Stored> }),
    ...(forced && { forced: namesOf(forced) }),
    ...(by && { upsertBy: namesOf(by) }),
    parents,
    loaded: entity.sides.filter(isWhole).map((side) => side.id),
  }
}

function packPairs(state: State, object: Tracked, taken: ReadonlyMap<number, Tracked>): CarriedPair[] {
  return object.entity.sides.flatMap((side) => {
    const { end } = side
    if (end === undefined) return []
    return candidatesOf(object, side).flatMap((slot) => {
      const pair = pairFrom(state, end, object.slot, slot)
      if (pair?.editedFrom !== end.position) return []
      const other = objectAt(state, slot)
      if (taken.has(slot))
        return [
          {
            ref: refOf(object),
            side: side.id,
            other: refOf(other),
            present: pair.present,
            stored: pair.stored ?? null,
          },
        ]
      if (!isPairEdited(pair) || other.wasDeleted) return []
      const message = `${describeObject(object)} has an unflushed link to ${describeObject(other)}, which would stay behind. Expunge that one too.`
      throw new VarveError('unflushed-edits', message, detailsOf(object, side.relation?.name))
    })
  })
}
