// A change set is checked against the rows as they are now, not as the session read them earlier.
import type { KnownAction } from '../actions/action.js'
import { comparedHidden, readsFor } from '../reduce/change-reads.js'
import type { Entity } from '../schema/model.js'
import { type Session, stateOf } from '../session/session.js'
import type { Need } from '../state/loaded.js'
import { Needs, withHidden } from '../state/needs.js'
import type { KeyValues } from '../values/stored.js'

export interface Reread {
  readonly needs: readonly Need[]
  /** The keys of the rows that must exist, in the order of their entities. */
  readonly toLock: readonly (readonly [Entity, readonly KeyValues[]])[]
}

/** What to read anew before an action. Undefined unless it applies a change set. */
export function rereadFor(session: Session, action: KnownAction): Reread | undefined {
  if (action.type !== 'varve/applyChanges' && action.type !== 'varve/batch') return undefined
  const state = stateOf(session)
  const needs = new Needs(state)
  const toLock = new Map<Entity, KeyValues[]>()
  for (const { type, payload } of action.type === 'varve/batch' ? action.payload.actions : [action]) {
    if (type !== 'varve/applyChanges') continue
    const reads = readsFor(state.model, payload.changes)
    const { rows, collections } = reads
    for (const { entity, key, mustExist } of rows.values()) {
      const { columns, isIncluded } = comparedHidden(reads, entity)
      withHidden(needs.rowByKey(entity, entity.key, key), columns, isIncluded)
      if (mustExist && toLock.get(entity)?.push(key) === undefined) toLock.set(entity, [key])
    }
    for (const { side, key } of collections) needs.membersByKey(side, key, true)
  }
  return needs.isEmpty
    ? undefined
    : { needs: needs.list(), toLock: [...toLock].sort(([a], [b]) => a.index - b.index) }
}
