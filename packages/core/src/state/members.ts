import { itemsOf } from '../collections/chain.js'
import type { Relation, Side } from '../schema/model.js'
import { persistentTwin } from './detached-pairs.js'
import type { Editor } from './editor.js'
import { NO_OTHER_ROWS } from './identity.js'
import { pairFrom } from './pairs.js'
import { objectAt, type State } from './state.js'
import { heldBy, isOf } from './subtypes.js'
import { EXPIRED, isSoftDeleted, type Members, NEVER_LOADED, parentIn, type Tracked } from './tracked.js'

const SLACK = 32
const SHORT = 8
const NO_SLOTS: number[] = []

/** Each slot once, whether or not it is still linked. */
export function candidatesOf(owner: Tracked, side: Side): readonly number[] {
  const members = owner.members?.[side.index]
  const slots = itemsOf(members)
  if (members?.highest !== Infinity) return slots
  // In an ordered list the last link counts, since each one appends.
  return side.foreignKey?.position ? [...new Set(slots.toReversed())].reverse() : [...new Set(slots)]
}

export function isLinked(state: State, owner: number, side: Side, member: Tracked): boolean {
  if (side.end === undefined) return member.values[side.foreignKey!.cell] === owner
  return pairFrom(state, side.end, owner, member.slot)?.present === true
}

export function isStoredMember(state: State, owner: number, side: Side, member: Tracked): boolean {
  if (side.end === undefined) return member.stored?.[side.foreignKey!.cell] === owner
  const pair = pairFrom(state, side.end, owner, member.slot)
  return pair !== undefined && pair.stored !== false
}

/** The members that the session knows of. For a collection that is not loaded there may be more. */
export function membersOf(state: State, owner: Tracked, side: Side, withDeleted = false): Tracked[] {
  const slots = candidatesOf(owner, side)
  const members = new Array<Tracked>(slots.length)
  let count = 0
  for (let at = 0; at < slots.length; at++) {
    const member = objectAt(state, slots[at]!)
    if (!withDeleted && isSoftDeleted(member)) continue
    if (isLinked(state, owner.slot, side, member) && isShown(state, owner, side, member))
      members[count++] = member
  }
  if (count < slots.length) members.length = count
  return members
}

/** Expiry takes from a collection the members that the database does not have. No row is shown twice. */
export function isShown(state: State, owner: Tracked, side: Side, member: Tracked): boolean {
  if (member.state === 'transient')
    return owner.stored === undefined || owner.state === 'detached' || member.epoch === state.epoch
  if (member.state === 'deleted') return isFresh(state, owner, side)
  const twin = persistentTwin(state, member)
  if (twin !== undefined && isLinked(state, owner.slot, side, twin)) return false
  return !member.wasDeleted || owner.wasDeleted
}

/** The objects that a relation is known to hold. */
export function relatedTo(state: State, object: Tracked, relation: Relation, withDeleted = false): Tracked[] {
  if (relation.kind !== 'belongsTo')
    return heldBy(relation, membersOf(state, object, relation.side, withDeleted))
  const slot = parentIn(object.values, relation.side.foreignKey!)
  const parent = slot === undefined ? undefined : objectAt(state, slot)
  return parent === undefined || parent.state === 'stub' || (!withDeleted && isSoftDeleted(parent))
    ? []
    : [parent]
}

/**
 * Visits what follows an object into a session along save-update: the related objects that are outside it, and the
 * stored ones that were unlinked while it was away.
 */
export function forEachSavedWith(state: State, object: Tracked, visit: (other: Tracked) => void): void {
  for (const { cascade, kind, side, targetSubtype } of object.entity.relations) {
    if (!cascade.saveUpdate) continue
    if (kind === 'belongsTo') {
      const parent = outsiderAt(state, parentIn(object.values, side.foreignKey!))
      if (parent !== undefined) visit(parent)
      const former = outsiderAt(state, parentIn(object.stored, side.foreignKey!))
      if (former?.state === 'detached') visit(former)
      continue
    }
    for (const slot of candidatesOf(object, side)) {
      const member = outsiderAt(state, slot)
      if (member === undefined || !isOf(member, targetSubtype)) continue
      const isFormer =
        member.state === 'detached' &&
        object.stored !== undefined &&
        isStoredMember(state, object.slot, side, member)
      if (isFormer || (isLinked(state, object.slot, side, member) && isShown(state, object, side, member)))
        visit(member)
    }
  }
}

function outsiderAt(state: State, slot: number | undefined): Tracked | undefined {
  const object = slot === undefined ? undefined : objectAt(state, slot)
  return (object?.state === 'transient' || object?.state === 'detached') && !object.wasDeleted
    ? object
    : undefined
}

