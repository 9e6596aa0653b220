// Reads as facts about rows: what a recorded one tells, and how a new one is answered from what is known.
import { type KeyValues, namesOf, type Need, type RowBatch, type Spellings } from '#core'
import type { OwnSql, Request, Step, StoredQuery } from '../format/steps.js'
import { type Condition, holds, inOrder, meets, whereName } from './conditions.js'
import { KnownRows } from './known-rows.js'
import type { KnownRow } from './known-table.js'
import { looksElsewhere, sourcesOf } from './own-sql.js'
import { type Cells, cellsFrom, identityOf, rowName, type Table, type Tables, valuesIn } from './tables.js'

/** For each table, the rows that a read does not speak for, or `all`. */
export type Exceptions = ReadonlyMap<Table, ReadonlySet<string> | 'all'>

/** The table that a need searches, the columns that it searches by, and the table whose rows it gives. */
function searchOf(tables: Tables, need: Need): { table: Table; columns: readonly string[]; target: Table } {
  if (need.kind === 'rows')
    return { table: tables.named(need.entity), columns: need.by, target: tables.named(need.entity) }
  const { toOwner, toMember } = tables.collection(need.entity, need.side)
  return { table: toOwner.child, columns: toOwner.columns, target: toMember?.parent ?? toOwner.child }
}

/** A constraint that is partial or ignores case stands for an expression over the columns that it depends on. */
function conditionFor(tables: Tables, need: Need, key: KeyValues): Condition {
  const { table, columns } = searchOf(tables, need)
  const unique = table.entity?.uniques.find(({ name }) => need.kind === 'rows' && name === need.unique)
  if (unique === undefined) return { equal: cellsFrom(columns, key) }
  const exact = columns.filter((name) => !namesOf(unique.lowered).includes(name))
  const sql = unique.dependsOn.map(({ sqlName }) => `"${sqlName.replaceAll('"', '""')}"`).join(' and ')
  return {
    equal: cellsFrom(exact, valuesIn(cellsFrom(columns, key), exact)),
    expression: { sql, parameters: key },
  }
}

/** Names one key of a need, however needs are grouped. */
export function searchName(tables: Tables, need: Need, key: KeyValues): string {
  const { table, columns, target } = searchOf(tables, need)
  return `${table.name} ${columns.join()} ${identityOf(table, key, columns)}${whereName(target, need.where)}${need.hidden?.join() ?? ''}`
}

function tablesIn({ all }: Tables, sql: OwnSql): Table[] {
  const found = sourcesOf(sql)?.map((name) =>
    all.filter((table) => (table.entity?.table ?? table.name).toLowerCase() === name),
  )
  return found?.every((named) => named.length > 0) ? found.flat() : all
}

/** The tables whose rows decide the answer to a read. */
export function tablesRead(tables: Tables, { needs = [], query, statement }: Request): Table[] {
  const sql = statement ?? query?.expression
  return [
    ...needs.flatMap((need) => [searchOf(tables, need).table, searchOf(tables, need).target]),
    ...(query ? [tables.named(query.entity)] : []),
    ...(sql && (statement || looksElsewhere(sql)) ? tablesIn(tables, sql) : []),
  ]
}

/** Whether its answer is just the rows that meet its condition, in a range. Only the same query can answer any other. */
function isPlain({ afterRow, membersOf, values, withTotal }: StoredQuery): boolean {
  return (afterRow ?? membersOf ?? values ?? withTotal) === undefined
}

function conditionOf({ equal = {}, where, expression }: StoredQuery): Condition {
  return { equal, where, expression }
}

/** The rows of a step's batches by table, with the join rows that they imply. */
function rowsIn(tables: Tables, batches: readonly RowBatch[]): Map<Table, Cells[]> {
  const found = new Map<Table, Cells[]>()
  const add = (table: Table, rows: Cells[]): unknown =>
    found.set(table, (found.get(table) ?? []).concat(rows))
  for (const { entity, attributes, rows, through } of batches) {
    const table = tables.named(entity)
    const blank = cellsFrom(
      table.added,
      table.added.map(() => null),
    )
    const all = rows.map((row) => ({ ...blank, ...cellsFrom(attributes, row) }))
    add(table, all)
    if (through === undefined) continue
    const { toOwner, toMember } = tables.collection(through.entity, through.side)
    const names = [...toOwner.columns, ...toMember!.columns]
    add(
      toOwner.child,
      all.map((cells, at) => cellsFrom(names, [...through.owners[at]!, ...valuesIn(cells, table.key)])),
    )
  }
  return found
}

