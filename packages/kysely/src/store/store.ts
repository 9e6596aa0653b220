import type { Transaction } from 'kysely'
import type { Action, EntityName, Handle, Plan, Read, Ref, Schema, Session } from 'varve'
import { type AttributeName, checkOptions, type None } from '#core'
import type { Source } from '../run/backend.js'
import type { Tables } from '../tables/types.js'
import { Dispatcher } from './dispatcher.js'
import { EDITS, prepareEdit, readFinished, type StoreEdits } from './edits.js'
import { type HookName, type HookPayloads, type Listener, Listeners } from './listeners.js'
import { MiddlewareChain } from './middleware-chain.js'
import { Nesting } from './nesting.js'
import {
  checkFlag,
  checkFunction,
  type FlushOptions,
  type LooseOptions,
  type Middleware,
  type StoreOptions,
} from './options.js'
import { borrowFor } from './pool-waits.js'
import type { StoreReads } from './reads/calls.js'
import {
  count,
  find,
  findOne,
  findOneOrThrow,
  get,
  getOrThrow,
  load,
  page,
  refresh,
  track,
} from './reads/loading.js'
import { stream } from './reads/stream.js'
import { queueRead } from './reads/together.js'
import { ReadTurn } from './reads/turn.js'
import type { CheckedInclude } from './reads/types.js'

/** A listener for one event or hook, for writing it as a named function. */
export type HookListener<S extends Schema, Name extends HookName, DB = Tables<S>> = (
  payload: HookPayloads<S, DB, Store<S, DB>>[Name],
) => unknown

/**
 * Holds the current session for async code, and loads what an action needs. Its calls run one after another, in the
 * order in which they were made. A transaction begins with the first statement.
 */
export interface Store<S extends Schema = Schema, DB = Tables<S>> extends StoreReads<S>, StoreEdits<S> {
  /** The current session. */
  getState(): Session<S>
  /** Applies an action, first fetching the rows that it needs. A refused one rejects and changes no object. */
  dispatch(action: Action): Promise<Session<S>>
  /** Calls the listener after each change of the session. Returns a function that ends this. */
  subscribe(listener: () => void): () => void
  /** Listens to an event or a hook. The store waits for an async listener. Returns a function that ends this. */
  on<Name extends HookName>(name: Name, listener: HookListener<S, Name, DB>): () => void

  // As with `load`, four overloads keep the compiler's messages short.
  /** Flushes, loads and reads, so that the object is finished: it has its generated values, and all of `include`. */
  read<E extends EntityName<S>, const I extends object = None>(
    object: Ref<E>,
    include?: CheckedInclude<S, E, I>,
  ): Promise<Read<S, E, I>>
  /** Flushes, and reads an object again as it is then, with all of `include`. */
  read<E extends EntityName<S>, const I extends object = None>(
    object: Handle<E>,
    include?: CheckedInclude<S, E, I>,
  ): Promise<Read<S, E, I>>
  /** Flushes, and reads many objects, with one query for each table and level. */
  read<E extends EntityName<S>, const I extends object = None>(
    objects: readonly Handle<E>[],
    include?: CheckedInclude<S, E, I>,
  ): Promise<Read<S, E, I>[]>
  /** Flushes, and reads one object or many. */
  read<E extends EntityName<S>, const I extends object = None>(
    objects: Handle<E> | readonly Handle<E>[],
    include?: CheckedInclude<S, E, I>,
  ): Promise<Read<S, E, I> | Read<S, E, I>[]>
  /** Drops an object's unflushed edits and reads it again now: all of it, or the named attributes. */
  refresh<E extends EntityName<S>>(
    object: Handle<E>,
    attributes?: readonly AttributeName<S, E>[],
  ): Promise<Read<S, E>>
  /** Runs Kysely queries of your own in the session's transaction, on the database of `entity` if there are several. */
  execute<T>(
    work: (kysely: Transaction<DB>) => Promise<T>,
    options?: { readonly entity?: EntityName<S> },
  ): Promise<T>
  /** Runs some work with autoflush off. */
  withoutAutoflush<T>(work: () => Promise<T>): Promise<T>

