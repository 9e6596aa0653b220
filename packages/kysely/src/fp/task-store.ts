import { right } from 'fp-ts/lib/Either.js'
import type { TaskEither } from 'fp-ts/lib/TaskEither.js'
import type { Action, Schema, Session, VarveError } from 'varve'
import type { Edits } from '#core'
import { type EditName, EDITS } from '../store/edits.js'
import type { FlushOptions } from '../store/options.js'
import type { Store } from '../store/store.js'
import type { Tables } from '../tables/types.js'
import { refused } from './either.js'
import { type TaskReads, taskReadsOf } from './task-reads.js'

/** A {@link Store} whose calls are TaskEithers. Nothing happens until one is run. */
export interface TaskStore<S extends Schema = Schema, DB = Tables<S>>
  extends TaskReads<S>, Pick<Edits<S, TaskEither<VarveError, void>>, EditName> {
  /** As `read` of a store. */
  readonly read: TaskReads<S>['load']
  /** Applies an action. Given as a function, it is made when the task runs, so that bad data is a Left too. */
  dispatch(action: Action | (() => Action)): TaskEither<VarveError, Session<S>>
  /** As {@link Store.flush}. */
  flush(options?: FlushOptions): TaskEither<VarveError, Session<S>>
  /** Any other call of the store, such as `execute` or `savepoint`. */
  use<T>(work: (store: Store<S, DB>) => Promise<T> | T): TaskEither<VarveError, T>
}

export function taskOf<T>(work: () => Promise<T> | T): TaskEither<VarveError, T> {
  return () => (async () => right(await work()))().catch(refused)
}

export function taskStoreOf<S extends Schema, DB>(store: Store<S, DB>): TaskStore<S, DB> {
  const calls = store as unknown as Record<EditName | 'read', (...given: unknown[]) => unknown>
  const tasks = [...EDITS, 'read' as const].map((name) => [
    name,
    (...given: unknown[]) => taskOf(() => calls[name](...given)),
  ])
  return {
    ...(Object.fromEntries(tasks) as Pick<TaskStore<S, DB>, EditName | 'read'>),
    dispatch: (action) => taskOf(() => store.dispatch(typeof action === 'function' ? action() : action)),
    ...taskReadsOf(store, taskOf),
    flush: (options) => taskOf(() => store.flush(options)),
    use: (work) => taskOf(() => work(store)),
  }
}
