// The life of a database transaction, and which session values may go on with it.
import { VarveError } from 'varve'
import type { FlushResults, Model, PlannedFlush, Progress } from '#core'
import { type Backend, type BackendOptions, optionLostIn, type Source } from '../run/backend.js'
import { hasCode, isDatabaseError } from '../run/errors.js'
import { outdated, recordWrites, Span } from './spans.js'

/** `blocked` waits for a savepoint to be rolled back. `failed` is rolled back, though the session does not know yet. */
type Status = 'open' | 'blocked' | 'prepared' | 'failed' | 'rolledBack' | 'committed' | 'unknown'

const byToken = new WeakMap<object, LiveTransaction>()
/** In a transaction of the caller's, the sessions of a schema share one. */
const joined = new WeakMap<object, Map<Model, LiveTransaction>>()

export class LiveTransaction {
  status: Status = 'open'
  /** The `lastFlush` of the sessions that know all that was written. */
  lastFlush: object | undefined
  /** It holds locks, a snapshot or queries of the caller's, so starting over would not be the same. */
  hasUntrackedWork: boolean
  /** Another object whenever its rows may have changed, so that what was read ahead is out of date. */
  contents: object = {}
  readonly #savepoints: { readonly isInnermostOf: (progress: Progress) => boolean; readonly span: Span }[] =
    []
  readonly #span: Span
  #failure: unknown

  readonly #backend: Backend

  constructor(
    private readonly source: Source,
    readonly options: BackendOptions,
  ) {
    this.#backend = source.open(options)
    this.#span = new Span(undefined, source.isJoined ? source : undefined)
    this.hasUntrackedWork = options.isolation === 'repeatable read' || options.isolation === 'serializable'
    if (source.isJoined)
      joined.set(source.identity, (joined.get(source.identity) ?? new Map()).set(options.model, this))
  }

  /** Our part of a transaction of the caller's, if another session has begun it. */
  static sharedIn(source: Source, model: Model): LiveTransaction | undefined {
    const shared = source.isJoined ? joined.get(source.identity)?.get(model) : undefined
    return shared?.isActive ? shared.#for(source) : undefined
  }

  /** The transaction that the session was last in, in whatever state. */
  static of(progress: Progress): LiveTransaction | undefined {
    return progress.transaction && byToken.get(progress.transaction)
  }

  /** The transaction in which the session can go on. Undefined if a new one can begin; throws if neither. */
  static continuing(progress: Progress, source: Source): LiveTransaction | undefined {
    const transaction = LiveTransaction.of(progress)
    if (transaction?.isActive) {
      if (transaction.source.identity === source.identity) return transaction.#for(source)
      throw new VarveError(
        'outdated-session',
        'This session is in a transaction of another Kysely instance. Commit or roll it back there first.',
      )
    }
    if (transaction?.status === 'unknown') throw transaction.#failure
    const hasWorkInIt = progress.hasFlushedWork || progress.savepoints > 0
    if (transaction?.status === 'committed') {
      if (hasWorkInIt) throw outdated('The transaction of this session value was committed.')
      return undefined
    }
    if (!hasWorkInIt && !transaction?.hasUntrackedWork) return undefined
    if (transaction?.status === 'failed') throw transaction.#failed()
    throw new VarveError(
      'transaction-ended',
      'This session has done work in a transaction that is over. Roll the session back, so that it forgets that work too.',
    )
  }

