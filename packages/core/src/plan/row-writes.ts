// One write for each row: the diff of an object against what the database holds.
import { Vector } from '../collections/vector.js'
import { VarveError } from '../errors.js'
import { holdersOf } from '../schema/compile-subtypes.js'
import type { Column, Entity, ForeignKey } from '../schema/model.js'
import { isReferenceEdited, isToPrimaryKey } from '../state/references.js'
import { describeObject, detailsOf, refOf } from '../state/refs.js'
import { objectAt, type State } from '../state/state.js'
import { acceptsNull, isAmong } from '../state/subtypes.js'
import {
  differsIn,
  isColumnEdited,
  isLinkEdited,
  parentIn,
  type Tracked,
  upsertedBy,
} from '../state/tracked.js'
import { isAtomic } from '../values/atomic.js'
import { Mismatch, type Stored } from '../values/stored.js'
import { type Cells, RowWrite } from './graph.js'
import type { Generated, PlanValue } from './plan.js'

/** The object and column that a column takes its value from: its own, unless it waits for the key of a parent. */
export function sourceOf(
  state: State,
  object: Tracked,
  column: Column,
): { readonly object: Tracked; readonly column: Column } | undefined {
  // Keys that are taken from each other in a ring have no source at all.
  for (let steps = 0; steps <= state.slotCount; steps++) {
    const foreignKey = object.values[column.index] === undefined ? linkThrough(object, column) : undefined
    if (foreignKey === undefined) return { object, column }
    object = objectAt(state, parentIn(object.values, foreignKey)!)
    column = foreignKey.references[foreignKey.columns.indexOf(column)]!
  }
  return undefined
}

/** Makes one symbol for a generated value, which all the rows that refer to it share. */
export class Symbols {
  #bySlot: Vector<Generated> = Vector.empty

  of(object: Tracked, { name }: Column): Generated {
    const known = this.#bySlot.get(object.slot)
    if (known?.attribute === name) return known
    const symbol = symbolOf(object, name)
    this.#bySlot = this.#bySlot.set(object.slot, symbol, this)
    return symbol
  }
}

function symbolOf(object: Tracked, attribute: string): Generated {
  return { $varve: 'generated', ref: refOf(object), attribute }
}

/** The value of a column once the flush is done, as a symbol if the database has yet to give it. */
export function finalValue(
  state: State,
  object: Tracked,
  column: Column,
  symbols?: Symbols,
): PlanValue | undefined {
  const source = sourceOf(state, object, column)
  const cell = source?.object.values[source.column.index]
  if (cell !== undefined || source === undefined || !isFromDatabase(source.object, source.column)) return cell
  return symbols?.of(source.object, source.column) ?? symbolOf(source.object, source.column.name)
}

function isFromDatabase(object: Tracked, { databaseDefault, readBack, isKey, foreignKeys }: Column): boolean {
  return (
    databaseDefault || readBack || (isKey && foreignKeys.length === 0 && upsertedBy(object) !== undefined)
  )
}

/** A link to a parent that the column is a part of. */
function linkThrough({ values }: Tracked, { foreignKeys }: Column): ForeignKey | undefined {
  for (let at = 0; at < foreignKeys.length; at++)
    if (parentIn(values, foreignKeys[at]!) !== undefined) return foreignKeys[at]
  return undefined
}

export function finalKey(state: State, object: Tracked): (Stored | Generated)[] {
  return object.entity.key.map((column) => finalValue(state, object, column) as Stored | Generated)
}

export function transientReference(
  object: Tracked,
  target: Tracked,
  attribute: string | undefined,
): VarveError {
  const message = `${describeObject(object)} refers to ${describeObject(target)}, which is transient and would not be inserted. Add it to the session, or unlink it.`
  return new VarveError('transient-reference', message, detailsOf(object, attribute))
}

function checkLink(state: State, object: Tracked, foreignKey: ForeignKey, reason: string): void {
  const attribute = foreignKey.toParent?.name ?? foreignKey.columns[0]!.name
  const parent = parentIn(object.values, foreignKey)
  if (parent !== undefined) {
    if (objectAt(state, parent).state === 'transient')
      throw transientReference(object, objectAt(state, parent), attribute)
    checkReferenced(object, foreignKey, objectAt(state, parent))
  } else if (
    foreignKey.required &&
    object.values[foreignKey.cell] === null &&
    isAmong(object, holdersOf(foreignKey))
  ) {
    throw noValue(object, foreignKey.columns[0]!, reason)
  }
}

/** A child that took the NULL of its parent would be without one. */
function checkReferenced(child: Tracked, foreignKey: ForeignKey, parent: Tracked): void {
  const column = isToPrimaryKey(foreignKey)
    ? undefined
    : foreignKey.references.find(({ index }) => parent.values[index] === null)
  if (column === undefined) return
  const message = `${describeObject(child)} refers to ${describeObject(parent)} by its ${column.name}, which would be NULL. Give that a value, or unlink the two.`
  throw new VarveError('not-null-violation', message, detailsOf(parent, column.name))
}

