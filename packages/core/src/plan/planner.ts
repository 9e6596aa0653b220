import { VarveError } from '../errors.js'
import type { ForeignKey, Relation } from '../schema/model.js'
import { editedPairs, touchedObjects } from '../state/changed.js'
import { Editor, type EventLog } from '../state/editor.js'
import { followKey, setParent } from '../state/foreign-keys.js'
import { Needs, type NotLoaded } from '../state/needs.js'
import { isAnyKeyEdited, isHandedDown } from '../state/references.js'
import { describeObject } from '../state/refs.js'
import { checkSharedColumns } from '../state/shared-columns.js'
import { objectAt, type State } from '../state/state.js'
import { isInSession, type Tracked } from '../state/tracked.js'
import { leave } from '../state/transitions.js'
import { type Deletions, findDeletions } from './deletions.js'
import { askForCascadeLinks, clearedBySets } from './expired-links.js'
import type { Cells, RowWrite } from './graph.js'
import { keepPlannerClasses } from './hidden-classes.js'
import { linksOf, type WrittenPair, writtenPairs } from './joins.js'
import type { Plan, PlanStep } from './plan.js'
import { askForLists, givePositions } from './positions.js'
import { askForPrerequisites } from './prerequisites.js'
import { withholdKeys } from './rewritten-keys.js'
import { deleteOf, insertOf, Symbols, updateOf } from './row-writes.js'
import { Schedule } from './schedule.js'
import { planInScope } from './scope.js'
import { SeenPlaces } from './seen-places.js'
import { isTree, relationsToLoad, setsOf } from './sets.js'
import { planSoftDeletes } from './soft-deletes.js'
import { strategies, type Strategy } from './strategies.js'
import { Tables } from './tables.js'
import { addTouches, findTouches } from './touches.js'
import { Unloaded } from './unloaded.js'
import { checkUpserts, foldRepeatedUpserts, orderUpserts } from './upserts.js'
import { checkVersionsFirst, continueVersions } from './versions.js'

/** A plan, and what the reducer needs to take in its outcome. */
export interface Flush {
  readonly plan: Plan
  /** For each step, the slot of each of its rows. */
  readonly slots: readonly (readonly number[])[]
  /** The session with the cascade's edits made: children released, and the pending objects that it reaches dropped. */
  readonly state: State
  readonly events: EventLog
  readonly written: readonly number[]
  readonly deleted: readonly number[]
  /** The rows that the database's own actions change last. */
  readonly changedByDatabase: readonly number[]
  /** The links along which the database's ON DELETE may have reached children of rows that were never loaded. */
  readonly doubtfulLinks: readonly ForeignKey[]
  readonly pairs: readonly WrittenPair[]
  /** The cells of the new objects whose keys are withheld, as they were given. */
  readonly given: ReadonlyMap<number, Cells>
  /** For each step that soft-deletes a set, an object that the same delete takes. */
  readonly stamped: ReadonlyMap<PlanStep, number>
}

keepPlannerClasses()

const REMEDY = 'Ask store.plan() or db.plan(session) for it, which load what it needs; so does a flush.'
const NO_REASONS: ReadonlyMap<number, string> = new Map()
const NO_SETS: Flush['stamped'] = new Map()

/** Pure. Throws if no plan can write the session. */
export function planFlush(before: State): Flush | NotLoaded {
  if (!before.hasUpserts) return planEdits(before)
  const folding = foldRepeatedUpserts(before)
  const flush = planEdits(folding.finish())
  return 'needs' in flush ? flush : { ...flush, events: folding.events.concat(flush.events) }
}

function planEdits(before: State): Flush | NotLoaded {
  if (!before.model.hasSoftDelete) return planWrites(before, NO_REASONS)
  const needs = new Needs(before)
  const soft = planSoftDeletes(before, needs)
  if (soft === undefined) return needs.notLoaded('This plan', REMEDY)
  const flush = planWrites(soft.state, soft.reasons)
  if ('needs' in flush) return flush
  const steps = [...soft.sets.keys()]
  return {
    ...flush,
    plan: { ...flush.plan, steps: [...flush.plan.steps, ...steps] },
    slots: [...flush.slots, ...steps.map(() => [])],
    stamped: soft.sets,
  }
}

