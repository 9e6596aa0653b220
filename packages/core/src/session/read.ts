// Reads are frozen plain objects. They are cached with the object, so what did not change is the same reference.
import { readsWithEditedMembers, Stamp } from '../actions/handles.js'
import { isWatched } from '../actions/unused.js'
import { VarveError } from '../errors.js'
import { compareCells } from '../schema/keys.js'
import type { Column, Model, Relation } from '../schema/model.js'
import { isKnownMissing } from '../state/identity.js'
import { candidatesOf, isLinked, isStoredMember, membersOf, wasEverLoaded } from '../state/members.js'
import { membersInOrder } from '../state/positions.js'
import { describeObject, detailsOf } from '../state/refs.js'
import { objectAt, type State } from '../state/state.js'
import { hasField, heldBy, selectedOf, wrongSubtype } from '../state/subtypes.js'
import { type Cell, hasEdits, isSoftDeleted, parentIn, type Tracked } from '../state/tracked.js'
import { isAtomic } from '../values/atomic.js'
import { compareNullsLast } from '../values/codecs.js'
import type { Stored } from '../values/stored.js'
import type { Shape } from './include.js'

type Fields = Record<string, unknown>

const MOST_CACHED_READS = 8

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

/** A value that `donor` has decoded already is shared with it, and so keeps its identity. */
function fillColumns(fields: Fields, object: Tracked, columns: readonly Column[], donor?: Fields): void {
  for (let at = 0; at < columns.length; at++) {
    const column = columns[at]!
    const cell = shownCell(object, column)
    const { codec, name } = column
    if (cell === undefined) continue
    if (cell === null || codec.read === undefined) fields[name] = cell
    else if (codec.readsMutable) defineDecoded(fields, column, cell)
    else
      fields[name] =
        donor !== undefined && shownCell(Stamp.sourceOf(donor)!, column) === cell
          ? donor[name]
          : codec.read(cell)
  }
}

function fillHidden(fields: Fields, object: Tracked, shape: Shape): void {
  const hidden = shape.hidden.filter((column) => hasField(object, column))
  const unread = object.stored && hidden.find((column) => shownCell(object, column) === undefined)
  if (unread === undefined) return fillColumns(fields, object, hidden)
  if (object.wasDeleted)
    throw new VarveError(
      'not-found',
      `The row of ${describeObject(object)} is gone, so it has no ${unread.name}.`,
      detailsOf(object, unread.name),
    )
  throw notLoaded(object, unread.name)
}

function defineDecoded(fields: Fields, { name, codec }: Column, cell: Stored): void {
  Object.defineProperty(fields, name, { enumerable: true, get: () => codec.read!(cell) })
}

/** To strict work, asking for a value that the database has yet to give is an error. To others it stays undefined. */
function guardAbsentColumns(fields: Fields, object: Tracked, model: Model): void {
  for (const { name } of selectedOf(object)) {
    if (Object.hasOwn(fields, name)) continue
    const get = (): undefined => {
      if (!isWatched(model)) return undefined
      const message = `${describeObject(object)} was read before its flush, so it has no ${name} yet. Read it with await store.read(object), which flushes first. To refer to it, give the relation and not its key.`
      throw new VarveError('not-persisted', message, detailsOf(object, name))
    }
    Object.defineProperty(fields, name, { get })
  }
}

/** Whether an earlier read shows the object's columns as they are now. */
function showsColumns(read: Fields, object: Tracked): boolean {
  const source = Stamp.sourceOf(read)!
  if (source === object) return true
  const isSame =
    hasEdits(source) === hasEdits(object) &&
    object.entity.columns.every((column) => shownCell(source, column) === shownCell(object, column))
  if (isSame) Stamp.renew(read, object)
  return isSame
}

