// What a flush does for ordered lists: it numbers the members that go last, and finds positions to pass through.
import type { Column, ForeignKey, Unique } from '../schema/model.js'
import type { Editor } from '../state/editor.js'
import { byStoredKey, isKnownMissing } from '../state/identity.js'
import { candidatesOf, isComplete } from '../state/members.js'
import type { Needs } from '../state/needs.js'
import { awaitsPosition, fits, membersInOrder, positionOf, risingPositions } from '../state/positions.js'
import { describeObject } from '../state/refs.js'
import { isColumnExpired, objectAt, type State } from '../state/state.js'
import {
  hasDeletedRow,
  isColumnEdited,
  isInSession,
  isLinkEdited,
  isSoftDeleted,
  parentIn,
  type Tracked,
} from '../state/tracked.js'
import { isAtomic } from '../values/atomic.js'
import type { Deletions } from './deletions.js'
import type { RowWrite } from './graph.js'
import type { Tables } from './tables.js'

/** The objects in the session, by the ordered lists that they can be members of. */
function byList(state: State, changed: readonly Tracked[]): Map<ForeignKey, Tracked[]> {
  const groups = new Map<ForeignKey, Tracked[]>()
  for (const { slot, entity } of state.model.hasOrderedLists ? changed : []) {
    const object = objectAt(state, slot)
    for (const foreignKey of entity.foreignKeys) {
      if (foreignKey.position === undefined || !isInSession(object)) continue
      if (groups.get(foreignKey)?.push(object) === undefined) groups.set(foreignKey, [object])
    }
  }
  return groups
}

/** The object under which the stored members of an owner are loaded. A detached owner has left, but its row has not. */
function holderOf(state: State, slot: number): Tracked {
  const owner = objectAt(state, slot)
  return owner.state === 'detached' ? (byStoredKey(state, owner.entity, owner.identity!) ?? owner) : owner
}

function askForList(state: State, slot: number, { side, position }: ForeignKey, needs: Needs): void {
  const owner = holderOf(state, slot)
  if (owner.stored === undefined || owner.wasDeleted) return
  if (owner.state === 'detached') {
    if (!isKnownMissing(state, owner.entity, owner.identity!)) needs.row(owner)
  } else if (!isComplete(state, owner, side)) {
    needs.members(side, owner)
  } else {
    for (const member of candidatesOf(owner, side).map((each) => objectAt(state, each))) {
      const isStale = member.state === 'persistent' && isColumnExpired(state, member, position!)
      if (isStale && parentIn(member.stored, side.foreignKey!) === owner.slot) needs.row(member)
    }
  }
}

/** Asks for the lists that a member is appended to, and those in which one may have to make way for another. */
export function askForLists(
  state: State,
  changed: readonly Tracked[],
  { toDelete }: Deletions,
  needs: Needs,
): void {
  for (const [foreignKey, objects] of byList(state, changed)) {
    const position = foreignKey.position!
    const owners = new Set<number>()
    const taken = new Set<string>()
    for (const object of objects) {
      const owner = parentIn(object.values, foreignKey)
      if (owner === undefined || toDelete.has(object.slot) || toDelete.has(owner)) continue
      if (isSoftDeleted(object)) continue
      if (awaitsPosition(object, position) || hasDeletedRow(object)) owners.add(owner)
      else if (isMoved(object, foreignKey)) taken.add(`${owner} ${positionOf(object, position)}`)
    }
    const mayNeedSpare = foreignKey.child.uniques.some((unique) => positionIn(unique) === position)
    for (const object of mayNeedSpare ? objects : []) {
      const owner = parentIn(object.stored, foreignKey)
      if (isMoved(object, foreignKey) && taken.has(`${owner} ${object.stored?.[position.index]}`))
        owners.add(owner!)
    }
    for (const owner of owners) askForList(state, owner, foreignKey, needs)
  }
}

function isMoved(object: Tracked, foreignKey: ForeignKey): boolean {
  return isLinkEdited(object, foreignKey) || isColumnEdited(object, foreignKey.position!)
}

/** Gives a position to each member that awaits one, and a reason to each whose position alone changes. */
export function givePositions(
  editor: Editor,
  changed: readonly Tracked[],
  { toDelete }: Deletions,
  reasons: Map<number, string>,
): void {
  const { state } = editor
  for (const [foreignKey, objects] of byList(state, changed)) {
    const position = foreignKey.position!
    const lists = new Map<number, Set<number>>()
    const moved = new Set<number>()
    yieldTakenPositions(editor, objects, foreignKey)
    for (const object of objects
      .filter(({ slot }) => !toDelete.has(slot))
      .map(({ slot }) => editor.get(slot))) {
      const owner = parentIn(object.values, foreignKey)
      moved.add(object.slot)
      if (!awaitsPosition(object, position)) continue
      if (owner !== undefined && !isSoftDeleted(object)) {
        const holder = holderOf(state, owner).slot
        lists.set(holder, (lists.get(holder) ?? new Set([holder])).add(owner))
      } else if (owner !== undefined || object.values[foreignKey.cell] === null) {
        editor.setCell(object.slot, position.index, positionOutsideList(object, position))
      }
    }
    for (const owners of lists.values()) {
      const members = [...owners]
        .flatMap((owner) => membersInOrder(state, editor.get(owner), foreignKey))
        .filter((member) => isInSession(member) && !toDelete.has(member.slot))
      for (const slot of numberLast(editor, position, members)) moved.add(slot)
    }
    for (const slot of moved) {
      const reason = reasonFor(state, editor.get(slot), foreignKey)
      if (reason !== undefined && !reasons.has(slot)) reasons.set(slot, reason)
    }
  }
}

