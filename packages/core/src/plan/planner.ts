import { VarveError } from '../errors.js'
import type { ForeignKey, Relation } from '../schema/model.js'
import { editedPairs, touchedObjects } from '../state/changed.js'
import { Editor, type EventLog } from '../state/editor.js'
import { followKey, setParent } from '../state/foreign-keys.js'
import { storedKey } from '../state/identity.js'
import { Needs } from '../state/needs.js'
import { describeObject } from '../state/refs.js'
import { checkSharedColumns } from '../state/shared-columns.js'
import { objectAt, type State } from '../state/state.js'
import { isInSession, isKeyEdited, type Tracked } from '../state/tracked.js'
import { leave } from '../state/transitions.js'
import { decideFate, type Fate } from './fate.js'
import type { RowWrite } from './graph.js'
import { linksOf, type WrittenPair, writtenPairs } from './joins.js'
import type { Plan } from './plan.js'
import { askForPrerequisites } from './prerequisites.js'
import { deleteOf, insertOf, updateOf } from './row-writes.js'
import { Schedule } from './schedule.js'
import { isTree, relationsToLoad, setsOf } from './sets.js'
import { Tables } from './tables.js'
import { Unloaded } from './unloaded.js'
import { checkVersionsFirst, continueVersions } from './versions.js'

/** A plan, and what the reducer needs to take in its outcome. */
export interface Flush {
  readonly plan: Plan
  /** For each step, the slot of each of its rows. */
  readonly slots: readonly (readonly number[])[]
  /** The session with the cascade's edits made: children released, and doomed pending objects dropped. */
  readonly state: State
  readonly events: EventLog
  readonly written: readonly number[]
  readonly deleted: readonly number[]
  /** The rows that the database's own actions change last. */
  readonly changedByDatabase: readonly number[]
  /** The links along which the database's ON DELETE may have reached children of rows that were never loaded. */
  readonly doubtfulLinks: readonly ForeignKey[]
  readonly pairs: readonly WrittenPair[]
}

/** The effect layer plans, and the reducer plans again to read the outcome. */
const planned = new WeakMap<State, Flush>()

/** Lets go of a plan that was carried out, which may be as large as the session. */
export function forgetPlan(state: State): void {
  planned.delete(state)
}

/** Hands a plan on to a state that differs only in its transaction. */
export function keepPlan(before: State, after: State): void {
  const flush = planned.get(before)
  if (flush === undefined) return
  const { transaction, lastFlush } = after
  planned.set(after, {
    ...flush,
    state: flush.state === before ? after : { ...flush.state, transaction, lastFlush },
  })
  planned.delete(before)
}

/** Pure. Throws a VarveError, and NeedsRows when it lacks rows. */
export function planFlush(state: State): Flush {
  let flush = planned.get(state)
  if (flush === undefined) planned.set(state, (flush = makeFlush(state)))
  return flush
}

function makeFlush(before: State): Flush {
  const changed = touchedObjects(before)
  const pairs = editedPairs(before)
  const fate = decideFate(before, changed, pairs)
  const needs = new Needs(before)
  askForPrerequisites(before, changed, pairs, fate, needs)
  askForMembers(fate, relationsToLoad(before, changed, fate), needs)
  throwNeeds(needs)

  const editor = new Editor(before)
  const reasons = applyFate(editor, fate)
  const state = editor.finish()
  const settled = state === before ? changed : touchedObjects(state)
  const order = (prefersNull: boolean): Flush | VarveError => {
    const rows = rowsOf(state, settled, fate, reasons)
    const tables = new Tables(state, rows)
    const links = linksOf(state, fate, pairs)
    const sets = setsOf(tables, fate)
    continueVersions(tables)
    checkVersionsFirst(tables)
    const unloaded = new Unloaded(tables, fate, sets, links)
    const canLoad = (): boolean => {
      if (fate.unloaded.size > 0) askForMembers(fate, [...fate.unloaded.keys()], needs)
      else unloaded.askForRows(needs)
      return !needs.isEmpty
    }
    const ordered = new Schedule(tables, unloaded, [...links, ...sets], canLoad, prefersNull).run()
    if (ordered === 'load') return throwNeeds(needs) as never
    if (ordered instanceof VarveError) return ordered
    return {
      plan: { steps: ordered.steps },
      slots: ordered.slots,
      state,
      events: editor.events,
      written: slotsOf(rows, ({ goal }) => goal !== undefined),
      deleted: slotsOf(rows, ({ goal }) => goal === undefined),
      changedByDatabase: [...tables.byEntity.values()].flatMap((some) =>
        slotsOf(some, (row) => row.isChangedByDatabase),
      ),
      doubtfulLinks: unloaded.doubtfulLinks,
      pairs: writtenPairs(state, fate, links),
    }
  }
  const first = order(false)
  if (!(first instanceof VarveError)) return first
  const second = order(true)
  if (second instanceof VarveError) throw first
  return second
}

function slotsOf(rows: readonly RowWrite[], which: (row: RowWrite) => boolean): number[] {
  return rows.filter(which).map(({ object }) => object.slot)
}

function rowsOf(
  state: State,
  changed: readonly Tracked[],
  { doomed }: Fate,
  reasons: Map<number, string>,
): RowWrite[] {
  const rows: RowWrite[] = []
  for (const object of changed) {
    if (!isInSession(object) || doomed.has(object.slot)) continue
    const row =
      object.state === 'pending' ? insertOf(state, object) : updateOf(state, object, reasons.get(object.slot))
    checkSharedColumns(state, object)
    if (row !== undefined) rows.push(row)
  }
  for (const [slot, reason] of doomed)
    if (objectAt(state, slot).stored !== undefined) rows.push(deleteOf(objectAt(state, slot), reason))
  return rows
}

function askForMembers(fate: Fate, relations: readonly Relation[], needs: Needs): void {
  for (const relation of relations) {
    for (const owner of fate.unloaded.get(relation)!)
      needs.members(relation.side, storedKey(owner), isTree(relation))
  }
}

function throwNeeds(needs: Needs): void {
  needs.throwIfAny(
    'This plan',
    'Ask store.plan() or db.plan(session) for it, which load what it needs; so does a flush.',
  )
}

/** Returns the reason for each child that it releases. */
function applyFate(editor: Editor, { doomed, released }: Fate): Map<number, string> {
  const reasons = new Map<number, string>()
  // A row that goes never gets its new key, so its children must not follow it there.
  const isRekeyed = (slot: number): boolean => isKeyEdited(editor.get(slot))
  for (let open; (open = [...doomed.keys()].filter(isRekeyed)).length > 0;)
    for (const slot of open) restoreKey(editor, slot)
  for (const { child, foreignKey, parent } of released) {
    if (doomed.has(child)) continue
    setParent(editor, child, foreignKey, null)
    reasons.set(child, `its parent ${describeObject(parent)} is deleted`)
  }
  for (const slot of doomed.keys()) if (editor.get(slot).state === 'pending') leave(editor, slot)
  return reasons
}

/** The links that would hand it a key again are cut, since only the stored ones matter to a delete. */
function restoreKey(editor: Editor, slot: number): void {
  const { entity, stored } = editor.get(slot)
  for (const { columns, cell } of entity.foreignKeys)
    if (columns.some(({ isKey }) => isKey)) editor.setCell(slot, cell, undefined)
  for (const { index } of entity.key) editor.setCell(slot, index, stored![index])
  followKey(editor, slot)
}
