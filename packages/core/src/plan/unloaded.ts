// The edges for rows that were never loaded. Nothing is known of them but their tables, so whole groups wait.
import { components } from '../collections/components.js'
import type { Entity, ForeignKey, Join, Side } from '../schema/model.js'
import { isComplete } from '../state/members.js'
import type { Needs } from '../state/needs.js'
import { isExpired, objectAt } from '../state/state.js'
import { parentIn } from '../state/tracked.js'
import { differUnder, identityUnder } from '../state/uniques.js'
import type { Deletions } from './deletions.js'
import {
  Barrier,
  type Cells,
  type Edge,
  entityOf,
  ignores,
  type LinkWrite,
  RowWrite,
  SetWrite,
  verbOf,
  type Write,
} from './graph.js'
import { Move } from './move.js'
import { actsOnDelete, onDeleteOf } from './referential-actions.js'
import { isFollowed, pathOf } from './sets.js'
import { type Tables, uniquesOf } from './tables.js'

/** The deletes of an entity's rows, or one set. */
type Group = Entity | SetWrite

/** How far a group goes, by itself and by the database's ON DELETE. */
interface Reach {
  /** The entities that lose rows. */
  readonly entities: Set<Entity>
  /** Those that lose unloaded rows. */
  readonly unloaded: Set<Entity>
  /** The sides whose unloaded members are left to the database. */
  readonly sides: Set<Side>
}

function tableOf({ end, member }: Side): Entity | Join {
  return end?.join ?? member
}

function cascadesOf({ sides }: Reach): Side[] {
  return [...sides].filter((side) => onDeleteOf(side) === 'cascade')
}

/** A delete does the work of the deletes that its cascade takes over, too. */
function groupsOf({ row, effects }: Move): Iterable<Entity> {
  if (row.isTaken) return []
  if (effects === undefined) return row.isGoing ? [entityOf(row)] : []
  const taken = [...effects].filter(([other, cells]) => cells === undefined && !other.isWritten)
  return new Set([row, ...taken.map(([other]) => other)].filter(({ isGoing }) => isGoing).map(entityOf))
}

export class Unloaded {
  /** For each side, the rows that go and leave unloaded members of it to the database. */
  readonly leftToDatabase = new Map<Side, RowWrite[]>()
  readonly #reaches = new Map<Group, Reach>()
  readonly #barriers = new Map<Group, Barrier>()
  readonly #exposed = new Map<Group, Barrier>()
  readonly #freeing = new Map<Group, Barrier[]>()

  constructor(
    private readonly tables: Tables,
    deletions: Deletions,
    private readonly sets: readonly SetWrite[],
    private readonly links: readonly LinkWrite[],
  ) {
    if (!tables.hasDeletes && sets.length === 0) return
    const withKnownRows = new Set<Side>()
    for (const [entity, rows] of tables.byEntity) {
      const going = rows.filter(({ isGoing }) => isGoing)
      for (const side of going.length === 0 ? [] : entity.sides) {
        const { relation, end } = side
        const covered = new Set(
          ((end ? deletions.unjoined.get(end) : relation && deletions.unloaded.get(relation)) ?? []).map(
            ({ slot }) => slot,
          ),
        )
        const left = going.filter(
          ({ object }) => !covered.has(object.slot) && !isComplete(tables.state, object, side, true),
        )
        if (left.length > 0) this.leftToDatabase.set(side, left)
        // No step deletes a row that a cascade takes, nor the join rows of one, so the cascade goes on there too.
        const below = end === undefined ? tables.byEntity.get(side.member) : going
        if (
          onDeleteOf(side) === 'cascade' &&
          below?.some(({ isGoing, goal }) => isGoing && goal !== undefined)
        )
          withKnownRows.add(side)
      }
    }
    for (const [entity, rows] of tables.byEntity) {
      // While keys change, a row that is left to a cascade may yet need a DELETE of its own.
      const going = rows.filter(({ isGoing, isWritten }) => isGoing && (!isWritten || tables.hasKeyChanges))
      const deletes = going.filter(({ goal }) => goal === undefined)
      if (going.length > 0) this.#addGroup(entity, deletes, withKnownRows)
    }
    for (const set of sets) this.#addGroup(set, [set], withKnownRows)
  }

