// What a flush does about upserts, beyond what it does for any new row.
import { VarveError } from '../errors.js'
import { compareCells } from '../schema/keys.js'
import { type Column, type ForeignKey, namesOf } from '../schema/model.js'
import { touchedObjects } from '../state/changed.js'
import { Editor } from '../state/editor.js'
import { foldInto } from '../state/fold.js'
import { followColumns, setParent } from '../state/foreign-keys.js'
import { isWithheld } from '../state/hidden.js'
import { identityIn, isSettled, likenessIn } from '../state/identity.js'
import { isFresh, membersOf } from '../state/members.js'
import type { Needs } from '../state/needs.js'
import { awaitsPosition } from '../state/positions.js'
import { isToPrimaryKey } from '../state/references.js'
import { describeObject, detailsOf } from '../state/refs.js'
import { both } from '../state/row-filter.js'
import { scopeIn } from '../state/scope.js'
import { objectAt, type Pair, type State } from '../state/state.js'
import { subtypeOf } from '../state/subtypes.js'
import {
  hasDeletedRow,
  isColumnEdited,
  isInSession,
  parentIn,
  type Tracked,
  upsertedBy,
} from '../state/tracked.js'
import { coversRow, identityUnder, indexOver } from '../state/uniques.js'
import { flushUpsertFirst, givesDeletion } from '../state/upserts.js'
import { comparePrimitives, type Identity } from '../values/stored.js'
import type { Cells, RowWrite } from './graph.js'
import type { InsertRow, UpsertRow, UpsertStep } from './plan.js'
import { sourceOf } from './row-writes.js'
import type { Tables } from './tables.js'

type By = readonly Column[]

function isUpsert(object: Tracked): boolean {
  return object.state === 'pending' && upsertedBy(object) !== undefined
}

/** The same for rows that are surely one to the constraint. A key that is yet to come is told by whose it is. */
function conflictName(state: State, object: Tracked, by: By, cells: Cells): Identity | undefined {
  let sources = ''
  for (const column of by) {
    if (cells[column.index] !== undefined) continue
    const source = sourceOf(state, object, column)
    if (source === undefined || source.object === object) return undefined
    sources += `${column.index} ${source.object.slot} `
  }
  const unique = indexOver(object.entity, by)
  if (sources === '') return unique === undefined ? identityIn(cells, by) : identityUnder(unique, cells)
  if (unique !== undefined && coversRow(unique, cells) === false) return undefined
  return sources + JSON.stringify(by.map(({ index }) => cells[index]))
}

/** Makes one object of the upserts that name one row, so that the row is written once. A later one wins. */
export function foldRepeatedUpserts(before: State): Editor {
  const editor = new Editor(before)
  const upserts = touchedObjects(before).filter(isUpsert)
  // Parents first, since their children may name one row only then.
  for (const entity of [...new Set(upserts.map((object) => object.entity))].sort(
    (a, b) => a.index - b.index,
  )) {
    const firsts = new Map<By, Map<Identity, number>>()
    const targets = new Map<number, number>()
    for (const { slot } of upserts.filter((object) => object.entity === entity)) {
      const object = editor.get(slot)
      const by = upsertedBy(object)!
      const name = conflictName(editor.state, object, by, object.values)
      if (name === undefined) continue
      if (!firsts.has(by)) firsts.set(by, new Map())
      const first = firsts.get(by)!.get(name)
      if (first === undefined) firsts.get(by)!.set(name, slot)
      else if (subtypeOf(editor.get(first)) !== subtypeOf(object))
        throw twoSubtypes(editor.get(first), object)
      else takeEdits(editor, targets.set(slot, first).get(slot)!, object)
    }
    foldInto(editor, targets)
  }
  return editor
}

function twoSubtypes(first: Tracked, second: Tracked): VarveError {
  const message = `One row of ${first.entity.name} is upserted as a ${subtypeOf(first)!.name} and as a ${subtypeOf(second)!.name}.`
  return new VarveError('identity-conflict', message, detailsOf(second, first.entity.discriminator!.name))
}

