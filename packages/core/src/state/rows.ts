// Takes what the database holds into an object, under its edits.
import type { Column, Entity, ForeignKey } from '../schema/model.js'
import { isAtomic } from '../values/atomic.js'
import { type Identity, type KeyValues, sameValue, type Stored } from '../values/stored.js'
import type { Editor } from './editor.js'
import { copyKey, followKey } from './foreign-keys.js'
import { byStoredKey, hasNull, identityIn, keyIn } from './identity.js'
import { addCandidate } from './members.js'
import { stubFor } from './reference-index.js'
import { isHandedDown, isReferenceEdited, isToPrimaryKey, storedParent } from './references.js'
import { refOf } from './refs.js'
import { claimReferences, preferSpelling, respell } from './spellings.js'
import { type Cell, hasEdits, isColumnEdited, isLinkEdited, parentIn, type Tracked } from './tracked.js'
import { noteIfView } from './views.js'

/** Fills the link cells of a stored row from its columns. */
export function resolveParents(editor: Editor, entity: Entity, cells: Cell[]): void {
  for (const foreignKey of entity.foreignKeys) {
    const { columns, parent, cell } = foreignKey
    const identity = identityIn(cells, columns)
    if (identity === undefined) cells[cell] = hasNull(cells, columns) ? null : undefined
    else if (!isToPrimaryKey(foreignKey))
      cells[cell] = parentByUniqueKey(editor, foreignKey, cells, identity).slot
    else
      cells[cell] = (
        byStoredKey(editor.state, parent, identity) ??
        newStub(editor, parent, identity, keyIn(cells, columns))
      ).slot
  }
}

/** A row that is read again keeps its parent, even an expired one, as long as nothing else stands for that value. */
function parentByUniqueKey(
  editor: Editor,
  foreignKey: ForeignKey,
  cells: readonly Cell[],
  identity: Identity,
): Tracked {
  const found = storedParent(editor.state, foreignKey, identity)
  const slot = parentIn(cells, foreignKey)
  const earlier = slot === undefined || found !== undefined ? undefined : editor.get(slot)
  const stays =
    earlier?.state === 'persistent' && identityIn(earlier.stored!, foreignKey.references) === identity
  return stays ? earlier : (found ?? stubFor(editor, foreignKey, cells))
}

/** For a key that nothing holds. The key's other spellings then lead to it. */
export function newStub(editor: Editor, entity: Entity, identity: Identity, key: KeyValues): Tracked {
  preferSpelling(editor, entity, entity.key, identity)
  return editor.getOrStub(entity, identity, key)
}

/** Makes a persistent object of a row that the session has at most a stub for. Takes over `cells`. */
export function takeNewRow(
  editor: Editor,
  entity: Entity,
  cells: Cell[],
  stub: Tracked | undefined,
  identity = identityIn(cells, entity.key)!,
): Tracked {
  const { state } = editor
  const object = stub === undefined ? editor.create(entity, 'stub', cells) : editor.edit(stub.slot)
  if (stub === undefined) editor.identify(object, identity)
  object.values = object.stored = cells
  if (state.spellings.size > 0) {
    respell(editor, object.slot)
    preferSpelling(editor, entity, entity.key, object.identity!)
  }
  editor.changeState(object, 'load')
  object.epoch = state.epoch
  if (entity.isView) noteIfView(editor, object.slot)
  resolveParents(editor, entity, cells)
  if (state.hasNamedKeys && state.names.get(refOf(object)) !== undefined) {
    editor.assignRef(object, `${entity.name}@${object.slot}#${object.identity}`)
  }
  joinParents(editor, object, undefined)
  return object
}

function joinParents(editor: Editor, object: Tracked, previous: readonly Cell[] | undefined): void {
  for (const foreignKey of object.entity.foreignKeys) {
    const stored = parentIn(object.stored, foreignKey)
    if (stored !== undefined && stored !== previous?.[foreignKey.cell])
      addCandidate(editor, stored, foreignKey.side, object.slot)
    const slot = parentIn(object.values, foreignKey)
    if (slot === undefined) continue
    const parent = editor.get(slot)
    const followsNewKey =
      isReferenceEdited(parent, foreignKey) &&
      !object.entity.isView &&
      copyKey(editor, parent, object.slot, foreignKey)
    if (followsNewKey && foreignKey.columns.some(isHandedDown)) followKey(editor, object.slot)
  }
}

/**
 * Replaces what an object's row is known to hold. Takes over `stored`, whose link cells must be filled.
 * Edits stay, except in the columns of `dropEdits`.
 */
export function rebase(
  editor: Editor,
  slot: number,
  stored: Cell[],
  dropEdits: (column: Column) => boolean,
): void {
  const object = editor.edit(slot)
  const { entity, values } = object
  const previous = object.stored!
  for (const { index, codec } of entity.columns) {
    // An equal value keeps its spelling, so that reads keep their identity.
    if (
      stored[index] !== undefined &&
      previous[index] !== undefined &&
      sameValue(codec, stored[index] as Stored, previous[index] as Stored)
    ) {
      stored[index] = previous[index]
    }
  }
  const next = stored.slice()
  const forced = object.forced?.filter((column) => !dropEdits(column))
  if (hasEdits(object)) {
    for (const column of entity.columns) {
      if (!isColumnEdited(object, column) || dropEdits(column)) continue
      const [cell, row] = [values[column.index], stored[column.index]]
      const isSame =
        cell !== undefined &&
        row !== undefined &&
        !isAtomic(cell) &&
        sameValue(column.codec, cell, row as Stored)
      if (!isSame) next[column.index] = cell
    }
    for (const foreignKey of entity.foreignKeys) {
      if (!isLinkEdited(object, foreignKey) || foreignKey.columns.some(dropEdits)) continue
      next[foreignKey.cell] = values[foreignKey.cell]
      for (const { index } of foreignKey.columns) next[index] = values[index]
    }
  }
  const changes = ({ index }: Column): boolean => next[index] !== values[index]
  const keyChanges = entity.key.some(changes) || entity.referenced.some((columns) => columns.some(changes))
  object.stored = stored
  object.values = !forced?.length && next.every((cell, index) => cell === stored[index]) ? stored : next
  object.ownsValues = false
  object.forced = forced?.length ? forced : undefined
  joinParents(editor, object, previous)
  if (keyChanges) followKey(editor, slot)
  if (entity.referenced.length > 0) claimReferences(editor, slot)
}

/** Drops the unflushed edits of some columns, and of the links over them. */
export function revert(editor: Editor, slot: number, which: (column: Column) => boolean): void {
  const object = editor.get(slot)
  if (object.values !== object.stored) rebase(editor, slot, object.stored!.slice(), which)
}
