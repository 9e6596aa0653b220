// SQLite and MySQL have no array parameters, so they write a step in chunks of rows. This folder holds what the two
// do alike, and a Syntax is the rest.
import type {
  InsertRow,
  PlanValue,
  UpdateRow,
  UpdateStep,
  DeleteStep,
} from '../../../../core/src/plan/plan.js'
import type { Column, Entity } from '../../../../core/src/schema/model.js'
import type { Stored } from '../../../../core/src/values/stored.js'
import type { Job, Statement } from '../dialect.js'
import type { Parameters, Scope } from '../scope.js'

/** A row to find by its key, and by its version if it has one. */
export interface Target {
  readonly key: readonly PlanValue[]
  readonly version?: Stored | undefined
}

export interface Syntax {
  /** An UPDATE counts the rows that it matched, whether or not it changed them. */
  readonly countsMatches: boolean
  /** What a SELECT without a table needs before WHERE. */
  readonly noTable: string
  /** The end of a SELECT whose rows are about to be written. */
  readonly forUpdate: string
  /** The start of a DELETE whose table has the alias `t`. */
  deleteFrom(table: string): string
  /** A value to store, or the database's clock. */
  assigned(column: Column, value: PlanValue, parameters: Parameters, scope: Scope): string
  /** One row of an INSERT can say DEFAULT for this column. */
  takesDefault(column: Column): boolean
  /** One statement would not write these rows as the plan means them. */
  goesRowByRow(step: UpdateStep | DeleteStep, entity: Entity): boolean
  /** Selects `columns` of the rows that match, and after them each one's place in `rows`. */
  locate(
    entity: Entity,
    rows: readonly Target[],
    columns: readonly Column[],
    parameters: Parameters,
    scope: Scope,
  ): string
  update(entity: Entity, rows: readonly UpdateRow[], scope: Scope): Statement
  /** If `isOrdered`, some rows refer to later ones. */
  delete(entity: Entity, rows: readonly Target[], isOrdered: boolean, scope: Scope): Statement
  /** Inserts rows that leave a part of their key to the database. It finishes with each row's whole key. */
  insertForKeys(entity: Entity, parts: readonly (readonly InsertRow[])[], scope: Scope): Job
}
