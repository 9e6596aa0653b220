// Reads are frozen plain objects. They are cached with the object, so what did not change is the same reference.
import { Stamp } from '../actions/handles.js'
import { VarveError } from '../errors.js'
import type { Column, Relation } from '../schema/model.js'
import { compareCells, identityIn, isKnownMissing } from '../state/identity.js'
import { membersOf, wasEverLoaded } from '../state/members.js'
import { describeObject, detailsOf } from '../state/refs.js'
import { objectAt, type State } from '../state/state.js'
import { type Cell, parentIn, type Tracked } from '../state/tracked.js'
import { isAtomic } from '../values/atomic.js'
import { compareNullsLast } from '../values/codecs.js'
import type { Stored } from '../values/stored.js'
import type { Shape } from './include.js'

type Fields = Record<string, unknown>

const MOST_CACHED_SHAPES = 4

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

/** With `from`, values are shared with an earlier read instead of being decoded again. */
function columnsOf(object: Tracked, from?: Fields): Fields {
  const fields: Fields = {}
  for (const column of object.entity.columns) {
    const cell = shownCell(object, column)
    const { codec, name } = column
    if (cell === undefined) continue
    if (cell === null || codec.read === undefined) fields[name] = cell
    else if (codec.readsMutable)
      Object.defineProperty(fields, name, { enumerable: true, get: () => codec.read!(cell) })
    else fields[name] = from === undefined ? codec.read(cell) : from[name]
  }
  return fields
}

function seal(fields: Fields, object: Tracked): Fields {
  return Object.freeze(new Stamp(fields, object)) as unknown as Fields
}

export function readFlat(object: Tracked): Fields {
  return (object.flatRead ??= seal(columnsOf(object), object)) as Fields
}

export function readObject(state: State, object: Tracked, shape: Shape): Fields {
  const flat = readFlat(object)
  if (shape.branches.length === 0) return flat
  const cached = object.nestedReads?.find((each) => each.shape === shape.id)
  let isSame = cached?.flat === flat
  const related = shape.branches.map(({ relation, shape: inner }) => {
    const previous = cached?.object[relation.name]
    const value = readRelation(state, object, relation, inner, previous)
    isSame &&= value === previous
    return value
  })
  if (isSame) return cached!.object
  const fields = columnsOf(object, flat)
  shape.branches.forEach(({ relation }, at) => (fields[relation.name] = related[at]))
  const entry = { shape: shape.id, flat, object: seal(fields, object) }
  object.nestedReads =
    object.nestedReads === undefined
      ? [entry]
      : [entry, ...object.nestedReads.filter((each) => each !== cached)].slice(0, MOST_CACHED_SHAPES)
  return fields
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
  const items = related.map((member) => readObject(state, member, shape))
  const old = previous as readonly unknown[] | undefined
  return old?.length === items.length && items.every((item, at) => item === old[at])
    ? old
    : Object.freeze(items)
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
  const compare = (a: Tracked, b: Tracked): number => {
    for (const { column, descending } of orderBy) {
      const order = compareNullsLast(column.codec, shownCell(a, column), shownCell(b, column))
      if (order !== 0) return descending ? -order : order
    }
    // Then by key, and new objects last, so that the order does not depend on how the rows were loaded.
    if (a.stored === undefined || b.stored === undefined)
      return Number(a.stored === undefined) - Number(b.stored === undefined)
    return compareCells(side.member.key, a.stored, b.stored)
  }
  return members.every((member, at) => at === 0 || compare(members[at - 1]!, member) <= 0)
    ? members
    : members.sort(compare)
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
