// Takes in the upserts of a flush that found their rows. Each counts as a row that was read, and then updated.
import type { FlushResults } from '../actions/action.js'
import { reviveCell } from '../actions/check-graph.js'
import { append } from '../collections/chain.js'
import type { WrittenPair } from '../plan/joins.js'
import type { Flush } from '../plan/planner.js'
import type { Editor } from '../state/editor.js'
import { foldInto } from '../state/fold.js'
import { indexPendingIdentity, moveChildren } from '../state/foreign-keys.js'
import { byStoredKey, identityIn } from '../state/identity.js'
import { isPairEdited, pairOf, putPair } from '../state/pairs.js'
import { rebase, resolveParents } from '../state/rows.js'
import { objectAt } from '../state/state.js'
import { blankCells, type Cell, EXPIRED, type Tracked } from '../state/tracked.js'
import { Mismatch, type Stored } from '../values/stored.js'
import { takeReferences } from './load-references.js'

export interface FoundRow {
  readonly step: number
  readonly before: readonly Cell[]
  readonly after: readonly Cell[]
}

/** By the slot of the upsert, in the order of the writes. */
export function foundRows({ plan, slots, state }: Flush, results: FlushResults): Map<number, FoundRow> {
  const found = new Map<number, FoundRow>()
  plan.steps.forEach((step, at) => {
    if (step.kind !== 'upsert') return
    const entity = state.model.entityNamed(step.entity)
    const columns = step.returning.map((name) => entity.columnNamed(name))
    const cellsOf = (row: readonly Stored[], start: number): Cell[] => {
      const cells = blankCells(entity)
      columns.forEach((column, place) => (cells[column.index] = reviveCell(column, row[start + place])))
      if (identityIn(cells, entity.key) === undefined) throw new Mismatch('expected a row with its key')
      return cells
    }
    results[at]?.slice(0, step.rows.length).forEach((row, place) => {
      if (row.length > columns.length)
        found.set(slots[at]![place]!, {
          step: at,
          after: cellsOf(row, 0),
          before: cellsOf(row, columns.length),
        })
    })
  })
  return found
}

/** For a change set: the found rows as they were before the flush, and the join rows that it added to them. */
export interface TakenRows {
  readonly read: readonly Tracked[]
  readonly pairs: readonly WrittenPair[]
}

/** Call it once the other rows are stored. `links` are the pairs that one of the upserts is an end of. */
export function takeFoundRows(
  editor: Editor,
  flush: Flush,
  found: ReadonlyMap<number, FoundRow>,
  links: readonly WrittenPair[],
): TakenRows {
  const { state } = editor
  const lastSteps = new Map(flush.slots.flatMap((slots, at) => slots.map((slot) => [slot, at] as const)))
  const targets = new Map<number, number>()
  // All have their keys before any link is looked up.
  for (const [slot, { after }] of found) {
    const { entity } = editor.get(slot)
    const mapped = byStoredKey(state, entity, identityIn(after, entity.key)!)
    if (mapped?.state === 'persistent') targets.set(slot, mapped.slot)
    else becomeStored(editor, slot, mapped)
  }
  const read = new Map<number, Tracked>()
  for (const [own, { step, before, after }] of found) {
    const slot = targets.get(own) ?? own
    const lastStep = found.has(slot) ? undefined : lastSteps.get(slot)
    if (lastStep !== undefined && lastStep > step) {
      editor.edit(slot).epoch = EXPIRED
      continue
    }
    if (lastStep === undefined && !read.has(slot)) {
      takeRow(editor, slot, before)
      read.set(slot, editor.get(slot).copy({}))
    }
    // A change set names the hidden columns that were written, though neither row has their values.
    const { entity, forced } = objectAt(flush.state, own)
    const untold = entity.hidden.filter(
      (column) => forced?.includes(column) && after[column.index] === undefined,
    )
    if (untold.length > 0) {
      const earlier = read.get(slot) ?? objectAt(flush.state, slot).copy({})
      earlier.forced = [...(earlier.forced ?? []), ...untold]
      read.set(slot, earlier)
    }
    editor.journal(slot)
    takeRow(editor, slot, after)
  }
  foldInto(editor, targets)
  const pairs = links.flatMap(({ pair: { join, slots } }) => {
    const pair = pairOf(state, join, [targets.get(slots[0]) ?? slots[0], targets.get(slots[1]) ?? slots[1]])!
    if (!isPairEdited(pair)) return []
    state.journal = { objects: state.journal.objects, pairs: append(state.journal.pairs, pair, editor.owner) }
    putPair(editor, { ...pair, stored: true, epoch: state.epoch })
    return [{ pair, stored: true }]
  })
  return { read: [...read.values()], pairs }
}

/** Its collections are not loaded, since the row may have had members all along. */
function becomeStored(editor: Editor, slot: number, stub: Tracked | undefined): void {
  const object = editor.edit(slot)
  object.stored = object.values
  object.forced = undefined
  editor.changeState(object, 'insert')
  editor.identify(object, identityIn(object.values, object.entity.key)!)
  if (stub !== undefined) moveChildren(editor, stub, slot)
  indexPendingIdentity(editor, slot)
}

function takeRow(editor: Editor, slot: number, row: readonly Cell[]): void {
  const [cells, previous] = [row.slice(), editor.get(slot).stored]
  resolveParents(editor, editor.get(slot).entity, cells)
  rebase(editor, slot, cells, () => true)
  const object = editor.edit(slot)
  object.epoch = editor.state.epoch
  object.expired = undefined
  if (object.entity.referenced.length > 0) takeReferences(editor, slot, previous)
}
