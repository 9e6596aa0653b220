import { type Action, type Schema, type Session, VarveError } from 'varve'
import type { Database, Middleware } from 'varve/kysely'
import { checkAction, isPlainObject, type KnownAction, type Model, modelOf } from '#core'
import {
  DatabaseValue,
  type IsolationOptions,
  Listeners,
  type Recovery,
  type Source,
  type StoreOptions,
} from '#kysely'
import { TapedBackend } from './backend.js'
import type { Run } from './run.js'
import { watchHandle, watchStore } from './watch-reads.js'

interface Applied {
  readonly store: { getState(): Session }
  readonly action: KnownAction
  readonly before: Session
  readonly session: Session
}

function tapedSource(run: Run, schema: Schema, live: Source | undefined, isJoined: boolean): Source {
  const model = modelOf(schema)
  return {
    ...live,
    // An identity of its own keeps a session from going on in a transaction that the tape does not see.
    identity: {},
    isJoined,
    enter: (session) => (session.schema === schema ? run.enter(session) : session),
    open(options) {
      const { surroundings } = run.options
      if (surroundings !== undefined) surroundings.hasBeginHook ||= options.onBegin !== undefined
      if (options.model === model) return new TapedBackend(run, run.opened(), model, live?.open(options))
      throw new VarveError(
        'schema-mismatch',
        'This fixture was opened with another schema. Open one for each schema.',
      )
    },
    async recover(olderThanMs) {
      const { result } = await run.call({ call: 'recover' }, async () => ({
        result: await live!.recover(olderThanMs),
      }))
      return result as Recovery
    },
  }
}

/** Leaves a malformed action for the store to refuse. */
function adapted(run: Run, model: Model, action: Action): Action {
  run.options.checkCaller?.()
  let checked: KnownAction
  try {
    checked = checkAction(model, action)
  } catch {
    return action
  }
  return run.tape.dispatching(checked)
}

/** What a handle is made of. In a replay there is no source, and nobody listens yet. */
export interface Parts {
  readonly source?: Source | undefined
  readonly listeners?: Listeners | undefined
  readonly defaults?: IsolationOptions | undefined
  readonly isJoined: boolean
}

/** A handle whose actions and calls all pass through a run. */
export function tapedDatabase(schema: Schema, run: Run, parts: Parts): Database {
  const model = modelOf(schema)
  const source = tapedSource(run, schema, parts.source, parts.isJoined)
  const listeners = new WeakMap([[schema, new Listeners(parts.listeners)]])
  const inner = new DatabaseValue(source, parts.defaults, listeners)
  const plain = inner as unknown as Database

  const last: Middleware<Schema> = () => (next) => async (action) => next(adapted(run, model, action))
  const withLast = <T extends StoreOptions<Schema>>(options: T = {} as T): T => {
    const { middleware = [] } = Object(options) as T
    return isPlainObject(options) && Array.isArray(middleware)
      ? { ...options, middleware: [...middleware, last] }
      : options
  }
  const watch = <T extends object>(store: T): T => watchStore(store, run.tape, model)
  inner.on(schema, 'action', ({ store, action, before, session }: Applied) =>
    run.applied(store, action, before, session),
  )
  const overrides: Pick<DatabaseValue, 'open' | 'transaction'> & { dispatch: unknown } = {
    open: (start, options) => watch(inner.open(start, withLast(options))),
    transaction: (start, work, options) =>
      inner.transaction(
        start,
        typeof work === 'function' ? (store) => work(watch(store)) : work,
        withLast(options),
      ),
    dispatch: async (session: Session, action: Action) =>
      plain.dispatch(session, adapted(run, model, action)),
  }
  const handle = Object.assign(new DatabaseValue(source, parts.defaults, listeners), overrides)
  return watchHandle(handle, run.tape, model) as unknown as Database
}
