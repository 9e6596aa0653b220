import { type Either, left, right } from 'fp-ts/lib/Either.js'
import {
  type Action,
  type Plan,
  plan as planOf,
  reduce as reduceWith,
  type Schema,
  type Session,
  VarveError,
} from 'varve'

/** A refusal becomes a Left. Any other exception is a bug, and is thrown on. */
export function refused(error: unknown): Either<VarveError, never> {
  if (error instanceof VarveError) return left(error)
  throw error
}

/**
 * The Either form of any pure call of Varve: an edit, a read, an action creator, `deserialize`.
 *
 * @example
 * pipe(session, attempt((session) => session.add('Author', body)))
 */
export function attempt<A, B>(call: (given: A) => B): (given: A) => Either<VarveError, B> {
  return (given) => {
    try {
      return right(call(given))
    } catch (error) {
      return refused(error)
    }
  }
}

/**
 * The reducer, curried.
 *
 * @example
 * pipe(session, reduce(actions.delete(author)), E.flatMap(plan))
 */
export function reduce(
  action: Action,
): <S extends Schema>(session: Session<S>) => Either<VarveError, Session<S>> {
  return (session) => attempt((given: Action) => reduceWith(session, given))(action)
}

/** What a flush of the session would write. */
export function plan<S extends Schema>(session: Session<S>): Either<VarveError, Plan> {
  return attempt(planOf<S>)(session)
}
