// The next statement of one row: what it would do to the tables, and the edges of the constraints that it would break.
import type { Column, ForeignKey } from '../schema/model.js'
import { hasNull, identityIn } from '../state/identity.js'
import { type Cell, parentIn } from '../state/tracked.js'
import { coversRow, differUnder, identityUnder } from '../state/uniques.js'
import { type Cells, differIn, type Edge, entityOf, ignores, type RowWrite, type Write } from './graph.js'
import { defersOnUpdate, onDeleteOf } from './referential-actions.js'
import { sourceOf } from './row-writes.js'
import { type Tables, uniquesOf, withNulls, withValues } from './tables.js'

export class Move {
  /** The row after the statement. */
  cells: Cells | undefined
  /** The other rows that the database's ON DELETE and ON UPDATE change with it. */
  effects: Map<RowWrite, Cells | undefined> | undefined = undefined
  edges: Edge[] | undefined = undefined
  /** Its effects pass through values that no row keeps, so other effects cannot share its step. */
  isTransitory = false

  constructor(
    private readonly tables: Tables,
    readonly row: RowWrite,
  ) {
    this.cells = targetOf(row)
    const { now, counterpart, isTaken } = row
    if (isTaken) return
    if (row.follows !== undefined) for (const other of row.follows) if (!other.isWritten) this.#after(other)
    if (this.cells === undefined) {
      if (counterpart !== undefined) this.#after(counterpart)
      else if (entityOf(row).sides.length > 0) this.#followDelete()
      return
    }
    if (now !== undefined && differInKeys(row, now, this.cells)) this.#followKey()
    if (now === undefined && counterpart !== undefined) this.#replace(counterpart)
    if (row.detour !== undefined || row.ignored !== undefined) this.#checkGenerated()
    this.#check(row, this.cells)
    if (this.effects === undefined) return
    for (const [other, cells] of this.effects) if (cells !== undefined) this.#check(other, cells)
  }

  wait(edge: Edge): void {
    ;(this.edges ??= []).push(edge)
  }

