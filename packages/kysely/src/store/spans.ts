// Which transaction wrote what, so that an old or forked session does not write it again.
import { type Session, VarveError } from 'varve'
import { type PlannedFlush, WrittenWork } from '#core'
import type { Source } from '../run/backend.js'

/** A transaction, a savepoint or a flush. Its writes hold unless it, or one around it, was undone. */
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

const written = new WrittenWork<Span>()

/** Notes the rows of a flush as written by `span`, and refuses one that repeats the work of another. Then undo the span. */
export async function recordWrites(flush: PlannedFlush, span: Span, source: Source): Promise<void> {
  for (const { writer, isInsert, description, details } of written.record(flush, span)) {
    const { transaction } = writer
    const { joined } = transaction
    if (joined?.identity !== source.identity && (await joined?.wasRolledBack?.())) {
      transaction.isUndone = true
    } else if (transaction.isInDoubt) {
      const message = `${description} was in a commit whose outcome is unknown. Look in the database. If the work is not there, roll the session back, and this value can be committed again.`
      throw new VarveError('outcome-unknown', message, details)
    } else {
      const what = isInsert ? `${description} was inserted` : `This edit of ${description} was written`
      throw outdated(`${what} already, by a flush of this session value or of a fork of it.`, details)
    }
  }
}

/** Takes the caller's word that no commit with an unknown outcome has written the session's unflushed work. */
export function liftDoubts(session: Session): void {
  for (const { transaction } of written.writersOf(session))
    if (transaction.isInDoubt) transaction.isUndone = true
}

export function outdated(problem: string, details?: Pick<VarveError, 'entity' | 'key'>): VarveError {
  const message = `${problem} A session is a value: flush and commit return the next one, and the old one still shows the work as not done. Go on with the returned session, or use a store.`
  return new VarveError('outdated-session', message, details)
}
