// The effect side of `createReducer`: runs work on a store, and reports to Redux what that did to the session.
import { type Action, isSession, type ReduxState, type Schema, type Session, VarveError } from 'varve'
import { kindOf, type KnownAction, thunkActions, tryReduce } from '#core'
import type { Database, TablesOr } from './database.js'
import type { Dispatcher } from './dispatcher.js'
import { checkFunction, type StoreOptions } from './options.js'
import { type Store, StoreValue } from './store.js'
import { LiveTransaction } from './transaction.js'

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
  dispatch(thunkActions.began())
  const outcome = await runOn(store, work)
  let { session, log } = outcome
  const failures: { action?: string; cause: unknown }[] = outcome.failure ? [outcome.failure] : []
  // The edits that Redux took meanwhile go on top. A commit has expired all, so one may now need rows.
  let edits = 0
  for (let edit; log.length > 0 && (edit = thunkActions.editsSinceBegan(slice())[edits]); edits++) {
    const again = applyPurely(session, edit) ?? (await runOn(db.open(session), dispatching(edit)))
    session = again.session
    log = log.concat(again.log)
    if (again.failure !== undefined) failures.push({ action: edit.type, ...again.failure })
  }
  dispatch(thunkActions.ended(log, edits, failures))
  if (outcome.failure !== undefined) throw outcome.failure.cause
  return outcome.result
}

function dispatching(action: Action): Work {
  return (store) => store.dispatch(action)
}

/** Undefined if the edit needs rows. */
function applyPurely(session: Session, edit: KnownAction): Outcome | undefined {
  try {
    const reduced = tryReduce(session, edit)
    return 'needs' in reduced ? undefined : { session: reduced.session, log: [edit] }
  } catch (cause) {
    return { session, log: [], failure: { cause } }
  }
}

/** After a failure, the outcome is what the last commit left. */
async function runOn(store: Store, work: Work): Promise<Outcome> {
  const dispatcher = StoreValue.dispatcherOf(store as unknown as StoreValue)
  const log: Action[] = []
  let durable = { session: dispatcher.session, length: 0 }
  dispatcher.onAction = (action) => {
    if (action.type !== 'varve/began') log.push(action)
    if (action.type === 'varve/committed') durable = { session: dispatcher.session, length: log.length }
  }
  try {
    const result = await store.withoutAutoflush(async () => {
      const returned = await work(store)
      await dispatcher.turns.drain()
      return returned
    })
    await dispatcher.turns.takeLast(() => endTransaction(dispatcher))
    return { session: dispatcher.session, log, result }
  } catch (cause) {
    await dispatcher.turns.takeLast(() => dispatcher.abandon('any'))
    return { session: durable.session, log: log.slice(0, durable.length), failure: { cause } }
  }
}

/** Redux keeps a session for as long as it likes, so that session must hold no connection. */
async function endTransaction(dispatcher: Dispatcher): Promise<void> {
  const { progress } = dispatcher
  if (progress.lastFlush !== undefined || progress.savepoints > 0) return dispatcher.commit()
  // Nothing was flushed, so the edits stay pending and what was loaded stays trusted.
  await LiveTransaction.continuing(progress, dispatcher.source)?.commit(progress)
  if (progress.hasFlushedWork) await dispatcher.report({ type: 'varve/committed' })
}