  #after(from: Write): void {
    this.wait({ kind: 'sequence', from, to: this.row })
  }

  #cellsOf(row: RowWrite): Cells | undefined {
    if (row === this.row) return this.cells
    return this.effects?.has(row) ? this.effects.get(row) : row.now
  }

  #change(row: RowWrite, cells: Cells | undefined): void {
    if (row === this.row) this.cells = cells
    else (this.effects ??= new Map()).set(row, cells)
  }

  /** Leaves a row with a reference that holds only by its value. */
  #unlink(row: RowWrite, { cell }: ForeignKey): void {
    this.#change(row, this.#cellsOf(row)!.with(cell, undefined))
  }

  #waitForSets(parent: RowWrite): void {
    for (const set of this.tables.sets)
      if (!set.isWritten && set.relation.entity === entityOf(parent)) this.#after(set)
  }

  #checkVersion(row: RowWrite, isDeleted: boolean): void {
    const { version } = entityOf(row)
    if (row !== this.row && !row.isWritten && !row.isLocked && (isDeleted ? version : version?.readOnly))
      this.wait({ kind: 'version', from: row, to: this.row })
  }

  #followDelete(): void {
    const { tables, row: to } = this
    /** The rows that go, each with the number of cascades that lead to it. */
    const going = new Map([[to, 0]])
    const inTheWay: (Edge & { kind: 'referrer' | 'reference' })[] = []
    for (const [parent, depth] of going) {
      this.#waitForSets(parent)
      for (const { foreignKey } of entityOf(parent).sides) {
        if (foreignKey === undefined) continue
        const action = onDeleteOf(foreignKey.side)
        for (const child of tables.referrers(parent, foreignKey)) {
          const isInRing = child.sharesStep && to.sharesStep && entityOf(child) === entityOf(to)
          if (child === to || child.isTaken || isInRing) continue
          const cells = this.#cellsOf(child)
          const refers = tables.refersTo(cells, foreignKey, parent)
          const stays = child.goal?.[foreignKey.cell] === parent.object.slot
          const mayAct = refers && (child.isWritten || ignores(to, 'referrer', foreignKey))
          if (mayAct && action === 'cascade' && (stays || child.isGoing)) {
            this.#checkVersion(child, true)
            this.#change(child, undefined)
            going.set(child, depth + 1)
          } else if (mayAct && action === 'set null' && stays && child.isWritten) {
            this.#change(child, withNulls(cells!, foreignKey.cleared))
          } else if (mayAct && (action === 'defer' || (stays && !child.isWritten && action === 'refuse'))) {
            this.#unlink(child, foreignKey)
          } else if (tables.isPending(child) || (refers && !stays)) {
            inTheWay.push({ kind: 'referrer', from: child, to, subject: parent, cause: foreignKey })
          }
        }
      }
    }
    // The cascade may reach one of them by another way. A foreign key that refuses needs it to get there first.
    for (const edge of inTheWay) {
      const { from, subject, cause } = edge
      const isInTime =
        from.isWritten || onDeleteOf(cause.side) !== 'refuse' || going.get(from)! <= going.get(subject)!
      const isGone = going.has(from) ? isInTime : this.effects?.get(from)?.[cause.cell] === null
      if (!isGone) this.wait(edge)
    }
  }

  #followKey(): void {
    const { tables, row: to } = this
    const moved = [to]
    const leftBehind: (Edge & { kind: 'referrer' | 'reference' })[] = []
    for (const parent of moved) {
      for (const { foreignKey, references: key } of entityOf(parent).sides) {
        if (foreignKey === undefined || !differIn(parent.now!, this.#cellsOf(parent)!, key)) continue
        const newKey = key.map(({ index }) => this.#cellsOf(parent)![index])
        // The row itself is found by the values that its statement has just written.
        const children = tables
          .referrers(parent, foreignKey)
          .filter((child) => child !== to && !child.isTaken && tables.refersTo(child.now, foreignKey, parent))
        const own =
          foreignKey.child === entityOf(to) ? identityIn(this.cells!, foreignKey.columns) : undefined
        if (own !== undefined && own === identityIn(parent.now!, key)) children.push(to)
        for (const child of children) {
          const edge = { kind: 'referrer', from: child, to, subject: parent, cause: foreignKey } as const
          if (!foreignKey.cascadesOnUpdate) {
            leftBehind.push(edge)
            continue
          }
          // The values that a row would pass through on its way out may be another's.
          const leaves =
            child !== to && !child.isWritten && child.goal?.[foreignKey.cell] !== parent.object.slot
          if (leaves && (newKey.includes(undefined) || !ignores(to, 'referrer', foreignKey))) this.wait(edge)
          const before = this.#cellsOf(child)!
          const after = withValues(before, foreignKey.columns, newKey)
          after[foreignKey.cell] = parent.object.slot
          this.#checkVersion(child, false)
          this.#change(child, after)
          if (differInKeys(child, before, after)) moved.push(child)
        }
      }
    }
    for (const edge of leftBehind) {
      const { from: child, cause } = edge
      if (child !== to && differIn(child.now!, this.#cellsOf(child)!, cause.columns)) continue
      if (defersOnUpdate(cause) && (child === to || child.isWritten || ignores(to, 'referrer', cause))) {
        this.#unlink(child, cause)
      } else if (child === to) {
        this.wait({ kind: 'reference', from: to, to, subject: to, cause })
      } else if (tables.isPending(child)) {
        this.wait(edge)
      }
    }
  }

  /** The key stays, so whatever refers to the old row may wait. */
  #replace(old: RowWrite): void {
    this.#waitForSets(old)
    if (old.detour !== undefined) this.#after(old)
    for (const { foreignKey } of entityOf(old).sides) {
      for (const child of foreignKey === undefined ? [] : this.tables.referrers(old, foreignKey))
        if (child !== old && this.tables.refersTo(child.now, foreignKey!, old))
          this.#unlink(child, foreignKey!)
    }
    this.#change(old, undefined)
  }

  /** A statement that does not wait for a parent may still need a value that the parent's INSERT gives. */
  #checkGenerated(): void {
    const { row, tables } = this
    for (const column of entityOf(row).columns) {
      if (this.cells![column.index] !== undefined || !Object.hasOwn(row.values, column.name)) continue
      // What `onWrite` gives is unknown too, but comes from no row.
      if (column.foreignKeys.length === 0) continue
      const source = tables.find(sourceOf(tables.state, row.object, column)?.object.slot)
      if (row.detour?.kind !== 'first' && source !== undefined && source.now === undefined)
        this.#after(source)
    }
  }

  #check(subject: RowWrite, cells: Cells): void {
    const { now, goal } = subject
    // A row that goes straight to its goal can wait only for a value that another gives up.
    if (this.tables.mayFreeValues || cells !== goal || this.effects !== undefined)
      this.#checkUniques(subject, cells)
    for (const foreignKey of entityOf(subject).foreignKeys) {
      if (cells[foreignKey.cell] === null) continue
      const isSame = now !== undefined && !differIn(now, cells, foreignKey.columns)
      if (
        !isSame ||
        (cells[foreignKey.cell] !== undefined && cells[foreignKey.cell] !== now[foreignKey.cell])
      )
        this.#checkReference(subject, foreignKey)
    }
  }

  #checkUniques(subject: RowWrite, cells: Cells): void {
    const { tables, row: to } = this
    const entity = entityOf(subject)
    const { now, goal } = subject
    for (const cause of uniquesOf(entity)) {
      if (now !== undefined && !differUnder(cause, now, cells)) continue
      if (coversRow(cause, cells) === false) continue
      const isFinal = goal !== undefined && !differUnder(cause, cells, goal)
      this.isTransitory ||= !isFinal && !hasNull(cells, cause.columns)
      for (const from of tables.rowsWith(entity, cause, cells)) {
        const held = from === subject ? undefined : this.#cellsOf(from)
        if (held === undefined || differUnder(cause, held, from.now!)) continue
        const isCovered = coversRow(cause, held) && coversRow(cause, cells)
        const kind =
          isCovered && identityUnder(cause, held) === identityUnder(cause, cells) ? 'unique' : 'similar'
        if (ignores(to, kind, cause)) continue
        if (tables.isPending(from) || (!isFinal && kind === 'unique'))
          this.wait({ kind, from, to, subject, cause })
      }
      // Its own cascade may hand the value to a row that has not left yet.
      for (const [from, held] of subject === to && !cause.deferrable ? (this.effects ?? []) : []) {
        const identity = held && entityOf(from) === entity ? identityUnder(cause, held) : undefined
        const isSame = identity !== undefined && identity === identityUnder(cause, cells)
        if (isSame && tables.isPending(from) && !ignores(to, 'unique', cause))
          this.wait({ kind: 'unique', from, to, subject, cause })
      }
    }
  }

  #checkReference(subject: RowWrite, foreignKey: ForeignKey): void {
    const { tables, row: to } = this
    const cells = this.#cellsOf(subject)!
    const isFinal = subject.goal !== undefined && !differIn(cells, subject.goal, foreignKey.columns)
    const slot = parentIn(cells, foreignKey) ?? (isFinal ? parentIn(subject.goal, foreignKey) : undefined)
    if (!isFinal) {
      if (slot !== undefined) return
      // A shared column has changed alone, and the reference may be to no row at all.
      this.isTransitory = true
      if (this.#rowWithKey(cells, foreignKey) !== undefined || foreignKey.deferred) return
      return this.wait({ kind: 'reference', from: subject, to, subject, cause: foreignKey })
    }
    const parent = tables.find(slot)
    const held = parent && this.#cellsOf(parent)
    const isOwnKeyUnknown =
      parent === to && to.now === undefined && this.#generatesOneOf(foreignKey.references)
    const key = foreignKey.references
    const wanted = parent?.goal ?? parent?.object.values
    const isThere =
      parent === undefined || (held === undefined ? parent.isWritten : !differIn(held, wanted!, key))
    if (isThere && !isOwnKeyUnknown) {
      if (cells[foreignKey.cell] !== slot) this.#change(subject, cells.with(foreignKey.cell, slot))
    } else if (ignores(to, 'reference', foreignKey) && !isOwnKeyUnknown) {
      // Until then it refers to the row that has this key now, whose going must not take it along.
      const present = this.#rowWithKey(cells, foreignKey)
      if (present !== undefined && this.#actsOnReferrers(present, foreignKey)) this.#after(present)
      this.#unlink(subject, foreignKey)
    } else {
      this.wait({ kind: 'reference', from: parent!, to, subject, cause: foreignKey })
    }
  }

  /** Whether a new row's own INSERT gives one of these values, rather than the caller or a parent. */
  #generatesOneOf(columns: readonly Column[]): boolean {
    const { object } = this.row
    return columns.some(
      (column) =>
        object.values[column.index] === undefined &&
        (sourceOf(this.tables.state, object, column)?.object.slot ?? object.slot) === object.slot,
    )
  }

  #rowWithKey(cells: Cells, { parent, columns, references }: ForeignKey): RowWrite | undefined {
    const key: Cell[] = []
    references.forEach(({ index }, at) => (key[index] = cells[columns[at]!.index]))
    const identity = identityIn(key, references)
    const unique = uniquesOf(parent).find((each) => each.columns === references)!
    const rowsWith = [...this.tables.rowsWith(parent, unique, key), this.row]
    return rowsWith.concat([...(this.effects?.keys() ?? [])]).find((row) => {
      const held = entityOf(row) === parent ? this.#cellsOf(row) : undefined
      return held !== undefined && identity !== undefined && identityIn(held, references) === identity
    })
  }

  #actsOnReferrers(present: RowWrite, foreignKey: ForeignKey): boolean {
    if (!present.isGoing) return foreignKey.onUpdate !== 'no action'
    const hasSet = this.tables.sets.some((set) => !set.isWritten && set.relation.side === foreignKey.side)
    return hasSet || onDeleteOf(foreignKey.side) !== 'defer'
  }
}

/** In the primary key, or in a unique key that others refer to. */
function differInKeys(row: RowWrite, a: Cells, b: Cells): boolean {
  const { key, referenced } = entityOf(row)
  return differIn(a, b, key) || referenced.some((columns) => differIn(a, b, columns))
}

function targetOf({ now, goal, detour }: RowWrite): Cells | undefined {
  if (detour === undefined) return goal
  const columns: Column[] = [...detour.columns.keys()]
  if (detour.kind === 'first')
    return withValues(
      now!,
      columns,
      [...detour.columns.values()].map((way) => (typeof way === 'number' ? way : null)),
    )
  const values = columns.map((column) => (detour.columns.get(column) === 'null' ? null : now![column.index]))
  const cells = withValues(goal!, columns, values)
  for (const { columns: linking, cell } of columns.flatMap(({ foreignKeys }) => foreignKeys))
    if (now !== undefined && !differIn(now, cells, linking)) cells[cell] = now[cell]
  return cells
}
