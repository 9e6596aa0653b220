// What a session knows of the parents that a write touches.
import type { ForeignKey } from '../schema/model.js'
import { lookupName } from './identity.js'
import { candidatesOf, isLinked, isStoredMember } from './members.js'
import { isExpired, objectAt, type State } from './state.js'
import { hasEdits, isInSession, type Tracked } from './tracked.js'

/** The entry of `State.lookups` for the parent that a row has now, which was read without taking in that row. */
export function storedParentName({ entity, identity }: Tracked, { cell }: ForeignKey): string {
  return `${lookupName(entity, entity.key, identity!)} parent ${cell}`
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
