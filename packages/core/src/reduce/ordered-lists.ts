// Gives the members of ordered lists the positions that an action implies.
import type { Graph, Target } from '../actions/action.js'
import { faultAt } from '../actions/paths.js'
import type { Column, ForeignKey, Relation } from '../schema/model.js'
import type { Editor } from '../state/editor.js'
import { addCandidate } from '../state/members.js'
import { membersInOrder, positionOf, risingPositions } from '../state/positions.js'
import { areSameParent } from '../state/references.js'
import { isColumnExpired, isLinkTrusted } from '../state/state.js'
import { isColumnEdited, isLinkEdited, parentIn, type Tracked } from '../state/tracked.js'
import { isAtomic } from '../values/atomic.js'
import { setColumns } from './columns.js'

interface GivenList {
  readonly foreignKey: ForeignKey
  readonly owner: number
  /** The members that the data gives, by the relation with all of them or by those with one subtype. */
  readonly orders: Map<Relation, number[]>
}

/** Once a graph is linked: stores the order of its lists, and sends last the members that it linked in other ways. */
export function orderLists(
  editor: Editor,
  graph: Graph,
  slots: readonly number[],
  slotsOf: (editor: Editor, targets: readonly Target[], slots: readonly number[]) => number[],
): void {
  if (!editor.state.model.hasOrderedLists) return
  const given = new Set<string>()
  const lists = new Map<string, GivenList>()
  graph.objects.forEach(({ values, links = {} }, index) => {
    const { entity, slot } = editor.get(slots[index]!)
    for (const { position } of entity.foreignKeys)
      if (position && Object.hasOwn(values, position.name)) given.add(cellName(slot, position))
    for (const [name, targets] of Object.entries(links)) {
      const relation = entity.fields.get(name) as Relation
      const { toMany, side } = relation
      const { foreignKey } = side
      if (!toMany || foreignKey?.position === undefined) continue
      const members = [...new Set(slotsOf(editor, (targets ?? []) as Target[], slots))]
      const listName = `${slot} ${side.index}`
      const list = lists.get(listName) ?? { foreignKey, owner: slot, orders: new Map<Relation, number[]>() }
      if ([...list.orders.values()].some((earlier) => contradict(earlier, members))) {
        const problem = 'the data holds these members twice, in different orders.'
        throw faultAt(graph, index, { code: 'merge-conflict', entity, attribute: name, problem })
      }
      list.orders.set(relation, members)
      lists.set(listName, list)
    }
  })
  const joined = settleMoves(editor, given)
  // Links are not made in the order of the data, which is the one that counts.
  for (const slot of joined.size > 1 ? slots : []) {
    for (const foreignKey of editor.get(slot).entity.foreignKeys) {
      if (foreignKey.position && joined.delete(cellName(slot, foreignKey.position)))
        addCandidate(editor, parentIn(editor.get(slot).values, foreignKey)!, foreignKey.side, slot)
    }
  }
  for (const list of lists.values()) storeOrder(editor, list.foreignKey, list.owner, wholeOrder(editor, list))
}

/** Whether the members that both have are in different orders. */
function contradict(a: readonly number[], b: readonly number[]): boolean {
  const [inA, inB] = [new Set(a), new Set(b)]
  const common = a.filter((slot) => inB.has(slot))
  return b.filter((slot) => inA.has(slot)).some((slot, at) => slot !== common[at])
}

/** Where only the members of a subtype are given, they trade places with each other. */
function wholeOrder(editor: Editor, { foreignKey, owner, orders }: GivenList): number[] {
  const whole = orders.get(foreignKey.side.relation!)
  if (whole !== undefined) return whole
  let order = membersInOrder(editor.state, editor.get(owner), foreignKey).map(({ slot }) => slot)
  const held = new Set(order)
  for (const part of orders.values()) {
    const moving = new Set(part.filter((slot) => held.has(slot)))
    const next = moving.values()
    order = order.map((slot) => (moving.has(slot) ? next.next().value! : slot))
  }
  return order
}

function cellName(slot: number, { index }: Column): string {
  return `${slot} ${index}`
}

