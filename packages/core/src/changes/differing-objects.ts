// The objects that differ between two values of a session, for a tool that follows a run step by step.
import { type Session, stateOf } from '../session/session.js'
import { identityIn, keyIn } from '../state/identity.js'
import type { ObjectState } from '../state/lifecycle.js'
import { refOf } from '../state/refs.js'
import { hasEdits, type Tracked } from '../state/tracked.js'
import type { KeyValues } from '../values/stored.js'

export interface ObjectSummary {
  readonly ref: string
  readonly entity: string
  /** A persistent object may be `marked` for deletion, or `edited`. */
  readonly status: ObjectState | 'marked' | 'edited'
  /** Undefined until it has one. */
  readonly key: KeyValues | undefined
  /** Its first text outside the key, by which a person may know it. */
  readonly label: string | undefined
}

function summaryOf(object: Tracked | undefined): ObjectSummary | undefined {
  if (object === undefined || object.state === 'stub') return undefined
  const { entity, values, state, marked } = object
  const named = entity.selected.find(
    ({ type, isKey, index }) => type.kind === 'text' && !isKey && values[index],
  )
  return {
    ref: refOf(object),
    entity: entity.name,
    status: state !== 'persistent' ? state : marked ? 'marked' : hasEdits(object) ? 'edited' : state,
    key: identityIn(values, entity.key) === undefined ? undefined : keyIn(values, entity.key),
    label: named && (values[named.index] as string),
  }
}

/** For each, the ref that it had before, and what it is now. It costs what differs. */
export function differingObjects(
  before: Session,
  after: Session,
): { readonly formerRef: string | undefined; readonly now: ObjectSummary | undefined }[] {
  const found: ReturnType<typeof differingObjects> = []
  stateOf(before).objects.diff(stateOf(after).objects, (old, next) => {
    found.push({ formerRef: old && refOf(old), now: summaryOf(next) })
  })
  return found
}
