// A link over a foreign key is the child's link cell. Its columns are kept equal to the parent's key.
import type { Column, ForeignKey } from '../schema/model.js'
import type { Editor } from './editor.js'
import { byCurrentKey, byStoredKey, hasNull, identityIn } from './identity.js'
import { addCandidate, candidatesOf, editMembers, isFresh, membersOf } from './members.js'
import { remember, stubFor } from './reference-index.js'
import { currentParent, isHandedDown, isReferenceEdited, isToPrimaryKey, stubsOf } from './references.js'
import { disagreement, isShared, spellsKeyOf } from './shared-columns.js'
import { isLinkTrusted, isStoredLinkExpired } from './state.js'
import { owningRelation } from './subtypes.js'
import {
  type Cell,
  isInSession,
  isKeyEdited,
  isLinkEdited,
  isSoftDeleted,
  parentIn,
  type Tracked,
  upsertedBy,
} from './tracked.js'
import { checkNoneIsKept, overwrite } from './upserts.js'

/** Links a child to a parent or to none, as an edit. */
export function setParent(editor: Editor, slot: number, foreignKey: ForeignKey, parent: number | null): void {
  if (upsertedBy(editor.get(slot)) !== undefined) {
    const isMoved = (parentIn(editor.get(slot).values, foreignKey) ?? parent) !== parent
    const isOwn = (column: Column): boolean => isMoved && !isShared(column)
    overwrite(editor, slot, parent === null ? foreignKey.cleared : foreignKey.columns, isOwn)
  }
  const sharesColumns = foreignKey.columns.some(isShared)
  if (sharesColumns && parent !== null) linkBeforeOverwrite(editor, slot, foreignKey, editor.get(parent))
  point(editor, slot, foreignKey, parent)
  if (isStoredLinkExpired(editor.state, editor.get(slot), foreignKey)) {
    for (const column of foreignKey.columns) if (!column.isKey) editor.force(slot, column)
  }
  if (parent === null) {
    if (clearKey(editor, slot, foreignKey)) followColumns(editor, slot, foreignKey.cleared, foreignKey)
    if (sharesColumns) restoreSharedColumns(editor, slot)
  } else if (copyKey(editor, editor.get(parent), slot, foreignKey)) {
    if (sharesColumns) followLink(editor, slot, foreignKey)
    if (foreignKey.columns.some(isHandedDown)) followKey(editor, slot)
  }
}

/** Makes links of the columns that a link is about to overwrite, so that the parents which they name are not lost. */
function linkBeforeOverwrite(editor: Editor, slot: number, foreignKey: ForeignKey, parent: Tracked): void {
  foreignKey.columns.forEach((column, at) => {
    const { values, stored } = editor.get(slot)
    const given = identityIn(parent.values, [foreignKey.references[at]!])
    const mayBeDefault =
      stored === undefined && (column.constantDefault !== undefined || column.makeDefault !== undefined)
    if (mayBeDefault || given === undefined || given === identityIn(values, [column])) return
    for (const other of column.foreignKeys)
      if (other !== foreignKey && values[other.cell] === undefined) pointByColumns(editor, slot, other)
  })
}

/** After a link has set shared columns. Another link keeps its parent, unless those columns alone name a new one. */
function followLink(editor: Editor, slot: number, foreignKey: ForeignKey): void {
  const isSet = (column: Column): boolean => foreignKey.columns.includes(column)
  for (const other of foreignKey.child.foreignKeys) {
    if (other === foreignKey || !other.columns.some(isSet)) continue
    const { values, stored } = editor.get(slot)
    // Its columns still name the parent that it was taken from.
    const isUnlinked = stored !== undefined && values[other.cell] === null && other.cleared.length === 0
    if (other.columns.every(isSet) || (parentIn(values, other) === undefined && !isUnlinked))
      pointByColumns(editor, slot, other)
  }
}

