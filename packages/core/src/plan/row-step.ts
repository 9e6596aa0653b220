// Gathers the statements of rows into one step of the plan, and makes each of them on the tables.
import { type Column, type Entity, namesOf } from '../schema/model.js'
import { isWithheld } from '../state/hidden.js'
import { keyIn } from '../state/identity.js'
import { refOf } from '../state/refs.js'
import { upsertedBy } from '../state/tracked.js'
import { isAtomic, takesAtomic } from '../values/atomic.js'
import type { Stored } from '../values/stored.js'
import { type Cells, differIn, entityOf, type RowWrite, type Verb, verbOf } from './graph.js'
import { Move } from './move.js'
import {
  type DeleteRow,
  type Generated,
  type InsertRow,
  isUnchanged,
  type PlanStep,
  type PlanValue,
  type UpdateRow,
} from './plan.js'
import { finalValue } from './row-writes.js'
import type { Tables } from './tables.js'
import { upsertStep } from './upserts.js'

type Values = Record<string, PlanValue>

const NO_VALUES: Values = Object.freeze({})

function isEmpty(values: Values): boolean {
  for (const _ in values) return false
  return true
}

/** The key by which a statement finds the row at this point of the plan. */
export function currentKey({ state }: Tables, { object, now }: RowWrite): (Stored | Generated)[] {
  const { key } = object.entity
  const values = keyIn(now!, key) as (Stored | Generated)[]
  for (let at = 0; at < key.length; at++)
    values[at] ??= finalValue(state, object, key[at]!) as Stored | Generated
  return values
}

export class RowStep {
  readonly slots: number[] = []
  /** The rows that it has written, changed by the way, or put off. */
  readonly changed: RowWrite[] = []
  readonly #rows: (InsertRow | UpdateRow | DeleteRow)[] = []
  /** The rows that the ON UPDATE CASCADE of this step changes. */
  readonly #dragged = new Set<RowWrite>()
  #first: { readonly verb: Verb; readonly entity: Entity; readonly isTaken: boolean } | undefined
  #isOrdered = false
  #hasEffects = false
  #isTransitory = false

  constructor(private readonly tables: Tables) {}

  /** Makes moves that wait for nothing. Returns those that had a place in this step. */
  add(moves: readonly Move[]): Move[] {
    if (moves.length === 0) return []
    const { row } = moves[0]!
    this.#isOrdered ||= this.#first !== undefined
    this.#first ??= { verb: verbOf(row), entity: entityOf(row), isTaken: row.isTaken }
    const made: Move[] = []
    for (const given of moves) {
      const move = this.#beside(given)
      this.changed.push(given.row)
      if (move === undefined) continue
      this.#make(move)
      made.push(move)
    }
    return made
  }

  /** The move as it is after the earlier ones of this step. Undefined if it cannot share a statement with them. */
  #beside(move: Move): Move | undefined {
    const { row, effects } = move
    if (this.#first!.verb === 'delete') {
      if (row.isTaken !== this.#first!.isTaken) return undefined
      const again = this.#hasEffects && effects !== undefined ? new Move(this.tables, row) : move
      return again.edges === undefined ? again : undefined
    }
    if (this.#dragged.size > 0 && this.#dragged.has(row)) return undefined
    if (effects === undefined) return this.#isTransitory ? undefined : move
    return this.#withEffects(move, [...effects.keys()])
  }

  #withEffects(move: Move, others: readonly RowWrite[]): Move | undefined {
    const { row } = move
    const isOwnTable = (other: RowWrite): boolean => entityOf(other) === entityOf(row)
    const isApart = !others.some((other) => this.#dragged.has(other) || other.step === this)
    const isAlone =
      move.isTransitory && (this.#hasEffects || (this.slots.length > 0 && others.some(isOwnTable)))
    if (!isApart || isAlone || this.#isTransitory) return undefined
    this.#isTransitory = move.isTransitory
    for (const other of others) this.#dragged.add(other)
    return move
  }

  #make(move: Move): void {
    const { tables } = this
    const { row, cells, effects } = move
    const planned = this.#rowOf(move)
    if (planned !== undefined) {
      this.#rows.push(planned)
      this.slots.push(row.object.slot)
      row.isLocked = true
      row.isChangedByDatabase = false
    }
    this.#isOrdered ||= row.sharesStep || (row.ignored !== undefined && this.#first!.verb === 'insert')
    row.step = this
    tables.set(row, cells)
    row.isWritten = row.detour === undefined && !tables.isAstray(row)
    if (row.detour?.kind === 'rest') row.reason = row.detour.reason
    row.detour = undefined
    if (effects === undefined) return
    this.#hasEffects = true
    for (const [other, after] of effects) {
      this.changed.push(other)
      if (after === undefined && other === row.counterpart) other.isWritten = true
      other.isWritten ||= after === undefined && other.object.stored === undefined
      if (after !== undefined || other.isWritten) {
        tables.set(other, after)
        other.isChangedByDatabase = true
        other.isWritten &&= !tables.isAstray(other)
        if (tables.hasEscaped(other)) {
          other.goal = other.detour = undefined
          other.isWritten = false
          other.reason = 'ON DELETE CASCADE would take it'
        }
      } else {
        // Its own DELETE still runs, in case the row has moved since it was read. Until then its key is not free.
        other.isTaken = true
        other.goal = other.detour = undefined
      }
    }
  }

  /** Undefined for an update that has nothing left to write. */
  #rowOf({ row, cells }: Move): InsertRow | UpdateRow | DeleteRow | undefined {
    const { object, detour, now, counterpart } = row
    const { entity } = object
    const ref = refOf(object)
    const reason = detour?.kind === 'first' ? detour.reason : row.reason
    if (now === undefined && counterpart === undefined) {
      const values = this.#valuesOf(row, cells!)
      return object.pendingIdentity === undefined
        ? { ref, reason, values }
        : { ref, reason, key: keyIn(object.values, entity.key), values }
    }
    const matched = now === undefined ? counterpart! : row
    const key = currentKey(this.tables, matched)
    const version = versionOf(matched)
    if (cells === undefined)
      return version === undefined ? { ref, reason, key } : { ref, reason, key, version }
    const values = this.#valuesOf(row, cells)
    if (matched !== row)
      return { ...replacing(entity, values), ref, reason, key, ...(version !== undefined && { version }) }
    if (isEmpty(values)) return undefined
    if (row.isReferred) return { ref, reason, key, values, referred: true }
    return version === undefined ? { ref, reason, key, values } : { ref, reason, key, version, values }
  }

  /** Takes from what is left to write that which this statement does. */
  #valuesOf(row: RowWrite, cells: Cells): Values {
    const { object, now, detour, values: left } = row
    const { entity } = object
    if (detour === undefined && now === object.stored && !row.isLocked) {
      row.values = NO_VALUES
      return left
    }
    const values: Values = {}
    if (detour?.kind === 'first') {
      for (const { name, index } of detour.columns.keys()) values[name] = cells[index] as Stored
      const column = detour.columns.size === 0 ? idleColumn(row) : undefined
      if (column !== undefined) values[column.name] = now![column.index] as Stored
      return values
    }
    row.values = {}
    for (const column of entity.columns) {
      const { name, index } = column
      const putOff = detour?.columns.get(column) ?? (detour && now && column === entity.version && 'keep')
      if (putOff) {
        if (Object.hasOwn(left, name)) row.values[name] = left[name]!
        if (putOff === 'null') values[name] = null
      } else if (Object.hasOwn(left, name)) {
        values[name] = left[name]!
      } else if (now !== undefined && !column.readOnly && differIn(now, cells, [column])) {
        values[name] = cells[index] ?? finalValue(this.tables.state, object, column) ?? null
      }
    }
    return values
  }

