// The dependency graph of a flush: its nodes are writes, and an edge says why one must wait for another.
import type { Column, Entity, ForeignKey, Relation, Unique } from '../schema/model.js'
import type { Pair } from '../state/state.js'
import type { Cell, Tracked } from '../state/tracked.js'
import type { PlanValue } from './plan.js'

export type Cells = readonly Cell[]

abstract class Node {
  /** How many edges that are not cut yet lead to it. */
  waiting = 0
  /** Raised whenever its edges are worked out anew, which voids the earlier ones. */
  turn = 0
  /** The edges that lead from it, each with the turn of the write that waits. */
  waiters: { readonly edge: Edge; readonly turn: number; readonly mayShare: boolean }[] | undefined =
    undefined
  isQueued = false
  /** No statement is left to run for it. */
  isWritten = false
  /** The constraints that it does not wait for, each with the kind of edge. */
  ignored: Pick<Edge, 'kind' | 'cause'>[] | undefined = undefined
}

/** A statement that leaves a row short of its goal, to break a cycle. */
export interface Detour {
  /** With `first` these columns make way and nothing else is written. With `rest` all but these is written. */
  readonly kind: 'first' | 'rest'
  /** For each, whether it becomes NULL or stays as it is, or the spare position that it takes. */
  readonly columns: Map<Column, 'null' | 'keep' | number>
  readonly reason: string
  /** Names the ways that it stands for. */
  readonly attempts: string[]
}

/** One row, on its way from what the database holds to what the session shows. */
export class RowWrite extends Node {
  /** What the database holds at this point of the plan. Undefined while there is no row. */
  now: Cells | undefined
  /** It ends up deleted, by its own statement or by the database's ON DELETE CASCADE. */
  isGoing: boolean
  /** ON DELETE CASCADE has taken it before its own statement. */
  isTaken = false
  /** A statement has inserted it, or has matched it and its version. */
  isLocked = false
  /** An ON UPDATE or ON DELETE has changed it since its last statement. */
  isChangedByDatabase = false
  /** It is in a ring that is deleted by one statement. */
  sharesStep = false
  /** The step of its last statement. */
  step: object | undefined = undefined
  detour: Detour | undefined = undefined
  /** The row that is deleted and the row that is inserted with its key, once the two are one UPDATE. */
  counterpart: RowWrite | undefined = undefined
  /** For an upsert: the other writes of the row that it names. */
  follows: RowWrite[] | undefined = undefined
  /** For an upsert that a child touches: see `UpsertRow`. */
  touch: Record<string, PlanValue> | undefined = undefined
  /** For a stub that a new child touches: see `UpdateRow`. */
  isReferred = false

  constructor(
    readonly object: Tracked,
    /** Undefined for a row to delete. */
    public goal: Cells | undefined,
    public reason: string,
    /** What is left to write. */
    public values: Record<string, PlanValue>,
  ) {
    super()
    this.now = object.stored
    this.isGoing = goal === undefined
  }
}

/** One row of a join table. */
export class LinkWrite extends Node {
  constructor(
    readonly pair: Pair,
    readonly isCertain: boolean,
  ) {
    super()
  }
}

/** The unloaded members of a relation, for deleted rows or for the rows of another set. */
export class SetWrite extends Node {
  readonly kind: 'deleteSet' | 'clearSet' | 'unlinkSet'
  /** The sets that select their rows through this one. */
  readonly children: SetWrite[] = []

  constructor(
    readonly relation: Relation,
    readonly owners: SetWrite | readonly RowWrite[],
    readonly reason: string,
  ) {
    super()
    const { side, cascade } = relation
    this.kind = side.end !== undefined ? 'unlinkSet' : cascade.delete ? 'deleteSet' : 'clearSet'
    if (owners instanceof SetWrite) owners.children.push(this)
  }
}

/** Stands for many writes, so that one group waits for another without an edge for each pair of rows. */
export class Barrier extends Node {
  constructor(readonly writes: readonly Write[]) {
    super()
  }
}

export type Write = RowWrite | LinkWrite | SetWrite | Barrier

/** `to` waits for `from`. The `subject` is `to`, or a row that the database changes along with it. */
export type Edge = { readonly to: Write } & (
  | {
      /**
       * With `reference`, the subject is to refer to `from`, which does not have that key yet. With `referrer`, `from`
       * refers to the subject, which is to lose its key.
       */
      readonly kind: 'reference' | 'referrer'
      readonly from: RowWrite
      readonly subject: RowWrite
      readonly cause: ForeignKey
    }
  | {
      /** `from` holds a value that the subject is to take, or with `similar` one that a collation may find equal. */
      readonly kind: 'unique' | 'similar'
      readonly from: RowWrite
      readonly subject: RowWrite
      readonly cause: Unique
    }
  | {
      /** The database is about to change or delete `from`, whose version is not checked yet. */
      readonly kind: 'version'
      readonly from: RowWrite
      readonly cause?: undefined
    }
  | {
      /**
       * For want of rows that were never loaded. With `exposed`, `to` may delete or change rows that `from` needs.
       * With `freeing`, the ON DELETE CASCADE of `from` may remove a row that is in the way of `to`.
       */
      readonly kind: 'exposed' | 'freeing'
      readonly from: Barrier
      readonly cause: Barrier
    }
  | { readonly kind: 'sequence'; readonly from: Write; readonly cause?: undefined }
)

export function ignores({ ignored }: Write, kind: Edge['kind'], cause: Edge['cause']): boolean {
  return ignored !== undefined && ignored.some((each) => each.kind === kind && each.cause === cause)
}

export type Verb = 'insert' | 'update' | 'delete'

/** The verb of the row's next statement. */
export function verbOf({ now, goal, detour, counterpart }: RowWrite): Verb {
  if (now === undefined) return counterpart === undefined ? 'insert' : 'update'
  return goal === undefined && detour === undefined ? 'delete' : 'update'
}

export function entityOf(row: RowWrite): Entity {
  return row.object.entity
}

export function differIn(a: Cells, b: Cells, columns: readonly Column[]): boolean {
  if (a === b) return false
  for (let at = 0; at < columns.length; at++) if (a[columns[at]!.index] !== b[columns[at]!.index]) return true
  return false
}
