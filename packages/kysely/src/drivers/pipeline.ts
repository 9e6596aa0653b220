// All that is sent on one pg client, in order. Varve's statements that are made in one turn of the event loop leave
// together. The caller's own go through the client as they would under Kysely's dialect.
import { CompiledQuery, type DatabaseConnection } from 'kysely'
import type { RawResult, RawRow, Statement } from '../sql/dialect.js'
import { Batch, type Request } from './batch.js'
import { commitsSoFar, noteCommit } from './commits.js'
import { markLostBeforeCommit } from './guard-pool.js'
import { encode, isRefusal, type PgClient, type PgResult, queryClassOf } from './pg.js'
import { readPortal } from './portal.js'
import type { PreparedStatements } from './prepared.js'

/** One use of the client. The next starts when it has called `done`. */
interface Task {
  run(done: (error?: Error) => void): void
  fail(error: unknown): void
}

/** One statement that needs nothing but a batch's messages. */
const FITS_IN_BATCH = /^\s*(?:select|set|with|insert|update|delete)\b[^;]*;?\s*$/i
const BEGIN = /^(?:begin|start transaction [a-z ]+)$/

const pipelines = new WeakMap<DatabaseConnection, Pipeline>()
const OWN = Symbol('A statement of Varve')

/** Undefined unless the connection is one of `postgresDialect`, on a client that can take a batch. */
export function pipelineOf(connection: DatabaseConnection): Pipeline | undefined {
  return pipelines.get(connection)
}

/** A statement of Varve's, marked so that it is known below Kysely's log. */
function ownQuery({ sql, parameters, hasCallersItems }: Statement): CompiledQuery {
  return {
    ...CompiledQuery.raw(sql, parameters as unknown[]),
    [OWN]: hasCallersItems ? 'described' : 'own',
  } as CompiledQuery
}

export function isOwnQuery(query: CompiledQuery): boolean {
  return OWN in query
}

export function kindOfQuery(query: CompiledQuery): Request['kind'] {
  return (query as { [OWN]?: Request['kind'] })[OWN] ?? (BEGIN.test(query.sql) ? 'begin' : 'caller')
}

const losses = new WeakMap<PgClient, { first?: Error }>()

/** Keeps the first `error` event of a client. With no listener it would end the process. */
export function watchForLoss(client: PgClient): { readonly first?: Error } {
  if (!losses.has(client)) {
    const loss: { first?: Error } = {}
    losses.set(client, loss)
    client.on?.('error', (error) => void (loss.first ??= error))
  }
  return losses.get(client)!
}

export class Pipeline {
  /** Set by a transaction of Varve's for its BEGIN, which then leaves with the statements that follow it. */
  defersBegin = false
  readonly takesBatches: boolean
  connection!: DatabaseConnection
  /** The text with which the last transaction began. */
  lastBegin = 'begin'
  /** The first one is running. */
  readonly #tasks: Task[] = []
  #loss: Error | undefined
  #hasLastFailed = false
  #ownCommits = 0
  #lastArrival: string | undefined
  /** A statement that something above the pipeline has held back, or one that waits for such. */
  #held: Promise<unknown> | undefined

