// Takes a row that was read again into the object that the session has for it.
import type { Column, ForeignKey } from '../schema/model.js'
import type { Editor } from '../state/editor.js'
import { identityIn } from '../state/identity.js'
import { isInNewOrder, isPlacedByOrder } from '../state/positions.js'
import { storedParent } from '../state/references.js'
import { rebase, resolveParents } from '../state/rows.js'
import { respell } from '../state/spellings.js'
import { isColumnExpired } from '../state/state.js'
import { isTouchedByOldEdit } from '../state/touches.js'
import { type Cell, hasEdits, parentIn, type Tracked } from '../state/tracked.js'
import { indexOver, isLeftOut } from '../state/uniques.js'
import { noteIfView } from '../state/views.js'
import { sameValue, type Stored } from '../values/stored.js'

export function refresh(editor: Editor, object: Tracked, row: readonly Cell[], overwrite: boolean): void {
  const { entity } = object
  // Edits were made against the version that was read then. Taking a newer one would hide a conflict.
  const isEdited =
    object.marked ||
    hasEdits(object) ||
    (entity.version !== undefined && isTouchedByOldEdit(editor.state, object))
  const heldVersion = isEdited && !movedByOwnFlush(object, row) ? entity.version : undefined
  // So was a new order against the positions of all members.
  const isHeldPosition = ({ orders, index }: Column): boolean =>
    orders !== undefined && row[index] !== object.stored![index] && isInNewOrder(editor.state, object, orders)
  const placed = object.forced?.filter(
    ({ orders }) => orders && isPlacedByOrder(editor.state, object, orders),
  )
  const takes = (column: Column): boolean =>
    object.stored![column.index] === undefined ||
    (column !== heldVersion &&
      !isHeldPosition(column) &&
      (overwrite || isColumnExpired(editor.state, object, column)))
  const cells = object.stored!.slice()
  for (const column of entity.columns) if (takes(column)) cells[column.index] = row[column.index]
  resolveParents(editor, entity, cells)
  rebase(editor, object.slot, cells, () => false)
  if (editor.state.spellings.size > 0) respell(editor, object.slot)
  const refreshed = editor.edit(object.slot)
  refreshed.epoch = editor.state.epoch
  noteIfView(editor, object.slot)
  refreshed.expired = undefined
  refreshed.forced = placed?.length ? placed : undefined
  if (!hasEdits(refreshed)) refreshed.values = refreshed.stored!
}

/** A version that the session's own flush moved is no conflict, as long as no other column has changed. */
function movedByOwnFlush({ entity, stored, expired }: Tracked, row: readonly Cell[]): boolean {
  if (entity.version?.readOnly !== true || !expired?.includes(entity.version)) return false
  return entity.columns.every(
    (column) =>
      column.readOnly ||
      expired.includes(column) ||
      stored![column.index] === undefined ||
      row[column.index] === undefined ||
      sameValue(column.codec, stored![column.index] as Stored, row[column.index] as Stored),
  )
}

/** A query leaves a fresh object as it is, except that the link by which it was found must agree. */
export function refreshLink(
  editor: Editor,
  object: Tracked,
  foreignKey: ForeignKey,
  row: readonly Cell[],
): void {
  const identity = identityIn(row, foreignKey.columns)
  const parent = identity === undefined ? undefined : storedParent(editor.state, foreignKey, identity)
  if (identity === undefined || (parent !== undefined && parent.slot === parentIn(object.stored, foreignKey)))
    return
  const cells = object.stored!.slice()
  for (const { index } of foreignKey.columns) cells[index] = row[index]
  resolveParents(editor, object.entity, cells)
  rebase(editor, object.slot, cells, () => false)
}

/** So must a unique value, which the database may have stored in another spelling than it was written in. */
export function refreshUnique(
  editor: Editor,
  object: Tracked,
  columns: readonly Column[],
  row: readonly Cell[],
): void {
  const { entity, stored } = object
  const enters = isLeftOut(entity, columns, stored!) && !isLeftOut(entity, columns, row)
  if (!enters && identityIn(row, columns) === identityIn(stored!, columns)) return
  const cells = object.stored!.slice()
  for (const { index, isKey } of enters ? indexOver(entity, columns)!.dependsOn : columns)
    if (!isKey) cells[index] = row[index]
  resolveParents(editor, object.entity, cells)
  rebase(editor, object.slot, cells, () => false)
}
