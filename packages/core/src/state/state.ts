import type { Chain } from '../collections/chain.js'
import { HashMap } from '../collections/hash-map.js'
import type { Stack } from '../collections/stack.js'
import { Vector } from '../collections/vector.js'
import type { Column, ForeignKey, Join, Model, Side } from '../schema/model.js'
import type { Json } from '../values/json.js'
import type { Stored } from '../values/stored.js'
import type { Ledger } from './ledger.js'
import type { Loaded } from './loaded.js'
import type { Revision } from './revision.js'
import { isLinkEdited, type Tracked } from './tracked.js'

export interface Settings {
  readonly info: Json | undefined
  readonly autoflush: boolean
  readonly expireOnCommit: boolean
  readonly loadCascades: boolean
  readonly trackChanges: boolean
  readonly undoLimit: number
  /** By attribute, in stored form. */
  readonly scope?: 'all' | Readonly<Record<string, Stored>> | undefined
}

/** One row of a join table. */
export interface Pair {
  readonly join: Join
  /** By the position of the ends. */
  readonly slots: readonly [number, number]
  readonly present: boolean
  /** Whether the database had it in `epoch`. Undefined when it was edited without a look. */
  readonly stored: boolean | undefined
  /** The end from which it was last edited. The edit is flushed when that object is in the session. */
  readonly editedFrom: 0 | 1
  readonly epoch: number
}

/** Objects and pairs as they were before a flush wrote them, oldest first. */
export interface Journal {
  readonly objects: Chain<Tracked> | undefined
  readonly pairs: Chain<Pair> | undefined
}

export const EMPTY_JOURNAL: Journal = { objects: undefined, pairs: undefined }

/** Everything that a session is. Objects are found by slot, a number that means nothing outside it. */
export interface State {
  readonly model: Model
  /** The step that made this state. */
  readonly revision: Revision | undefined
  settings: Settings
  objects: Vector<Tracked>
  slotCount: number
  /** For each entity, the persistent objects and stubs by identity. */
  identities: Vector<HashMap<number>>
  /** For each entity, the objects by the identity that the next flush gives them. */
  pendingIdentities: Vector<HashMap<number>>
  /** For the unique keys that foreign keys refer to: the object that last had each value, or was to get it. */
  referenced: HashMap<number>
  /** Slots by ref, for refs that the identity map cannot answer. A list is by ordinal. */
  names: HashMap<number | readonly number[]>
  /** Some ref of the form `Book#1` is in `names`. */
  hasNamedKeys: boolean
  /** Some object was detached. Until then no cascade has to look for one. */
  hasDetached: boolean
  /** An upsert has entered since the last flush. */
  hasUpserts: boolean
  /** A restore that has cascades to follow was made since the last flush. */
  hasRestores: boolean
  /** For each join table, its known rows. */
  pairs: Vector<HashMap<Pair>>
  /** The slots that may have something to flush, perhaps repeated. */
  touched: Chain<number> | undefined
  touchedPairs: Chain<Pair> | undefined
  /** What was asked of the database since the last flush, and is not in the identity map: a slot, or MISSING. */
  lookups: HashMap<number>
  /** By `lookupName`: another spelling of a key or a unique value, which the database has said to be equal. */
  spellings: HashMap<string>
  /** By `lookupName`: the last counter of each versioned row that gave up its key in this transaction. */
  formerVersions: HashMap<Stored>
  /** The hidden columns that an include has named. Only their values may be recorded. */
  included: readonly Column[]
  /** The objects of views, and the collections of such, that were read since the last write. */
  viewReads: Chain<readonly [slot: number, side?: Side]> | undefined
  /** Raising it expires everything. */
  epoch: number
  /** Stands for the open transaction: the effect layer finds the connection by it. */
  transaction: object | undefined
  /** Replaced by each flush, so that a session that missed one can be told. */
  lastFlush: object | undefined
  journal: Journal
  /** The journal as it was at each open savepoint. */
  savepoints: readonly Journal[]
  /** Raised whenever the journal starts a new part. */
  level: number
  /** With `trackChanges`: what the open transaction has flushed, and what the last commit wrote. */
  ledger: Ledger | undefined
  history: History | undefined
}

export interface History {
  readonly past: Stack<Snapshot> | undefined
  /** How much of `past` is within the `undoLimit`. The rest is let go now and then. */
  readonly undoable: number
  readonly future: Stack<Snapshot> | undefined
  /** The rows that were loaded meanwhile, which undo must not take away. */
  readonly loads: Stack<Loaded> | undefined
  /** How many loads there were, counting those that were let go. */
  readonly loadCount: number
}

export interface Snapshot {
  readonly state: State
  /** How many of the history's loads the state has. */
  readonly loadCount: number
}

export function emptyState(model: Model, settings: Settings): State {
  return {
    model,
    revision: undefined,
    settings,
    objects: Vector.empty,
    slotCount: 0,
    identities: Vector.empty,
    pendingIdentities: Vector.empty,
    referenced: HashMap.empty,
    names: HashMap.empty,
    hasNamedKeys: false,
    hasDetached: false,
    hasUpserts: false,
    hasRestores: false,
    pairs: Vector.empty,
    touched: undefined,
    touchedPairs: undefined,
    lookups: HashMap.empty,
    spellings: HashMap.empty,
    formerVersions: HashMap.empty,
    included: [],
    viewReads: undefined,
    epoch: 0,
    transaction: undefined,
    lastFlush: undefined,
    journal: EMPTY_JOURNAL,
    savepoints: [],
    level: 1,
    ledger: undefined,
    history: undefined,
  }
}

export function objectAt(state: State, slot: number): Tracked {
  return state.objects.get(slot)!
}

export function hasFlushedWork({ journal }: State): boolean {
  return journal.objects !== undefined || journal.pairs !== undefined
}

export function isExpired(state: State, object: Tracked): boolean {
  return object.stored !== undefined && (object.epoch !== state.epoch || object.expired !== undefined)
}

export function isColumnExpired(state: State, object: Tracked, column: Column): boolean {
  return (
    object.stored !== undefined && (object.epoch !== state.epoch || object.expired?.includes(column) === true)
  )
}

export function isStoredLinkExpired(state: State, object: Tracked, foreignKey: ForeignKey): boolean {
  return (
    isExpired(state, object) && foreignKey.columns.some((column) => isColumnExpired(state, object, column))
  )
}

/** The link is an edit, or was read in this epoch. */
export function isLinkTrusted(state: State, object: Tracked, foreignKey: ForeignKey): boolean {
  return !isStoredLinkExpired(state, object, foreignKey) || isLinkEdited(object, foreignKey)
}
