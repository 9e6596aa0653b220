import type { Session } from 'varve'
import { type KnownAction, Progress } from '#core'
import type { Place } from '../tape/tape.js'

/** The values of one session, one after another. */
interface Lineage {
  readonly number: number
  last: Progress | undefined
  /** Its latest snapshot left out flushed work, savepoints or an undo history. */
  lacksPast: boolean
}

/** The actions whose outcome depends on more than the objects as they are. */
const READS_PAST = /^varve\/(committed|rolledBack|closed|savepointReleased|savepointRolledBack|undo|redo)$/

/** Numbers the sessions of a run, and sees where one was edited outside a store. */
export class Sessions {
  readonly #byStore = new WeakMap<object, Lineage>()
  readonly #byDescent = new WeakMap<object, Lineage>()
  #count = 0

  #lineageOf(store: object, progress: Progress): Lineage {
    const own = this.#byStore.get(store)
    if (own !== undefined && progress.isSame(own.last)) return own
    // Anyone may share an empty session. And a store whose lineage went on without it has forked.
    const related = own === undefined && !progress.isBlank ? this.#byDescent.get(progress.lineage) : undefined
    const continued = this.#byDescent.get(progress.lineage)
    const isContinued =
      own === undefined && progress.isSame(continued?.last) && progress.transaction !== undefined
    const lineage = (isContinued ? continued : related) ?? {
      number: ++this.#count,
      last: undefined,
      lacksPast: false,
    }
    this.#byStore.set(store, lineage)
    return lineage
  }

  /** Notes that a store went from one session to the next. */
  advance(store: object, before: Session, after: Session, action?: KnownAction): Place {
    const [start, end] = [new Progress(before), new Progress(after)]
    const lineage = this.#lineageOf(store, start)
    const from = start.isSame(lineage.last) ? undefined : before
    if (from !== undefined) lineage.lacksPast = start.hasPast
    const to = lineage.lacksPast && READS_PAST.test(action?.type ?? '') ? after : undefined
    if (to !== undefined) lineage.lacksPast = end.hasPast
    lineage.last = end
    this.#byDescent.set(end.lineage, lineage)
    return { session: lineage.number, from, to }
  }
}
