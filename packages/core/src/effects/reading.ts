// What a read with an include must load, level by level.
import { asRef, refOfHandle, Stamp } from '../actions/handles.js'
import { asPartialList, withValues } from '../actions/read-only-values.js'
import { VarveError } from '../errors.js'
import { identityOfKey } from '../schema/keys.js'
import type { Column, Entity, Relation, Subtype } from '../schema/model.js'
import { type Shape, shapeOf, shapeWithValues } from '../session/include.js'
import { readObject } from '../session/read.js'
import { type Session, stateOf } from '../session/session.js'
import { lacksHidden } from '../state/hidden.js'
import { byCurrentKey, byStoredKey, identityIn, isKnownMissing, storedKey } from '../state/identity.js'
import type { Need, RowBatch } from '../state/loaded.js'
import { isFresh, relatedTo } from '../state/members.js'
import { Needs, withHidden } from '../state/needs.js'
import { describeObject, detailsOf, lookUpRef, resolveRef } from '../state/refs.js'
import { isExpired, objectAt, type State } from '../state/state.js'
import { hasField, isOf } from '../state/subtypes.js'
import { isKeyEdited, isSoftDeleted, parentIn, type Tracked } from '../state/tracked.js'
import type { KeyValues } from '../values/stored.js'

/** Yields what it lacks, is given the session that has taken those rows in, and returns the objects. */
export type Load = Generator<readonly Need[], object[], Session>

interface Level {
  readonly slots: readonly number[]
  readonly shape: Shape
}

const MOST_ROUNDS = 5

function needsOf(state: State, levels: readonly Level[]): Needs {
  const needs = new Needs(state)
  const asked = new Set<number>()
  for (const { slots, shape } of levels)
    for (let at = 0; at < slots.length; at++) askFor(state, objectAt(state, slots[at]!), shape, needs, asked)
  return needs
}

/** Asks for what an object lacks of itself and of the relations next to it. `asked` has the rows asked for so far. */
function askFor(state: State, object: Tracked, shape: Shape, needs: Needs, asked: Set<number>): void {
  const { branches, withDeleted } = shape
  askForRow(state, object, shape, needs, asked)
  for (let at = 0; at < branches.length; at++) {
    const { relation, shape: inner } = branches[at]!
    const { kind, side } = relation
    if (object.state !== 'stub' && !hasField(object, relation)) continue
    if (kind !== 'belongsTo') {
      const isLacking = object.state === 'persistent' && !isFresh(state, object, side, withDeleted)
      const need = isLacking && needs.members(side, object, false, withDeleted)
      if (need) withHidden(need, inner.hidden, true)
      continue
    }
    const parent = parentIn(object.values, side.foreignKey!)
    if (parent !== undefined && !asked.has(object.slot))
      askForRow(state, objectAt(state, parent), inner, needs, asked)
  }
}

function askForRow(state: State, object: Tracked, { hidden }: Shape, needs: Needs, asked: Set<number>): void {
  const hasRow = object.state === 'persistent' || object.state === 'stub'
  if (!hasRow || !(isExpired(state, object) || lacksHidden(state, object, hidden))) return
  if (asked.has(object.slot) && hidden.length === 0) return
  asked.add(object.slot)
  if (!isKnownMissing(state, object.entity, object.identity!)) withHidden(needs.row(object), hidden, true)
}

function levelsBelow(state: State, levels: readonly Level[]): Level[] {
  const below: Level[] = []
  for (const level of levels) {
    for (const { relation, shape } of level.shape.branches) {
      const slots = slotsBelow(state, level.slots, relation, shape)
      if (slots.length > 0) below.push({ slots, shape })
    }
  }
  return below
}

/** The related objects that may lack something, each once. */
function slotsBelow(state: State, slots: readonly number[], relation: Relation, shape: Shape): number[] {
  const found: number[] = []
  let isRising = true
  for (let at = 0; at < slots.length; at++) {
    const related = relatedTo(state, objectAt(state, slots[at]!), relation, shape.withDeleted)
    for (let place = 0; place < related.length; place++) {
      const other = related[place]!
      if (shape.id === '' && !isExpired(state, other)) continue
      isRising &&= found.length === 0 || found[found.length - 1]! < other.slot
      found.push(other.slot)
    }
  }
  return isRising ? found : [...new Set(found)]
}

/** Returns the state in which nothing under the objects is missing or expired. */
function* complete(state: State, top: Level): Generator<readonly Need[], State, Session> {
  for (let levels = [top]; levels.length > 0; levels = levelsBelow(state, levels)) {
    // An expired object must be read again before its parent is known, so such a level may take two rounds.
    const goesUp = levels.some(({ shape }) =>
      shape.branches.some(({ relation }) => relation.kind === 'belongsTo'),
    )
    // A unique key must be read before it is followed, and may turn out to have passed to another row.
    const followsUniqueKey = levels.some(({ shape }) =>
      shape.branches.some(({ relation: { side } }) => side.references !== side.owner.key),
    )
    for (let rounds = followsUniqueKey ? MOST_ROUNDS : goesUp ? 2 : 1; rounds > 0; rounds--) {
      const needs = needsOf(state, levels)
      if (needs.isEmpty) break
      state = stateOf(yield needs.list())
    }
  }
  return state
}

