import { CompiledQuery, type Kysely } from 'kysely'
import { VarveError } from 'varve'
import { wasLostBeforeCommit } from '../drivers/guard-pool.js'
import { type Pipeline, pipelineOf } from '../drivers/pipeline.js'
import type { RawResult, RawRow, Run, Statement } from '../sql/dialect.js'
import { command, runAll } from '../sql/jobs.js'
import type { AnyTables } from '../sql/query.js'
import { itemName, type Scope } from '../sql/scope.js'
import type { BackendOptions } from './backend.js'
import { afterWaitingQueries, connectionOf, intercept, watchEnd } from './doubt.js'
import {
  committedByCaller,
  endedByDatabase,
  hasCode,
  isAnswer,
  rolledBackByCaller,
  transactionEnded,
  translate,
} from './errors.js'
import { type Failure, OwnTransaction } from './own-transaction.js'
import { SharedTurn } from './shared-turn.js'

type Database = Kysely<AnyTables>

/** The connection to the database of an entity, or to the main one. The first call for each begins its transaction. */
export type ConnectionFor = (entity: string | undefined) => Promise<Connection>

/** What a read uses of a connection. For one that takes no lock, the begin hook may still be running. */
export type ReadConnection = Pick<Connection, 'scope' | 'source' | 'plain' | 'isPipelined'> & {
  run(statement: Statement, entity: string): Promise<RawResult>
}
export type ReadConnectionFor = (entity: string | undefined) => Promise<ReadConnection>

/** All that Kysely tells of a callback transaction that is over. */
const ALREADY_ENDED = /^Transaction is already (committ|roll)/
const NO_SAVEPOINT = /SQLSTATE 3B001|error 1305|no such savepoint/
let savepointCount = 0

const ignore = (): undefined => undefined

export function newSavepointName(): string {
  return `varve_${++savepointCount}`
}

/** Only a controlled transaction says so. */
function endOf(transaction: Database): 'committed' | 'rolledBack' | undefined {
  const { isCommitted, isRolledBack } = transaction as { isCommitted?: boolean; isRolledBack?: boolean }
  return isCommitted ? 'committed' : isRolledBack ? 'rolledBack' : undefined
}

/** Whether a transaction of the caller's is rolled back, or can only be. One that is over runs no statement for this. */
export async function wasRolledBack(transaction: Database): Promise<boolean> {
  if (endOf(transaction) !== undefined) return endOf(transaction) === 'rolledBack'
  try {
    await transaction.executeQuery(CompiledQuery.raw('select 1'))
    return false
  } catch (error) {
    const { message } = error as Error
    // After a timeout it can still commit.
    return ALREADY_ENDED.exec(message)?.[1] !== 'committ' && !/timeout|timed out/i.test(message)
  }
}

/** The transaction on one database. */
export class Connection {
  readonly plain: Database
  hasWritten = false
  /** In the begin hook or in `execute`. */
  hasRunCallersCode = false
  /** The caller's own code has had the transaction, and may have swallowed an error in it. */
  #wasLent = false
  #hasRead = false
  /** A statement of ours has failed with no word from the database, so it may have run all the same. */
  #isInDoubt = false
  /** In a transaction of the caller's: the savepoint at which our work began. */
  #start: string | undefined
  /** Why no more statements may run. */
  #refusal: (() => VarveError) | undefined
  #lastStatement: Promise<unknown> | undefined
  readonly #turn: SharedTurn | undefined

  private constructor(
    readonly scope: Scope,
    readonly source: Database,
    private readonly transaction: Database,
    /** Undefined in a transaction of the caller's. */
    private readonly own: OwnTransaction | undefined,
    private readonly pipeline: Pipeline | undefined,
    /** The database keeps even the caller's queries from writing. */
    private readonly isReadOnly = false,
  ) {
    this.plain = transaction.withoutPlugins()
    this.#turn = pipeline && new SharedTurn(transaction, pipeline)
  }

  static async begin(source: Database, scope: Scope, options: BackendOptions): Promise<Connection> {
    if (source.isTransaction) {
      const held = scope.dialect.name === 'postgres' ? await connectionOf(source).catch(ignore) : undefined
      return new Connection(scope, source, source, undefined, held && pipelineOf(held))
    }
    try {
      const own = await OwnTransaction.begin(source, scope.dialect, options)
      const isReadOnly = options.readOnly && scope.dialect.name !== 'sqlite'
      return new Connection(scope, source, own.kysely, own, own.pipeline, isReadOnly)
    } catch (cause) {
      const error = translate(cause, scope)
      const message = `No transaction could begin: ${(cause as Error | undefined)?.message}. Check the pool and its settings, and that each session is ended by commit, rollback or close.`
      throw error instanceof VarveError ? error : new VarveError('database-error', message, { cause })
    }
  }

