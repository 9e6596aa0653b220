import { CompiledQuery, type Kysely } from 'kysely'
import { VarveError } from '../../../core/src/errors.js'
import type { RawResult, RawRow, Statement } from '../sql/dialect.js'
import type { AnyTables } from '../sql/query.js'
import type { Scope } from '../sql/scope.js'
import type { BackendOptions } from './backend.js'
import { translate } from './errors.js'

const ROLL_BACK = new Error('rolled back on request')
let savepointCount = 0

export function newSavepointName(): string {
  return `varve_${++savepointCount}`
}

/** The transaction on one database. */
export class Connection {
  readonly plain: Kysely<AnyTables>
  hasWritten = false
  /** The caller's own code has had the transaction, and may have swallowed an error in it. */
  #wasLent = false
  /** In a transaction of the caller's: where our work began. */
  #start: string | undefined

  private constructor(
    readonly scope: Scope,
    readonly source: Kysely<AnyTables>,
    private readonly transaction: Kysely<AnyTables>,
    /** Undefined in a transaction of the caller's. */
    private readonly end: ((commit: boolean) => Promise<unknown>) | undefined,
  ) {
    this.plain = transaction.withoutPlugins()
  }

  /**
   * Holds a callback transaction open. Unlike a controlled one it gives its connection back however begin, commit
   * or rollback fail, in every supported Kysely.
   */
  static begin(
    source: Kysely<AnyTables>,
    scope: Scope,
    { isolation, readOnly }: BackendOptions,
  ): Promise<Connection> {
    if (source.isTransaction) return Promise.resolve(new Connection(scope, source, source, undefined))
    let builder = source.transaction()
    if (isolation !== undefined) builder = builder.setIsolationLevel(isolation)
    if (readOnly) builder = builder.setAccessMode('read only')
    return new Promise((resolve, reject) => {
      const outcome: Promise<void> = builder.execute(
        (transaction) =>
          new Promise<void>((commit, rollBack) => {
            resolve(
              new Connection(
                scope,
                source,
                transaction,
                (commits) => (commits ? commit() : rollBack(ROLL_BACK), outcome),
              ),
            )
          }),
      )
      outcome.catch((error: unknown) => reject(translate(error, scope)))
    })
  }

  async run({ sql, parameters }: Statement, entity?: string): Promise<RawResult> {
    try {
      return await this.plain.executeQuery<RawRow>(CompiledQuery.raw(sql, parameters as unknown[]))
    } catch (error) {
      throw translate(error, this.scope, entity)
    }
  }

  async command(sql: string): Promise<void> {
    await this.run({ sql, parameters: [] })
  }

  /** Call before anything that a rollback must undo. */
  async startWriting(): Promise<void> {
    this.hasWritten = true
    if (this.end === undefined && this.#start === undefined)
      await this.command(`savepoint ${(this.#start = newSavepointName())}`)
  }

  async lend<T>(work: (kysely: Kysely<AnyTables>) => Promise<T>): Promise<T> {
    this.#wasLent = true
    // Elsewhere than in PostgreSQL an error can end the transaction unseen, and take its savepoints with it.
    const witness = this.scope.dialect.abortsOnError ? undefined : newSavepointName()
    if (witness !== undefined) await this.command(`savepoint ${witness}`)
    const [outcome] = await Promise.allSettled([(async () => work(this.transaction))()])
    try {
      if (witness !== undefined) await this.command(`release savepoint ${witness}`)
    } catch (cause) {
      this.#failure = new VarveError(
        'transaction-failed',
        'The database ended the transaction during a query of yours. Roll back.',
        { cause },
      )
    }
    if (outcome.status === 'rejected') throw translate(outcome.reason, this.scope)
    if (this.#failure !== undefined) throw this.#failure
    return outcome.value
  }

  #failure: VarveError | undefined

  /** PostgreSQL answers the COMMIT of a failed transaction with a rollback and no error. */
  async checkAlive(): Promise<void> {
    this.checkNotEnded()
    if (this.#wasLent && this.scope.dialect.abortsOnError) await this.command('select 1')
  }

  checkNotEnded(): void {
    if (this.#failure !== undefined) throw this.#failure
  }

  async commit(): Promise<void> {
    if (this.end === undefined)
      return this.#start === undefined ? undefined : this.command(`release savepoint ${this.#start}`)
    try {
      await this.end(true)
    } catch (cause) {
      const error = translate(cause, this.scope)
      if (error instanceof VarveError && error.code !== 'connection-lost') throw error
      const message =
        'The connection was lost during COMMIT, so the transaction may or may not be committed. Look in the database before you repeat it.'
      throw new VarveError('outcome-unknown', message, { cause })
    }
  }

  /** A failure is not reported: the database rolls back a transaction whose connection is gone. */
  async rollback(): Promise<void> {
    if (this.end !== undefined) return void (await this.end(false).catch(() => undefined))
    if (this.#start !== undefined) await this.rollbackTo(this.#start).catch(() => undefined)
  }

  async rollbackTo(savepoint: string): Promise<void> {
    await this.command(`rollback to savepoint ${savepoint}`)
    await this.command(`release savepoint ${savepoint}`)
  }
}
