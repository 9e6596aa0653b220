// The `scope` option: the columns that say whose a row is.
import { checkNotHidden } from './compile-hidden.js'
import type { EntityDefinition } from './definition.js'
import type { Column, Entity } from './model.js'
import { pickColumns, refuseSchema } from './refuse.js'

/** The session gives these columns their values, so nothing else may. */
export function compileScope(entity: string, all: readonly Column[], { scope }: EntityDefinition): Column[] {
  const columns = scope === undefined ? [] : pickColumns(entity, 'scope', all, scope)
  for (const { name, type, definition, readOnly, readBack, onWrite } of columns) {
    const place = `${entity}.${name}`
    if (type.kind === 'json' || type.kind === 'array')
      refuseSchema(place, `a ${type.kind} column cannot be in a scope.`)
    if (readOnly || readBack || onWrite !== undefined || definition.version !== undefined)
      refuseSchema(
        place,
        'the session gives a column of the scope its value, so it cannot go with readOnly(), computed(), readBack(), onWrite() or version().',
      )
  }
  return columns
}

/** Call once the relations are compiled. */
export function compileScopes(entities: readonly Entity[]): void {
  const first = new Map<string, { entity: Entity; column: Column }>()
  for (const entity of entities) {
    for (const column of entity.scope) {
      const other = first.get(column.name) ?? { entity, column }
      first.set(column.name, other)
      const place = `${entity.name}.${column.name}`
      checkNotHidden(place, column, 'a part of the scope')
      if (column.orders !== undefined) refuseSchema(place, 'the position of a list cannot be in a scope.')
      if (other.column.type.kind !== column.type.kind)
        refuseSchema(
          place,
          `a session has one value for it and for ${other.entity.name}.${column.name}, so give them the same type.`,
        )
    }
    // A row that loses its parent stays in its scope.
    for (const foreignKey of entity.foreignKeys) {
      const others = foreignKey.cleared.filter((column) => !entity.scope.includes(column))
      if (others.length > 0) foreignKey.cleared = others
    }
  }
}
