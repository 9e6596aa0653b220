import type { Chain } from '../collections/chain.js'
import { keepHiddenClass } from '../collections/hidden-classes.js'
import type { Owner } from '../collections/owner.js'
import type { Column, Entity, ForeignKey } from '../schema/model.js'
import type { Atomic } from '../values/atomic.js'
import type { Identity, Stored } from '../values/stored.js'
import type { Stage } from './lifecycle.js'

/** A column's value, or in a link cell the parent's slot or null. Undefined where it is not known yet. */
export type Cell = Stored | Atomic | undefined

/** Shared by the objects that one action created. Its identity lets the effect layer see a second INSERT. */
export interface Origin {
  readonly ref: string
  /** By ordinal, the results of default functions that those objects took. A replay gives them the recorded ones. */
  defaults?: (Readonly<Record<string, Cell>> | undefined)[]
  /** By ordinal, for those that were upserted: the columns of the key or the unique constraint that they go by. */
  upserts?: (readonly Column[] | undefined)[]
}

export const NEVER_LOADED = -2
/** An epoch that is never the current one. */
export const EXPIRED = -1

/**
 * An index of the objects that point, or pointed, at one owner. The links themselves are in the children's cells
 * and in the pairs, so unlinking need not touch the owner: readers filter.
 */
export interface Members extends Chain<number> {
  items: number[]
  earlier: Chain<number> | undefined
  count: number
  /** The greatest slot while they were appended in rising order. Infinity once there may be repeats. */
  highest: number
  compactAt: number
  /** The epoch in which all members were known. */
  loadedAt: number
  /** In a one-to-one that was not loaded: the member that displaces whatever the database holds. */
  displacedBy: number | undefined
}

const MARKED = 1
const WAS_DELETED = 2
const OWNS_VALUES = 4
const RESTRICTED = 8
const PURGED = 16
const RESTORING = 32
const FLAG_BITS = 6

/**
 * One object. Only the editor that owns it may change it, apart from the cache of reads.
 * A stub has only its key and its members.
 */
export class Tracked {
  /** The columns, then one link cell for each foreign key. The same array as `stored` while there is no edit. */
  values: Cell[]
  /** What the database was last known to hold. Undefined while there is no row. */
  stored: Cell[] | undefined = undefined
  /** The identity of `stored`. */
  identity: Identity | undefined = undefined
  /** The identity that the next flush gives it, when that is a new one. */
  pendingIdentity: Identity | undefined = undefined
  /** Undefined while the ref follows from the identity. */
  origin: Origin | undefined = undefined
  ordinal = 0
  /** The epoch in which it was read, or for a transient object last linked. */
  epoch: number
  /** Columns that were expired one by one. */
  expired: readonly Column[] | undefined = undefined
  /** Columns that are written even if they look unchanged: set while expired or by a new order, or given to an upsert. */
  forced: readonly Column[] | undefined = undefined
  /** The flags and `journaled` in one field, since a session may hold millions of these. */
  #bits = 0
  members: (Members | undefined)[] | undefined = undefined
  /** The last reads of it or of an earlier copy: one object, or a list. The reader checks whether they still hold. */
  reads: object | undefined = undefined

  constructor(
    readonly owner: Owner,
    readonly slot: number,
    readonly entity: Entity,
    /** Only `changeState` changes it. */
    readonly state: Stage,
    values: Cell[],
    epoch: number,
  ) {
    this.values = values
    this.epoch = epoch
  }

