// A session in the middle of its work, as a recording keeps it.
import type { Schema } from '../schema/schema.js'
import { settingsFrom } from '../session/create.js'
import { type Session, stateOf, withState } from '../session/session.js'
import { MISSING } from '../state/identity.js'
import { lookUpRef, refOf } from '../state/refs.js'
import { EMPTY_JOURNAL } from '../state/state.js'
import { deserialize } from './deserialize.js'
import { serialize } from './serialize.js'
import type { StoredSession } from './session-format.js'

/** A session that has never held an object is told by its settings alone. */
export type SessionSnapshot = { readonly settings: object } | { readonly serialized: StoredSession }

/** Flushed work counts as stored, so the snapshot cannot be rolled back. */
export function takeSnapshot(session: Session): SessionSnapshot {
  const state = stateOf(session)
  if (state.slotCount > 0) {
    const text = serialize(withState(session, { ...state, journal: EMPTY_JOURNAL }))
    return { serialized: JSON.parse(text) as StoredSession }
  }
  const defaults: Record<string, unknown> = { ...settingsFrom({}) }
  const chosen = Object.entries(state.settings).filter(([name, value]) => value !== defaults[name])
  return { settings: Object.fromEntries(chosen) }
}

/** A serialised session forgets which searches the database has answered, so it takes those from its `previous` value. */
export function restoreSnapshot(schema: Schema, serialized: object, previous: Session | undefined): Session {
  const session = deserialize(schema, serialized)
  if (previous === undefined) return session
  const [old, state, owner] = [stateOf(previous), stateOf(session), {}]
  let { lookups } = state
  for (const [search, slot] of old.lookups.entries()) {
    const found = slot === MISSING ? undefined : old.objects.get(slot)
    const answer = slot === MISSING ? MISSING : found && lookUpRef(state, refOf(found))?.slot
    if (answer !== undefined) lookups = lookups.set(search, answer, owner)
  }
  return withState(session, { ...state, lookups })
}
