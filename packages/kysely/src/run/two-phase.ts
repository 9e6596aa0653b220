// Two-phase commit on PostgreSQL. A row in the main database is the one decision that coordinator and recovery both
// obey: whoever writes it first has decided.
import { type Kysely, sql } from 'kysely'
import { VarveError } from '../../../core/src/errors.js'
import type { AnyTables } from '../sql/query.js'
import type { Recovery } from './backend.js'
import type { Connection } from './connection.js'

type Decision = 'commit' | 'rollback'
type Database = Kysely<AnyTables>

const NO_SUCH_TRANSACTION = '42704'
const ALREADY_CREATED = ['23505', '42P07', '42710']

function sqlState(error: unknown): string {
  return String((error as { code?: unknown } | undefined)?.code)
}

export class Coordinator {
  readonly #main: Database
  #hasTable = false

  /** `name` tells this application's prepared transactions from any others on the same servers. */
  constructor(
    private readonly name: string,
    private readonly databases: readonly Database[],
  ) {
    if (typeof name !== 'string' || !/^[\w-]{1,64}$/.test(name)) {
      throw new VarveError(
        'invalid-option',
        'twoPhase.name must be 1 to 64 letters, digits, dashes or underscores.',
      )
    }
    this.#main = databases[0]!.withoutPlugins()
  }

  /** Prepares every connection and frees it. If one fails, all are rolled back. */
  async prepare(connections: readonly Connection[]): Promise<Prepared> {
    const id = `varve:${this.name}:${crypto.randomUUID()}`
    const branches = connections.map(({ source }, at) => ({ database: source, gid: `${id}:${at}` }))
    const prepared = { id, branches }
    try {
      for (const [at, connection] of connections.entries()) {
        if (connection.scope.dialect.name !== 'postgres')
          throw new VarveError('unsupported', 'Two-phase commit needs PostgreSQL for every database.')
        await connection.checkAlive()
        await connection.command(`prepare transaction '${branches[at]!.gid}'`)
      }
    } catch (error) {
      await Promise.all(connections.map((connection) => connection.rollback()))
      await this.rollback(prepared)
      throw error
    }
    // A prepared transaction belongs to no connection, so this only gives them back.
    await Promise.all(connections.map((connection) => connection.rollback()))
    return prepared
  }

  async commit(prepared: Prepared): Promise<void> {
    const { id, branches } = prepared
    let decision: Decision
    try {
      decision = await this.#decide(id, 'commit')
    } catch (cause) {
      throw new VarveError(
        'outcome-unknown',
        `The decision on ${id} may or may not be stored. Call db.recover(), which settles it either way.`,
        { cause },
      )
    }
    if (decision === 'rollback') {
      await this.rollback(prepared)
      throw new VarveError(
        'transaction-failed',
        `A recovery rolled back ${id} before it could commit. Run it again, and give db.recover() a greater olderThanMs.`,
      )
    }
    const outcomes = await Promise.allSettled(
      branches.map(({ database, gid }) => finish(database, gid, 'commit')),
    )
    const failed = outcomes.find((outcome) => outcome.status === 'rejected')
    if (failed !== undefined) {
      throw new VarveError(
        'partial-commit',
        `${id} is decided and will commit, but a database could not be told. Do not repeat it: call db.recover().`,
        { cause: failed.reason },
      )
    }
    // A decision that stays behind is harmless, and the next recovery removes it.
    await this.#forget([id]).catch(() => undefined)
  }

  /** What cannot be reached now is left to recovery, which rolls back whatever has no decision. */
  async rollback({ branches }: Prepared): Promise<void> {
    await Promise.allSettled(branches.map(({ database, gid }) => finish(database, gid, 'rollback')))
  }

  async recover(olderThanMs: number): Promise<Recovery> {
    await this.#createTable()
    const prefix = `varve:${this.name}:`
    // Read first: every branch of a decided transaction was prepared before, so the lists below have all that are left.
    const decided = await sql<{
      id: string
    }>`select id from varve_decision where outcome = 'commit' and starts_with(id, ${prefix})`.execute(
      this.#main,
    )
    const committedIds = decided.rows.map(({ id }) => id)
    const finished = { commit: new Set<string>(), rollback: new Set<string>() }
    for (const database of this.databases) {
      const { rows } = await sql<{ gid: string; age: string }>`
        select gid, (extract(epoch from clock_timestamp() - prepared) * 1000)::text as age from pg_prepared_xacts
        where database = current_database() and starts_with(gid, ${prefix})`.execute(
        database.withoutPlugins(),
      )
      for (const { gid, age } of rows) {
        const id = gid.slice(0, gid.lastIndexOf(':'))
        if (Number(age) < olderThanMs && !committedIds.includes(id)) continue
        const decision = committedIds.includes(id) ? 'commit' : await this.#decide(id, 'rollback')
        if (await finish(database, gid, decision)) finished[decision].add(id)
      }
    }
    await this.#forget(committedIds)
    return { committed: [...finished.commit], rolledBack: [...finished.rollback] }
  }

  async #decide(id: string, wish: Decision): Promise<Decision> {
    await this.#createTable()
    return this.#main.transaction().execute(async (transaction) => {
      await sql`set local synchronous_commit = on`.execute(transaction)
      const { rows } = await sql<{ outcome: Decision }>`
        insert into varve_decision as d (id, outcome) values (${id}, ${wish})
        on conflict (id) do update set outcome = d.outcome returning outcome`.execute(transaction)
      return rows[0]!.outcome
    })
  }

  async #forget(ids: readonly string[]): Promise<void> {
    if (ids.length > 0)
      await sql`delete from varve_decision where id = any(${ids}::text[])`.execute(this.#main)
  }

  async #createTable(): Promise<void> {
    if (this.#hasTable) return
    try {
      // Asked first, since a role without the CREATE privilege may not even say "if not exists".
      const { rows } = await sql`select 1 where to_regclass('varve_decision') is null`.execute(this.#main)
      if (rows.length > 0) {
        await sql`create table varve_decision (id text primary key, outcome text not null, decided_at timestamptz not null default now())`.execute(
          this.#main,
        )
      }
    } catch (error) {
      if (!ALREADY_CREATED.includes(sqlState(error))) throw error
    }
    this.#hasTable = true
  }
}

export interface Prepared {
  readonly id: string
  readonly branches: readonly { readonly database: Database; readonly gid: string }[]
}

/** Returns false if it was finished already. */
async function finish(database: Database, gid: string, decision: Decision): Promise<boolean> {
  try {
    await sql`${sql.raw(decision)} prepared ${sql.lit(gid)}`.execute(database.withoutPlugins())
    return true
  } catch (error) {
    if (sqlState(error) === NO_SUCH_TRANSACTION) return false
    throw error
  }
}