export function readObject(state: State, object: Tracked, shape: Shape): Fields {
  if (object.reads === undefined) {
    const first = newRead(state, object, shape, undefined, undefined)
    // A relation may have led back to this object, and read it in another shape.
    object.reads = object.reads === undefined ? first : [first, object.reads].flat()
    return first
  }
  if (shape.id === '' && Stamp.sourceOf(object.reads) === object && Stamp.shapeOf(object.reads) === '')
    return object.reads as Fields
  return readAgain(state, object, shape)
}

function readAgain(state: State, object: Tracked, shape: Shape): Fields {
  const reads = (Array.isArray(object.reads) ? object.reads : [object.reads]) as Fields[]
  const alike = reads.filter((read) => Stamp.shapeOf(read) === shape.id)
  const { branches } = shape
  const related = branches.map(({ relation, shape: inner }) => {
    const value = hasField(object, relation) ? readRelation(state, object, relation, inner) : undefined
    return alike.map((read) => read[relation.name]).find((earlier) => isSameList(earlier, value)) ?? value
  })
  const cached = alike.find(
    (read) =>
      branches.every(({ relation }, at) => read[relation.name] === related[at]) && showsColumns(read, object),
  )
  if (cached !== undefined) {
    readsWithEditedMembers.delete(cached)
    return noteEdits(state, object, shape, cached)
  }
  const read = newRead(state, object, shape, alike[0] ?? reads[0], related)
  // Sessions share an object whose members differ, so the read before the last is kept too.
  const kept = ([object.reads].flat() as Fields[])
    .filter((other) => showsColumns(other, object) && alike.indexOf(other) < 1)
    .slice(0, MOST_CACHED_READS - 1)
  object.reads = kept.length === 0 ? read : [read, ...kept]
  return read
}

function isSameList(a: unknown, b: unknown): boolean {
  return (
    Array.isArray(a) && Array.isArray(b) && a.length === b.length && a.every((item, at) => item === b[at])
  )
}

function newRead(
  state: State,
  object: Tracked,
  shape: Shape,
  donor: Fields | undefined,
  related: readonly unknown[] | undefined,
): Fields {
  const { branches } = shape
  const fields = shape.blank()
  fillColumns(fields, object, selectedOf(object), donor)
  if (shape.hidden.length > 0) fillHidden(fields, object, shape)
  for (let at = 0; at < branches.length; at++) {
    const { relation, shape: inner } = branches[at]!
    if (!hasField(object, relation)) continue
    fields[relation.name] = related === undefined ? readRelation(state, object, relation, inner) : related[at]
  }
  if (object.stored === undefined && isWatched(state.model)) guardAbsentColumns(fields, object, state.model)
  Object.freeze(new Stamp(fields, object, shape.id))
  return branches.length === 0 ? fields : noteEdits(state, object, shape, fields)
}

function noteEdits(state: State, object: Tracked, { branches }: Shape, read: Fields): Fields {
  if (
    object.stored === undefined ||
    (state.touched === undefined && state.touchedPairs === undefined && object.state === 'persistent')
  )
    return read
  for (const { relation } of branches) {
    const { kind, side } = relation
    for (const slot of kind === 'belongsTo' ? [] : candidatesOf(object, side)) {
      const member = objectAt(state, slot)
      if (isLinked(state, object.slot, side, member) !== isStoredMember(state, object.slot, side, member))
        readsWithEditedMembers.add(read)
    }
  }
  return read
}

function readRelation(state: State, object: Tracked, relation: Relation, shape: Shape): unknown {
  const all =
    loadedRelation(state, object, relation, shape.withDeleted) ?? refuseUnloaded(state, object, relation)
  const related = heldBy(relation, all)
  if (relation.kind === 'belongsTo' && related.length < all.length)
    throw wrongSubtype(object, relation.name, all[0]!, [relation.targetSubtype!])
  const isShared = relation.kind === 'belongsTo' || relation.side.end !== undefined
  const read = isShared && shape.branches.length > 0 ? readOnce : readObject
  if (!relation.toMany) {
    const one = related.length > 1 ? currentOf(related) : related[0]
    return one === undefined ? null : read(state, one, shape)
  }
  const items = new Array<Fields>(related.length)
  for (let at = 0; at < related.length; at++) items[at] = read(state, related[at]!, shape)
  return Object.freeze(items)
}