function* read(state: State, given: readonly number[], shape: Shape, subtype?: Subtype): Load {
  const slots = subtype === undefined ? given : given.filter((slot) => isOf(objectAt(state, slot), subtype))
  const loaded = yield* complete(state, { slots, shape })
  return slots.map((slot) => readObject(loaded, objectAt(loaded, slot), shape))
}

/** An entity or a subtype, and an include, checked. It passes over the objects of other subtypes. */
export class Reading {
  readonly entity: Entity
  readonly #subtype: Subtype | undefined
  readonly #shape: Shape

  constructor(session: Session, entity: unknown, include: unknown, withDeleted = false) {
    this.entity = stateOf(session).model.entityNamed(entity)
    this.#subtype = stateOf(session).model.subtypeByName.get(entity as string)
    this.#shape = shapeWithValues(this.entity, include, this.#subtype, withDeleted)
  }

  static readonly withValues = withValues
  static readonly asPartialList = asPartialList

  /** Whether the include has `$values` at any level. A reading leaves those to its caller. */
  get hasValues(): boolean {
    return this.#shape.hasValues
  }

  /** Whether the database works out a part of it, which is then right only after an autoflush. */
  get isDerived(): boolean {
    return this.#shape.hasValues || this.#shape.hasViews
  }

  get withDeleted(): boolean {
    return this.#shape.withDeleted
  }

  #shows(object: Tracked | undefined): object is Tracked {
    return object !== undefined && (this.#shape.withDeleted || !isSoftDeleted(object))
  }

  /** The relations of the include, each with those below it. */
  get branches(): Shape['branches'] {
    return this.#shape.branches
  }

  /** The hidden columns that the include names at its top. */
  get hidden(): Shape['hidden'] {
    return this.#shape.hidden
  }

  /** The key of the row that a handle stands for, or that it has none. Undefined for what is no handle. */
  static keyOf(session: Session, entity: Entity, given: unknown): KeyValues | 'no row' | undefined {
    const [state, ref] = [stateOf(session), asRef(given)]
    if (ref === undefined) return undefined
    const object = lookUpRef(state, ref) ?? Stamp.sourceOf(given) ?? resolveRef(state, ref)
    if (object.entity.name !== entity.name)
      throw new VarveError(
        'invalid-value',
        `Expected an object of ${entity.name}, not of ${object.entity.name}.`,
      )
    return object.stored === undefined ? 'no row' : storedKey(object)
  }

  /** For objects of one entity. Undefined if there are none. */
  static entityOf(session: Session, handles: readonly unknown[]): Entity | undefined {
    return handles.length === 0 ? undefined : resolveRef(stateOf(session), refOfHandle(handles[0])).entity
  }

  /** The object with this key, if the session can answer without reading its row. */
  ofHeld(session: Session, key: KeyValues): Load | undefined {
    const state = stateOf(session)
    const held = byCurrentKey(state, this.entity, identityOfKey(this.entity.key, key))
    if (!this.#shows(held) || isExpired(state, held)) return undefined
    return lacksHidden(state, held, this.hidden) && !isKeyEdited(held)
      ? undefined
      : read(state, [held.slot], this.#shape, this.#subtype)
  }

  /** The objects of rows that the session has taken in, unless a listener has taken one out again. */
  ofRows(session: Session, { rows }: RowBatch): Load {
    const [state, { entity }] = [stateOf(session), this]
    const slots: number[] = []
    for (let at = 0; at < rows.length; at++) {
      const object = byStoredKey(state, entity, identityIn(rows[at]!, entity.key)!)
      if (this.#shows(object)) slots.push(object.slot)
    }
    return read(state, slots, this.#shape, this.#subtype)
  }

  /** The persistent objects that have these keys. */
  ofKeys(session: Session, keys: readonly KeyValues[]): Load {
    const [state, { entity }] = [stateOf(session), this]
    const slots = keys.flatMap((key) => {
      const object = byStoredKey(state, entity, identityOfKey(entity.key, key))
      return this.#shows(object) && object.state === 'persistent' ? [object.slot] : []
    })
    return read(state, slots, this.#shape, this.#subtype)
  }

  ofHandles(session: Session, handles: readonly unknown[]): Load {
    const state = stateOf(session)
    const objects = handles.map((handle) => resolveRef(state, refOfHandle(handle)))
    if (objects.some((object) => object.entity !== this.entity))
      throw new VarveError('invalid-value', 'load() takes objects of one entity at a time.')
    const slots = objects.map(({ slot }) => slot)
    return read(state, slots, this.#shape, this.#subtype)
  }

  /** An object that was just expired, with those of the attributes that an include can name. Its row must still be there. */
  static *ofExpired(session: Session, handle: unknown, attributes: readonly string[] = []): Load {
    const { slot, entity } = resolveRef(stateOf(session), refOfHandle(handle))
    const included = attributes.filter((name) => !entity.selected.includes(entity.fieldNamed(name) as Column))
    const shape = shapeOf(entity, Object.fromEntries(included.map((name) => [name, true])))
    const state = yield* complete(stateOf(session), { slots: [slot], shape })
    const object = objectAt(state, slot)
    if (!object.wasDeleted && !isExpired(state, object))
      return [readObject(state, object, shapeOf(entity, undefined))]
    throw new VarveError(
      'not-found',
      `Cannot refresh ${describeObject(object)}: its row is gone.`,
      detailsOf(object),
    )
  }
}
