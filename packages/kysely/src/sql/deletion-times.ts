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

/**
 * The times from `now` on at which the rows that a relation leads to were deleted. It locks them and the live ones,
 * so that no other transaction deletes one meanwhile. Without `owners` it looks at the whole table, and locks nothing.
 */
export function selectLaterTimes(
  relation: Relation,
  owners: RowSet | undefined,
  where: Where | undefined,
  now: string,
  scope: Scope,
): Statement[] {
  const { dialect } = scope
  const { target } = relation
  const column = target.softDelete!
  const reference = scope.column(column, 't')
  return (owners === undefined ? [undefined] : inParts(owners, scope)).map((part) =>
    scope.statement((parameters) => {
      const isLater = `${dialect.equatable?.(column, reference) ?? reference} >= ${dialect.value(column, now, parameters, scope)}`
      const condition =
        part === undefined
          ? isLater
          : `(${isLater} or ${reference} is null) and (${isRelated(relation, part, parameters, scope)})`
      const lock = part === undefined ? '' : ` ${lockOf(scope)}`
      const times = `select ${scope.selectList([column], [reference])} from ${scope.table(target)} t where ${narrowed(condition, 't', target, where, parameters, scope)}${lock}`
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
