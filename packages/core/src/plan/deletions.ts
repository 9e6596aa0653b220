// Which objects does the flush delete? It follows from the final state alone, never from the order of edits.
import {
  type Column,
  type Entity,
  type ForeignKey,
  type JoinEnd,
  oppositeSide,
  type Relation,
  type Side,
} from '../schema/model.js'
import { editedPairs, touchedObjects } from '../state/changed.js'
import { byStoredKey, identityIn } from '../state/identity.js'
import { candidatesOf, isComplete, isFresh, isStoredMember, membersOf } from '../state/members.js'
import { isPairEdited, pairFrom } from '../state/pairs.js'
import { describeObject } from '../state/refs.js'
import {
  isExpired,
  isLinkTrusted,
  isStoredLinkExpired,
  objectAt,
  type Pair,
  type State,
} from '../state/state.js'
import { heldBy, owningRelation } from '../state/subtypes.js'
import {
  isColumnEdited,
  isInSession,
  isLinkEdited,
  isMarkedForGood,
  parentIn,
  type Tracked,
} from '../state/tracked.js'
import { linksBelow, touchesOthersBelow } from './referential-actions.js'

export interface Deletions {
  /** The reason for each object that goes. A pending one is dropped instead of deleted. */
  readonly toDelete: Map<number, string>
  /** The reason for each object that is marked or an orphan, and is to keep its row. Their cascade is not in here. */
  readonly soft: Map<number, string>
  /** Children that outlive their parent. */
  readonly released: { readonly child: number; readonly foreignKey: ForeignKey; readonly parent: Tracked }[]
  /** For each relation that a delete acts on, the deleted owners whose members are not all known. */
  readonly unloaded: Map<Relation, Tracked[]>
  /** For each end of a join table, the deleted owners whose join rows must go. */
  readonly unjoined: Map<JoinEnd, Tracked[]>
  /** The entities in which the flush writes a value that must be unique. */
  readonly taking: Set<Entity>
  /** Expired objects and stubs whose rows the decision depends on. */
  readonly unread: Tracked[]
}

/** What the cascade is known to reach, without asking the database. */
export function knownDeletions(state: State): ReadonlyMap<number, string> {
  return findDeletions(state, touchedObjects(state), editedPairs(state)).toDelete
}

export function findDeletions(state: State, changed: readonly Tracked[], pairs: readonly Pair[]): Deletions {
  const deletions: Deletions = {
    toDelete: new Map(),
    soft: new Map(),
    released: [],
    unloaded: new Map(),
    unjoined: new Map(),
    taking: new Set(),
    unread: [],
  }
  const stored = changed.filter(isPersistent)
  let hasExpired = false
  for (const object of stored) {
    if (object.marked)
      (isMarkedForGood(object) ? deletions.toDelete : deletions.soft).set(object.slot, 'deleted')
    hasExpired ||= isExpired(state, object)
  }
  for (const object of stored) findOrphans(state, deletions, object)
  for (const pair of pairs) if (!pair.present) findJoinOrphans(state, deletions, pair)
  if (deletions.toDelete.size > 0 || hasExpired) {
    for (const object of changed) if (takesUniqueValue(object)) deletions.taking.add(object.entity)
  }
  // The loop also visits the entries that it adds.
  for (const slot of deletions.toDelete.keys()) {
    const object = objectAt(state, slot)
    for (const relation of object.entity.relations) {
      if (relation.kind === 'belongsTo') followToParent(state, deletions, object, relation)
      else followToMembers(state, deletions, object, relation)
    }
  }
  return deletions
}

function isPersistent({ state }: Tracked): boolean {
  return state === 'persistent'
}

function takesUniqueValue(object: Tracked): boolean {
  const { entity, values } = object
  const takes = (columns: readonly Column[], dependsOn = columns): boolean =>
    dependsOn.some((column) => isColumnEdited(object, column)) && identityIn(values, columns) !== undefined
  return (
    isInSession(object) &&
    !isMarkedForGood(object) &&
    (takes(entity.key) || entity.uniques.some(({ columns, dependsOn }) => takes(columns, dependsOn)))
  )
}

/** The database acts only when the parent goes, which is too late for a row that takes the unique value of a child. */
export function freesTakenValue({ taking }: Deletions, { side }: Relation): boolean {
  return (
    taking.size > 0 &&
    side.foreignKey !== undefined &&
    [...linksBelow(side.foreignKey)].some(({ child }) => taking.has(child))
  )
}

function addOrphan(state: State, deletions: Deletions, object: Tracked, reason: string): void {
  addDeletion(state, deletions, object, reason, object.entity.softDelete && deletions.soft)
}