function takeEdits(editor: Editor, slot: number, { entity, values, forced = [] }: Tracked): void {
  for (const column of forced) {
    editor.setCell(slot, column.index, values[column.index])
    editor.force(slot, column)
  }
  followColumns(editor, slot, forced)
  for (const foreignKey of entity.foreignKeys) {
    const parent = parentIn(values, foreignKey)
    if (parent !== undefined && foreignKey.columns.some((column) => forced.includes(column)))
      setParent(editor, slot, foreignKey, parent)
  }
}

/** Refuses what could be done right only by reading the row first, and asks for what a change set needs. */
export function checkUpserts(
  state: State,
  changed: readonly Tracked[],
  pairs: readonly Pair[],
  /** The reason for each object that is deleted, softly or for good, or restored. */
  toDelete: ReadonlyMap<number, string>,
  needs: Needs,
): void {
  const upserts = changed.filter(isUpsert)
  checkNoneCascaded(state, upserts, toDelete)
  for (const object of upserts) {
    if (toDelete.has(object.slot)) throw flushUpsertFirst(object, 'it cannot be deleted yet')
    checkConflictValues(state, object)
    for (const foreignKey of object.entity.foreignKeys) checkLinkToParent(object, foreignKey)
    for (const side of object.entity.sides) {
      const { foreignKey } = side
      if (foreignKey === undefined) continue
      const members = membersOf(state, object, side).filter(isInSession)
      if (!isToPrimaryKey(foreignKey)) checkReferenced(state, object, foreignKey, members.length > 0)
      if (foreignKey.position && members.some((member) => awaitsPosition(member, foreignKey.position!)))
        throw flushUpsertFirst(object, 'the end of its list is not known yet', side.relation?.name)
      if (members.length > 0 && !isLeftToConstraint(foreignKey))
        throw flushUpsertFirst(object, `it may have its one ${side.member.name}`, side.relation?.name)
    }
  }
  for (const { join, slots } of pairs) {
    const ends = slots.map((slot) => objectAt(state, slot))
    const upserted = ends.find(isUpsert)
    if (upserted === undefined) continue
    if (join.ends.some(({ side }) => side.relation?.singleParent))
      throw flushUpsertFirst(upserted, `its singleParent links in ${join.table} cannot be checked yet`)
    if (!state.settings.trackChanges) continue
    if (ends.every(isUpsert))
      throw flushUpsertFirst(upserted, 'a change set could not tell if its link to another upsert is new')
    for (const { side, position } of join.ends)
      if (!isFresh(state, ends[position]!, side)) needs.members(side, ends[position]!)
  }
}

/** A row that is left out of a list, or whose parent goes, would be deleted and inserted anew, and lose its children. */
function checkNoneCascaded(
  state: State,
  upserts: readonly Tracked[],
  toDelete: ReadonlyMap<number, string>,
): void {
  const going = [...toDelete.keys()]
    .map((slot) => objectAt(state, slot))
    .filter((object) => object.stored && !hasDeletedRow(object) && toDelete.get(object.slot) !== 'deleted')
  for (const by of going.length === 0 ? [] : new Set(upserts.map((object) => upsertedBy(object)!))) {
    const own = upserts.filter((object) => upsertedBy(object) === by)
    const byName = new Map(own.map((object) => [conflictName(state, object, by, object.values), object]))
    byName.delete(undefined)
    for (const object of going.filter(({ entity }) => entity === own[0]!.entity)) {
      const upsert = byName.get(conflictName(state, object, by, object.stored!))
      if (upsert !== undefined)
        throw flushUpsertFirst(
          upsert,
          `it cannot stand in for ${describeObject(object)} (${toDelete.get(object.slot)})`,
        )
    }
  }
}

