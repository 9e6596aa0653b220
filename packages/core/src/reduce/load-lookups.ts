// Remembers what the database answered to a search by key or by a unique value.
import { identityOfKey } from '../schema/keys.js'
import { type Column, type Entity } from '../schema/model.js'
import type { Editor } from '../state/editor.js'
import { byStoredKey, lookupName, MISSING, sharedIdentity, sharedSpelling } from '../state/identity.js'
import type { RowsNeed } from '../state/loaded.js'
import { hasEdits, type Tracked } from '../state/tracked.js'
import { noteDeleted } from '../state/transitions.js'
import { isLeftOut } from '../state/uniques.js'

export function noteLookup(editor: Editor, name: string, slot: number): void {
  editor.assign({ lookups: editor.state.lookups.set(name, slot, editor.owner) })
}

/** Remembers which of the rows that were asked for do not exist. */
export function noteMissing(
  editor: Editor,
  entity: Entity,
  { keys }: RowsNeed,
  rowsRead: { has(object: Tracked): boolean },
): void {
  for (let at = 0; at < keys.length; at++) {
    const identity = identityOfKey(entity.key, keys[at]!)
    const mapped = byStoredKey(editor.state, entity, identity)
    if (mapped?.state === 'persistent' && rowsRead.has(mapped)) continue
    noteLookup(editor, lookupName(entity, entity.key, identity), MISSING)
    // An object with edits stays, so that its flush fails instead of losing them.
    if (mapped?.state === 'persistent' && !mapped.marked && !hasEdits(mapped))
      noteDeleted(editor, mapped.slot)
  }
}

/** Remembers which row has each of the unique values that were asked for. */
export function noteUniques(
  editor: Editor,
  entity: Entity,
  columns: readonly Column[],
  { keys }: RowsNeed,
  read: readonly number[],
): void {
  const found = new Map(
    read
      .filter((slot) => !isLeftOut(entity, columns, editor.get(slot).stored!))
      .map((slot) => [sharedIdentity(editor.state, entity, columns, editor.get(slot).stored!), slot]),
  )
  for (const key of keys) {
    const identity = identityOfKey(columns, key)
    const slot = found.get(sharedSpelling(editor.state, entity, columns, identity))
    noteLookup(editor, lookupName(entity, columns, identity), slot ?? MISSING)
  }
}
