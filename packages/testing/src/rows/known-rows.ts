// What is known of a database, and how writes change that.
import type { KeyValues, Stored } from '#core'
import { belowKey } from './cascades.js'
import { holds, meets, type Where } from './conditions.js'
import { type KnownRow, KnownTable } from './known-table.js'
import { type Cells, cellsFrom, identityOf, type Reference, type Table, valuesIn } from './tables.js'
import {
  changesKey,
  isComputed,
  keyAfter,
  nullsIn,
  type Rows,
  type RowWrite,
  type SetWrite,
  type Write,
} from './writes.js'

/** The known rows of a set. */
export interface Members {
  readonly rows: readonly Cells[]
  /** The parts of the set that may have other rows, each with one root. */
  readonly rest: readonly Rows[]
}

function without(cells: Cells, names: readonly string[]): Cells {
  return Object.fromEntries(Object.entries(cells).filter(([name]) => !names.includes(name)))
}

/** The columns that may change with any other. */
function stampsOf({ columns, key }: Table): string[] {
  return [...columns].flatMap(([name, { readOnly, readBack, definition }]) =>
    (readOnly || readBack || definition.version) && !key.includes(name) ? [name] : [],
  )
}

export class KnownRows {
  readonly #tables = new Map<Table, KnownTable>()
  readonly #contradicted = new Set<Table>()
  /** The tables that lost rows in this flush: true if some of these rows are not known. */
  readonly #emptied = new Map<Table, boolean>()

