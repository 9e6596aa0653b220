import { append } from '../collections/chain.js'
import { HashMap } from '../collections/hash-map.js'
import { keepHiddenClass } from '../collections/hidden-classes.js'
import type { Column, Entity, ForeignKey, Model, Relation, Side } from '../schema/model.js'
import type { Identity, KeyValues } from '../values/stored.js'
import { byStoredKey } from './identity.js'
import { type Cause, changeState, type EventType } from './lifecycle.js'
import { Needs } from './needs.js'
import { refOf } from './refs.js'
import { type Revision, revisionAfter } from './revision.js'
import { emptyState, type Settings, type State } from './state.js'
import { blankCells, type Cell, EXPIRED, Tracked } from './tracked.js'

/** Event types and slots in turn. Most steps have no listener, so nothing more is built for them. */
export type EventLog = (EventType | number)[]

/** What can be judged only once all the edits of an action are in. */
export interface Unsettled {
  /** Pending objects that lost an owner through a delete-orphan relation. */
  readonly orphans: { readonly slot: number; readonly relation: Relation }[]
  /** Targets of singleParent relations that got a parent. */
  readonly parented: { readonly slot: number; readonly side: Side; readonly relation: Relation }[]
  /** Objects that came in with a key that another one had. */
  readonly rivals: { readonly slot: number; readonly other: number }[]
  /** Members of ordered lists whose link was set, with the owner that they had. */
  readonly moved: {
    readonly slot: number
    readonly foreignKey: ForeignKey
    readonly from: number | undefined
  }[]
}

/** The objects that one add or merge was about. */
export interface Subjects {
  /** The ref that the action has for its first new object. */
  readonly origin: string | undefined
  readonly slots: readonly number[]
}

/** Builds the next state. It copies what it touches once, and never changes the state that it started from. */
export class Editor {
  readonly state: State
  readonly needs: Needs
  owner: Revision
  readonly events: EventLog = []
  readonly unsettled: Unsettled = { orphans: [], parented: [], rivals: [], moved: [] }
  readonly subjects: Subjects[] = []
  /** A merge with an allow list also refuses what `connect(kysely, { strict: true })` does. */
  isStrict = false
  #changed = false

  constructor(readonly before: State) {
    this.owner = revisionAfter(before.slotCount === 0 ? undefined : before.revision)
    this.state = { ...before, revision: this.owner }
    this.needs = new Needs(this.state)
  }

  /** The state that was started from, if nothing changed. */
  finish(): State {
    return this.#changed ? this.state : this.before
  }

  /** The state so far, which later edits leave as it is. */
  snapshot(): State {
    this.owner = { ...this.owner }
    return { ...this.state }
  }

  assign(change: Partial<Omit<State, 'model'>>): void {
    for (const field in change)
      this.#changed ||= this.state[field as keyof State] !== change[field as keyof typeof change]
    Object.assign(this.state, change)
  }

  get(slot: number): Tracked {
    return this.state.objects.get(slot)!
  }

  /** The object, now safe to change. It stays the current one until the editor is done. */
  edit(slot: number): Tracked {
    const object = this.get(slot)
    return object.owner === this.owner ? object : this.put(object.copy(this.owner))
  }

  put(object: Tracked): Tracked {
    this.#changed = true
    this.state.objects = this.state.objects.set(object.slot, object, this.owner)
    return object
  }

  create(entity: Entity, state: Tracked['state'], values: Cell[]): Tracked {
    return this.put(new Tracked(this.owner, this.state.slotCount++, entity, state, values, this.state.epoch))
  }

  /** The persistent object for a key, or else a stub. */
  getOrStub(entity: Entity, identity: Identity, key: KeyValues, columns = entity.key): Tracked {
    const mapped = byStoredKey(this.state, entity, identity)
    if (mapped !== undefined) return mapped
    const cells = blankCells(entity)
    columns.forEach(({ index }, at) => (cells[index] = key[at]))
    const stub = this.create(entity, 'stub', cells)
    stub.stored = cells
    stub.epoch = EXPIRED
    this.identify(stub, identity)
    return stub
  }

