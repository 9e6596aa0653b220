// A restore follows the relations that the delete did, and takes back the rows which have that delete's time.
import type { Relation } from '../schema/model.js'
import type { Editor } from '../state/editor.js'
import { byStoredKey } from '../state/identity.js'
import { isComplete, membersOf } from '../state/members.js'
import type { Needs } from '../state/needs.js'
import { describeObject } from '../state/refs.js'
import { isColumnExpired, isLinkTrusted, objectAt, type State } from '../state/state.js'
import { heldBy } from '../state/subtypes.js'
import {
  hasDeletedRow,
  isColumnEdited,
  isInSession,
  isSoftDeleted,
  parentIn,
  type Tracked,
} from '../state/tracked.js'
import type { Stored } from '../values/stored.js'
import { checkSoftCascade } from './scope.js'
import { isTree } from './sets.js'

/** Whether it is known if the row is deleted. Asks for it otherwise. */
export function knowsDeletion(state: State, object: Tracked, needs: Needs): boolean {
  const column = object.entity.softDelete
  const isKnown = isInSession(object) && (column === undefined || !isColumnExpired(state, object, column))
  if (!isKnown) needs.row(object)
  return isKnown
}

/** The target of a `belongsTo` as the session has it, perhaps as a stub. Asks for the link if that is expired. */
export function targetOf(state: State, object: Tracked, { side }: Relation, needs: Needs): Tracked[] {
  if (!isLinkTrusted(state, object, side.foreignKey!)) return (needs.row(object), [])
  const slot = parentIn(object.values, side.foreignKey!)
  const parent = slot === undefined ? undefined : objectAt(state, slot)
  if (parent === undefined || parent.wasDeleted || parent.state === 'transient') return []
  // A detached object has left, but its row has not.
  return [
    parent.state === 'detached' ? (byStoredKey(state, parent.entity, parent.identity!) ?? parent) : parent,
  ]
}

function relatedRows(state: State, owner: Tracked, relation: Relation, needs: Needs): Tracked[] {
  if (relation.kind === 'belongsTo') return targetOf(state, owner, relation, needs)
  if (isComplete(state, owner, relation.side, true))
    return heldBy(relation, membersOf(state, owner, relation.side, true)).filter(isInSession)
  needs.members(relation.side, owner, isTree(relation), true)
  return []
}

/** Clears the column of each row that a restored one took with it, and notes the reasons. */
export function followRestores(
  editor: Editor,
  changed: readonly Tracked[],
  reasons: Map<number, string>,
  needs: Needs,
): void {
  const state = editor.before
  const byTime = new Map<Stored, Set<Tracked>>()
  for (const root of changed) {
    if (!root.restoring || root.state !== 'persistent') continue
    editor.edit(root.slot).restoring = false
    if (root.marked || isSoftDeleted(root)) continue
    reasons.set(root.slot, 'restored')
    if (root.entity.softCascades.length === 0 || !knowsDeletion(state, root, needs) || !hasDeletedRow(root))
      continue
    checkSoftCascade(state, root.entity)
    const time = timeOf(root)
    byTime.set(time, (byTime.get(time) ?? new Set<Tracked>()).add(root))
  }
  for (const [time, reached] of byTime) {
    for (const owner of reached) {
      for (const relation of owner.entity.softCascades) {
        const column = relation.target.softDelete
        for (const object of relatedRows(state, owner, relation, needs)) {
          if (reached.has(object) || object.stored === undefined || !knowsDeletion(state, object, needs))
            continue
          if (
            object.marked ||
            (column !== undefined &&
              (timeOf(object) !== time || (isColumnEdited(object, column) && isSoftDeleted(object))))
          )
            continue
          reached.add(object)
          if (column === undefined) continue
          editor.setCell(object.slot, column.index, null)
          reasons.set(object.slot, `restored with ${describeObject(owner)}.${relation.name}`)
        }
      }
    }
  }
}

function timeOf({ entity, stored }: Tracked): Stored {
  return stored![entity.softDelete!.index] as Stored
}