  #addGroup(group: Group, writes: readonly Write[], withKnownRows: ReadonlySet<Side>): void {
    const reach: Reach = { entities: new Set(), unloaded: new Set(), sides: new Set() }
    this.#reaches.set(group, reach)
    this.#barriers.set(group, new Barrier(writes))
    const isSet = group instanceof SetWrite
    if (isSet && group.kind !== 'deleteSet') return
    const start = isSet ? group.relation.target : group
    const named = new Set(isSet ? [] : [start])
    for (const { sides } of named) {
      for (const side of sides) {
        if (this.leftToDatabase.has(side)) reach.sides.add(side)
        if (!withKnownRows.has(side)) continue
        if (side.end === undefined) named.add(side.member)
        else reach.sides.add(side)
      }
    }
    if (isSet) reach.unloaded.add(start)
    for (const side of isSet ? start.sides : []) if (!isFollowed(side)) reach.sides.add(side)
    for (const side of reach.sides) {
      if (side.end !== undefined || onDeleteOf(side) !== 'cascade') continue
      reach.unloaded.add(side.member)
      for (const next of side.member.sides) reach.sides.add(next)
    }
    for (const entity of [...named, ...reach.unloaded]) reach.entities.add(entity)
  }

  /** The foreign keys along which the database may act on a row whose parent the session cannot place. */
  get doubtfulLinks(): ForeignKey[] {
    if (this.isEmpty) return []
    const sides = [...this.#reaches.values()].flatMap((reach) =>
      [...reach.sides].filter(({ owner }) => reach.unloaded.has(owner)),
    )
    const isBelowPassive = [...this.#reaches.values()].some(({ sides }) =>
      [...sides].some(({ relation }) => relation?.passiveDeletes),
    )
    return [...new Set(sides)].flatMap((side) =>
      side.foreignKey !== undefined && (actsOnDelete(side) || (isBelowPassive && !side.foreignKey.onDelete))
        ? [side.foreignKey]
        : [],
    )
  }

  /** Asks for the rows that the database's ON DELETE is left to, and for links that were never read. */
  askForRows(needs: Needs): void {
    for (const [side, owners] of this.leftToDatabase) {
      const isTree = side.member === side.owner && side.end === undefined && onDeleteOf(side) === 'cascade'
      for (const { object } of owners) if (object.stored) needs.members(side, object, isTree, true)
    }
    for (const { object } of [...this.tables.byEntity.values()].flat()) {
      const isUnread = ({ cell }: ForeignKey): boolean => object.stored?.[cell] === undefined
      if (isExpired(this.tables.state, object) && object.entity.foreignKeys.some(isUnread)) needs.row(object)
    }
  }

  /** The flush deletes nothing, so no edge follows from unloaded rows. */
  get isEmpty(): boolean {
    return this.#reaches.size === 0
  }

  /** Has the exposed writes worked out again, since some rows have moved. */
  forget(): void {
    this.#exposed.clear()
  }

  /** Adds the edges that follow from unloaded rows, to a set or to the next statement of a row. */
  addEdges(subject: Move | SetWrite, wait: (edge: Edge) => void): void {
    const to = subject instanceof Move ? subject.row : subject
    const waitFor = (kind: 'exposed' | 'freeing', from: Barrier): void => {
      if (!from.isWritten && !ignores(to, kind, kind === 'freeing' ? from : undefined))
        wait({ kind, from, to, cause: from })
    }
    if (subject instanceof Move && subject.cells !== undefined) {
      for (const from of this.#mayFreeValue(subject.row, subject.cells)) waitFor('freeing', from)
      return
    }
    for (const group of subject instanceof Move ? groupsOf(subject) : [subject]) {
      for (const from of this.sets)
        if (!from.isWritten && this.#follows(group, from)) wait({ kind: 'sequence', from, to })
      if (!this.#exposed.has(group)) this.#exposed.set(group, new Barrier(this.#exposedTo(group)))
      waitFor('exposed', this.#exposed.get(group)!)
      if (!this.#freeing.has(group)) this.#freeing.set(group, this.#mayClearWay(group))
      for (const from of this.#freeing.get(group)!) waitFor('freeing', from)
    }
  }

  /** A set goes before the rows that it is selected through, and before those that its own rows may refer to. */
  #follows(group: Group, set: SetWrite): boolean {
    if (group === set) return false
    const { side, target } = set.relation
    if (group instanceof SetWrite && group.kind === 'clearSet')
      return (
        group.relation.side.foreignKey!.required &&
        this.#reaches.get(set)!.unloaded.has(group.relation.target)
      )
    const above = pathOf(set).map(({ relation }) => relation.entity)
    if (set.kind === 'deleteSet') above.push(...target.foreignKeys.map(({ parent }) => parent))
    if (set.kind === 'unlinkSet') above.push(target)
    const { entities } = this.#reaches.get(group)!
    return above.some((entity) => entity !== tableOf(side) && entities.has(entity))
  }

  /** The groups whose cascade may take a row that holds a unique value of the target. */
  #mayFreeValue(row: RowWrite, target: Cells): Barrier[] {
    const entity = entityOf(row)
    const found: Barrier[] = []
    for (const [group, reach] of this.#reaches) {
      if (!reach.unloaded.has(entity)) continue
      const links = cascadesOf(reach).filter((side) => tableOf(side) === entity)
      // A value that includes the link can only be held by a child of the same parent.
      const isTaken = uniquesOf(entity).some(
        (unique) =>
          (row.now === undefined || differUnder(unique, row.now, target)) &&
          identityUnder(unique, target) !== undefined &&
          links.some(
            ({ foreignKey }) =>
              row.isGoing || !foreignKey!.columns.every((each) => unique.columns.includes(each)),
          ),
      )
      if (isTaken) found.push(this.#barriers.get(group)!)
    }
    return found
  }

  /** The groups whose cascade may take a row that would refuse this one's delete. */
  #mayClearWay(group: Group): Barrier[] {
    const refusing = [...this.#reaches.get(group)!.sides].filter((side) => onDeleteOf(side) === 'refuse')
    if (group instanceof SetWrite && group.kind === 'clearSet' && group.relation.side.foreignKey!.required)
      refusing.push(group.relation.side)
    return [...this.#reaches].flatMap(([other, reach]) =>
      other !== group &&
      !(
        group instanceof SetWrite &&
        (other === pathOf(group)[0]!.relation.entity || this.#follows(other, group))
      ) &&
      cascadesOf(reach).some((side) => refusing.some((each) => tableOf(each) === tableOf(side)))
        ? [this.#barriers.get(other)!]
        : [],
    )
  }

  /** The writes whose rows may be among those that the group reaches, or may refer to one of them. */
  #exposedTo(group: Group): Write[] {
    const { tables } = this
    const reach = this.#reaches.get(group)!
    const set = group instanceof SetWrite ? group : undefined
    const watched = new Set([...reach.entities].flatMap(({ sides }) => sides))
    if (set !== undefined) watched.add(set.relation.side)
    const rows = [...new Set([...watched].flatMap(({ foreignKey }) => foreignKey?.child ?? []))].flatMap(
      (entity) =>
        (tables.byEntity.get(entity) ?? []).filter((row) => !row.isWritten && this.#mayMind(row, set)),
    )
    const links = this.links.filter(
      ({ pair, isWritten }) => !isWritten && pair.join.ends.some(({ side }) => watched.has(side)),
    )
    if (rows.length + links.length === 0) return []

    const parentsOf = (
      slot: number,
      isFollowed: (foreignKey: ForeignKey) => boolean,
    ): (number | undefined)[] => {
      const object = objectAt(tables.state, slot)
      const row = tables.find(slot)
      const now = row === undefined ? object.stored : row.now
      return object.entity.foreignKeys.filter(isFollowed).flatMap((foreignKey) => {
        const isUnknown =
          now !== undefined && object.stored !== undefined && now[foreignKey.cell] === undefined
        const known = [parentIn(now, foreignKey), parentIn(row?.goal, foreignKey)].flatMap(
          (each) => each ?? [],
        )
        return isUnknown ? [undefined, ...known] : known
      })
    }
    const path = set === undefined ? [] : pathOf(set)
    const deleting = new Set([
      ...cascadesOf(reach),
      ...path.flatMap(({ kind, relation }) =>
        kind === 'deleteSet' ? [relation.side, ...relation.target.selfLinks.map(({ side }) => side)] : [],
      ),
    ])
    const roots = new Set((path[0]?.owners as RowWrite[] | undefined)?.map(({ object }) => object.slot))
    const reached = new Set<number | undefined>([undefined, ...roots])
    const above = (slot: number): (number | undefined)[] => parentsOf(slot, ({ side }) => deleting.has(side))
    const watchedParents = ({ object }: RowWrite): (number | undefined)[] =>
      parentsOf(object.slot, ({ side }) => watched.has(side))
    const known = (slots: readonly (number | undefined)[]): number[] =>
      slots.filter((slot) => slot !== undefined)
    const starts = known(rows.flatMap(watchedParents)).concat(links.flatMap(({ pair }) => pair.slots))
    for (const ring of components(starts, (slot) => known(above(slot))))
      if (ring.some((slot) => above(slot).some((parent) => reached.has(parent))))
        for (const slot of ring) reached.add(slot)

    const exposedLinks = links.filter(
      ({ pair }) =>
        !pair.present ||
        pair.join.ends.some(({ side, position }) => {
          const slot = pair.slots[position]
          return watched.has(side) && (reached.has(slot) || tables.find(slot)?.isGoing)
        }),
    )
    const exposed = rows.filter((row) => watchedParents(row).some((parent) => reached.has(parent)))
    return [...exposedLinks, ...(set === undefined ? this.#inOneStep(group as Entity, exposed) : exposed)]
  }

  #mayMind(row: RowWrite, set: SetWrite | undefined): boolean {
    if (set === undefined || row.goal !== undefined) return true
    const { entity, target, side } = set.relation
    if (set.kind === 'clearSet') return side.foreignKey!.required || target.version !== undefined
    // The roots of a tree are not in its set, and no other deleted row of that table is, or it would be loaded.
    return entity !== target || entityOf(row) !== target
  }

  /** Deletes of one table that may reach each other can share a statement, so they wait for what any of them does. */
  #inOneStep(entity: Entity, exposed: readonly RowWrite[]): Write[] {
    const isOwn = (write: Write): boolean =>
      write instanceof RowWrite && entityOf(write) === entity && verbOf(write) === 'delete'
    const own = new Set<Write>(exposed.filter(isOwn))
    const deletes = this.#barriers.get(entity)!.writes.filter(({ isWritten }) => !isWritten)
    const writes = new Set<Write>(exposed.filter((row) => !own.has(row)))
    for (const row of deletes.length > 1 ? own : [])
      for (const { from } of new Move(this.tables, row as RowWrite).edges ?? [])
        (isOwn(from) ? own : writes).add(from)
    return [...writes]
  }
}
