// The engine of a store: the current session, and the steps that take it to the database and back.
// Its methods assume that the caller holds the turn.
import { type Session, type SessionEvent, VarveError } from 'varve'
import {
  type KnownAction,
  Lookalikes,
  type Model,
  modelOf,
  type Need,
  type NotLoaded,
  PlannedFlush,
  Progress,
  type Reduced,
  type RowBatch,
  tryReduce,
} from '#core'
import type { Source } from '../run/backend.js'
import { Announcer } from './announcer.js'
import type { Listeners } from './listeners.js'
import type { IsolationOptions } from './options.js'
import { liftDoubts, outdated } from './spans.js'
import { LiveTransaction } from './transaction.js'
import { endlessHook, MOST_HOOK_ROUNDS, Turns } from './turns.js'

/** Undefined when the work is done already, so that a plain dispatch stays synchronous. */
type MaybePromise = Promise<void> | undefined
/** With no error, it is asked for only once. */
type Lack = NotLoaded | Pick<NotLoaded, 'needs'>
type Ending = 'varve/rolledBack' | 'varve/closed'

export class Dispatcher {
  readonly turns = new Turns()
  readonly subscribers = new Set<() => void>()
  /** How many stretches without autoflush are running. */
  autoflushPauses = 0
  /** Some of its work is durable, so it must not be run again. */
  hasCommitted = false
  /** For the calling code. */
  isStrict = (): boolean => false
  /** Told of each action as the session takes it: at once, in order, and before any listener. */
  onAction: ((action: KnownAction) => void) | undefined
  /** Told of each action that the reducer accepts, even if it changes nothing. */
  onReduced: ((reduced: Reduced) => void) | undefined
  /** The last transaction that began here, and not in a session that was handed in. */
  #begun: LiveTransaction | undefined
  #isBeforeFlush = false
  readonly #announcer: Announcer
  readonly #lookalikes = new Lookalikes()

  constructor(
    public session: Session,
    readonly source: Source,
    readonly listeners: Listeners,
    readonly options: IsolationOptions,
    /** What listeners are given. */
    store: { getState(): Session },
  ) {
    this.#announcer = new Announcer(listeners, this.turns, store)
  }

  get model(): Model {
    return modelOf(this.session.schema)
  }

  get progress(): Progress {
    return new Progress(this.session)
  }

  /** Tells the session what the database did. That never needs rows. */
  report(action: KnownAction, onTaken?: () => void): MaybePromise {
    const reduced = tryReduce(this.session, action)
    if ('needs' in reduced) throw reduced.error()
    return this.#apply(reduced, onTaken)
  }

