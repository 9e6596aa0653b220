// Finds for each row that a flush inserts the recorded row that it is, so that it gets that row's generated key.
// Rows are told apart by their values and by the rows around them, never by their place in a plan.
import type { Column, Stored } from '#core'
import { comparedValue } from '../compare/changes.js'
import { NetWrites } from '../rows/net.js'
import { cellsFrom, rowName, type Table } from '../rows/tables.js'
import { isFromDatabase, type KeyGiver, type RowWrite, type Values, type Write } from '../rows/writes.js'

/** How many links away a row's neighbours still tell it from its like. */
const DEPTH = 6
/** How many rows are tried for one that equals none. */
const MOST_TRIED = 200

/** A row whose key the database gives. */
interface NewRow {
  readonly write: RowWrite
  /** Its values without new keys: at the end, and as it was inserted. */
  readonly looks: (readonly string[])[]
  /** How it is tied to other new rows, and what else was written with its key. */
  readonly ties: (readonly [how: string, other?: NewRow])[]
  /** The same for rows that look alike, with all their neighbours. */
  likeness: number
  partner?: NewRow
}

function generatedColumns(write: RowWrite): string[] {
  return write.kind === 'insert' ? write.table.key.filter((name) => isFromDatabase(write, name)) : []
}

function newRowsOf(writes: readonly Write[], taken: ReadonlySet<string>): NewRow[] {
  const rows = new Map<Write, NewRow>()
  const owners = new Map<Column, Map<unknown, NewRow>>()
  for (const write of writes) {
    if (
      write.kind !== 'insert' ||
      generatedColumns(write).length === 0 ||
      (write.upsert === undefined && taken.has(rowName(write.table, write.key)))
    )
      continue
    const row: NewRow = { write, looks: [], ties: [], likeness: 0 }
    rows.set(write, row)
    for (const name of generatedColumns(write)) {
      const column = write.table.columns.get(name)!.original()
      owners.set(
        column,
        (owners.get(column) ?? new Map<unknown, NewRow>()).set(write.key[write.table.key.indexOf(name)], row),
      )
    }
  }
  if (rows.size === 0) return []
  const describe = (
    table: Table,
    values: Values,
    isUpsert = false,
  ): [look: string[], ends: [string, NewRow][]] => {
    const ends: [string, NewRow][] = []
    const look = [...table.columns].map(([name, column]) => {
      const isOwnKey =
        table.entity !== undefined && (column.readBack || isUpsert) && column.foreignKeys.length === 0
      const owner = isOwnKey ? undefined : owners.get(column.original())?.get(values[name])
      if (owner !== undefined) ends.push([name, owner])
      return owner !== undefined || column === table.entity?.version
        ? ''
        : (comparedValue(table, name, values[name]) ?? '')
    })
    return [[table.name, ...look], ends]
  }
  const net = new NetWrites(writes)
  const own = new Set([...rows.keys()].map((write) => net.changeFor(write)))
  for (const row of rows.values()) {
    const { table, values, upsert } = row.write
    const change = net.changeFor(row.write)!
    const [look, ends] = describe(
      table,
      change.kind === 'insert' ? change.values : values,
      upsert !== undefined,
    )
    row.looks.push(look, describe(table, values, upsert !== undefined)[0])
    for (const [name, other] of ends) {
      row.ties.push([`to ${name}`, other])
      other.ties.push([`from ${table.name} ${name}`, row])
    }
  }
  for (const change of net.changes().values()) {
    if (change.kind === 'set' || own.has(change)) continue
    const [look, ends] = describe(change.table, {
      ...cellsFrom(change.table.key, change.key),
      ...change.values,
    })
    for (const [name, row] of ends) {
      row.ties.push([`${name} in ${look}`])
      for (const [far, other] of ends)
        if (far !== name) row.ties.push([`${name} and ${far} in ${look}`, other])
    }
  }
  return [...rows.values()]
}

function setLikeness(rows: readonly NewRow[]): void {
  let kinds = 0
  for (let round = 0; round <= DEPTH; round++) {
    const numbers = new Map<string, number>()
    const next = rows.map(({ looks, ties, likeness }) => {
      const text =
        round === 0
          ? looks[0]!.join()
          : `${likeness} ${ties.map(([how, other]) => `${how} ${other?.likeness}`).sort()}`
      return numbers.get(text) ?? numbers.set(text, numbers.size).get(text)!
    })
    rows.forEach((row, at) => (row.likeness = next[at]!))
    if (numbers.size === kinds) return
    kinds = numbers.size
  }
}

