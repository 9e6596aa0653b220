import { VarveError } from '../../../core/src/errors.js'
import { createContext } from './context.js'

export const MOST_HOOK_ROUNDS = 100

/** Runs tasks one after another. When it is idle a task starts at once, so a plain dispatch is synchronous. */
class Queue {
  readonly unfinished = new Set<Promise<unknown>>()
  #last: Promise<unknown> | undefined
  #isStarting = false

  run<T>(task: () => Promise<T> | T): Promise<T> {
    if (this.#last === undefined && !this.#isStarting) {
      this.#isStarting = true
      try {
        const result = task()
        return result instanceof Promise ? this.#track(result) : Promise.resolve(result)
      } catch (error) {
        return Promise.reject(error as Error)
      } finally {
        this.#isStarting = false
      }
    }
    // A task that was asked for while another was starting does not know yet what to wait for.
    if (this.#isStarting) return Promise.resolve().then(() => this.run(task))
    return this.#track(this.#last!.then(task, task))
  }

  #track<T>(running: Promise<T>): Promise<T> {
    this.unfinished.add((this.#last = running))
    // The caller gets a promise of its own, so that a rejection which nobody awaits is still reported.
    return running.finally(() => {
      this.unfinished.delete(running)
      if (this.#last === running) this.#last = undefined
    })
  }
}

/** The caller's code, run by a task that holds the turn. */
interface Callout {
  readonly turns: Turns
  readonly queue: Queue
  readonly outer: Callout | undefined
  readonly depth: number
  isActive: boolean
}

const callouts = createContext<Callout>()

/** Gives each call on a store its turn. A hook's calls take theirs within the turn of the call that ran the hook. */
export class Turns {
  readonly #queue = new Queue()
  #activeCallouts = 0
  #endless: VarveError | undefined

  #callout(): Callout | undefined {
    let callout = this.#activeCallouts === 0 ? undefined : callouts.getStore()
    while (callout !== undefined && (callout.turns !== this || !callout.isActive)) callout = callout.outer
    return callout
  }

  take<T>(task: () => Promise<T> | T): Promise<T> {
    const callout = this.#callout()
    if (callout === undefined) return this.#queue.run(task)
    if (callout.depth >= MOST_HOOK_ROUNDS) this.#endless ??= endlessHook('A listener')
    // The outermost call reports it, whether or not the listener awaits this.
    return this.#endless === undefined ? callout.queue.run(task) : Promise.resolve(undefined as T)
  }

  async callOut<T>(work: () => Promise<T> | T): Promise<T> {
    const depth = (this.#callout()?.depth ?? 0) + 1
    const callout: Callout = {
      turns: this,
      queue: new Queue(),
      outer: callouts.getStore(),
      depth,
      isActive: true,
    }
    this.#activeCallouts++
    const [outcome] = await Promise.allSettled([callouts.run(callout, async () => work())])
    while (callout.queue.unfinished.size > 0) await Promise.allSettled(callout.queue.unfinished)
    callout.isActive = false
    this.#activeCallouts--
    const endless = depth === 1 ? this.#endless : undefined
    if (depth === 1) this.#endless = undefined
    if (endless !== undefined || outcome.status === 'rejected')
      throw endless ?? (outcome as PromiseRejectedResult).reason
    return outcome.value
  }

  /** Waits for the calls that were made and not awaited, and fails if one of them does. */
  async finishAll(): Promise<void> {
    while (this.#queue.unfinished.size > 0) await Promise.all(this.#queue.unfinished)
  }
}

export function endlessHook(what: string): VarveError {
  return new VarveError(
    'endless-hook',
    `${what} made new work ${MOST_HOOK_ROUNDS} times in a row. Have it stop once its change is made.`,
  )
}