  constructor(
    private readonly client: PgClient,
    private readonly prepared: PreparedStatements,
  ) {
    this.takesBatches = queryClassOf(client) !== undefined
    this.#loss = watchForLoss(client).first
    client.on?.('error', (error) => void (this.#loss ??= error))
  }

  serve(connection: DatabaseConnection): void {
    this.connection = connection
    if (this.takesBatches) pipelines.set(connection, this)
  }

  /**
   * Sends a statement of Varve's by way of Kysely's log and whatever else wraps the connection. If that does not pass
   * it on at once, the next ones wait for its answer, so that none overtakes it or runs though it has failed.
   */
  send(statement: Statement): Promise<RawResult> {
    const execute = (): Promise<RawResult> => this.connection.executeQuery<RawRow>(ownQuery(statement))
    this.#lastArrival = undefined
    const running = this.#held?.then(execute) ?? execute()
    if (this.#lastArrival === statement.sql) return running
    const release = (): void => void (this.#held === running && (this.#held = undefined))
    this.#held = running
    running.then(release, release)
    return running
  }

  /** Whether BEGIN is in a batch that has yet to leave. */
  get isBeginning(): boolean {
    const last = this.#tasks.at(-1)
    return last instanceof Batch && last.isOpen && last.startsWithBegin
  }

  get isLost(): boolean {
    return this.#loss !== undefined
  }

  /** The last statement has succeeded, so the transaction has not failed. */
  get isSound(): boolean {
    return !this.#hasLastFailed && !this.isLost && this.#tasks.length === 0 && this.#held === undefined
  }

  /** It grows whenever this process may have learnt of a commit on another connection. */
  get commitsElsewhere(): number {
    return commitsSoFar() - this.#ownCommits
  }

  /** The server rolls back what is open. */
  destroy(cause: Error): void {
    this.#loss ??= cause
    this.client.connection?.stream.destroy()
  }

  query(sql: string, parameters: readonly unknown[], kind: Request['kind']): Promise<PgResult> {
    this.#lastArrival = sql
    if (kind === 'begin') this.lastBegin = sql
    return new Promise((answer, reject) => {
      const resolve = (result: PgResult): void => {
        if (kind === 'caller' || result.command === 'COMMIT') {
          noteCommit()
          this.#ownCommits++
        }
        answer(result)
      }
      const last = this.#tasks.at(-1)
      const open = last instanceof Batch && last.isOpen ? last : undefined
      const isBatched =
        kind !== 'caller' || (open !== undefined && !this.client.binary && FITS_IN_BATCH.test(sql))
      // Where a value cannot be encoded, the client is left to say so.
      const values = this.takesBatches && isBatched ? encode(this.client, parameters) : undefined
      if (values === undefined) return this.#add(this.#plain(sql, parameters, resolve, reject))
      const batch = open ?? this.#newBatch()
      // Whatever followed a BEGIN that failed would commit by itself.
      const fail = (error: Error): void => (kind === 'begin' && this.destroy(error), reject(error))
      batch.add({ sql, values, kind, resolve, reject: fail })
      if (open === undefined) this.#add(batch)
    })
  }

  async *stream(sql: string, parameters: readonly unknown[], size: number): AsyncGenerator<unknown[]> {
    const done = await new Promise<(error?: Error) => void>((run, fail) => this.#add({ run, fail }))
    yield* readPortal(this.client, sql, parameters, size, done)
  }

  #newBatch(): Batch {
    const batch = new Batch(this.client, this.prepared)
    // A tick that is asked for in a microtask comes after all microtasks.
    void Promise.resolve().then(() => process.nextTick(() => batch.closeWhenSent()))
    return batch
  }

  #plain(
    sql: string,
    values: readonly unknown[],
    resolve: Request['resolve'],
    reject: Request['reject'],
  ): Task {
    return {
      run: (done) =>
        void this.client.query(sql, values).then(
          (result) => {
            if (/^(?:DISCARD|DEALLOCATE)/.test(result.command)) this.prepared.forgetAll()
            done()
            resolve(result)
          },
          (error: Error) => (done(error), reject(error)),
        ),
      fail: (error) => {
        if (sql === 'commit') markLostBeforeCommit(error as Error)
        reject(error)
      },
    }
  }

  #add(task: Task): void {
    const last = this.#tasks.at(-1)
    if (last instanceof Batch) last.close()
    if (this.#tasks.push(task) === 1) this.#runNext()
  }

  #runNext(): void {
    if (this.isLost) for (const task of this.#tasks.splice(0)) task.fail(this.#loss)
    const [task] = this.#tasks
    task?.run((error) => {
      this.#hasLastFailed = error !== undefined
      // After a timeout the statement may still be running, and after a fatal error the socket is about to close.
      if (error !== undefined && isUnanswered(error)) this.destroy(error)
      this.#tasks.shift()
      this.#runNext()
    })
  }
}

/** Other errors come from encoding a parameter or parsing a row, and leave the connection as it was. */
function isUnanswered(error: Error): boolean {
  return (
    error instanceof Error &&
    ('severity' in error ? !isRefusal(error) : error.message === 'Query read timeout')
  )
}