/** Takes in a recorded read. */
export function learnRead(
  known: KnownRows,
  tables: Tables,
  { needs, query, batches = [] }: Step,
  exceptions: Exceptions = new Map(),
): void {
  const rows = rowsIn(tables, batches)
  const idOf = (table: Table, cells: Cells): string => identityOf(table, valuesIn(cells, table.key))
  for (const [table, all] of rows) {
    const except = exceptions.get(table)
    if (except !== 'all')
      for (const cells of all) if (!except?.has(idOf(table, cells))) known.of(table).learnRow(cells)
  }
  const learnResult = (
    table: Table,
    condition: Condition,
    found: readonly Cells[],
    orderBy?: StoredQuery['orderBy'],
  ): void => {
    const except = exceptions.get(table)
    if (except === 'all' || (exceptions.size > 0 && looksElsewhere(condition.expression))) return
    const distinct = new Map(found.map((cells) => [idOf(table, cells), cells]))
    known.of(table).learnResult(
      condition,
      [...distinct].flatMap(([id, cells]) => (except?.has(id) ? [] : [cells])),
      [...(except ?? [])],
      orderBy,
    )
  }
  if (query !== undefined) {
    const { entity, keys, after, limit = Infinity, offset = 0, lock, orderBy = [] } = query
    const found = rows.get(tables.named(entity)) ?? []
    const isWhole = keys === undefined && after === undefined && offset === 0 && found.length < limit
    if (isWhole && isPlain(query) && lock?.onLocked !== 'skip')
      learnResult(tables.named(entity), conditionOf(query), found, orderBy)
  }
  if (needs === undefined) return
  const spellings = batches.flatMap((batch) => batch.spellings ?? [])
  for (const [need, { equal, expression }, found] of resultsOf(tables, needs, rows, spellings)) {
    const [{ table, target }, { where }] = [searchOf(tables, need), need]
    const except = exceptions.get(table) ?? []
    if (table === target || where === undefined) learnResult(table, { equal, expression, where }, found)
    else if (except !== 'all' && !exceptions.has(target))
      known.of(table).learnLinks(equal, { members: known.of(target), where }, found, [...except])
  }
}

