// `belongsTo(…, { touch: true })`: a write of the child is one of its parent too.
import type { Column, Entity, ForeignKey } from './model.js'
import { refuseSchema } from './refuse.js'

export function touchingKeys({ foreignKeys }: Entity): ForeignKey[] {
  return foreignKeys.filter(({ touches }) => touches)
}

/** Whether an update of the entity has a value to write even if no column was edited. */
export function movesOnWrite({ version, onWrite }: Entity): boolean {
  return version?.readOnly === false || onWrite.length > 0
}

/** Where nothing moves by itself: the column that a touch sets to itself, for the sake of the table's triggers. */
export function touchedColumn({ columns }: Entity): Column | undefined {
  return columns.find(
    ({ isKey, readOnly, isHidden, definition }) => !isKey && !readOnly && !isHidden && !definition.generated,
  )
}

/** Returns whether any relation touches. */
export function checkTouches(entities: readonly Entity[]): boolean {
  const links = entities.flatMap(touchingKeys)
  for (const { child, parent, toParent } of links) {
    if (!movesOnWrite(parent) && touchedColumn(parent) === undefined && touchingKeys(parent).length === 0)
      refuseSchema(
        `${child.name}.${toParent!.name}`,
        `touch has nothing to write in ${parent.name}. Give that a version() or an onWrite() column.`,
      )
  }
  return links.length > 0
}
