// Turns soft deletes and restores into edits of their column, which the rest of the planner writes like any other.
// A soft delete changes nothing else: no link, no join row, and no row of an entity that has no such column.
import { compareCells } from '../schema/keys.js'
import type { Entity, ForeignKey, Relation } from '../schema/model.js'
import { editedPairs, touchedObjects } from '../state/changed.js'
import { Editor } from '../state/editor.js'
import { setParent } from '../state/foreign-keys.js'
import { isComplete, membersOf } from '../state/members.js'
import { Needs } from '../state/needs.js'
import { describeObject } from '../state/refs.js'
import { isColumnExpired, isLinkTrusted, objectAt, type State } from '../state/state.js'
import { heldBy, owningRelation } from '../state/subtypes.js'
import { hasDeletedRow, isInSession, isSoftDeleted, parentIn, type Tracked } from '../state/tracked.js'
import { databaseNow } from '../values/atomic.js'
import { type Deletions, findDeletions } from './deletions.js'
import type { DeletionTime, UpdateSetStep } from './plan.js'
import { followRestores, knowsDeletion, targetOf } from './restores.js'
import { checkSoftCascade } from './scope.js'
import { softSets, type Unloaded } from './soft-sets.js'

export interface SoftDeletes {
  /** The session with those edits made. */
  readonly state: State
  readonly reasons: ReadonlyMap<number, string>
  /** The steps for the rows that were never loaded, each with an object of the same delete. They go last. */
  readonly sets: ReadonlyMap<UpdateSetStep, number>
}

/** What the marked objects and the orphans take with them. Each of them is a delete of its own, and its root. */
interface Cascade {
  readonly roots: readonly Tracked[]
  /** For each object that is reached, the first root to reach it. */
  readonly rootOf: Map<Tracked, Tracked>
  readonly reasons: Map<number, string>
  /** The roots that lie next below or above each root. */
  readonly neighbours: Map<Tracked, Tracked[]>
  readonly unloaded: Map<Relation, Tracked[]>
}

function push<K, V>(groups: Map<K, V[]>, key: K, value: V): void {
  if (groups.get(key)?.push(value) === undefined) groups.set(key, [value])
}

function followDeletes(state: State, { soft, toDelete }: Deletions, needs: Needs): Cascade {
  const isLive = (object: Tracked): boolean => !(hasDeletedRow(object) && knowsDeletion(state, object, needs))
  const roots = [...soft.keys()]
    .map((slot) => objectAt(state, slot))
    .filter((object) => !toDelete.has(object.slot) && isLive(object))
    .sort((a, b) => b.entity.index - a.entity.index || compareCells(a.entity.key, a.stored!, b.stored!))
  const rootOf = new Map(roots.map((root) => [root, root]))
  const cascade: Cascade = {
    roots,
    rootOf,
    reasons: new Map(soft),
    neighbours: new Map(),
    unloaded: new Map(),
  }
  const meet = (root: Tracked, other: Tracked | undefined): void => {
    if (other === undefined || other === root) return
    push(cascade.neighbours, root, other)
    push(cascade.neighbours, other, root)
  }
  for (const root of roots) {
    const reached = [root]
    for (const owner of reached) {
      for (const relation of owner.entity.softCascades) {
        for (const object of liveTargets(state, owner, relation, cascade, needs)) {
          const other = rootOf.get(object)
          if (other === object) meet(root, other)
          if (other !== undefined || soft.has(object.slot) || toDelete.has(object.slot)) continue
          rootOf.set(object, root)
          cascade.reasons.set(object.slot, `cascade from ${describeObject(owner)}.${relation.name}`)
          reached.push(object)
        }
      }
    }
  }
  for (const root of roots)
    for (const [, parent] of keptParents(root)) meet(root, rootOf.get(objectAt(state, parent)))
  return cascade
}

/** Those that are sure to be related and not deleted. It notes a collection that may have more. */
function liveTargets(
  state: State,
  owner: Tracked,
  relation: Relation,
  { unloaded }: Cascade,
  needs: Needs,
): Tracked[] {
  const { kind, side, target } = relation
  const isLive = (object: Tracked): boolean => knowsDeletion(state, object, needs) && !isSoftDeleted(object)
  if (kind === 'belongsTo') return targetOf(state, owner, relation, needs).filter(isLive)
  const members = heldBy(relation, membersOf(state, owner, side, true)).filter(isInSession)
  if (isComplete(state, owner, side))
    return members.filter((member) => !(hasDeletedRow(member) && isSoftDeleted(member)) && isLive(member))
  push(unloaded, relation, owner)
  const isKnown = (member: Tracked): boolean =>
    side.foreignKey !== undefined &&
    isLinkTrusted(state, member, side.foreignKey) &&
    (target.softDelete === undefined || !isColumnExpired(state, member, target.softDelete))
  return members.filter((member) => isKnown(member) && !isSoftDeleted(member))
}

