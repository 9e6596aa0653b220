import { isLeft, type Left, right } from 'fp-ts/lib/Either.js'
import type { TaskEither } from 'fp-ts/lib/TaskEither.js'
import { type Schema, type Session, VarveError } from 'varve'
import type { Database, TablesOr } from '../store/database.js'
import type { TransactionOptions } from '../store/options.js'
import { refused } from './either.js'
import { taskOf, type TaskStore, taskStoreOf } from './task-store.js'

/** Carries a Left of the caller's out through the rollback. */
class Abort<E> {
  constructor(readonly outcome: Left<E>) {}
}

/**
 * Runs work on a session in one transaction. A Right commits, and gives the next session with the result.
 * A Left rolls back. Either way the connection is freed.
 *
 * @example
 * pipe(createSession(schema), transaction(db, (store) => store.find('Author')))
 */
export function transaction<DB, S extends Schema, E, A>(
  db: Database<DB>,
  work: (store: TaskStore<S, TablesOr<DB, S>>) => TaskEither<E, A>,
  options?: TransactionOptions<S>,
): (session: Session<S>) => TaskEither<E | VarveError, readonly [Session<S>, A]> {
  return (session) => async () => {
    try {
      const [store, result] = await db.transaction(
        session,
        async (store) => {
          const outcome = await work(taskStoreOf(store))()
          if (!isLeft(outcome)) return [store, outcome.right] as const
          // A refusal is thrown as it is, so that a deadlock is retried.
          throw outcome.left instanceof VarveError ? outcome.left : new Abort(outcome)
        },
        options,
      )
      return right([store.getState(), result] as const)
    } catch (error) {
      return error instanceof Abort ? (error.outcome as Left<E>) : refused(error)
    }
  }
}

/**
 * Flushes a session and commits, or rolls back and gives a Left.
 *
 * @example
 * pipe(session, reduce(action), TE.fromEither, TE.flatMap(commit(db)))
 */
export function commit<DB>(
  db: Database<DB>,
): <S extends Schema>(session: Session<S>) => TaskEither<VarveError, Session<S>> {
  return (session) =>
    taskOf(async () => (await db.transaction(session, (store) => store, { nested: 'separate' })).getState())
}
