// A new object may take over the row of a deleted one by an UPDATE. Nothing of the old row may then be left on it.
import { type PlanStep, VarveError } from 'varve'
import { describeKey, type KeyValues, quoteName } from '#core'
import type { Run } from './dialect.js'
import type { Scope } from './scope.js'

/** Refuses a step that replaces a row in place, if the table has more than the schema knows. */
export async function checkReplacement(step: PlanStep, scope: Scope, run: Run): Promise<void> {
  const row = step.kind === 'update' ? step.rows.find(({ defaults }) => defaults !== undefined) : undefined
  if (row === undefined) return
  const entity = scope.entity(step.entity)
  const { columns, dependents } = await scope.dialect.describeTable(entity, scope, run)
  const handled = entity.sides.filter(
    ({ relation, foreignKey, end }) => (relation ?? (foreignKey ?? end!).onDelete) !== undefined,
  )
  const [column] = without(
    columns,
    entity.columns.map(({ sqlName }) => sqlName),
  )
  const [dependent] = without(
    dependents,
    handled.map(({ end, member }) => (end?.join ?? member).table),
  )
  if (column === undefined && dependent === undefined) return
  const kept =
    column === undefined
      ? `its rows in ${quoteName(dependent)}, whose ON DELETE the schema does not declare`
      : `its value of ${quoteName(column)}, which the schema does not map`
  throw new VarveError(
    'dependency-cycle',
    `A new ${describeKey(entity.name, row.key)} takes over the children of the deleted one, so it would be written as an UPDATE, and keep ${kept}. Add that to the schema, or make the children's foreign key deferred.`,
    { entity: entity.name, key: row.key as KeyValues },
  )
}

/** Each known name cancels one found name. */
function without(found: readonly string[], known: readonly string[]): string[] {
  const left = known.map((name) => name.toLowerCase())
  return found.filter((name) => {
    const at = left.indexOf(name.toLowerCase())
    return at < 0 || left.splice(at, 1).length === 0
  })
}