/**
 * Numbers the deletes. Roots of one entity share a number, unless one lies next below the other: a restore stops at
 * the first row with another time.
 */
function numberDeletes({ roots, neighbours }: Cascade): Map<Tracked, number> {
  const numbers = new Map<Tracked, number>()
  const ofEntity = new Map<Entity, number[]>()
  let count = 0
  for (const root of roots) {
    const taken = new Set(neighbours.get(root)?.map((other) => numbers.get(other)))
    let number = ofEntity.get(root.entity)?.find((each) => !taken.has(each))
    if (number === undefined) push(ofEntity, root.entity, (number = ++count))
    numbers.set(root, number)
  }
  return numbers
}

/** An orphan keeps the parent that it lost, to which a restore brings it back. */
function* keptParents(object: Tracked): Generator<[ForeignKey, number]> {
  const { entity, values, stored } = object
  for (const foreignKey of entity.foreignKeys) {
    const parent = parentIn(stored, foreignKey)
    const isOwned = foreignKey.required || owningRelation(foreignKey.side, object) !== undefined
    if (isOwned && parent !== undefined && values[foreignKey.cell] === null) yield [foreignKey, parent]
  }
}

/** Undefined if it lacks rows, which it has then asked for. */
export function planSoftDeletes(before: State, needs: Needs): SoftDeletes | undefined {
  const editor = new Editor(before)
  const reasons = new Map<number, string>()
  followRestores(editor, touchedObjects(before), reasons, needs)
  if (!needs.isEmpty) return undefined
  const state = editor.snapshot()
  const changed = touchedObjects(state)
  const deletions = findDeletions(state, changed, editedPairs(state))
  if (deletions.soft.size === 0) return { state: editor.finish(), reasons, sets: new Map() }

  const cascade = followDeletes(state, deletions, needs)
  for (const entity of new Set(cascade.roots.map((root) => root.entity))) checkSoftCascade(state, entity)
  const numbers = numberDeletes(cascade)
  const deletionOf = (object: Tracked): Unloaded['deletion'] => {
    const root = cascade.rootOf.get(object)!
    return { number: numbers.get(root)!, root: root.slot }
  }
  const unloaded = [...cascade.unloaded].map(([relation, owners]) => ({
    relation,
    owners,
    deletion: deletionOf(owners[0]!),
  }))
  const sets = softSets(state, changed, deletions, cascade.roots, unloaded, needs)
  if (!needs.isEmpty) return undefined

  const cascades = cascade.roots.some(({ entity }) => entity.softCascades.length > 0)
  for (const object of cascade.rootOf.keys()) {
    const column = object.entity.softDelete
    if (column === undefined) continue
    const time: DeletionTime = {
      $varve: 'now',
      deletion: deletionOf(object).number,
      ...(hasDeletedRow(object) && { again: true }),
    }
    editor.setCell(object.slot, column.index, cascades ? time : databaseNow())
    reasons.set(object.slot, cascade.reasons.get(object.slot)!)
  }
  for (const slot of deletions.soft.keys()) {
    const object = objectAt(state, slot)
    if (deletions.toDelete.has(slot)) continue
    const { index } = object.entity.softDelete!
    // One that was deleted before stays with that delete.
    if (hasDeletedRow(object)) editor.setCell(slot, index, object.stored![index])
    if (object.marked) editor.edit(slot).marked = false
    for (const [foreignKey, parent] of keptParents(object)) setParent(editor, slot, foreignKey, parent)
  }
  return { state: editor.finish(), reasons, sets }
}

/** The objects that the flush is known to delete, softly or for good, without asking the database. */
export function knownDeletionsOfAnyKind(state: State): Set<number> {
  const deletions = findDeletions(state, touchedObjects(state), editedPairs(state))
  const taken =
    deletions.soft.size === 0 ? [] : [...followDeletes(state, deletions, new Needs(state)).rootOf.keys()]
  return new Set([
    ...deletions.toDelete.keys(),
    ...taken.flatMap(({ entity, slot }) => (entity.softDelete ? slot : [])),
  ])
}
