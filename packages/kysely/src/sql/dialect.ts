// All that differs between databases. No dialect holds a rule about states, cascades or order.
import type { QueryResult } from 'kysely'
import type { ErrorCode, PlanStep } from 'varve'
import type { ChildSet, Column, Entity, KeyValues, Stored, Table } from '#core'

/** The databases that Varve can write SQL for. PGlite is `postgres`, and MariaDB is `mysql`. */
export type DialectName = 'postgres' | 'sqlite' | 'mysql'

/** SQL text with its parameters. */
export interface Statement {
  readonly sql: string
  readonly parameters: readonly unknown[]
  /** It selects an expression of the caller's, whose value the driver is to parse as it would for them. */
  readonly hasCallersItems?: boolean
}

/** A selected item is named by its position: c0, c1 and so on. A driver is slower to fill a name that is a number. */
export type RawRow = Readonly<Record<string, unknown>>
export type RawResult = QueryResult<RawRow>

export interface Run {
  (statement: Statement): Promise<RawResult>
  /** It may be called before the last statement is answered. After one that fails, the later ones fail too. */
  readonly isPipelined?: boolean
}

/** The statements of one step of a plan. */
export interface Job {
  readonly statements: readonly Statement[]
  /** `finish` runs nothing that must come before the next job, which may therefore be sent without waiting for it. */
  readonly isComplete?: boolean
  /**
   * Checks the row counts, and returns the `returning` values in the order of the step's rows, or the keys that a
   * set reached. It may run more statements.
   */
  finish(results: readonly RawResult[], run: Run): Stored[][] | Promise<Stored[][]>
  /** Takes over from `finish` when a statement fails, and throws the error if it can do nothing about it. */
  recover?(error: unknown, run: Run): Promise<Stored[][]>
}

/** The part of a plan that one database writes. */
export interface Share {
  readonly steps: readonly PlanStep[]
  /** The tables that its checks would lock. */
  readonly locked?: readonly Table[]
  /** Whether an entity lives in this database. */
  holds(entity: string): boolean
  /** The writer's own, kept from flush to flush. It may be out of date, so it can only suggest what to try first. */
  readonly hints: Map<string, unknown>
  /** A job that is complete is followed by the next at once. */
  readonly isPipelined?: boolean
}

/** Makes the statements of one flush on one database. */
export interface Writer {
  /**
   * Reads what the steps need from the catalog, and throws if the database cannot be trusted with them. Without
   * this call, every table is taken to be a plain one.
   */
  prepare(run: Run): Promise<void>
  /**
   * In place of `prepare`: takes the catalog to be as it last was, and gives a statement that fails unless it is.
   * Undefined if there is nothing to assume, or too little is known.
   */
  assume?(): Statement | undefined
  /** The rows of a large step in parts that together do the same, so that one can run while the next is encoded. */
  partsOf?(step: PlanStep): readonly PlanStep[]
  /** For one of the share's `locked`, what `mayLockRows` of the dialect would say. Absent where that takes no statement. */
  mayLock?(table: Table): boolean
  /** Call it for each step in turn. */
  job(step: PlanStep): Job
  /** Gives the keys of a set that is about to be deleted, and keeps its rows from leaving it unnoticed. */
  keysOf(set: ChildSet): Job
}

/** The rows that are related to those of another level. */
export interface PackedLevel {
  /** The number of that level. The root has 0. */
  readonly above: number
  /** That level is sure to have only a few rows. */
  readonly hasFewAbove: boolean
  /** Lacks its WHERE. */
  readonly select: string
  /** What its rows must meet beside being related. */
  readonly conditions: readonly string[]
  readonly selected: readonly Column[]
  /** These equal the columns `from` of a row above, by the collation of the `key` that one of the two refers to. */
  readonly references: readonly string[]
  readonly key: readonly Column[]
  readonly from: readonly Column[]
}

/**
 * A SELECT with more levels, whose rows all come in one result. Each row has `width` items, and then the number of its
 * level, which is NULL for the root. The root's rows keep their order.
 */
export interface PackedRead {
  readonly root: string
  /** For the root and then each level, the position in the result of each of its items. */
  readonly places: readonly (readonly number[])[]
  readonly width: number
  readonly levels: readonly PackedLevel[]
}

export interface Lock {
  readonly mode: 'update' | 'share'
  readonly onLocked: 'wait' | 'fail' | 'skip'
}

