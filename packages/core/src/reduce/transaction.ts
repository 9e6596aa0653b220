// What a commit or a rollback means to the objects. Each costs what the transaction changed, not what is loaded.
import { itemsOf } from '../collections/chain.js'
import { HashMap } from '../collections/hash-map.js'
import { VarveError } from '../errors.js'
import { editedPairs, touchedObjects } from '../state/changed.js'
import type { Editor } from '../state/editor.js'
import { followColumns, indexPendingIdentity } from '../state/foreign-keys.js'
import { byStoredKey } from '../state/identity.js'
import { addCandidate } from '../state/members.js'
import { pairOf, putPair } from '../state/pairs.js'
import { rebase } from '../state/rows.js'
import { preferSpelling } from '../state/spellings.js'
import { EMPTY_JOURNAL, type Journal, type State } from '../state/state.js'
import { isColumnEdited, parentIn, type Tracked } from '../state/tracked.js'
import { leave, rejoinCollections, takeIdentity } from '../state/transitions.js'
import { expireViews } from '../state/views.js'
import { isAtomic } from '../values/atomic.js'
import { expungeAll } from './attach.js'
import { dropDisplacements, expireAll } from './expire.js'
import { forgetRow } from './identity.js'

/** An object whose edits cancelled out is clean again. So is one linked to a detached copy of the parent that it has. */
function dropEmptyEdits(editor: Editor): void {
  for (const slot of itemsOf(editor.state.touched)) {
    const object = editor.get(slot)
    const { values, stored, forced } = object
    if (values !== stored && stored !== undefined && forced === undefined && hasEmptyEdits(editor, object))
      editor.edit(slot).values = stored
  }
}

function hasEmptyEdits(editor: Editor, object: Tracked): boolean {
  const { values, entity } = object
  const stored = object.stored!
  return (
    entity.columns.every(({ index }) => values[index] === stored[index]) &&
    entity.foreignKeys.every((key) => {
      const parent = parentIn(values, key)
      if (values[key.cell] === stored[key.cell]) return true
      return object.state === 'persistent' && parent !== undefined && editor.get(parent).state === 'detached'
    })
  )
}

/** Empties the index of changed objects. */
export function clearTouched(editor: Editor): void {
  dropEmptyEdits(editor)
  editor.assign({
    touched: undefined,
    touchedPairs: undefined,
    hasUpserts: false,
    hasRestores: false,
    lookups: HashMap.empty,
  })
}

function endTransaction(editor: Editor): void {
  expireViews(editor)
  const { state } = editor
  const level = state.journal.objects === undefined ? state.level : state.level + 1
  editor.assign({
    transaction: undefined,
    lastFlush: undefined,
    journal: EMPTY_JOURNAL,
    formerVersions: HashMap.empty,
    savepoints: state.savepoints.length > 0 ? [] : state.savepoints,
    level,
  })
}

function detachDeleted(editor: Editor): void {
  for (const { slot } of itemsOf(editor.state.journal.objects))
    if (editor.state.objects.get(slot)?.state === 'deleted') leave(editor, slot)
}

export function commit(editor: Editor): void {
  const { state } = editor
  detachDeleted(editor)
  dropEmptyEdits(editor)
  editor.assign({ epoch: state.epoch + (state.settings.expireOnCommit ? 1 : 0), lookups: HashMap.empty })
  endTransaction(editor)
}

export function openSavepoint(editor: Editor): void {
  const { savepoints, journal, level } = editor.state
  editor.assign({ savepoints: [...savepoints, journal], level: level + 1 })
}

export function innermostSavepoint({ savepoints }: State): Journal {
  const journal = savepoints.at(-1)
  if (journal === undefined)
    throw new VarveError(
      'no-savepoint',
      'No savepoint is open. Call savepoint() first, or end the whole transaction.',
    )
  return journal
}

export function closeSavepoint(editor: Editor, rollBack: boolean): void {
  const journal = innermostSavepoint(editor.state)
  if (rollBack) {
    undoSince(editor, journal)
    editor.assign({ lastFlush: {} })
  }
  editor.assign({ savepoints: editor.state.savepoints.slice(0, -1), level: editor.state.level + 1 })
}

export function rollback(editor: Editor): void {
  undoSince(editor, EMPTY_JOURNAL)
  endTransaction(editor)
}

/** Unlike a rollback, it leaves the objects their unflushed edits, which they can take into another session. */
export function close(editor: Editor): void {
  detachDeleted(editor)
  unwrite(editor, EMPTY_JOURNAL)
  expungeAll(editor)
  // A stub stays behind, so nothing may be left waiting on it.
  for (const object of touchedObjects(editor.state))
    if (object.state === 'stub') dropDisplacements(editor, object)
  clearTouched(editor)
  editor.assign({ epoch: editor.state.epoch + 1 })
  endTransaction(editor)
}

