// Hidden columns: which of them an object lacks, and whose values may leave the session.
import type { Column } from '../schema/model.js'
import type { Editor } from './editor.js'
import { rebase } from './rows.js'
import type { State } from './state.js'
import type { Cell, Tracked } from './tracked.js'

/** Its values stay out of all that the session hands out unasked: diffs, change sets and stored rows. */
export function isWithheld({ included }: State, column: Column): boolean {
  return column.isHidden && !included.includes(column)
}

export function noteIncluded(editor: Editor, columns: readonly Column[]): void {
  const added = columns.filter((column) => isWithheld(editor.state, column))
  if (added.length > 0) editor.assign({ included: [...editor.state.included, ...added] })
}

/** Those of the columns for which it is not known what the object's row holds. */
export function unreadAmong({ stored }: Tracked, columns: readonly Column[]): Column[] {
  return stored === undefined ? [] : columns.filter(({ index }) => stored[index] === undefined)
}

/** Whether an include of these columns must ask the database. A value that was only written does not count. */
export function lacksHidden(state: State, object: Tracked, columns: readonly Column[]): boolean {
  return (
    columns.length > 0 &&
    object.state === 'persistent' &&
    columns.some((column) => object.stored![column.index] === undefined || isWithheld(state, column))
  )
}

/** A query leaves a fresh object as it is, except that it gives it the hidden columns that it lacks. */
export function takeHidden(editor: Editor, object: Tracked, row: readonly Cell[]): void {
  const given = unreadAmong(object, object.entity.hidden).filter(({ index }) => row[index] !== undefined)
  if (given.length === 0) return
  const cells = object.stored!.slice()
  for (const { index } of given) cells[index] = row[index]
  rebase(editor, object.slot, cells, () => false)
}