  /** Synchronous unless there are listeners to wait for. */
  #apply(reduced: Reduced, onTaken?: () => void): MaybePromise {
    const { action, session } = reduced
    this.onReduced?.(reduced)
    if (session === this.session) return undefined
    if (this.listeners.watchesActions) return this.#applyWatched(action, session, reduced.events(), onTaken)
    this.#take(action, session, onTaken)
    return undefined
  }

  #take(action: KnownAction, session: Session, onTaken: (() => void) | undefined): void {
    this.session = session
    onTaken?.()
    this.onAction?.(action)
    if (this.subscribers.size > 0) for (const subscriber of [...this.subscribers]) subscriber()
  }

  async #applyWatched(
    action: KnownAction,
    session: Session,
    events: readonly SessionEvent[],
    onTaken: (() => void) | undefined,
  ): Promise<void> {
    const before = this.session
    await this.#announcer.beforeAction(session, events)
    this.#take(action, session, onTaken)
    await this.#announcer.afterAction(action, before, events)
  }

  dispatch(action: KnownAction, isStrict = false): MaybePromise {
    const compared = new Set<string>()
    const reduced = this.#withRows(() => this.#reduce(action, isStrict, compared))
    return reduced instanceof Promise ? reduced.then((loaded) => this.#apply(loaded)) : this.#apply(reduced)
  }

  /** An outcome that rests on two keys being different stands only once the database has `compared` them. */
  #reduce(action: KnownAction, isStrict: boolean, compared: Set<string>): Reduced | Lack {
    const isNew = (needs: readonly Need[]): boolean =>
      needs.length > 0 && compared.size < compared.add(JSON.stringify(needs)).size
    try {
      const reduced = tryReduce(this.session, action, isStrict)
      if ('needs' in reduced) return reduced
      const needs = this.#lookalikes.afterAction(reduced.action, this.session, reduced.session)
      return isNew(needs) ? { needs } : reduced
    } catch (refusal) {
      const needs = this.#lookalikes.afterRefusal(refusal)
      if (isNew(needs)) return { needs }
      throw refusal
    }
  }

  /** Asks a pure step again and again, fetching in between all that it says it lacks. */
  #withRows<T extends object>(
    attempt: () => T | Lack,
    isForFlush = false,
    asked?: readonly Need[],
  ): T | Promise<T> {
    const outcome = attempt()
    if (!('needs' in outcome)) return outcome
    const { needs } = outcome
    if (
      'error' in outcome &&
      asked?.length === needs.length &&
      JSON.stringify(asked) === JSON.stringify(needs)
    )
      throw outcome.error()
    return this.fetch(needs, false, isForFlush).then(() => this.#withRows(attempt, isForFlush, needs))
  }

  async transaction(): Promise<LiveTransaction> {
    const continuing = LiveTransaction.continuing(this.progress, this.source)
    if (continuing !== undefined) return continuing
    const transaction = LiveTransaction.sharedIn(this.source, this.model) ?? this.#begin()
    await this.report({ type: 'varve/began' }, () => transaction.bind(this.progress))
    return transaction
  }

  #begin(): LiveTransaction {
    const { isolation, readOnly = false } = this.options
    const onBegin = this.#announcer.has('begin')
      ? (kysely: object) => this.#announcer.hook('begin', { kysely })
      : undefined
    this.#begun = new LiveTransaction(this.source, { model: this.model, isolation, readOnly, onBegin })
    return this.#begun
  }

  async fetch(asked: readonly Need[], overwrite = false, isForFlush = false): Promise<readonly RowBatch[]> {
    const needs = this.progress.rowFilter.needs(asked)
    const batches = await (await this.transaction()).use((backend) => backend.fetch(needs, isForFlush))
    await this.takeFetched(needs, batches, overwrite)
    return batches
  }

  async takeFetched(needs: readonly Need[], batches: readonly RowBatch[], overwrite: boolean): Promise<void> {
    this.#lookalikes.forgetMissing(this.session)
    await this.report({
      type: 'varve/loaded',
      payload: overwrite ? { needs, batches, overwrite } : { needs, batches },
    })
    const lookalikes = this.#lookalikes.afterFetch(this.session, needs)
    if (lookalikes.length > 0) await this.fetch(lookalikes)
  }

  async execute<T>(entity: string | undefined, work: (kysely: never) => Promise<T>): Promise<T> {
    await this.autoflush()
    const transaction = await this.transaction()
    transaction.hasUntrackedWork = true
    try {
      return await transaction.use((backend) =>
        transaction.change(() =>
          backend.execute(entity, (kysely) => this.turns.callOut(() => work(kysely as never))),
        ),
      )
    } finally {
      // Rows that the session knows to be missing may be there now.
      if (this.progress.remembersSearches)
        await this.report({ type: 'varve/loaded', payload: { needs: [], batches: [], overwrite: true } })
    }
  }

  plan(): PlannedFlush | Promise<PlannedFlush> {
    return this.#withRows(() => PlannedFlush.of(this.session))
  }

  #planToWrite(earlier?: PlannedFlush): PlannedFlush | Promise<PlannedFlush> {
    return this.#withRows(() => PlannedFlush.of(this.session, earlier), !this.options.readOnly)
  }

  /** Undefined if no keys are in doubt. */
  #compareLookalikes(): Promise<unknown> | undefined {
    const needs = this.#lookalikes.beforeFlush(this.session)
    return needs.length === 0 ? undefined : this.fetch(needs)
  }

  async autoflush(): Promise<void> {
    if (this.progress.autoflush && this.autoflushPauses === 0 && !this.#isBeforeFlush) await this.flush(false)
  }

  /** Returns whether it wrote anything. */
  async flush(recoverable: boolean): Promise<boolean> {
    if (!this.progress.wasEdited) return false
    if (this.#isBeforeFlush)
      throw new VarveError(
        'endless-hook',
        "A beforeFlush hook cannot flush or commit, nor open a savepoint: give a db.transaction() there nested: 'join'. What it dispatches is flushed right after it.",
      )
    if (this.#announcer.has('beforeFlush') && this.progress.hasEdits) {
      this.#isBeforeFlush = true
      await this.#announcer.hook('beforeFlush').finally(() => (this.#isBeforeFlush = false))
    }
    const comparing = this.#compareLookalikes()
    if (comparing !== undefined) await comparing
    const { session } = this
    let flush = await this.#planToWrite()
    // The plan may have read the keys of more parents to touch.
    if (this.model.hasTouches && this.session !== session && (await this.#compareLookalikes()))
      flush = await this.#planToWrite()
    let transaction: LiveTransaction | undefined
    if (flush.plan.steps.length > 0) {
      transaction = await this.#transactionToWriteIn()
      // The same plan, unless a listener has dispatched meanwhile.
      flush = await this.#planToWrite(flush)
    }
    if (transaction === undefined || flush.plan.steps.length === 0) {
      // Nothing is written, though the cascade may have dropped pending objects.
      if (flush.changesSession) await this.#apply(flush.finish(this.session, []))
      return false
    }
    const results = await transaction.write(this.progress, flush, recoverable)
    await this.#apply(
      flush.finish(this.session, results),
      () => (transaction.lastFlush = this.progress.lastFlush),
    )
    const newKeys = flush.keysToRespell(this.session)
    if (newKeys.length > 0) await this.fetch(newKeys)
    if (this.#announcer.has('afterFlush'))
      await this.#announcer.hook('afterFlush', { plan: flush.frozenPlan })
    return true
  }

  /** Refused here, since the drivers for SQLite and PGlite may ignore a transaction's access mode. */
  #transactionToWriteIn(): Promise<LiveTransaction> {
    if (!this.options.readOnly) return this.transaction()
    throw new VarveError(
      'not-allowed',
      'The session has changes to write, and the transaction is read-only. Leave out readOnly, or roll back.',
    )
  }

  /** Flushes until the hooks have no more to add. */
  async flushAll(): Promise<void> {
    for (let round = 0; await this.flush(false); round++)
      if (round >= MOST_HOOK_ROUNDS) throw endlessHook('An afterFlush hook or a listener')
  }

  /** `check` may refuse the commit, once the hooks of the flush have run. */
  async commit(check?: () => void): Promise<void> {
    await this.flushAll()
    check?.()
    const transaction = LiveTransaction.continuing(this.progress, this.source)
    await transaction?.commit(this.progress)
    this.hasCommitted ||= transaction !== undefined
    await this.report({ type: 'varve/committed' })
    if (transaction !== undefined && !this.source.isJoined) await this.#announcer.hook('afterCommit')
  }

  async prepare(): Promise<void> {
    await this.flushAll()
    await (await this.transaction()).prepare(this.progress)
  }

  async end(type: Ending): Promise<void> {
    liftDoubts(this.session)
    await this.#end(type)
  }

  async #end(type: Ending): Promise<void> {
    const transaction = LiveTransaction.of(this.progress)
    if (transaction?.status === 'committed' && this.progress.hasFlushedWork)
      throw outdated('The transaction of this session value was committed, and cannot be rolled back.')
    const isReal = transaction !== undefined && (transaction.isActive || transaction.status === 'failed')
    await transaction?.rollback()
    await this.report({ type })
    if (isReal) await this.#announcer.hook('afterRollback')
  }

  /**
   * Rolls back after a failure that the caller is about to hear of, whatever a listener may throw. It leaves a commit
   * with an unknown outcome alone, since only the caller can settle that.
   */
  async abandon(which: 'any' | 'own'): Promise<void> {
    const transaction = LiveTransaction.of(this.progress)
    if (transaction?.status === 'unknown' || transaction?.status === 'committed') return
    if (which === 'own' && (transaction === undefined || transaction !== this.#begun)) return
    await this.#end('varve/rolledBack').catch(() => undefined)
  }

  async savepoint(): Promise<void> {
    await this.flushAll()
    await (await this.transaction()).savepoint(this.progress)
    await this.report({ type: 'varve/savepointCreated' })
  }

  async releaseSavepoint(): Promise<void> {
    this.progress.checkSavepoint()
    await this.flushAll()
    await (await this.transaction()).releaseSavepoint(this.progress)
    await this.report({ type: 'varve/savepointReleased' })
  }

  async rollbackSavepoint(): Promise<void> {
    this.progress.checkSavepoint()
    const transaction = await this.transaction()
    await transaction.rollbackSavepoint(this.progress)
    await this.report(
      { type: 'varve/savepointRolledBack' },
      () => (transaction.lastFlush = this.progress.lastFlush),
    )
  }
}