/** Once a link is gone, the links that disagreed with it have their columns back. */
function restoreSharedColumns(editor: Editor, slot: number): void {
  for (const foreignKey of editor.get(slot).entity.foreignKeys) {
    const child = editor.get(slot)
    if (disagreement(editor.state, child, foreignKey) === undefined) continue
    copyKey(editor, editor.get(parentIn(child.values, foreignKey)!), slot, foreignKey)
    followLink(editor, slot, foreignKey)
    if (foreignKey.columns.some(isHandedDown)) followKey(editor, slot)
  }
}

/** Returns whether a column changed. */
function clearKey(editor: Editor, slot: number, { columns, cleared }: ForeignKey): boolean {
  if (hasNull(editor.get(slot).values, columns)) return false
  for (const { index } of cleared) editor.setCell(slot, index, null)
  return true
}

/** Brings the links and the key in line with columns that were just set. */
export function followColumns(
  editor: Editor,
  slot: number,
  columns: readonly Column[],
  done?: ForeignKey,
): void {
  for (const foreignKey of editor.get(slot).entity.foreignKeys) {
    if (foreignKey !== done && foreignKey.columns.some((column) => columns.includes(column))) {
      pointByColumns(editor, slot, foreignKey)
    }
  }
  if (columns.some(isHandedDown)) followKey(editor, slot)
}

export function pointByColumns(editor: Editor, slot: number, foreignKey: ForeignKey): void {
  const { values, stored } = editor.get(slot)
  const { columns, references } = foreignKey
  const identity = identityIn(values, columns)
  if (identity === undefined) {
    if (hasNull(values, columns)) point(editor, slot, foreignKey, null)
    return
  }
  const hasKey = (candidate: number | undefined): candidate is number =>
    candidate !== undefined && identityIn(editor.get(candidate).values, references) === identity
  const [current, original] = [parentIn(values, foreignKey), parentIn(stored, foreignKey)]
  if (hasKey(current)) return
  if (hasKey(original)) return point(editor, slot, foreignKey, original)
  const parent = currentParent(editor.state, foreignKey, identity) ?? stubFor(editor, foreignKey, values)
  point(editor, slot, foreignKey, parent.slot)
  if (isReferenceEdited(parent, foreignKey)) copyKey(editor, parent, slot, foreignKey)
}

function point(editor: Editor, slot: number, foreignKey: ForeignKey, parent: number | null): void {
  const { side, toParent, cell } = foreignKey
  const child = editor.get(slot)
  const previous = child.values[cell]
  const isHidden = child.state === 'transient' && child.epoch !== editor.state.epoch
  if (isHidden) editor.edit(slot).epoch = editor.state.epoch
  if (previous === parent && !isHidden && isLinkTrusted(editor.state, child, foreignKey)) return
  editor.setCell(slot, cell, parent)
  const { orphans, parented, moved } = editor.unsettled
  if (foreignKey.position !== undefined)
    moved.push({ slot, foreignKey, from: (previous as number) ?? undefined })
  if (typeof previous === 'number') {
    const owning = child.state === 'pending' ? owningRelation(side, child) : undefined
    if (owning !== undefined) orphans.push({ slot, relation: owning })
    if (toParent?.cascade.deleteOrphan) orphans.push({ slot: previous, relation: toParent })
  }
  if (parent === null) return
  addCandidate(editor, parent, side, slot)
  // The child that is there may be the upsert's own row. If it is another, the database refuses the second.
  if (upsertedBy(child) !== undefined) return
  if (toParent?.singleParent) parented.push({ slot: parent, side, relation: toParent })
  else if (side.relation?.kind === 'hasOne') displaceOthers(editor, parent, foreignKey, slot)
}

