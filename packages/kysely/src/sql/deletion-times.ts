// A restore knows the rows of a soft delete by their time. These statements find the times that a new one must avoid.
import type { Column, Entity, KeyValues, Relation, RowSet } from '#core'
import type { Statement } from './dialect.js'
import { narrowed, type Where } from './row-filter.js'
import { chunks, itemName, type Parameters, type Scope, tuple } from './scope.js'
import { holdsKeyOf, refersTo, rootKeysOf, withRootKeys } from './sets.js'

/** The clock as a value of the first column, and then the digits of a second that each column keeps. */
export function selectClock(columns: readonly Column[], scope: Scope): Statement {
  const { dialect } = scope
  const now = dialect.select(columns[0]!, dialect.now(columns[0]!))
  return scope.statement((parameters) => {
    const items = [now, ...columns.map((column) => dialect.fractionDigits(column, parameters, scope))]
    return `select ${items.map((item, at) => `${item} as ${itemName(at)}`).join(', ')}`
  })
}

function inParts(set: RowSet, scope: Scope): RowSet[] {
  const { keys } = rootKeysOf(set)
  // A tree names its keys twice.
  const most = Math.floor(scope.dialect.mostKeyValues / (2 * keys[0]!.length))
  return chunks(keys, most).map((part) => withRootKeys(set, part))
}

function lockOf({ dialect }: Scope): string {
  return dialect.lock({ mode: 'update', onLocked: 'wait' })
}

/** A condition: the relations lead from the row under `alias`, one after another, to a row of the set. */
function leadsTo(
  [{ kind, entity, target, side }, ...rest]: Path,
  alias: string,
  rows: RowSet,
  parameters: Parameters,
  scope: Scope,
): string {
  const next = `b${rest.length}`
  const isBelow =
    rest.length === 0
      ? refersTo(scope.references(target.key, next), rows, parameters, scope)
      : leadsTo(rest as unknown as Path, next, rows, parameters, scope)
  const among = (references: readonly string[], columns: readonly Column[]): string =>
    `${tuple(references)} in (select ${scope.references(columns, next).join(', ')} from ${scope.table(target)} ${next} where ${isBelow})`
  const { foreignKey, end } = side
  if (end === undefined) {
    const { columns, references } = foreignKey!
    return kind === 'belongsTo'
      ? among(scope.references(columns, alias), references)
      : among(scope.references(references, alias), columns)
  }
  const [own, far] = [end.position, 1 - end.position].map((at) =>
    end.join.ends[at]!.columns.map((name) => `${next}j.${scope.dialect.quote(name)}`),
  )
  return `${tuple(scope.references(entity.key, alias))} in (select ${own!.join(', ')} from ${scope.table(end.join)} ${next}j where ${among(far!, target.key)})`
}

/** A condition: the relation leads to the row `t` from a row of the set. */
function isRelated(
  { kind, entity, target, side }: Relation,
  owners: RowSet,
  parameters: Parameters,
  scope: Scope,
): string {
  const lock = (): string => (scope.dialect.writesSeePastSnapshot ? ` ${lockOf(scope)}` : '')
  const isOwner = (references: readonly string[]): string =>
    refersTo(references, owners, parameters, scope, lock)
  const { foreignKey, end } = side
  if (foreignKey !== undefined && kind !== 'belongsTo')
    return holdsKeyOf(
      scope.references(foreignKey.columns, 't'),
      side.references,
      owners,
      parameters,
      scope,
      lock,
    )
  const inJoin = (position: number): string[] =>
    end!.join.ends[position]!.columns.map((name) => `o.${scope.dialect.quote(name)}`)
  const [own, far] =
    end === undefined
      ? [scope.references(entity.key, 'o'), scope.references(foreignKey!.columns, 'o')]
      : [inJoin(end.position), inJoin(1 - end.position)]
  return `${tuple(scope.references(foreignKey?.references ?? target.key, 't'))} in (select ${far.join(', ')} from ${scope.table(end?.join ?? entity)} o where ${isOwner(own)})`
}

/** Where the times of deletes are looked for: in a whole table, or in its rows next below or above a set. */
export type Neighbours = { readonly entity: Entity } & (
  | { readonly set?: undefined }
  | { readonly set: RowSet; readonly below: Relation }
  | { readonly set: RowSet; readonly above: Path }
)

/** Relations that follow one another. */
export type Path = readonly [Relation, ...Relation[]]

/**
 * The times from `now` on at which some rows were deleted. Below a set it locks them and the live ones, so that no
 * other transaction deletes one meanwhile. One that deletes a row above must lock those below in its turn.
 */
export function selectLaterTimes(
  neighbours: Neighbours,
  where: Where | undefined,
  now: string,
  scope: Scope,
): Statement[] {
  const { dialect } = scope
  const { entity, set } = neighbours
  const column = entity.softDelete!
  const reference = scope.column(column, 't')
  return (set === undefined ? [undefined] : inParts(set, scope)).map((part) =>
    scope.statement((parameters) => {
      let condition = `${dialect.equatable?.(column, reference) ?? reference} >= ${dialect.value(column, now, parameters, scope)}`
      if ('below' in neighbours)
        condition = `(${condition} or ${reference} is null) and (${isRelated(neighbours.below, part!, parameters, scope)})`
      if ('above' in neighbours)
        condition += ` and ${leadsTo(neighbours.above, 't', part!, parameters, scope)}`
      const lock = 'below' in neighbours ? ` ${lockOf(scope)}` : ''
      const times = `select ${scope.selectList([column], [reference])} from ${scope.table(entity)} t where ${narrowed(condition, 't', entity, where, parameters, scope)}${lock}`
      return `select distinct ${itemName(0)} from (${times}) varve_times`
    }),
  )
}

/** Locks the rows, and gives the key and the time of each. */
export function selectTimes(
  entity: Entity,
  keys: readonly KeyValues[],
  where: Where | undefined,
  scope: Scope,
): Statement[] {
  const columns = [...entity.key, entity.softDelete!]
  const key = scope.references(entity.key, 't')
  return inParts({ entity: entity.name, keys }, scope).map((part) =>
    scope.statement(
      (parameters) =>
        `select ${scope.selectList(columns, scope.references(columns, 't'))} from ${scope.table(entity)} t ` +
        `where ${narrowed(refersTo(key, part, parameters, scope), 't', entity, where, parameters, scope)} order by ${key.join(', ')} ${lockOf(scope)}`,
    ),
  )
}
