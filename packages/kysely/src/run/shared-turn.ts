// A Kysely transaction runs one query at a time. Statements that are to leave together take one turn between them.
import type { Kysely } from 'kysely'
import type { Pipeline } from '../drivers/pipeline.js'
import type { RawResult, Statement } from '../sql/dialect.js'
import type { AnyTables } from '../sql/query.js'

interface Waiting {
  readonly statement: Statement
  resolve(result: Promise<RawResult>): void
  reject(error: unknown): void
}

export class SharedTurn {
  readonly #waiting: Waiting[] = []
  #endTurn: (() => void) | undefined
  #unanswered = 0

  constructor(
    private readonly transaction: Kysely<AnyTables>,
    private readonly pipeline: Pipeline,
  ) {}

  /** The statements are sent in the order of these calls. The turn lasts until the last is answered. */
  execute(statement: Statement): Promise<RawResult> {
    if (this.#endTurn !== undefined) return this.#send(statement)
    return new Promise((resolve, reject) => {
      if (this.#waiting.push({ statement, resolve, reject }) === 1) void this.#take()
    })
  }

  async #take(): Promise<void> {
    try {
      await this.transaction.getExecutor().provideConnection(
        () =>
          new Promise<void>((end) => {
            this.#endTurn = end
            for (const waiting of this.#waiting.splice(0)) waiting.resolve(this.#send(waiting.statement))
          }),
      )
    } catch (error) {
      for (const waiting of this.#waiting.splice(0)) waiting.reject(error)
    }
  }

  async #send(statement: Statement): Promise<RawResult> {
    this.#unanswered++
    try {
      return await this.pipeline.send(statement)
    } finally {
      if (--this.#unanswered === 0) {
        this.#endTurn!()
        this.#endTurn = undefined
      }
    }
  }
}
