// The part of a two-phase transaction that is on one database, and what each kind of database must do for it.
import type { Kysely } from 'kysely'
import type { AnyTables } from '../../sql/query.js'
import type { Connection } from '../connection.js'

export type Database = Kysely<AnyTables>
export type Decision = 'commit' | 'rollback'

/** By which a server can tell what became of a branch that is no longer prepared. */
export interface Receipt {
  readonly gid: string
  readonly server: string
  /** Only on PostgreSQL. */
  readonly xid?: string
}

/** Its `gid` is the transaction's id, a colon and a number. */
export interface Branch {
  readonly database: Database
  readonly gid: string
  /** Undefined if its loss would lose nothing. */
  readonly receipt?: Receipt | undefined
}

export interface BranchProtocol {
  /** Runs what must come before `prepare`, and fails if the transaction has. */
  ready(connection: Connection, gid: string): Promise<Branch>
  /** Afterwards the connection's `rollback` only gives it back. */
  prepare(connection: Connection, gid: string): Promise<void>
  /** Returns false if it is not there. Then someone else has finished it, one way or the other. */
  finish(branch: Branch, decision: Decision): Promise<boolean>
  preparedIn(database: Database, prefix: string): Promise<{ gid: string; ageMs: number }[]>
  /** The same on a standby that takes over. */
  serverOf(database: Database): Promise<string>
  statusOf(database: Database, receipt: Receipt): Promise<'committed' | 'open' | 'lost'>
  /** Where each branch writes a row as proof of its commit. That row must stay for as long as the decision does. */
  readonly proofs?: {
    list(database: Database, prefix: string): Promise<string[]>
    forget(database: Database, gids: readonly string[]): Promise<void>
  }
}

/** For a branch that another connection is finishing, or still holds. */
export const BUSY_PAUSES_MS = [10, 50, 250, 1000]

const ID_VERSION = 1

export function prefixOf(name: string): string {
  return `varve:${ID_VERSION}:${name}:`
}

/** Its UUID is of version 7, which starts with the time, since MySQL does not tell the age of a branch. */
export function newId(prefix: string): string {
  const time = Date.now().toString(16).padStart(12, '0')
  return `${prefix}${time.slice(0, 8)}-${time.slice(8)}-7${crypto.randomUUID().slice(15)}`
}

export function idOf(gid: string): string {
  return gid.slice(0, gid.lastIndexOf(':'))
}

/** In milliseconds since 1970, by the clock of the client. */
export function startOf(gid: string): number {
  return parseInt(idOf(gid).slice(-36).replace('-', '').slice(0, 12), 16)
}
