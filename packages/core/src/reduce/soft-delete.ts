// The edits and the merge rules that only an entity with a soft delete has. The cascades are the planner's.
import type { MergePayload } from '../actions/action.js'
import { VarveError } from '../errors.js'
import { type ForeignKey, oppositeSide, type Side } from '../schema/model.js'
import type { Editor } from '../state/editor.js'
import { notInSession } from '../state/faults.js'
import { isKnownMissing } from '../state/identity.js'
import { expireMembers } from '../state/members.js'
import { describeObject, detailsOf } from '../state/refs.js'
import { rebase } from '../state/rows.js'
import { isExpired } from '../state/state.js'
import {
  type Cell,
  hasDeletedRow,
  isInSession,
  isSoftDeleted,
  parentIn,
  type Tracked,
  upsertedBy,
} from '../state/tracked.js'
import { flushUpsertFirst, givesDeletion } from '../state/upserts.js'
import { add, markDeleted } from './attach.js'
import { setColumns } from './columns.js'
import { type Matched, refuse } from './merge-guards.js'

export function markPurged(editor: Editor, object: Tracked): void {
  markDeleted(editor, object)
  const { marked, purged, entity } = editor.get(object.slot)
  if (marked && !purged && entity.softDelete !== undefined) editor.edit(object.slot).purged = true
}

export function restore(editor: Editor, object: Tracked): void {
  const { slot, entity } = object
  if (entity.softDelete === undefined) {
    const message = `Cannot restore ${describeObject(object)}: ${entity.name} has no softDelete. To take back a delete that is not flushed, add the object.`
    throw new VarveError('invalid-action', message, detailsOf(object))
  }
  if (object.state === 'transient') throw notInSession(object, 'restore')
  if (upsertedBy(object) !== undefined) throw flushUpsertFirst(object, 'it cannot be restored yet')
  // Not `add` for one that is in the session: that would bring back what was dropped from it or expunged.
  if (!isInSession(object)) add(editor, slot)
  else if (object.marked) editor.edit(slot).marked = false
  setColumns(editor, slot, { [entity.softDelete.name]: null })
  if (object.stored === undefined || object.restoring) return
  if (!hasDeletedRow(object) && !isExpired(editor.state, object)) return
  editor.edit(slot).restoring = true
  editor.state.hasRestores ||= entity.softCascades.length > 0
}

/** A query leaves a fresh object as it is, but must agree with it on whether it is deleted. */
export function refreshDeletion(
  editor: Editor,
  { slot, entity, stored }: Tracked,
  row: readonly Cell[],
): void {
  const { index } = entity.softDelete!
  if (row[index] !== stored![index]) rebase(editor, slot, stored!.with(index, row[index]), () => false)
}

/** The join rows of a restored row were never read, so no collection that may hold it is whole any more. */
export function expireForRestored(editor: Editor, written: readonly number[]): void {
  const sides = new Set<Side>()
  for (const slot of written) {
    const object = editor.get(slot)
    if (!(hasDeletedRow(object) || givesDeletion(object)) || isSoftDeleted(object)) continue
    for (const { end } of object.entity.sides) if (end !== undefined) sides.add(oppositeSide(end))
  }
  for (const side of sides)
    for (const owner of editor.state.identities.get(side.owner.index)?.values() ?? [])
      expireMembers(editor, owner, side)
}

/** To data that does not speak of its deletion, a soft-deleted row is one that cannot be found, nor made again. */
export function checkNotDeleted(matched: Matched, index: number, isNamedByHandle: boolean): void {
  const { object, entity } = matched.matches[index]!
  if (isNamedByHandle || !hasDeletedRow(object!) || !isSoftDeleted(object!)) return
  const { name } = entity.softDelete!
  if (Object.hasOwn(matched.payload.objects[index]!.values, name)) return
  const problem = `it names a ${entity.name} that is deleted. Purge that one first, or restore it and flush.`
  refuse(matched, index, 'not-found', undefined, problem)
}

/** A read shows null for a soft-deleted parent. So that null does not unlink it, a merge must know which parents are. */
export function askForDeletedParents(
  editor: Editor,
  { objects }: MergePayload,
  matches: Matched['matches'],
): void {
  matches.forEach(({ object, entity }, index) => {
    for (const foreignKey of object === undefined ? [] : entity.foreignKeys) {
      const { toParent, parent: target } = foreignKey
      const slot = parentIn(object!.values, foreignKey)
      if (target.softDelete === undefined || slot === undefined || toParent === undefined) continue
      const parent = editor.get(slot)
      const isUnread =
        isExpired(editor.state, parent) && (parent.state === 'stub' || parent.state === 'persistent')
      if (
        objects[index]!.links?.[toParent.name] === null &&
        isUnread &&
        !isKnownMissing(editor.state, target, parent.identity!)
      )
        editor.needs.row(parent)
    }
  })
}

export function hasDeletedParent(editor: Editor, slot: number, foreignKey: ForeignKey): boolean {
  const parent = parentIn(editor.get(slot).values, foreignKey)
  return parent !== undefined && isSoftDeleted(editor.get(parent))
}
