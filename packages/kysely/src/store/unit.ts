// The engine of a store: the current session, and the steps that take it to the database and back.
// Its methods assume that the caller holds the turn.
import type { KnownAction } from '../../../core/src/actions/action.js'
import { VarveError } from '../../../core/src/errors.js'
import { type Flush, planFlush } from '../../../core/src/plan/planner.js'
import { transition, type Transition } from '../../../core/src/reduce/reduce.js'
import { innermostSavepoint } from '../../../core/src/reduce/transaction.js'
import { type Session, stateOf, withState } from '../../../core/src/session/session.js'
import { eventsOf, type SessionEvent } from '../../../core/src/session/step.js'
import { editedPairs, touchedObjects } from '../../../core/src/state/changed.js'
import type { Need, RowBatch } from '../../../core/src/state/loaded.js'
import { NeedsRows } from '../../../core/src/state/needs.js'
import { hasFlushedWork, type State } from '../../../core/src/state/state.js'
import { hasEdits, isInSession } from '../../../core/src/state/tracked.js'
import { deepFreeze } from '../../../core/src/values/stored.js'
import type { Backend, Source } from '../run/backend.js'
import { outdated } from './claims.js'
import type { HookName, Listeners } from './listeners.js'
import type { IsolationOptions } from './options.js'
import { LiveTransaction } from './transaction.js'
import { endlessHook, MOST_HOOK_ROUNDS, Turns } from './turns.js'

type Later = Promise<void> | undefined

function isAttach({ type }: SessionEvent): boolean {
  return type === 'transientToPending' || type === 'detachedToPersistent'
}

export class Unit {
  readonly turns = new Turns()
  readonly subscribers = new Set<() => void>()
  /** How many stretches without autoflush are running. */
  autoflushPauses = 0
  /** Some of its work is durable, so it must not be run again. */
  hasCommitted = false
  #isBeforeFlush = false

  constructor(
    public session: Session,
    readonly source: Source,
    readonly listeners: Listeners,
    private readonly options: IsolationOptions,
    /** What listeners are given. */
    private readonly store: object,
  ) {}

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
    this.#take(next, onTaken)
    return undefined
  }

  #take(session: Session, onTaken: (() => void) | undefined): void {
    this.session = session
    onTaken?.()
    if (this.subscribers.size > 0) for (const subscriber of [...this.subscribers]) subscriber()
  }

  async #applyWatched(
    action: KnownAction,
    session: Session,
    events: readonly SessionEvent[],
    onTaken: (() => void) | undefined,
  ): Promise<void> {
    const before = this.session
    const attached = events.filter(isAttach)
    await this.#notify(attached.map((event) => ['beforeAttach', { ...event, session }]))
    if (this.session !== before)
      throw new VarveError(
        'invalid-action',
        'A beforeAttach listener cannot dispatch. Do that in afterAttach.',
      )
    this.#take(session, onTaken)
    const scene = { store: this.store, session }
    await this.#notify([
      ['action', { ...scene, action, before, events }],
      ...events.flatMap((event) =>
        (isAttach(event) ? ['afterAttach' as const, event.type] : [event.type]).map(
          (name) => [name, { ...event, ...scene }] as const,
        ),
      ),
    ])
  }

  #notify(calls: readonly (readonly [HookName, object])[]): Later {
    if (!calls.some(([name]) => this.listeners.of(name).length > 0)) return undefined
    return this.turns.callOut(async () => {
      for (const [name, payload] of calls)
        for (const listener of this.listeners.of(name)) await listener(payload as never)
    })
  }

  /** Each listener sees the session as the one before left it. */
  async #hook(name: HookName, more?: () => object): Promise<void> {
    for (const listener of this.listeners.of(name)) {
      await this.turns.callOut(() =>
        listener({ store: this.store, session: this.session, ...more?.() } as never),
      )
    }
  }

  dispatch(action: KnownAction): Later {
    const outcome = this.#withRows(() => transition(this.state, action))
    return outcome instanceof Promise
      ? outcome.then((loaded) => this.apply(action, loaded))
      : this.apply(action, outcome)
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
    const { isolation, readOnly = false } = this.options
    const hasHook = this.listeners.of('begin').length > 0
    const onBegin = async (kysely: object): Promise<void> => {
      for (const listener of this.listeners.of('begin'))
        await listener({ kysely, session: this.session } as never)
    }
    const transaction = LiveTransaction.begin(this.source, () =>
      this.source.open({
        model: this.state.model,
        isolation,
        readOnly,
        onBegin: hasHook ? onBegin : undefined,
      }),
    )
    transaction.hasUntrackedWork ||= isolation === 'repeatable read' || isolation === 'serializable'
    await this.apply({ type: 'varve/began' }, undefined, () => transaction.bind(this.state))
    return transaction
  }

  async use<T>(work: (backend: Backend) => Promise<T>): Promise<T> {
    return (await this.transaction()).use(work)
  }

  async fetch(needs: readonly Need[], overwrite = false): Promise<readonly RowBatch[]> {
    const batches = await this.use((backend) => backend.fetch(needs))
    await this.apply({
      type: 'varve/loaded',
      payload: overwrite ? { needs, batches, overwrite } : { needs, batches },
    })
    return batches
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
    if (this.listeners.of('beforeFlush').length > 0 && this.#hasWork()) {
      this.#isBeforeFlush = true
      await this.#hook('beforeFlush').finally(() => (this.#isBeforeFlush = false))
    }
    const planned = await this.plan()
    if (planned.plan.steps.length === 0) {
      // No transaction is needed, though the cascade may have dropped pending objects.
      if (planned.state !== this.state) await this.apply({ type: 'varve/flushed', payload: { results: [] } })
      return false
    }
    const transaction = await this.transaction()
    // The same plan, unless a listener has dispatched meanwhile.
    const flush = await this.plan()
    const results = await transaction.write(this.state, flush, recoverable)
    await this.apply(
      { type: 'varve/flushed', payload: { results } },
      undefined,
      () => (transaction.lastFlush = this.state.lastFlush),
    )
    await this.#hook('afterFlush', () => ({ plan: deepFreeze(flush.plan) }))
    return true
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
    if (transaction !== undefined && !this.source.isJoined) await this.#hook('afterCommit')
  }

  async prepare(): Promise<void> {
    await this.#flushAll()
    await (await this.transaction()).prepare(this.state)
  }

  async end(type: 'varve/rolledBack' | 'varve/closed'): Promise<void> {
    const transaction = LiveTransaction.of(this.state)
    if (transaction?.status === 'committed' && hasFlushedWork(this.state))
      throw outdated('The transaction of this session value was committed, and cannot be rolled back.')
    const isReal = transaction !== undefined && (transaction.isActive || transaction.status === 'failed')
    await transaction?.rollback()
    await this.apply({ type })
    if (isReal) await this.#hook('afterRollback')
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