/** A one-to-one holds one child. If the stored one is not known, it is displaced when it is loaded. */
export function displaceOthers(editor: Editor, parent: number, foreignKey: ForeignKey, keeper: number): void {
  const { state } = editor
  if (isSoftDeleted(editor.get(keeper))) return
  for (const other of membersOf(state, editor.get(parent), foreignKey.side)) {
    if (other.slot !== keeper && !other.wasDeleted && isLinkTrusted(state, other, foreignKey)) {
      if (state.hasUpserts) checkNoneIsKept([other], [editor.get(keeper)], foreignKey.side.relation?.name)
      setParent(editor, other.slot, foreignKey, null)
    }
  }
  if (isFresh(state, editor.get(parent), foreignKey.side)) return
  editMembers(editor, parent, foreignKey.side).displacedBy = keeper
  editor.touch(parent)
}

/** Returns whether a column changed. */
export function copyKey(editor: Editor, parent: Tracked, slot: number, foreignKey: ForeignKey): boolean {
  const { columns } = foreignKey
  const { values, stored } = editor.get(slot)
  // Another spelling of the stored key, such as 1.50 for 1.5, is no edit.
  const isStored = stored !== undefined && spellsKeyOf(editor.state, stored, foreignKey, parent)
  let changed = false
  for (let at = 0; at < columns.length; at++) {
    const { index } = columns[at]!
    const cell = isStored ? stored![index] : parent.values[foreignKey.references[at]!.index]
    const settled = typeof cell === 'object' && cell !== null && !Array.isArray(cell) ? undefined : cell
    if (values[index] === settled) continue
    if (settled === undefined && isGivenByOtherLink(editor, values, columns[at]!, foreignKey)) continue
    editor.setCell(slot, index, settled)
    changed = true
  }
  return changed
}

/** A parent whose key is yet to come does not take away what another parent has given to a shared column. */
function isGivenByOtherLink(
  editor: Editor,
  child: readonly Cell[],
  column: Column,
  link: ForeignKey,
): boolean {
  return column.foreignKeys.some((other) => {
    const slot = other === link ? undefined : parentIn(child, other)
    if (slot === undefined || other.columns.every((each) => link.columns.includes(each))) return false
    return editor.get(slot).values[other.references[other.columns.indexOf(column)]!.index] !== undefined
  })
}

/** After an edit of an object's key. */
export function followKey(editor: Editor, slot: number): void {
  indexPendingIdentity(editor, slot)
  handDownKey(editor, slot)
}

/** Hands an object's key down to its children, and on to theirs where it is a part of their own key. */
export function handDownKey(editor: Editor, slot: number): void {
  let open: number[] | undefined
  let sharing: [child: number, link: ForeignKey][] | undefined
  for (let next: number | undefined = slot; next !== undefined; next = open?.pop()) {
    if (next !== slot) indexPendingIdentity(editor, next)
    const parent = editor.get(next)
    for (const side of parent.entity.sides) {
      const { foreignKey } = side
      if (foreignKey === undefined) continue
      for (const child of candidatesOf(parent, side)) {
        if (
          editor.get(child).values[foreignKey.cell] !== parent.slot ||
          !copyKey(editor, parent, child, foreignKey)
        )
          continue
        if (foreignKey.columns.some(isHandedDown)) (open ??= []).push(child)
        if (foreignKey.columns.some(isShared)) (sharing ??= []).push([child, foreignKey])
      }
    }
  }
  // Last, since the key may also be on its way to the child's other parents.
  for (const [child, foreignKey] of sharing ?? []) followLink(editor, child, foreignKey)
}

