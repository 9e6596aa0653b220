import { CompiledQuery, type Kysely } from 'kysely'
import { VarveError } from '../../../core/src/errors.js'
import { wasLostBeforeCommit } from '../drivers/guard-pool.js'
import type { RawResult, RawRow, Statement } from '../sql/dialect.js'
import type { AnyTables } from '../sql/query.js'
import { itemName, type Scope } from '../sql/scope.js'
import type { BackendOptions } from './backend.js'
import { hasCode, transactionEnded, translate } from './errors.js'

type Database = Kysely<AnyTables>

/** The connection to the database of an entity, or to the main one. The first call for each begins its transaction. */
export type ConnectionFor = (entity: string | undefined) => Promise<Connection>

const ROLL_BACK = new Error('rolled back on request')
/** All that Kysely tells of a callback transaction that is over. */
const ALREADY_ENDED = /^Transaction is already (committ|roll)/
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
    return ALREADY_ENDED.exec((error as Error).message)?.[1] !== 'committ'
  }
}

/** The transaction on one database. */
export class Connection {
  readonly plain: Database
  hasWritten = false
  /** The caller's own code has had the transaction, and may have swallowed an error in it. */
  #wasLent = false
  /** In a transaction of the caller's: the savepoint at which our work began. */
  #start: string | undefined
  /** Why no more statements may run. */
  #refusal: (() => VarveError) | undefined
  #lastStatement: Promise<unknown> | undefined

  private constructor(
    readonly scope: Scope,
    readonly source: Database,
    private readonly transaction: Database,
    /** Undefined in a transaction of the caller's. */
    private readonly end: ((commit: boolean) => Promise<unknown>) | undefined,
  ) {
    this.plain = transaction.withoutPlugins()
  }

  /**
   * Holds a callback transaction open. Unlike a controlled one it gives its connection back however begin, commit
   * or rollback fail, in every supported Kysely.
   */
  static begin(source: Database, scope: Scope, { isolation, readOnly }: BackendOptions): Promise<Connection> {
    if (source.isTransaction) return Promise.resolve(new Connection(scope, source, source, undefined))
    let builder = source.transaction()
    if (isolation !== undefined) builder = builder.setIsolationLevel(isolation)
    if (readOnly) builder = builder.setAccessMode('read only')
    return new Promise((resolve, reject) => {
      let isBegun = false
      const outcome: Promise<void> = builder.execute(
        (transaction) =>
          new Promise<void>((commit, rollBack) => {
            const end = (commits: boolean): Promise<void> => {
              if (commits) commit()
              else rollBack(ROLL_BACK)
              return outcome
            }
            isBegun = true
            resolve(new Connection(scope, source, transaction, end))
          }),
      )
      outcome.catch((cause: unknown) => {
        if (isBegun) return
        const error = translate(cause, scope)
        const message = `No transaction could begin: ${(cause as Error | undefined)?.message}. Check the pool and its settings, and that each session is ended by commit, rollback or close.`
        reject(error instanceof VarveError ? error : new VarveError('database-error', message, { cause }))
      })
    })
  }

  #checkOpen(): void {
    if (this.#refusal !== undefined) throw this.#refusal()
  }

  async #send({ sql, parameters }: Statement, entity?: string): Promise<RawResult> {
    // In some versions of Kysely a derived handle does not learn that its controlled transaction has ended.
    if (this.end === undefined && endOf(this.source) !== undefined) throw transactionEnded()
    let running: Promise<RawResult> | undefined
    try {
      const query = CompiledQuery.raw(sql, parameters as unknown[])
      const result = await (this.#lastStatement = running = this.plain.executeQuery<RawRow>(query))
      return Array.isArray(result.rows[0]) ? { ...result, rows: result.rows.map(withItemNames) } : result
    } catch (error) {
      if (error instanceof Error && ALREADY_ENDED.test(error.message)) throw transactionEnded(error)
      throw translate(error, this.scope, entity)
    } finally {
      // Its rows would stay in memory for as long as the session does.
      if (this.#lastStatement === running) this.#lastStatement = undefined
    }
  }

  run(statement: Statement, entity?: string): Promise<RawResult> {
    return this.#refusal === undefined ? this.#send(statement, entity) : Promise.reject(this.#refusal())
  }

  async command(sql: string): Promise<void> {
    await this.run({ sql, parameters: [] })
  }

  async #markStart(): Promise<void> {
    if (this.end !== undefined || this.#start !== undefined) return
    const name = newSavepointName()
    await this.command(`savepoint ${name}`)
    this.#start = name
  }

  /** Call before anything that a rollback must undo. */
  startWriting(): Promise<void> {
    this.hasWritten = true
    return this.#markStart()
  }

  async savepoint(name: string): Promise<void> {
    await this.#markStart()
    await this.command(`savepoint ${name}`)
  }

  /** Also releases it. */
  async rollbackTo(savepoint: string): Promise<void> {
    await this.#send({ sql: `rollback to savepoint ${savepoint}`, parameters: [] })
    await this.#send({ sql: `release savepoint ${savepoint}`, parameters: [] })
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
    const [outcome] = await Promise.allSettled([(async () => work(this.transaction))()])
    try {
      if (witness !== undefined) await this.command(`release savepoint ${witness}`)
    } catch (cause) {
      const message = 'The database ended the transaction during a query of yours. Roll back.'
      this.#refusal ??= () => new VarveError('transaction-failed', message, { cause })
    }
    if (outcome.status === 'rejected') throw await this.#explain(outcome.reason)
    this.#checkOpen()
    return outcome.value
  }

  /** The caller's code has files and sockets of its own, whose errors look like those of our connection. */
  async #explain(cause: unknown): Promise<unknown> {
    const error = translate(cause, this.scope)
    if (error === cause || !hasCode(error, 'connection-lost')) return error
    return this.command('select 1').then(
      () => cause,
      () => error,
    )
  }

  /** PostgreSQL answers the COMMIT of a failed transaction with a rollback and no error. */
  async checkAlive(): Promise<void> {
    this.#checkOpen()
    if (this.#wasLent && this.scope.dialect.abortsOnError) await this.command('select 1')
  }

  async commit(): Promise<void> {
    if (this.end === undefined) {
      if (this.#start !== undefined) await this.command(`release savepoint ${this.#start}`)
      this.#refusal = transactionEnded
      return
    }
    this.#refusal = transactionEnded
    try {
      await this.end(true)
    } catch (cause) {
      const error = translate(cause, this.scope)
      const isRefused = error instanceof VarveError && error.code !== 'connection-lost'
      if (isRefused || !this.hasWritten || wasLostBeforeCommit(cause)) throw error
      const message =
        'The connection was lost during COMMIT, so the transaction may or may not be committed. Look in the database before you repeat it.'
      throw new VarveError('outcome-unknown', message, { cause })
    }
  }

  /** A failure is not reported: the database rolls back a transaction whose connection is gone. */
  async rollback(): Promise<void> {
    // A statement that came after the ROLLBACK would run outside the transaction, and stay.
    this.#refusal = transactionEnded
    await this.#lastStatement?.catch(ignore)
    if (this.end !== undefined) await this.end(false).catch(ignore)
    else if (this.#start !== undefined) await this.rollbackTo(this.#start).catch(ignore)
  }
}

/** For a driver that is set to give rows as arrays. */
function withItemNames(row: RawRow): RawRow {
  return Object.fromEntries(Object.values(row).map((item, position) => [itemName(position), item]))
}
