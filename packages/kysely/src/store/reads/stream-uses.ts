// A stream prunes what it and its loop brought into the session, but not what another task of the store was handed.
import type { Session } from 'varve'
import { allRefs, refsOfCall } from '#core'
import { Context } from '../context.js'
import type { Dispatcher } from '../dispatcher.js'

/** A chain of async calls, as one stream sees it. It turns out to be the loop when it asks for the next batch. */
interface Task {
  isLoop: boolean
}

/** The objects that one call brought in or was handed. */
interface Use {
  refs: readonly string[]
}

const tasks = new Context<ReadonlyMap<OpenStream, Task>>()
const usesByDispatcher = new WeakMap<Dispatcher, Uses>()

/** What the open streams of one store have in common. */
class Uses {
  readonly streams = new Set<OpenStream>()
  /** For each object that arrived while a stream was open, how many calls may still be using it. */
  readonly counts = new Map<string, number>()

  constructor(private readonly dispatcher: Dispatcher) {}

  /** Marks the caller's chain for each stream that has not met it. Without an async context each call is its own. */
  tasksOfCaller(): ReadonlyMap<OpenStream, Task> {
    const known = tasks.getStore()
    const streams = [...this.streams]
    if (known !== undefined && streams.every((stream) => known.has(stream))) return known
    const ofOtherStores = [...(known ?? [])].filter(([stream]) => stream.isOpen)
    const marked = new Map([
      ...streams.map((stream) => [stream, { isLoop: false }] as const),
      ...ofOtherStores,
    ])
    tasks.enterWith(marked)
    return marked
  }

  /** Notes what a call gets. It stays synchronous if the work is. */
  watch<T>(callers: ReadonlyMap<OpenStream, Task>, work: () => Promise<T> | T): Promise<T> | T {
    const before = this.dispatcher.session
    const note = (result: T): T => {
      this.#note(callers, before, result)
      return result
    }
    const result = work()
    if (!(result instanceof Promise)) return note(result)
    return result.then(note, (error: unknown) => {
      this.#note(callers, before, undefined)
      throw error
    })
  }

  #note(callers: ReadonlyMap<OpenStream, Task>, before: Session, result: unknown): void {
    const { counts } = this
    const { arrived, handedOut } = refsOfCall(before, this.dispatcher.session, result)
    for (const ref of arrived) if (!counts.has(ref)) counts.set(ref, 0)
    const refs = arrived.concat(handedOut).filter((ref) => counts.has(ref))
    if (refs.length === 0) return
    for (const ref of refs) counts.set(ref, counts.get(ref)! + 1)
    const use = { refs }
    for (const [stream, task] of callers) stream.calls.push({ task, use })
  }
}

export class OpenStream {
  /** The calls since the last batch. */
  readonly calls: { readonly task: Task; readonly use: Use }[] = []
  readonly #uses: Uses
  /** Stands for the stream's own queries. */
  readonly #own: Task = { isLoop: true }

  /** It opens only after an await: until then the caller shares its async context with the tasks that it starts next. */
  static async on(dispatcher: Dispatcher): Promise<OpenStream> {
    // Node begins to tell chains apart with the first run, which must come before the loop's first await.
    tasks.run(new Map(), () => undefined)
    await dispatcher.turns.take(() => undefined)
    return new OpenStream(dispatcher)
  }

  private constructor(private readonly dispatcher: Dispatcher) {
    this.#uses = usesByDispatcher.get(dispatcher) ?? new Uses(dispatcher)
    usesByDispatcher.set(dispatcher, this.#uses)
    this.#uses.streams.add(this)
  }

  get isOpen(): boolean {
    return this.#uses.streams.has(this)
  }

  /** Runs the stream's own work, within a turn. */
  run<T>(work: () => Promise<T>): Promise<T> | T {
    return this.#uses.watch(new Map(this.#uses.tasksOfCaller()).set(this, this.#own), work)
  }

  /** Tells that the caller is the loop, or the stream itself. */
  attachCaller(): void {
    this.#uses.tasksOfCaller().get(this)!.isLoop = true
  }

  /** Ends the loop's use of what it had. Returns how many objects that sets free. */
  release(): number {
    const { counts } = this.#uses
    let freed = 0
    for (const { task, use } of this.calls.splice(0)) {
      if (!task.isLoop) continue
      for (const ref of use.refs) {
        const count = counts.get(ref)! - 1
        counts.set(ref, count)
        if (count === 0) freed++
      }
      use.refs = []
    }
    return freed
  }

  /** Prunes what no call is using. Returns how many objects stay. */
  async prune(): Promise<number> {
    const { dispatcher } = this
    const { counts } = this.#uses
    const keep = allRefs(dispatcher.session).filter((ref) => counts.get(ref) !== 0)
    await dispatcher.dispatch({ type: 'varve/prune', payload: { keep } })
    let staying = keep.length
    for (const [ref, count] of counts) {
      if (count > 0) continue
      if (dispatcher.session.has(ref as never)) staying++
      else counts.delete(ref)
    }
    return staying
  }

  close(): void {
    this.#uses.streams.delete(this)
    if (this.#uses.streams.size === 0) usesByDispatcher.delete(this.dispatcher)
  }
}

/** Gives a call on a store its turn, and tells the store's open streams what the call got. */
export function takeTurn<T>(
  dispatcher: Dispatcher,
  task: (dispatcher: Dispatcher) => Promise<T> | T,
): Promise<T> {
  const uses = usesByDispatcher.get(dispatcher)
  if (uses === undefined) return dispatcher.turns.take(() => task(dispatcher))
  const callers = uses.tasksOfCaller()
  return dispatcher.turns.take(() => uses.watch(callers, () => task(dispatcher)))
}
