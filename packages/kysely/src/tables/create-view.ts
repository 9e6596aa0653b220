import { VarveError } from 'varve'
import type { Entity } from '#core'
import type { Scope } from '../sql/scope.js'

/** No statement unless the schema has the view's SELECT. */
export function createView(view: Entity, scope: Scope): string[] {
  const { dialect, model } = scope
  const { sql, materialized } = model.definition[view.name]!.view!
  if (sql === undefined) return []
  if (materialized && dialect.name !== 'postgres')
    throw new VarveError('unsupported', `${view.name} is a materialized view, which only PostgreSQL has.`, {
      entity: view.name,
    })
  const schema = dialect.name === 'sqlite' ? undefined : scope.schemaOf(view)
  return [
    ...(schema === undefined ? [] : [`create schema if not exists ${dialect.quote(schema)}`]),
    `create ${materialized ? 'materialized ' : ''}view ${scope.table(view)} as ${sql}`,
  ]
}
