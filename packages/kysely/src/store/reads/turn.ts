// What one reading call does with its turn. All that it asks of the database passes here.
import type { Session } from 'varve'
import type { Load, Model, Need, Reading, RowBatch } from '#core'
import type { Backend, ReadHints, Selection } from '../../run/backend.js'
import { ReadAhead } from '../../sql/read-ahead.js'
import type { Query } from '../../sql/terms.js'
import type { Dispatcher } from '../dispatcher.js'
import type { LiveTransaction } from '../transaction.js'

export type Request<T> = (backend: Backend, hints: ReadHints) => Promise<T>

export class ReadTurn {
  readonly #ahead = new ReadAhead()
  #aheadOf: object | undefined

  constructor(readonly dispatcher: Dispatcher) {}

  get session(): Session {
    return this.dispatcher.session
  }

  get model(): Model {
    return this.dispatcher.model
  }

  get awaitsFlush(): boolean {
    return this.dispatcher.progress.awaitsFlush
  }

  autoflush(): Promise<void> | undefined {
    return this.dispatcher.autoflush()
  }

  /** Runs a query, and has the session take in its rows. `reading` has the include that will be loaded for them. */
  async select(query: Query, reading?: Reading): Promise<Selection> {
    await this.autoflush()
    const locks = query.lock !== undefined
    const selection = await this.ask(
      (backend, hints) => backend.select({ ...query, filter: hints.filter }, hints),
      reading,
      locks,
    )
    await this.dispatcher.report({
      type: 'varve/loaded',
      payload: { needs: [], batches: [selection.batch], ...(locks && { overwrite: true }) },
    })
    return selection
  }

  async fetch(
    asked: readonly Need[],
    reading: Reading | undefined,
    overwrite = false,
  ): Promise<readonly RowBatch[]> {
    const needs = this.dispatcher.progress.rowFilter.needs(asked)
    const batches = await this.ask((backend, hints) => backend.fetch(needs, false, hints), reading, false)
    await this.dispatcher.takeFetched(needs, batches, overwrite)
    return batches
  }

  /** Fetches what a load of `reading` lacks, until it has its objects. */
  async load(load: Load, reading?: Reading): Promise<object[]> {
    let step = load.next()
    for (; !step.done; step = load.next(this.session)) await this.fetch(step.value, reading)
    return step.value
  }

  protected async ask<T>(request: Request<T>, reading: Reading | undefined, locks: boolean): Promise<T> {
    const transaction = await this.dispatcher.transaction()
    return transaction.use(() => this.send(transaction, request, reading, locks))
  }

  protected send<T>(
    transaction: LiveTransaction,
    request: Request<T>,
    reading: Reading | undefined,
    locks: boolean,
    onSent = (): void => undefined,
  ): Promise<T> {
    transaction.hasUntrackedWork ||= locks
    // A listener may have written since.
    if (this.#aheadOf !== transaction.contents) this.#ahead.clear()
    this.#aheadOf = transaction.contents
    const filter = this.dispatcher.progress.rowFilter
    return transaction.read((backend) => request(backend, { reading, ahead: this.#ahead, filter, onSent }))
  }
}
