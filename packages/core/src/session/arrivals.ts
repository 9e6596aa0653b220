// Which objects a session has, gains and hands out, by ref: what a stream must know to prune.
import { Stamp } from '../actions/handles.js'
import { refOf } from '../state/refs.js'
import type { State } from '../state/state.js'
import type { Tracked } from '../state/tracked.js'
import { isPlainObject } from '../values/stored.js'
import { type Session, stateOf } from './session.js'

function isObject(object: Tracked | undefined): object is Tracked {
  return object !== undefined && object.state !== 'stub'
}

/** The objects in any state, in the order in which the session met them. */
export function allRefs(session: Session): string[] {
  return stateOf(session).objects.values().filter(isObject).map(refOf)
}

/** The objects that a call brought into the session, and those that it named or returned. */
export function refsOfCall(
  before: Session,
  after: Session,
  result: unknown,
): { arrived: string[]; handedOut: string[] } {
  const states = [stateOf(before), stateOf(after)] as const
  return { arrived: arrivedRefs(...states), handedOut: namedRefs(...states).concat(shownRefs(result)) }
}

/** The objects that `after` has and `before` has not. It costs what differs. */
function arrivedRefs(before: State, after: State): string[] {
  const refs: string[] = []
  after.objects.diff(before.objects, (now, earlier) => {
    if (isObject(now) && !isObject(earlier)) refs.push(refOf(now))
  })
  return refs
}

/** The objects that were given a new name on the way, as by a merge under a ref. */
function namedRefs(before: State, after: State): string[] {
  const refs: string[] = []
  after.names.diff(before.names, (slots, earlier) => {
    if (slots === undefined || earlier !== undefined) return
    for (const slot of [slots].flat()) {
      const object = after.objects.get(slot)
      if (isObject(object)) refs.push(refOf(object))
    }
  })
  return refs
}

/** The objects of a read, a list of reads or a page, with all that they include. Anything else has none. */
function shownRefs(result: unknown): string[] {
  const refs: string[] = []
  const reads = new Set<unknown>([result, isPlainObject(result) ? result['items'] : []].flat())
  for (const read of reads) {
    const object = Stamp.sourceOf(read)
    if (object === undefined) continue
    refs.push(refOf(object))
    for (const name of Object.keys(read as object)) {
      if (object.entity.fields.get(name)?.field === 'column') continue
      const related = (read as Record<string, unknown>)[name]
      if (Array.isArray(related)) for (const member of related) reads.add(member)
      else reads.add(related)
    }
  }
  return refs
}