/**
 * A position means nothing in another list, so a member that has changed its owner gives it up, unless it is among the
 * cells that were `given`. Returns the cells of those that have an owner now.
 */
export function settleMoves(editor: Editor, given?: ReadonlySet<string>): Set<string> {
  const [seen, joined] = [new Set(given), new Set<string>()]
  for (const { slot, foreignKey, from } of editor.unsettled.moved.splice(0)) {
    const position = foreignKey.position!
    const name = cellName(slot, position)
    const member = editor.get(slot)
    const to = parentIn(member.values, foreignKey)
    if (seen.size === seen.add(name).size || isSameOwner(editor, foreignKey, from, to)) continue
    if (to === undefined) {
      editor.setCell(slot, position.index, member.stored?.[position.index])
      continue
    }
    joined.add(name)
    const wasGivenEarlier =
      from === undefined && member.values[position.index] !== member.stored?.[position.index]
    if (wasGivenEarlier) continue
    editor.setCell(slot, position.index, undefined)
    if (isColumnExpired(editor.state, member, position)) editor.force(slot, position)
  }
  return joined
}

function isSameOwner(
  editor: Editor,
  foreignKey: ForeignKey,
  a: number | undefined,
  b: number | undefined,
): boolean {
  if (a === undefined || b === undefined || a === b) return a === b
  return areSameParent(editor.state, foreignKey, editor.get(a), editor.get(b))
}

function storeOrder(editor: Editor, foreignKey: ForeignKey, owner: number, slots: readonly number[]): void {
  const position = foreignKey.position!
  const members = slots
    .map((slot) => editor.get(slot))
    .filter((member) => parentIn(member.values, foreignKey) === owner)
  const isKnown = (member: Tracked): boolean =>
    isLinkTrusted(editor.state, member, foreignKey) && !isColumnExpired(editor.state, member, position)
  const staysPut = (member: Tracked): boolean =>
    isKnown(member) && !isLinkEdited(member, foreignKey) && !isColumnEdited(member, position)
  // Ties and NULLs are left alone for as long as the order is the one that they read in.
  if (members.every(staysPut) && isShownOrder(editor, foreignKey, owner, members)) return

  const shown = members.map((member) =>
    isAtomic(member.values[position.index]) ? undefined : (positionOf(member, position) ?? undefined),
  )
  let positions = risingPositions(position, shown)
  if (shown.some((each, at) => each !== undefined && each !== positions[at])) {
    // They contradict the order. Those of the rows are then the ones to keep, since they cost no write.
    const stored = members.map((member) =>
      isKnown(member) && parentIn(member.stored, foreignKey) === owner
        ? ((member.stored![position.index] as number | null) ?? undefined)
        : undefined,
    )
    positions = risingPositions(position, stored)
  }
  const isNewList = editor.get(owner).stored === undefined
  members.forEach((member, at) => {
    const mayStay = member.stored !== undefined && isKnown(member) && !isLinkEdited(member, foreignKey)
    const stays = mayStay && member.stored![position.index] === positions[at]
    setColumns(editor, member.slot, { [position.name]: positions[at]! })
    // See `isPlacedByOrder`.
    if (stays) editor.unforce(member.slot, position)
    else if (!isNewList) editor.force(member.slot, position)
  })
}

function isShownOrder(
  editor: Editor,
  foreignKey: ForeignKey,
  owner: number,
  members: readonly Tracked[],
): boolean {
  const listed = new Set(members.map(({ slot }) => slot))
  return membersInOrder(editor.state, editor.get(owner), foreignKey)
    .filter(({ slot }) => listed.has(slot))
    .every(({ slot }, at) => slot === members[at]!.slot)
}

/** Journals a member as it was before the flush numbered it, so that a new one goes last again after a rollback. */
export function journalMember(editor: Editor, { slot, entity, stored, values }: Tracked): void {
  const numbered = entity.foreignKeys.flatMap(({ position }) =>
    position && stored === undefined && values[position.index] === undefined
      ? [[position.index, editor.get(slot).values[position.index]] as const]
      : [],
  )
  for (const [index] of numbered) editor.setCell(slot, index, undefined)
  editor.journal(slot)
  for (const [index, position] of numbered) editor.setCell(slot, index, position)
}
