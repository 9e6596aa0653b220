import type { CompiledQuery, Kysely, QueryResult } from 'kysely'
import type { Plan } from 'varve'
import type { FlushResults, Model, Need, RowBatch } from '#core'
import { type AnyTables, type Backend, type DialectName, type Query, scopeOf } from '#kysely'
import { storeError } from '../format/errors.js'
import type { CONTROL_CALLS } from '../format/steps.js'
import { fromTagged, toTagged } from '../format/tagged.js'
import type { Surroundings } from '../tape/recorder.js'
import { readCatalog } from './catalog.js'
import { forward, lendKysely, statementOf } from './own-queries.js'
import type { Run } from './run.js'
import { readSets } from './set-rows.js'
import { storeQuery } from './stored-query.js'

type Work<T> = (kysely: Kysely<AnyTables>) => Promise<T>

/** One transaction of a run. Without a live one behind it, its answers come from the file. */
export class TapedBackend implements Backend {
  constructor(
    private readonly run: Run,
    private readonly transaction: number,
    private readonly model: Model,
    private readonly live: Backend | undefined,
  ) {}

  async fetch(needs: readonly Need[], isForFlush?: boolean): Promise<RowBatch[]> {
    const request = { transaction: this.transaction, call: 'fetch', needs } as const
    const { batches } = await this.run.call(request, async () => ({
      batches: await this.live!.fetch(needs, isForFlush),
    }))
    return batches as RowBatch[]
  }

  async select(query: Query): ReturnType<Backend['select']> {
    const request = { transaction: this.transaction, call: 'select', query: storeQuery(query) } as const
    let real: Awaited<ReturnType<Backend['select']>> | undefined
    const { batches, values, total } = await this.run.call(request, async () => {
      real = await this.live!.select(query)
      const types = query.values?.map(({ type }) => type)
      const rows = toTagged(real.values) as unknown[][]
      return { batches: [real.batch], values: types && { types, rows }, total: real.total }
    })
    return real ?? { batch: batches![0]!, values: values && (fromTagged(values.rows) as unknown[][]), total }
  }

  async write(plan: Plan): Promise<FlushResults> {
    const { match, surroundings } = this.run.options
    // Only a replay that may flush at other moments has use for more than the run itself reads.
    const isThorough = match === 'writes' && surroundings !== undefined
    if (isThorough) await readSets(plan, this.model, (needs) => this.fetch(needs))
    const request = { transaction: this.transaction, call: 'write', plan } as const
    const { results } = await this.run.call(request, async () => ({ results: await this.live!.write(plan) }))
    if (isThorough) await this.#noteCatalog(plan, surroundings)
    return results!
  }

  async #noteCatalog({ steps }: Plan, surroundings: Surroundings): Promise<void> {
    for (const { entity } of steps) {
      if (surroundings.searched.has(entity)) continue
      const found = await this.live!.execute(entity, (kysely) => readCatalog(kysely, this.model))
      for (const list of ['triggers', 'views'] as const)
        for (const name of found[list]) surroundings[list].add(name)
      surroundings.searched.add(entity)
    }
  }

  /** Its queries are steps of their own, and come before the step that says how it ended. */
  execute<T>(entity: string | undefined, work: Work<T>): Promise<T> {
    return this.live === undefined
      ? this.#replayExecute(entity, work)
      : this.#liveExecute(this.live, entity, work)
  }

  async #liveExecute<T>(live: Backend, entity: string | undefined, work: Work<T>): Promise<T> {
    let dialect: DialectName | undefined
    let thrown: unknown
    const [outcome] = await Promise.allSettled([
      live.execute(entity, (kysely) => {
        dialect = scopeOf(kysely, this.model).dialect.name
        return lendKysely(dialect, (query) => this.#ownQuery(query, kysely), work).catch((error: unknown) => {
          throw (thrown = error)
        })
      }),
    ])
    // What the caller's own code throws, it will throw again.
    const error =
      outcome.status === 'rejected' && outcome.reason !== thrown ? storeError(outcome.reason) : undefined
    await this.run.call({ transaction: this.transaction, call: 'execute', entity }, async () => ({
      dialect,
      error,
    }))
    if (outcome.status === 'rejected') throw outcome.reason
    return outcome.value
  }

  async #replayExecute<T>(entity: string | undefined, work: Work<T>): Promise<T> {
    const dialect = this.run.options.script!.dialectFor(this.transaction, entity)
    const [outcome] = await Promise.allSettled([
      dialect && lendKysely(dialect, (query) => this.#ownQuery(query), work),
    ])
    await this.run.call({ transaction: this.transaction, call: 'execute', entity })
    if (outcome.status === 'rejected') throw outcome.reason
    return outcome.value as T
  }

  async #ownQuery(query: CompiledQuery, live?: Kysely<AnyTables>): Promise<QueryResult<unknown>> {
    let real: QueryResult<unknown> | undefined
    const request = { transaction: this.transaction, call: 'sql', statement: statementOf(query) } as const
    const { result } = await this.run.call(request, async () => {
      real = await forward(live!, query)
      return {
        result: toTagged(Object.fromEntries(Object.entries(real).filter(([, part]) => part !== undefined))),
      }
    })
    return real ?? (fromTagged(result) as QueryResult<unknown>)
  }

  async #control(call: (typeof CONTROL_CALLS)[number]): Promise<void> {
    const unflushed =
      call === 'rollback' || call === 'rollbackSavepoint' ? this.run.unflushedIn(this.transaction) : undefined
    await this.run.call({ transaction: this.transaction, call, unflushed }, () =>
      this.live![call]().then(() => ({})),
    )
  }

  savepoint(): Promise<void> {
    return this.#control('savepoint')
  }

  releaseSavepoint(): Promise<void> {
    return this.#control('releaseSavepoint')
  }

  rollbackSavepoint(): Promise<void> {
    return this.#control('rollbackSavepoint')
  }

  prepare(): Promise<void> {
    return this.#control('prepare')
  }

  commit(): Promise<void> {
    return this.#control('commit')
  }

  /** It must free the connection and must not fail. A divergence here is reported when the fixture closes. */
  async rollback(): Promise<void> {
    await this.#control('rollback').catch(() => this.live?.rollback())
  }
}
