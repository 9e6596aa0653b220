// Runs the functions that share a store: that of its transaction, those that join it, and those in its savepoints.
import { VarveError } from 'varve'
import { StrictWork } from '#core'
import type { Dispatcher } from './dispatcher.js'
import { takeTurn } from './reads/stream-uses.js'
import { unlessStuck } from './stuck-savepoint.js'
import { runningWork, surroundings, type Work, workAround } from './surroundings.js'
import { UnawaitedEdits } from './unawaited-edits.js'

type Body<T> = (store: never) => Promise<T> | T

/** Nested work that failed, and whose edits are still in the transaction. */
interface Failure {
  readonly cause: unknown
  /** How many savepoints were open around it. Rolling back the innermost of them undoes it. */
  depth: number
}

function* strictWorkAround(): Iterable<StrictWork> {
  for (const { strict } of runningWork()) if (strict !== undefined) yield strict
}

export class Nesting {
  #failures: Failure[] = []
  /** The depth of the innermost savepoint that ends with its function, and so not by a call. */
  #floor = 0
  #joins = 0
  /** How much strict work is running on a store that is not strict itself. */
  #strictGuests = 0
  #hasWorkFailed = false
  readonly #unawaited = new UnawaitedEdits()

  constructor(
    readonly dispatcher: Dispatcher,
    private readonly isAlwaysStrict: boolean,
  ) {
    if (isAlwaysStrict) StrictWork.watch(strictWorkAround)
    dispatcher.isStrict = () => this.isStrict
  }

  /** For the calling code. */
  get isStrict(): boolean {
    return this.isAlwaysStrict || (this.#strictGuests > 0 && this.#innermost()?.strict !== undefined)
  }

  #innermost(): Work | undefined {
    return runningWork().find(({ dispatcher }) => dispatcher === this.dispatcher)
  }

  /** Gives a call its turn. */
  inTurn<T>(task: (dispatcher: Dispatcher) => Promise<T> | T): Promise<T> {
    const refusal = this.#refusalOfCaller()
    return refusal === undefined ? takeTurn(this.dispatcher, task) : Promise.reject(refusal)
  }

  /** Gives the promise of an edit for its caller. If it is strict, a refusal that the caller ignores fails the work. */
  watchEdit<T>(edit: Promise<T>): Promise<T> {
    if (!this.isStrict || !(edit instanceof Promise)) return edit
    const work = workAround().find(({ dispatcher }) => dispatcher === this.dispatcher)
    // Nothing is left to fail for a call that comes too late.
    const isLate = work !== undefined && (work.status !== 'running' || !this.dispatcher.turns.isOpenToCaller)
    return isLate ? edit : this.#unawaited.watch(edit, work)
  }

  /** What failed work has left running must not go on in the transaction around it, which would commit that part. */
  #refusalOfCaller(): VarveError | undefined {
    if (!this.#hasWorkFailed) return undefined
    if (!workAround().some((work) => work.dispatcher === this.dispatcher && work.status === 'failed'))
      return undefined
    const message =
      'The savepoint or db.transaction() that made this call has failed. Is an await missing inside it?'
    return new VarveError('transaction-ended', message)
  }