/** Says which of the rows of a fetch answer which of its keys, where that is certain. */
function resultsOf(
  tables: Tables,
  needs: readonly Need[],
  rows: ReadonlyMap<Table, readonly Cells[]>,
  spellings: readonly Spellings[],
): [Need, Condition, Cells[]][] {
  const results: [Need, Condition, Cells[]][] = []
  // A batch may also hold the rows of a need with a wider filter.
  const mayAnswer = (need: Need, cells: Cells): boolean => {
    const { table, target } = searchOf(tables, need)
    return table !== target || meets(table, cells, need.where) !== false
  }
  const accountedFor = new Set<string>()
  for (const need of needs) {
    if (need.kind === 'rows' && need.spellingsOnly) continue
    const { table, columns } = searchOf(tables, need)
    const groups = new Map<string, Cells[]>()
    for (const cells of rows.get(table) ?? []) {
      if (!mayAnswer(need, cells)) continue
      const id = identityOf(table, valuesIn(cells, columns), columns)
      if (groups.get(id)?.push(cells) === undefined) groups.set(id, [cells])
    }
    const by = need.kind === 'rows' ? need.by : tables.collection(need.entity, need.side).toOwner.references
    const alike = new Map<string, readonly KeyValues[]>()
    for (const group of spellings)
      if (group.entity === need.entity && group.by.join() === by.join())
        for (const key of group.keys) alike.set(identityOf(table, key, columns), group.keys)
    const keys = new Map(need.keys.map((key) => [identityOf(table, key, columns), key]))
    for (const [id, key] of keys) {
      const found = (alike.get(id) ?? [key]).flatMap(
        (each) => groups.get(identityOf(table, each, columns)) ?? [],
      )
      results.push([need, conditionFor(tables, need, key), found])
      for (const cells of found) {
        accountedFor.add(rowName(table, valuesIn(cells, table.key)))
        for (const next of furtherKeys(table, need, cells)) keys.set(identityOf(table, next, columns), next)
      }
    }
  }
  // A row that answers no key was found under another spelling, and one that looks like an answer may be one too.
  const given = new KnownRows()
  const unclear = new Set<Table>()
  for (const [table, all] of rows) {
    const isJoined = needs.some(
      (need) => searchOf(tables, need).target === table && searchOf(tables, need).table !== table,
    )
    if (!isJoined && all.some((cells) => !accountedFor.has(rowName(table, valuesIn(cells, table.key)))))
      unclear.add(table)
    for (const cells of all) given.of(table).put({ cells, state: 'there' })
  }
  return results.filter(([need, { equal, expression }, found]) => {
    const { table } = searchOf(tables, need)
    if (unclear.has(table)) return false
    if (expression !== undefined || Object.keys(equal).some((name) => table.redacted.has(name))) return true
    const candidates = given.of(table).candidates(equal)
    return candidates.filter(({ cells }) => mayAnswer(need, cells)).length <= found.length
  })
}

/** The keys that a deep need goes on to from one of its rows. */
function furtherKeys(table: Table, need: Need, cells: Cells): KeyValues[] {
  if (!need.deep) return []
  if (need.kind === 'members') return [valuesIn(cells, table.key)]
  return table
    .entity!.chainLinks.map(({ columns }) => valuesIn(cells, namesOf(columns)))
    .filter((key) => !key.includes(null))
}

/** Those of a row that is read with the hidden ones among `named`. */
function attributesOf({ entity, columns }: Table, named: readonly string[] | undefined): string[] {
  return entity === undefined ? [...columns.keys()] : namesOf(entity.selectedWith(named))
}

function namedBy(need: Need): string[] {
  return [...(need.hidden ?? []), ...(need.kind === 'rows' ? need.by : [])]
}

function areWhole(table: Table, rows: readonly Cells[], named?: readonly string[]): boolean {
  const attributes = attributesOf(table, named)
  return rows.every((cells) => attributes.every((name) => cells[name] !== undefined))
}

/** The rows for one key of a need. Undefined unless they are all known, and all of each. */
export function answerKey(known: KnownRows, tables: Tables, need: Need, key: KeyValues): Cells[] | undefined {
  const { table, columns, target } = searchOf(tables, need)
  const collection = need.kind === 'members' ? tables.collection(need.entity, need.side) : undefined
  const keys = new Map([[identityOf(table, key, columns), key]])
  const { where } = need
  const search = (each: KeyValues): KnownRow[] | undefined => {
    const { equal, expression } = conditionFor(tables, need, each)
    if (collection === undefined) return known.of(table).find({ equal, expression, where })
    if (collection.toMember === undefined) return known.childrenOf(collection.toOwner, each, where)
    return (
      (where && known.of(table).findLinks(equal, { members: known.of(target), where })) ??
      known.childrenOf(collection.toOwner, each)
    )
  }
  const rows: Cells[] = []
  for (const each of keys.values()) {
    const found = search(each)
    if (
      found === undefined ||
      !areWhole(
        table,
        found.map(({ cells }) => cells),
      )
    )
      return undefined
    for (const { cells } of found) {
      for (const next of furtherKeys(table, need, cells)) keys.set(identityOf(table, next, columns), next)
      const member =
        collection?.toMember && known.of(target).row(valuesIn(cells, collection.toMember.columns))
      if (collection?.toMember && member?.state !== 'there') return undefined
      const isVisible = member === undefined || meets(target, member.cells, where)
      if (isVisible === undefined) return undefined
      if (isVisible) rows.push(member?.cells ?? cells)
    }
  }
  return areWhole(target, rows, namedBy(need)) ? rows : undefined
}

