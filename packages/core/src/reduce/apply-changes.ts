// Turns a change set into edits, provided that the flush will then write its rows and no others.
import type { Commands } from '../actions/action.js'
import type { RowValues } from '../actions/change-set.js'
import { keyOfRow, rowName } from '../actions/fit-changes.js'
import { itemsOf } from '../collections/chain.js'
import { VarveError } from '../errors.js'
import { type Deletions, findDeletions } from '../plan/deletions.js'
import { identityOfKey } from '../schema/keys.js'
import type { Column, Entity } from '../schema/model.js'
import { editedPairs, touchedObjects } from '../state/changed.js'
import type { Editor } from '../state/editor.js'
import { followColumns, setParent } from '../state/foreign-keys.js'
import { lacksHidden, unreadAmong } from '../state/hidden.js'
import { byStoredKey, describeKey, isKnownMissing, storedKey } from '../state/identity.js'
import { setLink } from '../state/links.js'
import { isComplete, membersOf } from '../state/members.js'
import { withHidden } from '../state/needs.js'
import { isPairEdited, pairFrom } from '../state/pairs.js'
import { isToPrimaryKey } from '../state/references.js'
import { describeObject, detailsOf } from '../state/refs.js'
import { isShared } from '../state/shared-columns.js'
import { isExpired, type State } from '../state/state.js'
import {
  hasEdits,
  isInSession,
  isLinkEdited,
  isSoftDeleted,
  parentIn,
  type Tracked,
} from '../state/tracked.js'
import { enter } from '../state/transitions.js'
import { type KeyValues, sameValue, type Stored } from '../values/stored.js'
import { build } from './build.js'
import { type ChangeReads, comparedHidden, readsFor, type RowAddress } from './change-reads.js'
import { setColumns } from './columns.js'
import { markPurged } from './soft-delete.js'

export function applyChanges(editor: Editor, { origin, changes }: Commands['applyChanges']): void {
  const { state } = editor
  const reads = readsFor(state.model, changes)
  askForReads(editor, reads)
  if (!editor.needs.isEmpty) return

  const held = new Map<string, number>()
  for (const [name, address] of reads.rows) {
    const object = persistentAt(state, address)
    if (address.mustExist !== (object !== undefined))
      throw stale(address, address.mustExist ? 'is gone' : 'exists already')
    if (object === undefined) continue
    if (object.marked || hasEdits(object)) throw unflushed(object)
    held.set(name, object.slot)
  }
  const slotOf = ({ entity, key }: RowAddress): number => held.get(rowName(entity, key))!
  const rows = changes.rows.map(({ entity: name, before, after }) => {
    const entity = state.model.entityNamed(name)
    return { entity, before, after, slot: before && slotOf({ entity, key: keyOfRow(entity, before) }) }
  })
  for (const { slot, before } of rows) if (before !== null) checkRow(editor.get(slot!), before)
  checkLinks(editor, reads, slotOf)

  const toDeleteAlready = findDeletions(state, touchedObjects(state), editedPairs(state))
  const touchedAlready = itemsOf(state.touched).length
  const updates = rows.filter(({ before, after }) => before !== null && after !== null)
  const inserts = rows.filter(({ before }) => before === null)
  for (const { slot, after } of rows) if (after === null) remove(editor, slot!)
  // Keys move first, so that a foreign key of `after` finds the row that it means.
  for (const { entity, slot, after } of updates)
    write(editor, slot!, [...entity.key, ...entity.referenced.flat()], after!)
  const objects = inserts.map(({ entity, after }) => ({
    entity: entity.name,
    values: valuesToInsert(entity, after!),
  }))
  const created = new Map<string, number>()
  build(editor, { origin: origin!, objects }).forEach((slot, at) => {
    const row = inserts[at]!
    created.set(rowName(row.entity, keyOfRow(row.entity, row.after!)), (row.slot = slot))
    enter(editor, slot)
  })
  for (const { entity, slot, after } of rows) if (after !== null) write(editor, slot!, entity.columns, after)
  // A column that two links share may have come down from one parent, and then `after` names the other.
  for (const { entity, slot, after } of rows)
    if (after !== null) followColumns(editor, slot!, entity.columns.filter(isShared))
  for (const { relation, linked, ends } of reads.links) {
    const [own, other] = ends.map((end) =>
      end.isNew ? created.get(rowName(end.entity, end.key))! : slotOf(end),
    )
    setLink(editor, own!, relation, other!, linked)
  }

  // Positions are written as the change set has them, also for a row that changes its list.
  editor.unsettled.moved.length = 0
  const own = new Set(rows.map(({ slot }) => slot))
  for (const slot of own) askForDisplaced(editor, editor.get(slot!))
  for (const { slot, after } of rows) if (after === null) checkUnreferenced(state, editor.get(slot!))
  for (const slot of itemsOf(state.touched).slice(touchedAlready))
    if (!own.has(slot)) checkBystander(editor.get(slot))
  checkCascade(editor, toDeleteAlready)
}