  of(table: Table): KnownTable {
    if (!this.#tables.has(table)) this.#tables.set(table, new KnownTable(table))
    return this.#tables.get(table)!
  }

  /** The tables of which the database has answered otherwise than was known. */
  get contradicted(): Set<Table> {
    const now = [...this.#tables.values()].filter(({ isContradicted }) => isContradicted)
    return new Set([...this.#contradicted, ...now.map(({ table }) => table)])
  }

  forget(tables: Iterable<Table> = [...this.#tables.keys()]): void {
    for (const table of tables) {
      if (this.#tables.get(table)?.isContradicted) this.#contradicted.add(table)
      this.#tables.delete(table)
    }
  }

  /** The children of a row that does not exist are known without a read. */
  childrenOf(
    { child, parent, columns, references }: Reference,
    key: KeyValues,
    where?: Where,
  ): KnownRow[] | undefined {
    const equal = cellsFrom(columns, key)
    const found = this.of(child).find({ equal, where })
    if (found !== undefined || this.of(child).candidates(equal).length > 0) return found
    return this.of(parent).find({ equal: cellsFrom(references, key) })?.length === 0 ? [] : undefined
  }

  membersOf(set: Rows): Members {
    const { table } = set
    if ('keys' in set) return { rows: set.keys.map((key) => cellsFrom(table.key, key)), rest: [] }
    const above = this.membersOf(set.of)
    const rest: Rows[] = above.rest.map((of) => ({ ...set, of }))
    const rows: Cells[] = []
    const seen = new Set(
      set.of.table === table ? above.rows.map((cells) => identityOf(table, valuesIn(cells, table.key))) : [],
    )
    const addChildren = (parent: Table, cells: Cells, via: readonly string[]): void => {
      const key = valuesIn(cells, parent.key)
      const equal = cellsFrom(via, key)
      const all = this.of(table).find({ equal, where: set.where })
      if (all === undefined) rest.push({ ...set, via, of: { table: parent, keys: [key] } })
      for (const row of all ??
        this.of(table)
          .candidates(equal)
          .filter(
            (each) =>
              each.state === 'there' &&
              holds(table, each.cells, equal) &&
              meets(table, each.cells, set.where),
          )) {
        const id = identityOf(table, valuesIn(row.cells, table.key))
        if (set.tree === undefined || !seen.has(id)) rows.push(row.cells)
        seen.add(id)
      }
    }
    for (const cells of above.rows) addChildren(set.of.table, cells, set.via)
    if (set.tree !== undefined) for (const cells of rows) addChildren(table, cells, set.tree)
    return { rows, rest }
  }

  /** A write over a set as writes of the rows that are known to be in it, and over what is left of the set. */
  expand(write: SetWrite): Write[] {
    const { table, values: assigned, place } = write
    const { rows, rest } = this.membersOf(write.rows)
    const counter = table.entity?.version?.readOnly === false ? table.entity.version : undefined
    const each = rows.map((cells): RowWrite => {
      const values: Record<string, RowWrite['values'][string]> = { ...assigned }
      if (assigned !== undefined && counter !== undefined) {
        const [version, by] = [cells[counter.name], counter.codec.revive(1)]
        values[counter.name] = version === undefined ? { $varve: 'increment', by } : counter.add(version, by)
      }
      return {
        kind: assigned ? 'update' : 'delete',
        table,
        key: valuesIn(cells, table.key),
        values,
        version: null,
        returned: {},
        place,
      }
    })
    return [...each, ...rest.map((rows) => ({ ...write, rows }))]
  }

  /** Applies one write of a flush, and returns it with its set expanded. Call `endFlush` after the last. */
  apply(write: Write): Write[] {
    for (const known of this.#tables.values()) known.forgetWideResults()
    if (write.kind !== 'set') return (this.#applyToRow(write), [write])
    const writes = this.expand(write)
    for (const each of writes) if (each.kind !== 'set') this.#applyToRow(each)
    if (writes.every(({ kind }) => kind !== 'set')) return writes
    const names = Object.keys(write.values ?? {})
    for (const row of this.of(write.table).rows)
      if (row.state !== 'gone' && this.#mayBeBelow(row.cells, write.rows))
        this.#doubt(write.table, row, names)
    const cleared = names.filter((name) => write.values![name] === null)
    if (write.values === undefined) this.#emptied.set(write.table, true)
    else
      this.of(write.table).editUnknownRows(nullsIn(cleared), [
        ...names.filter((name) => !cleared.includes(name)),
        ...stampsOf(write.table),
      ])
    return writes
  }

  /** False only where the row is known to be outside the set. */
  #mayBeBelow(cells: Cells, set: Rows, seen = new Set<Cells>()): boolean {
    if ('keys' in set)
      return set.keys.some((key) => holds(set.table, cells, cellsFrom(set.table.key, key)) !== false)
    if (seen.has(cells) || meets(set.table, cells, set.where) === false) return false
    const isBelow = (names: readonly string[], above: Rows): boolean => {
      const key = valuesIn(cells, names)
      if (key.includes(null)) return false
      if (key.includes(undefined!)) return true
      const parent = this.of(above.table).row(key)?.cells ?? cellsFrom(above.table.key, key)
      return this.#mayBeBelow(parent, above, above === set ? seen.add(cells) : undefined)
    }
    return isBelow(set.via, set.of) || (set.tree !== undefined && isBelow(set.tree, set))
  }

  #doubt(table: Table, { cells }: KnownRow, changed: readonly string[]): void {
    const unknown = [...changed.filter((name) => !table.key.includes(name)), ...stampsOf(table)]
    this.of(table).edit({ cells: without(cells, unknown), state: 'doubtful' })
  }

  /** Changes the row alone. */
  #edit(write: RowWrite): void {
    const { kind, table, key, values, returned } = write
    const known = this.of(table)
    const keyCells = cellsFrom(table.key, key)
    const before = kind === 'insert' ? undefined : known.row(key)?.cells
    if (kind === 'delete' || changesKey(write))
      known.edit({ cells: { ...before, ...keyCells }, state: 'gone' })
    if (kind === 'delete') return void this.#emptied.set(table, this.#emptied.get(table) ?? false)
    const filled = [...table.columns].flatMap(([name, column]) =>
      column.readOnly || column.readBack ? [name] : [],
    )
    const cells: Record<string, Stored> = { ...without(before ?? {}, [...filled, ...Object.keys(values)]) }
    if (kind === 'insert') for (const name of table.added) cells[name] = null
    // A type of the database's own may pad, round or respell what it is given.
    for (const [name, value] of Object.entries(write.upsert === undefined ? values : {}))
      if (
        !isComputed(value) &&
        !filled.includes(name) &&
        (value === null || table.columns.get(name)!.definition.sqlType === undefined)
      )
        cells[name] = value
    Object.assign(cells, returned, cellsFrom(table.key, keyAfter(write)))
    known.edit(
      { cells, state: 'there' },
      kind === 'insert' || changesKey(write) ? undefined : [...filled, ...Object.keys(values)],
    )
  }

  #applyToRow(write: RowWrite): void {
    const { kind, table, key, values } = write
    this.#edit(write)
    if (changesKey(write))
      this.#followKey(table, cellsFrom(table.key, key), cellsFrom(table.key, keyAfter(write)), [table])
    if (kind === 'update') this.#followUniqueKeys(write)
    if (kind !== 'insert' || write.isUncertain || table.key.every((name) => Object.hasOwn(values, name)))
      return
    // Nothing can point at a key that the database has only just made.
    for (const { child, columns, references } of table.referrers) {
      if (references !== table.key) continue
      const equal = cellsFrom(columns, key)
      this.of(child).learnResult(
        { equal },
        this.of(child)
          .candidates(equal)
          .filter((row) => holds(child, row.cells, equal))
          .map((row) => row.cells),
      )
    }
  }

  /** A flush writes each child of a unique key that it changes, but finds one whose own key has followed under the new one. */
  #followUniqueKeys({ table, values }: RowWrite): void {
    for (const { child, columns, references, cascadesOnUpdate } of table.referrers) {
      const changes = references !== table.key && references.some((name) => Object.hasOwn(values, name))
      if (changes && cascadesOnUpdate && columns.some((name) => child.key.includes(name)))
        this.forget([child, ...belowKey(child)])
    }
  }

  /** Follows ON UPDATE CASCADE. `from` may be a part of a key, and `path` has the tables whose keys have changed. */
  #followKey(table: Table, from: Cells, to: Cells, path: readonly Table[]): void {
    for (const { child, columns, references, cascadesOnUpdate } of table.referrers) {
      if (!cascadesOnUpdate || references !== table.key) continue
      const names = Object.keys(from).map((name) => columns[table.key.indexOf(name)]!)
      const [old, next] = [cellsFrom(names, Object.values(from)), cellsFrom(names, Object.values(to))]
      const inKey = names.filter((name) => child.key.includes(name)).length
      if (inKey > 0 && (inKey < columns.length || path.includes(child))) {
        this.forget([child, ...belowKey(child)])
        continue
      }
      const known = this.of(child)
      let areAllKnown = known.find({ equal: old }) !== undefined
      const rows = known.candidates(old)
      // These had a parent that this flush has deleted, and ON DELETE has acted on them.
      if (this.#emptied.size > 0) for (const row of known.candidates(next)) this.#doubt(child, row, names)
      for (const row of rows) {
        const isWhole = valuesIn(row.cells, columns).every((value) => (value ?? null) !== null)
        const key = valuesIn(row.cells, child.key)
        if (row.state === 'there' && isWhole && holds(child, row.cells, old))
          this.#edit({ kind: 'update', table: child, key, values: next, returned: {}, place: [0] })
        else {
          this.#doubt(child, row, names)
          areAllKnown = false
        }
      }
      if (!areAllKnown) known.editUnknownRows(next, stampsOf(child))
      if (inKey > 0) this.#followKey(child, old, next, [...path, child])
    }
  }

  /** Follows the database's ON DELETE, which acts on the children that the flush has left. */
  endFlush(): void {
    const open = [...this.#emptied]
    this.#emptied.clear()
    const wide = new Set(open.flatMap(([table, isWide]) => (isWide ? [table] : [])))
    for (const [table] of open) {
      for (const reference of table.referrers) {
        const { child, onDelete, leftToDatabase } = reference
        const mayClear = onDelete === 'set null' || (onDelete === undefined && leftToDatabase !== 'never')
        if (mayClear && (wide.has(table) || this.#hasUnknownOrphans(reference)))
          this.of(child).editUnknownRows(nullsIn(reference.columns), stampsOf(child))
        const hasActed = this.#followDelete(reference, wide.has(table))
        const losesUnknownRows =
          (onDelete === 'cascade' || (onDelete === undefined && leftToDatabase !== 'never')) &&
          !wide.has(child)
        if (losesUnknownRows) wide.add(child)
        if (hasActed || losesUnknownRows) open.push([child, true])
      }
    }
  }

  #hasUnknownOrphans({ child, parent, columns, references }: Reference): boolean {
    return this.of(parent).rows.some(
      ({ cells, state }) =>
        state !== 'there' &&
        (references.some((name) => cells[name] === undefined) ||
          this.of(child).find({ equal: cellsFrom(columns, valuesIn(cells, references)) }) === undefined),
    )
  }

  /** Undefined if no known row has the values. A unique key may have passed from a row that is gone to another. */
  #stateOfParent({ parent, references }: Reference, values: KeyValues): KnownRow['state'] | undefined {
    if (references === parent.key) return this.of(parent).row(values)?.state
    const equal = cellsFrom(references, values)
    const rows = this.of(parent).rows.filter(({ cells }) => holds(parent, cells, equal) !== false)
    if (rows.every(({ state }) => state === 'there'))
      return rows.some(({ cells }) => holds(parent, cells, equal)) ? 'there' : undefined
    return 'doubtful'
  }

  /** Returns whether a known row may have gone. */
  #followDelete(reference: Reference, isWide: boolean): boolean {
    const { child, columns, onDelete } = reference
    let hasActed = false
    for (const row of this.of(child).rows) {
      const key = valuesIn(row.cells, columns)
      if (row.state !== 'there' || key.includes(null)) continue
      const state = key.includes(undefined!)
        ? 'doubtful'
        : (this.#stateOfParent(reference, key) ?? (isWide ? 'doubtful' : 'there'))
      if (
        state === 'there' ||
        (state === 'doubtful' && (onDelete === 'restrict' || onDelete === 'no action'))
      )
        continue
      const write = { table: child, key: valuesIn(row.cells, child.key), returned: {}, place: [0] as const }
      if (state === 'gone' && onDelete === 'set null')
        this.#applyToRow({
          ...write,
          kind: 'update',
          values: nullsIn(columns),
        })
      else if (state === 'gone' && onDelete === 'cascade')
        this.of(child).edit({ cells: row.cells, state: 'gone' })
      else this.#doubt(child, row, columns)
      hasActed ||= onDelete !== 'set null'
    }
    return hasActed
  }
}
