// The command line of an example that serves HTTP.
import { once } from 'node:events'
import type { AddressInfo, Server } from 'node:net'
import { parseArgs } from 'node:util'
import { PGlite } from '@electric-sql/pglite'
import { type Dialect, Kysely } from 'kysely'
import pg from 'pg'
import type { Schema } from 'varve'
import { connect, createTables, type Database, pgliteDialect, postgresDialect } from 'varve/kysely'

interface Service {
  /** The name of its npm script. */
  readonly script: string
  readonly path: string
  readonly schema: Schema
  createServer(db: Database): Server
}

const FLAGS = {
  database: { type: 'string' },
  port: { type: 'string', default: '3000' },
  help: { type: 'boolean', short: 'h' },
} as const

function usageOf({ script, path }: Service): string {
  return `Usage: npm run ${script} -- [--port NUMBER] [--database URL]

Serves ${path} on 127.0.0.1, and creates the tables that are missing.

  --port NUMBER   The default is 3000. With 0, any free port.
  --database URL  A postgres:// URL. The default is PGlite in memory, which keeps nothing.`
}

function dialectFor(url: string | undefined): Dialect {
  if (url === undefined) return pgliteDialect(new PGlite())
  if (!/^postgres(ql)?:\/\//.test(url)) throw new Error('--database takes a postgres:// URL.')
  return postgresDialect(new pg.Pool({ connectionString: url, connectionTimeoutMillis: 10_000 }))
}

async function listen(service: Service, url: string | undefined, port: string): Promise<void> {
  if (!/^\d+$/.test(port) || Number(port) > 65535) throw new Error('--port takes a number from 0 to 65535.')
  const kysely = new Kysely<unknown>({ dialect: dialectFor(url) })
  try {
    await createTables(kysely, service.schema)
    const server = service.createServer(connect(kysely, { strict: true })).listen(Number(port), '127.0.0.1')
    await once(server, 'listening')
    for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => server.close())
    console.log(`Listening on http://127.0.0.1:${(server.address() as AddressInfo).port}`)
    await once(server, 'close')
  } finally {
    await kysely.destroy()
  }
}

/** Serves until a signal comes, and then finishes the requests that have begun. */
export async function serve(service: Service): Promise<void> {
  try {
    const { values } = parseArgs({ options: FLAGS })
    if (values.help) console.log(usageOf(service))
    else await listen(service, values.database, values.port)
  } catch (error) {
    const reason = (error instanceof Error && error.message) || String(error)
    console.error(`Cannot serve: ${reason}\n\n${usageOf(service)}`)
    process.exitCode = 1
  }
}
