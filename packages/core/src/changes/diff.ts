import { HashMap } from '../collections/hash-map.js'
import { VarveError } from '../errors.js'
import type { EntityName, Ref } from '../schema/infer.js'
import { type Column, type ForeignKey, type Join, type JoinEnd, namesOf } from '../schema/model.js'
import type { Schema } from '../schema/schema.js'
import { type Session, stateOf } from '../session/session.js'
import { isWithheld } from '../state/hidden.js'
import { identityIn } from '../state/identity.js'
import type { ObjectState } from '../state/lifecycle.js'
import { knownBy } from '../state/references.js'
import { refOf } from '../state/refs.js'
import { objectAt, type Pair, type State } from '../state/state.js'
import { isOf } from '../state/subtypes.js'
import { type Cell, parentIn, type Tracked } from '../state/tracked.js'
import { type Atomic, isAtomic } from '../values/atomic.js'
import { deepFreeze, sameValue, type Stored } from '../values/stored.js'

/** An object in one of the two sessions. */
export interface ObjectVersion {
  readonly state: ObjectState
  /** Whether `delete` has marked it. */
  readonly marked: boolean
  /** The columns that differ, in stored form. One that the database has yet to give is absent. */
  readonly values: Readonly<Record<string, Stored | Atomic>>
}

/** An object that differs. A side is null where that session does not have it. */
export interface ObjectDiff<S extends Schema = Schema> {
  readonly entity: EntityName<S>
  readonly ref: Ref<EntityName<S>>
  readonly before: ObjectVersion | null
  readonly after: ObjectVersion | null
  /** The hidden columns that differ and that no include has named. Their values are left out. */
  readonly hidden?: readonly string[]
}

/** A link that only one session has, told from the `belongsTo` side if there is one. */
export interface LinkDiff<S extends Schema = Schema> {
  readonly entity: EntityName<S>
  readonly ref: Ref<EntityName<S>>
  readonly relation: string
  readonly target: Ref<EntityName<S>>
  /** True if it is the second session that has it. */
  readonly linked: boolean
}

/** What {@link diff} returns: frozen plain data that survives JSON. */
export interface Diff<S extends Schema = Schema> {
  readonly objects: readonly ObjectDiff<S>[]
  readonly links: readonly LinkDiff<S>[]
}

type Both<T> = [before: T | undefined, after: T | undefined]

/**
 * How two sessions of one schema differ in objects, values, states, marks and links. Objects are matched by ref.
 * What the two have from a common ancestor is skipped, so the time follows the difference.
 *
 * @example
 * console.log(explain(diff(before, after), { values: true }))
 */
export function diff<S extends Schema>(before: Session<S>, after: Session<S>): Diff<S> {
  const states = [stateOf(before), stateOf(after)] as const
  if (states[0].model !== states[1].model) {
    throw new VarveError(
      'schema-mismatch',
      'diff() takes two sessions of the same schema object. Carry one over with deserialize(schema, serialize(session)).',
    )
  }
  const objects: ObjectDiff[] = []
  const links: LinkDiff[] = []
  for (const [ref, both] of unsharedObjects(...states)) {
    const difference = compareObjects(states, ref, both)
    if (difference !== undefined) objects.push(difference)
    for (const foreignKey of (both[0] ?? both[1])!.entity.foreignKeys)
      compareParents(states, both, foreignKey, links)
  }
  for (const join of states[0].model.joins) comparePairs(states, join, links)
  return deepFreeze({ objects, links }) as Diff<S>
}

/** By ref, because two forks give the same slot to different objects. */
function unsharedObjects(before: State, after: State): Map<string, Both<Tracked>> {
  const found = new Map<string, Both<Tracked>>()
  before.objects.diff(after.objects, (...both) =>
    both.forEach((object, at) => {
      if (object === undefined || object.state === 'stub') return
      const ref = refOf(object)
      if (!found.has(ref)) found.set(ref, [undefined, undefined])
      found.get(ref)![at] = object
    }),
  )
  return found
}

