// Each database behind a pool of one connection, so that the next user gets whatever the last one left.
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import Sqlite from 'better-sqlite3'
import {
  CompiledQuery,
  type DatabaseConnection,
  type Dialect,
  Kysely,
  MysqlDialect,
  PostgresDialect,
  SqliteDialect,
} from 'kysely'
import { createPool } from 'mysql2'
import { createConnection } from 'mysql2/promise'
import pg from 'pg'
import { guardPool, pgliteDialect, postgresDialect } from 'varve/kysely'
import type { AnyTables } from '../../support/engines.js'
import { createMariaDbDatabase } from '../../support/mariadb.js'
import { startPGlite } from '../../support/pglite.js'
import { createPostgresDatabase } from '../../support/postgres.js'
import type { Injector } from './faults.js'

type Row = Record<string, unknown>

export interface Target {
  readonly name: string
  readonly kysely: Kysely<AnyTables>
  /** The pool can open another connection. */
  readonly canReplace: boolean
  /** The process outlives a connection that the server ends. */
  readonly canKill: boolean
  /** Sees only what is committed, and goes through neither Varve nor Kysely. */
  observe(sql: string): Promise<Row[]>
  close(): Promise<void>
}

async function target(
  traits: Pick<Target, 'name' | 'canReplace' | 'canKill' | 'observe'>,
  dialect: Dialect,
  closeObserver: () => unknown,
): Promise<Target> {
  for (const table of ['entry', 'remote', 'mark'])
    await traits.observe(`create table ${table} (id int primary key)`)
  await traits.observe('create table account (id int primary key, balance int not null)')
  await traits.observe('insert into account values (1, 0)')
  const kysely = new Kysely<AnyTables>({ dialect })
  return {
    ...traits,
    kysely,
    close: async () => void (await Promise.all([kysely.destroy(), closeObserver()])),
  }
}

export async function postgres(server: string, injector: Injector, isGuarded: boolean): Promise<Target> {
  const connectionString = await createPostgresDatabase(server)
  const observer = new pg.Client({ connectionString })
  await observer.connect()
  const pool = new pg.Pool({ connectionString, max: 1 })
  pool.on('connect', (client) => {
    const query = client.query.bind(client) as (sql: unknown, values?: unknown) => Promise<unknown>
    const kill = async (): Promise<unknown> => {
      const ended = new Promise((resolve) => client.once('end', resolve))
      return query('select pg_terminate_backend(pg_backend_pid())').finally(() => ended)
    }
    const faulty = (sql: unknown, values: unknown): unknown =>
      typeof sql === 'string'
        ? injector.pass(client, sql, (text, isOriginal) => query(text, isOriginal ? values : []), kill)
        : query(sql, values)
    Object.assign(client, { query: faulty })
  })
  return target(
    {
      name: isGuarded ? 'PostgreSQL with guardPool' : 'PostgreSQL',
      canReplace: true,
      canKill: isGuarded,
      observe: async (sql) => (await observer.query<Row>(sql)).rows,
    },
    new PostgresDialect({ pool: isGuarded ? guardPool(pool) : pool }),
    () => observer.end(),
  )
}

/** A batch is one call of the client, so the faults come in above it, where each statement is a call. */
export async function pipelined(server: string, injector: Injector, pipeline: boolean): Promise<Target> {
  const connectionString = await createPostgresDatabase(server)
  const observer = new pg.Client({ connectionString })
  await observer.connect()
  const onCreateConnection = async (connection: DatabaseConnection): Promise<void> => {
    const execute = connection.executeQuery.bind(connection)
    const kill = () => execute(CompiledQuery.raw('select pg_terminate_backend(pg_backend_pid())'))
    connection.executeQuery = ((query: CompiledQuery) =>
      injector.pass(
        connection,
        query.sql,
        (text, isOriginal) => execute(isOriginal ? query : CompiledQuery.raw(text)),
        kill,
      )) as never
  }
  return target(
    {
      name: `postgresDialect with pipeline: ${pipeline}`,
      canReplace: true,
      canKill: true,
      observe: async (sql) => (await observer.query<Row>(sql)).rows,
    },
    postgresDialect(new pg.Pool({ connectionString, max: 1, pipeline }), { onCreateConnection }),
    () => observer.end(),
  )
}

export async function mariadb(server: string, injector: Injector): Promise<Target> {
  const uri = await createMariaDbDatabase(server)
  const observer = await createConnection(uri)
  const pool = createPool({ uri, connectionLimit: 1 })
  type Callback = (error: unknown, result?: unknown) => void
  pool.on('connection', (connection) => {
    const query = connection.query.bind(connection) as (sql: string, values: unknown, done: Callback) => void
    const run = (sql: string, values: unknown): Promise<unknown> =>
      new Promise((resolve, reject) =>
        query(sql, values, (error, result) => (error ? reject(error as Error) : resolve(result))),
      )
    const kill = (): Promise<unknown> => run('kill connection_id()', [])
    const faulty = (sql: string, values: unknown, done: Callback): void =>
      void injector
        .pass(connection, sql, (text, isOriginal) => run(text, isOriginal ? values : []), kill)
        .then((result) => done(null, result), done)
    Object.assign(connection, { query: faulty })
  })
  return target(
    {
      name: 'MariaDB',
      canReplace: true,
      canKill: true,
      observe: async (sql) => (await observer.query(sql))[0] as Row[],
    },
    new MysqlDialect({ pool: pool as never }),
    () => observer.end(),
  )
}

export function sqlite(injector: Injector): Promise<Target> {
  const folder = mkdtempSync(join(tmpdir(), 'varve-outcome-'))
  const open = (): Sqlite.Database =>
    new Sqlite(join(folder, 'law.db'), { timeout: 0 }).exec(
      'pragma journal_mode = wal; pragma synchronous = off',
    )
  const [observer, database] = [open(), open()]
  const prepare = database.prepare.bind(database)
  const faulty = (sql: string): unknown => {
    const { send, error } = injector.judge(database, sql)
    if (error === undefined) return prepare(send!)
    if (send !== sql) throw error
    const statement = prepare(sql)
    const run = (values: unknown[]): never => {
      statement[statement.reader ? 'all' : 'run'](values)
      throw error
    }
    return { reader: false, run }
  }
  const observe = async (sql: string): Promise<Row[]> =>
    sql.startsWith('select') ? observer.prepare<[], Row>(sql).all() : (observer.exec(sql), [])
  return target(
    { name: 'SQLite', canReplace: false, canKill: false, observe },
    new SqliteDialect({ database: Object.assign(database, { prepare: faulty }) }),
    () => (observer.close(), rmSync(folder, { recursive: true })),
  )
}

export async function pglite(injector: Injector): Promise<Target> {
  const instance = await startPGlite()
  const observe = async (sql: string): Promise<Row[]> => {
    // There is no second connection.
    await instance.query('rollback')
    return (await instance.query<Row>(sql)).rows
  }
  return target(
    { name: 'PGlite', canReplace: false, canKill: false, observe },
    pgliteDialect({
      query: (sql, values) =>
        injector.pass(instance, sql, (text, isOriginal) => instance.query(text, isOriginal ? values : [])),
      close: async () => undefined,
    }),
    () => instance.close(),
  )
}
