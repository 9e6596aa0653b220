// For Vitest: a database of the running test's own, closed when that test ends.
import { sql } from 'kysely'
import type { Schema } from 'varve'
import { connect, createTables, type Database } from 'varve/kysely'
import { inject, onTestFinished } from 'vitest'
import { type EmptyDatabase, emptyDatabase, type Engine, type EngineOptions, ENGINES } from './engines.js'

/** The engines that this machine has, or only the one that VARVE_TEST_ENGINE names. */
export function availableEngines(): Engine[] {
  const only = process.env['VARVE_TEST_ENGINE']
  if (only !== undefined) return ENGINES.filter((engine) => engine === only)
  return ENGINES.filter((engine) => engine !== 'mysql' || inject('mariadbUrl') !== undefined)
}

export function serverUrlOf(engine: Engine): string | undefined {
  return engine === 'mysql' ? inject('mariadbUrl') : inject('postgresUrl')
}

export interface TestDatabase extends EmptyDatabase {
  readonly db: Database
  /** Runs SQL outside any session, and returns its rows. */
  query(text: string): Promise<Record<string, unknown>[]>
  /** The statements that the work ran. */
  during(work: () => Promise<unknown>): Promise<string[]>
}

/** With a schema, its tables are created. */
export async function testDatabase(
  schema?: Schema,
  options: EngineOptions & { engine?: Engine } = {},
): Promise<TestDatabase> {
  const { engine = 'postgres' } = options
  const database = await emptyDatabase(engine, { serverUrl: serverUrlOf(engine), ...options })
  const { kysely, statements, pool } = database
  const clients = new Set<{ release(destroy: boolean): void }>()
  pool?.on('acquire', (client) => clients.add(client)).on('release', (_, client) => clients.delete(client))
  onTestFinished(async () => {
    // A test may end in the middle of a transaction, and the pool would wait for it.
    for (const client of [...clients]) client.release(true)
    await kysely.destroy()
  })
  if (schema !== undefined) await createTables(kysely, schema)
  statements.length = 0
  return {
    ...database,
    db: connect(kysely) as Database,
    query: async (text) => (await sql.raw<Record<string, unknown>>(text).execute(kysely)).rows,
    async during(work) {
      const start = statements.length
      await work()
      return statements.slice(start)
    },
  }
}
