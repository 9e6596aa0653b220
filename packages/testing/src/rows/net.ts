// What some writes come to in the end, whatever their order and however often each row was written.
import type { KeyValues, Stored } from '#core'
import { whereName } from './conditions.js'
import { canonical, type Cells, cellsFrom, identityOf, rowName, type Table, valuesIn } from './tables.js'
import {
  changesKey,
  isComputed,
  keyAfter,
  type Rows,
  type RowWrite,
  type SetWrite,
  type Values,
  type Write,
  type Written,
} from './writes.js'

/** All that was done to one row. `key` is the one that it had at first, or for a new row the one that it has at last. */
export interface RowChange extends RowWrite {
  key: KeyValues
  kind: RowWrite['kind']
  values: Values
  version?: Stored | undefined
  returned: Cells
  /** Its key now. */
  current: KeyValues
}

/** A set has one root here, so that it does not matter which roots shared a step. */
export type Change = RowChange | SetWrite

function combine(table: Table, earlier: Values, later: Values): Values {
  const values = { ...earlier, ...later }
  for (const [name, next] of Object.entries(later)) {
    const previous = earlier[name]
    if (!isComputed(next) || next.$varve !== 'increment' || previous === undefined) continue
    const add = (value: Stored): Stored => table.columns.get(name)!.add(value, next.by)
    if (!isComputed(previous)) values[name] = add(previous)
    else if (previous.$varve === 'increment') values[name] = { $varve: 'increment', by: add(previous.by) }
  }
  return values
}

/** `Book 3`, `Line (7, "a")`. Equal keys read the same. */
export function describeRow(table: Table, key: KeyValues): string {
  const values = key
    .map((value, at) => JSON.stringify(canonical(table.columns.get(table.key[at]!), value)))
    .join(', ')
  return `${table.name} ${key.length === 1 ? values : `(${values})`}`
}

/** A phrase for a set with one root. */
export function describeRows(rows: Rows): string {
  if ('keys' in rows) return describeRow(rows.table, rows.keys[0]!)
  const below = rows.tree === undefined ? '' : ` and all below them over ${rows.tree.join(', ')}`
  return `each ${rows.table.name} whose ${rows.via.join(', ')} is of ${describeRows(rows.of)}${whereName(rows.table, rows.where)}${below}`
}

export class NetWrites {
  /** The rows that are there now, by their keys now, and the join rows. */
  readonly #live = new Map<Table, Map<string, RowChange>>()
  readonly #rows = new Set<RowChange>()
  readonly #sets = new Map<string, SetWrite>()
  readonly #byWrite = new Map<Write, RowChange>()
  #hasNewKeys = false

  constructor(writes: readonly Write[] = []) {
    this.add(writes)
  }

  get size(): number {
    return this.#rows.size + this.#sets.size
  }

  /** By names that are the same for the same row or set in another `NetWrites`. */
  changes(): Map<string, Change> {
    const named = new Map<string, Change>(this.#sets)
    for (const change of this.#rows) {
      let name = `${change.kind === 'insert' ? 'new ' : ''}${rowName(change.table, change.key)}`
      // No database takes a row twice, but an edited file may have it so.
      while (named.has(name)) name += ' again'
      named.set(name, change)
    }
    return named
  }

  /** What was done to the row that has this key now. */
  changeOf(table: Table, key: KeyValues): RowChange | undefined {
    return this.#live.get(table)?.get(identityOf(table, key))
  }

  /** The change that a write of an entity's row went into. */
  changeFor(write: Write): RowChange | undefined {
    return this.#byWrite.get(write)
  }

  add(writes: readonly Write[]): void {
    for (const write of writes) {
      if (write.kind === 'set') this.#addSet(write)
      else if (write.table.entity === undefined) this.#addLink(write)
      else this.#addRow(write)
    }
  }

  #liveIn(table: Table): Map<string, RowChange> {
    if (!this.#live.has(table)) this.#live.set(table, new Map())
    return this.#live.get(table)!
  }

  #begin(write: RowWrite): RowChange {
    const { table, key, kind } = write
    const change = { ...write, key: kind === 'insert' ? key : this.#firstKey(table, key), current: key }
    this.#rows.add(change)
    this.#liveIn(table).set(identityOf(table, key), change)
    return change
  }

  #addSet(write: SetWrite): void {
    const split = (rows: Rows): Rows[] =>
      'keys' in rows
        ? rows.keys.map((key) => ({ table: rows.table, keys: [this.#firstKey(rows.table, key)] }))
        : split(rows.of).map((of) => ({ ...rows, of }))
    for (const rows of split(write.rows))
      this.#sets.set(`${write.table.name} ${Object.keys(write.values ?? {})} ${describeRows(rows)}`, {
        ...write,
        rows,
      })
  }

  #addLink(write: RowWrite): void {
    const earlier = this.changeOf(write.table, write.key)
    if (earlier === undefined || (earlier.kind === write.kind && !earlier.isUncertain))
      return void this.#begin(write)
    this.#rows.delete(earlier)
    this.#liveIn(write.table).delete(identityOf(write.table, write.key))
    if (earlier.isUncertain) this.#begin({ ...write, isUncertain: true })
  }

  #addRow(write: RowWrite): void {
    const { table, kind, key } = write
    if (kind === 'insert') return void this.#byWrite.set(write, this.#begin(write))
    const change = this.changeOf(table, key) ?? this.#begin({ ...write, values: {} })
    this.#byWrite.set(write, change)
    // The first version counts. A later one follows from it, unless the write would have failed.
    const counter = table.entity!.version?.readOnly === false ? table.entity!.version.name : undefined
    const expected = counter && (change.values[counter] ?? change.version)
    const isStale =
      (write.version ?? null) !== null &&
      (expected ?? null) !== null &&
      !isComputed(expected) &&
      expected !== write.version
    if (isStale || (change.kind !== 'insert' && change.version === undefined)) change.version = write.version
    change.values = kind === 'delete' ? {} : combine(table, change.values, write.values)
    change.returned = { ...change.returned, ...write.returned }
    if (changesKey(write)) this.#move(change, keyAfter(write))
    if (kind !== 'delete') return
    this.#liveIn(table).delete(identityOf(table, key))
    if (change.kind === 'insert' && change.upsert === undefined) this.#rows.delete(change)
    change.kind = 'delete'
  }

