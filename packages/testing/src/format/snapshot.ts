// Edits by a session's own methods pass no store, so a fixture holds their outcome: the session, serialised.
import { deserialize } from '../../../core/src/history/deserialize.js'
import { serialize } from '../../../core/src/history/serialize.js'
import type { StoredSession } from '../../../core/src/history/session-format.js'
import type { Schema } from '../../../core/src/schema/schema.js'
import { createSession, settingsFrom } from '../../../core/src/session/create.js'
import { type Session, stateOf, withState } from '../../../core/src/session/session.js'
import { MISSING } from '../../../core/src/state/identity.js'
import { lookUpRef, refOf } from '../../../core/src/state/refs.js'
import { EMPTY_JOURNAL } from '../../../core/src/state/state.js'
import { type CellMapper, CellWalk } from './cells.js'
import type { Snapshot } from './steps.js'

/** Flushed work counts as stored, so the snapshot cannot be rolled back. */
export function snapshotOf(session: Session, redact: CellMapper = (value) => value): Snapshot {
  const state = stateOf(session)
  if (state.slotCount === 0) {
    const defaults: Record<string, unknown> = { ...settingsFrom({}) }
    const chosen = Object.entries(state.settings).filter(([name, value]) => value !== defaults[name])
    return { settings: Object.fromEntries(chosen) }
  }
  const stored = JSON.parse(
    serialize(withState(session, { ...state, journal: EMPTY_JOURNAL })),
  ) as StoredSession
  const walk = new CellWalk(state.model, redact)
  const objects = stored.objects.map((object) => ({
    ...object,
    ...(object.row && { row: walk.values(object.entity, object.row) }),
    ...(object.values && { values: walk.values(object.entity, object.values) }),
  }))
  return { serialized: { ...stored, objects } }
}

/** A serialised session forgets which searches the database has answered, so it takes those from its `previous` value. */
export function sessionFrom(schema: Schema, { settings, serialized }: Snapshot, previous?: Session): Session {
  if (serialized === undefined) return createSession(schema, settings as object)
  const session = deserialize(schema, serialized as object)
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
