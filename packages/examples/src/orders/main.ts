// An order service over HTTP. Varve's part is in schema.ts, rules.ts and service.ts.
import { once } from 'node:events'
import type { AddressInfo } from 'node:net'
import { parseArgs } from 'node:util'
import { PGlite } from '@electric-sql/pglite'
import { type Dialect, Kysely } from 'kysely'
import pg from 'pg'
import { connect, createTables, pgliteDialect, postgresDialect } from 'varve/kysely'
import { schema } from './schema.js'
import { createOrderServer } from './server.js'

const USAGE = `Usage: npm run orders -- [--database URL] [--port NUMBER]

Serves /orders on 127.0.0.1, and creates the tables that are missing.

  --database URL  A postgres:// URL. The default is PGlite in memory, which keeps nothing.
  --port NUMBER   The default is 3000. With 0, any free port.`

const FLAGS = {
  database: { type: 'string' },
  port: { type: 'string', default: '3000' },
  help: { type: 'boolean', short: 'h' },
} as const

function dialectFor(url: string | undefined): Dialect {
  if (url === undefined) return pgliteDialect(new PGlite())
  if (!/^postgres(ql)?:\/\//.test(url)) throw new Error('--database takes a postgres:// URL.')
  const pool = new pg.Pool({ connectionString: url, connectionTimeoutMillis: 10_000 })
  return postgresDialect(pool)
}

/** Serves until a signal comes, and then finishes the requests that have begun. */
async function serve(url: string | undefined, port: string): Promise<void> {
  if (!/^\d+$/.test(port) || Number(port) > 65535) throw new Error('--port takes a number from 0 to 65535.')
  const kysely = new Kysely<unknown>({ dialect: dialectFor(url) })
  try {
    await createTables(kysely, schema)
    const server = createOrderServer(connect(kysely)).listen(Number(port), '127.0.0.1')
    await once(server, 'listening')
    for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => server.close())
    console.log(`Listening on http://127.0.0.1:${(server.address() as AddressInfo).port}`)
    await once(server, 'close')
  } finally {
    await kysely.destroy()
  }
}

try {
  const { values } = parseArgs({ options: FLAGS })
  if (values.help) console.log(USAGE)
  else await serve(values.database, values.port)
} catch (error) {
  console.error(`Cannot serve: ${(error instanceof Error && error.message) || String(error)}\n\n${USAGE}`)
  process.exitCode = 1
}
