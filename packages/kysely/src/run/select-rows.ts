// Runs a query on the database of its entity.
import { VarveError } from 'varve'
import { type Column, type Entity, namesOf, type Stored } from '#core'
import { checkMysqlSortsAll, givenColumnIn, type IsAfter } from '../sql/after-row.js'
import type { RawRow, Run, Statement } from '../sql/dialect.js'
import { readRows } from '../sql/packed-read.js'
import {
  compileCount,
  type CompiledSelect,
  compileQuery,
  ownReferences,
  type SpecialOrder,
} from '../sql/query.js'
import { chunks, itemName, type Scope } from '../sql/scope.js'
import { allRows, cursorOf, type Query, selectedBy, type Term, typeOf, valueOf } from '../sql/terms.js'
import type { ReadHints, Selection } from './backend.js'
import type { ReadConnectionFor } from './connection.js'
import { readerOn } from './read-rows.js'
import type { Routes } from './routes.js'

/** A driver gives a count as a number, a bigint, text or bytes. */
function readNumber(raw: unknown): number {
  return Number(String(raw))
}

function readerOf(term: Term, position: number, scope: Scope): (row: RawRow) => unknown {
  const [type, name] = [typeOf(term), itemName(position)]
  if (type === 'count') return (row) => readNumber(row[name])
  if (type === 'condition') return (row) => readNumber(row[name]) === 1
  if (type === 'unknown') return (row) => row[name]
  const decode = scope.rowDecoder([type], position)
  return (row) => decode(row)[0]
}

async function specialOrderOf(
  { entity, after, afterRow }: Query,
  scope: Scope,
  run: Run,
): Promise<SpecialOrder> {
  const { dialect } = scope
  if (dialect.keyAfter === undefined) return {}
  const columns = new Map<Column, IsAfter>()
  for (const [column, value] of afterRow ?? []) {
    if (value === null || (column.type.kind !== 'enum' && column.definition.sqlType === undefined)) continue
    const references = ownReferences(entity, [column], scope)
    columns.set(column, await dialect.keyAfter({ ...entity, key: [column] }, references, [value], scope, run))
  }
  const key =
    after && (await dialect.keyAfter(entity, ownReferences(entity, entity.key, scope), after, scope, run))
  return { key, columns }
}

/** Reads what a parent or an expression gives for the row that a page starts after, to see that MySQL sorts by all of it. */
async function checkStartOnMysql(
  query: Query,
  scope: Scope,
  select: (query: Query) => Promise<readonly RawRow[]>,
): Promise<void> {
  const { entity, row, filter, orderBy, afterRow } = query
  const terms = orderBy.flatMap(({ term }) =>
    givenColumnIn(query, term) || typeOf(term) === 'count' || typeOf(term) === 'condition' ? [] : term,
  )
  if (terms.length === 0) return
  const equal = entity.key.map((column) => [column, afterRow!.get(column)!] as const)
  for (const start of await select({ ...allRows(row), filter, equal, values: terms.map(valueOf) }))
    terms.forEach((term, at) => {
      const [type, value] = [typeOf(term), readerOf(term, entity.selected.length + at, scope)(start)]
      checkMysqlSortsAll(entity, typeof type === 'string' ? undefined : type, value)
    })
}

/** The query in parts that each name few enough keys. */
function withinLimit(query: Query, scope: Scope): Query[] {
  const { membersOf } = query
  const keys = membersOf?.keys ?? query.keys
  if (keys === undefined) return [query]
  // The rest is left to the values of its conditions.
  return chunks(keys, Math.floor(scope.dialect.mostKeyValues / (2 * (keys[0]?.length ?? 1)))).map((some) =>
    membersOf === undefined
      ? { ...query, keys: some }
      : { ...query, membersOf: { ...membersOf, keys: some } },
  )
}

export async function selectRows(
  query: Query,
  routes: Routes,
  connectionFor: ReadConnectionFor,
  hints: ReadHints | undefined,
): Promise<Selection> {
  const { entity, values, withTotal, limit, offset = 0, afterRow, lock } = query
  const [{ name }, columns] = [entity, selectedBy(query)]
  const connection = await connectionFor(name)
  const { scope, plain } = connection
  const run = readerOn(connection, name, hints)
  const canJoin = (other: Entity): boolean => routes.databaseOf(other.name) === connection.source
  const hasCallersItems = values?.some(({ term }) => typeOf(term) === 'unknown') === true
  const statementOf = ({ statement: { sql, parameters }, entities }: CompiledSelect): Statement => {
    for (const other of entities) {
      if (canJoin(other)) continue
      const message = `${name} and ${other.name} are bound to different databases, so no condition, order or value can reach from one to the other. Read each by itself.`
      throw new VarveError('unsupported', message, { entity: name })
    }
    return { sql, parameters, hasCallersItems }
  }
  // What lies below a locked row must be read once the lock is held, which takes a statement of its own.
  const below =
    hints?.reading && lock === undefined
      ? { include: hints.reading, ahead: hints.ahead, filter: hints.filter, canJoin }
      : undefined
  const read = {
    columns,
    more: (values?.length ?? 0) + Number(withTotal === true),
    mostRows: query.membersOf === undefined ? limit : undefined,
    below,
  }
  let rows: readonly RawRow[] = []
  let decoded: Stored[][] = []
  if (!withTotal || limit !== 0) {
    if (afterRow !== undefined && scope.dialect.name === 'mysql')
      await checkStartOnMysql(
        query,
        scope,
        async (start) => (await run(statementOf(compileQuery(plain, start, scope)))).rows,
      )
    const special = await specialOrderOf(query, scope, run)
    const selects = withinLimit(query, scope).map((part) =>
      statementOf(compileQuery(plain, part, scope, special)),
    )
    if (lock !== undefined) await scope.dialect.lockFirst?.(entity, scope, run)
    for (const statement of selects) {
      const found = await readRows({ ...read, statement }, scope, run)
      rows = rows.concat(found.raw)
      decoded = decoded.concat(found.rows)
    }
  }
  const cursor = cursorOf(query)
  if (cursor !== undefined) cursor.lastRow = rows.at(-1)
  const totalOf = async (): Promise<number> => {
    if (rows.length > 0) return readNumber(rows[0]![itemName(columns.length + (values?.length ?? 0))])
    const hasSeenAll = limit !== 0 && offset === 0 && afterRow === undefined && lock?.onLocked !== 'skip'
    return hasSeenAll
      ? 0
      : readNumber((await run(statementOf(compileCount(plain, query, scope)))).rows[0]![itemName(0)])
  }
  const readers = values?.map(({ term }, at) => readerOf(term, columns.length + at, scope))
  return {
    batch: { entity: name, attributes: namesOf(columns), rows: decoded },
    values: readers && rows.map((row) => readers.map((read) => read(row))),
    total: withTotal ? await totalOf() : undefined,
  }
}
