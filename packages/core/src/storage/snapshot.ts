// A session in the middle of its work, as a recording keeps it.
import { modelOf, type Schema } from '../schema/schema.js'
import { settingsFrom } from '../session/create.js'
import { type Session, sessionOf, stateOf, withState } from '../session/session.js'
import { MISSING } from '../state/identity.js'
import { lookUpRef, refOf } from '../state/refs.js'
import { EMPTY_JOURNAL, emptyState, type Settings } from '../state/state.js'
import { type CellMapper, CellWalk } from './cell-walk.js'
import { deserialize } from './deserialize.js'
import { serialize } from './serialize.js'
import type { StoredSession } from './session-format.js'

/** Edits by a session's own methods pass no store, so a recording holds their outcome. */
export interface Snapshot {
  /** For a session that has never held an object: the settings that differ from the defaults. */
  readonly settings?: Partial<Settings>
  /** For any other. */
  readonly serialized?: unknown
}

/** Flushed work counts as stored, so the snapshot cannot be rolled back. */
export function takeSnapshot(session: Session, redact: CellMapper = (value) => value): Snapshot {
  const state = stateOf(session)
  if (state.slotCount > 0) {
    const text = serialize(withState(session, { ...state, journal: EMPTY_JOURNAL }))
    const stored = JSON.parse(text) as StoredSession
    const walk = new CellWalk(state.model, redact)
    const objects = stored.objects.map((object) => ({
      ...object,
      ...(object.row && { row: walk.values(object.entity, object.row) }),
      ...(object.values && { values: walk.values(object.entity, object.values) }),
    }))
    return { serialized: { ...stored, objects } }
  }
  const defaults: Record<string, unknown> = { ...settingsFrom(state.model, {}) }
  const chosen = Object.entries(state.settings).filter(([name, value]) => value !== defaults[name])
  return { settings: Object.fromEntries(chosen) }
}

/** A serialised session forgets which searches the database has answered, so it takes those from its `previous` value. */
export function restoreSnapshot(
  schema: Schema,
  { settings, serialized }: Snapshot,
  previous?: Session,
): Session {
  const model = modelOf(schema)
  if (serialized === undefined)
    return sessionOf(schema, emptyState(model, settingsFrom(model, (settings ?? {}) as object, 'revive')))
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