function isSameCell({ codec }: Column, a: Cell, b: Cell): boolean {
  if (a === undefined || b === undefined) return a === b
  return isAtomic(a) || isAtomic(b) ? JSON.stringify(a) === JSON.stringify(b) : sameValue(codec, a, b)
}

function compareObjects(
  states: readonly State[],
  ref: string,
  [old, next]: Both<Tracked>,
): ObjectDiff | undefined {
  const { entity } = (old ?? next)!
  const columns = entity.columns.filter(
    (column) => !isSameCell(column, old?.values[column.index], next?.values[column.index]),
  )
  if (columns.length === 0 && old?.state === next?.state && old?.marked === next?.marked) return undefined
  const hidden = columns.filter((column) => states.every((state) => isWithheld(state, column)))
  const versionOf = (object: Tracked | undefined): ObjectVersion | null => {
    if (object === undefined) return null
    const known = columns.filter(
      (column) => object.values[column.index] !== undefined && !hidden.includes(column),
    )
    return {
      state: object.state as ObjectState,
      marked: object.marked,
      values: Object.fromEntries(known.map(({ name, index }) => [name, object.values[index] as Stored])),
    }
  }
  return {
    entity: entity.name,
    ref: ref as Ref<string>,
    before: versionOf(old),
    after: versionOf(next),
    ...(hidden.length > 0 && { hidden: namesOf(hidden) }),
  }
}

function linkOf(own: Tracked, relation: string, target: Tracked, linked: boolean): LinkDiff {
  return { entity: own.entity.name, ref: refOf(own), relation, target: refOf(target), linked } as LinkDiff
}

/** A row that was not read has no ref of its own, so its key decides. */
function isSameObject(a: Tracked, b: Tracked): boolean {
  const unique = knownBy(a) ?? knownBy(b)
  if (unique !== undefined) return identityIn(a.stored ?? [], unique) === identityIn(b.stored ?? [], unique)
  return a.state === 'stub' || b.state === 'stub' ? a.identity === b.identity : refOf(a) === refOf(b)
}

function compareParents(
  states: readonly State[],
  children: Both<Tracked>,
  foreignKey: ForeignKey,
  links: LinkDiff[],
): void {
  const parents = children.map((child, at) => {
    const slot = parentIn(child?.values, foreignKey)
    return slot === undefined ? undefined : objectAt(states[at]!, slot)
  })
  if (parents[0] !== undefined && parents[1] !== undefined && isSameObject(parents[0], parents[1])) return
  const { toParent, side } = foreignKey
  parents.forEach((parent, at) => {
    if (parent === undefined) return
    if (toParent !== undefined) links.push(linkOf(children[at]!, toParent.name, parent, at === 1))
    else
      links.push(
        linkOf(
          parent,
          (side.relation ?? side.narrowed.find(({ targetSubtype }) => isOf(children[at]!, targetSubtype)))
            ?.name ?? side.id,
          children[at]!,
          at === 1,
        ),
      )
  })
}

/** The end from which a join table is told. It does not depend on the order of the schema's entities. */
export function leadingEnd({ ends }: Join): JoinEnd {
  const nameOf = ({ side }: JoinEnd): string => `${side.owner.name}.${side.relation!.name}`
  return ends
    .filter(({ side }) => side.relation !== undefined)
    .reduce((first, end) => (nameOf(end) < nameOf(first) ? end : first))
}

function comparePairs(states: readonly State[], join: Join, links: LinkDiff[]): void {
  const [old, next] = states.map(({ pairs }): HashMap<Pair> => pairs.get(join.index) ?? HashMap.empty)
  const { position, side } = leadingEnd(join)
  const found = new Map<string, LinkDiff>()
  old!.diff(next!, (...both) =>
    both.forEach((pair, at) => {
      if (!pair?.present) return
      const ends = pair.slots.map((slot) => objectAt(states[at]!, slot))
      const link = linkOf(ends[position]!, side.relation!.name, ends[1 - position]!, at === 1)
      const name = JSON.stringify([link.ref, link.target])
      if (!found.delete(name)) found.set(name, link)
    }),
  )
  for (const name of [...found.keys()].sort()) links.push(found.get(name)!)
}
