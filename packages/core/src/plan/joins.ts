// The steps that write join tables.
import type { Join, JoinEnd } from '../schema/model.js'
import { compareCells, storedKey } from '../state/identity.js'
import { candidatesOf } from '../state/members.js'
import { pairFrom } from '../state/pairs.js'
import { describeObject } from '../state/refs.js'
import { objectAt, type Pair, type State } from '../state/state.js'
import { isInSession, type Tracked } from '../state/tracked.js'
import type { Fate } from './fate.js'
import { finalKey, transientReference } from './operations.js'
import type { JoinStepBase, LinkRow } from './plan.js'
import { isCertain } from './prerequisites.js'
import type { Group, Schedule } from './schedule.js'

/** A pair as it was before the flush, and whether the database has it afterwards. */
export interface WrittenPair {
  readonly pair: Pair
  readonly stored: boolean
}

export function joinStepBase({ side, join }: JoinEnd): JoinStepBase {
  return { entity: side.owner.name, side: side.id, table: join.table }
}

export class JoinWrites {
  readonly written: WrittenPair[] = []
  readonly groups = new Map<Join, Group[]>()

  constructor(
    private readonly state: State,
    private readonly schedule: Schedule,
    private readonly fate: Fate,
  ) {}

  plan(pairs: readonly Pair[]): this {
    const flushed = pairs.filter((pair) => this.#isFlushed(pair))
    for (const join of new Set(flushed.map((pair) => pair.join).sort((a, b) => a.index - b.index))) {
      for (const present of [false, true]) {
        for (const certain of [true, false]) {
          const some = flushed.filter(
            (pair) =>
              pair.join === join && pair.present === present && isCertain(this.state, pair) === certain,
          )
          if (some.length > 0) this.#addLinks(join, some, present, certain)
        }
      }
    }
    for (const [end, owners] of this.fate.unjoined) this.#addUnjoin(end, owners)
    return this
  }

  #ends({ slots }: Pair): [Tracked, Tracked] {
    return [objectAt(this.state, slots[0]), objectAt(this.state, slots[1])]
  }

  #isFlushed(pair: Pair): boolean {
    const ends = this.#ends(pair)
    const [editor, other] = pair.editedFrom === 0 ? ends : [ends[1], ends[0]]
    if (!isInSession(editor) || other.wasDeleted) return false
    const goesWith = (object: Tracked, at: number): boolean =>
      this.fate.doomed.has(object.slot) &&
      (object.stored === undefined || pair.join.ends[at]!.side.relation !== undefined)
    if (pair.present && ends.some(goesWith)) return false
    if (!pair.present) return ends.every(({ stored }) => stored !== undefined)
    if (other.state === 'transient')
      throw transientReference(editor, other, pair.join.ends[pair.editedFrom]!.side.relation?.name)
    return true
  }

  #addLinks(join: Join, pairs: Pair[], present: boolean, certain: boolean): void {
    const { state, schedule } = this
    const compare = (a: Tracked, b: Tracked): number =>
      compareCells(a.entity.key, a.values, b.values) || a.slot - b.slot
    const rows = pairs
      .map((pair) => ({ pair, ends: this.#ends(pair) }))
      .sort((a, b) => compare(a.ends[0], b.ends[0]) || compare(a.ends[1], b.ends[1]))
      .map(({ pair, ends }): LinkRow => {
        const [key, otherKey] = ends.map((object) => (present ? finalKey(state, object) : storedKey(object)))
        // Told from a fixed side, so that the plan is the same from whichever side the edit was made.
        const end = join.ends.find(({ side }) => side.relation !== undefined)!
        const place = `${describeObject(ends[end.position])}.${end.side.relation!.name}`
        this.written.push({ pair, stored: present })
        return {
          reason: `${describeObject(ends[1 - end.position]!)} ${present ? 'added to' : 'removed from'} ${place}`,
          key: key!,
          otherKey: otherKey!,
        }
      })
    const first = join.ends[0]!
    const group = schedule.addStep(
      { kind: present ? 'link' : 'unlink', ...joinStepBase(first), rows, certain },
      first.side.owner,
    )
    if (present)
      for (const { side } of join.ends)
        group.after.push(schedule.groupOf('insert', side.owner), schedule.groupOf('update', side.owner))
    this.groups.set(join, [...(this.groups.get(join) ?? []), group])
  }

  #addUnjoin(end: JoinEnd, owners: readonly Tracked[]): void {
    const { side } = end
    const keys = owners.toSorted((a, b) => compareCells(side.owner.key, a.stored!, b.stored!)).map(storedKey)
    const reason = `the ${side.relation!.name} of each deleted ${side.owner.name}`
    const group = this.schedule.addStep(
      { kind: 'unlinkSet', ...joinStepBase(end), owners: { entity: side.owner.name, keys }, reason },
      side.owner,
    )
    for (const entity of [side.owner, side.member]) this.schedule.groupOf('delete', entity).after.push(group)
    for (const owner of owners) {
      for (const other of candidatesOf(owner, side)) {
        const pair = pairFrom(this.state, end, owner.slot, other)
        if (pair?.stored === true && pair.present) this.written.push({ pair, stored: false })
      }
    }
  }
}
