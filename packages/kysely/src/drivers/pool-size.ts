// Kysely hides its pool. So a pool that Varve has met tells its size to whoever asks it for a connection.
import { surroundings } from '../store/surroundings.js'

/** What pg and mysql2 have of a pool. */
interface Pool {
  readonly options?: { readonly max?: number }
  readonly config?: { readonly connectionLimit?: number }
  connect?(...given: unknown[]): unknown
  getConnection?(...given: unknown[]): unknown
}

const reporting = new WeakSet<object>()

/** Pools with the same `identity` draw on the same connections. Returns the same pool. */
export function reportSize<P extends object>(given: P, identity: object = given): P {
  const pool: Pool = given
  const name = pool.getConnection === undefined ? 'connect' : 'getConnection'
  const acquire = pool[name]
  if (typeof acquire !== 'function' || reporting.has(pool)) return given
  reporting.add(pool)
  pool[name] = (...parameters) => {
    const size = pool.options?.max ?? pool.config?.connectionLimit
    // To mysql2 a limit of 0 is none.
    if (size !== undefined) surroundings.getStore()?.onPool?.(identity, size || Infinity)
    return acquire.apply(pool, parameters)
  }
  return given
}
