// The cascades that move objects into and out of the session.
import { VarveError } from '../errors.js'
import { type CascadeName, inverseOf, type Relation } from '../schema/model.js'
import type { Editor } from '../state/editor.js'
import { notInSession, wasDeleted } from '../state/faults.js'
import { setLink } from '../state/links.js'
import { forEachSavedWith, relatedTo } from '../state/members.js'
import { describeObject, detailsOf } from '../state/refs.js'
import type { State } from '../state/state.js'
import { isInSession, type Tracked } from '../state/tracked.js'
import { enter, leave } from '../state/transitions.js'

/** Adds an object and whatever it reaches along save-update, stopping at those that are in the session. */
export function add(editor: Editor, root: number): void {
  if (!isInSession(editor.get(root))) enter(editor, root)
  else if (editor.get(root).marked) editor.edit(root).marked = false
  const reached = [root]
  const take = enterAndNote.bind(undefined, editor, reached)
  for (let at = 0; at < reached.length; at++) forEachSavedWith(editor.state, editor.get(reached[at]!), take)
}

function enterAndNote(editor: Editor, reached: number[], { slot }: Tracked): void {
  enter(editor, slot)
  reached.push(slot)
}

/** Links two objects, and takes one into the session where the other is there and its relation says so. */
export function link(editor: Editor, own: number, relation: Relation, other: number): void {
  if (editor.get(other).wasDeleted && isInSession(editor.get(own))) throw wasDeleted(editor.get(other))
  setLink(editor, own, relation, other, true)
  cascadeLink(editor, own, relation, other)
}

function cascadeLink(editor: Editor, own: number, relation: Relation, other: number): void {
  const isOwnIn = isInSession(editor.get(own))
  if (isOwnIn === isInSession(editor.get(other))) return
  const inverse = inverseOf(relation)
  if (isOwnIn && relation.cascade.saveUpdate) add(editor, other)
  else if (!isOwnIn && inverse?.cascadeBackrefs && inverse.cascade.saveUpdate) add(editor, own)
}

/** The root and the known objects that a cascade reaches from it, through those that `enters` accepts. */
export function reach(
  state: State,
  root: Tracked,
  cascade: CascadeName,
  enters: (object: Tracked, relation: Relation) => boolean,
): Tracked[] {
  const found = new Map([[root.slot, root]])
  for (const object of found.values()) {
    for (const relation of object.entity.relations) {
      if (!relation.cascade[cascade]) continue
      for (const other of relatedTo(state, object, relation, true))
        if (enters(other, relation)) found.set(other.slot, other)
    }
  }
  return [...found.values()]
}

export function markDeleted(editor: Editor, root: Tracked): void {
  if (root.marked || root.state === 'deleted') return
  if (root.stored === undefined) {
    const fix =
      root.state === 'pending' ? 'To keep it from being inserted, expunge it.' : 'There is nothing to delete.'
    throw new VarveError(
      'not-persisted',
      `${describeObject(root)} is ${root.state} and has no row. ${fix}`,
      detailsOf(root),
    )
  }
  if (root.state === 'detached' || editor.state.hasDetached) {
    for (const { slot, state } of reach(
      editor.state,
      root,
      'delete',
      (other) => !other.marked && !other.wasDeleted,
    )) {
      if (state === 'detached') enter(editor, slot)
    }
  }
  editor.edit(root.slot).marked = true
  editor.touch(root.slot)
}

export function isHeld(object: Tracked): boolean {
  return isInSession(object) || object.state === 'deleted'
}

export function expunge(editor: Editor, root: Tracked): void {
  if (!isHeld(root)) throw notInSession(root, 'expunge')
  for (const { slot } of reach(editor.state, root, 'expunge', isHeld)) leave(editor, slot)
}

export function expungeAll(editor: Editor): void {
  for (const object of editor.state.objects.values()) if (isHeld(object)) leave(editor, object.slot)
}
