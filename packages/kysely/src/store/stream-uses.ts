// A stream prunes what it and its loop brought into the session, but not what another task of the store was handed.
import { allRefs, arrivedRefs, namedRefs, shownRefs } from '../../../core/src/session/arrivals.js'
import type { State } from '../../../core/src/state/state.js'
import { Context } from './context.js'
import type { Unit } from './unit.js'

/** A chain of async calls, as one stream sees it. It turns out to be the loop when it asks for the next batch. */
interface Task {
  isLoop: boolean
}

/** The objects that one call brought in or was handed. */
interface Use {
  refs: readonly string[]
}

const tasks = new Context<ReadonlyMap<OpenStream, Task>>()
const usesByUnit = new WeakMap<Unit, Uses>()

/** What the open streams of one store have in common. */
class Uses {
  readonly streams = new Set<OpenStream>()
  /** For each object that arrived while a stream was open, how many calls may still be using it. */
  readonly counts = new Map<string, number>()

  constructor(private readonly unit: Unit) {}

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
    const before = this.unit.state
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

  #note(callers: ReadonlyMap<OpenStream, Task>, before: State, result: unknown): void {
    const { counts } = this
    const after = this.unit.state
    const arrived = arrivedRefs(before, after)
    for (const ref of arrived) if (!counts.has(ref)) counts.set(ref, 0)
    const refs = arrived.concat(namedRefs(before, after), shownRefs(result)).filter((ref) => counts.has(ref))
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
  static async on(unit: Unit): Promise<OpenStream> {
    // Node begins to tell chains apart with the first run, which must come before the loop's first await.
    tasks.run(new Map(), () => undefined)
    await unit.turns.take(() => undefined)
    return new OpenStream(unit)
  }

  private constructor(private readonly unit: Unit) {
    this.#uses = usesByUnit.get(unit) ?? new Uses(unit)
    usesByUnit.set(unit, this.#uses)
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
  claimCaller(): void {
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
    const { unit } = this
    const { counts } = this.#uses
    const keep = allRefs(unit.state).filter((ref) => counts.get(ref) !== 0)
    await unit.dispatch({ type: 'varve/prune', payload: { keep } })
    const staying = new Set(allRefs(unit.state))
    for (const [ref, count] of counts) if (count === 0 && !staying.has(ref)) counts.delete(ref)
    return staying.size
  }

  close(): void {
    this.#uses.streams.delete(this)
    if (this.#uses.streams.size === 0) usesByUnit.delete(this.unit)
  }
}

/** Gives a call on a store its turn, and tells the store's open streams what the call got. */
export function takeTurn<T>(unit: Unit, task: (unit: Unit) => Promise<T> | T): Promise<T> {
  const uses = usesByUnit.get(unit)
  if (uses === undefined) return unit.turns.take(() => task(unit))
  const callers = uses.tasksOfCaller()
  return unit.turns.take(() => uses.watch(callers, () => task(unit)))
}
