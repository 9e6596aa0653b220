// Anyone can keep an old or forked session. This log stops it from writing what another has written.
import type { ErrorDetails } from '../errors.js'
import { type Session, stateOf } from '../session/session.js'
import { touchedObjects } from '../state/changed.js'
import { describeObject, detailsOf } from '../state/refs.js'
import type { Origin, Tracked } from '../state/tracked.js'
import { firstIncrement, isAtomic } from '../values/atomic.js'
import type { PlannedFlush } from './steps.js'

/** An object whose unflushed work some flush has written already. */
export interface Repeat<Writer> {
  readonly writer: Writer
  readonly isInsert: boolean
  readonly description: string
  readonly details: ErrorDetails
}

/** An edit is known by the cells that it wrote, which it always makes anew, and by its increments, which later edits keep. */
function editsOf({ values, stored }: Tracked): object[] {
  if (values === stored) return []
  const edits: object[] = [values]
  for (const cell of values)
    if (isAtomic(cell) && cell.$varve === 'increment') edits.push(firstIncrement(cell))
  return edits
}

/** A `Writer` is the flush that wrote some work. It counts for as long as it `holds`. */
export class WrittenWork<Writer extends { readonly holds: boolean }> {
  /** By origin and ordinal. */
  readonly #inserts = new WeakMap<Origin, (Writer | undefined)[]>()
  readonly #updates = new WeakMap<object, Writer>()

  #writerOf(object: Tracked): Writer | undefined {
    if (object.state === 'pending') {
      const writer = this.#inserts.get(object.origin!)?.[object.ordinal]
      return writer?.holds ? writer : undefined
    }
    for (const edit of editsOf(object)) if (this.#updates.get(edit)?.holds) return this.#updates.get(edit)
    return undefined
  }

  /** Notes the work of a flush. It stops at each repeat, and goes on once that one's writer no longer holds. */
  *record(flush: PlannedFlush, writer: Writer): Generator<Repeat<Writer>> {
    for (const object of flush.written) {
      const isInsert = object.state === 'pending'
      for (let other = this.#writerOf(object); other && other !== writer; other = this.#writerOf(object))
        yield { writer: other, isInsert, description: describeObject(object), details: detailsOf(object) }
      this.#note(object, writer)
    }
  }

  #note(object: Tracked, writer: Writer): void {
    if (object.state === 'pending') {
      let writers = this.#inserts.get(object.origin!)
      if (writers === undefined) this.#inserts.set(object.origin!, (writers = []))
      writers[object.ordinal] = writer
    } else for (const edit of editsOf(object)) this.#updates.set(edit, writer)
  }

  /** The flushes that have written work which the session still shows as unflushed. */
  writersOf(session: Session): Writer[] {
    return touchedObjects(stateOf(session)).flatMap((object) => this.#writerOf(object) ?? [])
  }
}
