import { randomUUID } from 'node:crypto'
import { join } from 'node:path'
import { createConnection } from 'mysql2/promise'
import { newDatabaseName, withDatabase } from './databases.js'
import { findProgram, freePort, LOOPBACK } from './host.js'
import { createSandbox } from './sandbox.js'

export interface MariaDbServer {
  /** The `mysql` database, as a user with every privilege. */
  readonly url: string
  /** Returns the URL of a new, empty database. */
  createDatabase(): Promise<string>
  /** Stops at once. The data stays, for `restart` to recover. */
  crash(): Promise<void>
  /** Starts again on the same port and data, after a crash. */
  restart(): Promise<void>
  /** Stops the server and removes its data. */
  stop(): Promise<void>
}

const SETTINGS = [
  '--character-set-server=utf8mb4',
  '--skip-name-resolve',
  // The default of MySQL 8, under which the keys of one INSERT need not be consecutive.
  '--innodb-autoinc-lock-mode=2',
  // Written but not synced, so that a commit outlives the process.
  '--innodb-flush-log-at-trx-commit=2',
  '--innodb-flush-method=nosync',
  '--innodb-doublewrite=0',
  '--innodb-file-per-table=0',
  '--innodb-log-file-size=16M',
  '--skip-sync-frm',
]

export function optionsIn(dir: string): string[] {
  return ['--no-defaults', `--datadir=${join(dir, 'data')}`, `--tmpdir=${dir}`, ...SETTINGS]
}

export function grantText(password: string): string {
  return `grant all on *.* to varve@'${LOOPBACK}' identified by '${password}' with grant option;\n`
}

export function urlOf(port: number, password: string): string {
  return `mysql://varve:${password}@${LOOPBACK}:${port}/mysql`
}

/** Starts a throwaway MariaDB, or returns undefined when none is installed. `more` are options of the server. */
export async function startMariaDb(more: readonly string[] = []): Promise<MariaDbServer | undefined> {
  const server = findProgram('mariadbd')
  const installer = findProgram('mariadb-install-db')
  if (!server || !installer) return undefined

  const sandbox = createSandbox('mariadb', 'SIGKILL')
  try {
    const { dir } = sandbox
    const common = optionsIn(dir)
    await sandbox.run(installer, [...common, '--skip-test-db'])

    const port = await freePort()
    const password = randomUUID()
    const url = urlOf(port, password)
    const flags = [
      ...common,
      ...more,
      `--bind-address=${LOOPBACK}`,
      `--port=${port}`,
      `--socket=${join(dir, 'socket')}`,
      `--init-file=${sandbox.write('init.sql', grantText(password))}`,
    ]
    const serve = (): Promise<void> => sandbox.serve(server, flags, () => runOnMariaDb(url, 'select 1'))
    await serve()
    return {
      url,
      createDatabase: () => createMariaDbDatabase(url),
      crash: () => sandbox.halt('SIGKILL'),
      restart: serve,
      stop: sandbox.dispose,
    }
  } catch (error) {
    await sandbox.dispose()
    throw error
  }
}

/** Returns the URL of a new, empty database on the server. */
export async function createMariaDbDatabase(serverUrl: string): Promise<string> {
  const name = newDatabaseName()
  await runOnMariaDb(serverUrl, `create database ${name} character set utf8mb4`)
  return withDatabase(serverUrl, name)
}

/** Runs one statement on a connection of its own, and returns its rows. */
export async function runOnMariaDb(url: string, statement: string): Promise<Record<string, unknown>[]> {
  const connection = await createConnection(url)
  try {
    return (await connection.query(statement))[0] as Record<string, unknown>[]
  } finally {
    await connection.end()
  }
}
