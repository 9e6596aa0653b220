// Nothing changes that the allow list does not give. This compares the session before and after a merge, so it
// holds however a change came about.
import { HashMap } from '../collections/hash-map.js'
import { displacementProblem } from '../plan/one-to-one.js'
import {
  type Column,
  type Entity,
  type ForeignKey,
  type JoinEnd,
  oppositeSide,
  type Side,
} from '../schema/model.js'
import { identityIn } from '../state/identity.js'
import { candidatesOf, isLinked, membersOf } from '../state/members.js'
import { isHandedDown } from '../state/references.js'
import { disagreement } from '../state/shared-columns.js'
import { objectAt, type Pair, type State } from '../state/state.js'
import { owningRelation } from '../state/subtypes.js'
import { isInSession, parentIn, type Tracked } from '../state/tracked.js'
import type { Grants, Place } from './merge-grants.js'
import { type Matched, refuse } from './merge-guards.js'
import { ownColumns, unsharedColumns } from './merge-own-columns.js'

export interface Effect {
  readonly before: State
  readonly after: State
  readonly matched: Matched
  /** The object of each draft. */
  readonly slots: readonly number[]
  readonly places: readonly Place[]
  readonly grants: Grants
}

/** Each object that differs, with its earlier copy unless it is new. */
export function changedObjects({ before, after }: Effect): [now: Tracked, was: Tracked | undefined][] {
  const changed: [Tracked, Tracked | undefined][] = []
  after.objects.diff(before.objects, (now, was) => changed.push([now!, was]))
  return changed
}

/** Each join row that was linked or unlinked. */
export function changedPairs({ before, after }: Effect): Pair[] {
  const changed: Pair[] = []
  after.pairs.diff(before.pairs, (pairs = HashMap.empty, earlier = HashMap.empty) =>
    pairs.diff(earlier, (now, was) => {
      if (now?.present !== was?.present) changed.push(now ?? { ...was!, present: false })
    }),
  )
  return changed
}

/** Throws `not-allowed` at the first cell, link, new row or removal that has no entry. */
export function checkEffect(effect: Effect): void {
  const changed = changedObjects(effect).filter(([now]) => now.state !== 'stub')
  const followers = cellsThatFollowKeys(effect, changed)
  for (const [now, was] of changed) {
    if (was === undefined ? !effect.grants.has(now.slot) : was.state !== now.state)
      deny(effect, now.slot, undefined, `it would add a ${now.entity.name}`)
    if (was === undefined || was.values === now.values) continue
    const isWritable = (column: Column): boolean =>
      effect.grants.lists(now.slot, column) || followers.has(cellName(now.slot, column))
    for (const foreignKey of now.entity.foreignKeys) checkLink(effect, now, was, foreignKey, isWritable)
    for (const column of now.entity.columns) {
      if (isChanged(now, was, column) && !isWritable(column) && !isGivenByLink(effect, now, was, column))
        denyCell(effect, now, column)
    }
  }
  for (const place of effect.places) checkNewRow(effect, place)
  for (const pair of changedPairs(effect)) checkPair(effect, pair)
}

function isChanged(now: Tracked, was: Tracked, { index }: Column): boolean {
  return now.values[index] !== was.values[index]
}

function cellName(slot: number, column: Column): string {
  return `${slot} ${column.index}`
}

/** Whether a listed relation gives the link that the object now has, or its having none. */
function isLinkGiven({ grants }: Effect, now: Tracked, was: Tracked, foreignKey: ForeignKey): boolean {
  const [parent, former] = [parentIn(now.values, foreignKey), parentIn(was.values, foreignKey)]
  if (parent !== undefined) return grants.links(parent, foreignKey.side, now.slot)
  return (
    was.marked ||
    grants.lists(now.slot, foreignKey.toParent) ||
    (former !== undefined && grants.removesFrom(former, foreignKey.side))
  )
}

function isListedMember({ grants }: Effect, member: Tracked, foreignKey: ForeignKey): boolean {
  const owner = parentIn(member.values, foreignKey)
  const { relation, narrowed } = foreignKey.side
  return owner !== undefined && [relation, ...narrowed].some((each) => grants.lists(owner, each))
}

