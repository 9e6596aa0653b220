// Two objects may turn out to stand for one row, and then one of them gives way.
import { oppositeSide } from '../schema/model.js'
import type { Editor } from './editor.js'
import { handDownKey, indexPendingIdentity, moveChildren } from './foreign-keys.js'
import { addCandidate, candidatesOf } from './members.js'
import { pairFrom, putPair, slotsFrom, touchPair } from './pairs.js'
import { refOf } from './refs.js'
import { blankCells, EXPIRED, type Tracked } from './tracked.js'

/** Hands the children, the join rows and the ref of each pending object to another object. */
export function foldInto(editor: Editor, targets: ReadonlyMap<number, number>): void {
  const lists = new Map<string, number[]>()
  for (const [from, to] of targets) {
    moveChildren(editor, editor.get(from), to)
    movePairs(editor, editor.get(from), to)
    const object = editor.edit(from)
    const { ref } = object.origin!
    const named = editor.state.names.get(ref)
    if (typeof named === 'object') {
      if (!lists.has(ref)) lists.set(ref, named.slice())
      lists.get(ref)![object.ordinal] = to
    } else editor.name(refOf(object), to)
    editor.changeState(object, 'prune')
    indexPendingIdentity(editor, from)
    // What is left is a stub for no row, which nothing refers to.
    object.values = object.stored = blankCells(object.entity)
    object.forced = object.members = undefined
    object.identity = ''
    object.epoch = EXPIRED
  }
  for (const [ref, slots] of lists) editor.name(ref, slots)
  for (const to of new Set(targets.values())) handDownKey(editor, to)
}

function movePairs(editor: Editor, from: Tracked, to: number): void {
  for (const side of from.entity.sides) {
    const { end } = side
    if (end === undefined) continue
    for (const member of candidatesOf(from, side)) {
      const pair = pairFrom(editor.state, end, from.slot, member)
      if (pair === undefined) continue
      putPair(editor, { ...pair, present: false, stored: false })
      const other = member === from.slot ? to : member
      if (pairFrom(editor.state, end, to, other)?.present) continue
      const moved = { ...pair, slots: slotsFrom(end, to, other) }
      putPair(editor, moved)
      touchPair(editor, moved)
      addCandidate(editor, to, side, other)
      addCandidate(editor, other, oppositeSide(end), to)
    }
  }
}
