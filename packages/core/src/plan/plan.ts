// A flush plan is plain data. It names entities and attributes, and knows no SQL.
import type { Where } from '../state/loaded.js'
import type { Atomic, DatabaseNow, OnWrite } from '../values/atomic.js'
import type { KeyValues, Stored } from '../values/stored.js'

/** Stands for a value that the database will give to a row of an earlier step. */
export interface Generated {
  readonly $varve: 'generated'
  readonly ref: string
  readonly attribute: string
}

/**
 * The time of a soft delete that cascades, which is worked out when the plan runs. The rows that one delete takes get
 * the same, and it is not that of any row below them which another delete took.
 */
export interface DeletionTime extends DatabaseNow {
  /** Tells the deletes of one plan apart. */
  readonly deletion: number
  /** The row is soft-deleted already. Any other that turns out to be is stale. */
  readonly again?: true
}

/** Sets a column to itself, in an update that has nothing else to write. */
export interface Unchanged {
  readonly $varve: 'keep'
}

export type PlanValue = Unchanged | Stored | Generated | Atomic | OnWrite | DeletionTime

export interface InsertRow {
  readonly ref: string
  /** Why the row is in the plan, for people. */
  readonly reason: string
  /** Absent when the database gives the key. */
  readonly key?: readonly (Stored | Generated)[]
  /** A column that is absent takes the database's default. */
  readonly values: Readonly<Record<string, PlanValue>>
}

export interface DeleteRow {
  readonly ref: string
  readonly reason: string
  readonly key: readonly (Stored | Generated)[]
  /** What the version column must hold. */
  readonly version?: Stored
}

export interface UpdateRow extends DeleteRow {
  /** Only the columns that change. */
  readonly values: Readonly<Record<string, PlanValue>>
  /** Only where a new object takes over the row of a deleted one: the attributes that are set to the database's default. */
  readonly defaults?: readonly string[]
  /** It was never read, and is touched by a child that comes to refer to it. If it is missing, that foreign key is at fault. */
  readonly referred?: true
}

export interface InsertStep {
  readonly kind: 'insert'
  readonly entity: string
  readonly rows: readonly InsertRow[]
  /** The attributes to read back. */
  readonly returning: readonly string[]
  /** The entity's hidden attributes, whose values are not to be shown. */
  readonly hidden?: readonly string[]
  /** Some rows refer to earlier rows of this step. */
  readonly ordered?: true
}

export interface UpsertRow extends InsertRow {
  /** The attributes among `values` that a stored row takes. If one differs, its version and `onWrite` columns move too. */
  readonly overwrite: readonly string[]
  /** A child touches it: a stored row is updated even if nothing differs, and takes these values too. */
  readonly touch?: Readonly<Record<string, PlanValue>>
}

/** Inserts the rows that are missing, in their order, and then updates the others. */
export interface UpsertStep extends Omit<InsertStep, 'kind' | 'rows'> {
  readonly kind: 'upsert'
  /** The attributes that name a stored row. */
  readonly by: readonly string[]
  /** The name of their constraint, if it is partial or ignores case. */
  readonly unique?: string
  readonly rows: readonly UpsertRow[]
  /** A stored row that does not meet it is neither read nor written, and stands in the way as it would for an insert. */
  readonly where?: Where
}

export interface UpdateStep {
  readonly kind: 'update'
  readonly entity: string
  readonly rows: readonly UpdateRow[]
  /** The session's scope. A row that does not meet it counts as gone. */
  readonly where?: Where
  readonly returning: readonly string[]
  readonly hidden?: readonly string[]
}

export interface DeleteStep {
  readonly kind: 'delete'
  readonly entity: string
  readonly rows: readonly DeleteRow[]
  /** The session's scope. A row that does not meet it counts as gone. */
  readonly where?: Where
  /** Some rows refer to later rows of this step. */
  readonly ordered?: true
  /** False when the database's ON DELETE CASCADE has taken these rows in an earlier step, so that none need be left. */
  readonly certain?: false
}

/** Names a join table by one of its ends. */
export interface JoinStepBase {
  readonly entity: string
  readonly side: string
  readonly table: string
}

export interface LinkRow {
  readonly reason: string
  /** The keys of the object at the step's end, and of the one at the other. */
  readonly key: readonly (Stored | Generated)[]
  readonly otherKey: readonly (Stored | Generated)[]
}

