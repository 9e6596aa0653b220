// A refused edit changes nothing and rejects. If nobody looks at that promise, the rest would be committed without it.
import type { Work } from './surroundings.js'

/** Knows whether it has been awaited, or given a handler. */
class EditPromise<T> extends Promise<T> {
  static override get [Symbol.species](): PromiseConstructor {
    return Promise
  }

  isAwaited = false

  override then<A = T, B = never>(
    onValue?: ((value: T) => A | PromiseLike<A>) | null,
    onError?: ((error: unknown) => B | PromiseLike<B>) | null,
  ): Promise<A | B> {
    this.isAwaited = true
    return super.then(onValue, onError)
  }
}

interface Edit {
  readonly promise: EditPromise<unknown>
  readonly work: Work | undefined
  /** Never rejects. */
  readonly settled: Promise<unknown>
  refusal?: { readonly error: unknown }
}

/** The edits of a strict store that are still running, or were refused. */
export class UnawaitedEdits {
  readonly #edits = new Set<Edit>()

  /** Gives the promise for the caller. `check` reports its rejection, so the runtime does not. */
  watch<T>(running: Promise<T>, work: Work | undefined): Promise<T> {
    let settled!: Promise<unknown>
    const promise: EditPromise<T> = new EditPromise<T>((resolve, reject) => {
      settled = running.then(
        (value) => {
          this.#edits.delete(edit)
          resolve(value)
        },
        (error: Error) => {
          edit.refusal = { error }
          if (promise.isAwaited) this.#edits.delete(edit)
          else void Promise.prototype.then.call(promise, undefined, () => undefined)
          reject(error)
        },
      )
    })
    const edit: Edit = { promise, work, settled }
    this.#edits.add(edit)
    return promise
  }

  /** Waits for those of some work. */
  settled(work: Work): Promise<unknown> {
    return Promise.all([...this.#edits].flatMap((edit) => (edit.work === work ? edit.settled : [])))
  }

  /** Throws the first refusal that nobody has looked at: of some work, or of any. */
  check(work?: Work): void {
    for (const { promise, refusal, work: own } of this.#edits)
      if (refusal !== undefined && !promise.isAwaited && (work === undefined || own === work))
        throw refusal.error
  }

  /** For work that has ended, or with none for a transaction that was rolled back. */
  forget(work?: Work): void {
    for (const edit of this.#edits) if (work === undefined || edit.work === work) this.#edits.delete(edit)
  }
}
