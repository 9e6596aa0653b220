import { type Dialect, Kysely } from 'kysely'
import pg from 'pg'
import { pgliteDialect, postgresDialect } from 'varve/kysely'
import { Failure, messageOf } from './failure.js'

const CONNECT_TIMEOUT_MS = 10_000

/** Kysely on a PostgreSQL server, or with no URL on PGlite in memory. `onStatement` hears of all that the driver sends. */
export async function openKysely(url: string | undefined, onStatement: () => void): Promise<Kysely<unknown>> {
  return new Kysely({ dialect: await (url === undefined ? inMemory() : onServer(url)), log: onStatement })
}

async function inMemory(): Promise<Dialect> {
  const { PGlite } = await import('@electric-sql/pglite')
  return pgliteDialect(new PGlite())
}

async function onServer(url: string): Promise<Dialect> {
  const pool = new pg.Pool({ connectionString: url, connectionTimeoutMillis: CONNECT_TIMEOUT_MS })
  const dialect = postgresDialect(pool)
  try {
    const client = await pool.connect()
    client.release()
  } catch (error) {
    // The URL is not repeated, as it may hold a password.
    throw new Failure(
      `Cannot connect to the database: ${messageOf(error)}. Check --database, and that the server runs.`,
    )
  }
  return dialect
}
