import { Kysely, PostgresDialect, type PostgresPool, sql } from 'kysely'
import { guardPool } from 'varve/kysely'
import { quoteName, suggest } from '#core'
import { mapDatabase, type Mapping, readCatalog, shown } from '#kysely'

const CONNECT_TIMEOUT_MS = 10_000

interface Overview {
  readonly name: string
  readonly isCurrent: boolean
  readonly hasTables: boolean
}

const OVERVIEW = sql<Overview>`
  select nspname as name, nspname = current_schema() as "isCurrent",
    exists (select from pg_class where relnamespace = n.oid and relkind in ('r', 'p', 'v', 'm', 'f')) as "hasTables"
  from pg_namespace n where nspname !~ '^pg_' and nspname <> 'information_schema' order by 1`

/** Maps the named database schemas, or else the connection's current one, in a read-only transaction. */
export async function readDatabase(url: string, named: readonly string[]): Promise<Mapping> {
  const { default: pg } = await import('pg').catch((cause: NodeJS.ErrnoException) => {
    if (cause.code !== 'ERR_MODULE_NOT_FOUND') throw cause
    throw new Error('It needs the PostgreSQL driver. Install it with: npm install pg')
  })
  const pool = guardPool(new pg.Pool({ connectionString: url, connectionTimeoutMillis: CONNECT_TIMEOUT_MS }))
  const kysely = new Kysely<unknown>({ dialect: new PostgresDialect({ pool }) })
  try {
    await checkConnection(pool)
    return await kysely
      .transaction()
      .setAccessMode('read only')
      .execute((transaction) => readSchemas(transaction, named))
  } finally {
    await kysely.destroy()
  }
}

async function checkConnection(pool: PostgresPool): Promise<void> {
  try {
    const client = await pool.connect()
    client.release()
  } catch (cause) {
    // Node gives no message for a host whose addresses all refuse.
    const { message } = (cause instanceof AggregateError ? cause.errors[0] : cause) as Error
    throw new Error(`Cannot connect to the database: ${message}. Check the URL, and that the server runs.`, {
      cause,
    })
  }
}

async function readSchemas(transaction: Kysely<unknown>, named: readonly string[]): Promise<Mapping> {
  const { rows: all } = await OVERVIEW.execute(transaction)
  const current = all.find(({ isCurrent }) => isCurrent)?.name
  const schemas = named.length > 0 ? named : [current ?? 'public']
  const known = all.map(({ name }) => name)
  for (const name of schemas)
    if (!known.includes(name))
      throw new Error(`The database has no schema ${quoteName(name)}. ${suggest(name, known)}`)

  // With no search path, types and defaults come with their schemas.
  await sql`select set_config('search_path', '', true)`.execute(transaction)
  const catalog = await readCatalog(transaction, { schemas })
  const others = all
    .filter(({ name, hasTables }) => hasTables && !schemas.includes(name))
    .map(({ name }) => name)
  if (catalog.tables.length === 0) {
    const hint =
      others.length === 0 ? 'Is it the right database?' : `Name one with --schema. ${suggest('', others)}`
    throw new Error(`There are no tables in ${schemas.map(quoteName).join(', ')}. ${hint}`)
  }
  const mapping = mapDatabase(catalog, schemas, current === 'public' ? current : undefined)
  const unread =
    named.length > 0 ? [] : others.map((name) => `${shown(name)}: another schema, which --schema reads.`)
  return { ...mapping, notes: [...mapping.notes, ...unread] }
}
