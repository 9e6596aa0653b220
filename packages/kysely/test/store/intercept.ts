import { Kysely, PostgresDialect, type PostgresPool } from 'kysely'
import pg from 'pg'
import { guardPool } from 'varve/kysely'
import type { AnyTables } from '../../../../test/support/engines.js'

/** Runs each statement in the driver's place. `run` sends it, or other SQL instead. */
export type Interceptor = (text: string, run: (instead?: string) => Promise<unknown>) => Promise<unknown>

/** Kysely on a guarded pool of one connection, so that a leak of it shows. */
export function kyselyOn(url: string, intercept: Interceptor = (_, run) => run()): Kysely<AnyTables> {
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