export function wasEverLoaded(owner: Tracked, side: Side): boolean {
  return (
    owner.stored === undefined || (owner.members?.[side.index]?.loadedAt ?? NEVER_LOADED) !== NEVER_LOADED
  )
}

/** Loaded, and not expired since. An object without a row has no members but the known ones. */
export function isFresh(state: State, owner: Tracked, side: Side, withDeleted = false): boolean {
  if (owner.stored === undefined) return true
  if (owner.members?.[side.index]?.loadedAt !== state.epoch) return false
  if (!withDeleted || side.member.softDelete === undefined) return true
  return (
    (state.lookups.get(deletedMembersName(owner, side)) ?? state.lookups.get(NO_OTHER_ROWS)) !== undefined
  )
}

/** The entry of `State.lookups` which says that a collection has no soft-deleted members but the known ones. */
export function deletedMembersName({ entity, identity }: Tracked, side: Side): string {
  return `${entity.index}/members ${side.index}/${identity}`
}

/** Fresh, and every stored member is in the session, so that editing the members accounts for every row. */
export function isComplete(state: State, owner: Tracked, side: Side, withDeleted = false): boolean {
  if (!isFresh(state, owner, side, withDeleted)) return false
  if (!state.hasDetached || owner.stored === undefined) return true
  return candidatesOf(owner, side).every((slot) => {
    const member = objectAt(state, slot)
    return (
      member.state !== 'detached' || member.wasDeleted || !isStoredMember(state, owner.slot, side, member)
    )
  })
}

export function editMembers(editor: Editor, slot: number, side: Side): Members {
  const all = (editor.edit(slot).members ??= side.owner.allSides.map(() => undefined))
  const members = all[side.index]
  if (members?.owner === editor.owner) return members
  return (all[side.index] = {
    owner: editor.owner,
    // A short list is shared and copied to grow, which is smaller than a chain.
    items: members === undefined ? NO_SLOTS : members.count <= SHORT ? members.items : [],
    earlier:
      members === undefined || members.count <= SHORT
        ? undefined
        : members.items.length > 0
          ? members
          : members.earlier,
    count: members?.count ?? 0,
    highest: members?.highest ?? -1,
    compactAt: members?.compactAt ?? SLACK,
    loadedAt: members?.loadedAt ?? NEVER_LOADED,
    displacedBy: members?.displacedBy,
  })
}

/** Notes that `member` points at `owner`. The link itself must be in place already. */
export function addCandidate(editor: Editor, owner: number, side: Side, member: number): void {
  const members = editMembers(editor, owner, side)
  if (members.count <= SHORT) members.items = withItem(members.items, member)
  else members.items.push(member)
  members.highest = member > members.highest ? member : Infinity
  if (++members.count >= members.compactAt) compact(editor, owner, side)
}

/** Forgets former members, so that readers need not pass over them. It is due again once there are twice as many. */
function compact(editor: Editor, owner: number, side: Side): void {
  const members = keepCandidates(editor, owner, side, () => true)
  members.compactAt = 2 * members.count + SLACK
}

/** After a collection has lost `count` members at once. */
export function compactIfMany(editor: Editor, owner: number, side: Side, count: number): void {
  if (count > SLACK) compact(editor, owner, side)
}

function withItem(items: readonly number[], item: number): number[] {
  const longer = new Array<number>(items.length + 1)
  for (let at = 0; at < items.length; at++) longer[at] = items[at]!
  longer[items.length] = item
  return longer
}

/** Drops repeats, objects that are neither linked nor stored as members, and those that `keep` refuses. */
export function keepCandidates(
  editor: Editor,
  owner: number,
  side: Side,
  keep: (member: Tracked) => boolean,
): Members {
  const { state } = editor
  const slots = candidatesOf(editor.get(owner), side).filter((slot) => {
    const member = state.objects.get(slot)
    return (
      member !== undefined &&
      (isLinked(state, owner, side, member) || isStoredMember(state, owner, side, member)) &&
      keep(member)
    )
  })
  const members = editMembers(editor, owner, side)
  // The copy is of the exact size, where filter leaves room to grow.
  members.items = slots.slice()
  members.earlier = undefined
  members.count = slots.length
  members.highest = slots.reduce((highest, slot) => Math.max(highest, slot), -1)
  return members
}

export function expireMembers(editor: Editor, slot: number, side: Side): void {
  if ((editor.get(slot).members?.[side.index]?.loadedAt ?? NEVER_LOADED) > EXPIRED)
    editMembers(editor, slot, side).loadedAt = EXPIRED
}
