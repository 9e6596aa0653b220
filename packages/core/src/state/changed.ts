import { itemsOf } from '../collections/chain.js'
import type { Entity } from '../schema/model.js'
import { isPairEdited, pairOf } from './pairs.js'
import { objectAt, type Pair, type State } from './state.js'
import { isInSession, type Tracked } from './tracked.js'

function isSorted(slots: readonly number[]): boolean {
  for (let at = 1; at < slots.length; at++) if (slots[at - 1]! > slots[at]!) return false
  return true
}

/** Each object that may have something to flush, once, in order of creation. */
export function touchedObjects(state: State): Tracked[] {
  const touched = itemsOf(state.touched)
  const slots = isSorted(touched) ? touched : new Uint32Array(touched).sort()
  const objects: Tracked[] = []
  for (let at = 0; at < slots.length; at++) {
    if (at === 0 || slots[at] !== slots[at - 1]) objects.push(objectAt(state, slots[at]!))
  }
  return objects
}

/** The pending and persistent objects of an entity, in order of creation. Clean ones of other entities cost nothing. */
export function objectsInSession(state: State, entity: Entity): Tracked[] {
  const slots = state.identities.get(entity.index)?.values() ?? []
  for (const object of touchedObjects(state))
    if (object.entity === entity && object.state === 'pending') slots.push(object.slot)
  const objects: Tracked[] = []
  for (const slot of new Uint32Array(slots).sort())
    if (isInSession(objectAt(state, slot))) objects.push(objectAt(state, slot))
  return objects
}

/** Each pair with an unflushed edit, once. */
export function editedPairs(state: State): Pair[] {
  if (state.touchedPairs === undefined) return []
  const pairs = new Set<Pair>()
  for (const { join, slots } of itemsOf(state.touchedPairs)) {
    const pair = pairOf(state, join, slots)
    if (pair !== undefined && isPairEdited(pair)) pairs.add(pair)
  }
  return [...pairs]
}
