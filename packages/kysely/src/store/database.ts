import type { Transaction } from 'kysely'
import {
  type Action,
  createSession,
  type EntityName,
  type Handle,
  isSession,
  type Plan,
  type Read,
  type Schema,
  type Session,
  VarveError,
} from 'varve'
import { type AttributeName, checkOptions, Progress } from '#core'
import type { Recovery, Source } from '../run/backend.js'
import type { Tables } from '../tables/types.js'
import { Call, commitToken, type Services } from './call.js'
import { type HookName, type Listener, Listeners } from './listeners.js'
import {
  checkNested,
  checkStoreOptions,
  countOption,
  type Defaults,
  type FlushOptions,
  type StoreOptions,
  type TransactionOptions,
} from './options.js'
import { outerStoreFor } from './outer-transaction.js'
import type { DatabaseReads, With } from './reads/calls.js'
import { runTransaction } from './run-transaction.js'
import { startInScope } from './scope-option.js'
import { type HookListener, type Store, StoreValue } from './store.js'
import { runningWork } from './surroundings.js'
import { LiveTransaction } from './transaction.js'

/** The tables that a caller's own queries see: those of their Kysely instance, or the schema's if it is untyped. */
export type TablesOr<DB, S extends Schema> = unknown extends DB ? Tables<S> : DB

/**
 * Varve on a Kysely instance or transaction. It opens stores, and has each call of a {@link Store} in a form that
 * takes a session and returns the next. Such a session holds a connection from its first statement until it is
 * committed, rolled back or closed.
 */
export interface Database<DB = unknown> extends DatabaseReads {
  /** Runs work on a store and commits, or rolls back if it throws. Within it, {@link currentStore} finds the store. */
  transaction<S extends Schema, T>(
    start: S | Session<S>,
    work: (store: Store<S, TablesOr<DB, S>>) => Promise<T> | T,
    options?: TransactionOptions<S>,
  ): Promise<T>
  /** A store whose transactions you end yourself. */
  open<S extends Schema>(start: S | Session<S>, options?: StoreOptions<S>): Store<S, TablesOr<DB, S>>
  /** Listens on all the sessions of one schema that pass through this handle. Returns a function that ends this. */
  on<S extends Schema, Name extends HookName>(
    schema: S,
    name: Name,
    listener: HookListener<S, Name, TablesOr<DB, S>>,
  ): () => void
  /** Finishes the two-phase transactions that a crash left prepared. One with no decision is rolled back once it is older than `olderThanMs`, by default a minute. */
  recover(options?: { readonly olderThanMs?: number }): Promise<Recovery>
  /**
   * A token for all that is committed by now. A transaction that is given it as `after` sees those commits, however far
   * the replicas lag. It is a short text that suits a cookie, and costs a round trip only on a handle with replicas.
   */
  commitToken(): Promise<string>

  /** As {@link Store.dispatch}. */
  dispatch<S extends Schema>(session: Session<S>, action: Action): Promise<Session<S>>
  /** As {@link Store.refresh}. */
  refresh<S extends Schema, E extends EntityName<S>>(
    session: Session<S>,
    object: Handle<E>,
    attributes?: readonly AttributeName<S, E>[],
  ): With<S, Read<S, E>>
  /** As {@link Store.execute}. */
  execute<S extends Schema, T>(
    session: Session<S>,
    work: (kysely: Transaction<TablesOr<DB, S>>) => Promise<T>,
    options?: { readonly entity?: EntityName<S> },
  ): With<S, T>
  /** As {@link Store.plan}. */
  plan<S extends Schema>(session: Session<S>): With<S, Plan>
  /** As {@link Store.flush}. */
  flush<S extends Schema>(session: Session<S>, options?: FlushOptions): Promise<Session<S>>
  /** As {@link Store.commit}. */
  commit<S extends Schema>(session: Session<S>): Promise<Session<S>>
  /** As {@link Store.prepare}. */
  prepare<S extends Schema>(session: Session<S>): Promise<Session<S>>
  /** As {@link Store.rollback}. */
  rollback<S extends Schema>(session: Session<S>): Promise<Session<S>>
  /** As {@link Store.close}. */
  close<S extends Schema>(session: Session<S>): Promise<Session<S>>
  /** As {@link Store.savepoint}. */
  savepoint<S extends Schema>(session: Session<S>): Promise<Session<S>>
  /** As {@link Store.releaseSavepoint}. */
  releaseSavepoint<S extends Schema>(session: Session<S>): Promise<Session<S>>
  /** As {@link Store.rollbackSavepoint}. */
  rollbackSavepoint<S extends Schema>(session: Session<S>): Promise<Session<S>>
}

const RECOVER_AFTER_MS = 60_000
const STEPS = [
  'dispatch',
  'flush',
  'commit',
  'prepare',
  'rollback',
  'close',
  'savepoint',
  'releaseSavepoint',
  'rollbackSavepoint',
] as const
const READS = [
  'get',
  'getOrThrow',
  'find',
  'findOne',
  'findOneOrThrow',
  'page',
  'count',
  'load',
  'refresh',
  'execute',
  'track',
  'plan',
] as const

/** The untyped inside of {@link Database}. */
export class DatabaseValue {
  readonly #source: Source
  readonly #defaults: Defaults
  readonly #listeners: WeakMap<Schema, Listeners>
  readonly #services: Services

  constructor(
    source: Source,
    defaults: Defaults = {},
    listeners = new WeakMap<Schema, Listeners>(),
    services: Services = {},
  ) {
    this.#services = services
    this.#source = source
    this.#defaults = defaults
    this.#listeners = listeners
  }