function persistentAt(state: State, { entity, key }: RowAddress): Tracked | undefined {
  const mapped = byStoredKey(state, entity, identityOfKey(entity.key, key))
  return mapped?.state === 'persistent' ? mapped : undefined
}

function askForReads({ state, needs }: Editor, reads: ChangeReads): void {
  const { rows, collections } = reads
  const isMissing = (entity: Entity, key: KeyValues): boolean =>
    isKnownMissing(state, entity, identityOfKey(entity.key, key))
  for (const { entity, key } of rows.values()) {
    const object = persistentAt(state, { entity, key })
    const { columns, isIncluded } = comparedHidden(reads, entity)
    const isLacking = (held: Tracked): boolean =>
      isExpired(state, held) ||
      (isIncluded ? lacksHidden(state, held, columns) : unreadAmong(held, columns).length > 0)
    if (object === undefined ? !isMissing(entity, key) : isLacking(object) && !hasEdits(object))
      withHidden(needs.rowByKey(entity, entity.key, key), columns, isIncluded)
  }
  for (const { side, key } of collections) {
    const owner = persistentAt(state, { entity: side.owner, key })
    if (owner === undefined ? !isMissing(side.owner, key) : !isComplete(state, owner, side, true))
      needs.membersByKey(side, key, true)
  }
}

function addressOf(object: Tracked): RowAddress {
  return { entity: object.entity, key: storedKey(object) }
}

function stale({ entity, key }: RowAddress, problem: string, attribute?: string): VarveError {
  const message = `The change set no longer fits the database: ${describeKey(entity.name, key)} ${problem}. Take back the later change first, or make the edit by hand.`
  return new VarveError('stale-data', message, { entity: entity.name, key, attribute })
}

function unflushed(object: Tracked): VarveError {
  const message = `The change set concerns ${describeObject(object)}, which has unflushed edits. Flush first.`
  return new VarveError('unflushed-edits', message, detailsOf(object))
}

/** Versions, read-only and `onWrite` columns move on with every write, also with one that takes a change back. */
function isContent(entity: Entity, column: Column): boolean {
  return !column.readOnly && column.onWrite === undefined && column !== entity.version
}

function differing(object: Tracked, columns: readonly Column[], row: RowValues): Column[] {
  return columns.filter((column) => {
    if (!isContent(object.entity, column) || !Object.hasOwn(row, column.name)) return false
    const cell = object.values[column.index] as Stored | undefined
    return cell === undefined || !sameValue(column.codec, cell, row[column.name]!)
  })
}

function checkRow(object: Tracked, before: RowValues): void {
  const [column] = differing(object, object.entity.columns, before)
  if (column !== undefined) throw stale(addressOf(object), `has a different ${column.name}`, column.name)
}

function checkLinks(editor: Editor, { links }: ChangeReads, slotOf: (end: RowAddress) => number): void {
  for (const { relation, linked, ends } of links) {
    if (ends.some(({ isNew }) => isNew)) continue
    const [own, other] = ends.map((end) => editor.get(slotOf(end))) as [Tracked, Tracked]
    const pair = pairFrom(editor.state, relation.side.end!, own.slot, other.slot)
    if (pair !== undefined && isPairEdited(pair)) throw unflushed(own)
    if ((pair !== undefined) !== linked) continue
    const problem = `${linked ? 'already has' : 'no longer has'} ${describeObject(other)} in its ${relation.name}`
    throw stale(addressOf(own), problem, relation.name)
  }
}

