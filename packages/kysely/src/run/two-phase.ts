// Two-phase commit on PostgreSQL. A prepared transaction with no stored decision to commit is rolled back.
import { type Kysely, sql } from 'kysely'
import { VarveError } from '../../../core/src/errors.js'
import type { AnyTables } from '../sql/query.js'
import type { Recovery } from './backend.js'
import type { Connection } from './connection.js'
import { type Decision, Decisions } from './decisions.js'
import { sqlStateOf } from './errors.js'

type Database = Kysely<AnyTables>

/** The part of a transaction that is on one database. Its `gid` is the transaction's id, a colon and a number. */
interface Branch {
  readonly database: Database
  readonly gid: string
}

export interface Prepared {
  readonly id: string
  readonly branches: readonly Branch[]
}

const ID_VERSION = 1
const NO_SUCH_TRANSACTION = '42704'
const BEING_FINISHED = '55000'
const BUSY_PAUSES_MS = [10, 50, 250, 1000]

export class Coordinator {
  readonly #decisions: Decisions
  readonly #prefix: string

  /** `name` tells this application's prepared transactions from others. The first database keeps the decisions. */
  constructor(
    name: unknown,
    private readonly databases: readonly Database[],
  ) {
    if (typeof name !== 'string' || !/^[\w-]{1,64}$/.test(name)) {
      throw new VarveError(
        'invalid-option',
        'twoPhase.name must be 1 to 64 letters, digits, dashes or underscores.',
      )
    }
    if (databases[0]!.isTransaction) {
      throw new VarveError(
        'invalid-option',
        'twoPhase must end each transaction itself, so it cannot join one of yours.',
      )
    }
    this.#prefix = `varve:${ID_VERSION}:${name}:`
    this.#decisions = new Decisions(databases[0]!)
  }

  /** Prepares every connection and frees it. If one fails, all are rolled back. */
  async prepare(connections: readonly Connection[]): Promise<Prepared> {
    const id = `${this.#prefix}${crypto.randomUUID()}`
    const branches: Branch[] = []
    try {
      try {
        if (connections.some(({ scope }) => scope.dialect.name !== 'postgres'))
          throw new VarveError('unsupported', 'Two-phase commit needs PostgreSQL for every database.')
        for (const connection of connections) await connection.checkAlive()
        for (const [at, connection] of connections.entries()) {
          branches.push({ database: connection.source, gid: `${id}:${at}` })
          await connection.command(`prepare transaction '${id}:${at}'`)
        }
      } finally {
        // A prepared transaction belongs to no connection, so for those this only gives them back.
        await Promise.all(connections.map((connection) => connection.rollback()))
      }
      // No sooner, since a pool of one had no connection for it.
      await this.#decisions.open().catch((cause: unknown) => {
        throw failure(
          'The table varve_decision could not be found or created in the main database, so nothing was committed',
          cause,
        )
      })
    } catch (error) {
      await this.rollback({ id, branches })
      throw error
    }
    return { id, branches }
  }

  async commit(prepared: Prepared): Promise<void> {
    const { id, branches } = prepared
    const decision = await this.#decisions.decide(id, 'commit').catch((cause: unknown) => {
      throw new VarveError(
        'outcome-unknown',
        `The decision on ${id} may or may not be stored. Call db.recover(), which settles it either way.`,
        { cause },
      )
    })
    if (decision === 'rollback') {
      await this.rollback(prepared)
      throw new VarveError(
        'transaction-failed',
        `A recovery rolled back ${id} before it could commit. Run it again, and give db.recover() a greater olderThanMs.`,
      )
    }
    const outcomes = await Promise.allSettled(branches.map((branch) => finish(branch, 'commit')))
    const failed = outcomes.find((outcome) => outcome.status === 'rejected')
    if (failed !== undefined) {
      throw new VarveError(
        'partial-commit',
        `${id} is decided and will commit, but a database could not be told. Do not repeat it: call db.recover().`,
        { cause: failed.reason },
      )
    }
    // A decision that stays behind is harmless, and the next recovery removes it.
    await this.#decisions.forget([id]).catch(() => undefined)
  }

  /** What cannot be reached now is left to recovery. */
  async rollback({ branches }: Prepared): Promise<void> {
    await Promise.allSettled(branches.map((branch) => finish(branch, 'rollback')))
  }

  /** A database that is down does not keep the locks of the others held. */
  async recover(olderThanMs: number): Promise<Recovery> {
    const finished = { commit: new Set<string>(), rollback: new Set<string>() }
    try {
      await this.#decisions.open()
      // Read first: every branch of a decided transaction was prepared before, so the lists below have all that are left.
      const commits = new Set(await this.#decisions.commits(this.#prefix))
      const failures: unknown[] = []
      for (const database of this.databases) {
        try {
          for (const { gid, ageMs } of await this.#preparedIn(database)) {
            const id = gid.slice(0, gid.lastIndexOf(':'))
            if (ageMs < olderThanMs && !commits.has(id)) continue
            const decision = commits.has(id) ? 'commit' : await this.#decisions.decide(id, 'rollback')
            if (await finish({ database, gid }, decision)) finished[decision].add(id)
          }
        } catch (error) {
          failures.push(error)
        }
      }
      if (failures.length > 0) throw failures[0]
      await this.#decisions.forget([...commits])
    } catch (cause) {
      throw failure('The recovery is not complete, so call it again once every database is up', cause)
    }
    return { committed: [...finished.commit], rolledBack: [...finished.rollback] }
  }

  async #preparedIn(database: Database): Promise<{ gid: string; ageMs: number }[]> {
    const { rows } = await sql<{ gid: string; age: string }>`
      select gid, (extract(epoch from clock_timestamp() - prepared) * 1000)::text as age from pg_prepared_xacts
      where database = current_database() and starts_with(gid, ${this.#prefix})`.execute(
      database.withoutPlugins(),
    )
    return rows.map(({ gid, age }) => ({ gid, ageMs: Math.max(Number(age), 0) }))
  }
}

function failure(problem: string, cause: unknown): VarveError {
  return new VarveError('database-error', `${problem}. The driver's error is in \`cause\`.`, { cause })
}

/** Returns false if another, a recovery or the coordinator, has finished it. */
async function finish({ database, gid }: Branch, decision: Decision): Promise<boolean> {
  for (let attempt = 0; ; attempt++) {
    try {
      await sql`${sql.raw(decision)} prepared ${sql.lit(gid)}`.execute(database.withoutPlugins())
      return true
    } catch (error) {
      if (sqlStateOf(error) === NO_SUCH_TRANSACTION) return false
      if (sqlStateOf(error) !== BEING_FINISHED || attempt === BUSY_PAUSES_MS.length) throw error
    }
    await new Promise((resume) => setTimeout(resume, BUSY_PAUSES_MS[attempt]))
  }
}