/** Indexes the key that the next flush gives an object, so that a foreign key value or a merge finds it. */
export function indexPendingIdentity(editor: Editor, slot: number): void {
  const { state } = editor
  const current = editor.get(slot)
  const { entity } = current
  if (entity.referenced.length > 0) indexPendingReferences(editor, current)
  const isNewKey =
    current.state === 'pending'
      ? (upsertedBy(current) ?? entity.key) === entity.key
      : current.state === 'persistent' && isKeyEdited(current)
  const pendingIdentity = isNewKey ? identityIn(current.values, entity.key) : undefined
  if (pendingIdentity === current.pendingIdentity) return
  if (
    current.pendingIdentity !== undefined &&
    state.pendingIdentities.get(entity.index)?.get(current.pendingIdentity) === slot
  ) {
    editor.setIndex('pendingIdentities', entity, current.pendingIdentity, undefined)
  }
  editor.edit(slot).pendingIdentity = pendingIdentity
  if (pendingIdentity === undefined) return
  const rival = byCurrentKey(state, entity, pendingIdentity)
  if (rival !== undefined && rival.state !== 'stub' && current.state === 'pending' && !upsertedBy(current))
    editor.unsettled.rivals.push({ slot, other: rival.slot })
  editor.setIndex('pendingIdentities', entity, pendingIdentity, slot)
  const stub = byStoredKey(state, entity, pendingIdentity)
  if (stub?.state === 'stub') moveChildren(editor, stub, slot, followsNewKey)
}

/** The same for the unique keys that foreign keys refer to. */
function indexPendingReferences(editor: Editor, object: Tracked): void {
  const { state } = editor
  remember(editor, object, 'values')
  for (const { foreignKey } of object.entity.sides) {
    if (foreignKey === undefined || isToPrimaryKey(foreignKey)) continue
    const identity = identityIn(object.values, foreignKey.references)
    if (identity === undefined || currentParent(state, foreignKey, identity)?.slot !== object.slot) continue
    for (const stub of stubsOf(state, object.entity, foreignKey.references, identity))
      moveChildren(editor, stub, object.slot, followsNewKey)
  }
}

/**
 * Whether a child that names a stub's key goes to the object that is about to have that key. One outside the session
 * waits until it enters, or the save-update cascade would add it though nobody linked the two.
 */
export function followsNewKey(child: Tracked, foreignKey: ForeignKey): boolean {
  return isInSession(child) && isLinkEdited(child, foreignKey)
}

/** For an object that has just entered: the keys that it names may have gone to new objects while it was outside. */
export function followNewKeys(editor: Editor, child: Tracked): void {
  for (const foreignKey of child.entity.foreignKeys) {
    const slot = parentIn(child.values, foreignKey)
    const stub = slot === undefined ? undefined : editor.get(slot)
    if (stub?.state !== 'stub' || !isLinkEdited(child, foreignKey)) continue
    const parent = currentParent(editor.state, foreignKey, identityIn(stub.values, foreignKey.references)!)
    if (parent !== undefined && parent !== stub)
      repoint(editor, child.slot, foreignKey, stub.slot, parent.slot)
  }
}

/** Makes the children of one object those of another that stands for the same row. It is no edit. */
export function moveChildren(
  editor: Editor,
  from: Tracked,
  to: number,
  which?: (child: Tracked, foreignKey: ForeignKey) => boolean,
): void {
  for (const side of from.entity.allSides) {
    const { foreignKey } = side
    if (foreignKey === undefined) continue
    for (const slot of candidatesOf(from, side)) {
      if (which?.(editor.get(slot), foreignKey) ?? true) repoint(editor, slot, foreignKey, from.slot, to)
    }
  }
}

export function repoint(
  editor: Editor,
  slot: number,
  foreignKey: ForeignKey,
  from: number,
  to: number | undefined,
): void {
  const { cell } = foreignKey
  const { values, stored } = editor.get(slot)
  if (values[cell] !== from && stored?.[cell] !== from) return
  const child = editor.edit(slot)
  if (stored?.[cell] === from && (to === undefined || editor.get(to).stored !== undefined))
    child.stored = stored.with(cell, to)
  if (values === stored && child.stored !== stored) child.values = child.stored!
  else if (values[cell] === from) editor.setCell(slot, cell, to)
  if (to !== undefined) addCandidate(editor, to, foreignKey.side, slot)
}
