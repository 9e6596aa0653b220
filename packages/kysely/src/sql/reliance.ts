// What a plan leaves to the database's foreign keys, which SQLite and MySQL do not always enforce.
import { type PlanStep, VarveError } from 'varve'
import type { Column, Entity, Side, Table } from '#core'
import { writtenColumns } from './changes.js'
import type { Scope } from './scope.js'

export interface Reliance {
  /** The entity that the plan writes. */
  readonly entity: Entity
  readonly action: 'delete' | 'update'
  /** The foreign key: from these columns of `child` to `parent`. */
  readonly child: Table
  readonly columns: readonly string[]
  readonly parent: Entity
}

function startingSides(step: PlanStep, entity: Entity): Side[] {
  if (step.kind === 'delete' || step.kind === 'deleteSet')
    return entity.sides.filter(({ relation }) => relation?.passiveDeletes)
  return step.kind === 'update' && entity.sides.length > 0
    ? following(entity, writtenColumns(entity, step.rows))
    : []
}

/** The sides that the database updates when these columns change. */
function following({ sides }: Entity, changed: readonly Column[]): Side[] {
  return sides.filter(
    ({ foreignKey, references }) =>
      foreignKey?.onUpdate !== 'no action' && references.some((column) => changed.includes(column)),
  )
}

/** The database's own cascade goes on from the rows that it deletes, or whose key it changes. */
function nextSides({ foreignKey, relation, member }: Side, action: Reliance['action']): Side[] {
  if (foreignKey === undefined) return []
  if (action === 'update') return following(member, foreignKey.columns)
  const deletes =
    foreignKey.onDelete === undefined ? relation?.cascade.delete : foreignKey.onDelete === 'cascade'
  return deletes ? member.sides : []
}

export function reliancesOf(steps: readonly PlanStep[], scope: Scope): Reliance[] {
  const seen = { delete: new Set<Side>(), update: new Set<Side>() }
  const reliances: Reliance[] = []
  for (const step of steps) {
    const entity = scope.entity(step.entity)
    const action = step.kind === 'update' ? 'update' : 'delete'
    const sides = startingSides(step, entity)
    for (const side of sides) {
      if (seen[action].has(side)) continue
      seen[action].add(side)
      const { foreignKey, end, owner: parent } = side
      const columns = end?.columns ?? foreignKey!.columns.map(({ sqlName }) => sqlName)
      reliances.push({ entity, action, child: end?.join ?? foreignKey!.child, columns, parent })
      sides.push(...nextSides(side, action))
    }
  }
  return reliances
}

/** `held` lists the child's foreign key columns in the database, each with the table that it refers to. */
export function isHeld({ columns, parent }: Reliance, held: readonly (readonly string[])[]): boolean {
  const same = (a: string | undefined, b: string): boolean => a?.toLowerCase() === b.toLowerCase()
  return columns.every((name) =>
    held.some(([column, table]) => same(column, name) && same(table, parent.table)),
  )
}

export function notEnforced(
  { entity, action, child, columns }: Reliance,
  cause: string,
  remedy: string,
): VarveError {
  const [what, otherwise] =
    action === 'delete'
      ? [`A passive delete of ${entity.name}`, 'drop passiveDeletes']
      : [`A change of the key of ${entity.name}`, "declare onUpdate: 'no action'"]
  const message =
    `${what} relies on the foreign key ${child.table}(${columns.join(', ')}), but ${cause}, ` +
    `so rows would be left behind. ${remedy}, or ${otherwise}.`
  return new VarveError('unsupported', message, { entity: entity.name })
}
