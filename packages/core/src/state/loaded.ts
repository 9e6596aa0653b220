// What the pure part asks of the database, and the answer. Both are plain data.
import type { KeyValues, Stored } from '../values/stored.js'

/** A condition on rows: each of these attributes holds one of its values, of which NULL may be one. */
export type Where = Readonly<Record<string, readonly Stored[]>>

interface HiddenInNeed {
  /** Hidden attributes that the rows must have too. So must those in `by`. */
  readonly hidden?: readonly string[]
  /** An include has named them. Otherwise they serve Varve alone, and stay unrecorded. */
  readonly included?: boolean
}

/** Rows by their primary key, or by the columns of a unique constraint. */
export interface RowsNeed extends HiddenInNeed {
  readonly kind: 'rows'
  readonly entity: string
  readonly by: readonly string[]
  readonly keys: readonly KeyValues[]
  /** The name of the constraint, if it is partial or ignores case. The rows are searched as it compares them. */
  readonly unique?: string
  /** In a chain: also the rows of this table that a delete of them cascades up to, to any depth. */
  readonly deep?: boolean
  /** Asks for no rows, only for the `spellings` among the keys. An empty answer says that all of them differ. */
  readonly spellingsOnly?: boolean
  /** A flush asks for the parents of these rows, in order to touch them. It asks for nothing else at that time. */
  readonly toTouch?: boolean
  /** Other rows count as missing, and a chain ends at them. */
  readonly where?: Where
}

/** The members of one collection of each of several owners. */
export interface MembersNeed extends HiddenInNeed {
  readonly kind: 'members'
  /** The owners' entity. */
  readonly entity: string
  readonly side: string
  readonly keys: readonly KeyValues[]
  /** In a tree: the members' members too, to any depth. */
  readonly deep?: boolean
  /** Also those that are soft-deleted. */
  readonly withDeleted?: boolean
  /** Other rows are no members, and a tree ends at them. */
  readonly where?: Where
}

export type Need = RowsNeed | MembersNeed

/** Values of a key or a unique constraint that look different and are equal in the database, such as `Ada` and `ADA`. */
export interface Spellings {
  readonly entity: string
  readonly by: readonly string[]
  readonly keys: readonly KeyValues[]
}

export interface RowBatch {
  readonly entity: string
  /** The attribute of each item of a row. */
  readonly attributes: readonly string[]
  readonly rows: readonly (readonly Stored[])[]
  /** For the members of a many-to-many: the collection, and for each row the key of its owner. */
  readonly through?: { readonly entity: string; readonly side: string; readonly owners: readonly KeyValues[] }
  /** Where the rows spell a key otherwise than it was asked for. */
  readonly spellings?: readonly Spellings[]
}

export interface Loaded {
  /** The needs that these batches answer in full. */
  readonly needs: readonly Need[]
  readonly batches: readonly RowBatch[]
  /**
   * The database may have changed, as before a locking read or by a query of the caller's: take the rows even for
   * objects that are not expired, and forget which rows were missing. Edits still stay.
   */
  readonly overwrite?: boolean
}
