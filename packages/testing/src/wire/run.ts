// Joins what the stores of a run do with what its transactions do, and passes both to the tape.
import { type Plan, plan, type Session, VarveError } from 'varve'
import { DefaultValues, type KnownAction } from '#core'
import { reviveError, storeError } from '../format/errors.js'
import type { Answer, Match, Request } from '../format/steps.js'
import type { Surroundings } from '../tape/recorder.js'
import type { Place, Script, Tape } from '../tape/tape.js'
import { Sessions } from './sessions.js'

interface HasSession {
  getState(): Session
}

/** The object that an answer shares with the action that reports it. */
function dataOf({ batches, results }: Answer): object | undefined {
  return batches?.[0] ?? results
}

/** Undefined if the planner refuses the session. */
function planOf(store: HasSession): Plan | undefined {
  try {
    return plan(store.getState())
  } catch {
    return undefined
  }
}

export interface RunOptions {
  readonly match: Match
  /** Present when there is no live database. */
  readonly script?: Script | undefined
  /** Present in a recording. */
  readonly surroundings?: Surroundings | undefined
  /** Throws if the code that is running must not act in this run. */
  readonly checkCaller?: (() => void) | undefined
}

export class Run {
  readonly #stores = new Set<HasSession>()
  /** For each session, the store that had it last. */
  readonly #latest = new Map<number, HasSession>()
  readonly #sessionIn = new Map<number, number>()
  /** The transactions that no session has begun in yet. */
  readonly #unbound: number[] = []
  /** The sessions that came from a store, and so hold nothing that the tape has not seen. */
  readonly #seen = new WeakSet<Session>()
  #transactions = 0
  readonly #sessions = new Sessions()
  readonly #unreported = new WeakMap<object, (place: Place) => void>()
  readonly #defaults = new DefaultValues((objects) => this.tape.handedIn(objects))
  #isOver = false

  constructor(
    readonly tape: Tape,
    readonly options: RunOptions,
  ) {}

  #checkNotOver(): void {
    if (this.#isOver)
      throw new VarveError('transaction-ended', 'This fixture is closed. Is an await missing before close()?')
  }

  end(): void {
    this.#isOver = true
    this.#stores.clear()
    this.#latest.clear()
  }

  /** The session to go on with, for one that the caller hands in. */
  enter(session: Session): Session {
    return this.#isOver || this.#seen.has(session) ? session : this.#defaults.applyTo(session)
  }

  /** Numbers a new transaction. */
  opened(): number {
    this.#unbound.push(++this.#transactions)
    return this.#transactions
  }

  /** What the session of a transaction would write next, where a rollback is compared by that. */
  unflushedIn(transaction: number): Plan | undefined {
    const store =
      this.options.match === 'writes' ? this.#latest.get(this.#sessionIn.get(transaction)!) : undefined
    const plan = store && planOf(store)
    return plan?.steps.length ? plan : undefined
  }

  /** One call on the database. `perform` makes it on the live one, if there is one. */
  async call(request: Request, perform?: () => Promise<Answer>): Promise<Answer> {
    this.#checkNotOver()
    this.options.checkCaller?.()
    this.tape.checkNotFailed()
    const exchange = await this.tape.asking(request)
    const { recorded, placed } = exchange
    if (recorded !== undefined) {
      // The file may give the same answer twice, and each is known by its identity.
      const answer = { ...recorded, batches: recorded.batches?.map((batch) => ({ ...batch })) }
      this.#expectReport(request, answer, placed)
      if (answer.error !== undefined) throw reviveError(answer.error)
      return answer
    }
    const [outcome] = await Promise.allSettled([perform!()])
    const answer = outcome.status === 'fulfilled' ? outcome.value : { error: storeError(outcome.reason) }
    exchange.answered(answer)
    this.#expectReport(request, answer, placed)
    if (outcome.status === 'rejected') throw outcome.reason
    return answer
  }

  #expectReport({ plan }: Request, answer: Answer, place: (place: Place) => void): void {
    const data = dataOf(answer)
    if (data !== undefined) return void this.#unreported.set(data, place)
    // No action reports a write that failed, and yet its plan is of some session.
    const store = plan && [...this.#stores].findLast((each) => planOf(each) === plan)
    if (store !== undefined) place(this.#sessions.advance(store, store.getState(), store.getState()))
  }

  /** The `action` hook. An action that only reports a call shares that call's step. */
  applied(store: HasSession, action: KnownAction, before: Session, after: Session): void {
    if (this.#isOver) return
    this.options.checkCaller?.()
    this.#stores.add(store)
    this.#seen.add(after)
    this.#defaults.keep(action)
    const place = this.#sessions.advance(store, before, after, action)
    this.#latest.set(place.session, store)
    if (action.type === 'varve/began' && this.#unbound.length > 0)
      this.#sessionIn.set(this.#unbound.shift()!, place.session)
    const data =
      action.type === 'varve/loaded' || action.type === 'varve/flushed' ? dataOf(action.payload) : undefined
    const report = data && this.#unreported.get(data)
    if (report === undefined) return this.tape.applied(action, place)
    this.#unreported.delete(data!)
    report({ ...place, overwrite: action.type === 'varve/loaded' && action.payload.overwrite })
  }
}
