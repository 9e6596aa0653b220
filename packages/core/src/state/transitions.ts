// Moves one object into or out of the session. Cascades are the callers' business.
import { oppositeSide, type Side } from '../schema/model.js'
import type { Editor } from './editor.js'
import { identityConflict, wasDeleted } from './faults.js'
import { followNewKeys, handDownKey, indexPendingIdentity, moveChildren } from './foreign-keys.js'
import { byStoredKey } from './identity.js'
import { addCandidate, candidatesOf, expireMembers, isShown, keepCandidates } from './members.js'
import { isPairEdited, pairFrom, touchPair } from './pairs.js'
import { isAnyKeyEdited } from './references.js'
import { claimReferences } from './spellings.js'
import { parentIn, type Tracked, upsertedBy } from './tracked.js'

/** From transient to pending, or from detached to persistent. */
export function enter(editor: Editor, slot: number): void {
  const isOld = editor.get(slot).owner !== editor.owner
  const object = editor.edit(slot)
  if (object.wasDeleted) throw wasDeleted(object)
  if (object.state === 'detached') takeIdentity(editor, object)
  editor.changeState(object, 'add')
  editor.state.hasUpserts ||= upsertedBy(object) !== undefined
  if (object.state === 'persistent') {
    claimReferences(editor, slot)
    if (isAnyKeyEdited(object)) handDownKey(editor, slot)
    // However long it was away, the new members that it has are still to be added with it.
    for (const side of object.entity.sides) {
      for (const member of candidatesOf(object, side))
        if (editor.get(member).state === 'transient') editor.edit(member).epoch = editor.state.epoch
    }
  }
  editor.touch(slot)
  indexPendingIdentity(editor, slot)
  followNewKeys(editor, object)
  if (isOld || object.stored !== undefined) rejoinCollections(editor, object)
  else touchEditedPairs(editor, object)
}

/** Puts an edited object in the identity map, in place of any stub. */
export function takeIdentity(editor: Editor, object: Tracked): void {
  const mapped = byStoredKey(editor.state, object.entity, object.identity!)
  if (mapped !== undefined && mapped.slot !== object.slot) {
    if (mapped.state !== 'stub') throw identityConflict(object)
    for (const side of object.entity.allSides)
      if (candidatesOf(mapped, side).length > 0 && object.state === 'detached')
        expireMembers(editor, object.slot, side)
    moveChildren(editor, mapped, object.slot)
  }
  editor.identify(object, object.identity!)
}

/** A collection that is loaded forgets the members that are outside the session. This undoes that. */
export function rejoinCollections(editor: Editor, object: Tracked): void {
  const rejoin = (owner: number, side: Side): void => addCandidate(editor, owner, side, object.slot)
  for (const foreignKey of object.entity.foreignKeys) {
    for (const parent of new Set([
      parentIn(object.values, foreignKey),
      parentIn(object.stored, foreignKey),
    ])) {
      if (parent !== undefined) rejoin(parent, foreignKey.side)
    }
  }
  for (const side of object.entity.sides) {
    if (side.end === undefined) continue
    for (const other of candidatesOf(object, side)) rejoin(other, oppositeSide(side.end))
  }
  touchEditedPairs(editor, object)
}

function touchEditedPairs(editor: Editor, object: Tracked): void {
  for (const side of object.entity.sides) {
    if (side.end === undefined) continue
    for (const other of candidatesOf(object, side)) {
      const pair = pairFrom(editor.state, side.end, object.slot, other)
      if (pair !== undefined && isPairEdited(pair)) touchPair(editor, pair)
    }
  }
}

/** From pending to transient, or from persistent or deleted to detached. */
export function leave(editor: Editor, slot: number, keepsRow = true): void {
  const object = editor.edit(slot)
  if (object.state === 'pending') {
    object.epoch = editor.state.epoch
  } else {
    editor.unidentify(object)
    // Transient members that expiry took from its collections stay out of them.
    for (const side of keepsRow ? object.entity.sides : []) {
      const isKept = (member: Tracked): boolean =>
        member.state !== 'transient' || isShown(editor.state, object, side, member)
      if (!candidatesOf(object, side).every((member) => isKept(editor.get(member))))
        keepCandidates(editor, slot, side, isKept)
    }
    object.marked = false
    editor.state.hasDetached ||= !object.wasDeleted
  }
  editor.changeState(object, 'expunge')
  indexPendingIdentity(editor, slot)
}

/** From persistent to deleted, once the row is gone. */
export function noteDeleted(editor: Editor, slot: number): void {
  const object = editor.journal(slot)
  editor.unidentify(object)
  editor.changeState(object, 'delete')
  object.marked = false
  object.wasDeleted = true
  indexPendingIdentity(editor, slot)
}
