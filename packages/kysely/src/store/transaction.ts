// The life of a database transaction, and which session values may go on with it.
import type { FlushResults } from '../../../core/src/actions/action.js'
import { VarveError } from '../../../core/src/errors.js'
import type { Flush } from '../../../core/src/plan/planner.js'
import { hasFlushedWork, type Journal, type State } from '../../../core/src/state/state.js'
import type { Backend, Source } from '../run/backend.js'
import { isDatabaseError } from '../run/errors.js'
import { claim, outdated, Span } from './claims.js'

/** `blocked` waits for a savepoint to be rolled back. `failed` is rolled back, though the session does not know yet. */
type Status = 'open' | 'blocked' | 'prepared' | 'failed' | 'rolledBack' | 'committed' | 'unknown'

const byToken = new WeakMap<object, LiveTransaction>()
/** In a transaction of the caller's, every session shares one. */
const joined = new WeakMap<object, LiveTransaction>()

export class LiveTransaction {
  status: Status = 'open'
  /** The `lastFlush` of the sessions that know all that was written. */
  lastFlush: object | undefined
  /** It holds locks, a snapshot or queries of the caller's, so starting over would not be the same. */
  hasUntrackedWork = false
  readonly #savepoints: { readonly mark: Journal; readonly span: Span }[] = []
  readonly #span: Span
  #failure: unknown

  private constructor(
    private readonly source: Source,
    private readonly backend: Backend,
  ) {
    this.#span = new Span(undefined, source.isJoined ? source.identity : undefined)
  }

  static begin(source: Source, open: () => Backend): LiveTransaction {
    const shared = joined.get(source.identity)
    if (shared?.isActive) return shared
    const transaction = new LiveTransaction(source, open())
    if (source.isJoined) joined.set(source.identity, transaction)
    return transaction
  }

  /** The transaction that the session was last in, in whatever state. */
  static of(state: State): LiveTransaction | undefined {
    return state.transaction && byToken.get(state.transaction)
  }

  /** The transaction in which the session can go on. Undefined if a new one can begin; throws if neither. */
  static continuing(state: State, source: Source): LiveTransaction | undefined {
    const transaction = LiveTransaction.of(state)
    const believesInIt = hasFlushedWork(state) || state.savepoints.length > 0
    if (transaction?.isActive) {
      if (transaction.source.identity === source.identity) return transaction
      throw new VarveError(
        'outdated-session',
        'This session is in a transaction of another Kysely instance. Commit or roll it back there first.',
      )
    }
    if (transaction?.status === 'failed' && (believesInIt || transaction.hasUntrackedWork))
      throw transaction.#failed()
    if (transaction?.status === 'unknown') throw transaction.#failure
    if (!believesInIt) return undefined
    if (transaction?.status === 'committed')
      throw outdated('The transaction of this session value was committed.')
    throw new VarveError(
      'transaction-ended',
      'This session has flushed work in a transaction that is over. Roll the session back, so that it forgets that work too.',
    )
  }

  bind(state: State): void {
    byToken.set(state.transaction!, this)
  }

  get isActive(): boolean {
    return this.status === 'open' || this.status === 'blocked' || this.status === 'prepared'
  }

  #failed(): VarveError {
    const remedy =
      this.status === 'blocked'
        ? 'Roll back the savepoint or the transaction.'
        : 'Roll back. To go on after a violation, flush with recoverable: true.'
    return new VarveError(
      'transaction-failed',
      `An earlier statement of this transaction failed. ${remedy}`,
      { cause: this.#failure },
    )
  }

