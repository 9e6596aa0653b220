// Undo and redo. A session keeps its predecessors only when it has an `undoLimit`, and only until the next flush.
import type { KnownAction } from '../actions/action.js'
import { keepTop, push, topItems } from '../collections/stack.js'
import { VarveError } from '../errors.js'
import { Editor } from '../state/editor.js'
import type { Loaded } from '../state/loaded.js'
import type { History, Snapshot, State } from '../state/state.js'
import { takeLoaded } from './load.js'
import { settle } from './settle.js'

const NO_HISTORY: History = {
  past: undefined,
  undoable: 0,
  future: undefined,
  loads: undefined,
  loadCount: 0,
}

function snapshotOf(state: State): Snapshot {
  return { state: { ...state, history: undefined }, loadCount: state.history?.loadCount ?? 0 }
}

/** Settings are not unflushed work, so undo neither counts nor reverts them. */
export function isUndoable(action: KnownAction): boolean {
  return action.type === 'varve/batch'
    ? action.payload.actions.some(isUndoable)
    : action.type !== 'varve/configure'
}

export function rememberEdit(editor: Editor): void {
  const { before } = editor
  const { undoLimit } = before.settings
  if (undoLimit === 0 || editor.finish() === before) return
  const earlier = before.history ?? NO_HISTORY
  const { loadCount } = earlier
  let past: History['past'] = push(earlier.past, snapshotOf(before))
  let { loads } = earlier
  const undoable = Math.min(earlier.undoable + 1, undoLimit)
  // Cutting copies what stays, so it waits until there is a share of that to cut.
  if (past.size > undoable * 1.25) {
    loads = keepTop(loads, loadCount - topItems(past, undoable)[0]!.loadCount)
    past = keepTop(past, undoable)
  }
  editor.assign({ history: { past, undoable, future: undefined, loads, loadCount } })
}

export function rememberLoad(editor: Editor, loaded: Loaded): void {
  const { history } = editor.state
  if (history === undefined) return
  editor.assign({
    history: { ...history, loads: push(history.loads, loaded), loadCount: history.loadCount + 1 },
  })
}

export function travel(state: State, from: 'past' | 'future'): State {
  if (state.settings.undoLimit === 0) {
    throw new VarveError(
      'invalid-action',
      'This session keeps no history. Create it with an undoLimit, such as { undoLimit: 50 }.',
    )
  }
  const earlier = state.history ?? NO_HISTORY
  const stack = earlier[from]
  if (stack === undefined || (from === 'past' && earlier.undoable === 0)) return state
  const to = from === 'past' ? 'future' : 'past'
  const history = {
    ...earlier,
    [from]: stack.below,
    [to]: push(earlier[to], snapshotOf(state)),
    undoable: earlier.undoable + (from === 'past' ? -1 : 1),
  }
  const editor = new Editor(stack.top.state)
  for (const loaded of topItems(history.loads, history.loadCount - stack.top.loadCount)) {
    takeLoaded(editor, loaded)
    settle(editor)
  }
  const { settings, transaction, lastFlush } = state
  editor.assign({ history, settings, transaction, lastFlush })
  return editor.finish()
}
