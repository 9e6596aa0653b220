// A merge with `load: false`: the data is taken as what the database holds.
import type { MergePayload } from '../actions/action.js'
import { faultAt } from '../actions/paths.js'
import type { Relation } from '../schema/model.js'
import type { Editor } from '../state/editor.js'
import { holderOf, identityIn } from '../state/identity.js'
import { rebase, resolveParents, takeNewRow } from '../state/rows.js'
import { isColumnExpired } from '../state/state.js'
import { slotsOfTargets } from './build.js'
import { confirmMembers, confirmPair } from './load.js'
import { type Match, readDrafts } from './merge-match.js'
import { nameResult } from './merge.js'

export function mergeClean(editor: Editor, payload: MergePayload): void {
  const matches = readDrafts(editor, payload, () => true)
  const slots = matches.map((match, index) => {
    const { links } = payload.objects[index]!
    for (const name in links) {
      const { kind, side } = match.entity.fields.get(name) as Relation
      if (kind === 'belongsTo' && links[name] === null)
        for (const column of side.foreignKey!.cleared) match.cells[column.index] = null
    }
    if (identityIn(match.cells, match.entity.key) !== undefined) return stamp(editor, match)
    const problem =
      'load: false takes only objects that have a row, and this one has no key. Merge it without that option.'
    throw faultAt(payload, index, { code: 'not-persisted', entity: match.entity, problem })
  })
  payload.objects.forEach(({ links }, index) => {
    for (const name in links) {
      const { kind, side } = matches[index]!.entity.fields.get(name) as Relation
      if (kind === 'belongsTo') continue
      const members = new Set(slotsOfTargets(editor, links[name]!, slots))
      if (side.end !== undefined)
        for (const member of members) confirmPair(editor, side.end, slots[index]!, member)
      confirmMembers(editor, slots[index]!, side, (member) => members.has(member.slot))
    }
  })
  if (slots.length > 0) nameResult(editor, payload, slots[0]!)
}

/** A column that the data does not give is expired, unless the object had it. */
function stamp(editor: Editor, { entity, cells }: Match): number {
  const holder = holderOf(editor.state, entity, identityIn(cells, entity.key)!)
  const given = entity.columns.filter((column) => cells[column.index] !== undefined)
  const isNew = holder?.state !== 'persistent'
  const expired = entity.columns.filter(
    (column) => !given.includes(column) && (isNew || isColumnExpired(editor.state, holder, column)),
  )
  if (!isNew) {
    for (const { index } of entity.columns)
      if (cells[index] === undefined) cells[index] = holder.stored![index]
    resolveParents(editor, entity, cells)
    rebase(editor, holder.slot, cells, (column) => given.includes(column))
  }
  const object = isNew ? takeNewRow(editor, entity, cells, holder) : editor.edit(holder.slot)
  object.epoch = editor.state.epoch
  object.expired = expired.length > 0 ? expired : undefined
  return object.slot
}
