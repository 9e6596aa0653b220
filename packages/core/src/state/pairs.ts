import { append } from '../collections/chain.js'
import { HashMap } from '../collections/hash-map.js'
import type { Join, JoinEnd } from '../schema/model.js'
import type { Identity } from '../values/stored.js'
import type { Editor } from './editor.js'
import type { Pair, State } from './state.js'

const SLOTS_IN_A_NUMBER = 2 ** 26

function pairKey(first: number, second: number): Identity {
  return first < SLOTS_IN_A_NUMBER && second < SLOTS_IN_A_NUMBER
    ? first * SLOTS_IN_A_NUMBER + second
    : `${first},${second}`
}

export function slotsFrom(end: JoinEnd, own: number, other: number): readonly [number, number] {
  return end.position === 0 ? [own, other] : [other, own]
}

export function pairOf(state: State, join: Join, slots: readonly [number, number]): Pair | undefined {
  return state.pairs.get(join.index)?.get(pairKey(slots[0], slots[1]))
}

export function pairFrom(state: State, end: JoinEnd, own: number, other: number): Pair | undefined {
  return pairOf(state, end.join, slotsFrom(end, own, other))
}

export function isPairEdited(pair: Pair): boolean {
  return pair.present !== pair.stored
}

/** A pair that is neither present nor stored is forgotten. */
export function putPair(editor: Editor, pair: Pair): void {
  const { state, owner } = editor
  const kept = pair.present || pair.stored !== false ? pair : undefined
  const map = (state.pairs.get(pair.join.index) ?? HashMap.empty).set(pairKey(...pair.slots), kept, owner)
  editor.assign({ pairs: state.pairs.set(pair.join.index, map, owner) })
}

export function touchPair(editor: Editor, pair: Pair): void {
  editor.assign({ touchedPairs: append(editor.state.touchedPairs, pair, editor.owner) })
}

/** Takes back an unflushed edit. */
export function revertPair(editor: Editor, pair: Pair): void {
  putPair(editor, { ...pair, present: pair.stored === true, stored: pair.stored === true })
}
