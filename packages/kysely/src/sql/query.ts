// The SELECT of a find, built with Kysely so that the caller's expressions are Kysely's own.
import {
  type CompiledQuery,
  type Expression,
  type ExpressionBuilder,
  expressionBuilder,
  type Kysely,
  type RawBuilder,
  type SelectQueryBuilder,
  sql,
  type SqlBool,
} from 'kysely'
import type { Column, Entity, KeyValues, Stored } from '#core'
import type { Lock, RawRow } from './dialect.js'
import { itemName, Parameters, type Scope, tuple } from './scope.js'

export type AnyTables = Record<string, Record<string, unknown>>
type Builder = ExpressionBuilder<AnyTables, string>

export interface Query {
  readonly entity: Entity
  readonly equal: readonly (readonly [Column, Stored])[]
  readonly where?: ((builder: Builder) => Expression<SqlBool>) | undefined
  readonly orderBy: readonly { readonly column: Column; readonly descending: boolean }[]
  readonly orderByExpression?:
    ((builder: Builder) => Expression<unknown> | readonly Expression<unknown>[]) | undefined
  /** Only rows with one of these primary keys. */
  readonly keys?: readonly KeyValues[] | undefined
  /** Only rows whose key is greater. */
  readonly after?: KeyValues | undefined
  readonly limit?: number | undefined
  readonly offset?: number | undefined
  readonly lock?: Lock | undefined
}

/** One batch of a stream. */
export interface BatchQuery extends Query {
  /** Shared by all its batches: the row whose key is `after`, as the database gave it. */
  readonly cursor: { lastRow?: RawRow | undefined }
}

export function cursorOf(query: Query): BatchQuery['cursor'] | undefined {
  return (query as Partial<BatchQuery>).cursor
}

/** The types that SQLite keeps as text in more than one form, and sorts by that text. */
const SORTED_AS_WRITTEN: readonly string[] = ['uuid', 'date', 'timestamp', 'timestamptz']

/** The key after which a query starts, as the database sorts it. */
function startOf(query: Query, parameters: Parameters, scope: Scope): string[] {
  const lastRow = scope.dialect.name === 'sqlite' ? cursorOf(query)?.lastRow : undefined
  return query.entity.key.map((column, at) =>
    lastRow !== undefined && SORTED_AS_WRITTEN.includes(column.type.kind)
      ? parameters.add(lastRow[itemName(column.index)])
      : scope.dialect.value(column, query.after![at]!, parameters, scope),
  )
}

/** Marks a parameter's place in SQL of ours, which Kysely then numbers. No name can hold this character. */
const HOLE = '\0'

function fragment(scope: Scope, write: (parameters: Parameters) => string): RawBuilder<SqlBool> {
  const parameters = new Parameters({ ...scope.dialect, placeholder: () => HOLE })
  const parts = write(parameters).split(HOLE)
  return sql(Object.assign(parts, { raw: parts }), ...parameters.values)
}

/** The key columns as the SELECT of a query names them. */
export function keyReferences(entity: Entity, scope: Scope): string[] {
  return scope.references(entity.key, scope.dialect.quote(entity.table))
}

/**
 * `kysely` must have no plugins, which would rename what the schema has spelt out. `isAfter` is the dialect's own
 * condition for `query.after`.
 */
export function compileQuery(
  kysely: Kysely<AnyTables>,
  query: Query,
  scope: Scope,
  isAfter?: (parameters: Parameters) => string,
): CompiledQuery {
  const { entity, where, keys, after, limit, offset, lock } = query
  const { dialect, defaultSchema } = scope
  const alias = dialect.quote(entity.table)
  const key = keyReferences(entity, scope)
  let select = (defaultSchema === undefined ? kysely : kysely.withSchema(defaultSchema))
    .selectFrom(sql.raw(scope.table(entity)).as(entity.table) as never)
    .select(
      sql.raw(scope.selectList(entity.columns, scope.references(entity.columns, alias))) as never,
    ) as unknown as Select
  for (const [column, value] of query.equal) {
    const reference = scope.column(column, alias)
    select = select.where(
      fragment(scope, (parameters) =>
        value === null ? `${reference} is null` : dialect.equals(column, reference, value, parameters, scope),
      ),
    )
  }
  if (keys !== undefined)
    select = select.where(
      fragment(scope, (parameters) => dialect.matchKeys(key, entity.key, keys, parameters, scope)),
    )
  if (after !== undefined) {
    select = select.where(
      fragment(
        scope,
        isAfter ?? ((parameters) => `${tuple(key)} > ${tuple(startOf(query, parameters, scope))}`),
      ),
    )
  }
  if (where !== undefined) select = select.where((builder) => builder.parens(where(builder)))
  for (const term of [query.orderByExpression?.(expressionBuilder()) ?? []].flat())
    select = select.orderBy(term)
  for (const { column, descending } of query.orderBy) {
    const reference = scope.column(column, alias)
    select = select.orderBy(
      sql.raw(dialect.sortable?.(column, reference) ?? reference),
      descending ? 'desc' : 'asc',
    )
  }
  select = select.orderBy(sql.raw(key.join(', ')))
  // SQLite and MySQL take no offset without a limit.
  if (limit !== undefined || offset !== undefined)
    select = select.limit(sql.lit(limit ?? Number.MAX_SAFE_INTEGER))
  if (offset !== undefined) select = select.offset(sql.lit(offset))
  return (lock === undefined ? select : select.modifyEnd(sql.raw(dialect.lock(lock)))).compile()
}

type Select = SelectQueryBuilder<AnyTables, string, unknown>
