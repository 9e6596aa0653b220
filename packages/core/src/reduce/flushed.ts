// Takes in the outcome of a flush.
import type { FlushResults } from '../actions/action.js'
import { reviveCell } from '../actions/check-graph.js'
import { checkKey } from '../actions/check.js'
import { append } from '../collections/chain.js'
import { VarveError } from '../errors.js'
import type { WrittenPair } from '../plan/joins.js'
import {
  type ClearSetStep,
  type DeleteSetStep,
  type InsertStep,
  isUnchanged,
  type UpdateRow,
  type UpdateSetStep,
  type UpdateStep,
  type UpsertStep,
} from '../plan/plan.js'
import type { Flush } from '../plan/planner.js'
import { actsOnDelete } from '../plan/referential-actions.js'
import { identityOfKey } from '../schema/keys.js'
import type { Column, ForeignKey } from '../schema/model.js'
import type { Editor } from '../state/editor.js'
import { handDownKey, indexPendingIdentity, moveChildren, pointByColumns } from '../state/foreign-keys.js'
import { byStoredKey, identityIn, lookupName } from '../state/identity.js'
import { candidatesOf, editMembers } from '../state/members.js'
import { putPair } from '../state/pairs.js'
import { isHandedDown, stubsOf } from '../state/references.js'
import { rebase } from '../state/rows.js'
import { claimReferences } from '../state/spellings.js'
import { isExpired, objectAt, type State } from '../state/state.js'
import { type Cell, EXPIRED, isColumnEdited, isKeyEdited, parentIn } from '../state/tracked.js'
import { noteDeleted } from '../state/transitions.js'
import { expireViews } from '../state/views.js'
import { isAtomic } from '../values/atomic.js'
import { type KeyValues, Mismatch, type Stored } from '../values/stored.js'
import { linkByColumns } from './build.js'
import { journalMember } from './ordered-lists.js'
import { expireForRestored } from './soft-delete.js'
import { clearTouched } from './transaction.js'
import { type FoundRow, foundRows, takeFoundRows, type TakenRows } from './upserted.js'

/** The editor must start from `flush.state`, and `before` is the state that was planned. */
export function takeFlushed(editor: Editor, before: State, flush: Flush, results: FlushResults): TakenRows {
  try {
    return takeResults(editor, before, flush, results)
  } catch (error) {
    if (error instanceof Mismatch) throw misfit(error.reason)
    throw error
  }
}

function takeResults(editor: Editor, before: State, flush: Flush, results: FlushResults): TakenRows {
  const { state } = editor
  const found = foundRows(flush, results)
  const isOfFound = ({ pair }: WrittenPair): boolean => pair.slots.some((slot) => found.has(slot))
  const written = found.size === 0 ? flush.written : flush.written.filter((slot) => !found.has(slot))
  const pairs = found.size === 0 ? flush.pairs : flush.pairs.filter((pair) => !isOfFound(pair))
  for (const [slot, cells] of flush.given)
    for (const { index, foreignKeys } of editor.get(slot).entity.key)
      if (foreignKeys.length === 0) editor.setCell(slot, index, cells[index])
  if (state.model.hasOrderedLists) for (const slot of written) journalMember(editor, objectAt(before, slot))
  else for (const slot of written) editor.journal(slot)
  for (const slot of flush.deleted) editor.journal(slot)
  takeReturnedValues(editor, flush, results, found)
  const rekeyed: number[] = []
  for (const slot of written) if (isKeyEdited(editor.get(slot))) rekeyed.push(slot)
  for (const slot of flush.deleted.concat(rekeyed)) noteFormerVersion(editor, slot)
  for (const slot of flush.deleted) noteDeleted(editor, slot)
  for (const slot of rekeyed) editor.unidentify(editor.edit(slot))
  if (flush.doubtfulLinks.length > 0) expireLeftToDatabase(editor, replacedStubs(editor, written), [])
  if (state.model.hasSoftDelete) expireForRestored(editor, flush.written)
  for (const slot of written) markStored(editor, slot)
  for (const { pair, stored } of pairs) {
    state.journal = { objects: state.journal.objects, pairs: append(state.journal.pairs, pair, editor.owner) }
    putPair(editor, { ...pair, stored, epoch: state.epoch })
  }
  const taken = found.size > 0 && takeFoundRows(editor, flush, found, flush.pairs.filter(isOfFound))
  const deleted = flush.plan.steps.flatMap((step, at) => {
    if (!('set' in step) || results[at]!.length === 0) return []
    const stamp = step.kind === 'updateSet' ? stampOf(editor, flush.stamped.get(step)!) : null
    return takeReachedKeys(editor, step, stamp, results[at]!, new Set(flush.slots.slice(at).flat()))
  })
  expireLeftToDatabase(editor, flush.deleted.concat(deleted), flush.doubtfulLinks)
  for (const slot of flush.changedByDatabase)
    if (editor.get(slot).state === 'persistent') expireVersion(editor, slot, [])
  clearTouched(editor)
  if (flush.plan.steps.length > 0) {
    editor.assign({ lastFlush: {} })
    expireViews(editor)
  }
  return taken ? { read: taken.read, pairs: pairs.concat(taken.pairs) } : { read: [], pairs }
}

