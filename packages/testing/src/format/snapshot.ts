// Edits by a session's own methods pass no store, so a fixture holds their outcome: the session, serialised.
import { createSession, type Schema, type Session } from 'varve'
import { modelOf, restoreSnapshot, takeSnapshot } from '#core'
import { type CellMapper, CellWalk } from './cells.js'
import type { Snapshot } from './steps.js'

export function snapshotOf(session: Session, redact: CellMapper = (value) => value): Snapshot {
  const snapshot = takeSnapshot(session)
  if (!('serialized' in snapshot)) return snapshot as Snapshot
  const stored = snapshot.serialized
  const walk = new CellWalk(modelOf(session.schema), redact)
  const objects = stored.objects.map((object) => ({
    ...object,
    ...(object.row && { row: walk.values(object.entity, object.row) }),
    ...(object.values && { values: walk.values(object.entity, object.values) }),
  }))
  return { serialized: { ...stored, objects } }
}

export function sessionFrom(schema: Schema, { settings, serialized }: Snapshot, previous?: Session): Session {
  return serialized === undefined
    ? createSession(schema, settings as object)
    : restoreSnapshot(schema, serialized as object, previous)
}
