// An empty database on any engine, behind a Kysely instance that logs its statements.
import type { PGlite } from '@electric-sql/pglite'
import Sqlite from 'better-sqlite3'
import { type Dialect, Kysely, type KyselyPlugin, MysqlDialect, PostgresDialect, SqliteDialect } from 'kysely'
import { createPool, type PoolOptions } from 'mysql2'
import pg from 'pg'
import { guardPool, pgliteDialect, postgresDialect } from 'varve/kysely'
import { createMariaDbDatabase } from './mariadb.js'
import { startPGlite } from './pglite.js'
import { createPostgresDatabase } from './postgres.js'

export const ENGINES = ['postgres', 'pglite', 'sqlite', 'mysql'] as const
export type Engine = (typeof ENGINES)[number]

export const POSTGRES_DIALECTS = ['kysely', 'varve'] as const
export type PostgresDialectName = (typeof POSTGRES_DIALECTS)[number]

export function dialectOn(pool: pg.Pool, name: PostgresDialectName): Dialect {
  return name === 'varve' ? postgresDialect(pool) : new PostgresDialect({ pool: guardPool(pool) })
}

/** VARVE_DIALECT=varve runs the tests that name none on `postgresDialect`. */
const DEFAULT_DIALECT = process.env['VARVE_DIALECT'] === 'varve' ? 'varve' : 'kysely'

export type AnyTables = Record<string, Record<string, unknown>>

export interface EmptyDatabase {
  readonly kysely: Kysely<AnyTables>
  /** The text of each statement so far. Set its length to 0 to count from there. */
  readonly statements: string[]
  /** Only for a server. */
  readonly url?: string
  /** Only for PostgreSQL. */
  readonly pool?: pg.Pool
}

export interface EngineOptions {
  /** The server on which to create the database, for `postgres` and `mysql`. */
  readonly serverUrl?: string | undefined
  readonly plugins?: KyselyPlugin[]
  readonly pool?: pg.PoolConfig
  /** For `postgres`. With `kysely` it is Kysely's own dialect on a guarded pool. */
  readonly dialect?: PostgresDialectName
  readonly mysql?: PoolOptions
  /** In place of a new database in memory. */
  readonly sqlite?: Sqlite.Database
  /** Puts something between Kysely and the driver. */
  readonly wrap?: (dialect: Dialect) => Dialect
}

/** PGlite takes seconds to start, so a process shares one, and has one such database at a time. */
let sharedPGlite: Promise<PGlite> | undefined

async function dialectFor(
  engine: Engine,
  options: EngineOptions,
): Promise<{ dialect: Dialect; url?: string; pool?: pg.Pool }> {
  switch (engine) {
    case 'postgres': {
      const url = await createPostgresDatabase(options.serverUrl!)
      const pool = new pg.Pool({ connectionString: url, ...options.pool })
      return { dialect: dialectOn(pool, options.dialect ?? DEFAULT_DIALECT), url, pool }
    }
    case 'pglite': {
      const pglite = await (sharedPGlite ??= startPGlite())
      await pglite.exec('drop schema public cascade; create schema public')
      return {
        dialect: pgliteDialect({ query: (sql, values) => pglite.query(sql, values), close: async () => {} }),
      }
    }
    case 'sqlite':
      return { dialect: new SqliteDialect({ database: options.sqlite ?? new Sqlite(':memory:') }) }
    case 'mysql': {
      const url = await createMariaDbDatabase(options.serverUrl!)
      return { dialect: new MysqlDialect({ pool: createPool({ uri: url, ...options.mysql }) as never }), url }
    }
  }
}

/** Destroy its Kysely instance when done. */
export async function emptyDatabase(engine: Engine, options: EngineOptions = {}): Promise<EmptyDatabase> {
  const { dialect, ...more } = await dialectFor(engine, options)
  const statements: string[] = []
  const kysely = new Kysely<AnyTables>({
    dialect: options.wrap?.(dialect) ?? dialect,
    plugins: options.plugins ?? [],
    log: ({ query }) => void statements.push(query.sql),
  })
  return { kysely, statements, ...more }
}

export async function closePGlite(): Promise<void> {
  await (await sharedPGlite)?.close()
  sharedPGlite = undefined
}
