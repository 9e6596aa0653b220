// The way of an action from the caller, through the middleware, to the dispatcher.
import { type Action, type Schema, type Session, VarveError } from 'varve'
import { checkAction, isOutcome, type KnownAction, StrictWork } from '#core'
import { rereadChangedRows } from './apply-changes.js'
import type { Nesting } from './nesting.js'
import type { Middleware } from './options.js'

type Dispatch = (action: Action) => Promise<Session>
type Api = Parameters<Middleware<Schema>>[0]

/** Runs code as a part of the edit that holds the turn, on a runtime that cannot tell so by itself. */
interface RunningEdit {
  resume?: (<T>(work: () => T) => T) | undefined
}

export class MiddlewareChain {
  private constructor(
    readonly nesting: Nesting,
    readonly dispatch: Dispatch,
    private readonly middleware: readonly Middleware<Schema>[],
    private readonly running: RunningEdit,
  ) {}

  static to(nesting: Nesting): MiddlewareChain {
    const running: RunningEdit = {}
    const dispatch: Dispatch = (action) =>
      running.resume === undefined ? deliver(nesting, action) : running.resume(() => deliver(nesting, action))
    return new MiddlewareChain(nesting, dispatch, [], running)
  }

  /** Those that are not in the chain yet. */
  lacking(middleware: readonly Middleware<Schema>[] = []): Middleware<Schema>[] {
    return middleware.filter((each) => !this.middleware.includes(each))
  }

  /** The same, with more middleware in front. */
  behind(middleware: readonly Middleware<Schema>[], api: Api): MiddlewareChain {
    if (middleware.length === 0) return this
    const first = middleware.reduceRight((next, each) => each(api)(next), this.dispatch)
    const dispatch: Dispatch = async (action) => {
      StrictWork.noteDispatch(action)
      return first(action)
    }
    return new MiddlewareChain(this.nesting, dispatch, [...middleware, ...this.middleware], this.running)
  }

  /** For a caller who holds the turn, and keeps it through the middleware, so that nothing comes between. */
  readonly sendInTurn = (action: KnownAction): Promise<unknown> | undefined => {
    const { nesting, running } = this
    const { dispatcher } = nesting
    if (this.middleware.length === 0) return dispatcher.dispatch(action, nesting.isStrict)
    return dispatcher.turns.hold(() => {
      const outer = running.resume
      running.resume = dispatcher.turns.resumer()
      return this.dispatch(action).finally(() => (running.resume = outer))
    })
  }
}

/** Not async: whoever waits for the unfinished calls must hold the very promise that the caller was given. */
function deliver(nesting: Nesting, given: Action): Promise<Session> {
  const { dispatcher, isStrict } = nesting
  try {
    const action = checkAction(dispatcher.model, given)
    if (isOutcome(action))
      throw new VarveError(
        'invalid-action',
        `Only the store itself reports ${action.type}. Call its method instead.`,
      )
    const apply = (): Promise<void> | undefined => dispatcher.dispatch(action, isStrict)
    return nesting.inTurn(
      () =>
        (rereadChangedRows(dispatcher, action)?.then(apply) ?? apply())?.then(() => dispatcher.session) ??
        dispatcher.session,
    )
  } catch (error) {
    return Promise.reject(error as Error)
  }
}
