// The table varve_decision on PostgreSQL.
import { type RawBuilder, sql } from 'kysely'
import { postgres } from '../../dialects/postgres/index.js'
import { sqlStateOf } from '../errors.js'
import type { Database, Decision } from './branches.js'
import { inTransaction, type LogRow, type LogTable } from './log-table.js'

const ALREADY_CREATED = ['23505', '42P07', '42710']

/** By Kysely's adapter, since a handle may serve only one request, and then by the prefix of an application. */
const logs = new WeakMap<object, Map<string, LogTable>>()

export function postgresLogOf(database: Database, prefix: string): LogTable {
  const { adapter } = database.getExecutor()
  const ofPool = logs.get(adapter) ?? new Map<string, LogTable>()
  if (!ofPool.has(prefix)) logs.set(adapter, ofPool.set(prefix, new PostgresLog()))
  return ofPool.get(prefix)!
}

class PostgresLog implements LogTable {
  /** The schemas of the search path, as the text of an array. */
  #path: string | undefined
  #table!: RawBuilder<unknown>

  async locate(database: Database): Promise<void> {
    if (this.#path !== undefined) return
    const { rows } = await sql<object>`select current_schemas(false)::text`.execute(database)
    this.#path ??= String(Object.values(rows[0]!)[0])
  }

  async create(database: Database): Promise<void> {
    await this.locate(database)
    // Asked first, since a role without the CREATE privilege may not even say "if not exists".
    const { rows } = await sql<{ name: string; found: string | null }>`
      select name, found::text from unnest(${this.#path}::text::text[]) with ordinality as path (name, place),
        to_regclass(quote_ident(name) || '.varve_decision') as found
      order by found is null, place limit 1`.execute(database)
    if (rows[0] === undefined) {
      this.#path = undefined
      throw new Error('The search path has no schema that this role may use.')
    }
    this.#table = sql.id(rows[0].name, 'varve_decision')
    if (rows[0].found !== null) return
    await sql`create table ${this.#table} (id text primary key, outcome text not null, decided_at timestamptz not null default now())`
      .execute(database)
      .catch((error: unknown) => {
        if (!ALREADY_CREATED.includes(sqlStateOf(error))) throw error
      })
  }

  decide(database: Database, id: string, wish: Decision, beside: LogRow | undefined): Promise<Decision> {
    return inTransaction(database, postgres, async (own) => {
      await sql`set local synchronous_commit = on`.execute(own)
      const { rows } = await sql<{ outcome: Decision }>`
        with decided as (
          insert into ${this.#table} as d (id, outcome) values (${id}, ${wish})
          on conflict (id) do update set outcome = d.outcome returning outcome
        ), receipts as (
          insert into ${this.#table} (id, outcome) select ${beside?.id ?? ''}::text, ${beside?.outcome ?? ''}::text
          from decided where outcome = 'commit' and ${sql.lit(beside !== undefined)}
        )
        select outcome from decided`.execute(own)
      return rows[0]!.outcome
    })
  }

  async read(database: Database, prefix: string): Promise<LogRow[]> {
    const { rows } = await sql<LogRow>`
      select id, outcome from ${this.#table} where outcome <> 'rollback' and starts_with(id, ${prefix})`.execute(
      database,
    )
    return rows
  }

  async delete(database: Database, ids: readonly string[]): Promise<void> {
    await sql`delete from ${this.#table} where id = any(${ids}::text[])`.execute(database)
  }
}
