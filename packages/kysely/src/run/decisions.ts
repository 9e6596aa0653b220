// The log of two-phase commit. A row is the one decision that coordinator and recovery both obey: whoever writes it
// first has decided.
import { type Kysely, sql } from 'kysely'
import type { AnyTables } from '../sql/query.js'
import { sqlStateOf } from './errors.js'

export type Decision = 'commit' | 'rollback'

const ALREADY_CREATED = ['23505', '42P07', '42710']

export class Decisions {
  readonly #database: Kysely<AnyTables>
  #hasTable = false

  constructor(database: Kysely<AnyTables>) {
    this.#database = database.withoutPlugins()
  }

  /** Call before any other method. */
  async open(): Promise<void> {
    if (this.#hasTable) return
    try {
      // Asked first, since a role without the CREATE privilege may not even say "if not exists".
      const { rows } = await sql`select 1 where to_regclass('varve_decision') is null`.execute(this.#database)
      if (rows.length > 0) {
        await sql`create table varve_decision (id text primary key, outcome text not null, decided_at timestamptz not null default now())`.execute(
          this.#database,
        )
      }
    } catch (error) {
      if (!ALREADY_CREATED.includes(sqlStateOf(error))) throw error
    }
    this.#hasTable = true
  }

  /** Stores the wish durably, unless there is a decision already. Returns the one that holds. */
  decide(id: string, wish: Decision): Promise<Decision> {
    return this.#database
      .transaction()
      .setIsolationLevel('read committed')
      .execute(async (transaction) => {
        await sql`set local synchronous_commit = on`.execute(transaction)
        const { rows } = await sql<{ outcome: Decision }>`
          insert into varve_decision as d (id, outcome) values (${id}, ${wish})
          on conflict (id) do update set outcome = d.outcome returning outcome`.execute(transaction)
        return rows[0]!.outcome
      })
  }

  /** The ids, among those with a prefix, that are to commit. */
  async commits(prefix: string): Promise<string[]> {
    const { rows } = await sql<{ id: string }>`
      select id from varve_decision where outcome = 'commit' and starts_with(id, ${prefix})`.execute(
      this.#database,
    )
    return rows.map(({ id }) => id)
  }

  /** Only for commits that every database has made. A rollback must stay, for a coordinator that is merely slow. */
  async forget(ids: readonly string[]): Promise<void> {
    if (ids.length > 0)
      await sql`delete from varve_decision where id = any(${ids}::text[])`.execute(this.#database)
  }
}
