import pg from 'pg'

/** For every contender's pool: a connection that closed while others ran would reopen on the clock. */
export const POOL_OPTIONS = { idleTimeoutMillis: 0 }

/** A pool for hand-written SQL, which reads a `date` as text, as the ORMs present it. */
export function createPlainPool(url: string, options?: pg.PoolConfig): pg.Pool {
  const types = new pg.TypeOverrides()
  types.setTypeParser(pg.types.builtins.DATE, (text: string) => text)
  return new pg.Pool({ connectionString: url, types, ...POOL_OPTIONS, ...options })
}
