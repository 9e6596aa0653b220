// The reads that the caller asked of each store. Whether one reaches the database, and in how many statements, is Varve's affair.
import { firstDifference } from '../compare/difference.js'
import type { CallerRead } from '../format/steps.js'

export class CallerReads {
  /** The recorded stores that no store of the run is paired with. */
  readonly #waiting: CallerRead[][]
  /** What each store has yet to read, last first. */
  readonly #left = new Map<object, CallerRead[]>()

  constructor(recorded: readonly (readonly CallerRead[])[]) {
    this.#waiting = recorded.map((reads) => reads.toReversed())
  }

  /** The recorded read that this one should repeat. Concurrent stores may start in any order. */
  next(store: object, read: CallerRead): CallerRead | undefined {
    if (!this.#left.has(store)) {
      const at = this.#waiting.findIndex((reads) => firstDifference(reads.at(-1), read) === undefined)
      this.#left.set(store, this.#waiting.splice(Math.max(at, 0), 1)[0] ?? [])
    }
    return this.#left.get(store)!.pop()
  }

  /** A recorded read that the run has not made. */
  get missing(): CallerRead | undefined {
    return [...this.#left.values(), ...this.#waiting].find((reads) => reads.length > 0)?.at(-1)
  }
}
