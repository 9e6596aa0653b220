// What the planner must have read, apart from the cascade, so that its plan does not depend on what was loaded.
import { backRelation, type ForeignKey, oppositeSide, type Relation, type Side } from '../schema/model.js'
import { secondParent } from '../state/faults.js'
import { byStoredKey } from '../state/identity.js'
import { isComplete, isFresh, membersOf } from '../state/members.js'
import type { Needs } from '../state/needs.js'
import { isReferenceExpired, isToPrimaryKey } from '../state/references.js'
import { isExpired, objectAt, type Pair, type State } from '../state/state.js'
import {
  hasDeletedRow,
  hasEdits,
  isColumnEdited,
  isInSession,
  isKeyEdited,
  isLinkEdited,
  parentIn,
  type Tracked,
  upsertedBy,
} from '../state/tracked.js'
import type { Deletions } from './deletions.js'
import { askForHiddenUniques } from './hidden-uniques.js'
import { checkNoDisplacement } from './one-to-one.js'
import { checkSubtypes } from './subtypes.js'

export function askForPrerequisites(
  state: State,
  changed: readonly Tracked[],
  pairs: readonly Pair[],
  deletions: Deletions,
  needs: Needs,
): void {
  const { trackChanges } = state.settings
  const askForMembers = (owner: Tracked, side: Side, withDeleted = false): void => {
    if (byStoredKey(state, owner.entity, owner.identity!)?.slot === owner.slot)
      needs.members(side, owner, false, withDeleted)
  }
  const checkSingleParent = (target: Tracked, side: Side, relation: Relation): void => {
    if (!isFresh(state, target, side)) return askForMembers(target, side)
    const parents = membersOf(state, target, side).filter(
      (parent) => isInSession(parent) && !deletions.toDelete.has(parent.slot),
    )
    if (parents.length > 1) throw secondParent(target, relation, parents)
  }
  const lacksVersion = ({ entity, stored, expired }: Tracked): boolean =>
    entity.version !== undefined &&
    (stored![entity.version.index] === undefined ||
      (entity.version.readOnly && expired?.includes(entity.version) === true))

  let rowsToWrite: number | undefined
  // Which value it frees decides the order only if there is another row to write.
  const mayFreeValue = (object: Tracked): boolean =>
    (rowsToWrite ??= changed.filter((each) => isInSession(each) && (each.marked || hasEdits(each))).length) >
      1 &&
    deletions.taking.has(object.entity) &&
    object.entity.uniques.some(({ dependsOn }) => dependsOn.some((column) => isColumnEdited(object, column)))

  askForHiddenUniques(state, changed, deletions, needs)
  for (const object of deletions.unread) needs.row(object, object.entity.chainLinks.length > 0)
  for (const slot of deletions.toDelete.keys()) {
    const object = objectAt(state, slot)
    if (!isExpired(state, object)) continue
    // Rows that may refer to each other are deleted in the order that the database's foreign keys give.
    const { entity } = object
    const ordersOthers = deletions.toDelete.size > 1 && entity.isRecursive
    if (
      trackChanges ||
      ordersOthers ||
      lacksVersion(object) ||
      (entity.uniques.length > 0 && deletions.taking.has(entity))
    )
      needs.row(object)
  }
  for (let at = 0; at < changed.length; at++) {
    const object = changed[at]!
    const { entity } = object
    if (object.members !== undefined && object.stored !== undefined) {
      for (const side of entity.sides)
        if (object.members[side.index]?.displacedBy !== undefined) askForMembers(object, side)
    }
    if (!isInSession(object) || deletions.toDelete.has(object.slot)) continue
    if (state.model.subtypeByName.size > 0) checkSubtypes(state, object, needs)
    if (object.restricted) checkNoDisplacement(state, object, deletions.toDelete, askForMembers)
    if (
      isExpired(state, object) &&
      hasEdits(object) &&
      (trackChanges || lacksVersion(object) || mayFreeValue(object))
    )
      needs.row(object)
    if (isKeyEdited(object) || (entity.referenced.length > 0 && object.stored !== undefined)) {
      for (const side of entity.sides) {
        const { end, references } = side
        if (!references.some((column) => isColumnEdited(object, column))) continue
        if (isReferenceExpired(state, object, references)) needs.row(object)
        else if ((end === undefined || trackChanges) && !isComplete(state, object, side, true))
          askForMembers(object, side, true)
      }
    }
    for (const foreignKey of entity.foreignKeys) {
      if (!isToPrimaryKey(foreignKey)) askForReferenced(state, object, foreignKey, needs)
      const parent =
        foreignKey.toParent?.singleParent && isLinkEdited(object, foreignKey) && !upsertedBy(object)
          ? parentIn(object.values, foreignKey)
          : undefined
      if (parent !== undefined)
        checkSingleParent(objectAt(state, parent), foreignKey.side, foreignKey.toParent!)
    }
  }
  for (const pair of pairs) {
    for (const end of pair.join.ends) {
      const owner = objectAt(state, pair.slots[end.position])
      const holding = backRelation(end.side)
      if (pair.present && holding?.singleParent) checkSingleParent(owner, end.side, holding)
      const mustKnow =
        (trackChanges && end.position === pair.editedFrom) ||
        (!pair.present && oppositeSide(end).relation?.cascade.deleteOrphan)
      const withDeleted = hasDeletedRow(objectAt(state, pair.slots[1 - end.position]!))
      if (mustKnow && !isCertain(state, pair) && !isFresh(state, owner, end.side, withDeleted))
        askForMembers(owner, end.side, withDeleted)
    }
  }
}

/** A new link is written with its parent's unique key, which may have changed since an expired parent was read. */
function askForReferenced(state: State, child: Tracked, foreignKey: ForeignKey, needs: Needs): void {
  const slot = isLinkEdited(child, foreignKey) ? parentIn(child.values, foreignKey) : undefined
  const parent = slot === undefined ? undefined : objectAt(state, slot)
  if (parent?.state === 'persistent' && isReferenceExpired(state, parent, foreignKey.references))
    needs.row(parent)
}

/** Whether it is known if the database has the join row. */
export function isCertain(state: State, pair: Pair): boolean {
  if (state.hasUpserts) {
    const ends = pair.slots.map((slot) => objectAt(state, slot))
    if (ends.some(upsertedBy)) return ends.some((end) => end.stored === undefined && !upsertedBy(end))
  }
  if (pair.stored !== undefined && pair.epoch === state.epoch) return true
  return pair.slots.some((slot) => objectAt(state, slot).stored === undefined)
}
