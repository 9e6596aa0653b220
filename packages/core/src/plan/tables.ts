// The rows that a flush concerns, as the database holds them after the steps that are planned so far.
import { Vector } from '../collections/vector.js'
import { type Column, type Entity, type ForeignKey, plainUnique, type Unique } from '../schema/model.js'
import { hasNull, identityIn, likenessIn } from '../state/identity.js'
import { candidatesOf } from '../state/members.js'
import { isAnyKeyEdited } from '../state/references.js'
import { objectAt, type State } from '../state/state.js'
import { type Cell, parentIn, type Tracked } from '../state/tracked.js'
import { coversRow, differUnder, identityUnder } from '../state/uniques.js'
import type { Identity } from '../values/stored.js'
import type { IsCleared } from './expired-links.js'
import { type Cells, differIn, entityOf, RowWrite, type SetWrite, type Write } from './graph.js'
import { actsOnDelete, onDeleteOf } from './referential-actions.js'

type Index = Map<Identity, Set<RowWrite>>

const MOST_ALIKE = 16
const NO_ROWS: ReadonlySet<RowWrite> = new Set()
const NO_UNIQUES: readonly Unique[] = []
const constraints = new WeakMap<Entity, readonly Unique[]>()

/** The primary key, then the unique constraints. */
export function uniquesOf(entity: Entity): readonly Unique[] {
  let uniques = constraints.get(entity)
  if (uniques === undefined) {
    const key = plainUnique(`${entity.table}_pkey`, entity.key)
    constraints.set(entity, (uniques = [key, ...entity.uniques]))
  }
  return uniques
}

/**
 * A copy of a row with other values in some columns. A link over such a column is null if the column is, and otherwise
 * undefined: it refers to whichever row has that key.
 */
export function withValues(cells: Cells, columns: readonly Column[], values: readonly Cell[]): Cell[] {
  const changed = cells.slice()
  columns.forEach(({ index }, at) => (changed[index] = values[at]))
  for (const { foreignKeys } of columns) {
    for (const { columns: linking, cell } of foreignKeys) {
      if (differIn(cells, changed, linking))
        changed[cell] = linking.some(({ index }) => changed[index] === null) ? null : undefined
    }
  }
  return changed
}

export function withNulls(cells: Cells, columns: readonly Column[]): Cell[] {
  return withValues(
    cells,
    columns,
    columns.map(() => null),
  )
}

/** Whether NULL in the columns would give the row a value under a partial constraint that it neither has nor is to have. */
export function entersByNull({ object, now, goal }: RowWrite, columns: readonly Column[]): boolean {
  const ends = [now, goal].filter((cells) => cells !== undefined)
  return object.entity.uniques.some(
    (unique) =>
      unique.where.length > 0 &&
      ends.some((cells) => {
        const passing = withNulls(cells, columns)
        const isHeld = coversRow(unique, passing) !== false && !hasNull(passing, unique.columns)
        return isHeld && ends.every((end) => differUnder(unique, end, passing))
      }),
  )
}

function put(index: Index, identity: Identity | undefined, row: RowWrite): void {
  if (identity !== undefined) index.set(identity, (index.get(identity) ?? new Set<RowWrite>()).add(row))
}

function changesKey({ object, goal }: RowWrite): boolean {
  return goal !== undefined && isAnyKeyEdited(object)
}

function changesUnique({ object, now, goal }: RowWrite): boolean {
  if (now === undefined || goal === undefined) return false
  for (const unique of uniquesOf(object.entity)) if (differUnder(unique, now, goal)) return true
  return false
}

function isGoing(row: RowWrite): boolean {
  return row.isGoing
}

export class Tables {
  /** The rows that the session writes, and those that the database's own actions reach. */
  readonly byEntity = new Map<Entity, RowWrite[]>()
  /** The sets that start from deleted rows. */
  readonly sets: SetWrite[] = []
  #bySlot: Vector<RowWrite> = Vector.empty
  readonly #rowsWith = new Map<Unique, Index>()
  /** The constraints that hold so many similar values that they plainly tell those apart. */
  readonly #exact = new Set<Unique>()
  /** The rows whose link is known only by its value. */
  readonly #unlinked = new Map<ForeignKey, Index>()
  readonly hasKeyChanges: boolean
  readonly #hasUniqueChanges: boolean
  readonly hasDeletes: boolean

