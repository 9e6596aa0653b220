// A foreign key refers to its parent's primary key, or to one of the parent's unique constraints.
import { checkNotHidden } from './compile-hidden.js'
import type { Names } from './definition.js'
import { type Column, type Entity, namesOf } from './model.js'
import { refuseSchema } from './refuse.js'

/** The very list of the key or of the constraint, whose order may not be that of `names`. */
export function referencedColumns(
  place: string,
  parent: Entity,
  names: Names | undefined,
): readonly Column[] {
  if (names === undefined) return parent.key
  const list = [names].flat()
  const isNamed = (columns: readonly Column[]): boolean =>
    columns.length === list.length && namesOf(columns).every((name) => list.includes(name))
  if (isNamed(parent.key)) return parent.key
  const { columns } =
    parent.uniques.find((unique) => unique.isPlain && !unique.deferrable && isNamed(unique.columns)) ??
    refuseSchema(
      place,
      `references must name the key of ${parent.name}, or a unique constraint of it that has no deferrable, where or ignoreCase. There is none over (${list.join(', ')}).`,
    )
  for (const column of columns) {
    const { name, type, definition, onWrite, readBack } = column
    const refuse = (problem: string): never =>
      refuseSchema(place, `it refers to ${parent.name}.${name}, which ${problem}`)
    checkNotHidden(place, column, 'what a foreign key refers to')
    if (type.kind === 'json' || type.kind === 'array') refuse(`is a ${type.kind} column and cannot be a key.`)
    if (readBack || onWrite !== undefined || column === parent.version || definition.computed !== undefined)
      refuse('a write may change unseen, so its children could not follow. Refer to another key.')
    column.isReferenced = true
  }
  if (!parent.referenced.includes(columns)) parent.referenced.push(columns)
  return columns
}
