import type { Kysely, SelectQueryNode, TableNode } from 'kysely'
import { kindOf, quoteName, VarveError } from '../../../core/src/errors.js'
import type { Model } from '../../../core/src/schema/model.js'
import type { AnyTables } from '../sql/query.js'
import { type Dialect, Scope } from '../sql/scope.js'
import { mysql } from './mysql/index.js'
import { postgres } from './postgres/index.js'
import { sqlite } from './sqlite/index.js'

/** Each with how Kysely's compiler for it ends the probe. */
const DIALECTS: readonly (readonly [Dialect, string])[] = [
  [postgres, '" limit $1'],
  [sqlite, '" limit ?'],
  [mysql, '` limit ?'],
]

export function dialectNamed(name: unknown): Dialect {
  const found = DIALECTS.find(([dialect]) => dialect.name === name)
  if (found !== undefined) return found[0]
  throw new VarveError(
    'invalid-option',
    `There is no dialect ${quoteName(name)}. Choose from: ${DIALECTS.map(([each]) => each.name).join(', ')}.`,
  )
}

export function asKysely(value: unknown): Kysely<AnyTables> {
  if (typeof (value as Kysely<AnyTables> | undefined)?.withoutPlugins === 'function')
    return value as Kysely<AnyTables>
  throw new VarveError(
    'invalid-value',
    `Expected a Kysely instance or transaction, got ${kindOf(value)}. Write connect(new Kysely({ dialect })).`,
  )
}

/**
 * Compiles a query that is never run, to see the dialect and the schema of `withSchema`. Varve's own statements
 * bypass plugins, which would rename its columns and the keys inside JSON, so it must qualify tables itself.
 */
export function scopeOf(kysely: Kysely<AnyTables>, model: Model): Scope {
  const probe = kysely.selectFrom('probe').limit(1)
  const { sql, query } = probe.compile()
  const found = DIALECTS.find(([, ending]) => sql.endsWith(ending))
  if (found === undefined)
    throw new VarveError(
      'unsupported',
      'Varve writes SQL for PostgreSQL, SQLite and MySQL, and this Kysely dialect is none of them.',
    )
  const table = (query as SelectQueryNode).from?.froms[0] as TableNode | undefined
  return Scope.of(model, found[0], table?.table?.schema?.name)
}
