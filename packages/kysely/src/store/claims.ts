// Anyone can keep an old or forked session. These claims stop it from writing what another has written.
import { VarveError } from '../../../core/src/errors.js'
import type { Flush } from '../../../core/src/plan/planner.js'
import { touchedObjects } from '../../../core/src/state/changed.js'
import { describeObject, detailsOf } from '../../../core/src/state/refs.js'
import { objectAt, type State } from '../../../core/src/state/state.js'
import type { Origin, Tracked } from '../../../core/src/state/tracked.js'
import { firstIncrement, isAtomic } from '../../../core/src/values/atomic.js'
import type { Source } from '../run/backend.js'

/** A transaction, a savepoint or a flush. Its claims hold unless it, or one around it, was undone. */
export class Span {
  isUndone = false
  /** For a transaction: nobody knows whether its COMMIT took effect. */
  isInDoubt = false
  readonly transaction: Span

  constructor(
    private readonly outer: Span | undefined,
    /** For our part of a transaction of the caller's, which can still be rolled back after we are done. */
    readonly joined?: Source,
  ) {
    this.transaction = outer?.transaction ?? this
  }

  get holds(): boolean {
    return !this.isUndone && (this.outer?.holds ?? true)
  }
}

/** By origin and ordinal. */
const inserts = new WeakMap<Origin, (Span | undefined)[]>()
/** By the cells that were written, which an edit always makes anew, and by each increment, which later edits keep. */
const updates = new WeakMap<object, Span>()

function marksOf({ values, stored }: Tracked): object[] {
  if (values === stored) return []
  const marks: object[] = [values]
  for (const cell of values)
    if (isAtomic(cell) && cell.$varve === 'increment') marks.push(firstIncrement(cell))
  return marks
}

/** The flush that has written the object's unflushed work, if there is one that stands. */
function claimOn(object: Tracked): Span | undefined {
  if (object.state === 'pending') {
    const span = inserts.get(object.origin!)?.[object.ordinal]
    return span?.holds ? span : undefined
  }
  for (const mark of marksOf(object)) if (updates.get(mark)?.holds) return updates.get(mark)
  return undefined
}

function setClaim(object: Tracked, span: Span): void {
  if (object.state === 'pending') {
    let spans = inserts.get(object.origin!)
    if (spans === undefined) inserts.set(object.origin!, (spans = []))
    spans[object.ordinal] = span
  } else for (const mark of marksOf(object)) updates.set(mark, span)
}

/** Claims the rows of a flush for `span`, and refuses one that repeats the work of another. Then undo the span. */
export async function claim({ state, written }: Flush, span: Span, source: Source): Promise<void> {
  for (const slot of written) {
    const object = objectAt(state, slot)
    for (let earlier = claimOn(object); earlier && earlier !== span; earlier = claimOn(object)) {
      const { transaction } = earlier
      const { joined } = transaction
      if (joined?.identity === source.identity || !(await joined?.wasRolledBack?.()))
        throw transaction.isInDoubt ? perhapsWritten(object) : alreadyWritten(object)
      transaction.isUndone = true
    }
    setClaim(object, span)
  }
}

/** Takes the caller's word that no commit with an unknown outcome has written the session's unflushed work. */
export function liftDoubts(state: State): void {
  for (const object of touchedObjects(state)) {
    const transaction = claimOn(object)?.transaction
    if (transaction?.isInDoubt) transaction.isUndone = true
  }
}

function perhapsWritten(object: Tracked): VarveError {
  const message = `${describeObject(object)} was in a commit whose outcome is unknown. Look in the database. If the work is not there, roll the session back, and this value can be committed again.`
  return new VarveError('outcome-unknown', message, detailsOf(object))
}

function alreadyWritten(object: Tracked): VarveError {
  const what =
    object.state === 'pending'
      ? `${describeObject(object)} was inserted`
      : `This edit of ${describeObject(object)} was written`
  return outdated(`${what} already, by a flush of this session value or of a fork of it.`, object)
}

export function outdated(problem: string, object?: Tracked): VarveError {
  const message = `${problem} A session is a value: flush and commit return the next one, and the old one still shows the work as not done. Go on with the returned session, or use a store.`
  return new VarveError('outdated-session', message, object && detailsOf(object))
}