function isGivenByLink(effect: Effect, now: Tracked, was: Tracked, column: Column): boolean {
  // A position goes with a place in a listed collection, and with a new link, which has its own check.
  const { orders } = column
  if (orders && (now.values[orders.cell] !== was.values[orders.cell] || isListedMember(effect, now, orders)))
    return true
  return column.foreignKeys.some((foreignKey) => {
    const isNull = ({ values }: Tracked): boolean => (values[column.index] ?? null) === null
    if (parentIn(now.values, foreignKey) === undefined && !isNull(now)) return false
    const given = isNull(was) ? unsharedColumns(foreignKey) : ownColumns(foreignKey)
    return given.includes(column) && isLinkGiven(effect, now, was, foreignKey)
  })
}

/**
 * Children keep their parent when its key changes. The search starts from the changes that the list gives, so that
 * rows in a ring cannot vouch for each other.
 */
function cellsThatFollowKeys(
  effect: Effect,
  changed: readonly [Tracked, Tracked | undefined][],
): Set<string> {
  const { before, after, grants } = effect
  const open: [Tracked, Column][] = []
  for (const [now, was] of changed) {
    for (const column of [...now.entity.key, ...now.entity.referenced.flat()]) {
      if (was === undefined || !isChanged(now, was, column)) continue
      if (grants.lists(now.slot, column) || isGivenByLink(effect, now, was, column)) open.push([now, column])
    }
  }
  const followers = new Set<string>()
  for (const [parent, keyColumn] of open) {
    for (const side of parent.entity.sides) {
      const column = side.foreignKey?.columns[side.references.indexOf(keyColumn)]
      if (column === undefined) continue
      for (const slot of candidatesOf(parent, side)) {
        const [child, was] = [objectAt(after, slot), before.objects.get(slot)]
        const staysLinked =
          was !== undefined &&
          isLinked(before, parent.slot, side, was) &&
          isLinked(after, parent.slot, side, child)
        if (!staysLinked || followers.has(cellName(slot, column))) continue
        followers.add(cellName(slot, column))
        if (isHandedDown(column)) open.push([child, column])
      }
    }
  }
  return followers
}

function checkLink(
  effect: Effect,
  now: Tracked,
  was: Tracked,
  foreignKey: ForeignKey,
  isWritable: (column: Column) => boolean,
): void {
  const { before, after, grants } = effect
  const { side, toParent, columns } = foreignKey
  const [parent, former] = [parentIn(now.values, foreignKey), parentIn(was.values, foreignKey)]
  if (parent === former) return
  const written = columns.filter((column) => isChanged(now, was, column))
  // A parent that was known only by its key has come into the session.
  const isSameRow =
    parent !== undefined && (former === undefined || objectAt(before, former).state === 'stub')
  if (isSameRow && written.length === 0) return
  const isByColumns = written.length > 0 && written.every(isWritable)
  if (!isByColumns && !isLinkGiven(effect, now, was, foreignKey)) {
    if (parent === undefined && side.relation?.kind === 'hasOne') denyDisplacing(effect, former!, foreignKey)
    denyCell(effect, now, written.find((column) => !isWritable(column)) ?? columns[0]!)
  }
  if (former === undefined) return
  const hadOwner = was.stored === undefined || parentIn(was.stored, foreignKey) !== undefined
  if (parent === undefined && hadOwner && !was.marked && !grants.removesFrom(former, side))
    denyOrphan(effect, now.slot, owningRelation(side, now))
  const isOwnLink = isByColumns || grants.lists(now.slot, toParent)
  if (!isOwnLink && !isHeld(after, former, side)) denyOrphan(effect, now.slot, toParent)
}

function isHeld(state: State, slot: number, side: Side): boolean {
  const object = objectAt(state, slot)
  return object.marked || membersOf(state, object, side).some(isInSession)
}

