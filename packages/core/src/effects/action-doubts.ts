// An action takes keys that are not known to be equal as different. This finds where that may have been wrong.
import type { KnownAction } from '../actions/action.js'
import type { Entity, Relation } from '../schema/model.js'
import { type Doubt, doubtsBetween, looseLikenessIn } from '../state/doubts.js'
import { candidatesOf } from '../state/members.js'
import { lookUpRef } from '../state/refs.js'
import type { State } from '../state/state.js'
import { type Cell, isLinkEdited, parentIn, type Tracked } from '../state/tracked.js'
import type { Identity } from '../values/stored.js'

/** Serves the sessions of one store. */
export class ActionDoubts {
  /** For each entity whose collections were assigned: its stubs by their likeness, up to the slot `end`. */
  readonly #stubs = new Map<Entity, { readonly slots: Map<Identity, number[]>; end: number }>()

  /** `after` is what the action has made of `before`. */
  of(action: KnownAction, before: State, after: State): Doubt[] {
    const { type, payload } = action
    if (type === 'varve/batch') return payload.actions.flatMap((each) => this.of(each, before, after))
    if (type === 'varve/unlink') {
      const own = lookUpRef(after, payload.ref)
      if (own === undefined) return []
      const relation = own.entity.relationNamed(payload.relation)
      return payload.target === undefined
        ? this.#ofAssigning(before, relation, () => own.values)
        : ofUnlinking(after, own, relation, lookUpRef(after, payload.target))
    }
    if ((type !== 'varve/update' && type !== 'varve/merge') || before.touched === undefined) return []
    return payload.objects.flatMap(({ entity: name, values, links }, index) => {
      if (links === undefined) return []
      const entity = after.model.entityNamed(name)
      const owner = (): readonly Cell[] =>
        (index === 0 && payload.ref !== undefined ? lookUpRef(after, payload.ref)?.values : undefined) ??
        entity.columns.map(({ name }) => (Object.hasOwn(values, name) ? values[name] : undefined))
      return Object.keys(links).flatMap((link) =>
        this.#ofAssigning(before, entity.relationNamed(link), owner),
      )
    })
  }

  /** Loading a collection finds its stored members, but not those that an unflushed edit has linked to a stub. */
  #ofAssigning(state: State, { kind, side }: Relation, ownerCells: () => readonly Cell[]): Doubt[] {
    const { owner: entity, foreignKey } = side
    if (kind === 'belongsTo' || foreignKey === undefined || state.touched === undefined) return []
    if (!entity.key.some(({ hasSpellings }) => hasSpellings)) return []
    const owner = ownerCells()
    const alike = this.#stubsOf(state, entity).get(looseLikenessIn(entity, owner)!) ?? []
    return alike.flatMap((slot) => {
      const stub = state.objects.get(slot)
      if (stub?.state !== 'stub' || stub.entity !== entity) return []
      const isNewlyLinked = (child: number): boolean => isLinkEdited(state.objects.get(child)!, foreignKey)
      return candidatesOf(stub, side).some(isNewlyLinked)
        ? doubtsBetween(state, entity, owner, stub.values)
        : []
    })
  }

  #stubsOf(state: State, entity: Entity): ReadonlyMap<Identity, readonly number[]> {
    let index = this.#stubs.get(entity)
    if (index === undefined || index.end > state.slotCount)
      this.#stubs.set(entity, (index = { slots: new Map(), end: 0 }))
    for (; index.end < state.slotCount; index.end++) {
      const object = state.objects.get(index.end)
      if (object?.state !== 'stub' || object.entity !== entity) continue
      const likeness = looseLikenessIn(entity, object.values)!
      if (index.slots.get(likeness)?.push(object.slot) === undefined) index.slots.set(likeness, [object.slot])
    }
    return index.slots
  }
}

/** The child is left with a parent that is known only by a key, which may be that of the one it was to leave. */
function ofUnlinking(
  state: State,
  own: Tracked,
  { kind, side }: Relation,
  other: Tracked | undefined,
): Doubt[] {
  if (side.foreignKey === undefined || other === undefined) return []
  const [child, parent] = kind === 'belongsTo' ? [own, other] : [other, own]
  const slot = parentIn(child.values, side.foreignKey)
  const stub = slot === undefined ? undefined : state.objects.get(slot)
  return stub?.state === 'stub'
    ? doubtsBetween(state, stub.entity, parent.stored ?? parent.values, stub.values)
    : []
}