function valuesToInsert(entity: Entity, row: RowValues): RowValues {
  const column = entity.key.find(({ readOnly }) => readOnly)
  if (column !== undefined) {
    const message = `The change set inserts a ${entity.name} with its old key, but ${entity.name}.${column.name} is read-only. Add the row anew.`
    throw new VarveError('unsupported', message, { entity: entity.name, attribute: column.name })
  }
  const given = entity.columns.filter(
    ({ name, onWrite }) => Object.hasOwn(row, name) && onWrite === undefined,
  )
  for (const each of given) checkExact(entity, each, row)
  return Object.fromEntries(given.map(({ name }) => [name, row[name]!]))
}

/** A trigger would rewrite a value that is its own result, as in hashing a hash. */
function checkExact(entity: Entity, { name, readBack }: Column, row: RowValues): void {
  if (!readBack || row[name] === null) return
  const message = `The change set writes ${entity.name}.${name}, which the database may rewrite. Make the edit by hand.`
  throw new VarveError('unsupported', message, { entity: entity.name, attribute: name })
}

function write(editor: Editor, slot: number, columns: readonly Column[], row: RowValues): void {
  for (const column of differing(editor.get(slot), columns, row)) {
    const { name, index, type } = column
    checkExact(editor.get(slot).entity, column, row)
    // An ordinary edit would keep digits of the old value that a caller cannot have seen. These values are exact.
    if (type.kind === 'json' || type.kind === 'array') editor.setCell(slot, index, null)
    setColumns(editor, slot, { [name]: row[name]! })
  }
}

/** The change set lists every row that goes, so no cascade may take a parent along. */
function remove(editor: Editor, slot: number): void {
  for (const foreignKey of editor.get(slot).entity.foreignKeys) {
    if (foreignKey.toParent?.cascade.delete && !foreignKey.columns.some(({ isKey }) => isKey))
      setParent(editor, slot, foreignKey, null)
  }
  markPurged(editor, editor.get(slot))
}

function checkUnreferenced(state: State, object: Tracked): void {
  for (const side of object.entity.sides) {
    const member = membersOf(state, object, side, true).find(
      (each) => isInSession(each) && (side.end !== undefined || !each.marked),
    )
    if (member === undefined) continue
    if (member.state === 'pending') throw unflushed(member)
    const problem = `is to be deleted, but ${describeObject(member)} now refers to it`
    throw stale(addressOf(object), problem, side.relation?.name)
  }
}

/** The parent of a one-to-one over a unique key is known only once the row is linked. It may have another child. */
function askForDisplaced({ state, needs }: Editor, object: Tracked): void {
  for (const foreignKey of object.entity.foreignKeys) {
    const [slot, { side }] = [parentIn(object.values, foreignKey), foreignKey]
    const parent = slot === undefined ? undefined : state.objects.get(slot)
    if (!isToPrimaryKey(foreignKey) && parent?.members?.[side.index]?.displacedBy !== undefined)
      needs.members(side, parent)
  }
}

/** A one-to-one holds one child, so linking a row of the change set may have pushed out another. */
function checkBystander(object: Tracked): void {
  if (object.state !== 'persistent') return
  const lost = object.entity.foreignKeys.find(
    (key) => object.values[key.cell] === null && isLinkEdited(object, key),
  )
  if (lost !== undefined)
    throw stale(addressOf(object), `now has the ${lost.parent.name} that another row is to get`)
}

function checkCascade(editor: Editor, already: Deletions): void {
  const { state } = editor
  const { toDelete, soft, unread } = findDeletions(state, touchedObjects(state), editedPairs(state))
  for (const object of unread) editor.needs.row(object)
  for (const [slot, reason] of [...toDelete, ...soft]) {
    const object = editor.get(slot)
    if (
      object.marked ||
      already.toDelete.has(slot) ||
      already.soft.has(slot) ||
      (soft.has(slot) && isSoftDeleted(object))
    )
      continue
    const message = `Applying the change set would also delete ${describeObject(object)} (${reason}), which it does not list as deleted. Make the edit by hand.`
    throw new VarveError('unsupported', message, detailsOf(object))
  }
}