  /** What a flush would write, after loading what that depends on. No hook runs. */
  plan(): Promise<Plan>
  /** Writes the session's changes. If it fails, the session keeps them. */
  flush(options?: FlushOptions): Promise<Session<S>>
  /** Flushes, commits and frees the connection. */
  commit(): Promise<Session<S>>
  /** Flushes and runs the first phase of a two-phase commit. Only `commit` or `rollback` can follow. */
  prepare(): Promise<Session<S>>
  /** Rolls back the transaction and every unflushed edit, and frees the connection. */
  rollback(): Promise<Session<S>>
  /** Rolls back, frees the connection and takes every object out of the session. */
  close(): Promise<Session<S>>
  /**
   * Runs work in a savepoint, which is released when it returns and rolled back if it or its flush fails. Calls from
   * outside the work wait for it, so a rollback undoes nothing of theirs.
   */
  savepoint<T>(work: (store: Store<S, DB>) => Promise<T> | T): Promise<T>
  /** Flushes and opens a savepoint. They nest. */
  savepoint(): Promise<Session<S>>
  /** Flushes, and keeps the work of the innermost savepoint. */
  releaseSavepoint(): Promise<Session<S>>
  /** Undoes the work of the innermost savepoint. */
  rollbackSavepoint(): Promise<Session<S>>
}

/** The untyped inside of {@link Store}. */
export class StoreValue {
  readonly #dispatcher: Dispatcher
  readonly #nesting: Nesting
  readonly #chain: MiddlewareChain

  private constructor(
    chainFor: (store: StoreValue) => MiddlewareChain,
    middleware: readonly Middleware<Schema>[] = [],
  ) {
    const chain = chainFor(this)
    this.#nesting = chain.nesting
    this.#dispatcher = chain.nesting.dispatcher
    const api = { getState: this.getState, dispatch: (action: Action) => this.dispatch(action) }
    // Middleware may dispatch while it is being set up.
    this.#chain = chain
    this.#chain = chain.behind(middleware, api)
  }

  static open(
    session: Session,
    source: Source,
    inherited: Listeners,
    options: StoreOptions<Schema>,
    isStrict: boolean,
  ): StoreValue {
    return new StoreValue((store) => {
      const borrow = borrowFor(() => dispatcher)
      const watched: Source = { ...source, open: (given) => source.open({ ...given, borrow }) }
      const dispatcher: Dispatcher = new Dispatcher(
        session,
        watched,
        new Listeners(inherited),
        options,
        store,
      )
      return MiddlewareChain.to(new Nesting(dispatcher, isStrict))
    }, options.middleware)
  }

  /** The store itself, or a view of it whose actions first pass through more middleware. */
  static behind(store: StoreValue, middleware: readonly Middleware<Schema>[] | undefined): StoreValue {
    const more = store.#chain.lacking(middleware)
    return more.length === 0 ? store : new StoreValue(() => store.#chain, more)
  }

  static dispatcherOf(store: StoreValue): Dispatcher {
    return store.#dispatcher
  }

  static nestingOf(store: StoreValue): Nesting {
    return store.#nesting
  }

  static {
    for (const name of EDITS) {
      // Not async, as `dispatch` is not.
      const value = function (this: StoreValue, ...given: unknown[]): Promise<unknown> {
        let edit: Promise<unknown>
        try {
          edit = this.#inTurn(prepareEdit(this.#dispatcher, name, given, this.#chain.sendInTurn))
        } catch (error) {
          edit = Promise.reject(error as Error)
        }
        return this.#nesting.watchEdit(edit)
      }
      Object.defineProperty(this.prototype, name, { value, writable: true, configurable: true })
    }
  }

  #inTurn<T>(task: (dispatcher: Dispatcher) => Promise<T> | T): Promise<T> {
    return this.#nesting.inTurn(task)
  }

  #read<T>(read: (turn: ReadTurn) => Promise<T>): Promise<T> {
    return queueRead(this.#dispatcher, read, (task) => this.#inTurn(task))
  }