function noteFormerVersion(editor: Editor, slot: number): void {
  const { entity, identity, stored } = editor.get(slot)
  if (entity.version?.readOnly !== false) return
  const [name, version] = [lookupName(entity, entity.key, identity!), stored![entity.version.index] as Stored]
  editor.assign({ formerVersions: editor.state.formerVersions.set(name, version, editor.owner) })
}

function misfit(reason: string): VarveError {
  return new VarveError(
    'invalid-action',
    `The varve/flushed action does not fit this session's plan: ${reason}.`,
  )
}

function takeReturnedValues(
  editor: Editor,
  { plan, slots }: Flush,
  results: FlushResults,
  found: ReadonlyMap<number, FoundRow>,
): void {
  if (results.length !== plan.steps.length) throw misfit(`expected ${plan.steps.length} results`)
  plan.steps.forEach((step, at) => {
    if (!('returning' in step)) return
    const entity = editor.state.model.entityNamed(step.entity)
    const columns = step.returning.map((name) => entity.columnNamed(name))
    const rows = results[at]!
    if (columns.length > 0 && rows.length !== step.rows.length)
      throw misfit(`expected ${step.rows.length} rows for ${entity.name}`)
    if (entity.hidden.length > 0) forgetUnreturned(editor, step, slots[at]!)
    if (columns.length === 0 && entity.version?.readOnly !== false) return
    const givesKey = entity.sides.length > 0 && columns.some(isHandedDown)
    for (let row = 0; row < step.rows.length; row++) {
      const slot = slots[at]![row]!
      // A row that was touched without being read.
      if (editor.get(slot).state === 'stub') continue
      const stored = step.kind === 'upsert' ? found.get(slot)?.after : undefined
      if (stored === undefined)
        takeReturnedRow(editor, slot, step, step.rows[row] as UpdateRow, columns, rows[row]!)
      else for (const { index } of entity.key) editor.setCell(slot, index, stored[index])
      if (givesKey) handDownKey(editor, slot)
    }
  })
}

/** Whether the database has the last word on the column's value in this row. */
function isFromDatabase(
  { kind }: InsertStep | UpdateStep | UpsertStep,
  { values, defaults }: UpdateRow,
  column: Column,
): boolean {
  if (column.readBack) return true
  if (Object.hasOwn(values, column.name))
    return isAtomic(values[column.name]) && !isUnchanged(values[column.name])
  return kind !== 'update' || column.readOnly || defaults?.includes(column.name) === true
}

/** A hidden column is not read back, so what the database made of it is not known. */
function forgetUnreturned(
  editor: Editor,
  step: InsertStep | UpdateStep | UpsertStep,
  slots: readonly number[],
): void {
  for (const column of editor.state.model.entityNamed(step.entity).hidden) {
    if (step.returning.includes(column.name)) continue
    for (let at = 0; at < slots.length; at++)
      if (isFromDatabase(step, step.rows[at] as UpdateRow, column))
        editor.setCell(slots[at]!, column.index, undefined)
  }
}

function takeReturnedRow(
  editor: Editor,
  slot: number,
  step: InsertStep | UpdateStep | UpsertStep,
  row: UpdateRow,
  columns: readonly Column[],
  returned: readonly Stored[],
): void {
  for (let at = 0; at < columns.length; at++) {
    const column = columns[at]!
    // A step returns the same columns for all of its rows, though not every row left them to the database.
    if (isFromDatabase(step, row, column))
      editor.setCell(slot, column.index, reviveCell(column, returned[at]))
    if (column.readBack) for (const foreignKey of column.foreignKeys) pointByColumns(editor, slot, foreignKey)
  }
  const { version } = editor.get(slot).entity
  if (
    version?.readOnly === false &&
    Object.hasOwn(row.values, version.name) &&
    !isAtomic(row.values[version.name])
  )
    editor.setCell(slot, version.index, row.values[version.name] as number)
}

/** The rows that were never read and whose keys the flush has given to others, so that a cascade must have taken them. */
function replacedStubs(editor: Editor, written: readonly number[]): number[] {
  return written.flatMap((slot) => {
    const { entity, values } = editor.get(slot)
    const mapped = byStoredKey(editor.state, entity, identityIn(values, entity.key)!)
    const others = entity.referenced.flatMap((references) => {
      const identity = identityIn(values, references)
      const isTaken =
        identity !== undefined && references.some((column) => isColumnEdited(editor.get(slot), column))
      return isTaken ? stubsOf(editor.state, entity, references, identity) : []
    })
    return [...(mapped?.state === 'stub' ? [mapped] : []), ...others].map((stub) => stub.slot)
  })
}

