// The vocabulary. Every value in a payload is in stored form, so an action survives JSON and needs no codec.
import type { Loaded } from '../state/loaded.js'
import type { Settings } from '../state/state.js'
import type { Atomic } from '../values/atomic.js'
import type { Stored } from '../values/stored.js'
import type { ChangeSet } from './change-set.js'

/** A Flux standard action that survives JSON. Make one with {@link createActions}; its payload is not for reading. */
export type Action = { readonly type: `varve/${string}`; readonly payload?: unknown }

/** An object of the same action by its index, or an existing one by its ref. */
export type Target = number | string

export type DraftValues = Readonly<Record<string, Stored | Atomic>>

/** One object of a payload. Nested data is flattened to a list of these, so that its depth costs no stack. */
export interface Draft {
  readonly entity: string
  readonly values: DraftValues
  /** The subtype that its place in the data says it is of. */
  subtype?: string
  /** The results of default functions, which count only if the object turns out to be new. */
  defaults?: DraftValues
  links?: Record<string, Target | Target[] | null>
  /** In a merge: refuse rather than create it. */
  mustExist?: true
  /** In a merge: if it exists, it must be linked already to the object that holds it here, or at the top be the one that `ref` names. */
  mustBelong?: true
  /** In a merge: its values only identify it, and linking it may not displace another object. */
  linkOnly?: true
  /** In a merge of the first release, in place of `allow`: attributes that no link may change. */
  pinned?: readonly string[]
  /** In a merge: an earlier draft that was read from the same object of another session. */
  sameAs?: number
  /** In a merge: the ref of the object that this nested one was read from. It stands for that object. */
  read?: string
  /** The lineage and the revision in which it was read. In any other session, `read` does not count. */
  readAt?: readonly [string, number]
}

export function targetsIn(link: Target | readonly Target[] | null): readonly Target[] {
  return typeof link === 'object' ? (link ?? []) : [link]
}

/** The indexes of the drafts that a draft holds. */
export function nestedIn({ links = {} }: Draft): number[] {
  return Object.values(links).flatMap((link) =>
    targetsIn(link).filter((target) => typeof target === 'number'),
  )
}

/** One level of an allow list. A relation has the index of its targets' entry, or `true` if they may only be linked. */
export type AllowEntry = Readonly<Record<string, number | true>>

export interface Graph {
  /** The ref of the first object, from which those of the others follow. Absent when no object can be new. */
  readonly origin?: string
  readonly objects: readonly Draft[]
  /** The objects at the top, when the data was a list. Otherwise it is the first. */
  readonly roots?: readonly number[]
}

export interface MergePayload extends Graph {
  /** Names the result. If it names an object already, the data goes onto that one. */
  readonly ref?: string
  /** For some entities, the unique attributes to match by. */
  readonly by?: Readonly<Record<string, readonly string[]>>
  /** The first entry is for the objects at the top. */
  readonly allow?: readonly AllowEntry[]
  readonly load?: false
  /** The number of its objects, where the call allowed more than the schema does. */
  readonly limit?: number
}

/** The objects at the top of the graph are upserted. */
export interface UpsertPayload extends Graph {
  readonly by: readonly string[]
  readonly onConflict: 'update' | 'keep'
}

/** An object on its way from one session to another. Cells are by attribute; links are by side and ref. */
export interface Carried {
  readonly ref: string
  readonly values: DraftValues
  readonly stored?: Readonly<Record<string, Stored>>
  readonly forced?: readonly string[]
  /** For an upsert: the attributes that it goes by. */
  readonly upsertBy?: readonly string[]
  /** For each foreign key, the carried parent, or null for none. Others follow from the columns. */
  readonly parents: Readonly<Record<string, string | null>>
  readonly loaded: readonly string[]
}

export interface CarriedPair {
  readonly ref: string
  readonly side: string
  readonly other: string
  readonly present: boolean
  readonly stored: boolean | null
}

/**
 * For each step of a plan: the `returning` values of each row, or for a step over a set the keys that it reached. An
 * upsert that found its row has them twice: as it left them, and then as it found them.
 */
export type FlushResults = readonly (readonly (readonly Stored[])[])[]

/** What callers ask for. */
export interface Commands {
  create: Graph
  add: Graph | { readonly refs: readonly string[] }
  adopt: { readonly objects: readonly Carried[]; readonly pairs: readonly CarriedPair[] }
  /** `was` has the values that a recipe relied on. */
  update: Graph & { readonly ref: string; readonly was?: DraftValues }
  link: { readonly ref: string; readonly relation: string; readonly target: string }
  unlink: { readonly ref: string; readonly relation: string; readonly target?: string }
  delete: { readonly refs: readonly string[] }
  purge: { readonly refs: readonly string[] }
  restore: { readonly refs: readonly string[] }
  merge: MergePayload
  upsert: UpsertPayload
  /** `origin` is the ref of the first row that it inserts. */
  applyChanges: { readonly origin?: string; readonly changes: ChangeSet }
  expunge: { readonly ref: string }
  expungeAll: undefined
  expire: { readonly ref: string; readonly attributes?: readonly string[] }
  expireAll: undefined
  makeTransient: { readonly ref: string }
  makeTransientToDetached: { readonly ref: string }
  prune: { readonly keep: readonly string[] }
  configure: Partial<Pick<Settings, 'info' | 'autoflush'>>
  batch: { readonly actions: readonly KnownAction[] }
  undo: undefined
  redo: undefined
}

/** What the effect layer reports. */
export interface Outcomes {
  began: undefined
  loaded: Loaded
  flushed: { readonly results: FlushResults }
  savepointCreated: undefined
  savepointReleased: undefined
  savepointRolledBack: undefined
  committed: undefined
  rolledBack: undefined
  closed: undefined
}

export type Payloads = Commands & Outcomes
export type ActionName = keyof Payloads
export type ActionOf<Name extends ActionName> = Payloads[Name] extends undefined
  ? { readonly type: `varve/${Name}`; readonly payload?: undefined }
  : { readonly type: `varve/${Name}`; readonly payload: Payloads[Name] }
export type KnownAction = { [Name in ActionName]: ActionOf<Name> }[ActionName]

const OUTCOMES: Record<`varve/${keyof Outcomes}`, true> = {
  'varve/began': true,
  'varve/loaded': true,
  'varve/flushed': true,
  'varve/savepointCreated': true,
  'varve/savepointReleased': true,
  'varve/savepointRolledBack': true,
  'varve/committed': true,
  'varve/rolledBack': true,
  'varve/closed': true,
}

export function isOutcome(action: Action): boolean {
  return Object.hasOwn(OUTCOMES, action.type)
}
