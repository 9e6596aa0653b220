// An action or an edited session does nothing until it is used. Strict work finds those that never were.
// Nothing here bears on what a session holds.
import type { Model } from '../schema/model.js'
import type { Action } from './action.js'

/** Gives the edits that the running strict work over a schema has made and not used, if there is such work. */
type Watcher = (model: Model | undefined) => Set<UnusedEdit> | undefined

let watcher: Watcher | undefined

export function watchEdits(given: Watcher): void {
  watcher = given
}

/** Whether the calling code is a part of strict work over this schema. */
export function isWatched(model: Model): boolean {
  return watcher?.(model) !== undefined
}

/** The result of a session's edit, or of an action creator. */
export class UnusedEdit {
  isUsed = false
  readonly #among: Set<UnusedEdit> | undefined

  constructor(
    model: Model,
    readonly call: string,
    readonly action?: Action,
  ) {
    this.#among = watcher?.(model)?.add(this)
  }

  use(): void {
    if (this.isUsed) return
    this.isUsed = true
    this.#among?.delete(this)
  }
}

const byAction = new WeakMap<object, UnusedEdit | 'used'>()

/** A copy with more fields, as middleware makes one, is the same action. */
function identityOf(action: object): object {
  const { payload } = action as Action
  return typeof payload === 'object' && payload !== null ? payload : action
}

export function noteAction<A extends Action>(model: Model, call: string, action: A): A {
  if (isWatched(model)) byAction.set(identityOf(action), new UnusedEdit(model, call, action))
  return action
}

export function noteUse(action: object): void {
  if (watcher === undefined) return
  const known = byAction.get(identityOf(action)) ?? originalOf(action as Action)
  if (known !== 'used') known?.use()
  byAction.set(identityOf(action), 'used')
}

export function wasUsed(action: object): boolean {
  return byAction.get(identityOf(action)) === 'used'
}

/** For an action that has been through JSON. */
function originalOf({ type, payload }: Action): UnusedEdit | undefined {
  let text: string | undefined
  try {
    for (const edit of watcher!(undefined) ?? []) {
      if (edit.action?.type !== type) continue
      if (JSON.stringify(edit.action.payload) === (text ??= JSON.stringify(payload))) return edit
    }
  } catch {
    // It is malformed, and the check of actions says so.
  }
  return undefined
}
