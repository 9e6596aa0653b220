// What a session knows of the parents that a write touches.
import type { ForeignKey } from '../schema/model.js'
import { touchedObjects } from './changed.js'
import { lookupName, MISSING } from './identity.js'
import { candidatesOf, isLinked, isStoredMember } from './members.js'
import { knownBy } from './references.js'
import { isExpired, objectAt, type State } from './state.js'
import { hasEdits, isInSession, parentIn, type Tracked } from './tracked.js'

/** The entry of `State.lookups` for the parent that a row has now, which was read without taking in that row. */
export function storedParentName({ entity, identity }: Tracked, { cell }: ForeignKey): string {
  return `${lookupName(entity, entity.key, identity!)} parent ${cell}`
}

/** The stored objects and stubs that the unflushed edits may touch, as far up as the session knows their parents. */
export function touchedAbove(state: State): Tracked[] {
  const edited = state.model.hasTouches ? touchedObjects(state).filter(isInSession) : []
  const [reached, parents] = [new Set(edited), new Set<Tracked>()]
  for (const child of reached) {
    for (const foreignKey of child.entity.foreignKeys.filter(({ touches }) => touches)) {
      const noted = child.stored && state.lookups.get(storedParentName(child, foreignKey))
      for (const slot of [parentIn(child.values, foreignKey), parentIn(child.stored, foreignKey), noted]) {
        const parent = slot === undefined || slot === MISSING ? undefined : state.objects.get(slot)
        if (parent?.stored === undefined || knownBy(parent) !== undefined) continue
        reached.add(parent)
        parents.add(parent)
      }
    }
  }
  return [...parents]
}

/** Whether an unflushed edit below the object will touch it, and rests on what was read before it expired. */
export function isTouchedByOldEdit(state: State, start: Tracked): boolean {
  if (!state.model.hasTouches || state.touched === undefined) return false
  const parents = new Set([start])
  for (const parent of parents) {
    for (const side of parent.entity.sides) {
      for (const slot of side.foreignKey?.touches ? candidatesOf(parent, side) : []) {
        const child = objectAt(state, slot)
        const isMember =
          isLinked(state, parent.slot, side, child) || isStoredMember(state, parent.slot, side, child)
        if (!isMember || !isInSession(child)) continue
        if (child.state === 'pending' || (isExpired(state, child) && (child.marked || hasEdits(child))))
          return true
        parents.add(child)
      }
    }
  }
  return false
}
