// The engine of a store: the current session, and the steps that take it to the database and back.
// Its methods assume that the caller holds the turn.
import type { KnownAction } from '../../../core/src/actions/action.js'
import { bindReads } from '../../../core/src/actions/reads.js'
import { VarveError } from '../../../core/src/errors.js'
import { type Flush, planFlush } from '../../../core/src/plan/planner.js'
import { transition, type Transition } from '../../../core/src/reduce/reduce.js'
import { innermostSavepoint } from '../../../core/src/reduce/transaction.js'
import { type Session, stateOf, withState } from '../../../core/src/session/session.js'
import { eventsOf, type SessionEvent } from '../../../core/src/session/steps.js'
import { editedPairs, touchedObjects } from '../../../core/src/state/changed.js'
import { keysToRespell, Lookalikes } from '../../../core/src/state/lookalikes.js'
import type { Need, RowBatch } from '../../../core/src/state/loaded.js'
import { NeedsRows } from '../../../core/src/state/needs.js'
import { hasFlushedWork, type State } from '../../../core/src/state/state.js'
import { hasEdits, isInSession } from '../../../core/src/state/tracked.js'
import { deepFreeze } from '../../../core/src/values/stored.js'
import type { Source } from '../run/backend.js'
import { Announcer } from './announcer.js'
import { liftDoubts, outdated } from './claims.js'
import type { Listeners } from './listeners.js'
import type { IsolationOptions } from './options.js'
import { LiveTransaction } from './transaction.js'
import { endlessHook, MOST_HOOK_ROUNDS, Turns } from './turns.js'

type Later = Promise<void> | undefined
type Ending = 'varve/rolledBack' | 'varve/closed'

export class Unit {
  readonly turns = new Turns()
  readonly subscribers = new Set<() => void>()
  /** How many stretches without autoflush are running. */
  autoflushPauses = 0
  /** Some of its work is durable, so it must not be run again. */
  hasCommitted = false
  /** Told of each action as the session takes it: at once, in order, and before any listener. */
  onAction: ((action: KnownAction) => void) | undefined
  /** The last transaction that began here, and not in a session that was handed in. */
  #begun: LiveTransaction | undefined
  #isBeforeFlush = false
  readonly #announcer: Announcer
  readonly #lookalikes = new Lookalikes()

  constructor(
    public session: Session,
    readonly source: Source,
    readonly listeners: Listeners,
    private readonly options: IsolationOptions,
    /** What listeners are given. */
    store: { getState(): Session },
  ) {
    this.#announcer = new Announcer(listeners, this.turns, store)
  }

  get state(): State {
    return stateOf(this.session)
  }

  /** Synchronous unless there are listeners to wait for. */
  apply(
    action: KnownAction,
    outcome: Transition = transition(this.state, action),
    onTaken?: () => void,
  ): Later {
    const next = withState(this.session, outcome.state)
    if (next === this.session) return undefined
    if (this.listeners.watchesActions) return this.#applyWatched(action, next, eventsOf(outcome), onTaken)
    this.#take(action, next, onTaken)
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

  dispatch(action: KnownAction): Later {
    const outcome = this.#withRows(() => transition(this.state, action))
    // What is announced does not name this session, so that a log of it replays.
    const take = (loaded: Transition): Later => this.apply(bindReads(this.state, action), loaded)
    return outcome instanceof Promise ? outcome.then(take) : take(outcome)
  }

  /** Asks a pure step again and again, fetching in between all that it says it lacks. */
  #withRows<T>(attempt: () => T, asked?: readonly Need[]): T | Promise<T> {
    try {
      return attempt()
    } catch (error) {
      const isRepeat =
        error instanceof NeedsRows &&
        asked?.length === error.needs.length &&
        JSON.stringify(asked) === JSON.stringify(error.needs)
      if (!(error instanceof NeedsRows) || isRepeat) throw error
      return this.fetch(error.needs).then(() => this.#withRows(attempt, error.needs))
    }
  }

  async transaction(): Promise<LiveTransaction> {
    const continuing = LiveTransaction.continuing(this.state, this.source)
    if (continuing !== undefined) return continuing
    const transaction = LiveTransaction.sharedIn(this.source, this.state.model) ?? this.#begin()
    await this.apply({ type: 'varve/began' }, undefined, () => transaction.bind(this.state))
    return transaction
  }

  #begin(): LiveTransaction {
    const { isolation, readOnly = false } = this.options
    const onBegin = this.#announcer.has('begin')
      ? (kysely: object) => this.#announcer.hook('begin', { kysely })
      : undefined
    this.#begun = new LiveTransaction(this.source, { model: this.state.model, isolation, readOnly, onBegin })
    return this.#begun
  }

  async fetch(needs: readonly Need[], overwrite = false): Promise<readonly RowBatch[]> {
    this.#lookalikes.forgetMissing(this.state)
    const batches = await (await this.transaction()).use((backend) => backend.fetch(needs))
    await this.apply({
      type: 'varve/loaded',
      payload: overwrite ? { needs, batches, overwrite } : { needs, batches },
    })
    const lookalikes = this.#lookalikes.afterFetch(this.state, needs)
    if (lookalikes.length > 0) await this.fetch(lookalikes)
    return batches
  }

