// Turns needs into one SELECT for each table.
import {
  type Column,
  type Entity,
  type KeyValues,
  namesOf,
  type Need,
  type RowBatch,
  type Side,
  type Spellings,
  type Stored,
  type Table,
} from '#core'
import type { Run, Statement } from './dialect.js'
import { eachOf } from './jobs.js'
import { throughJoin } from './joins.js'
import { type Compare, isSpeltOneWay, matchRows, type Search } from './matching.js'
import { type Below, readRows } from './packed-read.js'
import type { Rows } from './read-ahead.js'
import { narrowed } from './row-filter.js'
import { allEqual, chunks, type Parameters, type Scope, tuple } from './scope.js'
import { isAtOrAbove, type LockClause, refersTo } from './sets.js'
import { indexFor, isInIndex } from './unique-index.js'

/** The database that holds the rows. */
export interface Reader {
  readonly run: Run
  readonly compare: Compare
  readonly locksChildren: boolean
  /** Whether it holds the table of another entity too. */
  canJoin(entity: Entity): boolean
  /** The answer to needs with one target, if it was read ahead. */
  readAhead(needs: readonly Need[]): Rows | undefined
  /** What is to be read ahead with the rows of a need. */
  below(need: Need): Below | undefined
}

/** The entity whose rows answer a need. */
export function targetOf(need: Need, entity: Entity): Entity {
  return need.kind === 'rows' ? entity : entity.sideNamed(need.side).member
}

/** All needs must have the same target. The rows come in key order, so that a run is the same each time. */
export async function fetchRows(
  target: Entity,
  needs: readonly Need[],
  scope: Scope,
  reader: Reader,
): Promise<RowBatch[]> {
  const fetches: (() => Promise<RowBatch>)[] = []
  const direct: Need[] = []
  for (const need of needs) {
    const side = need.kind === 'members' ? scope.entity(need.entity).sideNamed(need.side) : undefined
    if (side?.end === undefined) direct.push(need)
    else fetches.push(() => fetchThroughJoin(side, need, scope, reader))
  }
  if (direct.length > 0) fetches.push(() => fetchDirect(target, direct, scope, reader))
  const batches = await eachOf(fetches, (fetch) => fetch(), reader.run.isPipelined)
  return direct.length === 0 ? batches : [batches.pop()!, ...batches]
}

async function fetchDirect(
  target: Entity,
  needs: readonly Need[],
  scope: Scope,
  reader: Reader,
): Promise<RowBatch> {
  const { dialect } = scope
  const columns =
    target.hidden.length === 0 ? target.selected : target.selectedWith(needs.flatMap(attributesOf))
  const only = needs.length === 1 ? needs[0] : undefined
  const known = reader.readAhead(needs)
  let rows: Stored[][] = known ?? []
  let spellings: Spellings[] = []
  const locks =
    reader.locksChildren &&
    needs.some(({ kind }) => kind === 'members') &&
    (await dialect.mayLockRows(target, scope, reader.run))
  const lock = locks ? ` ${dialect.lock({ mode: 'update', onLocked: 'wait' })}` : ''
  const ending = locks ? ` order by ${scope.references(target.key, 't').join(', ')}${lock}` : ''
  // A tree that is followed in the snapshot would lack what is below a row that was moved into it since.
  const treeLock = (): string => (dialect.writesSeePastSnapshot ? lock : '')
  for (const part of known === undefined ? withinLimit(needs, scope) : []) {
    const select = selectWhereAny(target, columns, part, scope, reader, treeLock)
    const statement = { ...select, sql: select.sql + ending }
    const below = only && reader.below(only)
    const mostRows = only?.kind === 'rows' ? only.keys.length : undefined
    const { rows: found } = await readRows(
      { statement, columns, more: 0, mostRows, below },
      scope,
      reader.run,
    )
    rows = rows.concat(found)
    if (part.every((need) => columnsOf(need, scope).every(isSpeltOneWay))) continue
    const searches = part.map((need) => searchOf(target, columns, need, found, scope))
    spellings = spellings.concat(await matchRows(target, searches, reader.compare))
  }
  if (!isInOrder(rows, target)) rows.sort((a, b) => target.compareRows(a, b))
  return {
    entity: target.name,
    attributes: namesOf(columns),
    rows,
    ...(spellings.length > 0 && { spellings }),
  }
}

/** Those that its rows must have, even if they are hidden. */
function attributesOf(need: Need): string[] {
  return [...(need.hidden ?? []), ...(need.kind === 'rows' ? need.by : [])]
}

function isInOrder(rows: Rows, entity: Entity): boolean {
  for (let at = 1; at < rows.length; at++) if (entity.compareRows(rows[at - 1]!, rows[at]!) > 0) return false
  return true
}

/** The columns whose values a need holds. */
function columnsOf(need: Need, scope: Scope): readonly Column[] {
  const entity = scope.entity(need.entity)
  return need.kind === 'rows' ? scope.columns(entity, need.by) : entity.sideNamed(need.side).references
}

function searchOf(
  target: Entity,
  selected: readonly Column[],
  need: Need,
  rows: readonly Stored[][],
  scope: Scope,
): Search {
  const [entity, columns] = [scope.entity(need.entity), columnsOf(need, scope)]
  const valuesIn = (some: readonly Column[]): KeyValues[] => {
    const places = some.map((column) => selected.indexOf(column))
    return rows.map((row) => places.map((at) => row[at]!))
  }
  const foreignKey = need.kind === 'members' ? entity.sideNamed(need.side).foreignKey : undefined
  // In a tree or a chain, each row asks for the next.
  const further = !need.deep ? [] : foreignKey ? [target.key] : target.chainLinks.map((link) => link.columns)
  return {
    entity,
    columns,
    unique: indexFor(need, entity),
    asked: need.keys.concat(further.flatMap(valuesIn)),
    found: valuesIn(foreignKey?.columns ?? columns),
    by: foreignKey ?? 'unique',
  }
}