  constructor(
    readonly state: State,
    writes: readonly RowWrite[],
    private readonly isCleared?: IsCleared,
  ) {
    for (const row of writes) this.#add(row)
    this.hasKeyChanges = writes.some(changesKey)
    this.#hasUniqueChanges = writes.some(changesUnique)
    const going = writes.filter(isGoing)
    this.hasDeletes = going.length > 0
    for (const parent of going) {
      for (const side of entityOf(parent).sides) {
        if (side.foreignKey === undefined || !actsOnDelete(side)) continue
        for (const child of this.stayingWith(parent, side.foreignKey)) {
          if (child.isGoing || onDeleteOf(side) !== 'cascade') continue
          child.isGoing = true
          going.push(child)
        }
      }
    }
  }

  #add(row: RowWrite): RowWrite {
    const { slot, entity } = row.object
    this.#bySlot = this.#bySlot.set(slot, row, this)
    if (this.byEntity.get(entity)?.push(row) === undefined) this.byEntity.set(entity, [row])
    return row
  }

  /** Undefined for a row that nothing has concerned so far. */
  find(slot: number | undefined): RowWrite | undefined {
    return slot === undefined ? undefined : this.#bySlot.get(slot)
  }

  #rowOf(object: Tracked): RowWrite | undefined {
    const known = this.#bySlot.get(object.slot)
    if (known !== undefined || object.state !== 'persistent') return known
    const row = this.#add(new RowWrite(object, object.stored, 'changed', {}))
    row.isWritten = row.isLocked = true
    return row
  }

  /** The known rows that refer to the parent now, or are to. */
  referrers(parent: RowWrite, foreignKey: ForeignKey): RowWrite[] {
    const { slot } = parent.object
    const found: RowWrite[] = []
    for (const candidate of candidatesOf(parent.object, foreignKey.side)) {
      const child = objectAt(this.state, candidate)
      if (this.isCleared?.(child, foreignKey, parent.object)) continue
      const row = this.#rowOf(child)
      if (row?.now?.[foreignKey.cell] === slot || (row?.goal?.[foreignKey.cell] === slot && !row.isWritten))
        found.push(row)
    }
    const key = this.#unlinked.has(foreignKey) ? identityIn(parent.now!, foreignKey.references) : undefined
    for (const row of key === undefined ? NO_ROWS : (this.#unlinked.get(foreignKey)!.get(key) ?? NO_ROWS))
      if (this.refersTo(row.now, foreignKey, parent) && !found.includes(row)) found.push(row)
    return found
  }

  /** The rows that the session leaves linked to a parent that goes. */
  stayingWith(parent: RowWrite, foreignKey: ForeignKey): RowWrite[] {
    return this.referrers(parent, foreignKey).filter(
      ({ goal }) => goal?.[foreignKey.cell] === parent.object.slot,
    )
  }

  refersTo(cells: Cells | undefined, foreignKey: ForeignKey, parent: RowWrite): boolean {
    if (cells === undefined) return false
    if (cells[foreignKey.cell] !== undefined) return cells[foreignKey.cell] === parent.object.slot
    const identity = identityIn(cells, foreignKey.columns)
    return identity !== undefined && identity === identityIn(parent.now!, foreignKey.references)
  }

  /** Whether any row may give up a unique value. If none does, no write has to wait for one. */
  get mayFreeValues(): boolean {
    return this.hasKeyChanges || this.hasDeletes || this.#hasUniqueChanges
  }

  /** The rows that hold these values now, or similar ones, and may give them up. */
  rowsWith(entity: Entity, unique: Unique, cells: Cells): ReadonlySet<RowWrite> {
    const index = this.#rowsWith.get(unique) ?? this.#indexBy(entity, unique)
    const name = index.size === 0 ? undefined : this.#nameOf(cells, unique)
    return name === undefined ? NO_ROWS : (index.get(name) ?? NO_ROWS)
  }

  #nameOf(cells: Cells, unique: Unique): Identity | undefined {
    if (this.#exact.has(unique)) return identityUnder(unique, cells)
    return coversRow(unique, cells) === false ? undefined : likenessIn(cells, unique.columns)
  }

  #indexBy(entity: Entity, unique: Unique): Index {
    const index: Index = new Map()
    this.#rowsWith.set(unique, index)
    for (const row of this.byEntity.get(entity) ?? [])
      if (row.now !== undefined && this.#mayGiveUp(row, unique))
        put(index, this.#nameOf(row.now, unique), row)
    if (this.#exact.has(unique) || [...index.values()].every(({ size }) => size <= MOST_ALIKE)) return index
    this.#exact.add(unique)
    return this.#indexBy(entity, unique)
  }

  /** While keys change, a row may pass through values that any other holds. */
  #mayGiveUp(row: RowWrite, unique: Unique): boolean {
    if (this.hasKeyChanges || row.isGoing) return true
    const { stored } = row.object
    return (stored !== undefined && differUnder(unique, stored, row.goal!)) || this.#isReached(row, row.goal!)
  }

  #isReached(row: RowWrite, cells: Cells): boolean {
    if (!this.hasDeletes) return false
    for (const foreignKey of entityOf(row).foreignKeys)
      if (this.goingParent(cells, foreignKey) !== undefined) return true
    return false
  }

  /** The parent whose ON DELETE has yet to act on a row. */
  goingParent(cells: Cells, foreignKey: ForeignKey): RowWrite | undefined {
    const parent = this.find(parentIn(cells, foreignKey))
    return parent?.isGoing && parent.now !== undefined && !parent.isTaken && actsOnDelete(foreignKey.side)
      ? parent
      : undefined
  }

  /** A statement of its own, or the ON DELETE of a parent, has yet to change it. */
  isPending(write: Write): boolean {
    if (!write.isWritten) return true
    return write instanceof RowWrite && write.now !== undefined && this.#isReached(write, write.now)
  }

  /** A cascade may have taken a row that was written away from its goal. One that ON DELETE acts on has no way back. */
  isAstray(row: RowWrite): boolean {
    const { now, goal } = row
    if (now === undefined || goal === undefined || now === goal || row.isGoing) return false
    for (const foreignKey of entityOf(row).foreignKeys) {
      if (!differIn(now, goal, foreignKey.columns)) continue
      if (!(actsOnDelete(foreignKey.side) && this.find(parentIn(goal, foreignKey))?.isGoing)) return true
    }
    return false
  }

  /** A row that was left to ON DELETE CASCADE, and whose parent has taken a new key without it. */
  hasEscaped({ object, now, goal, isGoing, isWritten }: RowWrite): boolean {
    if (!isGoing || !isWritten || now === undefined || goal === undefined || !object.stored) return false
    const links = object.entity.foreignKeys.filter(({ side }) => onDeleteOf(side) === 'cascade')
    return (
      links.some((link) => now[link.cell] === undefined && this.goingParent(goal, link)) &&
      !links.some((link) => this.goingParent(now, link))
    )
  }

  set(row: RowWrite, cells: Cells | undefined): void {
    const entity = entityOf(row)
    const before = row.now
    row.now = cells
    for (const unique of this.#rowsWith.size === 0 ? NO_UNIQUES : uniquesOf(entity)) {
      const index = this.#rowsWith.get(unique)
      if (index === undefined || (before && cells && !differUnder(unique, before, cells))) continue
      if (before !== undefined && index.size > 0) index.get(this.#nameOf(before, unique)!)?.delete(row)
      if (cells !== undefined && this.#mayGiveUp(row, unique)) put(index, this.#nameOf(cells, unique), row)
    }
    if (cells === undefined) return
    for (const foreignKey of entity.foreignKeys) {
      const identity =
        cells[foreignKey.cell] === undefined ? identityIn(cells, foreignKey.columns) : undefined
      if (identity === undefined) continue
      if (!this.#unlinked.has(foreignKey)) this.#unlinked.set(foreignKey, new Map())
      put(this.#unlinked.get(foreignKey)!, identity, row)
    }
  }
}
