// Reads are frozen plain objects. They are cached with the object, so what did not change is the same reference.
import { readsWithEditedMembers, Stamp } from '../actions/handles.js'
import { VarveError } from '../errors.js'
import type { Column, Entity, Relation } from '../schema/model.js'
import { compareCells, identityIn, isKnownMissing } from '../state/identity.js'
import { candidatesOf, isLinked, isStoredMember, membersOf, wasEverLoaded } from '../state/members.js'
import { describeObject, detailsOf } from '../state/refs.js'
import { objectAt, type State } from '../state/state.js'
import { type Cell, parentIn, type Tracked } from '../state/tracked.js'
import { isAtomic } from '../values/atomic.js'
import { compareNullsLast } from '../values/codecs.js'
import type { Stored } from '../values/stored.js'
import type { Shape } from './include.js'

type Fields = Record<string, unknown>

const MOST_CACHED_SHAPES = 6

/** Until its flush, an atomic change reads as the value that the row had. */
function shownCell(object: Tracked, { index }: Column): Stored | undefined {
  const cell = object.values[index]
  return (isAtomic(cell) ? object.stored?.[index] : cell) as Stored | undefined
}

export function readCell({ codec }: Column, cell: Cell): unknown {
  return cell === null || cell === undefined || isAtomic(cell) || codec.read === undefined
    ? cell
    : codec.read(cell)
}

/** With `from`, values are shared with another read instead of being decoded again. */
function columnsOf(object: Tracked, from: Fields | undefined): Fields {
  const { columns } = object.entity
  const fields = blankFields(object.entity)
  for (let at = 0; at < columns.length; at++) {
    const column = columns[at]!
    const cell = shownCell(object, column)
    const { codec, name } = column
    if (cell === undefined) continue
    if (cell === null || codec.read === undefined) fields[name] = cell
    else if (codec.readsMutable) defineDecoded(fields, column, cell)
    else fields[name] = from === undefined ? codec.read(cell) : from[name]
  }
  return fields
}

function defineDecoded(fields: Fields, { name, codec }: Column, cell: Stored): void {
  Object.defineProperty(fields, name, { enumerable: true, get: () => codec.read!(cell) })
}

const constructors = new WeakMap<Entity, new () => Fields>()

/** A plain object. Made by a constructor, it has room for its fields within itself, which `{}` has only for four. */
function blankFields(entity: Entity): Fields {
  let Plain = constructors.get(entity)
  if (Plain === undefined) {
    Plain = function () {} as unknown as new () => Fields
    Plain.prototype = Object.prototype
    constructors.set(entity, Plain)
  }
  return new Plain()
}

function cachedRead({ reads }: Tracked, shape: Shape): Fields | undefined {
  if (Array.isArray(reads)) return (reads as Fields[]).find((read) => Stamp.shapeOf(read) === shape.id)
  return reads !== undefined && Stamp.shapeOf(reads) === shape.id ? (reads as Fields) : undefined
}

function remember(object: Tracked, read: Fields, replaced: Fields | undefined): void {
  if (object.reads === undefined || object.reads === replaced) return void (object.reads = read)
  const others = [object.reads].flat().filter((other) => other !== replaced)
  for (const other of others) Stamp.renew(other, object)
  object.reads = [read, ...others.slice(0, MOST_CACHED_SHAPES - 1)]
}

export function readObject(state: State, object: Tracked, shape: Shape): Fields {
  const { branches } = shape
  const cached = cachedRead(object, shape)
  let related: unknown[] | undefined
  if (cached !== undefined) {
    if (branches.length === 0) return cached
    related = branches.map(({ relation, shape: inner }) =>
      readRelation(state, object, relation, inner, cached[relation.name]),
    )
    if (branches.every(({ relation }, at) => related![at] === cached[relation.name])) {
      readsWithEditedMembers.delete(cached)
      return noteEdits(state, object, shape, cached)
    }
  }
  const fields = columnsOf(
    object,
    (Array.isArray(object.reads) ? object.reads[0] : object.reads) as Fields | undefined,
  )
  for (let at = 0; at < branches.length; at++) {
    const { relation, shape: inner } = branches[at]!
    fields[relation.name] =
      related === undefined ? readRelation(state, object, relation, inner, undefined) : related[at]
  }
  remember(object, Object.freeze(new Stamp(fields, object, shape.id)) as unknown as Fields, cached)
  return branches.length === 0 ? fields : noteEdits(state, object, shape, fields)
}