function checkConflictValues(state: State, object: Tracked): void {
  const { entity, values } = object
  const by = upsertedBy(object)!
  const lacking = by.find(
    (column) => !isSettled(values[column.index]) && sourceOf(state, object, column)?.object === object,
  )
  if (lacking !== undefined) {
    const message = `${describeObject(object)} is upserted by ${lacking.name}, but has no value there that could match a row. Give it one, or name other attributes in by.`
    throw new VarveError('missing-value', message, detailsOf(object, lacking.name))
  }
  const unique = indexOver(entity, by)
  if (unique === undefined || coversRow(unique, values) !== false) return
  const message = `${describeObject(object)} is upserted by ${unique.name}, which leaves out a row with its values. Add it instead.`
  throw new VarveError('invalid-value', message, { ...detailsOf(object), constraint: unique.name })
}

/** The stored row may have another value in a unique key that children refer to, and keep it or lose it. */
function checkReferenced(
  state: State,
  object: Tracked,
  { references, child }: ForeignKey,
  hasMembers: boolean,
): void {
  const fixed = [...upsertedBy(object)!, ...scopeIn(state.settings, object.entity).map(([column]) => column)]
  for (const column of references.filter((each) => !each.isKey && !fixed.includes(each))) {
    const { name, index } = column
    if (object.forced?.includes(column)) {
      if (child.scope.length === 0 || state.settings.scope === 'all') continue
      const message = `${describeObject(object)} may give its stored row another ${name}, which a ${child.name} of another scope may refer to. Upsert by it, or merge the row.`
      throw new VarveError('out-of-scope', message, detailsOf(object, name))
    }
    if (hasMembers && object.values[index] !== undefined)
      throw flushUpsertFirst(object, `its stored row may have another ${name} for its children`, name)
  }
}

/** The link takes any number of children, or the database refuses a second. */
function isLeftToConstraint({ child, columns, side, toParent }: ForeignKey): boolean {
  const isAmong = (each: By): boolean => each.every((column) => columns.includes(column))
  return (
    (side.relation?.kind !== 'hasOne' && !toParent?.singleParent) ||
    isAmong(child.key) ||
    child.uniques.some((unique) => !unique.assumed && isAmong(unique.columns))
  )
}

function checkLinkToParent(object: Tracked, foreignKey: ForeignKey): void {
  const { columns, cell, side, toParent, position } = foreignKey
  const attribute = toParent?.name ?? columns[0]!.name
  const isCleared = object.values[cell] === null
  const isByLink = upsertedBy(object)!.every((column) => columns.includes(column))
  if (!isCleared && !isByLink && !isLeftToConstraint(foreignKey))
    throw flushUpsertFirst(object, `it cannot take the place of another in a one-to-one yet`, attribute)
  const isWritten = columns.some((column) => object.forced?.includes(column))
  if (isWritten && position && ![...object.forced!, ...upsertedBy(object)!].includes(position)) {
    const message = `${describeObject(object)} is upserted into a list that its row may not be in. Give its ${position.name}, or name its list in by.`
    throw new VarveError('missing-value', message, detailsOf(object, position.name))
  }
  const mayOrphan = toParent?.cascade.deleteOrphan || (isCleared && side.relation?.cascade.deleteOrphan)
  if (mayOrphan && isWritten)
    throw flushUpsertFirst(object, `writing its ${attribute} could leave an orphan unseen`, attribute)
}

/** An upsert waits for the other writes of the row that it names, and so finds that row as they leave it. */
export function orderUpserts({ state, byEntity }: Tables): void {
  for (const rows of byEntity.values()) {
    for (const by of new Set(rows.map(({ object }) => upsertedBy(object)))) {
      if (by === undefined) continue
      const groups = new Map<Identity, RowWrite[]>()
      for (const row of rows) {
        const name = row.goal && !row.isWritten ? conflictName(state, row.object, by, row.goal) : undefined
        if (name !== undefined && groups.get(name)?.push(row) === undefined) groups.set(name, [row])
      }
      for (const group of groups.values()) {
        const upsert = group.find(({ object }) => upsertedBy(object) === by)
        for (const other of upsert === undefined ? [] : group) if (other !== upsert) order(upsert!, other)
      }
    }
  }
}

