import type { Action } from '../actions/action.js'
import { type Creators, creatorsFor } from '../actions/creators.js'
import type { Edits } from '../actions/edits.js'
import { refOfHandle } from '../actions/handles.js'
import { seal } from '../actions/seal.js'
import { noteAction, UnusedEdit } from '../actions/unused.js'
import { keepHiddenClass } from '../collections/hidden-classes.js'
import { kindOf, VarveError } from '../errors.js'
import { knownDeletionsOfAnyKind } from '../plan/soft-deletes.js'
import { transition } from '../reduce/reduce.js'
import type {
  Checked,
  ColumnName,
  EntityName,
  Handle,
  Key,
  None,
  Read,
  Ref,
  RelationName,
  TargetName,
  Values,
} from '../schema/infer.js'
import { identityOfKey } from '../schema/keys.js'
import type { Model } from '../schema/model.js'
import { modelOf, type Schema } from '../schema/schema.js'
import { editedPairs, objectsInSession, touchedObjects } from '../state/changed.js'
import { byCurrentKey } from '../state/identity.js'
import type { ObjectState } from '../state/lifecycle.js'
import { loadedOrThrow } from '../state/needs.js'
import { lookUpRef, refOf, resolveRef } from '../state/refs.js'
import { readScope } from '../state/scope.js'
import { isExpired, objectAt, type State } from '../state/state.js'
import { isOf } from '../state/subtypes.js'
import { hasEdits, isSoftDeleted, type Tracked } from '../state/tracked.js'
import type { Json } from '../values/json.js'
import { describeSession } from './describe.js'
import { type AttributeHistory, historyOf } from './history.js'
import { shapeOf } from './include.js'
import { isRelationLoaded, readObject } from './read.js'

/**
 * A unit of work as an immutable value. Each edit returns the next session and leaves this one as it was.
 * No method reads the database or the clock.
 */
export interface Session<S extends Schema = Schema> extends Edits<S, Session<S>> {
  /** The schema that it was created with. */
  readonly schema: S
  /** The caller's own value, from `createSession` or `configure`. */
  readonly info: Json | undefined
  /** The scope that it was created with, which never changes. */
  readonly scope: 'all' | Readonly<Record<string, unknown>> | undefined
  /** The pending objects. */
  readonly new: readonly Ref<EntityName<S>>[]
  /** The persistent objects with unflushed edits, apart from those in `deleted`. */
  readonly dirty: readonly Ref<EntityName<S>>[]
  /** The persistent objects that are marked, or that the cascade is known to reach. */
  readonly deleted: readonly Ref<EntityName<S>>[]
  /** The persistent objects. */
  readonly identityMap: readonly Ref<EntityName<S>>[]
  /** Whether `undo` would change anything. */
  readonly canUndo: boolean
  /** Whether `redo` would change anything. */
  readonly canRedo: boolean

  /** An object in any state, frozen, with the relations asked for. A column that the database has yet to give is absent. */
  read<E extends EntityName<S>, const I extends object = None>(
    object: Handle<E>,
    include?: Checked<S, E, I>,
  ): Read<S, E, I>
  /** The pending and persistent objects of an entity that are not soft-deleted, in the order in which the session met them. */
  readAll<E extends EntityName<S>, const I extends object = None>(
    entity: E,
    include?: Checked<S, E, I>,
  ): Read<S, E, I>[]
  /** The ref of the pending or persistent object with this key, if the session holds one. */
  lookUp<E extends EntityName<S>>(entity: E, key: Key<S, E>): Ref<E> | undefined
  /** The one ref that the session itself uses for an object, in events, plans and lists. */
  refOf<E extends EntityName<S>>(object: Handle<E>): Ref<E>
  /** Whether the handle names an object here, in any state. */
  has(object: Handle<EntityName<S>>): boolean
  /** Which of the five states the object is in. */
  stateOf(object: Handle<EntityName<S>>): ObjectState
  /** True from the flushed DELETE on, until a rollback or `makeTransient`. */
  wasDeleted(object: Handle<EntityName<S>>): boolean
  /** Whether some of its values are only the last known ones. */
  isExpired(object: Handle<EntityName<S>>): boolean
  /** Whether a relation can be read. */
  isLoaded<E extends EntityName<S>>(object: Handle<E>, relation: RelationName<S, E>): boolean
  /** The unflushed change of a column. */
  history<E extends EntityName<S>, A extends ColumnName<S, E>>(
    object: Handle<E>,
    column: A,
  ): AttributeHistory<Values<S, E>[A]>
  /** The unflushed change of a relation, among the members that the session holds. */
  history<E extends EntityName<S>, R extends RelationName<S, E>>(
    object: Handle<E>,
    relation: R,
  ): AttributeHistory<Ref<TargetName<S, E, R>>>
}

