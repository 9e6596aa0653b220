// The writes to join tables.
import { compareCells } from '../schema/keys.js'
import type { JoinEnd } from '../schema/model.js'
import { storedKey } from '../state/identity.js'
import { candidatesOf } from '../state/members.js'
import { pairFrom } from '../state/pairs.js'
import { describeObject } from '../state/refs.js'
import { objectAt, type Pair, type State } from '../state/state.js'
import { isInSession, type Tracked } from '../state/tracked.js'
import type { Deletions } from './deletions.js'
import { LinkWrite } from './graph.js'
import type { JoinStepBase, LinkRow, LinkStep } from './plan.js'
import { isCertain } from './prerequisites.js'
import { finalKey, transientReference } from './row-writes.js'

/** A pair as it was before the flush, and whether the database has it afterwards. */
export interface WrittenPair {
  readonly pair: Pair
  readonly stored: boolean
}

export function joinStepBase({ side, join }: JoinEnd): JoinStepBase {
  return { entity: side.owner.name, side: side.id, table: join.table }
}

function endsOf(state: State, { slots }: Pair): [Tracked, Tracked] {
  return [objectAt(state, slots[0]), objectAt(state, slots[1])]
}

function isFlushed(state: State, { toDelete }: Deletions, pair: Pair): boolean {
  const ends = endsOf(state, pair)
  const [editor, other] = pair.editedFrom === 0 ? ends : [ends[1], ends[0]]
  if (!isInSession(editor) || other.wasDeleted) return false
  const goesWith = (object: Tracked, at: number): boolean =>
    toDelete.has(object.slot) &&
    (object.stored === undefined || pair.join.ends[at]!.side.relation !== undefined)
  if (pair.present && ends.some(goesWith)) return false
  if (!pair.present) return ends.every(({ stored }) => stored !== undefined)
  if (other.state === 'transient')
    throw transientReference(editor, other, pair.join.ends[pair.editedFrom]!.side.relation?.name)
  return true
}

export function linksOf(state: State, deletions: Deletions, pairs: readonly Pair[]): LinkWrite[] {
  return pairs
    .filter((pair) => isFlushed(state, deletions, pair))
    .map((pair) => new LinkWrite(pair, isCertain(state, pair)))
}

/** Those that the links write, and those that go with a deleted row. */
export function writtenPairs(state: State, deletions: Deletions, links: readonly LinkWrite[]): WrittenPair[] {
  const written = links.map(({ pair }) => ({ pair, stored: pair.present }))
  for (const [end, owners] of deletions.unjoined) {
    for (const owner of owners) {
      for (const other of candidatesOf(owner, end.side)) {
        const pair = pairFrom(state, end, owner.slot, other)
        if (pair?.stored === true && pair.present) written.push({ pair, stored: false })
      }
    }
  }
  return written
}

/** The links must be of one join table and one kind. Removals come before any key has changed, and additions after. */
export function linkStep(state: State, links: readonly LinkWrite[]): LinkStep {
  const { join, present } = links[0]!.pair
  const compare = (a: Tracked, b: Tracked): number =>
    compareCells(a.entity.key, a.values, b.values) || a.slot - b.slot
  // Told from a fixed side, so that the plan is the same from whichever side the edit was made.
  const { position, side } = join.ends.find(({ side }) => side.relation !== undefined)!
  const rows = links
    .map(({ pair }) => endsOf(state, pair))
    .sort((a, b) => compare(a[0], b[0]) || compare(a[1], b[1]))
    .map((ends): LinkRow => {
      const [key, otherKey] = ends.map((object) => (present ? finalKey(state, object) : storedKey(object)))
      const place = `${describeObject(ends[position])}.${side.relation!.name}`
      const reason = `${describeObject(ends[1 - position]!)} ${present ? 'added to' : 'removed from'} ${place}`
      return { reason, key: key!, otherKey: otherKey! }
    })
  return {
    kind: present ? 'link' : 'unlink',
    ...joinStepBase(join.ends[0]!),
    rows,
    certain: links[0]!.isCertain,
  }
}