  async execute<T>(entity: string | undefined, work: (kysely: never) => Promise<T>): Promise<T> {
    await this.autoflush()
    const transaction = await this.transaction()
    transaction.hasUntrackedWork = true
    try {
      return await transaction.use((backend) =>
        backend.execute(entity, (kysely) => this.turns.callOut(() => work(kysely as never))),
      )
    } finally {
      // Rows that the session knows to be missing may be there now.
      if (this.state.lookups.size > 0)
        await this.apply({ type: 'varve/loaded', payload: { needs: [], batches: [], overwrite: true } })
    }
  }

  plan(): Flush | Promise<Flush> {
    return this.#withRows(() => planFlush(this.state))
  }

  #hasWork(): boolean {
    const { state } = this
    if (state.touched === undefined && state.touchedPairs === undefined) return false
    const isBusy = touchedObjects(state).some(
      (object) => object.marked || (isInSession(object) && hasEdits(object)),
    )
    return (
      isBusy ||
      editedPairs(state).some(({ slots, editedFrom }) => isInSession(state.objects.get(slots[editedFrom])!))
    )
  }

  async autoflush(): Promise<void> {
    if (this.state.settings.autoflush && this.autoflushPauses === 0 && !this.#isBeforeFlush)
      await this.flush(false)
  }

  /** Returns whether it wrote anything. */
  async flush(recoverable: boolean): Promise<boolean> {
    if (this.state.touched === undefined && this.state.touchedPairs === undefined) return false
    if (this.#isBeforeFlush)
      throw new VarveError(
        'endless-hook',
        'A beforeFlush hook cannot flush or commit. What it dispatches is flushed right after it.',
      )
    if (this.#announcer.has('beforeFlush') && this.#hasWork()) {
      this.#isBeforeFlush = true
      await this.#announcer.hook('beforeFlush').finally(() => (this.#isBeforeFlush = false))
    }
    const lookalikes = this.#lookalikes.beforeFlush(this.state)
    if (lookalikes.length > 0) await this.fetch(lookalikes)
    let flush = await this.plan()
    let transaction: LiveTransaction | undefined
    if (flush.plan.steps.length > 0) {
      transaction = await this.#transactionToWriteIn()
      // The same plan, unless a listener has dispatched meanwhile.
      flush = await this.plan()
    }
    if (transaction === undefined || flush.plan.steps.length === 0) {
      // Nothing is written, though the cascade may have dropped pending objects.
      if (flush.state !== this.state) await this.apply({ type: 'varve/flushed', payload: { results: [] } })
      return false
    }
    const results = await transaction.write(this.state, flush, recoverable)
    await this.apply(
      { type: 'varve/flushed', payload: { results } },
      undefined,
      () => (transaction.lastFlush = this.state.lastFlush),
    )
    const newKeys = keysToRespell(flush.state, this.state)
    if (newKeys.length > 0) await this.fetch(newKeys)
    if (this.#announcer.has('afterFlush'))
      await this.#announcer.hook('afterFlush', { plan: deepFreeze(flush.plan) })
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
  async #flushAll(): Promise<void> {
    for (let round = 0; await this.flush(false); round++)
      if (round >= MOST_HOOK_ROUNDS) throw endlessHook('An afterFlush hook or a listener')
  }

  async commit(): Promise<void> {
    await this.#flushAll()
    const transaction = LiveTransaction.continuing(this.state, this.source)
    await transaction?.commit(this.state)
    this.hasCommitted ||= transaction !== undefined
    await this.apply({ type: 'varve/committed' })
    if (transaction !== undefined && !this.source.isJoined) await this.#announcer.hook('afterCommit')
  }

  async prepare(): Promise<void> {
    await this.#flushAll()
    await (await this.transaction()).prepare(this.state)
  }

  async end(type: Ending): Promise<void> {
    liftDoubts(this.state)
    await this.#end(type)
  }

  async #end(type: Ending): Promise<void> {
    const transaction = LiveTransaction.of(this.state)
    if (transaction?.status === 'committed' && hasFlushedWork(this.state))
      throw outdated('The transaction of this session value was committed, and cannot be rolled back.')
    const isReal = transaction !== undefined && (transaction.isActive || transaction.status === 'failed')
    await transaction?.rollback()
    await this.apply({ type })
    if (isReal) await this.#announcer.hook('afterRollback')
  }

  /**
   * Rolls back after a failure that the caller is about to hear of, whatever a listener may throw. It leaves a commit
   * with an unknown outcome alone, since only the caller can settle that.
   */
  async abandon(which: 'any' | 'own'): Promise<void> {
    const transaction = LiveTransaction.of(this.state)
    if (transaction?.status === 'unknown' || transaction?.status === 'committed') return
    if (which === 'own' && (transaction === undefined || transaction !== this.#begun)) return
    await this.#end('varve/rolledBack').catch(() => undefined)
  }

  async savepoint(): Promise<void> {
    await this.#flushAll()
    await (await this.transaction()).savepoint(this.state)
    await this.apply({ type: 'varve/savepointCreated' })
  }

  async releaseSavepoint(): Promise<void> {
    innermostSavepoint(this.state)
    await this.#flushAll()
    await (await this.transaction()).releaseSavepoint(this.state)
    await this.apply({ type: 'varve/savepointReleased' })
  }

  async rollbackSavepoint(): Promise<void> {
    innermostSavepoint(this.state)
    const transaction = await this.transaction()
    await transaction.rollbackSavepoint(this.state)
    await this.apply(
      { type: 'varve/savepointRolledBack' },
      undefined,
      () => (transaction.lastFlush = this.state.lastFlush),
    )
  }
}
