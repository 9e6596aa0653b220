// One database that serves case after case, as an application's does from migration to migration.
import { randomUUID } from 'node:crypto'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import Sqlite from 'better-sqlite3'
import { type Dialect, type Kysely, sql } from 'kysely'
import { createConnection } from 'mysql2/promise'
import pg from 'pg'
import {
  type AnyTables,
  emptyDatabase,
  type Engine,
  type PostgresDialectName,
} from '../../support/engines.js'
import { intercepted } from '../../support/intercepted.js'
import type { Servers } from '../law.js'

export type Row = Record<string, unknown>

/** A second connection, which gives up at once on a lock. */
export interface Rival {
  /** Gives the number of rows written. */
  run(text: string): Promise<number>
  close(): Promise<unknown>
}

export interface Bench {
  readonly engine: Engine
  readonly isPostgres: boolean
  readonly kysely: Kysely<AnyTables>
  /** On PostgreSQL, a role without privileges. */
  readonly role: string
  readonly rival: Rival | undefined
  /** Runs each statement of `kysely`. */
  around: (<T>(send: () => Promise<T>) => Promise<T>) | undefined
  /** Leaves only what these statements make. */
  reset(ddl: readonly string[]): Promise<void>
  close(): Promise<void>
}

export async function query(kysely: Kysely<AnyTables>, text: string): Promise<Row[]> {
  return (await sql.raw<Row>(text).execute(kysely)).rows
}

/** Also answers each statement without ORDER BY in reverse. */
function reversing(dialect: Dialect, around: NonNullable<Bench['around']>): Dialect {
  return intercepted(dialect, async ({ sql }, send) => {
    const result = await around(send)
    return /^select .* order by [^()]*$/s.test(sql) ? result : { ...result, rows: result.rows.toReversed() }
  })
}

async function openRival(engine: Engine, place: string): Promise<Rival | undefined> {
  if (engine === 'pglite') return undefined
  if (engine === 'sqlite') {
    const database = new Sqlite(place, { timeout: 0 })
    database.pragma('synchronous = off')
    return { run: async (text) => database.prepare(text).run().changes, close: async () => database.close() }
  }
  if (engine === 'mysql') {
    const connection = await createConnection(place)
    await connection.query('set innodb_lock_wait_timeout = 0')
    return {
      run: async (text) => ((await connection.query(text))[0] as { affectedRows: number }).affectedRows,
      close: () => connection.end(),
    }
  }
  const client = new pg.Client({ connectionString: place, options: '-c lock_timeout=5' })
  await client.connect()
  return { run: async (text) => (await client.query(text)).rowCount ?? 0, close: () => client.end() }
}

export async function openBench(
  engine: Engine,
  dialect: PostgresDialectName,
  servers: Servers,
): Promise<Bench> {
  const isPostgres = engine === 'postgres' || engine === 'pglite'
  const folder = mkdtempSync(join(tmpdir(), 'varve-batching-'))
  const file = join(folder, 'bench.db')
  const sqlite = engine === 'sqlite' ? new Sqlite(file) : undefined
  sqlite?.exec('pragma journal_mode = wal; pragma synchronous = off')
  const { kysely, url, statements } = await emptyDatabase(engine, {
    serverUrl: engine === 'mysql' ? servers.mysql : servers.postgres,
    dialect,
    ...(sqlite && { sqlite }),
    wrap: (inner) => reversing(inner, (send) => bench.around?.(send) ?? send()),
  })
  const role = `narrow_${randomUUID().slice(0, 8)}`
  let tables: string[] = []
  const bench: Bench = {
    engine,
    isPostgres,
    kysely,
    role,
    rival: await openRival(engine, url ?? file),
    around: undefined,
    async reset(ddl) {
      statements.length = 0
      const emptying = isPostgres
        ? ['drop schema public cascade', 'create schema public', `grant usage on schema public to ${role}`]
        : tables.toReversed().map((table) => `drop ${table}`)
      tables = ddl.flatMap((text) => /^create ((?:table|view) \w+)/.exec(text)?.[1] ?? [])
      if (engine === 'postgres') await query(kysely, [...emptying, ...ddl].join(';\n'))
      else for (const text of [...emptying, ...ddl]) await query(kysely, text)
    },
    async close() {
      await bench.rival?.close()
      await kysely.destroy()
      rmSync(folder, { recursive: true })
    },
  }
  if (isPostgres) await query(kysely, `create role ${role}`)
  return bench
}