export interface LinkStep extends JoinStepBase {
  readonly kind: 'link' | 'unlink'
  readonly rows: readonly LinkRow[]
  /** False when the collection was not loaded, so that a join row may be there, or be gone, already. */
  readonly certain: boolean
}

export interface KeySet {
  readonly entity: string
  readonly keys: readonly KeyValues[]
}

/** The rows whose attributes `via` hold the key of a row in `of`. */
export interface ChildSet {
  readonly entity: string
  readonly via: readonly string[]
  readonly of: RowSet
  /** The attributes of a foreign key to the same entity: the set includes all descendants over it. */
  readonly tree?: readonly string[]
  /** Other rows are not in the set, and a tree ends at them. */
  readonly where?: Where
}

/** Rows that need not have been loaded. */
export type RowSet = KeySet | ChildSet

export interface DeleteSetStep {
  readonly kind: 'deleteSet'
  readonly entity: string
  readonly set: ChildSet
  readonly reason: string
  /** The session holds objects that may be in the set, so it must be told the keys. */
  readonly reportKeys: boolean
}

/** Sets `attributes` to NULL, and counts up a version counter. */
export interface ClearSetStep extends Omit<DeleteSetStep, 'kind'> {
  readonly kind: 'clearSet'
  readonly attributes: readonly string[]
}

/** Soft-deletes the rows: sets `values`, and counts up a version counter. */
export interface UpdateSetStep extends Omit<DeleteSetStep, 'kind'> {
  readonly kind: 'updateSet'
  readonly values: Readonly<Record<string, PlanValue>>
}

export interface UnlinkSetStep extends JoinStepBase {
  readonly kind: 'unlinkSet'
  readonly owners: RowSet
  readonly reason: string
}

/** One batch of writes to one table. Later releases may add kinds. */
export type PlanStep =
  | InsertStep
  | UpsertStep
  | UpdateStep
  | DeleteStep
  | LinkStep
  | DeleteSetStep
  | ClearSetStep
  | UpdateSetStep
  | UnlinkSetStep

interface CheckBase {
  /** The place in `steps` of the one that it comes before. */
  readonly step: number
  readonly entity: string
  readonly where: Where
  readonly reason: string
}

/** Each of the keys has a row that meets `where`. */
export interface PresenceCheck extends CheckBase, KeySet {
  readonly kind: 'present'
  /** The attributes of a unique constraint, if `keys` are its values and not primary keys. */
  readonly by?: readonly string[]
  /** A deferred foreign key refers to some, so the write will not lock them. */
  readonly deferred?: true
}

/** All the members that these rows have on one side meet `where`. */
export interface ReferrerCheck extends CheckBase {
  readonly kind: 'unreferenced'
  readonly rows: RowSet
  readonly side: string
  /** Sessions of other scopes may add members, so the rows are locked first. */
  readonly shared?: true
}

/** The rows are locked, and no other transaction has moved one of them. It does not mind one that is gone. */
export interface MoveCheck extends CheckBase {
  readonly kind: 'unmoved'
  /** A foreign key, perhaps with the position in an ordered list. */
  readonly attributes: readonly string[]
  /** With what they hold, which is null if any of it is NULL. A row without `values` is only locked. */
  readonly rows: readonly { readonly key: KeyValues; readonly values?: KeyValues | null }[]
}

export type PlanCheck = PresenceCheck | ReferrerCheck | MoveCheck

/** What a flush would write, in order. It has no steps when there is nothing to write. */
export interface Plan {
  readonly steps: readonly PlanStep[]
  /** What the database must confirm for the steps to be right. Later releases may add kinds. */
  readonly checks?: readonly PlanCheck[]
}

export type StepOf<Kind extends PlanStep['kind'], Step = PlanStep> = Step extends { readonly kind: infer Own }
  ? Kind extends Own
    ? Step
    : never
  : never

export type RowOf<Kind extends 'insert' | 'upsert' | 'update' | 'delete'> = Extract<
  PlanStep,
  { readonly kind: Kind; readonly rows: readonly unknown[] }
>['rows'][number]

/** Whether a statement gives a column a value, and does not leave it out or set it to itself. */
export function assigns(values: UpdateRow['values'], name: string): boolean {
  return Object.hasOwn(values, name) && !isUnchanged(values[name])
}

export function isUnchanged(value: PlanValue | undefined): value is Unchanged {
  return (value as Unchanged | null | undefined)?.$varve === 'keep'
}

export function isGenerated(value: PlanValue | undefined): value is Generated {
  return typeof value === 'object' && (value as Generated | null)?.$varve === 'generated'
}
