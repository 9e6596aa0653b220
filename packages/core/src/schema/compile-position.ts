import { suggest } from '../errors.js'
import { checkNotHidden } from './compile-hidden.js'
import { isNarrowed } from './compile-subtypes.js'
import type { RelationDefinition } from './definition.js'
import { namesOf, type Relation } from './model.js'
import { refuseSchema } from './refuse.js'

/** Makes a collection an ordered list, if its relation names a position. All foreign keys must be known. */
export function compilePosition(
  place: string,
  relation: Relation,
  { position, orderBy }: RelationDefinition,
): void {
  if (position === undefined) return
  const { member, foreignKey } = relation.side
  const column =
    member.columns.find(({ name }) => name === position) ??
    refuseSchema(
      place,
      `its position '${position}' is not a column of ${member.name}. ${suggest(String(position), namesOf(member.columns))}`,
    )
  const refuse = (problem: string): never =>
    refuseSchema(place, `its position ${member.name}.${position} ${problem}`)
  const { custom = [], validators } = column.definition
  if (isNarrowed(relation))
    refuse(`is shared by all rows with that foreign key. Give position to a hasMany('${member.name}').`)
  if (orderBy !== undefined) refuse('gives the order, so leave orderBy out.')
  if (column.type.kind !== 'integer' || custom.length > 0) refuse('must be an integer().')
  if (column.isKey || column.isReferenced || column.foreignKeys.length > 0)
    refuse('changes with the order, so it cannot be part of a key. Declare a unique constraint instead.')
  if (column.orders !== undefined) refuse('orders another list already. Each needs a column of its own.')
  const hasOtherSource =
    column.readOnly || column.readBack || column.onWrite !== undefined || column.makeDefault !== undefined
  if (hasOtherSource || column === member.version || validators !== undefined)
    refuse('takes its values from the list. It can only be nullable, or have a constant default.')
  checkNotHidden(place, column, 'the order of a collection')
  const { softDelete, uniques } = member
  if (
    softDelete &&
    uniques.some(({ columns, dependsOn }) => columns.includes(column) && !dependsOn.includes(softDelete))
  )
    refuse(`is kept by a deleted row. Give its unique constraint where: { ${softDelete.name}: null }.`)
  column.orders = foreignKey!
  foreignKey!.position = column
}
