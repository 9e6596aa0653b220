import type { Dialect } from '../../sql/scope.js'
import { OwnTransaction } from '../own-transaction.js'
import type { Database, Decision } from './branches.js'

export interface LogRow {
  readonly id: string
  readonly outcome: string
}

/** The SQL for the table varve_decision on one kind of database. */
export interface LogTable {
  /**
   * Notes once where the table belongs. Call it before any code of the caller's has had a connection: a `USE` or a
   * `SET search_path` outlasts its transaction, and a recovery would not find a decision that had followed it.
   */
  locate(database: Database): Promise<unknown>
  /** Unless it is there. */
  create(database: Database): Promise<void>
  /** Stores the wish durably unless the id has a row, and returns what holds. `beside` is stored with a commit. */
  decide(database: Database, id: string, wish: Decision, beside: LogRow | undefined): Promise<Decision>
  /** The rows whose id has the prefix, but for those of rollbacks. */
  read(database: Database, prefix: string): Promise<LogRow[]>
  delete(database: Database, ids: readonly string[]): Promise<void>
}

export async function inTransaction<T>(
  database: Database,
  dialect: Dialect,
  work: (own: Database) => Promise<T>,
): Promise<T> {
  const settings = { isolation: 'read committed', readOnly: false } as const
  const transaction = await OwnTransaction.begin(database.withoutPlugins(), dialect, settings)
  const result = await work(transaction.kysely).catch(async (error: unknown) => {
    await transaction.rollback()
    throw error
  })
  const failure = await transaction.commit()
  if (failure !== undefined) throw failure.cause
  return result
}
