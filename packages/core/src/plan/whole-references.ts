// A scope can be checked only for a reference whose every column is known. Where a statement sets a part of a composite
// foreign key, the rest is whatever the row holds by then, which may not be what the session believes.
import { VarveError } from '../errors.js'
import type { Column, ForeignKey } from '../schema/model.js'
import { describeObject, detailsOf } from '../state/refs.js'
import { isColumnEdited, type Tracked } from '../state/tracked.js'
import type { Stored } from '../values/stored.js'
import { assigns, type UpdateRow, type UpsertRow, type UpsertStep } from './plan.js'

/** The columns that a statement leaves as they are, of a foreign key to which it gives a value. */
function leftOpen(
  { columns, child }: ForeignKey,
  written: UpdateRow['values'],
  matched: readonly Column[],
): Column[] {
  const isWritten = ({ name }: Column): boolean => assigns(written, name)
  if (!columns.some(isWritten) || columns.some(({ name }) => written[name] === null)) return []
  return columns.filter(
    (column) => !isWritten(column) && !matched.includes(column) && !child.scope.includes(column),
  )
}

/** The row with those columns written too. One that is edited has another statement. */
export function withWholeReferences(
  object: Tracked,
  row: UpdateRow,
  foreignKeys: readonly ForeignKey[],
): UpdateRow {
  const column = foreignKeys
    .flatMap((foreignKey) => leftOpen(foreignKey, row.values, object.entity.key))
    .find(
      (each) => !each.readOnly && !isColumnEdited(object, each) && object.values[each.index] !== undefined,
    )
  if (column === undefined) return row
  const values = { ...row.values, [column.name]: object.values[column.index] as Stored }
  return withWholeReferences(object, { ...row, values }, foreignKeys)
}

/** An upsert knows nothing of the stored row. */
export function checkWholeReferences(
  object: Tracked,
  { by }: UpsertStep,
  { values, overwrite }: UpsertRow,
  foreignKeys: readonly ForeignKey[],
): void {
  const written = Object.fromEntries(overwrite.map((name) => [name, values[name]!]))
  const matched = by.map((name) => object.entity.columnNamed(name))
  for (const foreignKey of foreignKeys) {
    const [column] = leftOpen(foreignKey, written, matched)
    if (column === undefined) continue
    const message = `${describeObject(object)} is upserted with a part of the key of its ${foreignKey.parent.name}, which with the stored rest may name one outside the scope of this session. Give its ${column.name} too.`
    throw new VarveError('out-of-scope', message, detailsOf(object, column.name))
  }
}
