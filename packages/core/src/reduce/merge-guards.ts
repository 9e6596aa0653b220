// What a merge refuses of data from outside, once it knows which objects the data stands for.
import type { MergePayload } from '../actions/action.js'
import { faultAt } from '../actions/paths.js'
import type { ErrorCode } from '../errors.js'
import type { Column, Relation } from '../schema/model.js'
import { storedKey } from '../state/identity.js'
import { isLinked, membersOf } from '../state/members.js'
import { describeObject, lookUpRef } from '../state/refs.js'
import { objectAt, type State } from '../state/state.js'
import type { Cell, Tracked } from '../state/tracked.js'
import { sameValue, type Stored } from '../values/stored.js'
import type { Match } from './merge-match.js'

export interface Matched {
  readonly payload: MergePayload
  readonly matches: readonly Match[]
}

export const DIFFERENT_COPIES = 'the data holds this object twice, with different values for it.'

export function refuse(
  { payload, matches }: Matched,
  index: number,
  code: ErrorCode,
  attribute: string | undefined,
  problem: string,
): never {
  throw faultAt(payload, index, { code, entity: matches[index]!.entity, attribute, problem })
}

/** Runs before any link is changed, so that the data cannot first take an object and then claim it. */
export function checkOwnership(state: State, matched: Matched, index: number): void {
  const { objects } = matched.payload
  const { links } = objects[index]!
  const { entity, object: own } = matched.matches[index]!
  for (const name in links) {
    const targets = links[name]!
    for (const target of typeof targets === 'object' ? (targets ?? []) : [targets]) {
      if (typeof target !== 'number' || !(objects[target]!.mustBelong || objects[target]!.linkOnly)) continue
      const relation = entity.fields.get(name) as Relation
      const other = matched.matches[target]!.object
      if (other === undefined || holds(state, own, relation, other)) continue
      const wouldDisplace =
        relation.kind === 'belongsTo' &&
        relation.side.relation?.kind === 'hasOne' &&
        membersOf(state, other, relation.side).length > 0
      if (!objects[target]!.mustBelong && !wouldDisplace) continue
      const problem = wouldDisplace
        ? `has another ${entity.name}`
        : `does not belong to ${own === undefined ? `this new ${entity.name}` : describeObject(own)}`
      refuse(
        matched,
        target,
        'not-allowed',
        undefined,
        `${describeObject(other)} ${problem}. To let this merge take it over, allow ${name} with $adopt: true.`,
      )
    }
  }
}

function holds(state: State, own: Tracked | undefined, { kind, side }: Relation, other: Tracked): boolean {
  return (
    own !== undefined &&
    (kind === 'belongsTo' ? isLinked(state, other.slot, side, own) : isLinked(state, own.slot, side, other))
  )
}

/** The checks of a draft that stands for an existing object. They come after those of ownership, and so reveal nothing of another's row. */
export function checkExisting(state: State, matched: Matched, index: number, object: Tracked): void {
  const { entity, cells } = matched.matches[index]!
  const { version } = entity
  const { ref } = matched.payload
  const { linkOnly, mustBelong } = matched.payload.objects[index]!
  if (index === 0 && mustBelong && ref !== undefined && lookUpRef(state, ref) === undefined) {
    const problem =
      'a row with this key exists. With allow, a new ref stands for a new object: to change a row, merge onto it.'
    refuse(matched, index, 'not-allowed', entity.key[0]!.name, problem)
  }
  if (version === undefined && !linkOnly) return
  const differs = ({ codec, index: at }: Column, held: readonly Cell[]): boolean =>
    cells[at] !== undefined &&
    held[at] !== undefined &&
    !sameValue(codec, cells[at] as Stored, held[at] as Stored)
  if (linkOnly) {
    const changed = entity.columns.find(
      (column) => column !== version && column.foreignKeys.length === 0 && differs(column, object.values),
    )
    if (changed !== undefined)
      refuse(
        matched,
        index,
        'not-allowed',
        changed.name,
        'here it can only identify an object, not change one.',
      )
  }
  if (version === undefined || object.stored === undefined || !differs(version, object.stored)) return
  const problem = `${describeObject(object)} has changed since this data was read. Read it again and repeat the edit.`
  throw faultAt(matched.payload, index, {
    code: 'stale-data',
    entity,
    attribute: version.name,
    key: storedKey(object),
    problem,
  })
}

/** A link over a composite key also writes the columns that it shares, such as a tenant. */
export function checkPinned(state: State, matched: Matched, index: number, before: readonly Cell[]): void {
  const { entity, object } = matched.matches[index]!
  for (const name of matched.payload.objects[index]!.pinned!) {
    const { index: at } = entity.fields.get(name) as Column
    if (objectAt(state, object!.slot).values[at] === before[at]) continue
    refuse(
      matched,
      index,
      'not-allowed',
      name,
      'a link would change it, and it is not in the allow list of this merge.',
    )
  }
}
