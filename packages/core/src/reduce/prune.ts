import { chainOf, itemsOf } from '../collections/chain.js'
import { HashMap } from '../collections/hash-map.js'
import { Vector } from '../collections/vector.js'
import { editedPairs } from '../state/changed.js'
import type { Editor } from '../state/editor.js'
import { byStoredKey } from '../state/identity.js'
import { changeState } from '../state/lifecycle.js'
import { candidatesOf, keepCandidates } from '../state/members.js'
import { putPair } from '../state/pairs.js'
import { remember } from '../state/reference-index.js'
import { keptSpellings } from '../state/spellings.js'
import type { Journal, State } from '../state/state.js'
import { blankCells, EXPIRED, hasEdits, NEVER_LOADED, parentIn, type Tracked } from '../state/tracked.js'

/** Builds the indexes anew from the objects that stay, so that nothing refers to the others any more. */
export function prune(editor: Editor, named: readonly Tracked[]): void {
  const old = { ...editor.state }
  const all = old.objects.values()
  const kept = keptSlots(old, all, named)
  // A parent that is dropped stays as a stub, for the sake of the link.
  const stubs = new Set<number>()
  for (const slot of kept)
    for (const parent of parentsOf(old.objects.get(slot)!)) if (!kept.has(parent)) stubs.add(parent)
  if (all.every(({ slot, state }) => kept.has(slot) || (stubs.has(slot) && state === 'stub'))) return

  const staying = all.filter(({ slot }) => kept.has(slot) || stubs.has(slot))
  const journals = keptJournals([...old.savepoints, old.journal], kept)
  editor.assign({
    objects: Vector.empty,
    identities: Vector.empty,
    pairs: Vector.empty,
    names: HashMap.empty,
    referenced: HashMap.empty,
    lookups: HashMap.empty,
    touched: chainOf([...new Set(itemsOf(old.touched))].filter((slot) => kept.has(slot))),
    viewReads: chainOf(itemsOf(old.viewReads).filter(([slot]) => kept.has(slot) || stubs.has(slot))),
    journal: journals.pop()!,
    savepoints: journals,
  })
  for (const object of staying) {
    const copy = editor.put(object.copy(editor.owner))
    if (stubs.has(copy.slot)) reduceToStub(copy)
    if (copy.identity !== undefined && byStoredKey(old, copy.entity, copy.identity)?.slot === copy.slot)
      editor.identify(copy, copy.identity)
    for (const cells of ['stored', 'values'] as const) remember(editor, copy, cells)
  }
  editor.assign({ spellings: keptSpellings(editor.state, editor.owner) })
  for (const [ref, slots] of old.names.entries()) {
    if (typeof slots === 'number' ? kept.has(slots) : slots.some((slot) => kept.has(slot)))
      editor.name(ref as string, slots)
  }
  for (const pairs of old.pairs.values()) {
    for (const pair of pairs.entries().values())
      if (pair.slots.every((slot) => kept.has(slot))) putPair(editor, pair)
  }
  for (const object of staying) {
    for (const side of object.entity.allSides) {
      const keepsLinks = side.end === undefined || kept.has(object.slot)
      const candidates = candidatesOf(object, side)
      if (candidates.length === 0 || (keepsLinks && candidates.every((slot) => kept.has(slot)))) continue
      keepCandidates(editor, object.slot, side, ({ slot }) => kept.has(slot)).loadedAt = NEVER_LOADED
    }
  }
}

function parentsOf({ entity, values, stored }: Tracked): number[] {
  const parents: number[] = []
  for (const foreignKey of entity.foreignKeys) {
    const now = parentIn(values, foreignKey)
    const before = parentIn(stored, foreignKey)
    if (now !== undefined) parents.push(now)
    if (before !== undefined && before !== now) parents.push(before)
  }
  return parents
}

function keptSlots(state: State, all: readonly Tracked[], named: readonly Tracked[]): Set<number> {
  const kept = new Set(named.map(({ slot }) => slot))
  for (const object of all) {
    if (object.marked || (hasEdits(object) && !object.wasDeleted)) kept.add(object.slot)
    for (const members of object.members ?? [])
      if (members?.displacedBy !== undefined) kept.add(object.slot).add(members.displacedBy)
  }
  for (const pair of editedPairs(state)) for (const slot of pair.slots) kept.add(slot)
  // A rollback puts back the links that the journal has, and takes their keys from parents that are new.
  const journaled = new Map<number, Tracked[]>()
  for (const entry of itemsOf(state.journal.objects))
    if (journaled.get(entry.slot)?.push(entry) === undefined) journaled.set(entry.slot, [entry])
  // Read again under its new key, a row would not know the old one.
  for (const [slot, entries] of journaled) {
    const { identity } = state.objects.get(slot)!
    if (entries.some((entry) => entry.stored !== undefined && entry.identity !== identity)) kept.add(slot)
  }
  for (const slot of kept) {
    const entries = journaled.get(slot)
    if (entries === undefined) continue
    const current = parentsOf(state.objects.get(slot)!)
    for (const parent of entries.flatMap(parentsOf)) {
      const isNew = journaled.get(parent)?.[0]!.stored === undefined && journaled.has(parent)
      if (state.objects.get(parent) !== undefined && (isNew || !current.includes(parent))) kept.add(parent)
    }
  }
  return kept
}

/** A part that loses all its entries stays as an empty one, since it still tells that the transaction has written. */
function keptJournals(journals: readonly Journal[], kept: ReadonlySet<number>): Journal[] {
  const rebuilt: Journal[] = []
  journals.forEach((journal, at) => {
    const [old, earlier] = [journals[at - 1], rebuilt[at - 1]]
    const objects = itemsOf(journal.objects, old?.objects).filter(({ slot }) => kept.has(slot))
    const pairs = itemsOf(journal.pairs, old?.pairs).filter(({ slots }) =>
      slots.every((slot) => kept.has(slot)),
    )
    rebuilt.push({
      objects:
        journal.objects === old?.objects
          ? earlier?.objects
          : { owner: undefined, items: objects, earlier: earlier?.objects },
      pairs:
        journal.pairs === old?.pairs
          ? earlier?.pairs
          : { owner: undefined, items: pairs, earlier: earlier?.pairs },
    })
  })
  return rebuilt
}

function reduceToStub(object: Tracked): void {
  const cells = blankCells(object.entity)
  for (const { index } of [...object.entity.key, ...object.entity.referenced.flat()])
    cells[index] = object.stored![index]
  if (object.state !== 'stub') changeState(object, 'prune')
  object.values = object.stored = cells
  object.epoch = EXPIRED
  object.wasDeleted = false
  object.journaled = 0
  object.origin = object.expired = object.reads = undefined
}