function addDeletion(
  state: State,
  deletions: Deletions,
  given: Tracked,
  reason: string,
  into = deletions.toDelete,
): void {
  if (given.wasDeleted || given.state === 'transient') return
  // A detached object has left, but its row has not.
  const object =
    given.state === 'detached' ? (byStoredKey(state, given.entity, given.identity!) ?? given) : given
  if (!isInSession(object)) deletions.unread.push(object)
  else if (!into.has(object.slot)) into.set(object.slot, reason)
}

function place(owner: Tracked, relation: Relation): string {
  return `${describeObject(owner)}.${relation.name}`
}

function isTaken(state: State, target: Tracked, side: Side): boolean {
  return membersOf(state, target, side).some(isInSession)
}

function findOrphans(state: State, deletions: Deletions, object: Tracked): void {
  for (const foreignKey of object.entity.foreignKeys) {
    const { toParent, side } = foreignKey
    const owning = object.values[foreignKey.cell] === null ? owningRelation(side, object) : undefined
    if (!(owning || toParent?.cascade.deleteOrphan) || !isLinkEdited(object, foreignKey)) continue
    if (isStoredLinkExpired(state, object, foreignKey)) {
      deletions.unread.push(object)
      continue
    }
    const slot = parentIn(object.stored, foreignKey)
    if (slot === undefined) continue
    const former = objectAt(state, slot)
    if (owning) addOrphan(state, deletions, object, `orphan of ${place(former, owning)}`)
    if (toParent?.cascade.deleteOrphan && !isTaken(state, former, side))
      addOrphan(state, deletions, former, `orphan of ${place(object, toParent)}`)
  }
}

function findJoinOrphans(state: State, deletions: Deletions, pair: Pair): void {
  for (const end of pair.join.ends) {
    const { relation } = end.side
    const [owner, target] = [
      objectAt(state, pair.slots[end.position]),
      objectAt(state, pair.slots[1 - end.position]!),
    ]
    if (
      !relation?.cascade.deleteOrphan ||
      pair.stored !== true ||
      !isInSession(objectAt(state, pair.slots[pair.editedFrom]))
    )
      continue
    if (!isTaken(state, target, oppositeSide(end)))
      addOrphan(state, deletions, target, `orphan of ${place(owner, relation)}`)
  }
}

function followToParent(state: State, deletions: Deletions, object: Tracked, relation: Relation): void {
  const foreignKey = relation.side.foreignKey!
  if (!relation.cascade.delete) return
  if (!isLinkTrusted(state, object, foreignKey)) return void deletions.unread.push(object)
  const slot = parentIn(object.values, foreignKey)
  if (slot !== undefined)
    addDeletion(state, deletions, objectAt(state, slot), `cascade from ${place(object, relation)}`)
}

function addTo<K>(groups: Map<K, Tracked[]>, key: K, object: Tracked): void {
  if (groups.get(key)?.push(object) === undefined) groups.set(key, [object])
}

function followToMembers(state: State, deletions: Deletions, owner: Tracked, relation: Relation): void {
  const { side, cascade, passiveDeletes } = relation
  const { foreignKey, end } = side
  const fresh = isFresh(state, owner, side, true)
  const isPassive =
    passiveDeletes === 'all' ||
    (passiveDeletes &&
      !fresh &&
      !state.settings.loadCascades &&
      !freesTakenValue(deletions, relation) &&
      !(state.model.hasTouches && touchesOthersBelow(side)))
  let reason: string | undefined
  for (const member of heldBy(relation, membersOf(state, owner, side, true))) {
    if (!isInSession(member)) continue
    const isKnown =
      fresh ||
      (foreignKey !== undefined
        ? isLinkTrusted(state, member, foreignKey)
        : isPairTrusted(state, side, owner, member))
    if (passiveDeletes === 'all' && owner.stored !== undefined) break
    if (isPassive && isStoredMember(state, owner.slot, side, member)) continue
    if (isKnown && (cascade.delete || cascade.deleteOrphan)) {
      addDeletion(state, deletions, member, (reason ??= `cascade from ${place(owner, relation)}`))
    } else if (isKnown && foreignKey !== undefined) {
      deletions.released.push({ child: member.slot, foreignKey, parent: owner })
    }
  }
  if (isPassive || owner.stored === undefined) return
  const complete = isComplete(state, owner, side, true)
  if (!complete && (end === undefined || cascade.delete || state.settings.loadCascades))
    addTo(deletions.unloaded, relation, owner)
  if (end === undefined) return
  if (
    !complete ||
    candidatesOf(owner, side).some((slot) => isStoredMember(state, owner.slot, side, objectAt(state, slot)))
  ) {
    addTo(deletions.unjoined, end, owner)
  }
}

function isPairTrusted(state: State, side: Side, owner: Tracked, member: Tracked): boolean {
  const pair = pairFrom(state, side.end!, owner.slot, member.slot)!
  return pair.epoch === state.epoch || isPairEdited(pair)
}
