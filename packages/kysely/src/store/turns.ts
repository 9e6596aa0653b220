import { VarveError } from 'varve'
import { Context, contextLoading, hasAsyncContext, isBrowser } from './context.js'
import { Queue } from './queue.js'

export const MOST_HOOK_ROUNDS = 100
/** With no async context: how long a call waits for a hook before it is suspected of being that hook's own. */
const HOOK_WAIT_MS = 1000

/** The caller's code, run by a task that holds the turn. */
interface Callout {
  readonly turns: Turns
  readonly queue: Queue
  readonly outer: Callout | undefined
  readonly depth: number
  /** Why this code cannot call the store, if it cannot. */
  readonly refusal: string | undefined
  isActive: boolean
  /** With no async context: it has been found to call the store in a way that does not say who calls. */
  takesUnknownCalls: boolean
}

const callouts = new Context<Callout>()

/** Gives each call on a store its turn. A hook's calls take theirs within the turn of the call that ran the hook. */
export class Turns {
  readonly #queue = new Queue()
  /** The innermost is last. */
  readonly #active: Callout[] = []
  #endless: VarveError | undefined
  #isClosed = false

  #callout(): Callout | undefined {
    return this.#active.length === 0 ? undefined : this.#innermostActive(callouts.getStore())
  }

  #innermostActive(callout: Callout | undefined): Callout | undefined {
    while (callout !== undefined && (callout.turns !== this || !callout.isActive)) callout = callout.outer
    return callout
  }

  take<T>(task: () => Promise<T> | T): Promise<T> {
    const callout = this.#callout()
    if (callout !== undefined) return this.#takeWithin(callout, task)
    if (this.#active.length > 0 && !hasAsyncContext()) return this.#takeForUnknown(this.#active.at(-1)!, task)
    return this.#isClosed ? Promise.reject(tooLate()) : this.#queue.run(task)
  }

  /**
   * The call is another caller's, which must wait for the hook, or the hook's own after an await, for which the hook
   * waits. So it waits, and only if the hook does not end is it taken for the hook's, or on a server refused.
   */
  #takeForUnknown<T>(callout: Callout, task: () => Promise<T> | T): Promise<T> {
    if (callout.takesUnknownCalls) return this.#takeWithin(callout, task)
    return new Promise((resolve, reject) => {
      let isWaiting = true
      const leave = (): boolean => isWaiting && !(isWaiting = false)
      const timer = setTimeout(() => {
        const waiting = this.#innermostActive(callout)
        if (waiting === undefined || !leave()) return
        if (!isBrowser) return reject(unknownCaller())
        waiting.takesUnknownCalls = true
        resolve(this.#takeWithin(waiting, task))
      }, HOOK_WAIT_MS)
      const wasClosed = this.#isClosed
      const inOwnTurn = (): Promise<void> | undefined => {
        clearTimeout(timer)
        if (!leave()) return undefined
        if (wasClosed) return void reject(tooLate())
        return (async () => task())().then(resolve)
      }
      this.#queue.run(inOwnTurn).catch(reject)
    })
  }

  /** Call as a hook starts. Returns a function that runs code as that hook's, also after an await with no async context. */
  resumer(): <T>(work: () => T) => T {
    const callout = this.#active.at(-1)!
    return hasAsyncContext() ? (work) => work() : (work) => callouts.run(callout, work)
  }

  /** Call as a hook starts. With no async context it gets a view of the store, whose calls say whose they are. */
  storeForHook<St extends object>(store: St): St {
    if (hasAsyncContext()) return store
    const within = this.resumer()
    return new Proxy(store, {
      get(target, name) {
        const member: unknown = Reflect.get(target, name)
        if (typeof member !== 'function') return member
        return (...given: unknown[]): unknown => within(() => member.apply(target, given))
      },
    })
  }

  #takeWithin<T>(callout: Callout, task: () => Promise<T> | T): Promise<T> {
    if (callout.refusal !== undefined)
      return Promise.reject(new VarveError('invalid-action', callout.refusal))
    if (callout.depth >= MOST_HOOK_ROUNDS) this.#endless ??= endlessHook('A listener')
    // The outermost call reports it, whether or not the listener awaits this.
    return this.#endless === undefined ? callout.queue.run(task) : Promise.resolve(undefined as T)
  }

  /** The promise of the call that one made from here would wait behind. */
  get lastCall(): Promise<unknown> | undefined {
    return (this.#callout()?.queue ?? this.#queue).lastCall
  }

  /** Whether a call that is made from here would get a turn. */
  get isOpenToCaller(): boolean {
    const callout = this.#callout()
    return callout === undefined ? !this.#isClosed : callout.refusal === undefined
  }

  /** Whether the store itself is at work, and not waiting for the caller's code. */
  get isWorking(): boolean {
    return !(this.#active.at(-1)?.queue ?? this.#queue).isIdle
  }

  /** Call as held work starts. Returns a test of whether other calls wait for it, while it has none running itself. */
  watchHold(): () => boolean {
    const { queue } = this.#active.at(-1)!
    return () =>
      queue.isIdle && [this.#queue, ...this.#active.map((each) => each.queue)].some((each) => each.hasWaiting)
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
  callOut<T>(work: () => Promise<T> | T, refusal?: string): Promise<T> {
    return this.#callOut(work, refusal, 1)
  }

  /** As `callOut`, for work that the caller asked for, and that is therefore no round of a hook. */
  hold<T>(work: () => Promise<T> | T): Promise<T> {
    return this.#callOut(work, undefined, 0)
  }

  async #callOut<T>(work: () => Promise<T> | T, refusal: string | undefined, rounds: number): Promise<T> {
    if (contextLoading() !== undefined) await contextLoading()
    const outer = hasAsyncContext() ? callouts.getStore() : this.#active.at(-1)
    const depth = ((hasAsyncContext() ? this.#callout() : outer)?.depth ?? 0) + rounds
    const queue = new Queue()
    const callout = { turns: this, queue, outer, depth, refusal, isActive: true, takesUnknownCalls: false }
    this.#active.push(callout)
    const [outcome] = await Promise.allSettled([callouts.run(callout, async () => work())])
    let failure = outcome.status === 'rejected' ? outcome : undefined
    while (!queue.isIdle) {
      const [drained] = await Promise.allSettled([queue.drain()])
      if (drained.status === 'rejected') failure ??= drained
    }
    callout.isActive = false
    this.#active.splice(this.#active.indexOf(callout), 1)
    const endless = depth === rounds ? this.#endless : undefined
    if (depth === rounds) this.#endless = undefined
    if (endless !== undefined || failure !== undefined) throw endless ?? failure!.reason
    return (outcome as PromiseFulfilledResult<T>).value
  }
}

function unknownCaller(): VarveError {
  return new VarveError(
    'unsupported',
    'This call has waited for a hook or an execute() that may be waiting for it, and the runtime has no AsyncLocalStorage to tell. In a hook, call the store that the hook is given.',
  )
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
