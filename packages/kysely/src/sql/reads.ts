// Turns needs into one SELECT for each table.
import {
  type Column,
  compareCells,
  type Entity,
  keyIn,
  type KeyValues,
  namesOf,
  type Need,
  type RowBatch,
  type Side,
  sideNamed,
  type Spellings,
  type Stored,
  type Table,
} from '#core'
import type { Run, Statement } from './dialect.js'
import { type Compare, isSpeltOneWay, matchRows, type Search } from './matching.js'
import { allEqual, chunks, type Parameters, type Scope, tuple } from './scope.js'
import { isAtOrAbove, isIn, refersTo } from './sets.js'

/** The database that holds the rows. */
export interface Reader {
  readonly run: Run
  readonly compare: Compare
  readonly locksChildren: boolean
  /** Whether it holds the table of another entity too. */
  canJoin(entity: Entity): boolean
}

/** The entity whose rows answer a need. */
export function targetOf(need: Need, entity: Entity): Entity {
  return need.kind === 'rows' ? entity : sideNamed(entity, need.side).member
}

/** All needs must have the same target. The rows come in key order, so that a run is the same each time. */
export async function fetchRows(
  target: Entity,
  needs: readonly Need[],
  scope: Scope,
  reader: Reader,
): Promise<RowBatch[]> {
  const batches: RowBatch[] = []
  const direct: Need[] = []
  for (const need of needs) {
    const side = need.kind === 'members' ? sideNamed(scope.entity(need.entity), need.side) : undefined
    if (side?.end === undefined) direct.push(need)
    else batches.push(await fetchThroughJoin(side, need.keys, scope, reader))
  }
  if (direct.length === 0) return batches
  const decode = scope.rowDecoder(target.columns)
  let rows: Stored[][] = []
  let spellings: Spellings[] = []
  const { dialect } = scope
  const locks =
    reader.locksChildren &&
    direct.some(({ kind }) => kind === 'members') &&
    (await dialect.mayLockRows(target, scope, reader.run))
  const ending = locks
    ? ` order by ${scope.references(target.key, 't').join(', ')} ${dialect.lock({ mode: 'update', onLocked: 'wait' })}`
    : ''
  for (const part of withinLimit(direct, scope)) {
    const select = selectWhereAny(target, part, scope, reader)
    const { rows: raw } = await reader.run({ ...select, sql: select.sql + ending })
    const found = raw.map(decode)
    rows = rows.concat(found)
    if (part.every((need) => columnsOf(need, scope).every(isSpeltOneWay))) continue
    const searches = part.map((need) => searchOf(target, need, found, scope))
    spellings = spellings.concat(await matchRows(target, searches, reader.compare))
  }
  rows.sort((a, b) => compareCells(target.key, a, b))
  return [
    {
      entity: target.name,
      attributes: namesOf(target.columns),
      rows,
      ...(spellings.length > 0 && { spellings }),
    },
    ...batches,
  ]
}

/** The columns whose values a need holds. */
function columnsOf(need: Need, scope: Scope): readonly Column[] {
  const entity = scope.entity(need.entity)
  return need.kind === 'rows' ? scope.columns(entity, need.by) : entity.key
}