function noValue(object: Tracked, column: Column, reason: string): VarveError {
  const foreignKey = column.foreignKeys[0]
  const name = `${object.entity.name}.${column.name}`
  const owner = foreignKey?.side.relation
  const cascade =
    owner === undefined || object.stored === undefined
      ? ''
      : `, delete it, or give ${owner.entity.name}.${owner.name} the cascades ['all', 'delete-orphan']`
  const fix =
    foreignKey === undefined
      ? 'Give it a value.'
      : `Link it to its ${foreignKey.parent.name}${cascade}.${object.stored === undefined ? ' A new parent has no key until the flush, so give the relation, not the key.' : ''}`
  const message = `${describeObject(object)} (${reason}) would have no ${name}, which is not nullable. ${fix}`
  return new VarveError('not-null-violation', message, detailsOf(object, column.name))
}

function valueToWrite(
  state: State,
  object: Tracked,
  column: Column,
  reason: string,
  symbols?: Symbols,
): PlanValue {
  const cell = object.values[column.index]
  const value = cell === undefined ? finalValue(state, object, column, symbols) : cell
  if (value === undefined || (value === null && !acceptsNull(object, column)))
    throw noValue(object, column, reason)
  return value
}

/** Completes the values of a row that is written anyway. */
function addValuesOnWrite({ onWrite }: Entity, values: Record<string, PlanValue>): void {
  for (const column of onWrite) if (!Object.hasOwn(values, column.name)) values[column.name] = column.onWrite!
}

/** `given` has the cells of an object whose key is withheld. */
export function insertOf(state: State, object: Tracked, symbols: Symbols, given?: Cells): RowWrite {
  const reason = 'added'
  const values: Record<string, PlanValue> = {}
  for (const foreignKey of object.entity.foreignKeys) checkLink(state, object, foreignKey, reason)
  for (const column of object.entity.columns) {
    const withheld = column.isKey && column.foreignKeys.length === 0 ? given?.[column.index] : undefined
    const isLeftOut =
      object.values[column.index] === undefined &&
      column.databaseDefault &&
      linkThrough(object, column) === undefined
    if (withheld !== undefined) values[column.name] = withheld
    else if (!isLeftOut && !column.readOnly)
      values[column.name] = valueToWrite(state, object, column, reason, symbols)
  }
  addValuesOnWrite(object.entity, values)
  if (given === undefined || upsertedBy(object) === undefined)
    return new RowWrite(object, object.values, reason, values)
  // It is ordered by the key that it may insert.
  const goal = object.values.slice()
  for (const { index, foreignKeys } of object.entity.key)
    if (foreignKeys.length === 0) goal[index] = given[index]
  return new RowWrite(object, goal, reason, values)
}

/** Undefined when the edits cancel out. */
export function updateOf(
  state: State,
  object: Tracked,
  givenReason: string | undefined,
): RowWrite | undefined {
  const { entity } = object
  let reason = givenReason ?? 'changed'
  let rewritten: readonly Column[] | undefined
  for (const foreignKey of entity.foreignKeys) {
    const slot = parentIn(object.values, foreignKey)
    const parent = slot === undefined ? undefined : objectAt(state, slot)
    if (isLinkEdited(object, foreignKey)) {
      reason =
        givenReason ??
        (parent === undefined
          ? `unlinked from its ${foreignKey.parent.name}`
          : `linked to ${describeObject(parent)}`)
      checkLink(state, object, foreignKey, reason)
      // The new parent may take over the key of the old one, and then the link is written though it looks the same.
      const takesKey =
        parent?.state === 'pending' || (parent !== undefined && isReferenceEdited(parent, foreignKey))
      if (takesKey && (parent.state === 'pending' || !differsIn(object, foreignKey.columns)))
        rewritten = [...(rewritten ?? []), ...foreignKey.columns]
    } else if (parent !== undefined && isReferenceEdited(parent, foreignKey)) {
      checkReferenced(object, foreignKey, parent)
      reason = givenReason ?? `follows the new key of ${describeObject(parent)}`
    }
  }
  let values: Record<string, PlanValue> | undefined
  for (const column of entity.columns) {
    if (column.readOnly || !(isColumnEdited(object, column) || rewritten?.includes(column))) continue
    ;(values ??= {})[column.name] = valueToWrite(state, object, column, reason)
  }
  if (values === undefined) return undefined
  addValuesOnWrite(entity, values)
  const { version } = entity
  if (version?.readOnly === false)
    values[version.name] = nextVersion(version, object.stored![version.index] as Stored)
  return new RowWrite(object, expectedCells(object), reason, values)
}

export function nextVersion(counter: Column, version: Stored): Stored {
  return counter.add(version, counter.codec.revive(1))
}

/** An increment of a unique value is ordered by the sum that it is expected to give. */
function expectedCells({ entity, values, stored }: Tracked): Cells {
  let cells = values
  if (entity.uniques.length === 0 || !values.some(isAtomic)) return cells
  for (const column of entity.uniques.flatMap(({ dependsOn }) => dependsOn)) {
    const [cell, old] = [cells[column.index], stored![column.index]]
    if (!isAtomic(cell) || cell.$varve !== 'increment' || old === undefined) continue
    try {
      cells = cells.with(column.index, column.add(old as Stored, cell.by))
    } catch (error) {
      // A sum that does not fit is the database's to refuse.
      if (!(error instanceof Mismatch)) throw error
    }
  }
  return cells
}

export function deleteOf(object: Tracked, reason: string): RowWrite {
  return new RowWrite(object, undefined, reason, {})
}
