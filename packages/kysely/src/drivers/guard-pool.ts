import { VarveError } from 'varve'
import { kindOf } from '#core'
import { reportSize } from './pool-size.js'

/** The part of a pg pool that is used. */
export interface PoolLike {
  on(event: 'acquire' | 'error', listener: (subject: unknown) => void): unknown
}

interface Client {
  query: (...given: unknown[]) => unknown
  on(event: 'error', listener: (error: Error) => void): unknown
}

const guarded = new WeakSet<Client>()
const lostBeforeCommit = new WeakSet<object>()

/** Whether the error is that of a connection which was known to be gone when COMMIT was to be sent. */
export function wasLostBeforeCommit(error: unknown): boolean {
  return lostBeforeCommit.has(error as object)
}

export function markLostBeforeCommit(error: Error): void {
  lostBeforeCommit.add(error)
}

function guard(client: Client): void {
  if (guarded.has(client)) return
  guarded.add(client)
  let isLost = false
  client.on('error', (error) => {
    if (isLost) return
    isLost = true
    const query = client.query.bind(client)
    client.query = (...given) => {
      if (given[0] === 'commit') lostBeforeCommit.add(error)
      const result = query(...given)
      // pg would say only that the client is not queryable.
      return result instanceof Promise ? result.catch(() => Promise.reject(error)) : result
    }
  })
}

/**
 * Keeps a lost connection from crashing the process. pg raises it as an `error` event, for which neither pg nor Kysely
 * has a listener while a transaction holds the client; Kysely gives no access to the client, so this works on the pool.
 * With the guard, the transaction's next statement rejects with the cause. Returns the same pool. It is for Kysely's
 * own `PostgresDialect`: {@link postgresDialect} needs none.
 *
 * @example
 * new PostgresDialect({ pool: guardPool(new pg.Pool({ connectionString })) })
 */
export function guardPool<Pool extends PoolLike>(pool: Pool): Pool {
  if (typeof pool?.on !== 'function')
    throw new VarveError('invalid-value', `guardPool() takes a pg.Pool, not ${kindOf(pool)}.`)
  // The pool drops an idle client that fails, and no query is waiting to hear of it.
  pool.on('error', () => undefined)
  pool.on('acquire', (client) => guard(client as Client))
  return reportSize(pool)
}