/** A member that is restored goes last if another has taken its position meanwhile. */
function yieldTakenPositions(editor: Editor, objects: readonly Tracked[], foreignKey: ForeignKey): void {
  const position = foreignKey.position!
  const isBack = (member: Tracked): boolean => hasDeletedRow(member) && !isColumnEdited(member, position)
  const restored = objects.filter((object) => isBack(object) && !isSoftDeleted(object))
  for (const owner of new Set(restored.flatMap(({ values }) => parentIn(values, foreignKey) ?? []))) {
    const members = membersInOrder(editor.state, holderOf(editor.state, owner), foreignKey)
    const taken = new Set(
      members.filter((member) => !isBack(member)).map((member) => positionOf(member, position)),
    )
    for (const member of members.filter(isBack)) {
      const held = positionOf(member, position)
      if (typeof held === 'number' && taken.has(held)) editor.setCell(member.slot, position.index, undefined)
      taken.add(held)
    }
  }
}

function positionOutsideList({ stored }: Tracked, position: Column): number | null | undefined {
  const held = stored === undefined ? position.constantDefault : stored[position.index]
  if (held !== undefined) return held as number | null
  return position.nullable ? null : stored === undefined && position.databaseDefault ? undefined : 0
}

/** Numbers on from the highest position. A NULL reads last, so it needs a number too. Returns those that it changed. */
function numberLast(editor: Editor, position: Column, members: readonly Tracked[]): number[] {
  const numbered = members.filter((member) => typeof positionOf(member, position) === 'number')
  const rest = members.filter((member) => typeof positionOf(member, position) !== 'number')
  const held = numbered.map((member) => positionOf(member, position)!)
  let last = held.length === 0 ? -1 : held.reduce((a, b) => Math.max(a, b))
  // One that was the last already keeps its row as it is.
  const positions = rest.map((member, at) => {
    const { stored, values } = member
    const { cell } = position.orders!
    const old = stored !== undefined && stored[cell] === values[cell] ? stored[position.index] : undefined
    const mayStay = typeof old === 'number' && old > last && fits(position, old + rest.length - at)
    return (last = mayStay ? old : last + 1)
  })
  const all = [...numbered, ...rest]
  const wanted = fits(position, last)
    ? [...held, ...positions]
    : risingPositions(position, [...held, ...rest.map(() => undefined)])
  const changed = all.filter((member, at) => positionOf(member, position) !== wanted[at])
  all.forEach((member, at) => {
    if (positionOf(member, position) !== wanted[at]) editor.setCell(member.slot, position.index, wanted[at])
  })
  return changed.map(({ slot }) => slot)
}

function reasonFor(state: State, member: Tracked, foreignKey: ForeignKey): string | undefined {
  const owner = parentIn(member.values, foreignKey)
  if (owner === undefined || isLinkEdited(member, foreignKey)) return undefined
  const edited = member.entity.columns.filter((column) => isColumnEdited(member, column))
  return edited.length === 1 && edited[0] === foreignKey.position
    ? `moved within ${describeObject(objectAt(state, owner))}.${foreignKey.side.relation!.name}`
    : undefined
}

/** The position that a constraint keeps unique within each list. */
export function positionIn({ columns }: Unique): Column | undefined {
  return columns.find(({ orders }) => orders?.columns.some((column) => columns.includes(column)))
}

/** Positions beyond the end of each list, where a member can wait while another takes the one that it had. */
export class SparePositions {
  readonly #last = new Map<string, number>()

  constructor(private readonly tables: Tables) {}

  /** A function that takes one for the row. Undefined if none is known to be free. */
  for(row: RowWrite, position: Column): (() => number) | undefined {
    const { state } = this.tables
    const foreignKey = position.orders!
    const slot = parentIn(row.now, foreignKey)
    if (slot === undefined || isAtomic(row.values[position.name])) return undefined
    const owner = holderOf(state, slot)
    const name = `${owner.slot} ${foreignKey.side.index}`
    if (!this.#last.has(name)) {
      if (!isComplete(state, owner, foreignKey.side)) return undefined
      this.#last.set(name, this.#highest(owner, foreignKey))
    }
    if (!fits(position, this.#last.get(name)! + this.tables.byEntity.get(foreignKey.child)!.length))
      return undefined
    return () => this.#last.set(name, this.#last.get(name)! + 1).get(name)!
  }

  #highest(owner: Tracked, { side, position }: ForeignKey): number {
    let highest = -1
    for (const slot of candidatesOf(owner, side)) {
      const member = objectAt(this.tables.state, slot)
      for (const held of [member.stored?.[position!.index], positionOf(member, position!)])
        if (typeof held === 'number' && held > highest) highest = held
    }
    return highest
  }
}
