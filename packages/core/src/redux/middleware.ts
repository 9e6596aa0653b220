// A reducer for a Redux store. Work on the database runs beside it, and reports back as a log of actions.
import { type Action, isOutcome, type KnownAction } from '../actions/action.js'
import { checkAction } from '../actions/check.js'
import { type ErrorCode, VarveError } from '../errors.js'
import { isUndoable } from '../reduce/history.js'
import type { Schema } from '../schema/schema.js'
import { createSession } from '../session/create.js'
import { isSession, type Session, stateOf } from '../session/session.js'
import { reduce } from '../session/steps.js'
import { isPlainObject, type Stored } from '../values/stored.js'

/** A {@link VarveError} as plain data. */
export interface Refusal {
  /** The type of the refused action, or `varve/workEnded` for an error in the work of a thunk. */
  readonly action: string
  readonly code: ErrorCode
  readonly message: string
  readonly entity?: string
  readonly key?: readonly Stored[]
  readonly attribute?: string
  readonly constraint?: string
  readonly path?: string
}

/** The state that the reducer from {@link createReducer} keeps. */
export interface ReduxState<S extends Schema = Schema> {
  readonly session: Session<S>
  /** Why the last action or work was refused, until one is accepted. */
  readonly error: Refusal | null
  /** Not null while a thunk is at work. Its content is not for reading. */
  readonly working: object | null
}

/** Without the intersection, TypeScript cannot infer the state when `createReducer` is called inside `configureStore`. */
export type SessionReducer<S extends Schema> = object &
  ((state: ReduxState<S> | undefined, action: { readonly type: string }) => ReduxState<S>)

interface Working {
  /** The session that the work began with. */
  readonly start: Session
  /** The edits that Redux has accepted since. */
  readonly edits: readonly KnownAction[]
}

/** The payload of `varve/workEnded`. */
interface WorkReport {
  /** What the work did to `start`, and then the edits made meanwhile. Absent if it failed and left nothing. */
  readonly log?: readonly Action[]
  /** How many of those edits the log accounts for. */
  readonly edits: number
  readonly error?: Refusal
}

const WORK_BEGAN = 'varve/workBegan'
const WORK_ENDED = 'varve/workEnded'

function refusalOf(action: string, error: unknown): Refusal {
  if (!(error instanceof VarveError)) throw error
  const { code, message, entity, key, attribute, constraint, path } = error
  const details = Object.entries({ entity, key, attribute, constraint, path })
  return { action, code, message, ...Object.fromEntries(details.filter(([, value]) => value !== undefined)) }
}

/** How a thunk tells the reducer of its work. */
export const thunkActions = {
  began: (): Action => ({ type: WORK_BEGAN }),
  editsSinceBegan: ({ working }: ReduxState): readonly KnownAction[] =>
    (working as Working | null)?.edits ?? [],
  /** `log` covers the first `edits` of those. A failure with no `action` is that of the work itself. */
  ended(
    log: readonly Action[],
    edits: number,
    failures: readonly { action?: string; cause: unknown }[],
  ): Action {
    const failure = failures.find(({ cause }) => cause instanceof VarveError)
    const error = failure && refusalOf(failure.action ?? WORK_ENDED, failure.cause)
    const report: WorkReport = { ...(log.length > 0 && { log }), edits, ...(error && { error }) }
    return { type: WORK_ENDED, payload: report }
  },
}

/**
 * A reducer for Redux, starting from a session or from an empty one of a schema. It ignores actions of other slices.
 * An action that it refuses leaves `session` as it was and sets `error`.
 *
 * @example
 * configureStore({ reducer: { varve: createReducer(schema) } })
 */
export function createReducer<S extends Schema>(start: S | Session<S>): SessionReducer<S> {
  const session = isSession(start) ? (start as Session<S>) : createSession(start as S)
  const initial: ReduxState<S> = { session, error: null, working: null }
  return (state = initial, action) => {
    if (!action.type.startsWith('varve/')) return state
    try {
      return next(state as unknown as ReduxState, action) as unknown as ReduxState<S>
    } catch (error) {
      return { ...state, error: refusalOf(action.type, error) }
    }
  }
}

function next(state: ReduxState, given: { readonly type: string; readonly payload?: unknown }): ReduxState {
  const working = state.working as Working | null
  if (given.type === WORK_ENDED) return endWork(state.session, working, given.payload)
  if (given.type === WORK_BEGAN) return { ...state, working: { start: state.session, edits: [] } }
  const action = working && checkAction(stateOf(state.session).model, given)
  if (action !== null) checkRepeatable(action, working!)
  const session = reduce(state.session, given as Action)
  if (session === state.session) return state.error === null ? state : { ...state, error: null }
  return { session, error: null, working: working && { ...working, edits: [...working.edits, action] } }
}

/** An action that arrives during work will be applied again on top of it, and must mean the same there. */
function checkRepeatable(action: KnownAction, { edits }: Working): void {
  const steps = { 'varve/undo': 0, 'varve/redo': 0 }
  if (action.type === 'varve/undo' || action.type === 'varve/redo') {
    for (const edit of edits) {
      if (edit.type === 'varve/undo' || edit.type === 'varve/redo') {
        steps[edit.type]--
        steps[edit.type === 'varve/undo' ? 'varve/redo' : 'varve/undo']++
      } else if (isUndoable(edit)) {
        steps['varve/undo']++
        steps['varve/redo'] = 0
      }
    }
    if (steps[action.type] > 0) return
  } else if (!isOutcome(action)) return
  throw new VarveError(
    'invalid-action',
    `${action.type} would change what a thunk is working on, and may be writing. Wait until it has ended.`,
  )
}

function endWork(current: Session, working: Working | null, report: unknown): ReduxState {
  if (working === null || !isPlainObject(report) || !Array.isArray(report['log'] ?? []))
    throw new VarveError('invalid-action', `Only a thunk from createThunk() reports ${WORK_ENDED}.`)
  const { log, edits, error = null } = report as unknown as WorkReport
  const ended = { session: current, error, working: null }
  if (log === undefined) return ended
  try {
    ended.session = log.reduce(reduce, working.start)
  } catch (cause) {
    return { ...ended, error: refusalOf(WORK_ENDED, cause) }
  }
  // A middleware may have held the report back while more edits came.
  for (const edit of working.edits.slice(edits)) {
    try {
      ended.session = reduce(ended.session, edit)
    } catch (cause) {
      ended.error = refusalOf(edit.type, cause)
    }
  }
  return ended
}