  #translate(cause: unknown, entity?: string): unknown {
    return translate(cause, this.scope, entity, this.#hasRead || this.hasRunCallersCode)
  }

  #checkOpen(): void {
    if (this.#refusal !== undefined) throw this.#refusal()
  }

  /** A statement may be sent before the last is answered. After one that fails, the later ones fail too. */
  get isPipelined(): boolean {
    return this.pipeline !== undefined
  }

  #execute(statement: Statement, isBesideCaller: boolean): Promise<RawResult> {
    if (this.#turn === undefined)
      return this.plain.executeQuery<RawRow>(
        CompiledQuery.raw(statement.sql, statement.parameters as unknown[]),
      )
    // Only queries of the caller's can be in Kysely's queue.
    return this.own === undefined || (this.hasRunCallersCode && !isBesideCaller)
      ? this.#turn.execute(statement)
      : this.own.send(statement)
  }

  async #send(statement: Statement, entity?: string, isBesideCaller = false): Promise<RawResult> {
    // In some versions of Kysely a derived handle does not learn that its controlled transaction has ended.
    if (this.own === undefined && endOf(this.source) !== undefined) throw transactionEnded()
    let running: Promise<RawResult> | undefined
    try {
      const result = await (this.#lastStatement = running = this.#execute(statement, isBesideCaller))
      this.#hasRead ||= entity !== undefined && !this.hasWritten
      return Array.isArray(result.rows[0]) ? { ...result, rows: result.rows.map(withItemNames) } : result
    } catch (cause) {
      if (cause instanceof Error && ALREADY_ENDED.test(cause.message)) throw transactionEnded(cause)
      const error = this.#translate(cause, entity)
      this.#isInDoubt ||= !isAnswer(error)
      throw error
    } finally {
      // Its rows would stay in memory for as long as the session does.
      if (this.#lastStatement === running) this.#lastStatement = undefined
    }
  }

  run(statement: Statement, entity?: string): Promise<RawResult> {
    return this.#refusal === undefined ? this.#send(statement, entity) : Promise.reject(this.#refusal())
  }

  /** On the pipeline of a transaction of our own: follows a query of the caller's that has no answer yet. */
  runBesideCaller(statement: Statement, entity: string): Promise<RawResult> {
    return this.#send(statement, entity, true)
  }

  get ownPipeline(): Pipeline | undefined {
    return this.own?.pipeline
  }

  /** Runs statements that are about an entity. */
  runnerFor(entity: string): Run {
    return Object.assign((statement: Statement) => this.run(statement, entity), {
      isPipelined: this.isPipelined,
    })
  }

  async command(sql: string): Promise<void> {
    await this.run(command(sql))
  }

  async #markStart(): Promise<void> {
    if (this.own !== undefined || this.#start !== undefined) return
    const name = newSavepointName()
    await this.command(`savepoint ${name}`)
    this.#start = name
  }

  /** Call before anything that a rollback must undo. */
  startWriting(): Promise<void> {
    this.hasWritten = !this.isReadOnly
    return this.#markStart()
  }

  async savepoint(name: string): Promise<void> {
    await this.#markStart()
    await this.command(`savepoint ${name}`)
  }

  /** Also releases it. */
  async rollbackTo(savepoint: string): Promise<void> {
    const send = Object.assign((statement: Statement) => this.#send(statement), {
      isPipelined: this.isPipelined,
    })
    await runAll(
      [command(`rollback to savepoint ${savepoint}`), command(`release savepoint ${savepoint}`)],
      send,
    )
  }

  /** Runs queries of the caller's. */
  async lend<T>(work: (kysely: Database) => Promise<T>): Promise<T> {
    await this.startWriting()
    this.#wasLent = true
    return this.prime(work)
  }

  /** Runs queries of the caller's that a statement of ours will follow, which shows any error that they swallowed. */
  async prime<T>(work: (kysely: Database) => Promise<T>): Promise<T> {
    this.#checkOpen()
    // Elsewhere than in PostgreSQL an error can end the transaction unseen, and take its savepoints with it.
    const witness = this.scope.dialect.abortsOnError ? undefined : newSavepointName()
    if (witness !== undefined) await this.command(`savepoint ${witness}`)
    this.hasRunCallersCode = true
    const outcome = await this.#runCallersCode(work)
    try {
      if (witness !== undefined) await this.command(`release savepoint ${witness}`)
    } catch (cause) {
      // Of an error that rolls back, our own transaction would have told.
      const mayBeCommitted =
        this.own !== undefined && this.scope.dialect.name === 'mysql' && NO_SAVEPOINT.test(String(cause))
      // Galera tells of a conflict with another node at whichever statement comes next, and a lost node too.
      if (hasCode(cause, 'deadlock') || hasCode(cause, 'connection-lost')) this.#refusal ??= () => cause
      this.#refusal ??= () => (mayBeCommitted ? perhapsCommitted(cause) : endedByDatabase(cause))
      if (mayBeCommitted) this.#checkOpen()
    }
    if (outcome.status === 'rejected') throw await this.#explain(outcome.reason)
    this.#checkOpen()
    return outcome.value
  }

