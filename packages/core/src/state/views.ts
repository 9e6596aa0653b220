// Any write may change what a view shows, so what was read of views is trusted only until the next one.
import { append, itemsOf } from '../collections/chain.js'
import { VarveError } from '../errors.js'
import type { Entity, Side } from '../schema/model.js'
import type { Editor } from './editor.js'
import { expireMembers } from './members.js'
import { EXPIRED } from './tracked.js'

export const READ_ONLY = 'a view, which cannot be edited. Edit the rows that it shows, by their own entities.'

export function checkNotView({ isView, name }: Entity): void {
  if (isView) throw new VarveError('not-allowed', `${name} is ${READ_ONLY}`, { entity: name })
}

/** For an object that has become fresh, or with `side` for such a collection of it. */
export function noteIfView(editor: Editor, slot: number, side?: Side): void {
  const { state, owner } = editor
  if ((side?.member ?? editor.get(slot).entity).isView)
    state.viewReads = append(state.viewReads, side ? [slot, side] : [slot], owner)
}

export function expireViews(editor: Editor): void {
  for (const [slot, side] of itemsOf(editor.state.viewReads)) {
    if (side !== undefined) expireMembers(editor, slot, side)
    else if (editor.get(slot).epoch !== EXPIRED) editor.edit(slot).epoch = EXPIRED
  }
  editor.assign({ viewReads: undefined })
}
