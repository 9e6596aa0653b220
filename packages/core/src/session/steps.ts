// The reducer and the planner as callers see them.
import type { Action } from '../actions/action.js'
import { checkAction } from '../actions/check.js'
import type { Plan } from '../plan/plan.js'
import { planFlush } from '../plan/planner.js'
import { transition, type Transition } from '../reduce/reduce.js'
import type { EntityName, Ref } from '../schema/infer.js'
import type { Schema } from '../schema/schema.js'
import type { EventType } from '../state/lifecycle.js'
import { loadedOrThrow } from '../state/needs.js'
import { refOf } from '../state/refs.js'
import { objectAt } from '../state/state.js'
import { deepFreeze } from '../values/stored.js'
import { type Session, stateOf, withState } from './session.js'

/** Something that happened to one object. Checking `entity` narrows the type of `ref`. */
export type SessionEvent<S extends Schema = Schema> = {
  [E in EntityName<S>]: { readonly type: EventType; readonly entity: E; readonly ref: Ref<E> }
}[EntityName<S>]

/** The outcome of one action. */
export interface Outcome<S extends Schema = Schema> {
  readonly session: Session<S>
  readonly events: readonly SessionEvent<S>[]
}

export function eventsOf<S extends Schema>({ state, events }: Transition): SessionEvent<S>[] {
  return Array.from({ length: events.length / 2 }, (_, at) => {
    const object = objectAt(state, events[2 * at + 1] as number)
    return { type: events[2 * at], entity: object.entity.name, ref: refOf(object) } as SessionEvent<S>
  })
}

function apply(session: unknown, action: Action): Transition {
  const state = stateOf(session)
  return loadedOrThrow(transition(state, checkAction(state.model, action)))
}

/**
 * The reducer. It throws a {@link VarveError} for an action that it refuses, with the code `not-loaded` for one that
 * needs rows. An action that changes nothing returns the same session.
 *
 * @example
 * reduce(session, actions.delete(author))
 */
export function reduce<S extends Schema>(session: Session<S>, action: Action): Session<S> {
  return withState(session, apply(session, action).state, 'reduce')
}

/** Like {@link reduce}, with the events of the action. */
export function reduceWithEvents<S extends Schema>(session: Session<S>, action: Action): Outcome<S> {
  const outcome = apply(session, action)
  return { session: withState(session, outcome.state), events: eventsOf(outcome) }
}

/**
 * What a flush of this session would write, as frozen plain data. It throws `not-loaded` if that depends on rows
 * that the session lacks.
 *
 * @example
 * plan(session).steps.length === 0 // nothing to write
 */
export function plan<S extends Schema>(session: Session<S>): Plan {
  return deepFreeze(loadedOrThrow(planFlush(stateOf(session))).plan)
}