/** Each row comes after a neighbour, so that a choice among equals is made once for all that hang together. */
function alongTies(rows: readonly NewRow[]): NewRow[] {
  const ordered = new Set<NewRow>()
  for (const start of rows) {
    if (ordered.has(start)) continue
    const group = new Set([start])
    for (const row of group) for (const [, other] of row.ties) if (other !== undefined) group.add(other)
    for (const row of group) ordered.add(row)
  }
  return [...ordered]
}

/** How many of a row's ties to rows that have partners the candidate lacks. */
function brokenTies({ ties }: NewRow, candidate: NewRow): number {
  return ties.filter(
    ([how, other]) =>
      other?.partner && !candidate.ties.some(([same, theirs]) => theirs === other.partner && same === how),
  ).length
}

/** The number of values and ties in which two rows differ. */
function distance(row: NewRow, candidate: NewRow): number {
  const differing = (look: readonly string[]): number =>
    look.filter((value, at) => value !== row.looks[0]![at]).length
  return Math.min(...candidate.looks.map(differing)) + brokenTies(row, candidate)
}

/**
 * `earlier` is what this run has written already of `recorded`. `recordedRef` gives the name that the recording has for
 * a ref, which decides between rows that nothing else tells apart. A row that equals none takes the nearest: a later
 * flush may yet make them equal, and if none does the writes are found to differ.
 */
export function pairNewRows(
  writes: readonly Write[],
  recorded: readonly Write[],
  earlier: readonly Write[],
  recordedRef: (ref: string) => string,
): KeyGiver {
  const rows = newRowsOf(writes, new Set())
  if (rows.length === 0) return () => undefined
  const taken = new Set(
    earlier.flatMap((write) => (write.kind === 'insert' ? [rowName(write.table, write.key)] : [])),
  )
  const candidates = newRowsOf(recorded, taken)
  setLikeness([...rows, ...candidates])
  const ordered = alongTies(rows)
  const pairBy = (
    groupsOf: (row: NewRow) => readonly unknown[],
    choose: (row: NewRow, group: ReadonlySet<NewRow>) => NewRow | undefined,
  ): void => {
    const groups = new Map<unknown, Set<NewRow>>()
    for (const candidate of candidates)
      if (candidate.partner === undefined)
        for (const name of groupsOf(candidate))
          groups.set(name, (groups.get(name) ?? new Set<NewRow>()).add(candidate))
    for (const row of ordered) {
      const partner = row.partner ? undefined : choose(row, groups.get(groupsOf(row)[0]) ?? new Set())
      if (partner === undefined) continue
      row.partner = partner
      partner.partner = row
      for (const name of groupsOf(partner)) groups.get(name)!.delete(partner)
    }
  }
  const byRef = new Map(candidates.map((candidate) => [candidate.write.ref, candidate]))
  const fitting = (row: NewRow, group: ReadonlySet<NewRow>): NewRow | undefined => {
    const namesake = group.size > 1 ? byRef.get(recordedRef(row.write.ref!)) : undefined
    if (namesake !== undefined && group.has(namesake) && brokenTies(row, namesake) === 0) return namesake
    for (const candidate of group) if (brokenTies(row, candidate) === 0) return candidate
    return undefined
  }
  const nearest = (row: NewRow, group: ReadonlySet<NewRow>): NewRow | undefined => {
    let [best, least, tried]: [NewRow | undefined, number, number] = [undefined, Infinity, 0]
    for (const candidate of group) {
      if (tried++ === MOST_TRIED) break
      if (distance(row, candidate) < least) [best, least] = [candidate, distance(row, candidate)]
    }
    return best
  }
  pairBy(({ likeness }) => [likeness], fitting)
  pairBy(({ looks }) => looks.map(String), fitting)
  pairBy(({ write }) => [write.table], nearest)
  const partners = new Map(rows.map(({ write, partner }) => [write.ref, partner?.write]))
  return (ref, attribute): Stored | undefined => {
    const write = partners.get(ref)
    return write?.key[write.table.key.indexOf(attribute)]
  }
}
