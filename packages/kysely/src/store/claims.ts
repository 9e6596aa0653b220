// Anyone can keep an old or forked session. These claims stop it from writing what another has written.
import { VarveError } from '../../../core/src/errors.js'
import type { Flush } from '../../../core/src/plan/planner.js'
import { describeObject, detailsOf } from '../../../core/src/state/refs.js'
import { objectAt } from '../../../core/src/state/state.js'
import type { Origin, Tracked } from '../../../core/src/state/tracked.js'

/** A transaction, a savepoint or a flush. Its claims hold unless it, or one around it, was undone. */
export class Span {
  isUndone = false

  constructor(
    private readonly outer: Span | undefined,
    /** The caller's own Kysely transaction, if this span is our part of one. */
    private readonly joined?: { readonly isCommitted?: boolean },
  ) {}

  /** Whether its claims bind a flush on the Kysely instance or transaction `asker`. */
  holds(asker: object): boolean {
    if (this.isUndone) return false
    // Kysely does not tell how a callback transaction ended, and a retry of one must not be refused.
    return (
      this.outer?.holds(asker) ??
      (this.joined === undefined || this.joined === asker || this.joined.isCommitted === true)
    )
  }
}

/** By origin and ordinal. */
const inserts = new WeakMap<Origin, (Span | undefined)[]>()
/** By the cells that were written, which an edit always makes anew. */
const updates = new WeakMap<object, Span>()

/** Refuses a flush that repeats the work of another, and else claims its rows for `span`. */
export function claim({ state, written }: Flush, span: Span, asker: object): void {
  for (const slot of written) {
    const object = objectAt(state, slot)
    const isNew = object.state === 'pending'
    let spans = isNew ? inserts.get(object.origin!) : undefined
    const earlier = isNew ? spans?.[object.ordinal] : updates.get(object.values)
    if (earlier?.holds(asker)) {
      span.isUndone = true
      throw alreadyWritten(object)
    }
    if (isNew && spans === undefined) inserts.set(object.origin!, (spans = []))
    if (isNew) spans![object.ordinal] = span
    else if (object.values !== object.stored) updates.set(object.values, span)
  }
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