function keysPerStatement(keys: readonly KeyValues[], scope: Scope): number {
  // A tree names its keys twice.
  return Math.floor(scope.dialect.mostKeyValues / (2 * keys[0]!.length))
}

function withinLimit(needs: readonly Need[], scope: Scope): (readonly Need[])[] {
  const values = needs.reduce((count, { keys }) => count + 2 * keys.length * keys[0]!.length, 0)
  if (values <= scope.dialect.mostKeyValues) return [needs]
  return needs.flatMap((need) =>
    chunks(need.keys, keysPerStatement(need.keys, scope)).map((keys) => [{ ...need, keys }]),
  )
}

function selectWhereAny(
  target: Entity,
  selected: readonly Column[],
  needs: readonly Need[],
  scope: Scope,
  reader: Reader,
  treeLock: LockClause,
): Statement {
  const condition = (need: Need, parameters: Parameters): string => {
    if (need.kind === 'rows') {
      if (need.deep) return isAtOrAbove('t', target, need.keys, need.where, parameters, scope)
      const [columns, unique] = [scope.columns(target, need.by), indexFor(need, target)]
      if (unique !== undefined) return isInIndex(unique, columns, need.keys, parameters, scope)
      return scope.dialect.matchKeys(scope.references(columns, 't'), columns, need.keys, parameters, scope)
    }
    const side = scope.entity(need.entity).sideNamed(need.side)
    const via = namesOf(side.foreignKey!.columns)
    const children = { entity: target.name, via, of: { entity: need.entity, keys: need.keys } }
    const names = scope.references(scope.columns(target, via))
    const direct =
      scope.dialect.matchKeys(
        names.map((name) => `t.${name}`),
        side.references,
        need.keys,
        parameters,
        scope,
      ) +
      (reader.canJoin(side.owner) ? orByParent('t', target, names, side, need.keys, parameters, scope) : '')
    if (!need.deep) return direct
    // By parent, not by key: the set leaves out its roots, and one may be below another.
    const parent = scope.references(scope.columns(target, via), 't')
    return `${direct} or ${refersTo(parent, { ...children, tree: via, ...(need.where && { where: need.where }) }, parameters, scope, treeLock)}`
  }
  return scope.statement((parameters) => {
    const choices = needs.map((need) =>
      narrowed(condition(need, parameters), 't', target, need.where, parameters, scope),
    )
    return `select ${scope.wholeRow(target, selected)} from ${scope.table(target)} t where ${choices.join(' or ')}`
  })
}

/**
 * SQLite checks a foreign key by the collation of the parent's key, and searches it by its own. Where the two may
 * differ, this widens a condition on the columns `names` to all that the parents accept.
 */
function orByParent(
  alias: string,
  child: Table,
  names: readonly string[],
  { owner: parent, references }: Side,
  keys: readonly KeyValues[],
  parameters: Parameters,
  scope: Scope,
): string {
  if (!scope.dialect.mixesCollations || !references.some(({ hasSpellings }) => hasSpellings)) return ''
  const under = (table: string): string[] => names.map((name) => `${table}.${name}`)
  const key = scope.references(references, 'p')
  return (
    ` or ${tuple(under(alias))} in (select ${under('c').join(', ')} from ${scope.table(parent)} p ` +
    `join ${scope.table(child)} c on ${allEqual(key, under('c'))} where ${scope.dialect.matchKeys(key, references, keys, parameters, scope)})`
  )
}

async function fetchThroughJoin(side: Side, need: Need, scope: Scope, reader: Reader): Promise<RowBatch> {
  const { owner, member, end, id } = side
  const selected = member.selectedWith(need.hidden)
  const { select, own } = throughJoin(side, scope, selected)
  const width = selected.length
  const columns = [...selected, ...owner.key]
  const split = (row: Stored[]): { row: Stored[]; owner: Stored[] } => ({
    row: row.slice(0, width),
    owner: row.slice(width),
  })
  const known = reader.readAhead([need])
  let found = known?.map(split) ?? []
  let spellings: Spellings[] = []
  for (const keys of known === undefined ? chunks(need.keys, keysPerStatement(need.keys, scope)) : []) {
    const statement = scope.statement((parameters) => {
      const isOwned =
        scope.dialect.matchKeys(own, owner.key, keys, parameters, scope) +
        orByParent('j', end!.join, end!.columns.map(scope.dialect.quote), side, keys, parameters, scope)
      return `${select} where ${narrowed(isOwned, 't', member, need.where, parameters, scope)}`
    })
    const read = { statement, columns, more: 0, below: reader.below(need) }
    const some = (await readRows(read, scope, reader.run)).rows.map(split)
    found = found.concat(some)
    if (owner.key.every(isSpeltOneWay)) continue
    const owners = some.map((each) => each.owner)
    const search: Search = { entity: owner, columns: owner.key, asked: keys, found: owners, by: 'join' }
    spellings = spellings.concat(await matchRows(member, [search], reader.compare))
  }
  const compareOwners = (a: KeyValues, b: KeyValues): number =>
    owner.key.reduce((order, { codec }, at) => order || codec.compare(a[at]!, b[at]!), 0)
  found.sort((a, b) => member.compareRows(a.row, b.row) || compareOwners(a.owner, b.owner))
  return {
    entity: member.name,
    attributes: namesOf(selected),
    rows: found.map(({ row }) => row),
    through: { entity: owner.name, side: id, owners: found.map((each) => each.owner) },
    ...(spellings.length > 0 && { spellings }),
  }
}
