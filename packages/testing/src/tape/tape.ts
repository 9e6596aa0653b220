import type { KnownAction } from '../../../core/src/actions/action.js'
import type { Session } from '../../../core/src/session/session.js'
import type { Answer, Request, Step } from '../format/steps.js'

/** Where a step falls among the sessions of a run. */
export interface Place {
  readonly session: number
  /** Present where the session does not follow from its steps so far. */
  readonly from?: Session | undefined
  readonly to?: Session | undefined
  readonly overwrite?: boolean | undefined
}

/** What a run is written to, or checked against. */
export interface Tape {
  /** Sees each action of the caller's before the store does, and gives the one to dispatch. */
  dispatching(action: KnownAction): KnownAction
  /** An action changed a session. */
  applied(action: KnownAction, place: Place): void
  /** The live database answered. Returns a function to call if a session takes the answer in. */
  answered(step: Step): (place: Place) => void
  /** Throws the first failure of the run, if it has had one. */
  checkNotFailed(): void
  /** Ends the run. */
  finish(): Promise<void>
}

/** A tape that can stand in for the database. */
export interface Script {
  answer(request: Request): Promise<Answer>
  /** Call if a session takes an answer in. */
  readonly placed: (place: Place) => void
  /** The recorded end of the `execute` that is about to begin. */
  nextExecute(transaction: number): Answer | undefined
}