function noteEdits(state: State, object: Tracked, { branches }: Shape, read: Fields): Fields {
  if (
    object.stored === undefined ||
    (state.touched === undefined && state.touchedPairs === undefined && object.state === 'persistent')
  )
    return read
  const isEdited = ({ kind, side }: Relation): boolean =>
    kind !== 'belongsTo' &&
    candidatesOf(object, side).some(
      (slot) =>
        isLinked(state, object.slot, side, objectAt(state, slot)) !==
        isStoredMember(state, object.slot, side, objectAt(state, slot)),
    )
  if (branches.some(({ relation }) => isEdited(relation))) readsWithEditedMembers.add(read)
  return read
}

function readRelation(
  state: State,
  object: Tracked,
  relation: Relation,
  shape: Shape,
  previous: unknown,
): unknown {
  const related = loadedRelation(state, object, relation) ?? refuseUnloaded(state, object, relation)
  if (!relation.toMany) {
    const one = related.length > 1 ? (related.findLast((each) => !each.wasDeleted) ?? related[0]) : related[0]
    return one === undefined ? null : readObject(state, one, shape)
  }
  const old = previous as readonly unknown[] | undefined
  const items = new Array<Fields>(related.length)
  let isSame = old?.length === related.length
  for (let at = 0; at < related.length; at++) {
    items[at] = readObject(state, related[at]!, shape)
    isSame &&= items[at] === old![at]
  }
  return isSame ? old : Object.freeze(items)
}

/** What a relation holds, in its order. Undefined if that is not known. */
export function loadedRelation(
  state: State,
  object: Tracked,
  { kind, side, orderBy }: Relation,
): Tracked[] | undefined {
  if (kind === 'belongsTo') {
    const slot = parentIn(object.values, side.foreignKey!)
    if (slot === undefined)
      return object.values[side.foreignKey!.cell] === null || object.stored === undefined ? [] : undefined
    const parent = objectAt(state, slot)
    return parent.state === 'stub' ? undefined : [parent]
  }
  if (!wasEverLoaded(object, side)) return undefined
  const members = membersOf(state, object, side)
  for (let at = 1; at < members.length; at++) {
    if (compareMembers(orderBy, members[at - 1]!, members[at]!) > 0)
      return members.sort(compareMembers.bind(undefined, orderBy))
  }
  return members
}

function compareMembers(orderBy: Relation['orderBy'], a: Tracked, b: Tracked): number {
  for (const { column, descending } of orderBy) {
    const order = compareNullsLast(column.codec, shownCell(a, column), shownCell(b, column))
    if (order !== 0) return descending ? -order : order
  }
  // Then by key, and new objects last, so that the order does not depend on how the rows were loaded.
  if (a.stored === undefined || b.stored === undefined)
    return Number(a.stored === undefined) - Number(b.stored === undefined)
  return compareCells(a.entity.key, a.stored, b.stored)
}

function refuseUnloaded(state: State, object: Tracked, { name, kind, side, target }: Relation): never {
  const identity = kind === 'belongsTo' ? identityIn(object.values, side.foreignKey!.columns) : undefined
  if (identity !== undefined && isKnownMissing(state, target, identity)) {
    const message = `${describeObject(object)}.${name} refers to a ${target.name} that does not exist, or that this connection may not see.`
    throw new VarveError('not-found', message, detailsOf(object, name))
  }
  const message = `${describeObject(object)}.${name} is not loaded. Load it with store.load(object, { ${name}: true }) or db.load(session, object, { ${name}: true }), or pass include to get or find.`
  throw new VarveError('not-loaded', message, detailsOf(object, name))
}
