import { CompiledQuery, type DatabaseConnection, Kysely, PostgresDialect, type PostgresPool } from 'kysely'
import pg from 'pg'
import { guardPool, postgresDialect } from 'varve/kysely'
import type { AnyTables, PostgresDialectName } from '../../../../test/support/engines.js'

/** Runs each statement in the driver's place. `run` sends it, or other SQL instead. */
export type Interceptor = (text: string, run: (instead?: string) => Promise<unknown>) => Promise<unknown>

/** A batch is one call of the client, so here statements are intercepted above it. */
function pipelinedOn(url: string, intercept: Interceptor): Kysely<AnyTables> {
  const onCreateConnection = async (connection: DatabaseConnection) => {
    const execute = connection.executeQuery.bind(connection)
    connection.executeQuery = ((query: CompiledQuery) =>
      intercept(query.sql, (instead) =>
        execute(instead === undefined ? query : CompiledQuery.raw(instead)),
      )) as never
  }
  const pool = new pg.Pool({ connectionString: url, max: 1, pipeline: true })
  return new Kysely({ dialect: postgresDialect(pool, { onCreateConnection }) })
}

/** Kysely on a guarded pool of one connection, so that a leak of it shows. */
export function kyselyOn(
  url: string,
  intercept: Interceptor = (_, run) => run(),
  dialect: PostgresDialectName = 'kysely',
): Kysely<AnyTables> {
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