  /** `around` calls the function, and ends what it is a part of. */
  async #run<T>(store: object, isStrict: boolean, around: (work: Work) => Promise<T>): Promise<T> {
    if (isStrict) StrictWork.watch(strictWorkAround)
    const work: Work = {
      store,
      dispatcher: this.dispatcher,
      outer: surroundings.getStore()?.work,
      strict: isStrict ? new StrictWork(this.dispatcher.session) : undefined,
      joined: new Set(),
      begun: isStrict ? new Set() : undefined,
      status: 'running',
    }
    this.#strictGuests += Number(isStrict)
    try {
      const result = await surroundings.run({ work }, () => around(work))
      work.status = 'done'
      return result
    } catch (error) {
      work.status = 'failed'
      this.#hasWorkFailed = true
      for (const transaction of work.begun ?? []) await transaction.rollback()
      throw error
    } finally {
      this.#strictGuests -= Number(isStrict)
      this.#unawaited.forget(work)
    }
  }

  /** Runs the function of the transaction itself, and commits. */
  transaction<T>(store: object, body: Body<T>): Promise<T> {
    const { turns } = this.dispatcher
    return this.#run(store, this.isAlwaysStrict, async (work) => {
      const result = await body(store as never)
      do await (work.joined.size > 0 ? Promise.all(work.joined) : turns.drain())
      while (work.joined.size > 0 || turns.isWorking)
      this.#unawaited.check(work)
      checkStrictly(work, result)
      await turns.takeLast(() => this.commit(work))
      return result
    })
  }

  /** The work shares the store with whatever else is running. If it fails, what it is a part of cannot be kept. */
  join<T>(store: object, body: Body<T>, isStrict: boolean): Promise<T> {
    const { joined } = this.#innermost()!
    const { dispatcher } = this
    const running = (async () => {
      // A savepoint that is open now may be a sibling's.
      const depth = await this.inTurn(() => dispatcher.progress.savepoints)
      this.#joins++
      try {
        return await this.#run(store, isStrict || this.isStrict, (work) =>
          this.#finish(work, body(store as never)),
        )
      } catch (cause) {
        this.#failures.push({ cause, depth })
        throw cause
      } finally {
        this.#joins--
      }
    })()
    const settled: Promise<unknown> = Promise.allSettled([running]).then(() => joined.delete(settled))
    joined.add(settled)
    return running
  }

  /** Savepoints form a stack, so the work has the store to itself: a rollback then undoes nobody else's edits. */
  async savepoint<T>(store: object, body: Body<T>, isStrict = false): Promise<T> {
    const refusal = this.#refusalOfCaller()
    if (refusal !== undefined) throw refusal
    const isStrictHere = isStrict || this.isStrict
    // Its failure is for its caller alone, and not for a transaction that only waits for it.
    const [outcome] = await this.dispatcher.turns.take(() =>
      Promise.allSettled([this.#inSavepoint(store, body, isStrictHere)]),
    )
    if (outcome.status === 'rejected') throw outcome.reason
    return outcome.value
  }

  async #inSavepoint<T>(store: object, body: Body<T>, isStrict: boolean): Promise<T> {
    const { dispatcher } = this
    const { turns } = dispatcher
    const [outerFloor, depth] = [this.#floor, dispatcher.progress.savepoints + 1]
    const isOpen = (): boolean => dispatcher.progress.savepoints >= depth
    let hasBegun = false
    try {
      await dispatcher.savepoint()
      hasBegun = true
      this.#floor = depth
      const result = await turns.hold(() =>
        this.#run(store, isStrict, (work) =>
          unlessStuck(dispatcher, () => this.#finish(work, body(turns.storeForHook(store) as never))),
        ),
      )
      await dispatcher.flushAll()
      this.#checkFailures(depth)
      while (isOpen()) await dispatcher.releaseSavepoint()
      return result
    } catch (cause) {
      const wasReleased = hasBegun && !isOpen()
      const undo = async (): Promise<void> => {
        while (isOpen()) await this.#rollbackSavepoint()
      }
      await Promise.allSettled([undo()])
      if (wasReleased || isOpen()) this.#failures.push({ cause, depth: depth - 1 })
      throw cause
    } finally {
      this.#floor = outerFloor
    }
  }

  async #finish<T>(work: Work, returned: Promise<T> | T): Promise<T> {
    const result = await returned
    while (work.joined.size > 0) await Promise.all(work.joined)
    if (work.strict !== undefined) await this.#unawaited.settled(work)
    this.#unawaited.check(work)
    checkStrictly(work, result)
    return result
  }

  #checkFailures(depth: number): void {
    const failure = this.#failures.find((each) => each.depth >= depth)
    if (failure === undefined) return
    const message =
      "Nested work has failed, and a part of it may be in this transaction, which can only be rolled back. To go on after such a failure, run that work with nested: 'savepoint'."
    throw new VarveError('transaction-failed', message, { cause: failure.cause })
  }

  #checkIsOwner(call: string): void {
    if (this.#floor === 0 && this.#joins === 0) return
    const message = `${call}() would end a transaction that a savepoint or a nested db.transaction() is still working in. Return from that work to keep it, or throw to undo it.`
    throw new VarveError('invalid-action', message)
  }

  /** It checks again after the flush, whose hooks may make the same mistakes. */
  commit(work?: Work): Promise<void> {
    const check = (): void => {
      this.#checkIsOwner('commit')
      this.#checkFailures(0)
      this.#unawaited.check()
      work?.strict?.checkEdits()
    }
    check()
    if (this.isAlwaysStrict && work === undefined) StrictWork.checkCommit(this.dispatcher.session)
    return this.dispatcher.commit(check)
  }

  prepare(): Promise<void> {
    this.#checkIsOwner('prepare')
    this.#checkFailures(0)
    this.#unawaited.check()
    if (this.isAlwaysStrict) StrictWork.checkCommit(this.dispatcher.session)
    return this.dispatcher.prepare()
  }

  async end(call: 'rollback' | 'close'): Promise<void> {
    this.#checkIsOwner(call)
    await this.dispatcher.end(call === 'close' ? 'varve/closed' : 'varve/rolledBack')
    this.#failures = []
    this.#unawaited.forget()
  }

  async endSavepoint(call: 'releaseSavepoint' | 'rollbackSavepoint'): Promise<void> {
    const depth = this.dispatcher.progress.savepoints
    if (depth > 0 && depth === this.#floor) {
      const message = `${call}() would end a savepoint that ends with its function. Return from that to keep its work, or throw to undo it.`
      throw new VarveError('no-savepoint', message)
    }
    if (call === 'rollbackSavepoint') return this.#rollbackSavepoint()
    await this.dispatcher.releaseSavepoint()
    for (const failure of this.#failures) failure.depth = Math.min(failure.depth, depth - 1)
  }

  async #rollbackSavepoint(): Promise<void> {
    const depth = this.dispatcher.progress.savepoints
    await this.dispatcher.rollbackSavepoint()
    this.#failures = this.#failures.filter((failure) => failure.depth < depth)
  }
}

function checkStrictly({ strict, begun = new Set() }: Work, result: unknown): void {
  if (strict === undefined) return
  strict.checkResult(result)
  strict.checkEdits()
  if (![...begun].some(({ isActive }) => isActive)) return
  const message =
    'A call such as db.get(session, …) has begun a transaction that nothing ended, and would hold its connection for ever. Use the store, or commit, roll back or close the session that the call returned.'
  throw new VarveError('invalid-action', message)
}
