// The log of two-phase commit. A row is the one decision that coordinator and recovery both obey: whoever writes it
// first has decided.
import { dialectOf } from '../../dialects/index.js'
import type { Database, Decision, Receipt } from './branches.js'
import type { LogTable } from './log-table.js'
import { mysqlLog } from './mysql-log.js'
import { postgresLogOf } from './postgres-log.js'

/** Ends the id of the row that holds a commit's receipts, as JSON. Earlier releases wrote none, and pass it over. */
const RECEIPTS = ':branches'

export class Decisions {
  readonly #database: Database
  #hasTable = false

  constructor(
    database: Database,
    private readonly prefix: string,
  ) {
    this.#database = database.withoutPlugins()
  }

  #tableOn(database: Database): LogTable {
    return dialectOf(database).name === 'mysql' ? mysqlLog : postgresLogOf(database, this.prefix)
  }

  get #table(): LogTable {
    return this.#tableOn(this.#database)
  }

  /** As {@link LogTable.locate}, on a connection that is about to be lent. */
  locate(pinned: Database): Promise<unknown> {
    return this.#tableOn(pinned).locate(pinned.withoutPlugins())
  }

  /** Call before any method below. */
  async open(): Promise<void> {
    if (!this.#hasTable) await this.#table.create(this.#database)
    this.#hasTable = true
  }

  /** Stores the wish durably, unless there is a decision already. Returns the one that holds. */
  decide(id: string, wish: Decision, receipts: readonly Receipt[] = []): Promise<Decision> {
    const beside = receipts.length > 0 ? { id: id + RECEIPTS, outcome: JSON.stringify(receipts) } : undefined
    return this.#table.decide(this.#database, id, wish, beside)
  }

  /** The transactions of this application that are to commit. */
  async commits(): Promise<Map<string, Receipt[]>> {
    const commits = new Map<string, Receipt[]>()
    for (const { id, outcome } of await this.#table.read(this.#database, this.prefix)) {
      if (id.endsWith(RECEIPTS)) commits.set(id.slice(0, -RECEIPTS.length), JSON.parse(outcome) as Receipt[])
      else if (outcome === 'commit' && !commits.has(id)) commits.set(id, [])
    }
    return commits
  }

  /** Only for commits that every database has made. A rollback must stay, for a coordinator that is merely slow. */
  async forget(ids: readonly string[]): Promise<void> {
    const all = ids.flatMap((id) => [id, id + RECEIPTS])
    if (all.length > 0) await this.#table.delete(this.#database, all)
  }
}
