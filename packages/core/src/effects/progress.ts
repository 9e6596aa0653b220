// How far a session value has come in its transaction, which tells it from an older value or a fork.
import { innermostSavepoint } from '../reduce/transaction.js'
import { type Session, stateOf } from '../session/session.js'
import { editedPairs, touchedObjects } from '../state/changed.js'
import { RowFilter } from '../state/row-filter.js'
import { isSameScope } from '../state/scope.js'
import { hasFlushedWork, objectAt, type State } from '../state/state.js'
import { hasEdits, isInSession } from '../state/tracked.js'

export class Progress {
  readonly #state: State

  constructor(session: Session) {
    this.#state = stateOf(session)
  }

  /** Refuses a value that is no session. */
  static check(session: unknown): void {
    stateOf(session)
  }

  /** Stands for the transaction that it was last in. */
  get transaction(): object | undefined {
    return this.#state.transaction
  }

  /** Replaced by each flush that writes. */
  get lastFlush(): object | undefined {
    return this.#state.lastFlush
  }

  get savepoints(): number {
    return this.#state.savepoints.length
  }

  get hasFlushedWork(): boolean {
    return hasFlushedWork(this.#state)
  }

  get autoflush(): boolean {
    return this.#state.settings.autoflush
  }

  /** Until an upsert or a restore is flushed, an object may show other values and members than it will have. */
  get awaitsFlush(): boolean {
    return this.#state.hasUpserts || this.#state.hasRestores
  }

  get rowFilter(): RowFilter {
    return new RowFilter(this.#state)
  }

  /** It remembers searches that found no row, which a query of the caller's may outdate. */
  get remembersSearches(): boolean {
    return this.#state.lookups.size > 0
  }

  /** Something was edited since the last flush, though the edits may cancel out. */
  get wasEdited(): boolean {
    return this.#state.touched !== undefined || this.#state.touchedPairs !== undefined
  }

  /** It costs what was edited. */
  get hasEdits(): boolean {
    const state = this.#state
    return (
      touchedObjects(state).some((object) => object.marked || (isInSession(object) && hasEdits(object))) ||
      editedPairs(state).some(({ slots, editedFrom }) => isInSession(objectAt(state, slots[editedFrom])))
    )
  }

  /** It has never held an object. */
  get isBlank(): boolean {
    return this.#state.slotCount === 0
  }

  /** The same for a session and all that descend from it. */
  get lineage(): object {
    return this.#state.settings
  }

  /** It has flushed work, savepoints or an undo history, which a serialised session leaves out. */
  get hasPast(): boolean {
    const { journal, savepoints, history } = this.#state
    return (journal.objects ?? journal.pairs ?? history) !== undefined || savepoints.length > 0
  }

  hasScopeOf(other: Progress): boolean {
    return isSameScope(this.#state.settings.scope, other.#state.settings.scope)
  }

  isSame(other: Progress | undefined): boolean {
    return other !== undefined && this.#state === other.#state
  }

  /** Throws unless a savepoint is open. */
  checkSavepoint(): void {
    innermostSavepoint(this.#state)
  }

  /** A test of later values: whether their innermost savepoint is one that opens now. It keeps no session alive. */
  markSavepoint(): (later: Progress) => boolean {
    const { objects, pairs } = this.#state.journal
    return (later) => {
      const mark = later.#state.savepoints.at(-1)
      return mark?.objects === objects && mark?.pairs === pairs
    }
  }
}
