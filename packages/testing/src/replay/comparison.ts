// Whether two lists of writes, made from the same point, leave the same rows.
import type { Column, KeyValues, Stored } from '#core'
import { type Difference, differences } from '../compare/changes.js'
import { below } from '../rows/cascades.js'
import { isSame } from '../rows/conditions.js'
import type { KnownRows } from '../rows/known-rows.js'
import { type Change, NetWrites, type RowChange } from '../rows/net.js'
import { type Cells, cellsFrom, rowName, type Table, valuesIn } from '../rows/tables.js'
import { changesKey, isComputed, type Values, type Write } from '../rows/writes.js'
import type { Knowledge } from './knowledge.js'
import type { Point, RecordedTransaction } from './recorded.js'

export interface Rules {
  /** The rows whose version counters are not compared. */
  readonly uncounted: ReadonlySet<string>
  /** Told what a run wrote where the recording has a stand-in. */
  readonly learn?: ((column: Column, standIn: Stored, value: Stored) => void) | undefined
}

/** Without the values that a row had already, so that an edit which was taken back is none. */
function withoutUnchanged(changes: ReadonlyMap<string, Change>, before: KnownRows): Map<string, Change> {
  const left = new Map(changes)
  for (const [name, change] of changes) {
    if (change.kind !== 'update') continue
    const { table, key } = change
    const row = before.of(table).row(key)
    if (row?.state !== 'there' || before.of(table).isContradicted) continue
    const values = Object.entries(change.values).filter(
      ([column, value]) =>
        isComputed(value) ||
        row.cells[column] === undefined ||
        !isSame(table, column, value, row.cells[column]),
    )
    if (values.length === 0) left.delete(name)
    else left.set(name, { ...change, values: Object.fromEntries(values) })
  }
  return left
}

/** Without the links that were there already and the unlinks of absent ones: a plan has them only if it does not know. */
function withoutIdleLinks(changes: ReadonlyMap<string, Change>, before: KnownRows): Map<string, Change> {
  // A write over a set, or an end whose key changes hands, may have changed a join row first.
  const unsure = new Set<Table>()
  for (const change of changes.values()) {
    if (change.kind === 'set') unsure.add(change.table)
    else if (change.kind === 'delete' || changesKey(change))
      for (const { child } of change.table.referrers) unsure.add(child)
  }
  const isIdle = (change: Change): boolean => {
    if (change.kind === 'set' || !change.isUncertain || change.upsert || unsure.has(change.table))
      return false
    const { table, key, kind } = change
    const found = before.of(table).find({ equal: cellsFrom(table.key, key) })
    return !before.of(table).isContradicted && found?.length === (kind === 'insert' ? 1 : 0)
  }
  return new Map([...changes].filter(([, change]) => !isIdle(change)))
}

/** With the rows that the database's ON DELETE CASCADE takes treated alike: a plan names them only if they were loaded. */
function withCascades(changes: ReadonlyMap<string, Change>, before: KnownRows): Map<string, Change> {
  const isTaken = (table: Table, key: KeyValues, values: Values = {}): boolean => {
    const cells = { ...before.of(table).row(key)?.cells, ...cellsFrom(table.key, key), ...values } as Cells
    return table.references.some(({ parent, columns, onDelete }) => {
      const above = valuesIn(cells, columns)
      if (onDelete !== 'cascade' || above.some((value) => (value ?? null) === null)) return false
      // In a ring of cascades, each row would excuse the next.
      if (below(table, (reference) => reference.onDelete === 'cascade').has(parent)) return false
      const name = rowName(parent, above)
      const change = changes.get(name) as RowChange | undefined
      return (
        !changes.has(`new ${name}`) && (change?.kind === 'delete' || isTaken(parent, above, change?.values))
      )
    })
  }
  const left = new Map(changes)
  for (const [name, change] of changes) {
    if (change.kind === 'set' || !isTaken(change.table, change.key, change.values)) continue
    if (change.kind === 'update' && !isTaken(change.table, change.key))
      left.set(name, { ...change, kind: 'delete', values: {} })
    else left.delete(name)
  }
  return left
}

export class Comparison {
  #before: { readonly point: Point; readonly rows: KnownRows } | undefined

  constructor(
    private readonly knowledge: Knowledge,
    private readonly transaction: RecordedTransaction,
    private readonly rules: Rules,
  ) {}

  /** All that the file knows at a point. A set is the same as its rows by what was last read of them. */
  rowsAt(point: Point): KnownRows {
    const { knowledge, transaction } = this
    return knowledge.at(
      transaction,
      point,
      knowledge.isSteady([], transaction, 'file') ? 'file' : 'transaction',
    )
  }

  #expanded(point: Point, writes: readonly Write[]): readonly Write[] {
    if (writes.every(({ kind }) => kind !== 'set')) return writes
    const known = this.rowsAt(point)
    return writes.flatMap((write) => known.apply(write))
  }

  /** Compares the changes as they are written. */
  asWritten(recorded: ReadonlyMap<string, Change>, actual: ReadonlyMap<string, Change>): Difference[] {
    const found = differences(recorded, actual, this.rules.uncounted)
    if (found.length === 0) this.#learn(recorded, actual)
    return found
  }

  /** Where they differ as written, the rows that are known may show that they come to the same. */
  between(point: Point, recorded: readonly Write[], actual: readonly Write[]): Difference[] {
    const found = this.asWritten(new NetWrites(recorded).changes(), new NetWrites(actual).changes())
    if (found.length === 0) return found
    if (this.#before?.point !== point)
      this.#before = { point, rows: this.knowledge.at(this.transaction, point, 'transaction') }
    const before = this.#before.rows
    const [theirs, own] = [recorded, actual].map((writes) => {
      const changes = new NetWrites(this.#expanded(point, writes)).changes()
      return withCascades(withoutUnchanged(withoutIdleLinks(changes, before), before), before)
    })
    return this.asWritten(theirs!, own!)
  }

  #learn(recorded: ReadonlyMap<string, Change>, actual: ReadonlyMap<string, Change>): void {
    for (const [name, change] of recorded) {
      const other = actual.get(name)!
      if (change.kind === 'set' || other.kind === 'set') continue
      for (const column of change.table.redacted) {
        const [standIn = null, value = null] = [change.values[column], other.values[column]]
        if (standIn !== null && !isComputed(standIn) && !isComputed(value))
          this.rules.learn?.(change.table.columns.get(column)!, standIn, value)
      }
    }
  }
}
