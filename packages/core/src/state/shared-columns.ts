// Two foreign keys of a row may share a column, such as a tenant. Each link keeps the parent that it was given, so
// between two edits they may disagree about that column. A flush refuses that.
import { VarveError } from '../errors.js'
import type { Column, ForeignKey } from '../schema/model.js'
import { identityIn, sharedIdentity } from './identity.js'
import { isReferenceEdited } from './references.js'
import { describeObject, detailsOf } from './refs.js'
import { objectAt, type State } from './state.js'
import { type Cell, isColumnEdited, isLinkEdited, parentIn, type Tracked } from './tracked.js'

export function isShared(column: Column): boolean {
  return column.foreignKeys.length > 1
}

/** Whether the cells hold a parent's key in these columns, in any spelling. */
export function spellsKeyOf(
  state: State,
  cells: readonly Cell[],
  foreignKey: ForeignKey,
  parent: Tracked,
): boolean {
  const { columns, references } = foreignKey
  const { entity, values } = parent
  const identity = identityIn(cells, columns)
  if (identity === undefined) return false
  if (identity === identityIn(values, references)) return true
  if (state.spellings.size === 0 || isReferenceEdited(parent, foreignKey)) return false
  return (
    sharedIdentity(state, entity, references, cells, columns) ===
    sharedIdentity(state, entity, references, values)
  )
}

/** A shared column in which an edit has left a child with another value than the key of its parent. */
export function disagreement(state: State, child: Tracked, foreignKey: ForeignKey): Column | undefined {
  const slot = parentIn(child.values, foreignKey)
  if (slot === undefined || !foreignKey.columns.some(isShared)) return undefined
  const parent = objectAt(state, slot)
  return spellsKeyOf(state, child.values, foreignKey, parent)
    ? undefined
    : differingColumn(child, foreignKey, parent)
}

function differingColumn(child: Tracked, foreignKey: ForeignKey, parent: Tracked): Column | undefined {
  const hasMoved = isLinkEdited(child, foreignKey) || isReferenceEdited(parent, foreignKey)
  return foreignKey.columns.find((column, at) => {
    if (!isShared(column) || !(hasMoved || isColumnEdited(child, column))) return false
    const own = identityIn(child.values, [column])
    const given = identityIn(parent.values, [foreignKey.references[at]!])
    return own !== undefined && given !== undefined && own !== given
  })
}

/** Refuses a row that, once written, would refer to another parent than the one that it is linked to. */
export function checkSharedColumns(state: State, child: Tracked): void {
  for (const foreignKey of child.entity.foreignKeys) {
    const column = disagreement(state, child, foreignKey)
    if (column === undefined) continue
    const parent = objectAt(state, parentIn(child.values, foreignKey)!)
    const message = `${describeObject(child)} is linked to ${describeObject(parent)}, but another of its links shares ${child.entity.name}.${column.name} and gives it a different value. Link it to parents with the same ${column.name}, or unlink it from one.`
    throw new VarveError('foreign-key-violation', message, detailsOf(child, column.name))
  }
}