  /** What a handle is made of, so that a fixture can make one like it. */
  static partsOf(
    database: DatabaseValue,
    schema: Schema,
  ): { source: Source; defaults: Defaults; listeners: Listeners } {
    return {
      source: database.#source,
      defaults: database.#defaults,
      listeners: database.#listenersOf(schema),
    }
  }

  static {
    for (const name of [...STEPS, ...READS]) {
      const isRead = (READS as readonly string[]).includes(name)
      const value = async function (
        this: DatabaseValue,
        session: Session,
        ...given: unknown[]
      ): Promise<unknown> {
        Progress.check(session)
        const store = this.#open(session, {})
        const dispatcher = StoreValue.dispatcherOf(store)
        try {
          const result = await (store[name] as (...given: unknown[]) => Promise<unknown>)(...given)
          await dispatcher.turns.drain()
          dispatcher.turns.close()
          const transaction = LiveTransaction.of(dispatcher.progress)
          if (transaction?.isActive && transaction !== LiveTransaction.of(new Progress(session)))
            runningWork()[0]?.begun?.add(transaction)
          return isRead ? [dispatcher.session, result] : dispatcher.session
        } catch (error) {
          // The caller gets no session that knows of a transaction begun here, and so could never end it.
          await dispatcher.turns.takeLast(() => dispatcher.abandon('own'))
          throw error
        }
      }
      Object.defineProperty(this.prototype, name, { value, writable: true, configurable: true })
    }
  }

  #listenersOf(schema: Schema): Listeners {
    if (!this.#listeners.has(schema)) this.#listeners.set(schema, new Listeners())
    return this.#listeners.get(schema)!
  }

  #open(
    start: Schema | Session,
    given: StoreOptions<Schema>,
    call = new Call(this.#services, given.after),
  ): StoreValue {
    const session = isSession(start) ? (this.#source.enter?.(start) ?? start) : createSession(start)
    const {
      isolation = this.#defaults.isolation,
      readOnly = this.#defaults.readOnly,
      middleware,
      after,
    } = given
    const begun = LiveTransaction.of(new Progress(session))
    const isTooLate = this.#source.isJoined
      ? isolation !== undefined || readOnly
      : begun?.isActive &&
        ((given.isolation !== undefined && given.isolation !== begun.options.isolation) ||
          (given.readOnly && !begun.options.readOnly))
    if (isTooLate) {
      throw new VarveError(
        'invalid-option',
        'The transaction is open already, so set its isolation and access mode where it begins.',
      )
    }
    if (after !== undefined && (this.#source.isJoined || begun?.isActive)) {
      throw new VarveError(
        'invalid-option',
        'The transaction is open already, and may not see the commit of this token. Pass it where the transaction begins.',
      )
    }
    const options = { isolation, readOnly, middleware, after }
    const listeners = this.#listenersOf(session.schema)
    return StoreValue.open(
      session,
      call.sourceOver(this.#source),
      listeners,
      options,
      this.#defaults.strict === true,
    )
  }

  open(start: Schema | Session, options: StoreOptions<Schema> = {}): StoreValue {
    checkStoreOptions('open()', options, [])
    return this.#open(startInScope(start, options), options)
  }

  async transaction<T>(
    given: Schema | Session,
    work: (store: never) => Promise<T>,
    options: TransactionOptions<Schema> = {},
  ): Promise<T> {
    checkStoreOptions('transaction()', options, ['retries', 'nested'])
    checkNested(options)
    const start = startInScope(given, options)
    if (typeof work !== 'function')
      throw new VarveError(
        'invalid-value',
        'Call it as db.transaction(schema, async (store) => { … }, options).',
      )
    const retries = countOption({ retries: options.retries }, 'retries', 0) ?? 0
    const { strict = false, ...defaults } = this.#defaults
    const {
      nested = defaults.nested ?? (strict ? 'savepoint' : 'separate'),
      isolation = defaults.isolation,
      readOnly = defaults.readOnly,
      after,
    } = options
    if (nested !== 'separate' && runningWork().length > 0) {
      const listeners = this.#listenersOf((isSession(start) ? start : createSession(start)).schema)
      const needsPrimary = options.readOnly === false || this.#services.replicas === undefined
      const outer = outerStoreFor({
        start,
        source: this.#source,
        listeners,
        isolation,
        readOnly,
        after,
        needsPrimary,
      })
      if (outer !== undefined) {
        const store = StoreValue.behind(outer, options.middleware)
        return StoreValue.nestingOf(store)[nested](store, work, strict)
      }
    }
    if (
      retries > 0 &&
      (this.#source.isJoined || (isSession(start) && LiveTransaction.of(new Progress(start))?.isActive))
    ) {
      throw new VarveError(
        'invalid-option',
        'Only a transaction that begins here can be retried, and this one is open already.',
      )
    }
    const call = new Call(this.#services, after)
    const open = (): StoreValue => this.#open(start, options, call)
    return call.trace(() => runTransaction(open, work, retries, (error) => call.isPassing(error)))
  }

  on(schema: Schema, name: HookName, listener: Listener): () => void {
    return this.#listenersOf(createSession(schema).schema).add(name, listener)
  }

  async recover(options: { readonly olderThanMs?: number } = {}): Promise<Recovery> {
    checkOptions('recover()', options, ['olderThanMs'])
    return this.#source.recover(countOption(options, 'olderThanMs', 0) ?? RECOVER_AFTER_MS)
  }

  commitToken(): Promise<string> {
    return commitToken(this.#source, this.#services)
  }
}