function markStored(editor: Editor, slot: number): void {
  const { state } = editor
  const object = editor.edit(slot)
  const { entity } = object
  const isNew = object.state === 'pending'
  const identity = identityIn(object.values, entity.key)!
  // A default of the database may have filled a foreign key.
  if (isNew) linkByColumns(editor, slot)
  object.stored = object.values
  if (isNew) editor.changeState(object, 'insert')
  object.forced = undefined
  if (identity !== object.identity) {
    const mapped = byStoredKey(state, entity, identity)
    // The database would have refused the key if that object still had its row.
    if (mapped?.state === 'persistent' && mapped.slot !== slot) noteDeleted(editor, mapped.slot)
    editor.identify(object, identity)
    if (mapped?.state === 'stub') moveChildren(editor, mapped, slot)
  }
  if (object.pendingIdentity !== undefined) indexPendingIdentity(editor, slot)
  if (isNew) object.epoch = state.epoch
  if (entity.referenced.length > 0) claimReferences(editor, slot)
  if (!isNew) return
  for (const side of entity.sides)
    editMembers(editor, slot, side).loadedAt = side.member.isView ? EXPIRED : state.epoch
}

/** The database does not say which rows its ON DELETE reached, so every object that it may have reached is expired. */
function expireLeftToDatabase(
  editor: Editor,
  deleted: readonly number[],
  doubtful: readonly ForeignKey[],
): void {
  const { state } = editor
  if (deleted.length + doubtful.length === 0) return
  const going = new Set(deleted)
  const reach = (slot: number, foreignKey: ForeignKey): void => {
    if (editor.get(slot).state !== 'persistent') return
    expireVersion(editor, slot, foreignKey.columns)
    if (editor.get(slot).epoch === state.epoch) editor.edit(slot).epoch = EXPIRED
    if (foreignKey.onDelete !== 'set null') going.add(slot)
  }
  for (const foreignKey of doubtful) {
    for (const slot of state.identities.get(foreignKey.child.index)?.entries().values() ?? []) {
      const parent = editor.get(slot).stored![foreignKey.cell] as number | null | undefined
      if (parent === undefined || (parent !== null && isExpired(state, editor.get(parent))))
        reach(slot, foreignKey)
    }
  }
  for (const slot of going) {
    const owner = editor.get(slot)
    for (const side of owner.entity.sides) {
      const { foreignKey } = side
      // Below a row that the database deletes, an action that the schema does not declare may go on.
      if (!foreignKey || !(actsOnDelete(side) || (!owner.wasDeleted && !foreignKey.onDelete))) continue
      for (const child of candidatesOf(owner, side))
        if (parentIn(editor.get(child).stored, foreignKey) === slot) reach(child, foreignKey)
    }
  }
}

/** Notes that the flush itself may have moved a version that the database maintains, by a write to these columns. */
function expireVersion(editor: Editor, slot: number, columns: readonly Column[]): void {
  const { entity, expired = [] } = editor.get(slot)
  if (entity.version?.readOnly)
    editor.edit(slot).expired = [...new Set([...expired, ...columns, entity.version])]
}

function stampOf(editor: Editor, slot: number): Cell {
  const { entity, stored } = editor.get(slot)
  return stored![entity.softDelete!.index]
}

/** A step over a set may reach objects that the session holds without knowing that they were in it. Returns the deleted. */
function takeReachedKeys(
  editor: Editor,
  step: DeleteSetStep | ClearSetStep | UpdateSetStep,
  stamp: Cell,
  keys: readonly KeyValues[],
  writtenLater: ReadonlySet<number>,
): number[] {
  const entity = editor.state.model.entityNamed(step.entity)
  const deleted: number[] = []
  for (const key of keys) {
    const object = byStoredKey(editor.state, entity, identityOfKey(entity.key, checkKey(entity.key, key)))
    // A row that is written later was not in the set, but may have taken the key of one that was.
    if (object?.state !== 'persistent' || writtenLater.has(object.slot)) continue
    if (step.kind === 'deleteSet') {
      noteDeleted(editor, object.slot)
      deleted.push(object.slot)
      continue
    }
    const row = editor.journal(object.slot).stored!.slice()
    if (step.kind === 'updateSet') row[entity.softDelete!.index] = stamp
    else for (const name of step.attributes) row[(entity.fields.get(name) as Column).index] = null
    const { version } = entity
    if (version?.readOnly === false && row[version.index] !== undefined)
      row[version.index] = version.add(row[version.index] as number, version.codec.revive(1))
    for (const { columns, cell } of entity.foreignKeys)
      if (columns.some(({ index }) => row[index] === null)) row[cell] = null
    rebase(editor, object.slot, row, () => true)
    expireVersion(editor, object.slot, [])
    const unknown = step.kind === 'updateSet' ? entity.onWrite : []
    if (unknown.length > 0)
      editor.edit(object.slot).expired = [
        ...new Set([...(editor.get(object.slot).expired ?? []), ...unknown]),
      ]
  }
  return deleted
}
