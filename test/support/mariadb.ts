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
  /** Stops the server and removes its data. */
  stop(): Promise<void>
}

const SETTINGS = [
  '--character-set-server=utf8mb4',
  '--skip-name-resolve',
  // The default of MySQL 8, under which the keys of one INSERT need not be consecutive.
  '--innodb-autoinc-lock-mode=2',
  '--innodb-flush-log-at-trx-commit=0',
  '--innodb-flush-method=nosync',
  '--innodb-doublewrite=0',
  '--innodb-file-per-table=0',
  '--innodb-log-file-size=16M',
  '--skip-sync-frm',
]

/** Starts a throwaway MariaDB, or returns undefined when none is installed. */
export async function startMariaDb(): Promise<MariaDbServer | undefined> {
  const server = findProgram('mariadbd')
  const installer = findProgram('mariadb-install-db')
  if (!server || !installer) return undefined

  const sandbox = createSandbox('mariadb', 'SIGKILL')
  try {
    const { dir } = sandbox
    const common = ['--no-defaults', `--datadir=${join(dir, 'data')}`, `--tmpdir=${dir}`, ...SETTINGS]
    await sandbox.run(installer, [...common, '--skip-test-db'])

    const port = await freePort()
    const password = randomUUID()
    const url = `mysql://varve:${password}@${LOOPBACK}:${port}/mysql`
    const grant = `grant all on *.* to varve@'${LOOPBACK}' identified by '${password}' with grant option;\n`
    const flags = [
      ...common,
      `--bind-address=${LOOPBACK}`,
      `--port=${port}`,
      `--socket=${join(dir, 'socket')}`,
      `--init-file=${sandbox.write('init.sql', grant)}`,
    ]
    await sandbox.serve(server, flags, () => runOnMariaDb(url, 'select 1'))
    return { url, createDatabase: () => createMariaDbDatabase(url), stop: sandbox.dispose }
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

async function runOnMariaDb(url: string, statement: string): Promise<void> {
  const connection = await createConnection(url)
  try {
    await connection.query(statement)
  } finally {
    await connection.end()
  }
}
