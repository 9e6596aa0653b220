// Joins what the stores of a run do with what its transactions do, and passes both to the tape.
import type { KnownAction } from '../../../core/src/actions/action.js'
import { VarveError } from '../../../core/src/errors.js'
import type { Plan } from '../../../core/src/plan/plan.js'
import { planFlush } from '../../../core/src/plan/planner.js'
import { type Session, stateOf } from '../../../core/src/session/session.js'
import { reviveError, storeError } from '../format/errors.js'
import type { Answer, Request } from '../format/steps.js'
import type { Place, Script, Tape } from '../tape/tape.js'
import { Sessions } from './sessions.js'

interface Holder {
  getState(): Session
}

/** The object that an answer shares with the action that reports it. */
function dataOf({ batches, results }: Answer): object | undefined {
  return batches?.[0] ?? results
}

function hasPlan(store: Holder, plan: Plan): boolean {
  try {
    return planFlush(stateOf(store.getState())).plan === plan
  } catch {
    return false
  }
}

export class Run {
  readonly #stores = new Set<Holder>()
  readonly #cleanups: (() => void)[] = []
  readonly #sessions = new Sessions()
  readonly #unreported = new WeakMap<object, (place: Place) => void>()
  #isOver = false

  constructor(
    readonly tape: Tape,
    /** Present when there is no live database. */
    readonly script: Script | undefined,
  ) {}

  #checkNotOver(): void {
    if (this.#isOver)
      throw new VarveError('transaction-ended', 'This fixture is closed. Is an await missing before close()?')
  }

  /** Returns `cleanup`, which it also calls when the run ends. */
  atEnd(cleanup: () => void): () => void {
    this.#cleanups.push(cleanup)
    return cleanup
  }

  end(): void {
    this.#isOver = true
    this.#stores.clear()
    for (const cleanup of this.#cleanups) cleanup()
  }

  /** One call on the database. `perform` makes it on the live one, if there is one. */
  async call(request: Request, perform?: () => Promise<Answer>): Promise<Answer> {
    this.#checkNotOver()
    this.tape.checkNotFailed()
    const { script } = this
    if (script !== undefined) {
      const answer = await script.answer(request)
      this.#expectReport(request, answer, script.placed)
      if (answer.error !== undefined) throw reviveError(answer.error)
      return answer
    }
    const [outcome] = await Promise.allSettled([perform!()])
    const answer = outcome.status === 'fulfilled' ? outcome.value : { error: storeError(outcome.reason) }
    this.#expectReport(request, answer, this.tape.answered({ ...request, ...answer }))
    if (outcome.status === 'rejected') throw outcome.reason
    return answer
  }

  #expectReport({ plan }: Request, answer: Answer, place: (place: Place) => void): void {
    const data = dataOf(answer)
    if (data !== undefined) return void this.#unreported.set(data, place)
    // No action reports a write that failed, and yet its plan is of some session.
    const store = plan && [...this.#stores].findLast((each) => hasPlan(each, plan))
    if (store !== undefined) place(this.#sessions.advance(store, store.getState(), store.getState()))
  }

  /** The `action` hook. An action that only reports a call shares that call's step. */
  applied(store: Holder, action: KnownAction, before: Session, after: Session): void {
    this.#stores.add(store)
    const place = this.#sessions.advance(store, before, after, action)
    const data =
      action.type === 'varve/loaded' || action.type === 'varve/flushed' ? dataOf(action.payload) : undefined
    const report = data && this.#unreported.get(data)
    if (report === undefined) return this.tape.applied(action, place)
    this.#unreported.delete(data!)
    report({ ...place, overwrite: action.type === 'varve/loaded' && action.payload.overwrite })
  }
}
