// A detached object has left the session, but its join rows have not. Reading them brings in another object for its row.
import type { JoinEnd } from '../schema/model.js'
import type { Editor } from './editor.js'
import { byStoredKey } from './identity.js'
import { isPairEdited, pairFrom, putPair, touchPair } from './pairs.js'
import type { State } from './state.js'
import type { Tracked } from './tracked.js'

/** The persistent object for the row of a detached one. */
export function persistentTwin(state: State, object: Tracked): Tracked | undefined {
  if (object.state !== 'detached' || object.wasDeleted) return undefined
  const mapped = byStoredKey(state, object.entity, object.identity!)
  return mapped?.state === 'persistent' ? mapped : undefined
}

/** Once an owner's join rows are read: notes whether the one to a detached member is among them. */
export function confirmDetachedPair(
  editor: Editor,
  end: JoinEnd,
  owner: number,
  member: Tracked,
  isThere: (member: Tracked) => boolean,
): void {
  const { state } = editor
  const pair = pairFrom(state, end, owner, member.slot)
  if (pair === undefined || member.wasDeleted) return
  const twin = persistentTwin(state, member)
  const stored = twin !== undefined && isThere(twin)
  const present = isPairEdited(pair) ? pair.present : stored
  const isOwnersUnlink = stored && !present && pair.editedFrom === end.position
  putPair(editor, { ...pair, present, stored: stored && !isOwnersUnlink, epoch: state.epoch })
  if (!isOwnersUnlink) return
  // The edit passes to the twin, which the collection would otherwise show.
  const unlinked = { ...pairFrom(state, end, owner, twin.slot)!, present: false, editedFrom: end.position }
  putPair(editor, unlinked)
  touchPair(editor, unlinked)
}
