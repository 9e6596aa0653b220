// Every transaction that Varve begins, from BEGIN until its connection is back in the pool or destroyed.
import { CompiledQuery, type DatabaseConnection, type Kysely } from 'kysely'
import { noteCommit } from '../drivers/commits.js'
import { type Pipeline, pipelineOf } from '../drivers/pipeline.js'
import type { RawResult, Statement } from '../sql/dialect.js'
import type { AnyTables } from '../sql/query.js'
import type { Dialect } from '../sql/scope.js'
import type { BackendOptions, Borrow } from './backend.js'
import { connectionOf, dispose, foundNoTransaction, intercept, isRollback, tryRollback } from './doubt.js'
import { endedByDatabase, transactionEnded } from './errors.js'

type Database = Kysely<AnyTables>
type Settings = Pick<BackendOptions, 'isolation' | 'readOnly' | 'borrow'>

/** Why a transaction did not begin or commit. */
export interface Failure {
  readonly cause: unknown
  /** The connection answered a ROLLBACK afterwards. */
  readonly isAlive: boolean
}

const ROLL_BACK = new Error('rolled back on request')

/**
 * Holds a callback transaction open, on a connection that stays ours after Kysely is done with it. Kysely would give
 * it back to the pool with the transaction still open, if BEGIN or, in some versions, ROLLBACK timed out.
 */
export class OwnTransaction {
  kysely!: Database
  /** Where there is one, BEGIN leaves with the first statements, and they fail if it does. */
  pipeline: Pipeline | undefined
  /** Whoever sent it. On PostgreSQL only then can the transaction have failed. */
  hasLastStatementFailed = false
  /** How many calls of the caller's own code are running. It may go on after an error. */
  loans = 0
  #refusal: Error | undefined
  #isOver = false
  #running: Promise<unknown> | undefined
  #outcome!: Promise<Failure | undefined>
  #end: ((commits: boolean) => void) | undefined

  private constructor(private readonly dialect: Dialect) {}