  #setFlag(flag: number, isSet: boolean): void {
    this.#bits = isSet ? this.#bits | flag : this.#bits & ~flag
  }

  /** For deletion. */
  get marked(): boolean {
    return (this.#bits & MARKED) !== 0
  }

  set marked(isSet: boolean) {
    this.#setFlag(isSet ? MARKED : MARKED | PURGED, isSet)
  }

  /** It is marked, and is to go for good though its entity has a soft delete. */
  get purged(): boolean {
    return (this.#bits & PURGED) !== 0
  }

  set purged(isSet: boolean) {
    this.#setFlag(PURGED, isSet)
  }

  /** The flush is to bring back what its soft delete took. */
  get restoring(): boolean {
    return (this.#bits & RESTORING) !== 0
  }

  set restoring(isSet: boolean) {
    this.#setFlag(RESTORING, isSet)
  }

  get wasDeleted(): boolean {
    return (this.#bits & WAS_DELETED) !== 0
  }

  set wasDeleted(isSet: boolean) {
    this.#setFlag(WAS_DELETED, isSet)
  }

  /** A merge with an allow list linked it to a parent that takes only one, which the flush has to check. */
  get restricted(): boolean {
    return (this.#bits & RESTRICTED) !== 0
  }

  set restricted(isSet: boolean) {
    this.#setFlag(RESTRICTED, isSet)
  }

  /** No other copy shares `values`, so its editor may change them in place. */
  get ownsValues(): boolean {
    return (this.#bits & OWNS_VALUES) !== 0
  }

  set ownsValues(isSet: boolean) {
    this.#setFlag(OWNS_VALUES, isSet)
  }

  /** The transaction level whose journal has it. Past 2^25 levels it is merely journaled again. */
  get journaled(): number {
    return this.#bits >> FLAG_BITS
  }

  set journaled(level: number) {
    this.#bits = (this.#bits & (2 ** FLAG_BITS - 1)) | (level << FLAG_BITS)
  }

  copy(owner: Owner): Tracked {
    const copy = new Tracked(owner, this.slot, this.entity, this.state, this.values, this.epoch)
    copy.stored = this.stored
    copy.identity = this.identity
    copy.pendingIdentity = this.pendingIdentity
    copy.origin = this.origin
    copy.ordinal = this.ordinal
    copy.expired = this.expired
    copy.forced = this.forced
    copy.#bits = this.#bits & ~OWNS_VALUES
    copy.members = this.members?.slice()
    copy.reads = this.reads
    return copy
  }
}

keepHiddenClass(new Tracked({}, 0, {} as Entity, 'stub', [], 0))

export function blankCells(entity: Entity): Cell[] {
  return entity.blank.slice()
}

export function isInSession(object: Tracked): boolean {
  return object.state === 'persistent' || object.state === 'pending'
}

/** By what the object shows, or by other cells of it. Such an object is persistent like any other. */
export function isSoftDeleted(
  { entity: { softDelete }, values }: Tracked,
  cells: readonly Cell[] = values,
): boolean {
  return softDelete !== undefined && (cells[softDelete.index] ?? null) !== null
}

/** Whether a search that leaves out soft-deleted rows would not find its row. */
export function hasDeletedRow(object: Tracked): boolean {
  return object.stored !== undefined && isSoftDeleted(object, object.stored)
}

/** Whether the flush is to delete its very row. */
export function isMarkedForGood({ marked, purged, entity }: Tracked): boolean {
  return marked && (purged || entity.softDelete === undefined)
}

/** For an upsert that is not flushed: the columns by which it names a row that may exist. */
export function upsertedBy({ stored, origin, ordinal }: Tracked): readonly Column[] | undefined {
  return stored === undefined ? origin?.upserts?.[ordinal] : undefined
}

export function isColumnEdited(object: Tracked, column: Column): boolean {
  return (
    object.values[column.index] !== object.stored?.[column.index] || object.forced?.includes(column) === true
  )
}

export function isLinkEdited(object: Tracked, foreignKey: ForeignKey): boolean {
  if (object.stored === undefined || object.values[foreignKey.cell] !== object.stored[foreignKey.cell])
    return true
  return object.forced !== undefined && foreignKey.columns.every((column) => object.forced!.includes(column))
}

/** Whether the object holds anything that its row does not. */
export function hasEdits({ values, stored, forced }: Tracked): boolean {
  if (stored === undefined || forced !== undefined) return true
  if (values === stored) return false
  for (let at = 0; at < values.length; at++) if (values[at] !== stored[at]) return true
  return false
}

export function isKeyEdited(object: Tracked): boolean {
  return object.stored !== undefined && differsIn(object, object.entity.key)
}

/** Whether a stored object has other values than its row in any of the columns. */
export function differsIn({ values, stored }: Tracked, columns: readonly Column[]): boolean {
  if (values === stored) return false
  for (let at = 0; at < columns.length; at++)
    if (values[columns[at]!.index] !== stored![columns[at]!.index]) return true
  return false
}

/** The slot that a link cell holds. */
export function parentIn(cells: readonly Cell[] | undefined, foreignKey: ForeignKey): number | undefined {
  const slot = cells?.[foreignKey.cell]
  return typeof slot === 'number' ? slot : undefined
}
