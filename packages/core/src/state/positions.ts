// The order of a list is in the position cells of its members. One that is undefined is yet to be given: its member goes
// last, and the flush works out what that is. Such members are in the order in which they were linked.
import type { Column, ForeignKey } from '../schema/model.js'
import { compareCells } from '../schema/keys.js'
import { isAtomic } from '../values/atomic.js'
import { Mismatch } from '../values/stored.js'
import { membersOf } from './members.js'
import { isColumnExpired, objectAt, type State } from './state.js'
import { type Cell, isColumnEdited, parentIn, type Tracked, upsertedBy } from './tracked.js'

export function awaitsPosition(member: Tracked, position: Column): boolean {
  return (
    member.values[position.index] === undefined &&
    (member.stored === undefined || isColumnEdited(member, position))
  )
}

/**
 * Whether an unflushed order of its whole list has given it its position, which then rests on those of the others.
 * Such a position is `forced`, though it was not expired. One that was simply set is not.
 */
export function isPlacedByOrder(state: State, member: Tracked, foreignKey: ForeignKey): boolean {
  const { position } = foreignKey
  return (
    position !== undefined &&
    member.forced?.includes(position) === true &&
    typeof member.values[position.index] === 'number' &&
    parentIn(member.values, foreignKey) !== undefined &&
    !isColumnExpired(state, member, position) &&
    upsertedBy(member) === undefined
  )
}

/** Whether the list that holds the object's row has an unflushed order. */
export function isInNewOrder(state: State, { stored }: Tracked, foreignKey: ForeignKey): boolean {
  const owner = parentIn(stored, foreignKey)
  if (owner === undefined || state.touched === undefined) return false
  return membersOf(state, objectAt(state, owner), foreignKey.side).some((member) =>
    isPlacedByOrder(state, member, foreignKey),
  )
}

/** The position that the next flush leaves, as far as that is known. */
export function positionOf({ values, stored }: Tracked, { index }: Column): number | null | undefined {
  const cell = values[index]
  if (!isAtomic(cell)) return cell as number | null | undefined
  const old = stored?.[index] as number | null | undefined
  return typeof old === 'number' && cell.$varve === 'increment' ? old + (cell.by as number) : old
}

export function fits({ codec }: Column, position: number): boolean {
  try {
    codec.revive(position)
    return true
  } catch (error) {
    if (error instanceof Mismatch) return false
    throw error
  }
}

function rankOf(position: Cell): number {
  return position === undefined ? 2 : position === null ? 1 : 0
}

/** The known members by position, with NULL last. Ties go by key, and new objects follow. */
export function membersInOrder(
  state: State,
  owner: Tracked,
  { side, position }: ForeignKey,
  withDeleted = false,
): Tracked[] {
  return membersOf(state, owner, side, withDeleted).sort((a, b) => {
    const [first, second] = [positionOf(a, position!), positionOf(b, position!)]
    if (first !== second) return rankOf(first) - rankOf(second) || first! - second!
    if (first === undefined) return 0
    if (a.stored === undefined || b.stored === undefined)
      return Number(a.stored === undefined) - Number(b.stored === undefined)
    return compareCells(a.entity.key, a.stored, b.stored)
  })
}

/**
 * Rising positions for a list, of which as many as possible are the ones in `held`. They start at 0, or at 1 if all
 * that are held do. New ones are spread over the gap that they fall in, and follow one by one at the end.
 */
export function risingPositions(column: Column, held: readonly (number | undefined)[]): number[] {
  const lowest = held.reduce<number>((least, each) => Math.min(least, each ?? Infinity), Infinity)
  const floor = lowest === Infinity ? 0 : Math.min(lowest, 1)
  const hasRoom = (at: number): boolean =>
    held[at] !== undefined && held[at] - at >= floor && fits(column, held[at] + held.length - 1 - at)
  const positions = new Array<number>(held.length)
  let [from, after] = [-1, floor - 1]
  for (const to of [...longestRun(held, hasRoom), held.length]) {
    const step = to === held.length ? 1 : Math.floor((held[to]! - after) / (to - from))
    for (let at = from + 1; at < to; at++) positions[at] = after + step * (at - from)
    if (to < held.length) after = positions[to] = held[to]!
    from = to
  }
  return positions
}

/**
 * The places of the most members that can keep their positions. Two can if there is room for those between them, so
 * this is the longest subsequence in which position less place never falls.
 */
function longestRun(held: readonly (number | undefined)[], mayStay: (at: number) => boolean): number[] {
  /** By length, the end of the run that ends lowest. */
  const ends: number[] = []
  const previous = new Array<number | undefined>(held.length)
  for (let at = 0; at < held.length; at++) {
    if (!mayStay(at)) continue
    let [low, high] = [0, ends.length]
    while (low < high) {
      const middle = (low + high) >> 1
      if (held[ends[middle]!]! - ends[middle]! <= held[at]! - at) low = middle + 1
      else high = middle
    }
    previous[at] = ends[low - 1]
    ends[low] = at
  }
  const run: number[] = []
  for (let at = ends.at(-1); at !== undefined; at = previous[at]) run.push(at)
  return run.reverse()
}
