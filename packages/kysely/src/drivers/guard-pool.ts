/** The part of a pg pool that is used. */
export interface PoolLike {
  on(event: 'connect', listener: (client: never) => void): unknown
  on(event: 'error', listener: (error: Error) => void): unknown
}

interface Client {
  query: (...given: unknown[]) => unknown
  on(event: 'error', listener: (error: Error) => void): unknown
}

/**
 * Keeps a lost connection from crashing the process. pg raises it as an `error` event, for which neither pg nor Kysely
 * has a listener while a transaction holds the client; Kysely gives no access to the client, so this works on the pool.
 * With the guard, the transaction's next statement rejects with the cause. Call it before the pool is used.
 *
 * @example
 * new PostgresDialect({ pool: guardPool(new pg.Pool({ connectionString })) })
 */
export function guardPool<Pool extends PoolLike>(pool: Pool): Pool {
  // The pool drops an idle client that fails, and no query is waiting to hear of it.
  pool.on('error', () => undefined)
  pool.on('connect', (client: Client) => {
    let cause: Error | undefined
    client.on('error', (error) => {
      if (cause !== undefined) return
      cause = error
      const query = client.query.bind(client)
      // pg would say only that the client is not queryable.
      client.query = (...given) => {
        const result = query(...given)
        return result instanceof Promise ? result.catch(() => Promise.reject(error)) : result
      }
    })
  })
  return pool
}
