import type { Transaction } from 'kysely'
import {
  type Action,
  type EntityName,
  type Handle,
  type Plan,
  type Read,
  type Schema,
  type Session,
  VarveError,
} from 'varve'
import { type AttributeName, checkAction, checkOptions, entityNamed, isOutcome } from '#core'
import type { Source } from '../run/backend.js'
import type { Tables } from '../tables/types.js'
import { rereadChangedRows } from './apply-changes.js'
import { Dispatcher } from './dispatcher.js'
import { type HookName, type HookPayloads, type Listener, Listeners } from './listeners.js'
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
} from './loading.js'
import {
  checkFlag,
  checkFunction,
  type FlushOptions,
  type LooseOptions,
  type StoreOptions,
} from './options.js'
import type { StoreReads } from './reads.js'
import { takeTurn } from './stream-uses.js'
import { stream } from './stream.js'

/** A listener for one event or hook, for writing it as a named function. */
export type HookListener<S extends Schema, Name extends HookName, DB = Tables<S>> = (
  payload: HookPayloads<S, DB, Store<S, DB>>[Name],
) => unknown

/**
 * Holds the current session for async code, and loads what an action needs. Its calls run one after another, in the
 * order in which they were made. A transaction begins with the first statement.
 */
export interface Store<S extends Schema = Schema, DB = Tables<S>> extends StoreReads<S> {
  /** The current session. */
  getState(): Session<S>
  /** Applies an action, first fetching the rows that it needs. A refused one rejects and changes no object. */
  dispatch(action: Action): Promise<Session<S>>
  /** Calls the listener after each change of the session. Returns a function that ends this. */
  subscribe(listener: () => void): () => void
  /** Listens to an event or a hook. The store waits for an async listener. Returns a function that ends this. */
  on<Name extends HookName>(name: Name, listener: HookListener<S, Name, DB>): () => void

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

  constructor(session: Session, source: Source, inherited: Listeners, options: StoreOptions<Schema>) {
    this.#dispatcher = new Dispatcher(session, source, new Listeners(inherited), options, this)
    if (options.middleware === undefined) return
    const api = { getState: this.getState, dispatch: (action: Action) => this.dispatch(action) }
    const chain = options.middleware.reduceRight((next, middleware) => middleware(api)(next), this.dispatch)
    this.dispatch = async (action) => chain(action)
  }

  static unitOf(store: StoreValue): Dispatcher {
    return store.#dispatcher
  }

  #inTurn<T>(task: (dispatcher: Dispatcher) => Promise<T> | T): Promise<T> {
    return takeTurn(this.#dispatcher, task)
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

  // Not async: whoever waits for the unfinished calls must hold the very promise that the caller was given.
  readonly dispatch = (given: Action): Promise<Session> => {
    try {
      const action = checkAction(this.#dispatcher.model, given)
      if (!isOutcome(action))
        return this.#step(
          (dispatcher) =>
            rereadChangedRows(dispatcher, action)?.then(() => dispatcher.dispatch(action)) ??
            dispatcher.dispatch(action),
        )
      const message = `Only the store itself reports ${action.type}. Call its method instead.`
      return Promise.reject(new VarveError('invalid-action', message))
    } catch (error) {
      return Promise.reject(error as Error)
    }
  }

  on(name: HookName, listener: Listener): () => void {
    return this.#dispatcher.listeners.add(name, listener)
  }

  get(entity: unknown, key: unknown, options?: LooseOptions): Promise<unknown> {
    return this.#inTurn((dispatcher) => get(dispatcher, entity, key, options))
  }

  getOrThrow(entity: unknown, key: unknown, options?: LooseOptions): Promise<unknown> {
    return this.#inTurn((dispatcher) => getOrThrow(dispatcher, entity, key, options))
  }

  find(entity: unknown, options?: LooseOptions): Promise<unknown> {
    return this.#inTurn((dispatcher) => find(dispatcher, entity, options))
  }

  findOne(entity: unknown, options?: LooseOptions): Promise<unknown> {
    return this.#inTurn((dispatcher) => findOne(dispatcher, entity, options))
  }

  findOneOrThrow(entity: unknown, options?: LooseOptions): Promise<unknown> {
    return this.#inTurn((dispatcher) => findOneOrThrow(dispatcher, entity, options))
  }

  page(entity: unknown, options?: LooseOptions): Promise<unknown> {
    return this.#inTurn((dispatcher) => page(dispatcher, entity, options))
  }

  count(entity: unknown, options?: LooseOptions): Promise<unknown> {
    return this.#inTurn((dispatcher) => count(dispatcher, entity, options))
  }

  load(objects: unknown, include?: unknown): Promise<unknown> {
    return this.#inTurn((dispatcher) => load(dispatcher, objects, include))
  }

  refresh(object: unknown, attributes?: readonly string[]): Promise<unknown> {
    return this.#inTurn((dispatcher) => refresh(dispatcher, object, attributes))
  }

  track(entity: unknown, rows: unknown, options?: LooseOptions): Promise<unknown> {
    return this.#inTurn((dispatcher) => track(dispatcher, entity, rows, options))
  }

  stream(entity: unknown, options?: LooseOptions): AsyncIterable<object[]> {
    return stream(this.#dispatcher, entity, options)
  }

  execute<T>(work: (kysely: never) => Promise<T>, options: LooseOptions = {}): Promise<T> {
    return this.#inTurn((dispatcher) => {
      checkFunction('execute()', work)
      checkOptions('execute()', options, ['entity'])
      const entity =
        options['entity'] === undefined ? undefined : entityNamed(dispatcher.model, options['entity']).name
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
    return this.#step((dispatcher) => dispatcher.commit())
  }

  prepare(): Promise<Session> {
    return this.#step((dispatcher) => dispatcher.prepare())
  }

  rollback(): Promise<Session> {
    return this.#step((dispatcher) => dispatcher.end('varve/rolledBack'))
  }

  close(): Promise<Session> {
    return this.#step((dispatcher) => dispatcher.end('varve/closed'))
  }

  savepoint(): Promise<Session> {
    return this.#step((dispatcher) => dispatcher.savepoint())
  }

  releaseSavepoint(): Promise<Session> {
    return this.#step((dispatcher) => dispatcher.releaseSavepoint())
  }

  rollbackSavepoint(): Promise<Session> {
    return this.#step((dispatcher) => dispatcher.rollbackSavepoint())
  }
}
