// SQLite and MySQL have no array parameters, so they write a step in chunks of rows. This folder holds what the two
// do alike, and a Syntax is the rest.
import type { PlanStep } from 'varve'
import type { Column, Entity, PlanValue, RowOf, StepOf, Stored, Table } from '#core'
import type { TableFacts } from '../batching.js'
import type { Job, Run, Statement } from '../dialect.js'
import type { Where } from '../row-filter.js'
import type { Parameters, Scope } from '../scope.js'
import type { Upsert, UpsertWays } from '../upsert.js'

/** A row to find by its key, and by its version if it has one. */
export interface Target {
  readonly key: readonly PlanValue[]
  readonly version?: Stored | undefined
  /** The same for all rows of a statement. */
  readonly where?: Where | undefined
}

export interface Facts extends TableFacts {
  /** One UPDATE or DELETE can be told the order of its rows. */
  readonly takesOrderBy: boolean
  /** A trigger may give a new row its key. */
  readonly triggerSetsKey?: boolean
  /** The first column of the table's own primary key. */
  readonly keyStart?: string | undefined
  /** The AUTO_INCREMENT column, if any, and the distance between its values. */
  readonly counter?: { readonly column: string | undefined; readonly stride: bigint }
}

export interface Syntax {
  /** Other transactions write at the same time, and a failed statement leaves this one as it was. */
  readonly hasRaces: boolean
  /** An UPDATE may assign a column its own value, with no effect but on triggers. */
  readonly keepsBySelfAssignment: boolean
  /** A trigger may write to a table that its statement reads. */
  readonly triggersMayWriteSources: boolean
  /** An UPDATE counts the rows that it matched, whether or not it changed them. */
  readonly countsMatches: boolean
  /** What a SELECT without a table needs before WHERE. */
  readonly noTable: string
  /** The end of a SELECT whose rows are about to be written. */
  readonly forUpdate: string
  /** The start of a DELETE, and the name that its table has in the rest. */
  deleteFrom(table: string): [start: string, alias: string]
  /** A value as an item of a SELECT in a UNION. */
  inUnion(column: Column, value: string): string
  /** Throws if the database cannot be trusted with the steps, and gives the facts of the tables. */
  prepare(steps: readonly PlanStep[], tables: readonly Table[], scope: Scope, run: Run): Promise<Facts[]>
  /** Whether {@link insertForKeys} needs the facts for several rows. */
  readonly keysNeedFacts: boolean
  /** A value to store, or the database's clock. */
  assigned(column: Column, value: PlanValue, parameters: Parameters, scope: Scope): string
  /** One row of an INSERT can say DEFAULT for this column. */
  takesDefault(column: Column): boolean
  /** One statement would not write these rows as the plan means them. */
  goesRowByRow(step: StepOf<'update' | 'delete'>, entity: Entity): boolean
  /** Selects `columns` of the rows that match, and after them each one's place in `rows`. */
  locate(
    entity: Entity,
    rows: readonly Target[],
    columns: readonly Column[],
    parameters: Parameters,
    scope: Scope,
  ): string
  /** All rows have the same `defaults`, and unless {@link keepsBySelfAssignment} they assign the same columns. */
  update(entity: Entity, rows: readonly RowOf<'update'>[], isOrdered: boolean, scope: Scope): Statement
  delete(entity: Entity, rows: readonly Target[], isOrdered: boolean, scope: Scope): Statement
  upsert(upsert: Upsert, facts: Facts, scope: Scope): UpsertWays
  /** Inserts one row. The last statement gives its key as the triggers have left it, if the database can. */
  insertAndTellKey(entity: Entity, row: RowOf<'insert'>, scope: Scope): Statement[]
  /** Inserts rows that leave a part of their key to the database. It finishes with each row's whole key. */
  insertForKeys(
    entity: Entity,
    parts: readonly (readonly RowOf<'insert'>[])[],
    facts: Facts,
    scope: Scope,
  ): Job
}
