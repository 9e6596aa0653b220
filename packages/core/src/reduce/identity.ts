// Objects that lose their row, or are said to have one.
import type { Carried, Commands } from '../actions/action.js'
import { conflictColumns } from '../actions/upsert.js'
import { quoteName, VarveError } from '../errors.js'
import { type Column, oppositeSide } from '../schema/model.js'
import type { Editor } from '../state/editor.js'
import { followKey, moveChildren, repoint, setParent } from '../state/foreign-keys.js'
import { identityIn } from '../state/identity.js'
import { addCandidate, candidatesOf, editMembers, expireMembers } from '../state/members.js'
import { withHidden } from '../state/needs.js'
import { pairFrom, putPair, slotsFrom } from '../state/pairs.js'
import { stubInPlaceOf } from '../state/reference-index.js'
import { areSameParent } from '../state/references.js'
import { describeObject, detailsOf, entityOfRef, lookUpRef, refOf, resolveRef } from '../state/refs.js'
import { resolveParents } from '../state/rows.js'
import { blankCells, EXPIRED, isInSession, NEVER_LOADED, parentIn, type Tracked } from '../state/tracked.js'
import { enter, leave } from '../state/transitions.js'
import { checkNotView } from '../state/views.js'
import { isAtomic } from '../values/atomic.js'
import { isHeld } from './attach.js'
import { linkByColumns, writeCells } from './build.js'

function isGivenAnew({ definition, onWrite }: Column): boolean {
  return definition.generated === true || onWrite !== undefined
}

export function makeTransient(editor: Editor, given: Tracked): void {
  const { slot, entity, values } = given
  checkNotView(entity)
  // Its new row is to have all that the old one has.
  const unread = entity.hidden.filter(
    (column) => values[column.index] === undefined && !column.readOnly && !isGivenAnew(column),
  )
  if (unread.length > 0 && given.state === 'persistent')
    return withHidden(editor.needs.row(given), unread, false)
  if (isHeld(editor.get(slot))) leave(editor, slot, false)
  const object = editor.get(slot)
  if (object.stored === undefined) return
  if (!object.wasDeleted) {
    // The row lives on, so its children keep it as their parent and its collections now lack it.
    const mapped = stubInPlaceOf(editor, object)
    moveChildren(
      editor,
      object,
      mapped.slot,
      (child, foreignKey) => parentIn(child.stored, foreignKey) === slot,
    )
    for (const foreignKey of object.entity.foreignKeys) {
      const parent = parentIn(object.stored, foreignKey)
      if (parent !== undefined) expireMembers(editor, parent, foreignKey.side)
    }
    for (const side of object.entity.sides) {
      if (side.end !== undefined)
        for (const other of candidatesOf(object, side)) expireMembers(editor, other, oppositeSide(side.end))
    }
  }
  forgetRow(editor, slot, 'makeTransient', isGivenAnew)
  // A new origin, because this is a new row to insert, not the old one again.
  const transient = editor.edit(slot)
  transient.origin = { ref: transient.origin!.ref }
  transient.epoch = EXPIRED
}

/** Makes an object that is out of the identity map transient. It keeps its links, and the values that are its own. */
export function forgetRow(
  editor: Editor,
  slot: number,
  cause: 'rollback' | 'makeTransient',
  isGenerated: (column: Column) => boolean,
): void {
  const object = editor.edit(slot)
  const { entity, stored } = object
  object.values = object.values.slice()
  for (const column of entity.columns) {
    const { index } = column
    if (column.readOnly || (isGenerated(column) && object.values[index] === stored![index]))
      object.values[index] = undefined
    else if (column === entity.version) object.values[index] = column.constantDefault
    else if (isAtomic(object.values[index])) object.values[index] = stored![index]
  }
  editor.changeState(object, cause)
  object.stored = object.identity = object.expired = object.forced = undefined
  object.marked = object.wasDeleted = false
  followKey(editor, slot)
  setPairsStored(editor, object, false)
}

function setPairsStored(editor: Editor, object: Tracked, stored: boolean): void {
  for (const side of object.entity.sides) {
    if (side.end === undefined) continue
    for (const other of candidatesOf(object, side)) {
      const pair = pairFrom(editor.state, side.end, object.slot, other)
      if (pair === undefined || (stored && editor.get(other).stored === undefined)) continue
      putPair(editor, { ...pair, stored: stored && pair.present, editedFrom: side.end.position })
    }
  }
}

export function makeTransientToDetached(editor: Editor, given: Tracked): void {
  const identity = identityIn(given.values, given.entity.key)
  if (given.state !== 'transient' || identity === undefined) {
    const problem =
      given.state === 'transient' ? 'has no key. Set its key first' : `is ${given.state}, not transient`
    throw new VarveError(
      'invalid-action',
      `makeTransientToDetached: ${describeObject(given)} ${problem}.`,
      detailsOf(given),
    )
  }
  const object = editor.edit(given.slot)
  object.values = object.stored = object.values.map((cell) => (isAtomic(cell) ? undefined : cell))
  object.forced = undefined
  detach(editor, object)
  for (const side of object.entity.sides) editMembers(editor, object.slot, side).loadedAt = NEVER_LOADED
  setPairsStored(editor, object, true)
}