function order(upsert: RowWrite, other: RowWrite): void {
  const { object } = other
  const isLater = upsertedBy(object) !== undefined && object.slot > upsert.object.slot
  ;((isLater ? other : upsert).follows ??= []).push(isLater ? upsert : other)
  const differs = (column: Column): boolean =>
    isColumnEdited(object, column) && object.values[column.index] !== upsert.goal![column.index]
  // A plan follows from the final state, which does not say which of the two came last.
  const column = object.stored && upsert.object.forced?.find(differs)
  if (column === undefined) return
  const message = `${describeObject(object)}.${column.name} is edited, and upserted with another value. Flush between the two.`
  throw new VarveError('identity-conflict', message, detailsOf(object, column.name))
}

/** Between 0 and 1: the upserts of one constraint and one `where` have a step of their own, after the inserts. */
export function rankOfUpsert(object: Tracked, by: By): number {
  const { uniques, subtypes } = object.entity
  const subtype = subtypes.size === 0 ? 0 : [...subtypes.values()].indexOf(subtypeOf(object)!)
  const part = (subtype + (givesDeletion(object) ? 0 : 0.5)) / Math.max(subtypes.size, 1)
  return (uniques.findIndex(({ columns }) => columns === by) + 2 + part) / (uniques.length + 2)
}

/** By the values that name their rows, which is an order that all sessions share. Spellings stay as they were given. */
export function inConflictOrder(rows: RowWrite[]): RowWrite[] {
  const by = upsertedBy(rows[0]!.object)!
  const columns = by.toSorted((a, b) => Number(b.foreignKeys.length > 0) - Number(a.foreignKeys.length > 0))
  const alike = new Map(
    rows.map((row) => [row, columns.map((each) => each.hasSpellings && likenessIn(row.goal!, [each]))]),
  )
  return rows.sort((a, b) => {
    for (const [at, column] of columns.entries()) {
      const order = column.hasSpellings
        ? comparePrimitives(alike.get(a)![at] ?? '', alike.get(b)![at] ?? '')
        : compareCells([column], a.goal!, b.goal!)
      if (order !== 0) return order
    }
    return a.object.slot - b.object.slot
  })
}

export function upsertStep(
  state: State,
  writes: readonly RowWrite[],
  rows: readonly InsertRow[],
): UpsertStep {
  const { entity } = writes[0]!.object
  const by = upsertedBy(writes[0]!.object)!
  const unique = indexOver(entity, by)
  const live = givesDeletion(writes[0]!.object) ? undefined : entity.softDelete
  const where = both(live && { [live.name]: [null] }, subtypeOf(writes[0]!.object)?.where)
  return {
    kind: 'upsert',
    entity: entity.name,
    by: namesOf(by),
    ...(unique && { unique: unique.name }),
    ...(where && { where }),
    rows: rows.map((row, at): UpsertRow => {
      const {
        object: { forced },
        touch,
      } = writes[at]!
      const overwrite = namesOf(entity.columns.filter((column) => forced?.includes(column)))
      const outcome = overwrite.length === 0 ? 'kept as it is' : `given its ${overwrite.join(', ')}`
      return {
        ...row,
        reason: `upserted: a stored row with its ${namesOf(by).join(', ')} is ${outcome}${touch ? ', but touched' : ''}`,
        overwrite,
        ...(touch && { touch }),
      }
    }),
    returning: namesOf(entity.columns.filter((column) => !isWithheld(state, column))),
    ...(entity.hidden.length > 0 && { hidden: namesOf(entity.hidden) }),
  }
}