  /** Undefined if it writes nothing. */
  finish(): PlanStep | undefined {
    if (this.#rows.length === 0) return undefined
    const { verb, entity, isTaken } = this.#first!
    const order = this.#isOrdered && verb !== 'update' ? { ordered: true as const } : undefined
    if (upsertedBy(this.changed[0]!.object) !== undefined) {
      const writes = this.slots.map((slot) => this.tables.find(slot)!)
      return { ...upsertStep(this.tables.state, writes, this.#rows as InsertRow[]), ...order }
    }
    if (verb === 'delete') {
      const rows = this.#rows as DeleteRow[]
      return { kind: verb, entity: entity.name, rows, ...order, ...(isTaken && { certain: false as const }) }
    }
    const rows = this.#rows as UpdateRow[]
    const returning = entity.columns.filter((column) => {
      const { name, readOnly, readBack, isKey, databaseDefault, onWrite } = column
      if (isWithheld(this.tables.state, column)) return false
      if (readOnly || readBack) return verb === 'insert' || !isKey
      return (
        (databaseDefault && leavesOut(verb, rows, name)) ||
        ((takesAtomic(column) || onWrite !== undefined) && hasAtomic(rows, name))
      )
    })
    const hidden = entity.hidden.length > 0 && { hidden: namesOf(entity.hidden) }
    return { kind: verb, entity: entity.name, rows, returning: namesOf(returning), ...hidden, ...order }
  }
}

function leavesOut(verb: Verb, rows: readonly UpdateRow[], name: string): boolean {
  for (const { values, defaults } of rows)
    if (verb === 'insert' ? !Object.hasOwn(values, name) : defaults?.includes(name)) return true
  return false
}

function hasAtomic(rows: readonly UpdateRow[], name: string): boolean {
  for (let at = 0; at < rows.length; at++)
    if (isAtomic(rows[at]!.values[name]) && !isUnchanged(rows[at]!.values[name])) return true
  return false
}

/** A counter is checked until the last statement raises it. The database moves its own version with the first. */
function versionOf({ object, goal, values, isLocked, isTaken }: RowWrite): Stored | undefined {
  const { version } = object.entity
  if (version === undefined || isTaken) return undefined
  if (version.readOnly ? isLocked : goal !== undefined && !Object.hasOwn(values, version.name))
    return undefined
  return object.stored?.[version.index] as Stored | undefined
}

/** The column that an UPDATE sets to itself, only to check and lock the row. */
function idleColumn({ object, now, values }: RowWrite): Column | undefined {
  const writable = object.entity.columns.filter(
    (column) => !column.readOnly && column !== object.entity.version && now![column.index] !== undefined,
  )
  // A trigger on another column could change what the session means to keep.
  return (
    writable.find(({ name, foreignKeys }) => foreignKeys.length > 0 && Object.hasOwn(values, name)) ??
    writable.find(({ isKey, definition }) => !isKey && !definition.generated) ??
    writable[0]
  )
}

/** The values of an INSERT as those of an UPDATE. */
function replacing(
  { columns, key, version }: Entity,
  inserted: Values,
): Pick<UpdateRow, 'values' | 'defaults'> {
  const isWorkedOut = (column: Column): boolean =>
    column.readOnly && (column === version || column.definition.computed !== undefined)
  const others = columns.filter((column) => !column.isKey && !isWorkedOut(column))
  const given = others.length === 0 ? key : others.filter(({ name }) => Object.hasOwn(inserted, name))
  const values = Object.fromEntries(given.map(({ name }) => [name, inserted[name]!]))
  return { values, defaults: namesOf(others.filter((column) => !given.includes(column))) }
}