/** `known` has the reasons for some edits. */
function planWrites(before: State, known: ReadonlyMap<number, string>): Flush | NotLoaded {
  const changed = touchedObjects(before)
  const pairs = editedPairs(before)
  const deletions = findDeletions(before, changed, pairs)
  const needs = new Needs(before)
  askForPrerequisites(before, changed, pairs, deletions, needs)
  askForLists(before, changed, deletions, needs)
  if (before.hasUpserts)
    checkUpserts(before, changed, pairs, new Map([...known, ...deletions.toDelete]), needs)
  askForMembers(deletions, relationsToLoad(before, changed, deletions), needs)
  if (!needs.isEmpty) return needs.notLoaded('This plan', REMEDY)

  const editor = new Editor(before)
  const reasons = applyDeletions(editor, deletions)
  for (const [slot, reason] of known) reasons.set(slot, reason)
  const seenPlaces = new SeenPlaces(before)
  seenPlaces.noteNewOrders(changed)
  givePositions(editor, changed, deletions, reasons)
  const given = withholdKeys(editor, changed)
  const touches = before.model.hasTouches ? findTouches(editor, deletions, seenPlaces) : undefined
  if (touches instanceof Needs) return touches.notLoaded('This plan', REMEDY)
  const state = editor.finish()
  const settled = state === before ? changed : touchedObjects(state)
  const order = (strategy: Strategy): Flush | NotLoaded | VarveError => {
    const rows = rowsOf(state, settled, deletions, reasons, given)
    if (touches !== undefined) addTouches(state, touches, rows)
    const tables = new Tables(state, rows, clearedBySets(state, deletions))
    const links = linksOf(state, deletions, pairs)
    const sets = setsOf(tables, deletions)
    if (state.hasUpserts) orderUpserts(tables)
    continueVersions(tables)
    checkVersionsFirst(tables)
    const unloaded = new Unloaded(tables, deletions, sets, links)
    const canLoad = (): boolean => {
      if (deletions.unloaded.size > 0) askForMembers(deletions, [...deletions.unloaded.keys()], needs)
      else unloaded.askForRows(needs)
      return !needs.isEmpty
    }
    const ordered = new Schedule(tables, unloaded, [...links, ...sets], canLoad, strategy).run()
    if (ordered === 'load') return needs.notLoaded('This plan', REMEDY)
    if (ordered instanceof VarveError) return ordered
    if (tables.hasDeletes) {
      const doubtful = new Needs(before)
      askForCascadeLinks(state, [...tables.byEntity.values()].flat(), deletions, doubtful)
      if (!doubtful.isEmpty) return doubtful.notLoaded('This plan', REMEDY)
    }
    return {
      plan: seenPlaces.withChecks(planInScope(state, ordered.steps, ordered.slots)),
      slots: ordered.slots,
      state,
      events: editor.events,
      written: slotsOf(rows, isKept),
      deleted: slotsOf(rows, isDeleted),
      changedByDatabase: slotsChangedByDatabase(tables),
      doubtfulLinks: unloaded.doubtfulLinks,
      pairs: writtenPairs(state, deletions, links),
      given,
      stamped: NO_SETS,
    }
  }
  let refusal: VarveError | undefined
  for (const strategy of strategies()) {
    const outcome = order(strategy)
    if (!(outcome instanceof VarveError)) return outcome
    refusal ??= outcome
  }
  throw refusal
}

function slotsOf(rows: readonly RowWrite[], which: (row: RowWrite) => boolean): number[] {
  const slots: number[] = []
  for (let at = 0; at < rows.length; at++) if (which(rows[at]!)) slots.push(rows[at]!.object.slot)
  return slots
}

const isKept = ({ goal, object }: RowWrite): boolean => goal !== undefined && object.state !== 'stub'
const isDeleted = ({ goal }: RowWrite): boolean => goal === undefined

function slotsChangedByDatabase({ byEntity }: Tables): number[] {
  const slots: number[] = []
  for (const rows of byEntity.values())
    for (let at = 0; at < rows.length; at++)
      if (rows[at]!.isChangedByDatabase) slots.push(rows[at]!.object.slot)
  return slots
}

function rowsOf(
  state: State,
  changed: readonly Tracked[],
  { toDelete }: Deletions,
  reasons: Map<number, string>,
  given: ReadonlyMap<number, Cells>,
): RowWrite[] {
  const rows: RowWrite[] = []
  const symbols = new Symbols()
  for (let at = 0; at < changed.length; at++) {
    const object = changed[at]!
    if (!isInSession(object) || toDelete.has(object.slot)) continue
    const row =
      object.state === 'pending'
        ? insertOf(state, object, symbols, given.get(object.slot))
        : updateOf(state, object, reasons.get(object.slot))
    checkSharedColumns(state, object)
    if (row !== undefined) rows.push(row)
  }
  for (const [slot, reason] of toDelete)
    if (objectAt(state, slot).stored !== undefined) rows.push(deleteOf(objectAt(state, slot), reason))
  return rows
}

function askForMembers(deletions: Deletions, relations: readonly Relation[], needs: Needs): void {
  for (const relation of relations) {
    for (const owner of deletions.unloaded.get(relation)!)
      needs.members(relation.side, owner, isTree(relation), true)
  }
}

/** Returns the reason for each child that it releases. */
function applyDeletions(editor: Editor, { toDelete, released }: Deletions): Map<number, string> {
  const reasons = new Map<number, string>()
  // A row that goes never gets its new key, so its children must not follow it there.
  const isRekeyed = (slot: number): boolean => isAnyKeyEdited(editor.get(slot))
  for (let open; (open = [...toDelete.keys()].filter(isRekeyed)).length > 0;)
    for (const slot of open) restoreKey(editor, slot)
  for (const { child, foreignKey, parent } of released) {
    if (toDelete.has(child)) continue
    setParent(editor, child, foreignKey, null)
    reasons.set(child, `its parent ${describeObject(parent)} is deleted`)
  }
  for (const slot of toDelete.keys()) if (editor.get(slot).state === 'pending') leave(editor, slot)
  return reasons
}

/** The links that would hand it a key again are cut, since only the stored ones matter to a delete. */
function restoreKey(editor: Editor, slot: number): void {
  const { entity, stored } = editor.get(slot)
  for (const { columns, cell } of entity.foreignKeys)
    if (columns.some(isHandedDown)) editor.setCell(slot, cell, undefined)
  for (const { index } of entity.columns.filter(isHandedDown)) editor.setCell(slot, index, stored![index])
  followKey(editor, slot)
}
