import { chainOf } from '../collections/chain.js'
import { HashMap } from '../collections/hash-map.js'
import { type Column, type ForeignKey, oppositeSide, type Relation, type Side } from '../schema/model.js'
import { editedPairs, touchedObjects } from '../state/changed.js'
import type { Editor } from '../state/editor.js'
import { notInSession } from '../state/faults.js'
import { indexPendingIdentity, pointByColumns, repoint, setParent } from '../state/foreign-keys.js'
import { candidatesOf, editMembers, expireMembers } from '../state/members.js'
import { isPairEdited, pairFrom, putPair, revertPair } from '../state/pairs.js'
import { stubInPlaceOf } from '../state/reference-index.js'
import { isReferenceEdited } from '../state/references.js'
import { revert } from '../state/rows.js'
import { EXPIRED, isLinkEdited, parentIn, type Tracked } from '../state/tracked.js'
import { leave } from '../state/transitions.js'
import { reach } from './attach.js'

export function expire(editor: Editor, root: Tracked, attributes: readonly string[] | undefined): void {
  if (root.state !== 'persistent') throw notInSession(root, 'expire')
  editor.assign({ lookups: HashMap.empty })
  if (attributes !== undefined) return expireAttributes(editor, root, attributes)
  const enters = ({ state }: Tracked, { cascade }: Relation): boolean =>
    state === 'persistent' || (state === 'pending' && cascade.deleteOrphan)
  for (const { slot, state, entity } of reach(editor.state, root, 'refreshExpire', enters)) {
    // An owned pending object is nothing but an unflushed edit of its owner.
    if (state === 'pending') {
      leave(editor, slot)
      continue
    }
    dropEdits(editor, slot)
    editor.edit(slot).epoch = EXPIRED
    for (const side of entity.allSides) expireCollection(editor, slot, side)
  }
}

function expireAttributes(editor: Editor, { slot, entity }: Tracked, attributes: readonly string[]): void {
  const columns = new Set<Column>()
  for (const name of attributes) {
    const field = entity.fields.get(name) as Column | Relation
    if (field.field === 'column') columns.add(field)
    else if (field.kind === 'belongsTo')
      for (const column of field.side.foreignKey!.columns) columns.add(column)
    else expireCollection(editor, slot, field.side)
  }
  if (columns.size === 0) return
  revertColumns(editor, slot, [...columns])
  const object = editor.edit(slot)
  object.expired = [...new Set([...(object.expired ?? []), ...columns])]
}

/** Drops the edits of some columns. A link that has other columns too goes on agreeing with them. */
function revertColumns(editor: Editor, slot: number, columns: readonly Column[]): void {
  const object = editor.get(slot)
  const before = object.values.slice()
  const isNamed = (column: Column): boolean => columns.includes(column)
  const overlapping = object.entity.foreignKeys.filter(
    (key) => isLinkEdited(object, key) && key.columns.some(isNamed) && !key.columns.every(isNamed),
  )
  const losesLink = (key: ForeignKey | undefined): boolean =>
    key !== undefined && isLinkEdited(object, key) && key.columns.every(isNamed)
  revert(editor, slot, (column) => isNamed(column) || losesLink(column.orders))
  for (const key of overlapping) {
    const { values } = editor.get(slot)
    const parent = parentIn(before, key)
    if (parent !== undefined && key.columns.every(({ index }) => values[index] === before[index]))
      setParent(editor, slot, key, parent)
    else if (key.columns.some(({ index }) => values[index] === undefined))
      revertColumns(editor, slot, key.columns)
    else pointByColumns(editor, slot, key)
  }
}

/** Drops the edits that were made from this side. With an inverse, a link over a foreign key is the child's edit. */
function expireCollection(editor: Editor, slot: number, side: Side): void {
  const { foreignKey, end } = side
  for (const other of candidatesOf(editor.get(slot), side)) {
    const pair = end && pairFrom(editor.state, end, slot, other)
    const member = editor.get(other)
    if (pair !== undefined && isPairEdited(pair) && pair.editedFrom === end!.position) {
      // A new object holds its side of the link whatever becomes of the other.
      const far = oppositeSide(end!)
      if (member.stored === undefined && far.relation !== undefined)
        putPair(editor, { ...pair, editedFrom: far.end!.position })
      else revertPair(editor, pair)
    }
    if (foreignKey === undefined || foreignKey.toParent !== undefined || member.state !== 'persistent')
      continue
    const isOwnEdit =
      member.values[foreignKey.cell] === slot ||
      (member.values[foreignKey.cell] === null && member.stored![foreignKey.cell] === slot)
    if (isOwnEdit) revertColumns(editor, other, foreignKey.columns)
  }
  expireMembers(editor, slot, side)
}

function dropEdits(editor: Editor, slot: number): void {
  // A detached parent keeps its own edits, and would hand its new key down again.
  for (const foreignKey of editor.get(slot).entity.foreignKeys) {
    const from = parentIn(editor.get(slot).stored, foreignKey)
    const parent = from === undefined ? undefined : editor.get(from)
    if (parent?.state !== 'detached' || !isReferenceEdited(parent, foreignKey)) continue
    const mapped = stubInPlaceOf(editor, parent)
    repoint(editor, slot, foreignKey, parent.slot, mapped.slot)
  }
  revert(editor, slot, () => true)
  if (editor.get(slot).restoring) editor.edit(slot).restoring = false
  indexPendingIdentity(editor, slot)
}

/** Takes back the replacement of a one-to-one's member that is not loaded yet. */
export function dropDisplacements(editor: Editor, owner: Tracked): void {
  for (const side of owner.entity.sides) {
    if (owner.members?.[side.index]?.displacedBy !== undefined)
      editMembers(editor, owner.slot, side).displacedBy = undefined
  }
}

/** Drops every unflushed edit of a stored object, and stops trusting all that was read. Costs what was changed. */
export function expireAll(editor: Editor): void {
  const { state } = editor
  for (const object of touchedObjects(state)) {
    if (object.state === 'persistent') dropEdits(editor, object.slot)
    dropDisplacements(editor, object)
  }
  for (const pair of editedPairs(state)) {
    if (
      pair.slots.every((slot) => editor.get(slot).stored !== undefined) &&
      editor.get(pair.slots[pair.editedFrom]).state !== 'detached'
    ) {
      revertPair(editor, pair)
    }
  }
  editor.assign({
    epoch: state.epoch + 1,
    lookups: HashMap.empty,
    touched: chainOf(
      touchedObjects(state).flatMap((object) =>
        object.marked || object.state === 'pending' ? object.slot : [],
      ),
    ),
    touchedPairs: chainOf(editedPairs(state)),
  })
}