  static begin(source: Database, dialect: Dialect, settings: Settings): Promise<OwnTransaction> {
    const own = new OwnTransaction(dialect)
    const borrow: Borrow = settings.borrow ?? ((database, use) => database.connection().execute(use))
    return new Promise((onBegun, reject) => {
      own.#outcome = new Promise((report) => {
        borrow(source, (pinned) => own.#live(pinned, settings, onBegun, report)).then(
          report,
          (cause: unknown) => report({ cause, isAlive: false }),
        )
      })
      void own.#outcome.then((failure) => own.#end ?? reject(failure!.cause as Error))
    })
  }

  /** `report` is for when the caller should not wait until the connection is given back. */
  async #live(
    pinned: Database,
    { isolation, readOnly }: Settings,
    onBegun: (own: OwnTransaction) => void,
    report: (failure: Failure) => void,
  ): Promise<Failure | undefined> {
    const connection = await connectionOf(pinned)
    this.pipeline = pipelineOf(connection)
    if (this.pipeline !== undefined) this.pipeline.defersBegin = true
    this.#guardStatements(pinned)
    let builder = pinned.transaction()
    if (isolation !== undefined) builder = builder.setIsolationLevel(isolation)
    if (readOnly) builder = builder.setAccessMode('read only')
    let ending: Ending | undefined
    try {
      await builder.execute(
        (transaction) =>
          new Promise<void>((commit, rollBack) => {
            this.kysely = transaction
            this.#end = (commits) => {
              ending ??= new Ending(connection)
              if (commits) commit()
              else rollBack(ROLL_BACK)
            }
            onBegun(this)
          }),
      )
      ending!.stop()
      noteCommit()
      return undefined
    } catch (error) {
      ending?.stop()
      // Kysely sends no ROLLBACK if it has seen the database end the transaction, and knows nothing of our probe.
      if (error === ROLL_BACK && this.#refusal === undefined) return undefined
      // SQLite's BEGIN fails inside a transaction that the caller began on the driver, and that one is not ours to end.
      if (
        ending === undefined &&
        this.dialect.name === 'sqlite' &&
        this.dialect.diagnose(error) !== undefined
      )
        return { cause: error, isAlive: true }
      const isAlive = ending?.wasRollbackAnswered ?? (await tryRollback(connection)) === 'answered'
      const failure = { cause: ending?.firstError ?? error, isAlive }
      if (!isAlive) await dispose(connection, this.dialect.name, () => report(failure))
      return failure
    }
  }

  /**
   * Some versions of Kysely let a statement that waits for its turn run after the ROLLBACK, where it would stay.
   * The executor is that of this one `connection()` call.
   */
  #guardStatements(pinned: Database): void {
    const executor = pinned.getExecutor()
    const derive = executor.withConnectionProvider.bind(executor)
    executor.withConnectionProvider = (provider) =>
      derive({
        provideConnection: (use, ...more) =>
          provider.provideConnection((connection) => this.#run(use, connection), ...more),
      })
  }

  async #run<T>(
    use: (connection: DatabaseConnection) => Promise<T>,
    connection: DatabaseConnection,
  ): Promise<T> {
    if (this.#isOver) throw transactionEnded()
    if (this.#refusal !== undefined) throw this.#refusal
    try {
      const result = await (this.#running = use(connection))
      this.hasLastStatementFailed = false
      return result
    } catch (error) {
      this.hasLastStatementFailed = true
      if (this.loans > 0 && (await this.#wasEndedBy(error, connection)))
        this.#refusal = endedByDatabase(error)
      throw error
    } finally {
      this.#running = undefined
    }
  }

  /** Some errors roll back the whole transaction, and each statement that followed would commit by itself. */
  async #wasEndedBy(error: unknown, connection: DatabaseConnection): Promise<boolean> {
    const code = this.dialect.diagnose(error)?.code
    if (this.dialect.name === 'mysql') return code === 'deadlock' || code === 'serialization-failure'
    if (this.dialect.name !== 'sqlite' || code === undefined) return false
    // It succeeds only outside a transaction.
    const [probe] = await Promise.allSettled([
      (async () => connection.executeQuery(CompiledQuery.raw('begin')))(),
    ])
    return probe.status === 'fulfilled'
  }

  /** Passes by Kysely's queue, which only a pipeline can do without. */
  send(statement: Statement): Promise<RawResult> {
    if (this.#isOver || this.#refusal !== undefined)
      return Promise.reject(this.#refusal ?? transactionEnded())
    return this.pipeline!.send(statement)
  }

  /** No more statements may run, whoever sends them. */
  refuse(error: Error): void {
    this.#refusal ??= error
  }

  /** Returns why not, unless it has committed. */
  async commit(): Promise<Failure | undefined> {
    this.#isOver = true
    try {
      // One that the caller did not await. After its failure PostgreSQL would answer COMMIT with a silent rollback.
      if (this.#running !== undefined) await this.#running
    } catch (cause) {
      await this.rollback()
      throw cause
    }
    this.#end!(true)
    return this.#outcome
  }

  /** It does not fail: nothing of the transaction can be committed afterwards, whatever became of the ROLLBACK. */
  async rollback(): Promise<void> {
    this.#isOver = true
    this.#end!(false)
    await this.#outcome
  }
}

/** Sees what becomes of COMMIT and ROLLBACK. When both fail, Kysely tells only of the second. */
class Ending {
  firstError: unknown
  /** Undefined if none was sent. */
  wasRollbackAnswered: boolean | undefined
  readonly stop: () => void

  constructor(connection: DatabaseConnection) {
    this.stop = intercept(connection, async (query, send) => {
      try {
        const result = await send(query)
        if (isRollback(query)) this.wasRollbackAnswered = true
        return result
      } catch (error) {
        this.firstError ??= error
        if (isRollback(query)) this.wasRollbackAnswered = foundNoTransaction(error)
        throw error
      }
    })
  }
}
