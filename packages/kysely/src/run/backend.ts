import type { IsolationLevel, Kysely } from 'kysely'
import type { Plan, PlanStep, Session } from 'varve'
import type { Entity, FlushResults, Model, Need, RowBatch } from '#core'
import type { AnyTables, Query } from '../sql/query.js'
import type { Included, ReadAhead } from '../sql/read-ahead.js'
import type { RowFilter } from '../sql/row-filter.js'
import type { Routes } from './routes.js'

/** The answer to a query. */
export interface Selection {
  readonly batch: RowBatch
  /** For each row, the results of the query's `values`. */
  readonly values?: readonly (readonly unknown[])[] | undefined
  readonly total?: number | undefined
}

/** What lets a backend save round trips. It may ignore them, and its answers are the same. */
export interface ReadHints {
  /** The include of the call that reads, and the entity that it starts at. */
  readonly reading: (Included & { readonly entity: Entity }) | undefined
  readonly ahead: ReadAhead
  /** For the levels that are read ahead. */
  readonly filter: RowFilter
  /** To be called when a statement is on a pipeline, where that of the next call may follow it. */
  onSent(): void
}

/**
 * One transaction, as the store sees it: all of its I/O passes here, which is where a recording takes its place.
 * Nothing begins before the first statement. Calls overlap only after `onSent`, or if one session value is used in several at once.
 */
export interface Backend {
  /** With `isForFlush` it locks the children that it finds, since the flush is about to delete or release them by key. */
  fetch(needs: readonly Need[], isForFlush?: boolean, hints?: ReadHints): Promise<RowBatch[]>
  select(query: Query, hints?: ReadHints): Promise<Selection>
  write(plan: Plan): Promise<FlushResults>
  /** Runs the caller's own queries on the database of an entity, or on the main one. */
  execute<T>(entity: string | undefined, work: (kysely: Kysely<AnyTables>) => Promise<T>): Promise<T>
  savepoint(): Promise<void>
  releaseSavepoint(): Promise<void>
  /** Also releases it. */
  rollbackSavepoint(): Promise<void>
  prepare(): Promise<void>
  /** Frees the connections, whether or not it succeeds. */
  commit(): Promise<void>
  /** Frees the connections. It does not fail, since a transaction whose connection is gone is rolled back too. */
  rollback(): Promise<void>
}

export interface BackendOptions {
  readonly model: Model
  readonly isolation: IsolationLevel | undefined
  readonly readOnly: boolean
  /** Runs first in the transaction of each database. */
  readonly onBegin: ((kysely: Kysely<AnyTables>) => Promise<unknown>) | undefined
  /** Takes each connection from its pool, in place of `database.connection().execute(use)`. */
  readonly borrow?: Borrow | undefined
  /** Told as each step of a plan starts, with its place. Returns what to call when that step has succeeded. */
  readonly onStep?: ((step: PlanStep, at: number) => () => void) | undefined
  /** Told the place of the replica that the transaction runs on, if it does on one. */
  readonly onReplica?: ((at: number) => void) | undefined
}

export type Borrow = <T>(
  database: Kysely<AnyTables>,
  use: (pinned: Kysely<AnyTables>) => Promise<T>,
) => Promise<T>

/** Where a database handle gets its transactions. */
export interface Source {
  /** Handles with the same identity can continue each other's transactions. */
  readonly identity: object
  /** The main Kysely instance, and those of the bound entities. Absent in a replay. */
  readonly routes?: Routes
  /** The transaction is the caller's, who also ends it. */
  readonly isJoined: boolean
  readonly isTwoPhase?: boolean
  /** Its read-only transactions may run on a replica. */
  readonly hasReplicas?: boolean
  /** For a transaction of the caller's: whether nothing of it can last. */
  wasRolledBack?(): Promise<boolean>
  /** Lets a recording see, and a replay replace, the session with which a store starts. */
  enter?(session: Session): Session
  open(options: BackendOptions): Backend
  recover(olderThanMs: number): Promise<Recovery>
}

/** The option of a handle that would come to nothing in a transaction that began on another. */
export function optionLostIn(
  begun: Source,
  { routes, isTwoPhase }: Source,
  model: Model,
): 'binds' | 'twoPhase' | undefined {
  if (routes === undefined || begun.routes === undefined) return undefined
  if (!routes.areKeptBy(begun.routes, model)) return 'binds'
  return isTwoPhase && !begun.isTwoPhase && begun.routes.databases.length > 1 ? 'twoPhase' : undefined
}

/** The ids of the two-phase transactions that a recovery finished. */
export interface Recovery {
  readonly committed: readonly string[]
  readonly rolledBack: readonly string[]
}