function undoSince(editor: Editor, mark: Journal): void {
  for (const object of touchedObjects(editor.state)) {
    if (object.state === 'pending') leave(editor, object.slot)
    else if (object.marked) editor.edit(object.slot).marked = false
  }
  for (const slot of unwrite(editor, mark)) editor.touch(slot)
  // A link to an object that is transient again goes with that object.
  for (const pair of editedPairs(editor.state)) {
    const far = pair.editedFrom === 0 ? 1 : 0
    if (
      editor.get(pair.slots[far]).state === 'transient' &&
      editor.get(pair.slots[pair.editedFrom]).state === 'persistent'
    )
      putPair(editor, { ...pair, editedFrom: far })
  }
  expireAll(editor)
  clearTouched(editor)
}

/** Takes back what the flushes since `mark` wrote. Returns the slots of the objects that still have a row. */
function unwrite(editor: Editor, mark: Journal): number[] {
  const { state } = editor
  const oldest = new Map<number, Tracked>()
  const journaled = itemsOf(state.journal.objects, mark.objects).filter(
    ({ slot }) => state.objects.get(slot) !== undefined,
  )
  for (const entry of journaled) if (!oldest.has(entry.slot)) oldest.set(entry.slot, entry)
  takeBackRewrites(editor, journaled)
  for (const entry of itemsOf(state.journal.pairs, mark.pairs).toReversed()) {
    if (entry.slots.some((slot) => state.objects.get(slot) === undefined)) continue
    const present = pairOf(state, entry.join, entry.slots)?.present ?? false
    const isNew = entry.slots.some((slot) => oldest.has(slot) && oldest.get(slot)!.stored === undefined)
    // The join row that comes back belongs to the old row of an object that was made transient since.
    const isGivenUp = entry.slots.some((slot) => editor.get(slot).stored === undefined)
    const stored = entry.stored === true && !isGivenUp
    putPair(editor, { ...entry, present: isNew || isGivenUp ? present : stored, stored })
    for (const { side, position } of entry.join.ends)
      addCandidate(editor, entry.slots[position], side, entry.slots[1 - position]!)
  }
  // An object that was made transient since has no more to do with its old row.
  const entries = [...oldest.values()].filter(
    ({ slot }) => editor.get(slot).stored !== undefined && editor.get(slot).state !== 'stub',
  )
  // Keys are given up before any is taken back, since rows may have traded them.
  for (const { slot, identity } of entries)
    if (editor.get(slot).identity !== identity) editor.unidentify(editor.edit(slot))
  const restored = entries.filter((entry) => entry.stored !== undefined)
  for (const entry of restored) restore(editor, entry)
  for (const entry of entries) if (entry.stored === undefined) uninsert(editor, entry)
  editor.assign({ journal: mark, level: state.level + 1 })
  return restored.map(({ slot }) => slot)
}

/** Puts the value that was last written in the place of what a trigger made of it, unless it was edited since. */
function takeBackRewrites(editor: Editor, journaled: readonly Tracked[]): void {
  const done = new Set<string>()
  for (const entry of journaled.toReversed()) {
    for (const column of entry.entity.readBack) {
      const { slot, values } = entry
      const object = editor.get(slot)
      if (entry.stored !== undefined && !isColumnEdited(entry, column)) continue
      if (done.size === done.add(`${slot} ${column.index}`).size || object.stored === undefined) continue
      if (isColumnEdited(object, column) || isAtomic(values[column.index])) continue
      editor.setCell(slot, column.index, values[column.index])
      if (!column.isKey) followColumns(editor, slot, [column])
    }
  }
}

function uninsert(editor: Editor, entry: Tracked): void {
  const { slot } = entry
  // Its DELETE is rolled back first, and then its INSERT.
  if (editor.get(slot).state === 'deleted') editor.changeState(editor.edit(slot), 'rollback')
  forgetRow(
    editor,
    slot,
    'rollback',
    (column) =>
      (column.databaseDefault || column.orders !== undefined) && entry.values[column.index] === undefined,
  )
  if (entry.forced !== undefined) editor.edit(slot).forced = entry.forced
  rejoinCollections(editor, editor.get(slot))
}

function restore(editor: Editor, entry: Tracked): void {
  const { slot, entity } = entry
  const object = editor.edit(slot)
  const wasDeleted = object.state === 'deleted'
  const isBack = wasDeleted || (object.state === 'persistent' && object.identity !== entry.identity)
  object.identity = entry.identity
  object.wasDeleted = false
  rebase(editor, slot, entry.stored!.slice(), () => false)
  if (isBack) {
    // Another object may have come in for the same key, once it was free.
    const rival = byStoredKey(editor.state, entity, entry.identity!)
    if (rival?.state === 'persistent') leave(editor, rival.slot)
    takeIdentity(editor, object)
    preferSpelling(editor, entity, entity.key, entry.identity!)
    if (wasDeleted) editor.changeState(object, 'rollback')
    indexPendingIdentity(editor, slot)
    rejoinCollections(editor, object)
  }
  if (object.state === 'detached') editor.state.hasDetached = true
}