  #setKey(change: RowChange, key: KeyValues): void {
    const [{ table }, live] = [change, this.#liveIn(change.table)]
    live.delete(identityOf(table, change.current))
    live.set(identityOf(table, key), change)
    change.current = key
    if (change.kind === 'insert') change.key = key
  }

  #move(change: RowChange, key: KeyValues): void {
    const old = change.current
    this.#setKey(change, key)
    this.#cascade(change.table, cellsFrom(change.table.key, old), cellsFrom(change.table.key, key))
  }

  /** ON UPDATE CASCADE: what was written to the rows below follows the new key. `from` may be a part of a key. */
  #cascade(table: Table, from: Cells, to: Cells): void {
    if (JSON.stringify(from) === JSON.stringify(to)) return
    this.#hasNewKeys = true
    for (const { child, columns, references, cascadesOnUpdate } of table.referrers) {
      if (!cascadesOnUpdate || references !== table.key) continue
      const inChild = (cells: Cells): Cells =>
        Object.fromEntries(
          Object.entries(cells).map(([name, value]) => [columns[table.key.indexOf(name)]!, value]),
        )
      const [old, next] = [inChild(from), inChild(to)]
      const names = Object.keys(old)
      const follow = <T extends Written>(cells: Readonly<Record<string, T>>): Record<string, T | Stored> =>
        Object.fromEntries(Object.entries(cells).map(([name, value]) => [name, next[name] ?? value]))
      for (const change of [...this.#liveIn(child).values()]) {
        const key = cellsFrom(child.key, change.current)
        const held = valuesIn({ ...change.values, ...key } as Cells, names)
        if (
          held.includes(undefined!) ||
          identityOf(child, held, names) !== identityOf(child, valuesIn(old, names), names)
        )
          continue
        change.values = follow(change.values)
        this.#setKey(change, valuesIn(follow(key), child.key))
      }
      if (child !== table && names.every((name) => child.key.includes(name))) this.#cascade(child, old, next)
    }
  }

  /** The key that a row had before these writes, which a cascade from its parent may have changed. */
  #firstKey(table: Table, key: KeyValues, seen: readonly Table[] = []): KeyValues {
    if (!this.#hasNewKeys || seen.includes(table)) return key
    const change = this.changeOf(table, key)
    if (change !== undefined) return change.key
    let cells = cellsFrom(table.key, key)
    for (const { parent, columns, references, cascadesOnUpdate } of table.references) {
      if (
        !cascadesOnUpdate ||
        references !== parent.key ||
        !columns.every((name) => table.key.includes(name))
      )
        continue
      const parentKey = valuesIn(cellsFrom(table.key, key), columns)
      cells = { ...cells, ...cellsFrom(columns, this.#firstKey(parent, parentKey, [...seen, table])) }
    }
    return valuesIn(cells, table.key)
  }
}
