// A merge with `load: false`: the data is taken as what the database holds.
import type { MergePayload } from '../actions/action.js'
import { bindMerge, showsValuesOf } from '../actions/reads.js'
import { namesOf, type Relation, type Side } from '../schema/model.js'
import type { Editor } from '../state/editor.js'
import { identityConflict, wasDeleted } from '../state/faults.js'
import { noteIncluded } from '../state/hidden.js'
import { byCurrentKey, byStoredKey, identityIn } from '../state/identity.js'
import { isComplete } from '../state/members.js'
import { rebase, resolveParents, takeNewRow } from '../state/rows.js'
import { isColumnExpired } from '../state/state.js'
import { hasField, isOf } from '../state/subtypes.js'
import type { Cell } from '../state/tracked.js'
import { noteIfView } from '../state/views.js'
import { sameValue, type Stored } from '../values/stored.js'
import { nameLineage, slotsOfTargets } from './build.js'
import { doubtOtherHolders, takeReferences } from './load-references.js'
import { confirmMembers, confirmPair } from './load.js'
import { DIFFERENT_COPIES, refuse } from './merge-guards.js'
import { type DraftMatch, readDrafts } from './merge-match.js'
import { objectsRead } from './merge-reads.js'
import { nameResult } from './merge.js'
import { checkSubtypeOfMatch, fillSubtype } from './subtypes.js'

export function mergeClean(editor: Editor, given: MergePayload): void {
  const payload = bindMerge(editor.before, given)
  nameLineage(editor, payload)
  // A read that is up to date is taken in as any data is, which ends the expiry of its object.
  const outdated = new Map(
    [...objectsRead(editor.state, payload)].filter(
      ([index, object]) => object.wasDeleted || !showsValuesOf(payload.objects[index]!, object),
    ),
  )
  for (const object of outdated.values()) if (object.wasDeleted) throw wasDeleted(object)
  const matches = readDrafts(editor, payload, { has: () => true }, outdated)
  const copies = new Map<number, Cell[]>()
  const slots = matches.map((match, index) => {
    if (outdated.has(index)) return match.object!.slot
    const { links } = payload.objects[index]!
    for (const name in links) {
      const { kind, side } = match.entity.fields.get(name) as Relation
      if (kind !== 'belongsTo' || links[name] !== null) continue
      // A parent that is soft-deleted reads as null.
      if (side.owner.softDelete === undefined)
        for (const column of side.foreignKey!.cleared) match.cells[column.index] = null
    }
    if (identityIn(match.cells, match.entity.key) !== undefined) {
      if (match.entity.discriminator !== undefined) takeSubtype(editor, payload, index, match)
      const given = match.cells.slice()
      const slot = stamp(editor, match)
      const earlier = copies.get(slot) ?? given
      for (const { name, codec, index: at } of match.entity.columns) {
        if (
          given[at] === undefined ||
          sameValue(
            codec,
            (earlier[at] === undefined ? (earlier[at] = given[at]) : earlier[at]) as Stored,
            given[at] as Stored,
          )
        )
          continue
        refuse({ payload, matches }, index, 'merge-conflict', name, DIFFERENT_COPIES)
      }
      copies.set(slot, earlier)
      return slot
    }
    const problem =
      'load: false takes only objects that have a row, and this one has no key. Merge it without that option.'
    return refuse({ payload, matches }, index, 'not-persisted', undefined, problem)
  })
  payload.objects.forEach(({ links }, index) => {
    if (outdated.has(index)) return
    const lists = new Map<Relation, number[]>()
    for (const name in links) {
      const relation = matches[index]!.entity.fields.get(name) as Relation
      const { kind, side } = relation
      for (const other of side.references === side.owner.key
        ? []
        : slotsOfTargets(editor, links[name]!, slots)) {
        const { stored } = editor.get(kind === 'belongsTo' ? other : slots[index]!)
        if (identityIn(stored ?? [], side.references) !== undefined) continue
        const problem = `this link is made by the ${namesOf(side.references).join(' and ')} of the ${side.owner.name}, and load: false cannot read that. Give it.`
        refuse({ payload, matches }, index, 'missing-value', name, problem)
      }
      if (kind !== 'belongsTo') lists.set(relation, slotsOfTargets(editor, links[name]!, slots))
    }
    for (const side of new Set([...lists.keys()].map(({ side }) => side)))
      takeMembers(
        editor,
        slots[index]!,
        side,
        [...lists].filter(([relation]) => relation.side === side),
      )
  })
  if (slots.length > 0) nameResult(editor, payload, slots)
}

/** A collection of one subtype says nothing of the other members, so alone it does not make its side loaded. */
function takeMembers(
  editor: Editor,
  owner: number,
  side: Side,
  lists: readonly [Relation, number[]][],
): void {
  const given = lists.map(([relation]) => relation)
  const members = new Set(lists.flatMap(([, slots]) => slots))
  const isWhole = (side.relation ? [side.relation] : side.narrowed).every((relation) =>
    given.includes(relation),
  )
  if (!isWhole && !isComplete(editor.state, editor.get(owner), side)) return
  if (side.end !== undefined) for (const member of members) confirmPair(editor, side.end, owner, member)
  confirmMembers(editor, owner, side, {
    confirms: (_, __, member) =>
      members.has(member.slot) || !given.some(({ targetSubtype }) => isOf(member, targetSubtype)),
  })
}

function takeSubtype(
  { state }: Editor,
  payload: MergePayload,
  index: number,
  { entity, cells }: DraftMatch,
): void {
  const held = byStoredKey(state, entity, identityIn(cells, entity.key)!)
  if (held?.state === 'persistent') checkSubtypeOfMatch(payload, index, held)
  else fillSubtype(state, payload, index, payload.objects[index]!.values, cells, false)
}

/** A column that the data does not give is expired, unless the object had it. A hidden one is forgotten instead. */
function stamp(editor: Editor, { entity, cells }: DraftMatch): number {
  const mapped = byStoredKey(editor.state, entity, identityIn(cells, entity.key)!)
  const current = byCurrentKey(editor.state, entity, identityIn(cells, entity.key)!)
  if (current !== undefined && current.slot !== mapped?.slot) throw identityConflict(current)
  const previous = mapped?.stored
  const given = entity.columns.filter((column) => cells[column.index] !== undefined)
  const isNew = mapped?.state !== 'persistent'
  doubtOtherHolders(editor, entity, cells, mapped?.slot)
  const expired = entity.selected.filter(
    (column) => !given.includes(column) && (isNew || isColumnExpired(editor.state, mapped, column)),
  )
  if (!isNew) {
    for (const column of entity.columns) {
      if (given.includes(column) || (column.isHidden && isColumnExpired(editor.state, mapped, column)))
        continue
      cells[column.index] = mapped.stored![column.index]
    }
    resolveParents(editor, entity, cells)
    rebase(editor, mapped.slot, cells, (column) => given.includes(column))
  }
  const object = isNew ? takeNewRow(editor, entity, cells, mapped) : editor.edit(mapped.slot)
  object.epoch = editor.state.epoch
  noteIfView(editor, object.slot)
  noteIncluded(
    editor,
    given.filter((column) => hasField(object, column)),
  )
  object.expired = expired.length > 0 ? expired : undefined
  takeReferences(editor, object.slot, previous)
  return object.slot
}
