// In the nested data of a merge, an object that this very session read stands for that object. One that another
// session read is data. An action is made without a session, so it notes where each object was read.
import type { Column } from '../schema/model.js'
import { byStoredKey, identityIn } from '../state/identity.js'
import { lookUpRef, refOf } from '../state/refs.js'
import { revisionOf } from '../state/revision.js'
import type { State } from '../state/state.js'
import type { Tracked } from '../state/tracked.js'
import { isAtomic } from '../values/atomic.js'
import { sameValue, type Stored } from '../values/stored.js'
import { type Draft, type KnownAction, type MergePayload, nestedIn } from './action.js'
import { ref } from './handles.js'

export function noteRead(draft: Draft, source: Tracked): void {
  const { lineage, number } = revisionOf(source)
  draft.read = refOf(source)
  draft.readAt = [(lineage.name ??= ref(source.entity.name)), number]
}

/**
 * The same action as `state` takes it, with no mention of which session that is. A log of these replays on any
 * session that is equal to it.
 */
export function bindReads(state: State, action: KnownAction): KnownAction {
  if (action.type === 'varve/merge') {
    const payload = bindMerge(state, action.payload)
    return payload === action.payload ? action : { type: action.type, payload }
  }
  if (action.type !== 'varve/batch') return action
  const given = action.payload.actions
  const actions = given.map((each) => bindReads(state, each))
  return actions.every((each, at) => each === given[at])
    ? action
    : { type: action.type, payload: { actions } }
}

function isUnbound({ readAt }: Draft): boolean {
  return readAt !== undefined
}

/** Leaves `read` only on the drafts that this session read, along with all that they hold. */
export function bindMerge(state: State, payload: MergePayload): MergePayload {
  if (!payload.objects.some(isUnbound)) return payload
  const objects = payload.objects.slice()
  for (let index = objects.length - 1; index >= 0; index--) {
    const { read, readAt, ...draft } = objects[index]!
    if (read === undefined || readAt === undefined) continue
    const object = readAt[0] === state.revision?.lineage.name ? objectRead(state, read, draft) : undefined
    const isOwn =
      object !== undefined &&
      isEarlierCopy(draft, readAt[1], object) &&
      nestedIn(draft).every((inner) => objects[inner]!.read !== undefined)
    objects[index] = isOwn ? { ...draft, read: refOf(object) } : draft
  }
  return { ...payload, objects }
}

/** An object that was pruned has lost its ref, and its row may have been read again. */
function objectRead(state: State, read: string, draft: Draft): Tracked | undefined {
  const named = lookUpRef(state, read)
  if (named !== undefined) return named
  const entity = state.model.entityByName.get(draft.entity)!
  const cells = entity.columns.map(({ name }) => draft.values[name])
  const identity = identityIn(cells, entity.key)
  const mapped = identity === undefined ? undefined : byStoredKey(state, entity, identity)
  return mapped?.state === 'persistent' ? mapped : undefined
}

/** Otherwise it was read from a fork, and has edits that this session has not seen. */
function isEarlierCopy(draft: Draft, readAt: number, object: Tracked): boolean {
  const { number } = revisionOf(object)
  return readAt < number || (readAt === number && showsValuesOf(draft, object))
}

/** A custom type may encode one value in many ways, so its columns say nothing. */
export function showsValuesOf({ values }: Draft, object: Tracked): boolean {
  return Object.entries(values).every(([name, value]) => {
    const { codec, index } = object.entity.fields.get(name) as Column
    const cell = object.values[index]
    return (
      cell === undefined ||
      isAtomic(cell) ||
      codec.readsMutable === true ||
      sameValue(codec, cell, value as Stored)
    )
  })
}