  #step(task: (dispatcher: Dispatcher) => Promise<unknown> | undefined): Promise<Session> {
    return this.#inTurn((dispatcher) => task(dispatcher)?.then(this.getState) ?? dispatcher.session)
  }

  // These three are bound, since React and Redux pass them around on their own.
  readonly getState = (): Session => this.#dispatcher.session

  readonly subscribe = (listener: () => void): (() => void) => {
    checkFunction('subscribe()', listener)
    const entry = (): void => listener()
    this.#dispatcher.subscribers.add(entry)
    return () => void this.#dispatcher.subscribers.delete(entry)
  }

  readonly dispatch = (action: Action): Promise<Session> =>
    this.#nesting.watchEdit(this.#chain.dispatch(action))

  on(name: HookName, listener: Listener): () => void {
    return this.#dispatcher.listeners.add(name, listener)
  }

  get(entity: unknown, key: unknown, options?: LooseOptions): Promise<unknown> {
    return this.#read((turn) => get(turn, entity, key, options))
  }

  getOrThrow(entity: unknown, key: unknown, options?: LooseOptions): Promise<unknown> {
    return this.#read((turn) => getOrThrow(turn, entity, key, options))
  }

  find(entity: unknown, options?: LooseOptions): Promise<unknown> {
    return this.#read((turn) => find(turn, entity, options))
  }

  findOne(entity: unknown, options?: LooseOptions): Promise<unknown> {
    return this.#read((turn) => findOne(turn, entity, options))
  }

  findOneOrThrow(entity: unknown, options?: LooseOptions): Promise<unknown> {
    return this.#read((turn) => findOneOrThrow(turn, entity, options))
  }

  page(entity: unknown, options?: LooseOptions): Promise<unknown> {
    return this.#read((turn) => page(turn, entity, options))
  }

  count(entity: unknown, options?: LooseOptions): Promise<unknown> {
    return this.#read((turn) => count(turn, entity, options))
  }

  load(objects: unknown, include?: unknown): Promise<unknown> {
    return this.#read((turn) => load(turn, objects, include))
  }

  read(objects: unknown, include?: unknown): Promise<unknown> {
    return this.#inTurn((dispatcher) => readFinished(dispatcher, objects, include))
  }

  refresh(object: unknown, attributes?: readonly string[]): Promise<unknown> {
    return this.#inTurn((dispatcher) => refresh(new ReadTurn(dispatcher), object, attributes))
  }

  track(entity: unknown, rows: unknown, options?: LooseOptions): Promise<unknown> {
    return this.#inTurn((dispatcher) => track(new ReadTurn(dispatcher), entity, rows, options))
  }

  stream(entity: unknown, options?: LooseOptions): AsyncIterable<object[]> {
    return stream(this.#dispatcher, entity, options)
  }

  execute<T>(work: (kysely: never) => Promise<T>, options: LooseOptions = {}): Promise<T> {
    return this.#inTurn((dispatcher) => {
      checkFunction('execute()', work)
      checkOptions('execute()', options, ['entity'])
      const entity =
        options['entity'] === undefined ? undefined : dispatcher.model.entityNamed(options['entity']).name
      return dispatcher.execute(entity, work)
    })
  }

  async withoutAutoflush<T>(work: () => Promise<T>): Promise<T> {
    checkFunction('withoutAutoflush()', work)
    this.#dispatcher.autoflushPauses++
    try {
      return await work()
    } finally {
      this.#dispatcher.autoflushPauses--
    }
  }

  plan(): Promise<Plan> {
    return this.#inTurn(async (dispatcher) => (await dispatcher.plan()).frozenPlan)
  }

  flush(options: FlushOptions = {}): Promise<Session> {
    return this.#step((dispatcher) => {
      checkOptions('flush()', options, ['recoverable'])
      checkFlag('recoverable', options.recoverable)
      return dispatcher.flush(options.recoverable === true)
    })
  }

  commit(): Promise<Session> {
    return this.#step(() => this.#nesting.commit())
  }

  prepare(): Promise<Session> {
    return this.#step(() => this.#nesting.prepare())
  }

  rollback(): Promise<Session> {
    return this.#step(() => this.#nesting.end('rollback'))
  }

  close(): Promise<Session> {
    return this.#step(() => this.#nesting.end('close'))
  }

  savepoint(work?: unknown): Promise<unknown> {
    if (typeof work === 'function') return this.#nesting.savepoint(this, work as () => unknown)
    if (work instanceof Promise) return this.#inTurn(() => checkFunction('savepoint()', work))
    return this.#step((dispatcher) => dispatcher.savepoint())
  }

  releaseSavepoint(): Promise<Session> {
    return this.#step(() => this.#nesting.endSavepoint('releaseSavepoint'))
  }

  rollbackSavepoint(): Promise<Session> {
    return this.#step(() => this.#nesting.endSavepoint('rollbackSavepoint'))
  }
}
