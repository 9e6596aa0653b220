// Undo and redo. A session keeps its predecessors only when it has an `undoLimit`, and only until the next flush.
import type { KnownAction } from '../actions/action.js'
import { append, itemsOf } from '../collections/chain.js'
import { VarveError } from '../errors.js'
import { Editor } from '../state/editor.js'
import type { Loaded } from '../state/loaded.js'
import type { Snapshot, State } from '../state/state.js'
import { takeLoaded } from './load.js'
import { settle } from './settle.js'

function snapshotOf(state: State): Snapshot {
  return { state: { ...state, history: undefined }, loads: undefined }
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
  editor.assign({
    history: { past: [...(before.history?.past ?? []), snapshotOf(before)].slice(-undoLimit), future: [] },
  })
}

export function rememberLoad(editor: Editor, loaded: Loaded): void {
  const { history } = editor.state
  if (history === undefined) return
  const withLoad = ({ state, loads }: Snapshot): Snapshot => ({ state, loads: append(loads, loaded, {}) })
  editor.assign({ history: { past: history.past.map(withLoad), future: history.future.map(withLoad) } })
}

export function travel(state: State, from: 'past' | 'future'): State {
  if (state.settings.undoLimit === 0) {
    throw new VarveError(
      'invalid-action',
      'This session keeps no history. Create it with an undoLimit, such as { undoLimit: 50 }.',
    )
  }
  const snapshot = state.history?.[from].at(-1)
  if (snapshot === undefined) return state
  const to = from === 'past' ? 'future' : 'past'
  const history = {
    ...state.history!,
    [from]: state.history![from].slice(0, -1),
    [to]: [...state.history![to], snapshotOf(state)],
  }
  const editor = new Editor(snapshot.state)
  for (const loaded of itemsOf(snapshot.loads)) {
    takeLoaded(editor, loaded)
    settle(editor)
  }
  const { settings, transaction, lastFlush } = state
  editor.assign({ history, settings, transaction, lastFlush })
  return editor.finish()
}