  async #runCallersCode<T>(work: (kysely: Database) => Promise<T>): Promise<PromiseSettledResult<T>> {
    const stopWatching = await this.#watchStatements()
    if (this.own !== undefined) this.own.loans++
    const [outcome] = await Promise.allSettled([(async () => work(this.transaction))()])
    // Beside the query that failed, others may still wait. After a rollback to a savepoint they would stay.
    if (outcome.status === 'rejected') await afterWaitingQueries(this.transaction).catch(ignore)
    if (this.own !== undefined) this.own.loans--
    stopWatching?.()
    return outcome
  }

  /** After a COMMIT or ROLLBACK of the caller's, each statement would commit by itself. Returns a function that stops. */
  async #watchStatements(): Promise<(() => void) | undefined> {
    const { endingOf } = this.scope.dialect
    if (endingOf === undefined) return undefined
    return intercept(await connectionOf(this.transaction), (query, send) => {
      const ending = endingOf(query.sql)
      if (ending !== undefined) {
        const error = ending === 'commit' ? committedByCaller() : rolledBackByCaller()
        this.#refusal ??= () => (endOf(this.source) === undefined ? error : transactionEnded())
        this.own?.refuse(error)
      }
      return send(query)
    })
  }

  /** The caller's code has files and sockets of its own, whose errors look like those of our connection. */
  async #explain(cause: unknown): Promise<unknown> {
    const error = this.#translate(cause)
    if (error === cause || !hasCode(error, 'connection-lost')) return error
    return this.command('select 1').then(
      () => cause,
      () => error,
    )
  }

  /** PostgreSQL answers the COMMIT of a failed transaction with a rollback and no error. */
  async checkAlive(): Promise<void> {
    this.#checkOpen()
    const mayHaveFailed =
      this.pipeline === undefined
        ? this.#wasLent || this.own?.hasLastStatementFailed === true
        : !this.pipeline.isSound
    if (mayHaveFailed && this.scope.dialect.abortsOnError) await this.command('select 1')
  }

  async commit(): Promise<void> {
    if (this.own === undefined) {
      if (this.#start !== undefined) await this.command(`release savepoint ${this.#start}`)
      this.#refusal = transactionEnded
      if (this.#isInDoubt) await this.#watchEnd(false)
      return
    }
    this.#refusal = transactionEnded
    const failure = await this.own.commit().catch((cause: unknown) => {
      throw this.#translate(cause)
    })
    if (failure !== undefined) throw this.#explainCommit(failure)
  }

  #explainCommit({ cause, isAlive }: Failure): unknown {
    const error = translate(cause, this.scope)
    // A server that goes down may give any reason, and may have committed before it did.
    const isRefused = isAnswer(error) && (isAlive || error.code !== 'database-error')
    if (isRefused || !this.hasWritten || wasLostBeforeCommit(cause)) return error
    const message =
      'The connection was lost or timed out during COMMIT, so the transaction may or may not be committed. Look in the database before you repeat it.'
    return new VarveError('outcome-unknown', message, { cause })
  }

  /** It does not fail, and nothing of our work can be committed afterwards. */
  async rollback(): Promise<void> {
    // A statement that came after the ROLLBACK would run outside the transaction, and stay.
    this.#refusal = transactionEnded
    await this.#lastStatement?.catch(ignore)
    if (this.own !== undefined) return this.own.rollback()
    try {
      if (this.#start !== undefined) await this.rollbackTo(this.#start)
    } catch (error) {
      // The caller has ended the transaction, or rolled back further, unless a RELEASE of ours ran unanswered.
      const isGone =
        hasCode(error, 'transaction-ended') || (!this.#isInDoubt && NO_SAVEPOINT.test(String(error)))
      if (isGone) return
      return this.#watchEnd(true)
    }
    if (this.#isInDoubt) await this.#watchEnd(false)
  }

  async #watchEnd(holdsFailedWork: boolean): Promise<void> {
    const connection = await connectionOf(this.source).catch(ignore)
    if (connection !== undefined) watchEnd(connection, this.scope.dialect.name, holdsFailedWork)
  }
}

function perhapsCommitted(cause: unknown): VarveError {
  const message =
    'A query of yours ended the transaction, and may have committed the work before it, as DDL does on MySQL. Look in the database, and run DDL outside the session.'
  return new VarveError('outcome-unknown', message, { cause })
}

/** For a driver that is set to give rows as arrays. */
function withItemNames(row: RawRow): RawRow {
  return Object.fromEntries(Object.values(row).map((item, position) => [itemName(position), item]))
}
