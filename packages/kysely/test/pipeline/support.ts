import { Kysely, type LogEvent } from 'kysely'
import pg from 'pg'
import { connect, type Database, postgresDialect, type PostgresDialectOptions } from 'varve/kysely'
import { onTestFinished } from 'vitest'
import { startCountingProxy } from '../../../../test/support/counting-proxy.js'
import type { AnyTables } from '../../../../test/support/engines.js'
import { library } from '../store/library.js'

/** `postgresDialect` on a pool of one connection. */
export function pipelinedOn(url: string, config: pg.PoolConfig = {}, options?: PostgresDialectOptions) {
  const pool = new pg.Pool({ connectionString: url, max: 1, ...config })
  const log: LogEvent[] = []
  const kysely = new Kysely<AnyTables>({
    dialect: postgresDialect(pool, options),
    log: (event) => void log.push(event),
  })
  onTestFinished(() => kysely.destroy())
  return { pool, kysely, log, db: connect(kysely) as Database }
}

/** The library behind a proxy that counts. `other` reaches the same database by Kysely's own dialect. */
export async function countedLibrary(config: pg.PoolConfig = {}, options?: PostgresDialectOptions) {
  const other = await library({ dialect: 'kysely' })
  const proxy = await startCountingProxy(other.url!)
  onTestFinished(() => proxy.stop())
  const pipelined = pipelinedOn(proxy.url, config, options)
  await pipelined.pool.query('select')
  return {
    ...pipelined,
    other,
    proxy,
    /** The round trips of the second of two runs. The first may ask the catalog. */
    async tripsOf(work: (run: number) => Promise<unknown>): Promise<number> {
      await work(0)
      return proxy.during(() => work(1))
    },
  }
}
