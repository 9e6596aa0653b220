// The table varve_decision on PostgreSQL.
import { sql } from 'kysely'
import { postgres } from '../../dialects/postgres/index.js'
import { sqlStateOf } from '../errors.js'
import type { Decision } from './branches.js'
import { inTransaction, type LogRow, type LogTable } from './log-table.js'

const ALREADY_CREATED = ['23505', '42P07', '42710']

export const postgresLog: LogTable = {
  async create(database) {
    try {
      // Asked first, since a role without the CREATE privilege may not even say "if not exists".
      const { rows } = await sql`select 1 where to_regclass('varve_decision') is null`.execute(database)
      if (rows.length > 0) {
        await sql`create table varve_decision (id text primary key, outcome text not null, decided_at timestamptz not null default now())`.execute(
          database,
        )
      }
    } catch (error) {
      if (!ALREADY_CREATED.includes(sqlStateOf(error))) throw error
    }
  },

  decide: (database, id, wish, beside) =>
    inTransaction(database, postgres, async (own) => {
      await sql`set local synchronous_commit = on`.execute(own)
      const { rows } = await sql<{ outcome: Decision }>`
        with decided as (
          insert into varve_decision as d (id, outcome) values (${id}, ${wish})
          on conflict (id) do update set outcome = d.outcome returning outcome
        ), receipts as (
          insert into varve_decision (id, outcome) select ${beside?.id ?? ''}::text, ${beside?.outcome ?? ''}::text
          from decided where outcome = 'commit' and ${sql.lit(beside !== undefined)}
        )
        select outcome from decided`.execute(own)
      return rows[0]!.outcome
    }),

  async read(database, prefix) {
    const { rows } = await sql<LogRow>`
      select id, outcome from varve_decision where outcome <> 'rollback' and starts_with(id, ${prefix})`.execute(
      database,
    )
    return rows
  },

  async delete(database, ids) {
    await sql`delete from varve_decision where id = any(${ids}::text[])`.execute(database)
  },
}