function searchOf(target: Entity, need: Need, rows: readonly Stored[][], scope: Scope): Search {
  const [entity, columns] = [scope.entity(need.entity), columnsOf(need, scope)]
  const valuesIn = (some: readonly Column[]): KeyValues[] => rows.map((row) => keyIn(row, some))
  const foreignKey = need.kind === 'members' ? sideNamed(entity, need.side).foreignKey : undefined
  // In a tree or a chain, each row asks for the next.
  const further = !need.deep ? [] : foreignKey ? [target.key] : target.chainLinks.map((link) => link.columns)
  return {
    entity,
    columns,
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

function selectWhereAny(target: Entity, needs: readonly Need[], scope: Scope, reader: Reader): Statement {
  const condition = (need: Need, parameters: Parameters): string => {
    if (need.kind === 'rows') {
      if (need.deep) return isAtOrAbove('t', target, need.keys, parameters, scope)
      const columns = scope.columns(target, need.by)
      return scope.dialect.matchKeys(scope.references(columns, 't'), columns, need.keys, parameters, scope)
    }
    const via = namesOf(sideNamed(scope.entity(need.entity), need.side).foreignKey!.columns)
    const children = { entity: target.name, via, of: { entity: need.entity, keys: need.keys } }
    const owner = scope.entity(need.entity)
    const names = scope.references(scope.columns(target, via))
    const direct =
      isIn('t', children, parameters, scope) +
      (reader.canJoin(owner) ? orByParent('t', target, names, owner, need.keys, parameters, scope) : '')
    if (!need.deep) return direct
    // By parent, not by key: the set leaves out its roots, and one may be below another.
    const parent = scope.references(scope.columns(target, via), 't')
    return `${direct} or ${refersTo(parent, { ...children, tree: via }, parameters, scope)}`
  }
  return scope.statement(
    (parameters) =>
      `select ${scope.wholeRow(target)} from ${scope.table(target)} t where ${needs.map((need) => condition(need, parameters)).join(' or ')}`,
  )
}

/**
 * SQLite checks a foreign key by the collation of the parent's key, and searches it by its own. Where the two may
 * differ, this widens a condition on the columns `names` to all that the parents accept.
 */
function orByParent(
  alias: string,
  child: Table,
  names: readonly string[],
  parent: Entity,
  keys: readonly KeyValues[],
  parameters: Parameters,
  scope: Scope,
): string {
  if (!scope.dialect.mixesCollations || !parent.key.some(({ hasSpellings }) => hasSpellings)) return ''
  const under = (table: string): string[] => names.map((name) => `${table}.${name}`)
  const key = scope.references(parent.key, 'p')
  return (
    ` or ${tuple(under(alias))} in (select ${under('c').join(', ')} from ${scope.table(parent)} p ` +
    `join ${scope.table(child)} c on ${allEqual(key, under('c'))} where ${scope.dialect.matchKeys(key, parent.key, keys, parameters, scope)})`
  )
}

async function fetchThroughJoin(
  { owner, member, end, id }: Side,
  ownerKeys: readonly KeyValues[],
  scope: Scope,
  { run, compare }: Reader,
): Promise<RowBatch> {
  const { join, position } = end!
  const [own, far] = [position, 1 - position].map((at) =>
    join.ends[at]!.columns.map((name) => `j.${scope.dialect.quote(name)}`),
  )
  const width = member.columns.length
  const [decodeRow, decodeOwner] = [scope.rowDecoder(member.columns), scope.rowDecoder(owner.key, width)]
  const found: { row: Stored[]; owner: Stored[] }[] = []
  let spellings: Spellings[] = []
  for (const keys of chunks(ownerKeys, keysPerStatement(ownerKeys, scope))) {
    const statement = scope.statement(
      (parameters) =>
        `select ${scope.wholeRow(member)}, ${scope.selectList(owner.key, own!, width)} from ${scope.table(join)} j ` +
        `join ${scope.table(member)} t on ${allEqual(scope.references(member.key, 't'), far!)} ` +
        `where ${scope.dialect.matchKeys(own!, owner.key, keys, parameters, scope)}` +
        orByParent('j', join, end!.columns.map(scope.dialect.quote), owner, keys, parameters, scope),
    )
    const start = found.length
    for (const raw of (await run(statement)).rows)
      found.push({ row: decodeRow(raw), owner: decodeOwner(raw) })
    if (owner.key.every(isSpeltOneWay)) continue
    const owners = found.slice(start).map((each) => each.owner)
    const search: Search = { entity: owner, columns: owner.key, asked: keys, found: owners, by: 'join' }
    spellings = spellings.concat(await matchRows(member, [search], compare))
  }
  const compareOwners = (a: KeyValues, b: KeyValues): number =>
    owner.key.reduce((order, { codec }, at) => order || codec.compare(a[at]!, b[at]!), 0)
  found.sort((a, b) => compareCells(member.key, a.row, b.row) || compareOwners(a.owner, b.owner))
  return {
    entity: member.name,
    attributes: namesOf(member.columns),
    rows: found.map(({ row }) => row),
    through: { entity: owner.name, side: id, owners: found.map((each) => each.owner) },
    ...(spellings.length > 0 && { spellings }),
  }
}
