// Lets the first reads of a transaction leave with the last statement of its begin hook. Nobody can know that a
// statement is the last until the hook has its answer, so this goes by what the hook did before. The reads count only if
// the hook ends on that answer. If it runs another statement or waits for anything else, they are sent again after it.
// So they are if it may have acted on a commit that they did not see, as by taking a lock which that commit has freed.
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
const TAKES_NO_SNAPSHOT = /^\s*set\b/i

/** For each statement of a hook, whether the hook has always ended on its answer, and well. */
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

interface Sent {
  readonly query: CompiledQuery
  readonly result: Result
  readonly send: Send
  /** The event loop has gone on since its answer. */
  isPast: boolean
  /** The pipeline's count when it was sent. */
  readonly commitsElsewhere: number
  answer?: QueryResult<unknown>
}

/** A hook that returns what its query gave is taken to do nothing after it. */
function isAnswerTo({ answer }: Sent, returned: unknown): boolean {
  return returned !== undefined && [answer, answer?.rows, answer?.rows[0]].includes(returned)
}

export class BeginHook {
  readonly #endings: Map<string, boolean>
  readonly #sent: Sent[] = []
  readonly #earlyReads: Promise<unknown>[] = []
  #isAtLast = false
  /** Set if the early reads do not count. */
  #dropping: Promise<void> | undefined

  constructor(
    private readonly connection: Connection,
    private readonly pipeline: Pipeline,
  ) {
    this.#endings = endingsOf(connection)
  }

  /** Calls `onLast` when the statement that used to be the last has been sent. */
  async run(hook: (kysely: Kysely<AnyTables>) => Promise<unknown>, onLast: () => void): Promise<void> {
    const stop = intercept(this.pipeline.connection, async (query, send) => {
      if (isOwnQuery(query)) return send(query)
      this.#noteEnding(false)
      if (this.#earlyReads.length > 0) await this.#dropEarlyReads()
      const { commitsElsewhere } = this.pipeline
      const sent: Sent = { query, send, result: send(query), isPast: false, commitsElsewhere }
      this.#sent.push(sent)
      // A tick that is asked for in a microtask comes after all microtasks.
      const watch = (): void => process.nextTick(() => (sent.isPast = true))
      sent.result.then(watch, watch)
      this.#isAtLast = this.#dropping === undefined && this.#endings.get(shapeOf(query)) === true
      if (this.#isAtLast) onLast()
      return (sent.answer = await sent.result)
    })
    try {
      const returned = await this.connection.prime(hook)
      const last = this.#sent.at(-1)
      const hasGoneOn = last !== undefined && this.#mayHaveGoneOn(last, returned)
      this.#noteEnding(!hasGoneOn)
      await (hasGoneOn && this.#earlyReads.length > 0 ? this.#dropEarlyReads() : this.#dropping)
    } catch (error) {
      this.#noteEnding(false)
      throw error
    } finally {
      stop()
    }
  }

  /** Whether what the hook did after a statement may have to come before the reads. */
  #mayHaveGoneOn(last: Sent, returned: unknown): boolean {
    const isOvertaken = last.commitsElsewhere !== this.pipeline.commitsElsewhere
    return last.isPast || (isOvertaken && !isAnswerTo(last, returned))
  }

  /** Whether the hook has ended on the answer to its latest statement. */
  #noteEnding(hasEnded: boolean): void {
    this.#isAtLast = false
    const shape = this.#sent.length === 0 ? undefined : shapeOf(this.#sent.at(-1)!.query)
    if (shape !== undefined) this.#endings.set(shape, hasEnded && this.#endings.get(shape) !== false)
  }

  #dropEarlyReads(): Promise<void> {
    return (this.#dropping ??= Promise.allSettled(this.#earlyReads).then(async (reads) => {
      const hasTakenSnapshot = this.#sent.every(({ query }) => TAKES_NO_SNAPSHOT.test(query.sql))
      if (hasTakenSnapshot || reads.some(({ status }) => status === 'rejected')) await this.#startOver()
    }))
  }

  /** Undoes a read that has failed, or has taken the transaction's snapshot before the hook would. */
  async #startOver(): Promise<void> {
    const { send } = this.#sent[0]!
    await send(CompiledQuery.raw('rollback'))
    await send(CompiledQuery.raw(this.pipeline.lastBegin))
    for (const { query, result } of this.#sent) {
      if (textOf(await result) === textOf(await send(query))) continue
      throw new VarveError(
        'serialization-failure',
        'A read has failed because it left before the begin hook was done, and the statements of the hook gave other rows when they were repeated. Run the transaction again; db.transaction does so with the retries option.',
      )
    }
  }

  /** For a statement that takes no lock. `opened` settles when the connection is ready for any. */
  async read(statement: Statement, entity: string, opened: Promise<unknown>): Promise<RawResult> {
    const early = this.#isAtLast ? this.connection.runBesideCaller(statement, entity) : undefined
    if (early !== undefined) this.#earlyReads.push(early)
    early?.catch(() => undefined)
    await opened
    return early !== undefined && this.#dropping === undefined
      ? early
      : this.connection.run(statement, entity)
  }
}