const creatorsByModel = new WeakMap<Model, Creators>()

export function creatorsOf(model: Model): Creators {
  let creators = creatorsByModel.get(model)
  if (creators === undefined) creatorsByModel.set(model, (creators = creatorsFor(model, stateOf)))
  return creators
}

/** The untyped inside of {@link Session}. */
class SessionValue {
  readonly #schema: Schema
  readonly #value: State
  /** The pure edit that returned this value, if one did. */
  #madeBy: UnusedEdit | undefined
  /** A pure edit of this value, or of an earlier one in its transaction, whose result may have been dropped. */
  #fork: UnusedEdit | undefined

  constructor(schema: Schema, state: State) {
    this.#schema = schema
    this.#value = state
    Object.freeze(this)
  }

  get #state(): State {
    this.#madeBy?.use()
    return this.#value
  }

  /** `call` names the pure edit, unless a store takes the step. */
  static after(session: SessionValue, state: State, call?: string): SessionValue {
    if (state === session.#state) return session
    const next = new SessionValue(session.#schema, state)
    const dropped = session.#fork?.isUsed === false ? session.#fork : undefined
    // Outside a transaction, others may share the value and fork it for good reasons.
    if (session.#value.transaction !== undefined && state.transaction !== undefined) next.#fork = dropped
    if (call === undefined) return next
    next.#madeBy = new UnusedEdit(state.model, call)
    session.#fork = dropped ?? next.#madeBy
    return next
  }

  static editsOf(session: SessionValue): { madeBy: UnusedEdit | undefined; fork: UnusedEdit | undefined } {
    return { madeBy: session.#madeBy, fork: session.#fork }
  }

  static stateOf(value: unknown): State | undefined {
    return typeof value === 'object' && value !== null && #state in value ? value.#state : undefined
  }

  static {
    const names: Record<keyof Creators, true> = {
      create: true,
      add: true,
      addAll: true,
      adopt: true,
      update: true,
      link: true,
      unlink: true,
      delete: true,
      deleteAll: true,
      purge: true,
      purgeAll: true,
      restore: true,
      restoreAll: true,
      merge: true,
      mergeAll: true,
      upsert: true,
      upsertAll: true,
      applyChanges: true,
      expunge: true,
      expungeAll: true,
      expire: true,
      expireAll: true,
      makeTransient: true,
      makeTransientToDetached: true,
      prune: true,
      configure: true,
      batch: true,
      undo: true,
      redo: true,
    }
    for (const name of Object.keys(names) as (keyof Creators)[]) {
      const value = function (this: SessionValue, ...given: unknown[]): SessionValue {
        // A recipe works on the object as it is now, not as it was when it was read.
        if (name === 'update' && typeof given[1] === 'function') given[0] = this.read(given[0])
        const { state } = loadedOrThrow(
          transition(this.#state, creatorsOf(this.#state.model)[name](...given)),
        )
        return SessionValue.after(this, state, name)
      }
      Object.defineProperty(this.prototype, name, { value, writable: true, configurable: true })
    }
  }

  #object(handle: unknown): Tracked {
    return resolveRef(this.#state, refOfHandle(handle))
  }

  get schema(): Schema {
    return this.#schema
  }

  get scope(): Session['scope'] {
    return readScope(this.#state)
  }

  get info(): Json | undefined {
    return this.#state.settings.info
  }

  get new(): string[] {
    return touchedObjects(this.#state)
      .filter(({ state }) => state === 'pending')
      .map(refOf)
  }

  get dirty(): string[] {
    const state = this.#state
    const toDelete = knownDeletionsOfAnyKind(state)
    const linked = editedPairs(state).map((pair) => objectAt(state, pair.slots[pair.editedFrom]))
    const edited = new Set(touchedObjects(state).filter(hasEdits).concat(linked))
    return [...edited]
      .filter((object) => object.state === 'persistent' && !toDelete.has(object.slot))
      .map(refOf)
  }

  get deleted(): string[] {
    const toDelete = [...knownDeletionsOfAnyKind(this.#state)].map((slot) => objectAt(this.#state, slot))
    return toDelete.filter(({ state }) => state === 'persistent').map(refOf)
  }

  get identityMap(): string[] {
    return this.#state.objects
      .values()
      .filter(({ state }) => state === 'persistent')
      .map(refOf)
  }

  get canUndo(): boolean {
    return (this.#state.history?.undoable ?? 0) > 0
  }

  get canRedo(): boolean {
    return this.#state.history?.future !== undefined
  }

  read(handle: unknown, include?: unknown): object {
    const object = this.#object(handle)
    return readObject(this.#state, object, shapeOf(object.entity, include))
  }

  readAll(name: unknown, include?: unknown): object[] {
    const entity = this.#state.model.entityNamed(name)
    const subtype = this.#state.model.subtypeByName.get(name as string)
    const shape = shapeOf(entity, include, subtype)
    return objectsInSession(this.#state, entity)
      .filter((object) => !isSoftDeleted(object) && isOf(object, subtype))
      .map((object) => readObject(this.#state, object, shape))
  }

  lookUp(name: unknown, key: unknown): string | undefined {
    const entity = this.#state.model.entityNamed(name)
    const object = byCurrentKey(this.#state, entity, identityOfKey(entity.key, entity.parseKey(key)))
    const subtype = this.#state.model.subtypeByName.get(name as string)
    return object === undefined || object.state === 'stub' || !isOf(object, subtype)
      ? undefined
      : refOf(object)
  }

  refOf(handle: unknown): string {
    return refOf(this.#object(handle))
  }

  has(handle: unknown): boolean {
    return lookUpRef(this.#state, refOfHandle(handle)) !== undefined
  }

  stateOf(handle: unknown): string {
    return this.#object(handle).state
  }

  wasDeleted(handle: unknown): boolean {
    return this.#object(handle).wasDeleted
  }

  isExpired(handle: unknown): boolean {
    return isExpired(this.#state, this.#object(handle))
  }

  isLoaded(handle: unknown, relation: unknown): boolean {
    const object = this.#object(handle)
    return isRelationLoaded(this.#state, object, object.entity.relationNamed(relation))
  }

  history(handle: unknown, attribute: unknown): AttributeHistory<unknown> {
    const object = this.#object(handle)
    return historyOf(this.#state, object, object.entity.fieldNamed(attribute))
  }

  toString(): string {
    return describeSession(this.#state)
  }

  [Symbol.for('nodejs.util.inspect.custom')](): string {
    return this.toString()
  }
}

keepHiddenClass(new SessionValue({} as Schema, {} as State))

export function sessionOf<S extends Schema>(schema: S, state: State): Session<S> {
  return new SessionValue(schema, state) as unknown as Session<S>
}

/** The same session if the state is the same. `call` names a pure edit that the caller must keep the result of. */
export function withState<S extends Schema>(session: Session<S>, state: State, call?: string): Session<S> {
  return SessionValue.after(session as unknown as SessionValue, state, call) as unknown as Session<S>
}

/** The pure edit that returned a session, and one that was made on it. */
export function editsOf(session: Session): ReturnType<typeof SessionValue.editsOf> {
  return SessionValue.editsOf(session as unknown as SessionValue)
}

export function stateOf(session: unknown): State {
  const state = SessionValue.stateOf(session)
  if (state !== undefined) return state
  const hint = Array.isArray(session) ? ' A call that reads returns [session, result].' : ''
  throw new VarveError('invalid-value', `Expected a session, got ${kindOf(session)}.${hint}`)
}

/** Whether a value is a session, as for the serializability check of Redux Toolkit. */
export function isSession(value: unknown): value is Session {
  return SessionValue.stateOf(value) !== undefined
}

/** The action creators of a schema. */
export type Actions<S extends Schema> = Edits<S, Action>

/**
 * The edits of a schema as functions that return actions. Each checks its data and copies it, so it throws on bad input.
 *
 * @example
 * createActions(schema).merge('Author', body, { allow: { name: true } })
 */
export function createActions<S extends Schema>(schema: S): Actions<S> {
  const model = modelOf(schema)
  const sealing = Object.entries(creatorsOf(model)).map(([name, create]) => [
    name,
    (...given: unknown[]) => noteAction(model, name, seal(model, create(...given))),
  ])
  return Object.freeze(Object.fromEntries(sealing)) as Actions<S>
}