export function batchOf(table: Table, rows: readonly Cells[], named?: readonly string[]): RowBatch {
  const attributes = attributesOf(table, named)
  return { entity: table.name, attributes, rows: rows.map((cells) => valuesIn(cells, attributes)) }
}

/** The batches of a fetch, as a live database's are arranged: by table, and in the order of their keys. */
export function batchesFor(
  tables: Tables,
  needs: readonly Need[],
  rowsFor: (need: Need, key: KeyValues) => readonly Cells[],
): RowBatch[] {
  const compare = (table: Table, a: KeyValues, b: KeyValues): number =>
    table.key.reduce((order, name, at) => order || table.columns.get(name)!.codec.compare(a[at]!, b[at]!), 0)
  const byKey = (table: Table, a: Cells, b: Cells): number =>
    compare(table, valuesIn(a, table.key), valuesIn(b, table.key))
  return tables.all.flatMap((target) => {
    const own = needs.filter((need) => searchOf(tables, need).target === target)
    const direct = own.filter((need) => searchOf(tables, need).table === target)
    // The rows of one need may lack the hidden columns of another.
    const shapeOf = (need: Need): string => attributesOf(target, namedBy(need)).join()
    const batches = [...new Set(direct.map(shapeOf))].map((shape) => {
      const alike = direct.filter((need) => shapeOf(need) === shape)
      const rows = alike.flatMap((need) => need.keys.flatMap((key) => rowsFor(need, key)))
      const distinct = new Map(rows.map((cells) => [identityOf(target, valuesIn(cells, target.key)), cells]))
      return batchOf(
        target,
        [...distinct.values()].sort((a, b) => byKey(target, a, b)),
        namedBy(alike[0]!),
      )
    })
    const joined = own.flatMap((need) => {
      if (direct.includes(need) || need.kind !== 'members') return []
      const owners = tables.named(need.entity)
      const pairs = [...new Map(need.keys.map((key) => [identityOf(owners, key), key])).values()]
        .flatMap((key) => rowsFor(need, key).map((cells) => ({ key, cells })))
        .sort((a, b) => byKey(target, a.cells, b.cells) || compare(owners, a.key, b.key))
      const through = { entity: need.entity, side: need.side, owners: pairs.map(({ key }) => key) }
      return [
        {
          ...batchOf(
            target,
            pairs.map(({ cells }) => cells),
            need.hidden,
          ),
          through,
        },
      ]
    })
    return [...batches, ...joined]
  })
}

/** The rows of a query. Undefined unless they and their order are known. */
export function answerQuery(known: KnownRows, tables: Tables, query: StoredQuery): Cells[] | undefined {
  if (!isPlain(query)) return undefined
  const { keys, after, limit = Infinity, offset = 0, orderBy = [], expression } = query
  const table = tables.named(query.entity)
  const condition = conditionOf(query)
  const parts = keys?.map((key) => ({
    ...condition,
    equal: { ...condition.equal, ...cellsFrom(table.key, key) },
  })) ?? [condition]
  const found = parts.map((part) => known.of(table).find(part))
  if (found.includes(undefined)) return undefined
  const rows = found.flatMap((each) => each!.map(({ cells }) => cells))
  if (!areWhole(table, rows, query.hidden)) return undefined
  const isOrderedByExpression = rows.length > 1 && /\border by\b/i.test(expression?.sql ?? '')
  const ordered =
    known.of(table).asOrdered(rows, condition, orderBy) ??
    (isOrderedByExpression ? undefined : inOrder(table, rows, orderBy))
  if (ordered === undefined || after === undefined) return ordered?.slice(offset, offset + limit)
  const start = cellsFrom(table.key, after)
  const withStart = ordered.some((cells) => holds(table, cells, start))
    ? ordered
    : inOrder(table, [...ordered, start], [])
  return withStart
    ?.slice(withStart.findIndex((cells) => holds(table, cells, start)) + 1)
    .slice(offset, offset + limit)
}
