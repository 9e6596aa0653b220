// A Kysely transaction runs one query at a time. Statements that are to leave together take one turn between them.
import type { CompiledQuery, DatabaseConnection, Kysely } from 'kysely'
import type { RawResult, RawRow } from '../sql/dialect.js'
import type { AnyTables } from '../sql/query.js'

interface Waiting {
  readonly query: CompiledQuery
  resolve(result: Promise<RawResult>): void
  reject(error: unknown): void
}

export class SharedTurn {
  readonly #waiting: Waiting[] = []
  #turn: { readonly connection: DatabaseConnection; end(): void } | undefined
  #unanswered = 0

  constructor(private readonly transaction: Kysely<AnyTables>) {}

  /** The queries are sent in the order of these calls. The turn lasts until the last is answered. */
  execute(query: CompiledQuery): Promise<RawResult> {
    if (this.#turn !== undefined) return this.#send(query)
    return new Promise((resolve, reject) => {
      if (this.#waiting.push({ query, resolve, reject }) === 1) void this.#take()
    })
  }

  async #take(): Promise<void> {
    try {
      await this.transaction.getExecutor().provideConnection(
        (connection) =>
          new Promise<void>((end) => {
            this.#turn = { connection, end }
            for (const waiting of this.#waiting.splice(0)) waiting.resolve(this.#send(waiting.query))
          }),
      )
    } catch (error) {
      for (const waiting of this.#waiting.splice(0)) waiting.reject(error)
    }
  }

  async #send(query: CompiledQuery): Promise<RawResult> {
    const turn = this.#turn!
    this.#unanswered++
    try {
      return await turn.connection.executeQuery<RawRow>(query)
    } finally {
      if (--this.#unanswered === 0) {
        this.#turn = undefined
        turn.end()
      }
    }
  }
}
