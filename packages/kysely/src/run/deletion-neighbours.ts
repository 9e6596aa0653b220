// The rows whose time a soft delete must not share, since a restore would take it for one delete with theirs.
import { type Entity, type Model, namesOf, type Relation, type RowSet } from '#core'
import type { Neighbours, Path } from '../sql/deletion-times.js'

const MOST_PATHS = 64

/** The nearest rows with a soft delete that the cascades of a set lead to. */
export function* neighboursBelow(start: RowSet, model: Model): Generator<Neighbours> {
  const open: [Entity, RowSet | undefined][] = [[model.entityNamed(start.entity), start]]
  const unbounded = new Set<Entity>()
  for (const [{ softCascades }, set] of open) {
    for (const relation of softCascades) {
      const { kind, target, side } = relation
      if (target.softDelete !== undefined)
        yield set ? { entity: target, set, below: relation } : { entity: target }
      else if (
        set &&
        kind !== 'belongsTo' &&
        side.foreignKey &&
        !target.isRecursive &&
        open.length < MOST_PATHS
      )
        open.push([target, { entity: target.name, via: namesOf(side.foreignKey.columns), of: set }])
      else if (unbounded.size < unbounded.add(target).size) open.push([target, undefined])
    }
  }
}

const leadingTo = new WeakMap<Entity, readonly Relation[]>()

/** The relations over which a soft delete reaches an entity. */
export function cascadesTo(entity: Entity, { entities }: Model): readonly Relation[] {
  if (!leadingTo.has(entity))
    leadingTo.set(
      entity,
      entities.flatMap(({ softCascades }) => softCascades.filter(({ target }) => target === entity)),
    )
  return leadingTo.get(entity)!
}

/** The nearest rows with a soft delete whose cascades end in the relation, and so lead to the set. Without one, to any row. */
export function* neighboursAbove(
  last: Relation,
  set: RowSet | undefined,
  model: Model,
): Generator<Neighbours> {
  const open: [Entity, Path | undefined][] = [[last.entity, set && [last]]]
  const unbounded = new Set<Entity>()
  for (const [entity, path] of open) {
    if (entity.softDelete !== undefined) yield path ? { entity, set: set!, above: path } : { entity }
    for (const relation of entity.softDelete === undefined ? cascadesTo(entity, model) : []) {
      if (path && !path.includes(relation) && open.length < MOST_PATHS)
        open.push([relation.entity, [relation, ...path]])
      else if (unbounded.size < unbounded.add(relation.entity).size) open.push([relation.entity, undefined])
    }
  }
}
