// Finds objects by unique values that the database cannot answer for, because they are not flushed.
import { type Chain, itemsOf } from '../collections/chain.js'
import { HashMap } from '../collections/hash-map.js'
import { Vector } from '../collections/vector.js'
import type { Column, Entity } from '../schema/model.js'
import type { Editor } from '../state/editor.js'
import { identityIn } from '../state/identity.js'
import type { State } from '../state/state.js'
import { isInSession, type Tracked } from '../state/tracked.js'
import { isLeftOut } from '../state/uniques.js'
import type { Identity } from '../values/stored.js'

/** The touched objects of one state by one unique constraint. */
interface Index extends Pick<State, 'objects' | 'touched'> {
  /** For each touched object of the entity, the value that it is under, or null for none. */
  readonly values: HashMap<Identity | null>
  readonly slots: HashMap<readonly number[]>
}

type Indexes = Map<readonly Column[], Index>

const EMPTY: Index = {
  objects: Vector.empty,
  touched: undefined,
  values: HashMap.empty,
  slots: HashMap.empty,
}

// Two caches, which decide nothing. An index hangs on the list of touched objects, and so goes with it at a flush.
const byTouched = new WeakMap<Chain<number>, Indexes>()
const byEditor = new WeakMap<Editor, Indexes>()

/** It costs what changed since the last merge by these columns. */
export function unflushedBy(
  editor: Editor,
  entity: Entity,
  unique: readonly Column[],
): (identity: Identity) => Tracked | undefined {
  const indexes = byEditor.get(editor) ?? new Map<readonly Column[], Index>()
  const earlier = indexes.get(unique) ?? indexAt(editor.before, entity, unique)
  const { slots } = indexes.set(unique, caughtUp(earlier, editor.snapshot(), entity, unique)).get(unique)!
  byEditor.set(editor, indexes)
  return (identity) => {
    const slot = slots.get(identity)?.at(-1)
    return slot === undefined ? undefined : editor.get(slot)
  }
}

/** Moves the nearest earlier index up to a finished state. */
function indexAt(state: State, entity: Entity, unique: readonly Column[]): Index {
  if (state.touched === undefined) return EMPTY
  let link: Chain<number> | undefined = state.touched
  while (link !== undefined && !byTouched.get(link)?.has(unique)) link = link.earlier
  const nearest = link && byTouched.get(link)
  const index = caughtUp(nearest?.get(unique) ?? EMPTY, state, entity, unique)
  nearest?.delete(unique)
  if (nearest?.size === 0) byTouched.delete(link!)
  byTouched.set(
    state.touched,
    (byTouched.get(state.touched) ?? new Map<readonly Column[], Index>()).set(unique, index),
  )
  return index
}

function caughtUp(
  index: Index,
  { objects, touched }: State,
  entity: Entity,
  unique: readonly Column[],
): Index {
  const owner = {}
  let { values, slots } = index
  const update = (slot: number): void => {
    const object = objects.get(slot)
    const old = values.get(slot)
    if (old === undefined && object?.entity !== entity) return
    const counts = object !== undefined && isInSession(object) && !isLeftOut(entity, unique, object.values)
    const value = (counts ? identityIn(object.values, unique) : undefined) ?? null
    if (value === old) return
    values = values.set(slot, value, owner)
    if (old !== undefined && old !== null) {
      const rest = slots.get(old)!.filter((other) => other !== slot)
      slots = slots.set(old, rest.length > 0 ? rest : undefined, owner)
    }
    if (value !== null)
      slots = slots.set(
        value,
        [...(slots.get(value) ?? []), slot].sort((a, b) => a - b),
        owner,
      )
  }
  if (values.size > 0) {
    objects.diff(index.objects, (now, was) => {
      const { slot } = (now ?? was)!
      if (values.get(slot) !== undefined) update(slot)
    })
  }
  for (const slot of itemsOf(touched, index.touched)) update(slot)
  return { objects, touched, values, slots }
}
