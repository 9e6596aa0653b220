// The drafts that stand for objects which this session read.
import { type Draft, type MergePayload, nestedIn } from '../actions/action.js'
import { wasDeleted } from '../state/faults.js'
import { lookUpRef } from '../state/refs.js'
import type { State } from '../state/state.js'
import { isInSession, type Tracked } from '../state/tracked.js'

function wasRead({ read }: Draft): boolean {
  return read !== undefined
}

/**
 * The object for each such draft, and for all that those hold. The payload must be bound. An object that has left
 * the session is data again, unless it was deleted.
 */
export function objectsRead(state: State, { objects }: MergePayload): Map<number, Tracked> {
  const found = new Map<number, Tracked>()
  if (!objects.some(wasRead)) return found
  objects.forEach((draft, index) => {
    if (draft.read === undefined || found.has(index)) return
    const object = lookUpRef(state, draft.read)
    if (object?.wasDeleted) throw wasDeleted(object)
    if (object === undefined || !isInSession(object)) return
    const tree = new Map([[index, object]])
    for (const at of tree.keys()) {
      for (const inner of nestedIn(objects[at]!)) {
        const { read } = objects[inner]!
        const held = read === undefined ? undefined : lookUpRef(state, read)
        if (held === undefined) return
        tree.set(inner, held)
      }
    }
    for (const [at, each] of tree) found.set(at, each)
  })
  return found
}

/** Their old values and links are no edit. */
export function withoutOldValues(payload: MergePayload, read: ReadonlyMap<number, Tracked>): MergePayload {
  if (read.size === 0) return payload
  const bare = (draft: Draft): Draft => ({ ...draft, values: {}, links: {} })
  return {
    ...payload,
    objects: payload.objects.map((draft, index) => (read.has(index) ? bare(draft) : draft)),
  }
}