  /** Refuses a handle whose writes would go to another database than it names, or be committed in one phase. */
  #for(source: Source): LiveTransaction {
    const lost = optionLostIn(this.source, source, this.options.model)
    if (lost === undefined) return this
    throw new VarveError(
      'invalid-option',
      `This transaction began on a handle without the ${lost} of this one. Use one handle from its first statement to its end.`,
    )
  }

  bind(progress: Progress): void {
    byToken.set(progress.transaction!, this)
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

  #checkCurrent(progress: Progress): void {
    if (progress.lastFlush === this.lastFlush && progress.savepoints === this.#savepoints.length) return
    const hint = this.source.isJoined ? ' In a transaction of yours, commit one session before the next.' : ''
    throw outdated(
      `This session value does not descend from its transaction's last flush or savepoint.${hint}`,
    )
  }

  /** After a database error the transaction cannot go on, whatever the dialect, so that all behave alike. */
  async use<T>(work: (backend: Backend) => Promise<T>): Promise<T> {
    this.#checkOpen()
    try {
      return await work(this.#backend)
    } catch (error) {
      // In a transaction of the caller's, rolling back our part unasked would take their later statements with it.
      if (isDatabaseError(error)) await this.#fail(error, this.#savepoints.length > 0 || this.source.isJoined)
      throw error
    }
  }

  /** For a read whose outcome is given to `use` afterwards. */
  async read<T>(work: (backend: Backend) => Promise<T>): Promise<T> {
    return work(this.#backend)
  }

  /** Wraps whatever may change rows, or what is seen of them. */
  async change<T>(work: () => Promise<T>): Promise<T> {
    this.contents = {}
    try {
      return await work()
    } finally {
      this.contents = {}
    }
  }

  async #fail(error: unknown, mayWait: boolean): Promise<void> {
    if (!this.isActive) return
    this.#failure = error
    if (mayWait && !hasCode(error, 'connection-lost')) this.status = 'blocked'
    else await this.#undo('failed')
  }

  async #undo(status: Status): Promise<void> {
    this.status = status
    this.#span.isUndone = true
    await this.#backend.rollback()
  }

  #newSpan(): Span {
    return new Span(this.#savepoints.at(-1)?.span ?? this.#span)
  }

  /** The caller must set `lastFlush` once the session has taken the results. */
  async write(before: Progress, flush: PlannedFlush, recoverable: boolean): Promise<FlushResults> {
    this.#checkOpen()
    this.#checkCurrent(before)
    const isFirstWork =
      this.lastFlush === undefined && !this.hasUntrackedWork && this.#savepoints.length === 0
    const span = this.#newSpan()
    this.lastFlush = {}
    try {
      await recordWrites(flush, span, this.source)
      // A failure must leave a transaction of the caller's as it was. At first, rolling back our part does that.
      return await this.change(() =>
        recoverable || (this.source.isJoined && !isFirstWork)
          ? this.#writeInSavepoint(flush)
          : this.#write(flush),
      )
    } catch (error) {
      span.isUndone = true
      this.lastFlush = before.lastFlush
      throw error
    }
  }

  async #write({ plan }: PlannedFlush): Promise<FlushResults> {
    try {
      return await this.#backend.write(plan)
    } catch (error) {
      await this.#fail(error, this.#savepoints.length > 0)
      throw error
    }
  }

  async #writeInSavepoint({ plan }: PlannedFlush): Promise<FlushResults> {
    await this.use((backend) => backend.savepoint())
    try {
      const results = await this.#backend.write(plan)
      await this.#backend.releaseSavepoint()
      return results
    } catch (error) {
      const [recovery] = await Promise.allSettled([this.#backend.rollbackSavepoint()])
      if (recovery.status === 'rejected') await this.#fail(error, false)
      // The snapshot or the locks that caused these are older than the savepoint.
      else if (hasCode(error, 'serialization-failure', 'deadlock'))
        await this.#fail(error, this.#savepoints.length > 0 || this.source.isJoined)
      throw error
    }
  }

  async savepoint(progress: Progress): Promise<void> {
    this.#checkCurrent(progress)
    await this.use((backend) => backend.savepoint())
    this.#savepoints.push({ isInnermostOf: progress.markSavepoint(), span: this.#newSpan() })
  }

  async releaseSavepoint(progress: Progress): Promise<void> {
    this.#checkCurrent(progress)
    await this.use((backend) => backend.releaseSavepoint())
    this.#savepoints.pop()
  }

  /** Any value from inside the savepoint will do, since a failed call gives its caller no new one. */
  async rollbackSavepoint(progress: Progress): Promise<void> {
    if (this.status !== 'blocked') this.#checkOpen()
    const isFromInside =
      progress.savepoints === this.#savepoints.length &&
      (progress.lastFlush === this.lastFlush || this.#savepoints.at(-1)!.isInnermostOf(progress))
    if (!isFromInside) throw outdated('This session value is not from the innermost open savepoint.')
    this.status = 'open'
    this.#savepoints.pop()!.span.isUndone = true
    try {
      await this.change(() => this.#backend.rollbackSavepoint())
    } catch (error) {
      await this.#fail(error, false)
      throw error
    }
  }

  async prepare(progress: Progress): Promise<void> {
    this.#checkOpen()
    this.#checkCurrent(progress)
    try {
      await this.#backend.prepare()
    } catch (error) {
      if (!hasCode(error, 'invalid-option')) await this.#fail(error, false)
      throw error
    }
    this.status = 'prepared'
  }

  async commit(progress: Progress): Promise<void> {
    if (this.status !== 'prepared') this.#checkOpen()
    this.#checkCurrent(progress)
    this.status = 'committed'
    try {
      await this.#backend.commit()
    } catch (error) {
      this.#failure = error
      this.#span.isInDoubt = hasCode(error, 'outcome-unknown')
      if (hasCode(error, 'outcome-unknown', 'partial-commit')) this.status = 'unknown'
      else await this.#undo('failed')
      throw error
    }
  }

  /** After a commit whose outcome is unknown, this is the caller's word that it did not take effect. */
  async rollback(): Promise<void> {
    if (this.isActive) return this.#undo('rolledBack')
    if (this.status !== 'failed' && !this.#span.isInDoubt) return
    this.status = 'rolledBack'
    this.#span.isUndone = true
  }
}
