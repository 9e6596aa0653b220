// What rows that were read mean for the foreign keys that refer to their unique keys.
import { identityOfKey } from '../schema/keys.js'
import type { Column, Entity, ForeignKey } from '../schema/model.js'
import type { Editor } from '../state/editor.js'
import { handDownKey } from '../state/foreign-keys.js'
import { hasNull, identityIn, lookupName, MISSING } from '../state/identity.js'
import type { RowsNeed } from '../state/loaded.js'
import { candidatesOf, editMembers, expireMembers } from '../state/members.js'
import { holderOf, isReferenceEdited, isReferenceExpired, stubIdentity } from '../state/references.js'
import { revert } from '../state/rows.js'
import { spellsKeyOf } from '../state/shared-columns.js'
import { claimReferences } from '../state/spellings.js'
import { type Cell, isLinkEdited } from '../state/tracked.js'

/** Before a row is taken in: another object that is thought to have its unique keys has lost them. */
export function doubtOtherHolders(
  editor: Editor,
  entity: Entity,
  row: readonly Cell[],
  slot: number | undefined,
): void {
  for (const references of entity.referenced) {
    const identity = identityIn(row, references)
    const other = identity === undefined ? undefined : holderOf(editor.state, entity, references, identity)
    if (other !== undefined && other.slot !== slot) expireColumns(editor, other.slot, references)
  }
}

/** After a row is taken in. `previous` is what the session knew of it. */
export function takeReferences(editor: Editor, slot: number, previous: readonly Cell[] | undefined): void {
  const { state } = editor
  const { entity, stored } = editor.get(slot)
  for (const side of entity.allSides) {
    const { references, foreignKey } = side
    if (references === entity.key) continue
    if (previous !== undefined && references.some(({ index }) => previous[index] !== stored![index]))
      followChange(editor, slot, foreignKey!)
    // Nothing refers to NULL, and no query could say so.
    if (hasNull(stored!, references) && !isReferenceExpired(state, editor.get(slot), references))
      editMembers(editor, slot, side).loadedAt = state.epoch
  }
  claimReferences(editor, slot)
}

/** Something else has changed the value. New links take it, and the rows of the others must be read again. */
function followChange(editor: Editor, slot: number, foreignKey: ForeignKey): void {
  const { side, columns, cell } = foreignKey
  handDownKey(editor, slot)
  expireMembers(editor, slot, side)
  const parent = editor.get(slot)
  for (const child of candidatesOf(parent, side).map((each) => editor.get(each))) {
    if (child.values[cell] !== slot || isLinkEdited(child, foreignKey)) continue
    if (!isReferenceEdited(parent, foreignKey))
      revert(editor, child.slot, (column) => columns.includes(column))
    if (!spellsKeyOf(editor.state, child.stored!, foreignKey, parent))
      expireColumns(editor, child.slot, columns)
  }
}

function expireColumns(editor: Editor, slot: number, columns: readonly Column[]): void {
  const object = editor.edit(slot)
  object.expired = [...new Set([...(object.expired ?? []), ...columns])]
}

/** The unique key of an entity that foreign keys refer to, if a need searches by it. */
export function referencesAskedBy(
  { referenced }: Entity,
  { by, unique }: RowsNeed,
): readonly Column[] | undefined {
  if (unique !== undefined) return undefined
  return referenced.find(
    (columns) => columns.length === by.length && columns.every(({ name }, at) => name === by[at]),
  )
}

/** Remembers which of the stubs that were asked for have no row. */
export function noteMissingParents(
  editor: Editor,
  entity: Entity,
  references: readonly Column[],
  { keys }: RowsNeed,
): void {
  const { state } = editor
  for (const identity of keys.map((key) => identityOfKey(references, key))) {
    if (holderOf(state, entity, references, identity) !== undefined) continue
    const name = lookupName(entity, entity.key, stubIdentity(references, identity))
    editor.assign({ lookups: state.lookups.set(name, MISSING, editor.owner) })
  }
}
