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

/** Once a graph is linked: stores the order of its lists, and sends last the members that it linked in other ways. */
export function orderLists(
  editor: Editor,
  graph: Graph,
  slots: readonly number[],
  slotsOf: (editor: Editor, targets: readonly Target[], slots: readonly number[]) => number[],
): void {
  if (!editor.state.model.hasOrderedLists) return
  const given = new Set<string>()
  const lists = new Map<string, { foreignKey: ForeignKey; owner: number; members: number[] }>()
  graph.objects.forEach(({ values, links = {} }, index) => {
    const { entity, slot } = editor.get(slots[index]!)
    for (const { position } of entity.foreignKeys)
      if (position && Object.hasOwn(values, position.name)) given.add(cellName(slot, position))
    for (const [name, targets] of Object.entries(links)) {
      const { toMany, side } = entity.fields.get(name) as Relation
      const { foreignKey } = side
      if (!toMany || foreignKey?.position === undefined) continue
      const members = [...new Set(slotsOf(editor, (targets ?? []) as Target[], slots))]
      const listName = `${slot} ${side.index}`
      if (lists.get(listName)?.members.some((member, at) => member !== members[at])) {
        const problem = 'the data holds this object twice, with its members in different orders.'
        throw faultAt(graph, index, { code: 'merge-conflict', entity, attribute: name, problem })
      }
      lists.set(listName, { foreignKey, owner: slot, members })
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
  for (const { foreignKey, owner, members } of lists.values()) storeOrder(editor, foreignKey, owner, members)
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
  members.forEach(({ slot }, at) => setColumns(editor, slot, { [position.name]: positions[at]! }))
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
