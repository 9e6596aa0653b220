// The rows that a session may see, in SQL. The core decides which they are.
import type { Entity, Need, Progress } from '#core'
import type { Parameters, Scope } from './scope.js'

export type RowFilter = Progress['rowFilter']
export type Where = NonNullable<Need['where']>

/** The conditions under which the row of an entity meets `where`. An alias is quoted already. */
export function conditionsOn(
  alias: string | undefined,
  entity: Entity,
  where: Where | undefined,
  parameters: Parameters,
  scope: Scope,
): string[] {
  if (where === undefined) return []
  return Object.entries(where).map(([name, values]) => {
    const column = entity.columnNamed(name)
    const reference = scope.column(column, alias)
    const choices = values.map((value) =>
      value === null
        ? `${reference} is null`
        : scope.dialect.equals(column, reference, value, parameters, scope),
    )
    return choices.length === 1 ? choices[0]! : `(${choices.join(' or ') || '1 = 0'})`
  })
}

/** A condition, narrowed by {@link conditionsOn}. Their parameters follow its own. */
export function narrowed(
  condition: string,
  alias: string | undefined,
  entity: Entity,
  where: Where | undefined,
  parameters: Parameters,
  scope: Scope,
): string {
  const more = conditionsOn(alias, entity, where, parameters, scope)
  return more.length === 0 ? condition : [`(${condition})`, ...more].join(' and ')
}
