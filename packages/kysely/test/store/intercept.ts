import {
  CompiledQuery,
  type DatabaseConnection,
  Kysely,
  MysqlDialect,
  PostgresDialect,
  type PostgresPool,
} from 'kysely'
import { createPool } from 'mysql2'
import pg from 'pg'
import { guardPool, postgresDialect } from 'varve/kysely'
import type { AnyTables, PostgresDialectName } from '../../../../test/support/engines.js'

/** Runs each statement in the driver's place. `run` sends it, or other SQL instead. */
export type Interceptor = (text: string, run: (instead?: string) => Promise<unknown>) => Promise<unknown>

function intercepting(intercept: Interceptor) {
  return async (connection: DatabaseConnection) => {
    const execute = connection.executeQuery.bind(connection)
    connection.executeQuery = ((query: CompiledQuery) =>
      intercept(query.sql, (instead) =>
        execute(instead === undefined ? query : CompiledQuery.raw(instead)),
      )) as never
  }
}

function mysqlOn(uri: string, intercept: Interceptor): Kysely<AnyTables> {
  const pool = createPool({ uri, connectionLimit: 1 }) as never
  return new Kysely({ dialect: new MysqlDialect({ pool, onCreateConnection: intercepting(intercept) }) })
}

/** A batch is one call of the client, so here statements are intercepted above it. */
function pipelinedOn(url: string, intercept: Interceptor): Kysely<AnyTables> {
  const onCreateConnection = intercepting(intercept)
  const pool = new pg.Pool({ connectionString: url, max: 1, pipeline: true })
  return new Kysely({ dialect: postgresDialect(pool, { onCreateConnection }) })
}

/** Kysely on a guarded pool of one connection, so that a leak of it shows. */
export function kyselyOn(
  url: string,
  intercept: Interceptor = (_, run) => run(),
  dialect: PostgresDialectName = 'kysely',
): Kysely<AnyTables> {
  if (url.startsWith('mysql:')) return mysqlOn(url, intercept)
  if (dialect === 'varve') return pipelinedOn(url, intercept)
  const pool = guardPool(new pg.Pool({ connectionString: url, max: 1 }))
  const connect = async () => {
    const client = await pool.connect()
    return {
      release: (destroy?: boolean) => client.release(destroy),
      query: (text: string, values: unknown[]) =>
        intercept(text, (instead) =>
          instead === undefined ? client.query(text, values) : client.query(instead),
        ),
    }
  }
  return new Kysely({
    dialect: new PostgresDialect({ pool: { connect, end: () => pool.end() } as unknown as PostgresPool }),
  })
}