/** Nothing that it holds was read in this session's transaction. */
function detach(editor: Editor, object: Tracked): void {
  editor.changeState(object, 'makeTransientToDetached')
  object.identity = identityIn(object.stored!, object.entity.key)
  object.epoch = EXPIRED
  editor.state.hasDetached = true
}

export function adopt(editor: Editor, { objects: all, pairs }: Commands['adopt']): void {
  const objects = all.filter((carried) => !isHere(editor, carried))
  const slots = objects.map((carried) => unpack(editor, carried))
  const slotOf = (ref: string): number => resolveRef(editor.state, ref).slot
  objects.forEach(({ parents, loaded }, at) => {
    const slot = slots[at]!
    const { entity } = editor.get(slot)
    for (const foreignKey of entity.foreignKeys) {
      const given = parents[foreignKey.side.id]
      const stub = parentIn(editor.get(slot).stored, foreignKey)
      if (stub !== undefined) addCandidate(editor, stub, foreignKey.side, slot)
      if (given === undefined) continue
      const parent = given === null ? undefined : editor.get(slotOf(given))
      if (
        parent !== undefined &&
        stub !== undefined &&
        areSameParent(editor.state, foreignKey, parent, editor.get(stub))
      )
        repoint(editor, slot, foreignKey, stub, parent.slot)
      if (editor.get(slot).values[foreignKey.cell] !== (parent?.slot ?? null))
        setParent(editor, slot, foreignKey, parent?.slot ?? null)
    }
    linkByColumns(editor, slot)
    for (const id of loaded) editMembers(editor, slot, entity.sideNamed(id)).loadedAt = EXPIRED
  })
  for (const { ref, side: id, other, present, stored } of pairs) {
    const [own, far] = [slotOf(ref), slotOf(other)]
    const end = editor.get(own).entity.sideNamed(id).end!
    if (present === stored && pairFrom(editor.state, end, own, far) !== undefined) continue
    putPair(editor, {
      join: end.join,
      slots: slotsFrom(end, own, far),
      present,
      stored: stored ?? undefined,
      editedFrom: end.position,
      epoch: EXPIRED,
    })
    addCandidate(editor, own, end.side, far)
    addCandidate(editor, far, oppositeSide(end), own)
  }
  // The positions that they carry go with the links that they carry.
  editor.unsettled.moved.length = 0
  for (const slot of slots) enter(editor, slot)
}

/** The session has this very object, perhaps from an earlier adopt, and the carried one brings no other edits. */
function isHere(editor: Editor, { ref, values, stored, forced }: Carried): boolean {
  const object = lookUpRef(editor.state, ref)
  if (object === undefined || !isInSession(object)) return false
  const isSame = (other: (column: Column) => unknown): boolean =>
    object.entity.columns.every(
      (column) => JSON.stringify(values[column.name]) === JSON.stringify(other(column)),
    )
  return (
    (stored !== undefined && forced === undefined && isSame(({ name }) => stored[name])) ||
    isSame(({ index }) => object.values[index])
  )
}

function unpack(editor: Editor, { ref, values, stored, forced, upsertBy }: Carried): number {
  const entity = entityOfRef(editor.state.model, ref)
  const rival = lookUpRef(editor.state, ref)
  if (rival !== undefined) {
    const message = `This session already has ${describeObject(rival)} under the ref ${quoteName(refOf(rival))}. Use merge to copy data onto it.`
    throw new VarveError('identity-conflict', message, detailsOf(rival))
  }
  const object = editor.create(entity, 'transient', writeCells(entity, blankCells(entity), values))
  editor.assignRef(object, ref)
  if (upsertBy !== undefined) object.origin!.upserts = [conflictColumns(entity, upsertBy)]
  object.forced = forced?.map((name) => entity.fields.get(name) as Column)
  if (stored === undefined) return object.slot
  const row = (object.stored = writeCells(entity, blankCells(entity), stored))
  if (identityIn(row, entity.key) === undefined)
    throw new VarveError('invalid-action', `The carried object ${quoteName(ref)} has a row but no key.`)
  resolveParents(editor, entity, row)
  for (const { index } of entity.columns) {
    if (JSON.stringify(object.values[index]) === JSON.stringify(row[index])) object.values[index] = row[index]
  }
  for (const { columns, cell } of entity.foreignKeys) {
    if (columns.every(({ index }) => object.values[index] === row[index])) object.values[cell] = row[cell]
  }
  detach(editor, object)
  return object.slot
}
