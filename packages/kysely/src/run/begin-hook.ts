// Lets the first reads of a transaction leave with the last statement of its begin hook. Nobody can know that a
// statement is the last until the hook has its answer, so this goes by what the hook did before. The reads are handed
// out only once the hook has ended. If it goes on instead, they are dropped and the transaction starts over.
import { CompiledQuery, type Kysely, type QueryResult } from 'kysely'
import { VarveError } from 'varve'
import { isOwnQuery, type Pipeline } from '../drivers/pipeline.js'
import type { RawResult, Statement } from '../sql/dialect.js'
import type { AnyTables } from '../sql/query.js'
import type { Connection } from './connection.js'
import { intercept } from './doubt.js'

type Result = Promise<QueryResult<unknown>>
type Send = (query: CompiledQuery) => Result

const MOST_STATEMENTS = 1000

/** For each statement of a hook, whether it has always been the last. */
const endingsByDatabase = new WeakMap<object, Map<string, boolean>>()

function endingsOf({ source }: Connection): Map<string, boolean> {
  const { adapter } = source.getExecutor()
  let endings = endingsByDatabase.get(adapter)
  if (endings === undefined || endings.size > MOST_STATEMENTS)
    endingsByDatabase.set(adapter, (endings = new Map()))
  return endings
}

/** SET takes no parameters, so its values are in its text. */
function shapeOf({ sql }: CompiledQuery): string {
  return sql.replace(/'[^']*'|\b\d+\b/g, '?')
}

function textOf({ rows }: QueryResult<unknown>): string {
  return JSON.stringify(rows, (_, value: unknown) => (typeof value === 'bigint' ? String(value) : value))
}

export class BeginHook {
  readonly #endings: Map<string, boolean>
  readonly #sent: { readonly query: CompiledQuery; readonly result: Result }[] = []
  #isAtLast = false
  #hasEarlyReads = false
  #restart: Promise<void> | undefined

  constructor(
    private readonly connection: Connection,
    private readonly pipeline: Pipeline,
  ) {
    this.#endings = endingsOf(connection)
  }

  /** Calls `onLast` when the statement that used to be the last has been sent. */
  async run(hook: (kysely: Kysely<AnyTables>) => Promise<void>, onLast: () => void): Promise<void> {
    const stop = intercept(this.pipeline.connection, async (query, send) => {
      if (isOwnQuery(query)) return send(query)
      this.#noteLast(false)
      this.#isAtLast = false
      if (this.#hasEarlyReads) await (this.#restart ??= this.#startOver(send))
      const result = send(query)
      this.#sent.push({ query, result })
      this.#isAtLast = !this.#hasEarlyReads && this.#endings.get(shapeOf(query)) === true
      if (this.#isAtLast) onLast()
      return result
    })
    try {
      await this.connection.prime(hook)
      await this.#restart
      this.#noteLast(true)
    } finally {
      this.#isAtLast = false
      stop()
    }
  }

  #noteLast(isLast: boolean): void {
    const shape = this.#sent.length === 0 ? undefined : shapeOf(this.#sent.at(-1)!.query)
    if (shape !== undefined) this.#endings.set(shape, isLast && this.#endings.get(shape) !== false)
  }

  /** A read that came too early may have failed, or taken the transaction's snapshot. */
  async #startOver(send: Send): Promise<void> {
    await send(CompiledQuery.raw('rollback'))
    await send(CompiledQuery.raw(this.pipeline.lastBegin))
    for (const { query, result } of this.#sent) {
      if (textOf(await result) === textOf(await send(query))) continue
      throw new VarveError(
        'serialization-failure',
        'The begin hook ran more statements than it used to, and the earlier ones gave other rows when they were repeated. Run the transaction again; db.transaction does so with the retries option.',
      )
    }
  }

  /** For a statement that takes no lock. `opened` settles when the connection is ready for any. */
  async read(statement: Statement, entity: string, opened: Promise<unknown>): Promise<RawResult> {
    const early = this.#isAtLast ? this.connection.runBesideCaller(statement, entity) : undefined
    this.#hasEarlyReads ||= early !== undefined
    early?.catch(() => undefined)
    await opened
    return early !== undefined && this.#restart === undefined ? early : this.connection.run(statement, entity)
  }
}
