import { findProgram, freePort, LOOPBACK } from './host.js'
import { runOnPostgres } from './postgres.js'
import { createSandbox } from './sandbox.js'

export interface PgBouncer {
  /** The same database, through the pooler. */
  readonly url: string
  stop(): Promise<void>
}

/** Puts PgBouncer, in transaction mode, before a database. Returns undefined when it is not installed. */
export async function startPgBouncer(databaseUrl: string): Promise<PgBouncer | undefined> {
  const program = findProgram('pgbouncer')
  if (!program) return undefined

  const target = new URL(databaseUrl)
  const pooled = new URL(databaseUrl)
  pooled.hostname = LOOPBACK
  pooled.port = String(await freePort())

  const sandbox = createSandbox('pgbouncer', 'SIGKILL')
  try {
    const user = `"${decodeURIComponent(target.username)}" "${decodeURIComponent(target.password)}"\n`
    const config = [
      '[databases]',
      `${target.pathname.slice(1)} = host=${target.hostname} port=${target.port}`,
      '[pgbouncer]',
      `listen_addr = ${LOOPBACK}`,
      `listen_port = ${pooled.port}`,
      'unix_socket_dir =',
      'pool_mode = transaction',
      'auth_type = plain',
      `auth_file = ${sandbox.write('users.txt', user)}`,
      'ignore_startup_parameters = options',
      // Rotating the server connections exposes code that relies on session state.
      'server_round_robin = 1',
    ]
    const configFile = sandbox.write('pgbouncer.ini', `${config.join('\n')}\n`)
    await sandbox.serve(program, [configFile], () => runOnPostgres(pooled.href, 'select 1'))
    return { url: pooled.href, stop: sandbox.dispose }
  } catch (error) {
    await sandbox.dispose()
    throw error
  }
}
