import { VarveError } from '../errors.js'
import { softReach } from '../schema/compile-soft-delete.js'
import type { Relation, Side } from '../schema/model.js'
import { touchedObjects } from '../state/changed.js'
import type { Editor } from '../state/editor.js'
import { setParent } from '../state/foreign-keys.js'
import { isKnownMissing } from '../state/identity.js'
import { setLink } from '../state/links.js'
import { candidatesOf, compactIfMany, isComplete, membersOf, wasEverLoaded } from '../state/members.js'
import { knownBy } from '../state/references.js'
import { describeObject, detailsOf } from '../state/refs.js'
import { isLinkTrusted, type State } from '../state/state.js'
import { heldBy, isOf } from '../state/subtypes.js'
import { hasDeletedRow, parentIn, type Tracked, upsertedBy } from '../state/tracked.js'
import { checkNoneIsKept, flushUpsertFirst } from '../state/upserts.js'
import { differOnlyInIgnoredCase } from '../values/likeness.js'
import { link } from './attach.js'

/** Asks for a collection unless all of its members are known. Returns whether they are. */
export function requireMembers(editor: Editor, owner: Tracked, side: Side): boolean {
  if (upsertedBy(owner) !== undefined) throw membersUnknown(owner, side.relation?.name)
  if (owner.state === 'persistent') {
    if (isComplete(editor.state, owner, side)) return true
    editor.needs.members(side, owner)
    return false
  }
  if (wasEverLoaded(owner, side)) return true
  const name = side.relation?.name
  const message = `${describeObject(owner)} is ${owner.state}, so its ${name} cannot be loaded. Add it to the session first.`
  throw new VarveError('not-loaded', message, detailsOf(owner, name))
}

function membersUnknown(upsert: Tracked, name: string | undefined): VarveError {
  return flushUpsertFirst(upsert, 'its links are not known yet', name)
}

/** Unlinks the members that are not in `kept`. Returns false if the collection must be loaded first. */
export function dropOtherMembers(
  editor: Editor,
  slot: number,
  relation: Relation,
  kept: readonly number[],
): boolean {
  const owner = editor.get(slot)
  if (editor.state.hasRestores) checkNoneReturn(editor.state, owner, relation)
  if (!requireMembers(editor, owner, relation.side)) return false
  if (startsWith(kept, candidatesOf(owner, relation.side))) return true
  const members = heldBy(relation, membersOf(editor.state, owner, relation.side))
  const keptSet = kept.length > 8 && members.length > 8 ? new Set(kept) : undefined
  const dropped = members.filter(
    (member) => !(keptSet?.has(member.slot) ?? kept.includes(member.slot)) && !member.wasDeleted,
  )
  if (editor.state.hasUpserts && (relation.side.end === undefined || relation.cascade.deleteOrphan))
    checkNoneIsKept(
      dropped,
      kept.map((each) => editor.get(each)),
      relation.name,
    )
  for (const member of dropped) setLink(editor, slot, relation, member.slot, false)
  compactIfMany(editor, slot, relation.side, members.length - kept.length)
  return true
}

/** The members that a restore brings back are not known before the flush, so no list can leave them out. */
function checkNoneReturn(state: State, owner: Tracked, relation: Relation): void {
  const { entity, stored, restoring } = owner
  if (stored === undefined || !entity.softCascades.includes(relation)) return
  const mayBringBack = (root: Tracked): boolean =>
    root.restoring && softReach(root.entity.softCascades).has(entity)
  const isLive = entity.softDelete !== undefined && !hasDeletedRow(owner)
  if (!restoring && (isLive || !touchedObjects(state).some(mayBringBack))) return
  const message = `A restore may yet bring back the ${relation.name} of ${describeObject(owner)}, so they cannot be replaced. Flush it first.`
  throw new VarveError('unflushed-edits', message, detailsOf(owner, relation.name))
}

function startsWith(slots: readonly number[], start: readonly number[]): boolean {
  if (start.length > slots.length) return false
  for (let at = 0; at < start.length; at++) if (slots[at] !== start[at]) return false
  return true
}

/** Makes a relation hold exactly `targets`. */
export function assign(editor: Editor, slot: number, relation: Relation, targets: readonly number[]): void {
  if (relation.kind === 'belongsTo' && targets.length === 0)
    return setParent(editor, slot, relation.side.foreignKey!, null)
  if ((relation.toMany || targets.length === 0) && !dropOtherMembers(editor, slot, relation, targets)) return
  for (const target of targets) link(editor, slot, relation, target)
}

/** Does nothing if the two are not linked. */
export function unlink(editor: Editor, own: Tracked, relation: Relation, other: Tracked): void {
  const { foreignKey } = relation.side
  for (const object of [own, other])
    if (upsertedBy(object) !== undefined) throw membersUnknown(object, relation.name)
  if (!isOf(other, relation.targetSubtype)) return
  if (foreignKey === undefined) return setLink(editor, own.slot, relation, other.slot, false)
  const [child, parent] = relation.kind === 'belongsTo' ? [own, other] : [other, own]
  if (child.state === 'persistent' && !isLinkTrusted(editor.state, child, foreignKey))
    return void editor.needs.row(child)
  const slot = parentIn(child.values, foreignKey)
  const isSameRow =
    slot !== undefined && parent.identity !== undefined && editor.get(slot).identity === parent.identity
  if (slot === parent.slot || isSameRow) return setParent(editor, child.slot, foreignKey, null)
  // A store settles any doubt by itself. A pure call is stopped only where doing nothing is surely wrong.
  if (slot !== undefined && mayBeStubOf(editor.state, editor.get(slot), parent))
    editor.needs.row(editor.get(slot))
}

/** It differs only in case, or has a unique key of the object that the session is no longer sure of. */
function mayBeStubOf(state: State, stub: Tracked, { entity, stored, state: life }: Tracked): boolean {
  if (stub.state !== 'stub' || life !== 'persistent' || isKnownMissing(state, entity, stub.identity!))
    return false
  return (knownBy(stub) ?? entity.key).every(({ hasSpellings, definition, index }) => {
    const [a, b] = [stub.values[index], stored![index]]
    return a === b || (hasSpellings && differOnlyInIgnoredCase(definition, a as string, b as string))
  })
}
