/** Runs tasks one after another. When it is idle a task starts at once, so a plain dispatch is synchronous. */
export class Queue {
  /** What the callers of the unfinished tasks were given. */
  readonly #unfinished = new Set<Promise<unknown>>()
  readonly #deferred: (() => void)[] = []
  #last: Promise<unknown> | undefined
  #lastGiven: Promise<unknown> | undefined
  #isStarting = false

  get isIdle(): boolean {
    return this.#unfinished.size === 0
  }

  /** Whether a task waits behind the one that is running. */
  get hasWaiting(): boolean {
    return this.#unfinished.size > 1
  }

  /** What the caller of the last task was given, if that is unfinished and no other is about to follow it. */
  get lastCall(): Promise<unknown> | undefined {
    return this.#isStarting ? undefined : this.#lastGiven
  }

  run<T>(task: () => Promise<T> | T): Promise<T> {
    if (this.#isStarting) return this.#runAfterStarting(task)
    if (this.#last !== undefined) return this.#track(this.#last.then(task, task))
    this.#isStarting = true
    try {
      const result = task()
      return result instanceof Promise ? this.#track(result) : Promise.resolve(result)
    } catch (error) {
      return Promise.reject(error as Error)
    } finally {
      this.#isStarting = false
      for (const enqueue of this.#deferred.splice(0)) enqueue()
    }
  }

  /** A task that is asked for while another is starting, as by a subscriber, does not know yet what to wait for. */
  #runAfterStarting<T>(task: () => Promise<T> | T): Promise<T> {
    return new Promise((resolve) => {
      this.#deferred.push(() => resolve(this.#track(Promise.resolve(this.#last).then(task, task))))
    })
  }

  #track<T>(running: Promise<T>): Promise<T> {
    this.#last = running
    // The caller gets a promise of its own, so that a rejection which nobody awaits is still reported.
    const given = running.finally(() => {
      this.#unfinished.delete(given)
      if (this.#last === running) this.#last = this.#lastGiven = undefined
    })
    this.#unfinished.add((this.#lastGiven = given))
    return given
  }

  /** Waits for every task, and fails with the first that does. */
  async drain(): Promise<void> {
    let failure: PromiseRejectedResult | undefined
    while (!this.isIdle) {
      const outcomes = await Promise.allSettled(this.#unfinished)
      failure ??= outcomes.find((outcome) => outcome.status === 'rejected')
    }
    if (failure !== undefined) throw failure.reason
  }
}
