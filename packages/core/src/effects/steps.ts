// The reducer and the planner as an effect layer uses them: a step that lacks rows says so, and is asked again.
import type { FlushResults, KnownAction } from '../actions/action.js'
import { bindReads } from '../actions/reads.js'
import { keepHiddenClass } from '../collections/hidden-classes.js'
import type { Plan } from '../plan/plan.js'
import { type Flush, planFlush } from '../plan/planner.js'
import { type Transition, transition, transitionByFlush } from '../reduce/reduce.js'
import { type Session, stateOf, withState } from '../session/session.js'
import { eventsOf, type SessionEvent } from '../session/steps.js'
import type { Need } from '../state/loaded.js'
import type { NotLoaded } from '../state/needs.js'
import { refOf } from '../state/refs.js'
import { objectAt, type State } from '../state/state.js'
import type { Tracked } from '../state/tracked.js'
import { deepFreeze } from '../values/stored.js'
import { keysToRespell } from './lookalikes.js'

/** An action that the reducer has taken. */
export interface Reduced {
  readonly session: Session
  /** As it is told to listeners: a log of these replays on any equal session. */
  readonly action: KnownAction
  events(): SessionEvent[]
  /** For each add and merge in the action, the refs of the objects at the top of its data. */
  subjects(): { readonly origin: string | undefined; readonly refs: string[] }[]
}

class Taken implements Reduced {
  constructor(
    readonly session: Session,
    readonly action: KnownAction,
    private readonly outcome: Transition,
  ) {}

  events(): SessionEvent[] {
    return eventsOf(this.outcome)
  }

  subjects(): ReturnType<Reduced['subjects']> {
    const { state, subjects = [] } = this.outcome
    return subjects.map(({ origin, slots }) => ({
      origin,
      // A later action of the same batch may have pruned one.
      refs: slots
        .map((slot) => state.objects.get(slot))
        .filter((object) => object !== undefined)
        .map(refOf),
    }))
  }
}

keepHiddenClass(new Taken({} as Session, {} as KnownAction, {} as Transition))

function reducedFrom(session: Session, action: KnownAction, outcome: Transition): Reduced {
  return new Taken(withState(session, outcome.state), action, outcome)
}

/** The action must be checked already. Throws if it is refused. */
export function tryReduce(session: Session, action: KnownAction, isStrict = false): Reduced | NotLoaded {
  const state = stateOf(session)
  const outcome = transition(state, action, isStrict)
  return 'needs' in outcome ? outcome : reducedFrom(session, bindReads(state, action), outcome)
}

/** A plan, along with what its session needs to take in the results. */
export class PlannedFlush {
  readonly #planned: State
  readonly #flush: Flush

  private constructor(planned: State, flush: Flush) {
    this.#planned = planned
    this.#flush = flush
  }

  /** `earlier` is given back if the session has only begun a transaction since. Throws if the plan is refused. */
  static of(session: Session, earlier?: PlannedFlush): PlannedFlush | NotLoaded {
    const state = stateOf(session)
    if (earlier !== undefined && isSameButForTransaction(earlier.#planned, state)) return earlier
    const flush = planFlush(state)
    return 'needs' in flush ? flush : new PlannedFlush(state, flush)
  }

  get plan(): Plan {
    return this.#flush.plan
  }

  /** For callers and listeners. */
  get frozenPlan(): Plan {
    return deepFreeze(this.plan)
  }

  /** Even with nothing to write, the cascade may drop pending objects. */
  get changesSession(): boolean {
    return this.plan.steps.length > 0 || this.#flush.state !== this.#planned
  }

  /** @internal */
  get written(): Tracked[] {
    const { state, written } = this.#flush
    return written.map((slot) => objectAt(state, slot))
  }

  /** The session, which must be the planned one, once the database has answered. */
  finish(session: Session, results: FlushResults): Reduced {
    const outcome = transitionByFlush(stateOf(session), this.#flush, results)
    return reducedFrom(session, { type: 'varve/flushed', payload: { results } }, outcome)
  }

  /** The new keys that the database may have stored in another spelling. */
  keysToRespell(flushed: Session): Need[] {
    return keysToRespell(this.#flush.state, stateOf(flushed))
  }
}

const OF_TRANSACTION: readonly (keyof State)[] = ['revision', 'transaction', 'lastFlush']

function isSameButForTransaction(a: State, b: State): boolean {
  if (a === b) return true
  let field: keyof State
  for (field in a) if (a[field] !== b[field] && !OF_TRANSACTION.includes(field)) return false
  return true
}
