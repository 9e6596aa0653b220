// An upsert is a new object whose row may exist already. Its `forced` columns are those that it writes over that row.
import { printable, VarveError } from '../errors.js'
import type { Column } from '../schema/model.js'
import type { Editor } from './editor.js'
import { refOf } from './refs.js'
import { isSoftDeleted, type Tracked, upsertedBy } from './tracked.js'

/** For an edit whose meaning depends on a row that the session has not seen. It gives no key, which a body may not know. */
export function flushUpsertFirst(object: Tracked, problem: string, attribute?: string): VarveError {
  const message = `${printable(refOf(object))} is upserted, and its row may exist already, so ${problem}. Flush it first.`
  return new VarveError('not-persisted', message, { entity: object.entity.name, attribute })
}

/** An edit of an upsert is written whether or not its row exists. `isReplacing` if the columns had other values. */
export function overwrite(
  editor: Editor,
  slot: number,
  columns: readonly Column[],
  isReplacing: (column: Column) => boolean,
): void {
  const object = editor.get(slot)
  const by = upsertedBy(object)!
  for (const column of columns) {
    if (!column.isKey && !by.includes(column)) editor.force(slot, column)
    else if (isReplacing(column))
      throw flushUpsertFirst(object, `its ${column.name} cannot change yet`, column.name)
  }
}

/** Whether an upsert sets the `softDelete` column, or clears a stored one. Only then may its row be a deleted one. */
export function givesDeletion(object: Tracked): boolean {
  const { entity, forced } = object
  return (
    upsertedBy(object) !== undefined &&
    (isSoftDeleted(object) || forced?.includes(entity.softDelete!) === true)
  )
}
