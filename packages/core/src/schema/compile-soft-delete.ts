import { checkNotHidden } from './compile-hidden.js'
import type { EntityDefinition } from './definition.js'
import { type Column, type Entity, namesOf, type Relation, type Unique } from './model.js'
import { pickColumns, refuseSchema } from './refuse.js'

export function compileSoftDelete(
  entity: string,
  columns: readonly Column[],
  { softDelete }: EntityDefinition,
): Column | undefined {
  if (softDelete === undefined) return undefined
  const column = pickColumns(entity, 'softDelete', columns, [softDelete])[0]!
  const { name, type, nullable, readOnly, readBack, onWrite, makeDefault, constantDefault } = column
  if (!nullable || !type.kind.startsWith('timestamp'))
    refuseSchema(
      `${entity}.${name}`,
      'softDelete needs a nullable() timestamp or timestamptz, whose value tells one delete from another.',
    )
  if (readOnly || readBack || (onWrite ?? makeDefault ?? constantDefault ?? null) !== null)
    refuseSchema(
      `${entity}.${name}`,
      'the column of softDelete cannot have readOnly(), readBack(), onWrite() or a default().',
    )
  checkNotHidden(`${entity}.${name}`, column, 'the column of softDelete')
  return column
}

/** The constraint without the rows that are soft-deleted. */
export function amongLiveRows(unique: Unique, { softDelete: column }: Entity): Unique {
  if (column === undefined) return unique
  const where = [{ column, values: [null], negated: false }]
  return { ...unique, where, dependsOn: [...unique.columns, column], isPlain: false }
}

/** The entities that a soft delete along some relations may reach. */
export function softReach(relations: readonly Relation[]): Set<Entity> {
  const reached = new Set(relations.map(({ target }) => target))
  for (const { softCascades } of reached) for (const { target } of softCascades) reached.add(target)
  return reached
}

/** Gives each entity its `softCascades`. Returns whether any has a soft delete. */
export function findSoftCascades(entities: readonly Entity[]): boolean {
  const leading = new Set(entities.filter(({ softDelete }) => softDelete !== undefined))
  for (let count = 0; count < leading.size;) {
    count = leading.size
    for (const entity of entities) {
      entity.softCascades = entity.relations.filter(
        ({ cascade, target, passiveDeletes }) =>
          cascade.delete && passiveDeletes !== 'all' && leading.has(target),
      )
      if (entity.softCascades.length > 0) leading.add(entity)
    }
  }
  for (const entity of leading) if (entity.softDelete !== undefined) checkColumn(entity, entity.softDelete)
  return leading.size > 0
}

function checkColumn(
  { name: entity, softCascades, scope }: Entity,
  { name, type, foreignKeys }: Column,
): void {
  if (foreignKeys.length > 0 || namesOf(scope).includes(name))
    refuseSchema(`${entity}.${name}`, 'the column of softDelete cannot be in a foreign key or a scope.')
  for (const { name: other, softDelete = { name, type } } of softReach(softCascades))
    if (softDelete.type.kind !== type.kind)
      refuseSchema(
        `${entity}.${name}`,
        `it is a ${type.kind}, and a delete hands its value to ${other}.${softDelete.name}, a ${softDelete.type.kind}. Give both the same type.`,
      )
}
