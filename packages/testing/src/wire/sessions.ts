import type { KnownAction } from '../../../core/src/actions/action.js'
import { type Session, stateOf } from '../../../core/src/session/session.js'
import type { State } from '../../../core/src/state/state.js'
import type { Place } from '../tape/tape.js'

/** The values of one session, one after another. */
interface Lineage {
  readonly number: number
  last: State | undefined
  /** Its latest snapshot left out flushed work, savepoints or an undo history. */
  lacksPast: boolean
}

/** The actions whose outcome depends on more than the objects as they are. */
const READS_PAST = /^varve\/(committed|rolledBack|closed|savepointReleased|savepointRolledBack|undo|redo)$/

function hasPast({ journal, savepoints, history }: State): boolean {
  return (
    journal.objects !== undefined ||
    journal.pairs !== undefined ||
    savepoints.length > 0 ||
    history !== undefined
  )
}

/** Numbers the sessions of a run, and sees where one was edited outside a store. */
export class Sessions {
  readonly #byStore = new WeakMap<object, Lineage>()
  /** A session's settings are one object through all of its edits, which shows its descent. */
  readonly #bySettings = new WeakMap<object, Lineage>()
  #count = 0

  #lineageOf(store: object, state: State): Lineage {
    const own = this.#byStore.get(store)
    if (own?.last === state) return own
    // Anyone may share an empty session. And a store whose lineage went on without it has forked.
    const related =
      own === undefined && state.slotCount > 0 ? this.#bySettings.get(state.settings) : undefined
    const continued = this.#bySettings.get(state.settings)
    const isContinued = own === undefined && continued?.last === state && state.transaction !== undefined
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
    const [start, end] = [stateOf(before), stateOf(after)]
    const lineage = this.#lineageOf(store, start)
    const from = lineage.last === start ? undefined : before
    if (from !== undefined) lineage.lacksPast = hasPast(start)
    const to = lineage.lacksPast && READS_PAST.test(action?.type ?? '') ? after : undefined
    if (to !== undefined) lineage.lacksPast = hasPast(end)
    lineage.last = end
    this.#bySettings.set(end.settings, lineage)
    return { session: lineage.number, from, to }
  }
}
