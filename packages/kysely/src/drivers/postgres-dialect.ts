import {
  type CompiledQuery,
  type DatabaseConnection,
  type Dialect,
  type DialectAdapter,
  type Driver,
  PostgresDialect,
  PostgresDriver,
  type PostgresPool,
  type TransactionSettings,
} from 'kysely'
import { VarveError } from 'varve'
import { checkOptions, kindOf } from '#core'
import type { Request } from './batch.js'
import type { PgClient } from './pg.js'
import { kindOfQuery, Pipeline, pipelineOf, watchForLoss } from './pipeline.js'
import { reportSize } from './pool-size.js'
import { markAsPreparing, PreparedStatements, PreparePolicy } from './prepared.js'

/** The part of a `pg.Pool` that is used. */
export interface PgPoolLike {
  connect(): Promise<object>
  end(): Promise<void>
  on?(event: 'acquire' | 'error', listener: (subject: unknown) => void): unknown
}

/** Options of {@link postgresDialect}. */
export interface PostgresDialectOptions {
  /** The most statements that stay prepared on each connection, 200 by default. 0 suits a pooler that cannot keep them. */
  readonly preparedStatements?: number
  /** Called once for each new connection, as in Kysely's own dialect. */
  readonly onCreateConnection?: (connection: DatabaseConnection) => Promise<void>
  /** Called each time a connection is taken from the pool, as in Kysely's own dialect. */
  readonly onReserveConnection?: (connection: DatabaseConnection) => Promise<void>
}

const PREPARED_STATEMENTS = 200

/** Kysely's own driver, on clients that send through a {@link Pipeline}. */
class PipelineDriver extends PostgresDriver {
  readonly #known = new WeakMap<PgClient, DatabaseConnection>()
  readonly #policy: PreparePolicy

  constructor(
    private readonly pool: PgPoolLike,
    private readonly options: PostgresDialectOptions,
  ) {
    super({ pool: pool as PostgresPool })
    this.#policy = new PreparePolicy(options.preparedStatements ?? PREPARED_STATEMENTS)
  }

  override async acquireConnection(): Promise<DatabaseConnection> {
    const client = (await this.pool.connect()) as PgClient
    const isNew = !this.#known.has(client)
    try {
      if (isNew) await this.#adopt(client)
      const connection = this.#known.get(client)!
      if (isNew) await this.options.onCreateConnection?.(connection)
      if (this.options.onReserveConnection !== undefined) await this.options.onReserveConnection(connection)
      return connection
    } catch (error) {
      client.release(true)
      throw error
    }
  }

  async #adopt(client: PgClient): Promise<void> {
    const pipeline = new Pipeline(client, new PreparedStatements(this.#policy))
    // Kysely's connection hands its client only the text and the parameters, and does so before it awaits anything.
    let kind: Request['kind'] = 'caller'
    const standIn = {
      processID: client.processID,
      query: (sql: string, parameters: readonly unknown[]) => pipeline.query(sql, parameters, kind),
      release: (isDiscarded?: boolean) => client.release(isDiscarded === true || pipeline.isLost),
    }
    // With these two, Kysely 0.29 cancels a query over a connection of its own.
    const { Client, options } = this.pool as { Client?: unknown; options?: unknown }
    const pool = { Client, options, connect: async () => standIn }
    const driver = new PostgresDriver({ pool: pool as unknown as PostgresPool })
    await driver.init()
    const connection = await driver.acquireConnection()
    const execute = connection.executeQuery.bind(connection)
    connection.executeQuery = (query: CompiledQuery) => {
      kind = kindOfQuery(query)
      try {
        return execute(query)
      } finally {
        kind = 'caller'
      }
    }
    connection.streamQuery = async function* ({ sql, parameters }: CompiledQuery, size = 100) {
      if (!Number.isInteger(size) || size <= 0)
        throw new VarveError('invalid-option', 'The chunk size of a stream is a positive whole number.')
      if (!pipeline.takesBatches) throw new VarveError('unsupported', 'pg-native cannot stream a query.')
      for await (const rows of pipeline.stream(sql, parameters, size)) yield { rows: rows as never[] }
    }
    pipeline.serve(connection)
    this.#known.set(client, connection)
  }

  override async beginTransaction(
    connection: DatabaseConnection,
    settings: TransactionSettings,
  ): Promise<void> {
    const pipeline = pipelineOf(connection)
    const begun = super.beginTransaction(connection, settings)
    if (!pipeline?.defersBegin) return begun
    pipeline.defersBegin = false
    if (!pipeline.isBeginning) return begun
    // Each statement that follows fails with the same error.
    begun.catch((error: Error) => pipeline.destroy(error))
  }

  override destroy(): Promise<void> {
    return this.pool.end()
  }
}

class PipelineDialect extends PostgresDialect {
  constructor(
    private readonly pool: PgPoolLike,
    private readonly options: PostgresDialectOptions,
  ) {
    super({ pool: pool as PostgresPool })
  }

  override createAdapter(): DialectAdapter {
    return markAsPreparing(super.createAdapter())
  }

  override createDriver(): Driver {
    return new PipelineDriver(this.pool, this.options)
  }
}

/**
 * A Kysely dialect over a `pg.Pool`. Varve sends its statements through it together wherever none needs the answer to
 * another, and prepares them. Your own queries run as under Kysely's `PostgresDialect`. A lost connection rejects the
 * transaction that held it, and never ends the process. Destroying Kysely ends the pool.
 *
 * @example
 * new Kysely({ dialect: postgresDialect(new pg.Pool({ connectionString })) })
 */
export function postgresDialect(pool: PgPoolLike, options: PostgresDialectOptions = {}): Dialect {
  // A pg.Client has the same two methods.
  if (typeof pool?.connect !== 'function' || typeof pool.end !== 'function' || 'getTypeParser' in pool)
    throw new VarveError(
      'invalid-value',
      `postgresDialect() takes a pg.Pool, not ${kindOf(pool)}. Write postgresDialect(new pg.Pool({ connectionString })).`,
    )
  checkOptions('postgresDialect()', options, [
    'preparedStatements',
    'onCreateConnection',
    'onReserveConnection',
  ])
  const { preparedStatements = PREPARED_STATEMENTS } = options
  if (!Number.isSafeInteger(preparedStatements) || preparedStatements < 0)
    throw new VarveError('invalid-option', 'preparedStatements is a whole number, or 0 to prepare none.')
  for (const name of ['onCreateConnection', 'onReserveConnection'] as const)
    if (options[name] !== undefined && typeof options[name] !== 'function')
      throw new VarveError('invalid-option', `${name} takes a function, not ${kindOf(options[name])}.`)
  // The pool drops an idle client that fails, and no query is waiting to hear of it.
  pool.on?.('error', () => undefined)
  // A new client can fail in the very packet that makes it ready, before the promise of `connect` has settled.
  pool.on?.('acquire', (client) => watchForLoss(client as PgClient))
  return new PipelineDialect(reportSize(pool), { ...options })
}
