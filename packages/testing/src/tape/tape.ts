import type { Session } from 'varve'
import type { Draft, KnownAction } from '#core'
import type { DialectName } from '#kysely'
import type { Answer, CallerRead, Request } from '../format/steps.js'

/** Where a step falls among the sessions of a run. */
export interface Place {
  readonly session: number
  /** Present where the session does not follow from its steps so far. */
  readonly from?: Session | undefined
  readonly to?: Session | undefined
  readonly overwrite?: boolean | undefined
}

/** One call on the database, as a tape follows it. */
export interface Exchange {
  /** The file's answer, which stands in for that of a live database. */
  readonly recorded?: Answer
  /** The live database answered. */
  answered(answer: Answer): void
  /** A session took the answer in. */
  placed(place: Place): void
}

/** What a run is written to, or checked against. */
export interface Tape {
  /** Sees each action of the caller's before the store does, and gives the one to dispatch. */
  dispatching(action: KnownAction): KnownAction
  /** Sees the objects that got values from default functions outside a store, and gives them with those to use. */
  handedIn(objects: readonly Draft[]): readonly Draft[]
  /** An action changed a session. */
  applied(action: KnownAction, place: Place): void
  /** The caller asks a store for objects. `store` is the same for all reads of one store. */
  reading(store: object, read: CallerRead): void
  /** Before each call on the database. */
  asking(request: Request): Exchange | Promise<Exchange>
  /** Throws the first failure of the run, if it has had one. */
  checkNotFailed(): void
  /** Ends the run. */
  finish(): Promise<void>
}

/** A tape that can stand in for the database. */
export interface Script {
  /** The dialect for an `execute` that is about to begin. Undefined if the recorded one failed before its work began. */
  dialectFor(transaction: number, entity: string | undefined): DialectName | undefined
}