/** What a driver's error means, in the database's names. */
export interface Diagnosis {
  readonly code: ErrorCode
  /** The database's own words, with no row values in them. */
  readonly summary: string
  /** Where there is a better one than that of the code. */
  readonly remedy?: string | undefined
  readonly table?: string | undefined
  readonly column?: string | undefined
  readonly constraint?: string | undefined
}

/** A scope holds its dialect and is handed back to it, so its type is an argument here. See `Dialect`. */
export interface DialectOver<Scope, Parameters> {
  readonly name: DialectName
  /** A failed statement makes every later one of the transaction fail. */
  readonly abortsOnError: boolean
  /** How a text ends the transaction that it is sent in, for a database where nothing else can. */
  readonly endingOf?: (sql: string) => 'commit' | 'rollback' | undefined
  /** A foreign key may have a narrower collation than the key that it refers to. */
  readonly mixesCollations?: boolean
  /** How many key values one statement may match. */
  readonly mostKeyValues: number
  quote(name: string): string
  /** A text as a constant, where no parameter can stand. */
  literal(text: string): string
  /** The placeholder of the parameter with this number, counted from 1. */
  placeholder(number: number): string
  /** Selects a column in a form that no driver setting or type parser can change. */
  select(column: Column, reference: string): string
  /** Turns what `select` gives, if not NULL, into a stored value. */
  decoder(column: Column): (raw: unknown) => Stored
  /** One value of a column as a parameter. */
  value(column: Column, value: Stored, parameters: Parameters, scope: Scope): string
  /** The database's clock, as a value of the column. */
  now(column: Column): string
  /** An expression for how many digits of a second a timestamp column keeps in the database. */
  fractionDigits(column: Column, parameters: Parameters, scope: Scope): string
  /** A condition: the column has this value, in whatever spelling. The value is not NULL. */
  equals(column: Column, reference: string, value: Stored, parameters: Parameters, scope: Scope): string
  /** Where a comparison of rows will not do: writes a condition that the references sort after the key. */
  keyAfter?(
    entity: Entity,
    references: readonly string[],
    key: KeyValues,
    scope: Scope,
    run: Run,
  ): Promise<(parameters: Parameters) => string>
  /** Where a column may hold one value in several forms: it in the form that `value` gives. */
  equatable?(column: Column, reference: string): string
  /** Where the database does not sort a column by its value: what to sort by. */
  sortable?(column: Column, reference: string): string
  /** Adds the settings that a statement needs, whatever those of the connection are. */
  withSettings?(sql: string): string
  /** A condition: the references, which have the types of `columns`, equal one of the keys. */
  matchKeys(
    references: readonly string[],
    columns: readonly Column[],
    keys: readonly KeyValues[],
    parameters: Parameters,
    scope: Scope,
  ): string
  /** The last part of a union: each key, then its place from 1. With `castsAsStored` they are named k0, k1… and n. */
  listKeys(
    columns: readonly Column[],
    keys: readonly KeyValues[],
    parameters: Parameters,
    scope: Scope,
  ): string
  /** What `value` gives is spelt as the column would store it. */
  readonly castsAsStored?: boolean
  /** Where a plain join is slow: the rows of `select` that are children of a row in the table `found`. */
  nextLevel?(select: string, isChildOf: (parent: string) => string, found: string, lock: string): string
  /** Where one statement can read several tables. */
  readonly packing?: {
    /** Whether a level can be found by comparing a column of a key with one that refers to it. */
    canFollow(key: Column, reference: Column): boolean
    write(read: PackedRead, scope: Scope): string
  }
  /** Where a SELECT cannot lock: takes the lock before it. */
  lockFirst?(table: Table, scope: Scope, run: Run): Promise<void>
  /** A write finds rows that were moved since the snapshot, which a subquery then finds only if it locks. */
  readonly writesSeePastSnapshot?: true
  /** Whether a locking SELECT on the table is allowed, and hides no row. */
  mayLockRows(table: Table, scope: Scope, run: Run): Promise<boolean>
  /** The columns of a table, and for each foreign key to it that has an ON DELETE action, the table that holds it. */
  describeTable(table: Table, scope: Scope, run: Run): Promise<{ columns: string[]; dependents: string[] }>
  /** The end of a locking SELECT. */
  lock(lock: Lock): string
  writer(share: Share, scope: Scope): Writer
  /** Undefined for an error that is not the database's or the connection's. */
  diagnose(error: unknown, scope?: Scope): Diagnosis | undefined
  /** Gives a row if the table exists. */
  findTable(table: Table, scope: Scope): Statement
  createTables(tables: readonly Table[], scope: Scope): string[]
}
