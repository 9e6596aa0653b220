import type { Request, Step } from '../format/steps.js'

/** How many turns of the microtask queue a call waits for steps that were recorded before it. */
const PATIENCE = 2000

/** Actions are in order within their session, and calls within their transaction. */
function trackOf({ call, transaction, session }: Step): string {
  return call === undefined ? `session ${session}` : `transaction ${transaction}`
}

/** Knows which steps of a recording a run has come past. */
export class Cursor {
  /** The indexes of the steps still to come, last first. */
  readonly #tracks = new Map<string, number[]>()
  readonly #isDone: boolean[] = []
  #first = 0
  #taken = 0

  constructor(private readonly steps: readonly Step[]) {
    for (let at = steps.length - 1; at >= 0; at--) {
      const track = trackOf(steps[at]!)
      if (this.#tracks.get(track)?.push(at) === undefined) this.#tracks.set(track, [at])
    }
  }

  /** The index of the first step that is still to come, or the number of steps. */
  get first(): number {
    return this.#first
  }

  /** The index of the step that a request should match. */
  next(request: Step): number | undefined {
    return this.#tracks.get(trackOf(request))?.at(-1)
  }

  upcoming(request: Request, test: (step: Step) => boolean): Step | undefined {
    const at = this.#tracks.get(trackOf(request))?.findLast((index) => test(this.steps[index]!))
    return at === undefined ? undefined : this.steps[at]
  }

  /** The index of a step of the same session that should have come before this one. */
  skippedBefore(at: number): number | undefined {
    const { session } = this.steps[at]!
    for (let index = this.#first; index < at && session !== undefined; index++)
      if (!this.#isDone[index] && this.steps[index]!.session === session) return index
    return undefined
  }

  take(at: number): void {
    this.#tracks.get(trackOf(this.steps[at]!))!.pop()
    this.#isDone[at] = true
    this.#taken++
    while (this.#isDone[this.#first]) this.#first++
  }

  /**
   * Lets concurrent transactions interleave as they did. It gives up once nothing else moves, and uses no timer,
   * so it neither hangs nor minds fake ones.
   */
  async waitForTurn(request: Request): Promise<void> {
    for (
      let idle = 0, seen = this.#taken;
      idle < PATIENCE && this.#first < (this.next(request) ?? 0);
      idle++
    ) {
      await undefined
      if (seen !== this.#taken) [idle, seen] = [0, this.#taken]
    }
  }
}
