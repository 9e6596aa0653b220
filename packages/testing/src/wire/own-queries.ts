// The caller's own Kysely queries. They are taken before any plugin of the live instance, which a replay lacks.
import {
  type CompiledQuery,
  createQueryId,
  type DatabaseConnection,
  type Dialect,
  DummyDriver,
  Kysely,
  MysqlDialect,
  PostgresDialect,
  PostgresQueryCompiler,
  type QueryResult,
  SqliteDialect,
} from 'kysely'
import type { AnyTables, DialectName } from '#kysely'
import type { OwnSql } from '../format/steps.js'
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

export function spellNode(node: CompiledQuery['query']): OwnSql {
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
