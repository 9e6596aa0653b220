// Edits of a relation, whichever way it is stored.
import { backRelation, type JoinEnd, oppositeSide, type Relation } from '../schema/model.js'
import { persistentTwin } from './detached-pairs.js'
import type { Editor } from './editor.js'
import { displaceOthers, setParent } from './foreign-keys.js'
import { addCandidate, isFresh } from './members.js'
import { isPairEdited, pairOf, putPair, slotsFrom, touchPair } from './pairs.js'
import { checkLinkable } from './subtypes.js'
import { hasDeletedRow, isInSession } from './tracked.js'

/** Links or unlinks, with no cascade. To unlink over a foreign key, the two must be linked. */
export function setLink(
  editor: Editor,
  own: number,
  relation: Relation,
  other: number,
  present: boolean,
): void {
  const { foreignKey, end } = relation.side
  if (present && (relation.subtypes ?? relation.targetSubtype))
    checkLinkable(editor.get(own), relation, editor.get(other))
  if (end !== undefined) {
    const twin = isInSession(editor.get(own)) ? persistentTwin(editor.state, editor.get(other)) : undefined
    setPair(editor, end, own, twin?.slot ?? other, present)
  } else if (relation.kind === 'belongsTo') setParent(editor, own, foreignKey!, present ? other : null)
  else {
    setParent(editor, other, foreignKey!, present ? own : null)
    // From the other side, singleParent refuses a second child. From this one it is a replacement.
    if (present && relation.kind === 'hasOne' && foreignKey!.toParent?.singleParent)
      displaceOthers(editor, own, foreignKey!, other)
  }
}

function setPair(editor: Editor, end: JoinEnd, own: number, other: number, present: boolean): void {
  const { state } = editor
  const { join, side } = end
  const farSide = oppositeSide(end)
  const slots = slotsFrom(end, own, other)
  const known = pairOf(state, join, slots)
  const isCertain =
    (known?.epoch === state.epoch && known.stored !== undefined) ||
    isFresh(state, editor.get(own), side, hasDeletedRow(editor.get(other))) ||
    isFresh(state, editor.get(other), farSide, hasDeletedRow(editor.get(own)))
  const stored = isCertain ? (known?.stored ?? false) : undefined
  const isAlreadySo =
    known === undefined
      ? isCertain && !present
      : known.present === present &&
        known.stored === stored &&
        (known.epoch === state.epoch || !isPairEdited(known))
  if (isAlreadySo) return
  const pair = { join, slots, present, stored, editedFrom: end.position, epoch: state.epoch }
  putPair(editor, pair)
  touchPair(editor, pair)
  for (const [owner, ownerSide, member] of [
    [own, side, other],
    [other, farSide, own],
  ] as const) {
    if (editor.get(member).state === 'transient') editor.edit(member).epoch = state.epoch
    addCandidate(editor, owner, ownerSide, member)
    const holding = backRelation(ownerSide)
    if (present && holding?.singleParent)
      editor.unsettled.parented.push({ slot: owner, side: ownerSide, relation: holding })
    if (!present && holding?.cascade.deleteOrphan)
      editor.unsettled.orphans.push({ slot: owner, relation: holding })
  }
}
