// Lends a read-only transaction the connection of a PostgreSQL standby in place of the primary's. The standby is asked
// how far it has come on that very connection and before BEGIN, so no snapshot is older than its answer.
import { CompiledQuery, type DatabaseConnection, type Kysely } from 'kysely'
import { VarveError } from 'varve'
import { kindOf } from '#core'
import { asKysely, dialectOf } from '../dialects/index.js'
import { destroy } from '../drivers/destroy.js'
import type { AnyTables } from '../sql/query.js'
import type { BackendOptions, Borrow, Source } from './backend.js'
import {
  hasReached,
  type LogPosition,
  parseToken,
  TOKEN_OF_PRIMARY,
  TOKEN_OF_STANDBY,
} from './commit-token.js'
import { connectionOf } from './doubt.js'
import { hasCode } from './errors.js'

type Database = Kysely<AnyTables>
type Use<T> = (pinned: Database) => Promise<T>

/** What one `db.transaction` or `db.open` asks of the replicas, and learns of them. */
export interface ReplicaUse {
  readonly after: LogPosition | undefined
  /** What made the first attempt fail on a replica is apt to make the next fail too. */
  isRetry: boolean
  /** Where its latest transaction runs. */
  isOnReplica: boolean
}

const TIMEOUT_MS = 1000
/** For how long a replica that has failed is left alone. */
const REST_MS = 5000
/** A timer takes no more. */
const LONGEST_TIMEOUT_MS = 2 ** 31 - 1

/** By Kysely's adapter, so that all handles share what one has found out: when a replica may be tried again. */
const restsUntil = new WeakMap<object, number>()
/** By the adapter of the primary, since a handle may serve only one request. */
const turns = new WeakMap<object, number>()

function adapterOf(database: Database): object {
  return database.getExecutor().adapter
}

function refuse(message: string): never {
  throw new VarveError('invalid-option', message)
}

async function tokenBy(sql: string, connection: DatabaseConnection): Promise<unknown> {
  const { rows } = await connection.executeQuery<object>(CompiledQuery.raw(sql))
  return Object.values(rows[0] ?? {})[0]
}

export class Replicas {
  readonly #replicas: readonly Database[]

  constructor(
    private readonly primary: Database,
    replicas: unknown,
    private readonly timeoutMs = TIMEOUT_MS,
  ) {
    if (!Array.isArray(replicas))
      refuse(`replicas takes an array of Kysely instances, not ${kindOf(replicas)}.`)
    if (timeoutMs > LONGEST_TIMEOUT_MS) refuse(`replicaTimeoutMs can be ${LONGEST_TIMEOUT_MS} at most.`)
    const all = [primary, ...(replicas as unknown[]).map(asKysely)]
    if (all.some(({ isTransaction }) => isTransaction))
      refuse('With replicas Varve chooses where each transaction begins, so it cannot join one of yours.')
    if (all.some((database) => dialectOf(database).name !== 'postgres'))
      throw new VarveError('unsupported', 'Replicas need PostgreSQL, for the primary and for each of them.')
    // A query of the caller's must mean the same wherever it runs, above all under `withSchema`.
    const { plugins } = primary.getExecutor()
    this.#replicas = all
      .slice(1)
      .map((replica) => plugins.reduce((each, plugin) => each.withPlugin(plugin), replica.withoutPlugins()))
  }

  /** Covers every commit that has returned by now. */
  async commitToken(borrow: Borrow): Promise<string> {
    try {
      return String(
        await borrow(this.primary, async (pinned) => tokenBy(TOKEN_OF_PRIMARY, await connectionOf(pinned))),
      )
    } catch (cause) {
      if (hasCode(cause, 'lock-unavailable')) {
        const message =
          'commitToken() would wait for ever for a connection of the primary, which the transactions around it hold. Call it after they have ended.'
        throw new VarveError('lock-unavailable', message)
      }
      const message =
        "The primary gave no token. What was committed stays so: do not repeat it. The driver's error is in `cause`."
      throw new VarveError('database-error', message, { cause })
    }
  }

  route(source: Source, wish: ReplicaUse): Source {
    return {
      ...source,
      hasReplicas: true,
      open: (options) => {
        wish.isOnReplica = false
        // A standby cannot run a serializable transaction.
        const suitsReplica = options.readOnly && options.isolation !== 'serializable' && !wish.isRetry
        return source.open(suitsReplica ? { ...options, borrow: this.#borrowFor(options, wish) } : options)
      },
    }
  }

  #borrowFor(options: BackendOptions, wish: ReplicaUse): Borrow {
    const borrow = options.borrow!
    return async (database, use) => {
      for (const at of database === this.primary ? this.#inTurn() : []) {
        const used = await this.#try(this.#replicas[at]!, wish.after, borrow, (pinned) => {
          wish.isOnReplica = true
          options.onReplica?.(at)
          return use(pinned)
        })
        if (used !== undefined) return used.outcome
      }
      return borrow(database, use)
    }
  }

  /** The places of all replicas, from one further on each time. */
  #inTurn(): number[] {
    const turn = turns.get(adapterOf(this.primary)) ?? 0
    turns.set(adapterOf(this.primary), turn + 1)
    return this.#replicas.map((_, step) => (turn + step) % this.#replicas.length)
  }

  /** Undefined if the replica is down, slow or behind. Then `use` is never called. */
  #try<T>(
    replica: Database,
    after: LogPosition | undefined,
    borrow: Borrow,
    use: Use<T>,
  ): Promise<{ readonly outcome: Promise<T> } | undefined> | undefined {
    const adapter = adapterOf(replica)
    const rest = (ms: number): void => void restsUntil.set(adapter, performance.now() + ms)
    if ((restsUntil.get(adapter) ?? 0) > performance.now()) return undefined
    // Only one transaction waits to learn whether it is back.
    if (restsUntil.has(adapter)) rest(this.timeoutMs)
    return new Promise((resolve) => {
      let isUndecided = true
      let asked: DatabaseConnection | undefined
      const decide = (isUp: boolean, used?: { outcome: Promise<T> }): void => {
        if (!isUndecided) return
        isUndecided = false
        clearTimeout(timer)
        if (isUp) restsUntil.delete(adapter)
        else rest(REST_MS)
        resolve(used)
      }
      const timer = setTimeout(() => {
        decide(false)
        if (asked !== undefined) void destroy(asked, 'postgres')
      }, this.timeoutMs)
      const outcome: Promise<T> = borrow(replica, async (pinned) => {
        const connection = await connectionOf(pinned)
        if (!isUndecided) return undefined as T
        const token = await tokenBy(TOKEN_OF_STANDBY, (asked = connection))
        // One that was promoted follows the primary no longer.
        if (token === undefined) decide(false)
        else if (after !== undefined && !hasReached(parseToken(token), after)) decide(true)
        if (!isUndecided) return undefined as T
        decide(true, { outcome })
        return use(pinned)
      })
      outcome.catch(() => decide(false))
    })
  }
}
