import type { Entity, ForeignKey, Relation, Side } from '../schema/model.js'
import { editedPairs, touchedObjects } from '../state/changed.js'
import { Editor, type EventLog } from '../state/editor.js'
import { setParent } from '../state/foreign-keys.js'
import { storedKey } from '../state/identity.js'
import { Needs } from '../state/needs.js'
import { describeObject } from '../state/refs.js'
import { revert } from '../state/rows.js'
import { objectAt, type State } from '../state/state.js'
import { isKeyEdited } from '../state/tracked.js'
import { leave } from '../state/transitions.js'
import { addEdges } from './edges.js'
import { decideFate, type Fate } from './fate.js'
import { JoinWrites, type WrittenPair } from './joins.js'
import { deleteOf, insertOf, type Operation, updateOf, versionCheckBefore } from './operations.js'
import type { Plan } from './plan.js'
import { askForPrerequisites } from './prerequisites.js'
import { Schedule } from './schedule.js'
import { isTree, planSets, relationsToLoad } from './sets.js'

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
  /** The links along which the database's own ON DELETE may have acted. */
  readonly passive: ReadonlySet<ForeignKey>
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

  const editor = new Editor(before)
  const reasons = applyFate(editor, fate)
  const state = editor.finish()
  const written: number[] = []
  const deleted: number[] = []
  const byEntity = new Map<Entity, Operation[]>()
  const add = (operation: Operation | undefined): void => {
    if (operation === undefined) return
    const { entity, slot } = operation.object
    ;(operation.verb === 'delete' ? deleted : written).push(slot)
    if (byEntity.get(entity)?.push(operation) === undefined) byEntity.set(entity, [operation])
  }
  const settled = state === before ? changed : touchedObjects(state)
  settled.forEach((object) => {
    if (object.state === 'pending') add(insertOf(state, object))
    else if (object.state === 'persistent' && !fate.doomed.has(object.slot))
      add(updateOf(state, object, reasons.get(object.slot)))
  })
  for (const [slot, reason] of fate.doomed)
    if (objectAt(state, slot).stored !== undefined) add(deleteOf(objectAt(state, slot), reason))

  addEdges(state, byEntity)
  const schedule = new Schedule(state)
  for (const operations of byEntity.values()) operations.forEach((operation) => schedule.add(operation))
  for (const [entity, operations] of byEntity) {
    const hasChildWrites = ({ member, relation }: Side): boolean =>
      byEntity.has(member) || (relation !== undefined && fate.unloaded.has(relation))
    if (entity.version?.readOnly !== true || !entity.sides.some(hasChildWrites)) continue
    const checks = operations.flatMap((operation) =>
      operation.verb === 'delete' ? (versionCheckBefore(operation) ?? []) : [],
    )
    for (const check of checks) schedule.add(check)
  }
  const joins = new JoinWrites(state, schedule, fate).plan(pairs)
  planSets(state, schedule, fate, joins)
  const ordered = schedule.run()
  if (ordered === undefined) askForMembers(fate, [...fate.unloaded.keys()], needs)
  const { steps, slots } = ordered!
  return {
    plan: { steps },
    slots,
    state,
    events: editor.events,
    written,
    deleted,
    passive: fate.passive,
    pairs: joins.written,
  }
}

function askForMembers(fate: Fate, relations: readonly Relation[], needs: Needs): void {
  for (const relation of relations) {
    for (const owner of fate.unloaded.get(relation)!)
      needs.members(relation.side, storedKey(owner), isTree(relation))
  }
  needs.throwIfAny(
    'This plan',
    'Ask store.plan() or db.plan(session) for it, which load what it needs; so does a flush.',
  )
}

/** Returns the reason for each child that it releases. */
function applyFate(editor: Editor, { doomed, released }: Fate): Map<number, string> {
  const reasons = new Map<number, string>()
  // A row that goes never gets its new key, so its children must not follow it there.
  for (const slot of doomed.keys())
    if (isKeyEdited(editor.get(slot))) revert(editor, slot, (column) => column.isKey)
  for (const { child, foreignKey, parent } of released) {
    if (doomed.has(child)) continue
    setParent(editor, child, foreignKey, null)
    reasons.set(child, `its parent ${describeObject(parent)} is deleted`)
  }
  for (const slot of doomed.keys()) if (editor.get(slot).state === 'pending') leave(editor, slot)
  return reasons
}
