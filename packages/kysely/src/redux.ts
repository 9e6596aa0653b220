// The effect side of `createReducer`: runs work on a store, and reports to Redux what that did to the session.
import type { Action } from '../../core/src/actions/action.js'
import { kindOf, VarveError } from '../../core/src/errors.js'
import {
  type Refusal,
  refusalOf,
  type ReduxState,
  WORK_BEGAN,
  WORK_ENDED,
  type Working,
  type WorkReport,
} from '../../core/src/history/redux.js'
import type { Schema } from '../../core/src/schema/schema.js'
import { isSession, type Session } from '../../core/src/session/session.js'
import { reduce } from '../../core/src/session/steps.js'
import { NeedsRows } from '../../core/src/state/needs.js'
import { hasFlushedWork } from '../../core/src/state/state.js'
import type { Database, TablesOr } from './database.js'
import { checkFunction, type StoreOptions } from './store/options.js'
import { type Store, StoreValue } from './store/store.js'
import { LiveTransaction } from './store/transaction.js'
import type { Unit } from './store/unit.js'

type Dispatch = (action: Action) => unknown
type Work = (store: Store) => unknown

interface Outcome {
  readonly session: Session
  /** The actions that lead to `session`. */
  readonly log: readonly Action[]
  readonly result?: unknown
  readonly failure?: { readonly cause: unknown }
}

/** For each Redux store that is busy, the end of its last thunk. */
const queues = new WeakMap<object, Promise<unknown>>()

/**
 * Ties a database to the state of `createReducer`. The result makes a Redux thunk of some work on a store, which is
 * one transaction. Unflushed edits are written only if the work flushes or commits. Thunks run one after another.
 *
 * @example
 * const withStore = createThunk(db, (state: RootState) => state.varve)
 * await redux.dispatch(withStore((store) => store.commit()))
 */
export function createThunk<DB, Root, S extends Schema>(
  db: Database<DB>,
  select: (state: Root) => ReduxState<S>,
): <T>(
  work: (store: Store<S, TablesOr<DB, S>>) => Promise<T> | T,
  options?: StoreOptions<S>,
) => (dispatch: Dispatch, getState: () => Root) => Promise<T> {
  return (work, options) => (dispatch, getState) => {
    const start = (): Promise<never> =>
      runBeside(db as Database, work as never, options as never, dispatch, () =>
        checkSlice(select(getState())),
      ) as Promise<never>
    const result = queues.get(getState)?.then(start) ?? start()
    const leave = (): void => void (queues.get(getState) === end && queues.delete(getState))
    const end: Promise<void> = result.then(leave, leave)
    queues.set(getState, end)
    return result
  }
}

function checkSlice(selected: unknown): ReduxState {
  if (isSession((selected as Partial<ReduxState> | undefined)?.session)) return selected as ReduxState
  throw new VarveError(
    'invalid-option',
    `The selector of createThunk() must return the state of createReducer(), not ${kindOf(selected)}.`,
  )
}

async function runBeside(
  db: Database,
  work: Work,
  options: StoreOptions<Schema> | undefined,
  dispatch: Dispatch,
  slice: () => ReduxState,
): Promise<unknown> {
  checkFunction('A thunk of createThunk()', work)
  const store = db.open(slice().session, options)
  dispatch({ type: WORK_BEGAN })
  const outcome = await runOn(store, work)
  let { session, log } = outcome
  let error = refusalFor(WORK_ENDED, outcome)
  // The edits that Redux took meanwhile go on top. A commit has expired all, so one may now need rows.
  let edits = 0
  for (let edit; log.length > 0 && (edit = (slice().working as Working | null)?.edits[edits]); edits++) {
    const again = applyPurely(session, edit) ?? (await runOn(db.open(session), dispatching(edit)))
    session = again.session
    log = log.concat(again.log)
    error ??= refusalFor(edit.type, again)
  }
  const report: WorkReport = { ...(log.length > 0 && { log }), edits, ...(error && { error }) }
  dispatch({ type: WORK_ENDED, payload: report })
  if (outcome.failure !== undefined) throw outcome.failure.cause
  return outcome.result
}

function refusalFor(action: string, { failure }: Outcome): Refusal | undefined {
  return failure?.cause instanceof VarveError ? refusalOf(action, failure.cause) : undefined
}

function dispatching(action: Action): Work {
  return (store) => store.dispatch(action)
}

/** Undefined if the edit needs rows. */
function applyPurely(session: Session, edit: Action): Outcome | undefined {
  try {
    return { session: reduce(session, edit), log: [edit] }
  } catch (cause) {
    return cause instanceof NeedsRows ? undefined : { session, log: [], failure: { cause } }
  }
}

/** After a failure, the outcome is what the last commit left. */
async function runOn(store: Store, work: Work): Promise<Outcome> {
  const unit = StoreValue.unitOf(store as unknown as StoreValue)
  const log: Action[] = []
  let durable = { session: unit.session, length: 0 }
  unit.onAction = (action) => {
    if (action.type !== 'varve/began') log.push(action)
    if (action.type === 'varve/committed') durable = { session: unit.session, length: log.length }
  }
  try {
    const result = await store.withoutAutoflush(async () => {
      const returned = await work(store)
      await unit.turns.drain()
      return returned
    })
    await unit.turns.takeLast(() => endTransaction(unit))
    return { session: unit.session, log, result }
  } catch (cause) {
    await unit.turns.takeLast(() => unit.abandon('any'))
    return { session: durable.session, log: log.slice(0, durable.length), failure: { cause } }
  }
}

/** Redux keeps a session for as long as it likes, so that session must hold no connection. */
async function endTransaction(unit: Unit): Promise<void> {
  const { state } = unit
  if (state.lastFlush !== undefined || state.savepoints.length > 0) return unit.commit()
  // Nothing was flushed, so the edits stay pending and what was loaded stays trusted.
  await LiveTransaction.continuing(state, unit.source)?.commit(state)
  if (hasFlushedWork(state)) await unit.apply({ type: 'varve/committed' })
}
