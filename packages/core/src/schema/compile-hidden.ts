import type { ColumnDefinition } from '../values/column-definition.js'
import type { EntityDefinition } from './definition.js'
import type { Column, Entity } from './model.js'
import { refuseSchema } from './refuse.js'

export function hiddenLast({ columns }: EntityDefinition): [string, ColumnDefinition][] {
  const rank = ([, { hidden }]: [string, ColumnDefinition]): number => Number(hidden === true)
  return Object.entries(columns).sort((a, b) => rank(a) - rank(b))
}

export function splitColumns(
  entity: string,
  columns: readonly Column[],
  definition: EntityDefinition,
): Pick<Entity, 'selected' | 'hidden' | 'declared'> {
  const hidden = columns.filter(({ isHidden }) => isHidden)
  if (hidden.length === 0) return { selected: columns, hidden, declared: columns }
  for (const column of hidden) {
    if (column.isKey) checkNotHidden(`${entity}.${column.name}`, column, 'a key')
    if (column.definition.version !== undefined)
      checkNotHidden(`${entity}.${column.name}`, column, 'a version')
  }
  return {
    selected: columns.slice(0, -hidden.length),
    hidden,
    declared: Object.keys(definition.columns).map((name) => columns.find((column) => column.name === name)!),
  }
}

/** For a column that the session must know of each row. */
export function checkNotHidden(place: string, { name, isHidden }: Column, role: string): void {
  if (isHidden) refuseSchema(place, `'${name}' is ${role}, which every read needs, so it cannot be hidden().`)
}
