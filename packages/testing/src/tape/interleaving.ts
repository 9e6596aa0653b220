import type { Step } from '../format/steps.js'

/** How many turns of the microtask queue a call waits for calls that were recorded before it. */
const PATIENCE = 2000
/** How many it then leaves to the code that those calls return to. */
const COURTESY = 200

/** Lets concurrent transactions be answered in their recorded order. It uses no timer, so it neither hangs nor minds fake ones. */
export class Interleaving {
  /** For each transaction, the index of the last of its steps that the run has come to. */
  readonly #reached = new Map<number | undefined, number>()
  #first = 0
  #moves = 0

  constructor(private readonly steps: readonly Step[]) {}

  #reach(at: number): void {
    const { transaction } = this.steps[at]!
    this.#reached.set(transaction, Math.max(at, this.#reached.get(transaction) ?? -1))
    this.#moves++
  }

  /** Whether another transaction has a call before this step that the run has yet to come to. */
  #isEarly(at: number): boolean {
    for (; this.#first < at; this.#first++) {
      const { call, transaction } = this.steps[this.#first]!
      if (
        call !== undefined &&
        transaction !== this.steps[at]!.transaction &&
        this.#first > (this.#reached.get(transaction) ?? -1)
      )
        return true
    }
    return false
  }

  /** Waits for the turn of some steps of one transaction. It gives up once nothing else moves. */
  async wait(indexes: readonly number[]): Promise<void> {
    if (indexes.length === 0) return
    const at = indexes.reduce((least, each) => Math.min(least, each))
    if (this.#isEarly(at)) {
      // Its own earlier steps must hold up no other transaction meanwhile.
      const own = this.steps.findLastIndex(
        ({ transaction }, index) => index < at && transaction === this.steps[at]!.transaction,
      )
      if (own >= 0) this.#reach(own)
      for (let idle = 0, seen = this.#moves; idle < PATIENCE && this.#isEarly(at); idle++) {
        await undefined
        if (seen !== this.#moves) [idle, seen] = [0, this.#moves]
      }
      this.#first = Math.max(this.#first, at)
      for (let turn = 0; turn < COURTESY; turn++) await undefined
    }
    for (const each of indexes) this.#reach(each)
  }
}