/** A new row has only listed values, and lies where the list lets it be made. */
function checkNewRow(effect: Effect, { index, owner }: Place): void {
  const { before, after, matched, slots, grants } = effect
  const object = objectAt(after, slots[index]!)
  if (before.objects.get(object.slot) !== undefined) return
  const { entity, slot } = object
  for (const name in matched.payload.objects[index]!.values) {
    const column = entity.fields.get(name) as Column
    if (!column.isKey && column !== entity.version && !grants.lists(slot, column))
      denyCell(effect, object, column)
  }
  if (owner === undefined) return
  const { kind, side, name } = owner.relation
  const own = objectAt(after, slots[owner.index]!)
  const [parent, member] = kind === 'belongsTo' ? [object, own] : [own, object]
  const isElsewhere =
    side.foreignKey !== undefined && disagreement(after, member, side.foreignKey) !== undefined
  if (isElsewhere || !isLinked(after, parent.slot, side, member))
    deny(effect, slot, undefined, `it would add a ${entity.name} outside ${place(own.entity, name)}`)
}

function checkPair(effect: Effect, { join, slots, present }: Pair): void {
  const { after, grants } = effect
  const ends = join.ends.map((end) => ({ end, own: slots[end.position], other: slots[1 - end.position]! }))
  const isGiven = ends.some(({ end: { side }, own, other }) =>
    present ? grants.links(own, side, other) : grants.removesFrom(own, side),
  )
  if (!isGiven) deny(effect, slots[0], undefined, `it would change a link in ${join.table}`)
  for (const { end, own, other } of ends) {
    if (!present && !grants.removesFrom(own, end.side) && !isHeld(after, other, oppositeSide(end)))
      denyOrphan(effect, other, end.side.relation)
    if (present && grants.links(own, end.side, other)) checkSharedEnds(effect, end, own, other)
  }
}

/** A join row has one tenant for both of its ends, so with two it would link another row than the data names. */
function checkSharedEnds(
  effect: Effect,
  { join, position, side, columns }: JoinEnd,
  own: number,
  other: number,
): void {
  join.ends[1 - position]!.columns.forEach((name, at) => {
    const [mine, theirs] = [side.owner.key[columns.indexOf(name)], side.member.key[at]!]
    if (mine === undefined) return
    const first = identityIn(objectAt(effect.after, own).values, [mine])
    const second = identityIn(objectAt(effect.after, other).values, [theirs])
    if (first !== undefined && second !== undefined && first !== second)
      deny(effect, other, theirs.name, `it would link rows that differ in the ${name} that they share`)
  })
}

/** Names a place in the data, and never a key: the row may be another owner's. */
function deny(
  { matched, slots }: Effect,
  slot: number,
  attribute: string | undefined,
  change: string,
): never {
  const index = slots.indexOf(slot)
  const problem = `${change}, which the allow list of this merge does not give.`
  return refuse(matched, Math.max(index, 0), 'not-allowed', index < 0 ? undefined : attribute, problem)
}

function denyCell(effect: Effect, { slot, entity }: Tracked, { name }: Column): never {
  const whose = effect.slots.includes(slot) ? '' : "another row's "
  return deny(effect, slot, name, `it would change ${whose}${place(entity, name)}`)
}

function denyDisplacing(effect: Effect, parent: number, { side }: ForeignKey): never {
  const { after, matched, slots } = effect
  const keeper = membersOf(after, objectAt(after, parent), side).at(-1)?.slot
  const index = [parent, keeper].map((slot) => slots.indexOf(slot!)).find((each) => each >= 0)
  return refuse(matched, index ?? 0, 'not-allowed', undefined, displacementProblem(side))
}

/** Does nothing unless the relation deletes its orphans. */
function denyOrphan(effect: Effect, slot: number, owning: Side['relation']): void {
  if (!owning?.cascade.deleteOrphan) return
  const { target, entity, name } = owning
  deny(effect, slot, undefined, `it would delete a ${target.name} as an orphan of ${place(entity, name)}`)
}

function place(entity: Entity, attribute: string): string {
  return `${entity.name}.${attribute}`
}