  setCell(slot: number, index: number, cell: Cell): void {
    if (this.get(slot).values[index] === cell) return
    const object = this.edit(slot)
    if (object.values === object.stored) this.touch(slot)
    if (!object.ownsValues || object.values === object.stored) {
      object.values = object.values.slice()
      object.ownsValues = true
    }
    object.values[index] = cell
  }

  /** Has the next flush write a column whose stored value is not trusted. */
  force(slot: number, column: Column): void {
    if (this.get(slot).forced?.includes(column)) return
    const object = this.edit(slot)
    object.forced = [...(object.forced ?? []), column]
    if (object.values === object.stored) object.values = object.values.slice()
    this.touch(slot)
  }

  unforce(slot: number, column: Column): void {
    const { forced } = this.get(slot)
    if (forced?.includes(column))
      this.edit(slot).forced = forced.length === 1 ? undefined : forced.filter((each) => each !== column)
  }

  touch(slot: number): void {
    this.#changed = true
    this.state.touched = append(this.state.touched, slot, this.owner)
  }

  /** Makes a transient object, and tells of it. */
  createTransient(entity: Entity, values: Cell[]): Tracked {
    const object = this.create(entity, 'transient', values)
    this.events.push('created', object.slot)
    return object
  }

  /** Changes the state of an edited object, and notes the event. */
  changeState(object: Tracked, cause: Cause): void {
    const event = changeState(object, cause)
    if (event !== undefined) this.events.push(event, object.slot)
  }

  setIndex(
    index: 'identities' | 'pendingIdentities',
    entity: Entity,
    identity: Identity,
    slot: number | undefined,
  ): void {
    const map = this.state[index].get(entity.index) ?? HashMap.empty
    const next = map.set(identity, slot, this.owner)
    if (next !== map) this.state[index] = this.state[index].set(entity.index, next, this.owner)
    this.#changed = true
  }

  /** Puts an edited object in the identity map. */
  identify(object: Tracked, identity: Identity): void {
    object.identity = identity
    this.setIndex('identities', object.entity, identity, object.slot)
  }

  /** Takes an edited object out of the identity map. Its ref goes on naming it. */
  unidentify(object: Tracked): void {
    if (object.origin === undefined && object.state !== 'stub') this.assignRef(object, refOf(object))
    if (byStoredKey(this.state, object.entity, object.identity!)?.slot !== object.slot) return
    this.setIndex('identities', object.entity, object.identity!, undefined)
  }

  /** Gives an edited object a ref of its own. */
  assignRef(object: Tracked, ref: string): void {
    object.origin = { ref }
    object.ordinal = 0
    this.name(ref, object.slot)
    this.state.hasNamedKeys ||= ref[object.entity.name.length] === '#'
  }

  name(ref: string, slots: number | readonly number[]): void {
    this.#changed = true
    this.state.names = this.state.names.set(ref, slots, this.owner)
  }

  /** Keeps an object as it was before a write, for a rollback. Returns it, ready to be changed. */
  journal(slot: number): Tracked {
    const { state } = this
    const current = this.get(slot)
    // Each value that is handed to a trigger counts, since the row will not show it.
    if (current.journaled === state.level && current.entity.readBack.length === 0) return this.edit(slot)
    const entry = current.owner === this.owner ? current.copy({}) : current
    const object = this.edit(slot)
    const objects = append(state.journal.objects, entry, this.owner)
    if (objects !== state.journal.objects) state.journal = { objects, pairs: state.journal.pairs }
    object.journaled = state.level
    object.ownsValues = false
    return object
  }
}

keepHiddenClass(new Editor(emptyState({} as Model, {} as Settings)))
