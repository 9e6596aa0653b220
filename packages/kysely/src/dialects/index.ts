import type { Kysely } from 'kysely'
import { VarveError } from 'varve'
import { kindOf, type Model, quoteName } from '#core'
import { isPreparing } from '../drivers/prepared.js'
import type { AnyTables } from '../sql/query.js'
import { type Dialect, Scope } from '../sql/scope.js'
import { mysql } from './mysql/index.js'
import { postgres, preparedPostgres } from './postgres/index.js'
import { schemaOf } from './schema-of.js'
import { sqlite } from './sqlite/index.js'

/** Each with how Kysely's compiler for it writes the probe's limit. */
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

const dialectsByAdapter = new WeakMap<object, Dialect>()

/** Compiles a query that is never run, to see the dialect. No plugin has a say in that. */
function probe(kysely: Kysely<AnyTables>): Dialect {
  const { sql } = kysely.withoutPlugins().selectFrom('probe').limit(1).compile()
  const found = DIALECTS.find(([, limit]) => sql.includes(limit))
  if (found !== undefined) return found[0]
  throw new VarveError(
    'unsupported',
    'Varve writes SQL for PostgreSQL, SQLite and MySQL, and this Kysely dialect is none of them.',
  )
}

export function dialectOf(kysely: Kysely<AnyTables>): Dialect {
  const { adapter } = kysely.getExecutor()
  if (!dialectsByAdapter.has(adapter))
    dialectsByAdapter.set(adapter, isPreparing(adapter) ? preparedPostgres : probe(kysely))
  return dialectsByAdapter.get(adapter)!
}

export function scopeOf(kysely: Kysely<AnyTables>, model: Model): Scope {
  return Scope.of(model, dialectOf(kysely), schemaOf(kysely, model))
}
