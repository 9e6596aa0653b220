// The caller's own Kysely queries. They are taken before any plugin of the live instance, which a replay lacks.
import {
  type CompiledQuery,
  createQueryId,
  type DatabaseConnection,
  type Dialect,
  DummyDriver,
  expressionBuilder,
  Kysely,
  MysqlDialect,
  PostgresDialect,
  PostgresQueryCompiler,
  type QueryResult,
  SqliteDialect,
} from 'kysely'
import type { AnyTables, DialectName, Query } from '#kysely'
import type { OwnSql, StoredQuery } from '../format/steps.js'
import { toTagged } from '../format/tagged.js'

type Result = QueryResult<unknown>

const DIALECTS = { postgres: PostgresDialect, sqlite: SqliteDialect, mysql: MysqlDialect }

/** Made by `CompiledQuery.raw`, whose node does not hold its parameters. */
function isBareText({ query, parameters }: CompiledQuery): boolean {
  return query.kind === 'RawNode' && query.parameters.length === 0 && parameters.length > 0
}

function spell({ sql, parameters }: CompiledQuery): OwnSql {
  return { sql, parameters: parameters.map(toTagged) }
}

function spellNode(node: CompiledQuery['query']): OwnSql {
  return spell(new PostgresQueryCompiler().compileQuery(node, createQueryId()))
}

export function statementOf(compiled: CompiledQuery): OwnSql {
  return isBareText(compiled) ? spell(compiled) : spellNode(compiled.query)
}

/** Runs a query on a live transaction as if it had been built there, plugins and all. */
export function forward(live: Kysely<AnyTables>, compiled: CompiledQuery): Promise<Result> {
  if (isBareText(compiled)) return live.executeQuery(compiled)
  const executor = live.getExecutor()
  const { query, queryId } = compiled
  return live.executeQuery(executor.compileQuery(executor.transformQuery(query, queryId), queryId))
}

/** Runs work on a Kysely transaction that hands each query to `run`. */
export function lendKysely<T>(
  name: DialectName,
  run: (compiled: CompiledQuery) => Promise<Result>,
  work: (kysely: Kysely<AnyTables>) => Promise<T>,
): Promise<T> {
  const connection = {
    executeQuery: run,
    async *streamQuery(compiled: CompiledQuery) {
      yield await run(compiled)
    },
  } as DatabaseConnection
  // Only its driver would read the configuration.
  const real: Dialect = new DIALECTS[name]({} as never)
  const dialect: Dialect = {
    createAdapter: () => real.createAdapter(),
    createQueryCompiler: () => real.createQueryCompiler(),
    createIntrospector: (kysely) => real.createIntrospector(kysely),
    createDriver: () => Object.assign(new DummyDriver(), { acquireConnection: async () => connection }),
  }
  return new Kysely<AnyTables>({ dialect }).transaction().execute(work)
}

function expressionOf({ entity, where, orderByExpression }: Query): OwnSql | undefined {
  if (where === undefined && orderByExpression === undefined) return undefined
  const builder = expressionBuilder<AnyTables, string>()
  let select = builder.selectFrom(entity.table).selectAll()
  if (where !== undefined) select = select.where(where(builder))
  for (const term of [orderByExpression?.(builder) ?? []].flat()) select = select.orderBy(term)
  return spellNode(select.toOperationNode())
}

export function storeQuery(query: Query): StoredQuery {
  const { entity, equal, orderBy, keys, after, limit, offset, lock } = query
  // A new part of a query fails to compile here, so that it cannot go uncompared.
  const stored: StoredQuery & Record<Exclude<keyof Query, 'where' | 'orderByExpression'>, unknown> = {
    entity: entity.name,
    equal:
      equal.length > 0 ? Object.fromEntries(equal.map(([column, value]) => [column.name, value])) : undefined,
    expression: expressionOf(query),
    orderBy:
      orderBy.length > 0
        ? orderBy.map(({ column, descending }) => [column.name, descending ? 'desc' : 'asc'])
        : undefined,
    keys,
    after,
    limit,
    offset,
    lock,
  }
  return stored
}
