// An upsert is a new object whose row may exist already. Its `forced` columns are those that it writes over that row.
import { printable, VarveError } from '../errors.js'
import type { Column } from '../schema/model.js'
import type { Editor } from './editor.js'
import { likenessIn } from './identity.js'
import { refOf } from './refs.js'
import { type Cell, isSoftDeleted, type Tracked, upsertedBy } from './tracked.js'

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

/** An upsert that a relation lets go may name the row of a member that it keeps, and would unlink that row or be lost. */
export function checkNoneIsKept(
  dropped: readonly Tracked[],
  kept: readonly Tracked[],
  relation: string | undefined,
): void {
  const stored = kept.flatMap((member) => (member.stored === undefined ? [] : [member.values]))
  const namesBy = new Map<readonly Column[], Set<string | undefined>>()
  for (const object of stored.length === 0 ? [] : dropped) {
    const by = upsertedBy(object)
    if (by === undefined) continue
    if (!namesBy.has(by)) namesBy.set(by, new Set(stored.map((cells) => roughName(cells, by))))
    const [names, name] = [namesBy.get(by)!, roughName(object.values, by)]
    if (name === undefined || names.has(undefined) || names.has(name))
      throw flushUpsertFirst(object, 'it cannot be told from a member that stays', relation)
  }
}

/** The same for all values that a constraint may hold equal. Undefined if one is not known. */
function roughName(cells: readonly Cell[], by: readonly Column[]): string | undefined {
  const parts = by.map((column) => (cells[column.index] === null ? null : likenessIn(cells, [column])))
  return parts.includes(undefined) ? undefined : JSON.stringify(parts).toLowerCase()
}

/** Whether an upsert sets the `softDelete` column, or clears a stored one. Only then may its row be a deleted one. */
export function givesDeletion(object: Tracked): boolean {
  const { entity, forced } = object
  return (
    upsertedBy(object) !== undefined &&
    (isSoftDeleted(object) || forced?.includes(entity.softDelete!) === true)
  )
}
