import type { Action, KnownAction } from '../../../core/src/actions/action.js'
import { checkAction } from '../../../core/src/actions/check.js'
import { VarveError } from '../../../core/src/errors.js'
import type { Model } from '../../../core/src/schema/model.js'
import { Schema } from '../../../core/src/schema/schema.js'
import type { Session } from '../../../core/src/session/session.js'
import { isPlainObject } from '../../../core/src/values/stored.js'
import { type Database, DatabaseValue } from '../../../kysely/src/database.js'
import type { Recovery, Source } from '../../../kysely/src/run/backend.js'
import type { Middleware, StoreOptions } from '../../../kysely/src/store/options.js'
import { StoreValue } from '../../../kysely/src/store/store.js'
import { TapedBackend } from './backend.js'
import type { Run } from './run.js'

interface Applied {
  readonly store: StoreValue
  readonly action: KnownAction
  readonly before: Session
  readonly session: Session
}

export function sourceOf(database: DatabaseValue): Source {
  let found: Source | undefined
  DatabaseValue.rewire(database, (source) => (found = source))
  return found!
}

function tapedSource(run: Run, model: Model, live: Source | undefined, isJoined: boolean): Source {
  let transactions = 0
  return {
    ...live,
    // An identity of its own keeps a session from going on in a transaction that the tape does not see.
    identity: {},
    isJoined,
    open(options) {
      if (options.model === model) return new TapedBackend(run, ++transactions, model, live?.open(options))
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
  let checked: KnownAction
  try {
    checked = checkAction(model, action)
  } catch {
    return action
  }
  return run.tape.dispatching(checked)
}

/** A handle whose actions and calls all pass through a run. It has the listeners of the live one. */
export function tapedDatabase(
  schema: Schema,
  run: Run,
  live: DatabaseValue | undefined,
  isJoined: boolean,
): Database {
  const model = Schema.modelOf(schema)
  const source = tapedSource(run, model, live && sourceOf(live), isJoined)
  const newHandle = (like: DatabaseValue): DatabaseValue => DatabaseValue.rewire(like, () => source)
  const inner = newHandle(live ?? new DatabaseValue(source))
  const plain = inner as unknown as Database

  const last: Middleware<Schema> = () => (next) => async (action) => next(adapted(run, model, action))
  const withLast = <T extends StoreOptions<Schema>>(options: T = {} as T): T => {
    const { middleware = [] } = Object(options) as T
    return isPlainObject(options) && Array.isArray(middleware)
      ? { ...options, middleware: [...middleware, last] }
      : options
  }
  // The live handle shares its listeners with this one, and may outlive it.
  const on: DatabaseValue['on'] = (...given) => run.atEnd(inner.on(...given))
  on(schema, 'action', ({ store, action, before, session }: Applied) => {
    if (StoreValue.unitOf(store).source === source) run.applied(store, action, before, session)
  })
  const overrides: Pick<DatabaseValue, 'on' | 'open' | 'transaction'> & { dispatch: unknown } = {
    on,
    open: (start, options) => inner.open(start, withLast(options)),
    transaction: (start, work, options) => inner.transaction(start, work, withLast(options)),
    dispatch: async (session: Session, action: Action) =>
      plain.dispatch(session, adapted(run, model, action)),
  }
  return Object.assign(newHandle(inner), overrides) as unknown as Database
}
