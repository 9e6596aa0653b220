// Runs a recording through the reducer and the planner alone, with none of the code that made it.
import type { Plan } from '../../core/src/plan/plan.js'
import type { Schema } from '../../core/src/schema/schema.js'
import type { Session } from '../../core/src/session/session.js'
import { plan as planOf, type SessionEvent, reduceWithEvents } from '../../core/src/session/steps.js'
import { VarveError } from '../../core/src/errors.js'
import { firstDifference } from './compare/difference.js'
import { divergenceError } from './compare/divergence.js'
import { schemaOf } from './format/schema.js'
import { sessionFrom } from './format/snapshot.js'
import { actionOf, type Recording, type Step } from './format/steps.js'

/** One step, run again. A step that touches no session has neither `before` nor `after`. */
export interface Frame {
  readonly at: number
  readonly step: Step
  readonly schema: Schema
  readonly before?: Session
  readonly after?: Session
  readonly events: readonly SessionEvent[]
}

/** Throws `replay-divergence` at the first plan that is not reproduced, or action that is refused. */
export function* rerun(file: string, { schema: description, steps }: Recording): Generator<Frame> {
  const schema = schemaOf(description)
  const sessions = new Map<number, Session>()
  for (const [at, step] of steps.entries()) {
    const attempt = <T>(what: string, work: () => T): T => {
      try {
        return work()
      } catch (error) {
        if (!(error instanceof VarveError)) throw error
        throw divergenceError({ file, steps, at, problem: `${what}. ${error.message}` })
      }
    }
    const restore = (snapshot: Step['from']): Session | undefined =>
      snapshot &&
      attempt('its session cannot be read', () => sessionFrom(schema, snapshot, sessions.get(step.session!)))
    if (step.session === undefined && step.results === undefined) {
      yield { at, step, schema, events: [] }
      continue
    }
    const before = restore(step.from) ?? sessions.get(step.session!)
    if (before === undefined)
      throw divergenceError({ file, steps, at, problem: 'no step has begun its session.' })
    if (step.plan !== undefined) {
      const actual: { plan: Plan } = {
        plan: attempt('the planner refuses the session', () => planOf(before)),
      }
      const recorded = { plan: step.plan }
      if (firstDifference(recorded, actual) !== undefined)
        throw divergenceError({
          file,
          steps,
          at,
          problem: 'the recorded plan is not reproduced.',
          recorded,
          actual,
        })
    }
    const action = step.to === undefined ? actionOf(step) : undefined
    const { session: after, events } =
      action === undefined
        ? { session: restore(step.to) ?? before, events: [] }
        : attempt('the reducer refuses its action', () => reduceWithEvents(before, action))
    sessions.set(step.session!, after)
    yield { at, step, schema, before, after, events }
  }
}
