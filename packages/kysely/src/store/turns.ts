import { VarveError } from '../../../core/src/errors.js'
import { createContext } from './context.js'

export const MOST_HOOK_ROUNDS = 100

/** Runs tasks one after another. When it is idle a task starts at once, so a plain dispatch is synchronous. */
class Queue {
  /** What the callers of the unfinished tasks were given. */
  readonly #unfinished = new Set<Promise<unknown>>()
  readonly #deferred: (() => void)[] = []
  #last: Promise<unknown> | undefined
  #isStarting = false

  get isIdle(): boolean {
    return this.#unfinished.size === 0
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
      if (this.#last === running) this.#last = undefined
    })
    this.#unfinished.add(given)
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

/** The caller's code, run by a task that holds the turn. */
interface Callout {
  readonly turns: Turns
  readonly queue: Queue
  readonly outer: Callout | undefined
  readonly depth: number
  /** Why this code cannot call the store, if it cannot. */
  readonly refusal: string | undefined
  isActive: boolean
}

const callouts = createContext<Callout>()

/** Gives each call on a store its turn. A hook's calls take theirs within the turn of the call that ran the hook. */
export class Turns {
  readonly #queue = new Queue()
  #activeCallouts = 0
  #endless: VarveError | undefined
  #isClosed = false

  #callout(): Callout | undefined {
    let callout = this.#activeCallouts === 0 ? undefined : callouts.getStore()
    while (callout !== undefined && (callout.turns !== this || !callout.isActive)) callout = callout.outer
    return callout
  }

  take<T>(task: () => Promise<T> | T): Promise<T> {
    const callout = this.#callout()
    if (callout === undefined) return this.#isClosed ? Promise.reject(tooLate()) : this.#queue.run(task)
    if (callout.refusal !== undefined)
      return Promise.reject(new VarveError('invalid-action', callout.refusal))
    if (callout.depth >= MOST_HOOK_ROUNDS) this.#endless ??= endlessHook('A listener')
    // The outermost call reports it, whether or not the listener awaits this.
    return this.#endless === undefined ? callout.queue.run(task) : Promise.resolve(undefined as T)
  }

  /** Refuses every later `take`: a call that comes late, for want of an await, would do work that nobody commits. */
  close(): void {
    this.#isClosed = true
  }

  /** Takes a turn for the store's owner, and closes. */
  takeLast<T>(task: () => Promise<T> | T): Promise<T> {
    this.close()
    return this.#queue.run(task)
  }

  /** Waits for the calls that were made and not awaited, and fails if one of them does. */
  drain(): Promise<void> | undefined {
    return this.#queue.isIdle ? undefined : this.#queue.drain()
  }

  /** Runs the caller's code from within a turn, and waits for the calls on the store that it left running. */
  async callOut<T>(work: () => Promise<T> | T, refusal?: string): Promise<T> {
    const depth = (this.#callout()?.depth ?? 0) + 1
    const queue = new Queue()
    const callout = { turns: this, queue, outer: callouts.getStore(), depth, refusal, isActive: true }
    this.#activeCallouts++
    const [outcome] = await Promise.allSettled([callouts.run(callout, async () => work())])
    let failure = outcome.status === 'rejected' ? outcome : undefined
    while (!queue.isIdle) {
      const [drained] = await Promise.allSettled([queue.drain()])
      if (drained.status === 'rejected') failure ??= drained
    }
    callout.isActive = false
    this.#activeCallouts--
    const endless = depth === 1 ? this.#endless : undefined
    if (depth === 1) this.#endless = undefined
    if (endless !== undefined || failure !== undefined) throw endless ?? failure!.reason
    return (outcome as PromiseFulfilledResult<T>).value
  }
}

function tooLate(): VarveError {
  return new VarveError(
    'transaction-ended',
    'The db.transaction() or other call that opened this store is over. Is an await missing inside it?',
  )
}

export function endlessHook(what: string): VarveError {
  return new VarveError(
    'endless-hook',
    `${what} made new work ${MOST_HOOK_ROUNDS} times in a row. Have it stop once its change is made.`,
  )
}
