// Runs a recording through the reducer and the planner alone, with none of the code that made it.
import { reduce, type Schema, type Session, type SessionEvent, VarveError } from 'varve'
import {
  checkAction,
  type KnownAction,
  modelOf,
  type NotLoaded,
  PlannedFlush,
  Progress,
  restoreSchema,
  restoreSnapshot,
  tryReduce,
} from '#core'
import { type Diverge, divergenceError } from './compare/divergence.js'
import { actionOf, type Recording, requestOf, type Step } from './format/steps.js'
import { Replay } from './replay/replay.js'

/** One step, run again. A step that touches no session has neither `before` nor `after`. */
export interface Frame {
  readonly at: number
  readonly step: Step
  readonly schema: Schema
  readonly before?: Session
  readonly after?: Session
  readonly events: readonly SessionEvent[]
}

/** Throws `replay-divergence` at the first flush whose writes are not reproduced, or action that is refused. */
export function* rerun(file: string, recording: Recording): Generator<Frame> {
  const { steps } = recording
  const schema = restoreSchema(recording.schema)
  const diverge: Diverge = (divergence) => {
    throw divergenceError({ file, steps, ...divergence })
  }
  const replay = new Replay(modelOf(schema), recording, 'steps', {
    diverge,
    otherWrites: 'the recorded plan is not reproduced.',
    recordedRef: (ref) => ref,
    shown: (request) => request,
  })
  const sessions = new Map<number, Session>()
  const transactions = new Map<number | undefined, number>()

  for (const [at, step] of steps.entries()) {
    const { session: number, call, error } = step
    const transaction = step.transaction ?? transactions.get(number)
    if (transaction !== undefined) transactions.set(number, transaction)
    const attempt = <T>(what: string, work: () => T): T => {
      try {
        return work()
      } catch (thrown) {
        if (!(thrown instanceof VarveError) || thrown.code === 'replay-divergence') throw thrown
        return diverge({ at, problem: `${what}. ${thrown.message}` })
      }
    }
    const restore = (snapshot: Step['from']): Session | undefined =>
      snapshot &&
      attempt('its session cannot be read', () => restoreSnapshot(schema, snapshot, sessions.get(number!)))
    // A flush in several parts is planned as a whole, with the last of them.
    const isRecordedCall =
      call !== undefined &&
      call !== 'recover' &&
      (call !== 'write' || (number === undefined && error !== undefined))
    if (isRecordedCall) replay.answer({ ...requestOf(step), unflushed: step.unflushed, transaction })
    if (number === undefined) {
      yield { at, step, schema, events: [] }
      continue
    }
    const before =
      restore(step.from) ?? sessions.get(number) ?? diverge({ at, problem: 'no step has begun its session.' })
    let current = before
    /** Today's rules may ask for rows that the recorded ones did not. */
    const withRows = <T extends object>(work: () => T | NotLoaded, asked?: string): T => {
      const outcome = work()
      if (!('needs' in outcome)) return outcome
      const needs = new Progress(current).rowFilter.needs(outcome.needs)
      if (transaction === undefined || JSON.stringify(needs) === asked) throw outcome.error()
      const { batches } = replay.answer({ call: 'fetch', transaction, needs }).answer
      current = reduce(current, { type: 'varve/loaded', payload: { needs, batches } })
      return withRows(work, JSON.stringify(needs))
    }
    let action: KnownAction | undefined = step.to === undefined ? actionOf(step) : undefined
    if (call === 'write') {
      const { plan } = attempt('the planner refuses the session', () =>
        withRows(() => PlannedFlush.of(current)),
      )
      const { answer, steps: reached } = replay.answer({ call, transaction, plan })
      replay.checkFlush(transaction!)
      if (reached.at(-1) !== at) diverge({ at, problem: 'the recorded plan is not reproduced.' })
      action = action && { type: 'varve/flushed', payload: { results: answer.results! } }
    }
    const reduced =
      action &&
      attempt('the reducer refuses its action', () =>
        withRows(() => tryReduce(current, checkAction(modelOf(schema), action))),
      )
    const [after, events] = [reduced?.session ?? restore(step.to) ?? current, reduced?.events() ?? []]
    sessions.set(number, after)
    yield { at, step, schema, before, after, events }
  }
  replay.checkEnded()
}
