// A link does more than an allow list gives it. This holds back the part that no check of the session can refuse.
import type { Editor } from '../state/editor.js'
import { editMembers } from '../state/members.js'
import { parentIn, type Tracked } from '../state/tracked.js'
import { changedObjects, changedPairs, type Effect } from './merge-effect.js'
import { ownColumns, unsharedColumns } from './merge-own-columns.js'

export function confine(editor: Editor, effect: Effect): void {
  for (const [now, was] of changedObjects(effect)) {
    if (was !== undefined) keepSharedColumns(editor, effect, now, was)
    leaveUnseenChild(editor, effect, now, was)
    for (const foreignKey of now.entity.foreignKeys) {
      const parent = parentIn(now.values, foreignKey)
      const takesOne = foreignKey.side.relation?.kind === 'hasOne' || foreignKey.toParent?.singleParent
      if (takesOne && parent !== undefined && parent !== parentIn(was?.values, foreignKey))
        editor.edit(now.slot).restricted = true
    }
  }
  for (const { join, slots, present } of changedPairs(effect)) {
    for (const { side, position } of join.ends)
      if (present && side.relation?.singleParent) editor.edit(slots[position]).restricted = true
  }
}

/** An unlink clears all the columns that it can. One NULL is enough, and a row without its tenant could take any. */
function keepSharedColumns(editor: Editor, { grants }: Effect, now: Tracked, was: Tracked): void {
  for (const foreignKey of now.entity.foreignKeys) {
    if (now.values[foreignKey.cell] !== null || was.values[foreignKey.cell] === null) continue
    const own = ownColumns(foreignKey)
    if (!own.some(({ index }) => now.values[index] === null)) continue
    for (const column of unsharedColumns(foreignKey)) {
      if (!own.includes(column) && now.values[column.index] === null && !grants.lists(now.slot, column))
        editor.setCell(now.slot, column.index, was.values[column.index])
    }
  }
}

/** The child of a one-to-one that is not loaded would be pushed out later. Now the flush refuses if there is one. */
function leaveUnseenChild(editor: Editor, { grants }: Effect, now: Tracked, was: Tracked | undefined): void {
  for (const side of now.entity.sides) {
    const isDisplaced = (object: Tracked | undefined): boolean =>
      object?.members?.[side.index]?.displacedBy !== undefined
    if (!isDisplaced(now) || isDisplaced(was)) continue
    if (!grants.removesFrom(now.slot, side)) editMembers(editor, now.slot, side).displacedBy = undefined
    // Pushed out later, it would lose its shared columns too.
    else if (
      ownColumns(side.foreignKey!).length < unsharedColumns(side.foreignKey!).length &&
      !side.foreignKey!.required
    )
      editor.needs.members(side, now)
  }
}