/** Of the children of a one-to-one: the one that is not deleted, or else the last to be. */
function currentOf(related: readonly Tracked[]): Tracked {
  const column = related[0]!.entity.softDelete
  const kept = related.filter((each) => !each.wasDeleted)
  if (column !== undefined)
    kept.sort((a, b) => compareNullsLast(column.codec, shownCell(a, column), shownCell(b, column)))
  return kept.at(-1) ?? related[0]!
}

/** For an object that many others may lead to. Following each way to it would take exponential time. */
function readOnce(state: State, object: Tracked, shape: Shape): Fields {
  if (shape.known?.state !== state) shape.known = { state, reads: new Map() }
  const { reads } = shape.known
  let read = reads.get(object.slot) as Fields | undefined
  if (read === undefined) reads.set(object.slot, (read = readObject(state, object, shape)))
  return read
}

export function isRelationLoaded(state: State, object: Tracked, relation: Relation): boolean {
  return relation.kind === 'belongsTo'
    ? loadedRelation(state, object, relation) !== undefined
    : wasEverLoaded(object, relation.side)
}

/** What a relation holds, in its order. Undefined if that is not known. */
function loadedRelation(
  state: State,
  object: Tracked,
  { kind, side, orderBy }: Relation,
  withDeleted = false,
): Tracked[] | undefined {
  if (kind === 'belongsTo') {
    const slot = parentIn(object.values, side.foreignKey!)
    if (slot === undefined)
      return object.values[side.foreignKey!.cell] === null || object.stored === undefined ? [] : undefined
    const parent = objectAt(state, slot)
    if (parent.state === 'stub') return undefined
    return withDeleted || !isSoftDeleted(parent) ? [parent] : []
  }
  if (!wasEverLoaded(object, side)) return undefined
  if (side.foreignKey?.position !== undefined)
    return membersInOrder(state, object, side.foreignKey, withDeleted)
  const members = membersOf(state, object, side, withDeleted)
  for (let at = 1; at < members.length; at++) {
    if (compareMembers(orderBy, members[at - 1]!, members[at]!) > 0)
      return members.sort(compareMembers.bind(undefined, orderBy))
  }
  return members
}

function compareMembers(orderBy: Relation['orderBy'], a: Tracked, b: Tracked): number {
  for (let at = 0; at < orderBy.length; at++) {
    const { column, descending } = orderBy[at]!
    const order = compareNullsLast(column.codec, shownCell(a, column), shownCell(b, column))
    if (order !== 0) return descending ? -order : order
  }
  // Then by key, and new objects last, so that the order does not depend on how the rows were loaded.
  if (a.stored === undefined || b.stored === undefined)
    return Number(a.stored === undefined) - Number(b.stored === undefined)
  return compareCells(a.entity.key, a.stored, b.stored)
}

function refuseUnloaded(state: State, object: Tracked, { name, kind, side, target }: Relation): never {
  const slot = kind === 'belongsTo' ? parentIn(object.values, side.foreignKey!) : undefined
  const identity = slot === undefined ? undefined : objectAt(state, slot).identity
  if (identity !== undefined && isKnownMissing(state, target, identity)) {
    const message = `${describeObject(object)}.${name} refers to a ${target.name} that does not exist, or that this connection may not see.`
    throw new VarveError('not-found', message, detailsOf(object, name))
  }
  throw notLoaded(object, name)
}

function notLoaded(object: Tracked, name: string): VarveError {
  const message = `${describeObject(object)}.${name} is not loaded. Load it with store.load(object, { ${name}: true }) or db.load(session, object, { ${name}: true }), or pass include to get or find.`
  return new VarveError('not-loaded', message, detailsOf(object, name))
}