  #checkOpen(): void {
    if (this.status === 'prepared')
      throw new VarveError(
        'transaction-ended',
        'The transaction is prepared. It can only be committed or rolled back.',
      )
    if (this.status !== 'open') throw this.#failed()
  }

  checkCurrent(state: State): void {
    if (state.lastFlush !== this.lastFlush || state.savepoints.length !== this.#savepoints.length) {
      throw outdated("This session value does not descend from its transaction's last flush or savepoint.")
    }
  }

  /** After a database error the transaction cannot go on, whatever the dialect, so that all behave alike. */
  async use<T>(
    work: (backend: Backend) => Promise<T>,
    failsOn: (error: unknown) => boolean = isDatabaseError,
  ): Promise<T> {
    this.#checkOpen()
    try {
      return await work(this.backend)
    } catch (error) {
      if (failsOn(error)) await this.#fail(error)
      throw error
    }
  }

  async #fail(error: unknown): Promise<void> {
    this.#failure = error
    const isLost = error instanceof VarveError && error.code === 'connection-lost'
    // In a transaction of the caller's, rolling back our part unasked would take their later statements with it.
    if ((this.#savepoints.length > 0 || this.source.isJoined) && !isLost) this.status = 'blocked'
    else await this.#undo('failed')
  }

  async #undo(status: Status): Promise<void> {
    this.status = status
    this.#span.isUndone = true
    await this.backend.rollback()
  }

  /** The caller must set `lastFlush` once the session has taken the results. */
  async write(before: State, flush: Flush, recoverable: boolean): Promise<FlushResults> {
    this.#checkOpen()
    this.checkCurrent(before)
    const span = new Span(this.#savepoints.at(-1)?.span ?? this.#span)
    claim(flush, span, this.source.identity)
    this.lastFlush = {}
    let isRecovered = false
    const attempt = async (backend: Backend): Promise<FlushResults> => {
      if (!recoverable && !this.source.isJoined) return backend.write(flush.plan)
      await backend.savepoint()
      const [outcome] = await Promise.allSettled([backend.write(flush.plan)])
      if (outcome.status === 'fulfilled') return backend.releaseSavepoint().then(() => outcome.value)
      const mustRestart =
        outcome.reason instanceof VarveError &&
        ['serialization-failure', 'deadlock', 'connection-lost'].includes(outcome.reason.code)
      if (!mustRestart)
        isRecovered = await backend.rollbackSavepoint().then(
          () => true,
          () => false,
        )
      throw outcome.reason
    }
    try {
      return await this.use(attempt, () => !isRecovered)
    } catch (error) {
      span.isUndone = true
      this.lastFlush = before.lastFlush
      throw error
    }
  }

  async savepoint(state: State): Promise<void> {
    this.checkCurrent(state)
    await this.use((backend) => backend.savepoint())
    this.#savepoints.push({
      mark: state.journal,
      span: new Span(this.#savepoints.at(-1)?.span ?? this.#span),
    })
  }

  async releaseSavepoint(state: State): Promise<void> {
    this.checkCurrent(state)
    await this.use((backend) => backend.releaseSavepoint())
    this.#savepoints.pop()
  }

  /** Any value from inside the savepoint will do, since a failed call gives its caller no new one. */
  async rollbackSavepoint(state: State): Promise<void> {
    const savepoint = this.#savepoints.at(-1)
    if (
      state.savepoints.length !== this.#savepoints.length ||
      (state.savepoints.at(-1)!.objects !== savepoint!.mark.objects && state.lastFlush !== this.lastFlush)
    ) {
      throw outdated('This session value is not from the innermost open savepoint.')
    }
    if (this.status === 'blocked') this.status = 'open'
    this.#savepoints.pop()
    savepoint!.span.isUndone = true
    try {
      await this.use(
        (backend) => backend.rollbackSavepoint(),
        () => false,
      )
    } catch (error) {
      this.#failure = error
      await this.#undo('failed')
      throw error
    }
  }

  async prepare(state: State): Promise<void> {
    this.checkCurrent(state)
    try {
      await this.use(
        (backend) => backend.prepare(),
        () => false,
      )
    } catch (error) {
      if (this.status === 'open' && !(error instanceof VarveError && error.code === 'invalid-option')) {
        this.#failure = error
        await this.#undo('failed')
      }
      throw error
    }
    this.status = 'prepared'
  }

  async commit(state: State): Promise<void> {
    if (this.status !== 'prepared') this.#checkOpen()
    this.checkCurrent(state)
    this.status = 'committed'
    try {
      await this.backend.commit()
    } catch (error) {
      this.#failure = error
      if (
        error instanceof VarveError &&
        (error.code === 'outcome-unknown' || error.code === 'partial-commit')
      )
        this.status = 'unknown'
      else await this.#undo('failed')
      throw error
    }
  }

  async rollback(): Promise<void> {
    if (this.isActive) await this.#undo('rolledBack')
    else if (this.status === 'failed') this.status = 'rolledBack'
  }
}
