// The rules that look at the outcome of a whole action.
import { knownDeletions } from '../plan/deletions.js'
import { oppositeSide, type Relation } from '../schema/model.js'
import type { Editor } from '../state/editor.js'
import { identityConflict, secondParent } from '../state/faults.js'
import { membersOf } from '../state/members.js'
import { isExpired, isLinkTrusted, objectAt, type State } from '../state/state.js'
import { hasEdits, isKeyEdited, isMarkedForGood, parentIn, type Tracked } from '../state/tracked.js'
import { expunge } from './attach.js'
import { settleMoves } from './ordered-lists.js'

export function settle(editor: Editor): void {
  const { orphans, parented, rivals, moved } = editor.unsettled
  if (moved.length > 0) settleMoves(editor)
  if (orphans.length + parented.length + rivals.length === 0) return
  const { state } = editor
  for (const { slot, side, relation } of parented.splice(0)) {
    const parents = membersOf(state, editor.get(slot), side).filter((parent) => !parent.wasDeleted)
    if (parents.length < 2) continue
    const { foreignKey } = side
    const unsure = parents.filter(
      (parent) => foreignKey && parent.state === 'persistent' && !isLinkTrusted(state, parent, foreignKey),
    )
    if (unsure.length === 0) throw secondParent(editor.get(slot), relation, parents)
    for (const parent of unsure) editor.needs.row(parent)
  }
  for (const { slot, relation } of orphans.splice(0)) {
    const object = editor.get(slot)
    if (object.state !== 'pending') continue
    const owning = object.entity.legacyIsOrphan ? owningRelations(state, object) : [relation]
    if (!owning.some((each) => hasOwner(state, object, each))) expunge(editor, object)
  }
  let toDelete: ReadonlyMap<number, unknown> | undefined
  for (const { slot, other } of rivals.splice(0)) {
    const [object, rival] = [editor.get(slot), editor.get(other)]
    const stillHasKey =
      rival.state === 'pending'
        ? rival.pendingIdentity === object.pendingIdentity
        : rival.state === 'persistent' &&
          (!isKeyEdited(rival) || rival.pendingIdentity === object.pendingIdentity)
    if (object.state !== 'pending' || !stillHasKey || isPlainlyDeleted(state, rival)) continue
    if ((toDelete ??= knownDeletions(state)).has(other)) continue
    askAboutRival(editor, object, rival, toDelete.size > 0)
  }
}

/**
 * Whether it is marked or an orphan, or belongs to one that is. The whole cascade knows more, but costs all the edits.
 */
function isPlainlyDeleted(state: State, start: Tracked): boolean {
  const owners = new Set([start])
  for (const object of owners) {
    if (isMarkedForGood(object)) return true
    if (object.state !== 'persistent' || isExpired(state, object)) continue
    for (const foreignKey of object.entity.foreignKeys) {
      const { relation } = foreignKey.side
      const [now, stored] = [object.values[foreignKey.cell], parentIn(object.stored, foreignKey)]
      if (relation === undefined || stored === undefined) continue
      if (now === null && relation.cascade.deleteOrphan && object.entity.softDelete === undefined) return true
      if (now === stored && relation.cascade.delete && !relation.passiveDeletes)
        owners.add(objectAt(state, stored))
    }
  }
  return false
}

/** The object that has a key may be gone, or on its way out, without the session knowing yet. Otherwise the key is refused. */
function askAboutRival(editor: Editor, object: Tracked, rival: Tracked, hasDeletions: boolean): void {
  if (rival.state !== 'persistent') throw identityConflict(object)
  for (const foreignKey of rival.entity.foreignKeys) {
    const slot = parentIn(rival.stored, foreignKey)
    const parent = slot === undefined ? undefined : editor.get(slot)
    if (parent?.members?.[foreignKey.side.index]?.displacedBy !== undefined)
      editor.needs.members(foreignKey.side, parent)
  }
  if (!isExpired(editor.state, rival)) {
    if (editor.needs.isEmpty) throw identityConflict(object)
  } else if (hasDeletions || hasEdits(rival) || !editor.needs.isEmpty) editor.needs.row(rival)
  else editor.needs.rowOrRefusal(rival, identityConflict(object))
}

function owningRelations(state: State, object: Tracked): Relation[] {
  return state.model.entities.flatMap(({ relations }) =>
    relations.filter((each) => each.target === object.entity && each.cascade.deleteOrphan),
  )
}

function hasOwner(state: State, object: Tracked, { kind, side }: Relation): boolean {
  if (kind === 'belongsTo') return membersOf(state, object, side).length > 0
  if (side.end !== undefined) return membersOf(state, object, oppositeSide(side.end)).length > 0
  return parentIn(object.values, side.foreignKey!) !== undefined
}
