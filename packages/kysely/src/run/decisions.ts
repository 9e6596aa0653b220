// The log of two-phase commit. A row is the one decision that coordinator and recovery both obey: whoever writes it
// first has decided.
import { type Kysely, sql } from 'kysely'
import { postgres } from '../dialects/postgres/index.js'
import type { AnyTables } from '../sql/query.js'
import { sqlStateOf } from './errors.js'
import { OwnTransaction } from './own-transaction.js'

export type Decision = 'commit' | 'rollback'

/** By which a server can tell what became of a branch that is no longer prepared. */
export interface Receipt {
  readonly gid: string
  readonly server: string
  readonly xid: string
}

/** Ends the id of the row that holds a commit's receipts, as JSON. Earlier releases wrote none, and pass it over. */
const RECEIPTS = ':branches'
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
  async decide(id: string, wish: Decision, receipts: readonly Receipt[] = []): Promise<Decision> {
    const settings = { isolation: 'read committed', readOnly: false } as const
    const transaction = await OwnTransaction.begin(this.#database, postgres, settings)
    let decision: Decision
    try {
      await sql`set local synchronous_commit = on`.execute(transaction.kysely)
      const { rows } = await sql<{ outcome: Decision }>`
        with decided as (
          insert into varve_decision as d (id, outcome) values (${id}, ${wish})
          on conflict (id) do update set outcome = d.outcome returning outcome
        ), receipts as (
          insert into varve_decision (id, outcome) select ${id + RECEIPTS}::text, ${JSON.stringify(receipts)}::text
          from decided where outcome = 'commit' and ${sql.lit(receipts.length > 0)}
        )
        select outcome from decided`.execute(transaction.kysely)
      decision = rows[0]!.outcome
    } catch (error) {
      await transaction.rollback()
      throw error
    }
    const failure = await transaction.commit()
    if (failure !== undefined) throw failure.cause
    return decision
  }

  /** The transactions, among those with a prefix, that are to commit. */
  async commits(prefix: string): Promise<Map<string, Receipt[]>> {
    const { rows } = await sql<{ id: string; outcome: string }>`
      select id, outcome from varve_decision where outcome <> 'rollback' and starts_with(id, ${prefix})`.execute(
      this.#database,
    )
    const commits = new Map<string, Receipt[]>()
    for (const { id, outcome } of rows) {
      if (id.endsWith(RECEIPTS)) commits.set(id.slice(0, -RECEIPTS.length), JSON.parse(outcome) as Receipt[])
      else if (outcome === 'commit' && !commits.has(id)) commits.set(id, [])
    }
    return commits
  }

  /** Only for commits that every database has made. A rollback must stay, for a coordinator that is merely slow. */
  async forget(ids: readonly string[]): Promise<void> {
    const all = ids.flatMap((id) => [id, id + RECEIPTS])
    if (all.length > 0)
      await sql`delete from varve_decision where id = any(${all}::text[])`.execute(this.#database)
  }
}
