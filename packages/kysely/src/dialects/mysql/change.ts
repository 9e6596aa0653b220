// Rows are told apart by CASE. A derived table would give its text a collation of its own, which the table's may not match.
import type { Column, Entity, KeyValues, RowOf, Stored } from '#core'
import { modeOf, operandOf, resetColumns, valueIn, writtenColumns } from '../../sql/changes.js'
import type { Target } from '../../sql/chunked/syntax.js'
import type { Statement } from '../../sql/dialect.js'
import { narrowed } from '../../sql/row-filter.js'
import { allEqual, type Parameters, type Scope } from '../../sql/scope.js'
import { assigned, matchKeys, value } from './values.js'

function matching(entity: Entity, rows: readonly Target[], parameters: Parameters, scope: Scope): string {
  const match = (columns: readonly Column[], keys: readonly unknown[]): string =>
    matchKeys(scope.references(columns), columns, keys as KeyValues[], parameters, scope)
  const [plain, versioned] = [
    rows.filter((row) => row.version === undefined),
    rows.filter((row) => row.version !== undefined),
  ]
  const isNamed = [
    ...(plain.length === 0
      ? []
      : [
          match(
            entity.key,
            plain.map(({ key }) => key),
          ),
        ]),
    ...(versioned.length === 0
      ? []
      : [
          match(
            [...entity.key, entity.version!],
            versioned.map(({ key, version }) => [...key, version]),
          ),
        ]),
  ].join(' or ')
  return narrowed(isNamed, undefined, entity, rows[0]!.where, parameters, scope)
}

/** A CASE without its END, which gives each row its result. */
function byKey<Row extends Target>(
  entity: Entity,
  rows: readonly Row[],
  result: (row: Row, place: number) => string,
  parameters: Parameters,
  scope: Scope,
): string {
  const references = scope.references(entity.key)
  const isSimple = references.length === 1
  const branches = rows.map((row, place) => {
    const key = entity.key.map((column, at) => value(column, row.key[at] as Stored, parameters, scope))
    return `when ${isSimple ? key[0] : allEqual(references, key)} then ${result(row, place)}`
  })
  return `case ${isSimple ? `${references[0]} ` : ''}${branches.join(' ')}`
}

function placeOf(entity: Entity, rows: readonly Target[], parameters: Parameters, scope: Scope): string {
  return `${byKey(entity, rows, (_, place) => String(place), parameters, scope)} end`
}

function orderBy(entity: Entity, rows: readonly Target[], parameters: Parameters, scope: Scope): string {
  return rows.length === 1 ? '' : ` order by ${placeOf(entity, rows, parameters, scope)}`
}

export function locate(
  entity: Entity,
  rows: readonly Target[],
  columns: readonly Column[],
  parameters: Parameters,
  scope: Scope,
): string {
  const items = [
    scope.selectList(columns, scope.references(columns)),
    `concat(${placeOf(entity, rows, parameters, scope)}) as c${columns.length}`,
  ]
  return `select ${items.filter(Boolean).join(', ')} from ${scope.table(entity)} where ${matching(entity, rows, parameters, scope)}`
}

export function update(
  entity: Entity,
  rows: readonly RowOf<'update'>[],
  isOrdered: boolean,
  scope: Scope,
  hint = '',
): Statement {
  // Each assignment sees those before it, so the key changes last.
  const columns = writtenColumns(entity, rows).sort((a, b) => Number(a.isKey) - Number(b.isKey))
  return scope.statement((parameters) => {
    const assignments = columns.map((column) => {
      const name = scope.column(column)
      const result = (row: RowOf<'update'>): string => {
        const change = valueIn(row, column)!
        if (modeOf(change) === 'keep') return name
        return modeOf(change) === 'increment'
          ? `${name} + ${value(column, operandOf(change), parameters, scope)}`
          : assigned(column, change, parameters, scope)
      }
      if (rows.length === 1) return `${name} = ${result(rows[0]!)}`
      return `${name} = ${byKey(entity, rows, result, parameters, scope)} end`
    })
    const defaults = resetColumns(entity, rows[0]!).map((column) => `${scope.column(column)} = default`)
    return (
      `update ${scope.table(entity)}${hint} set ${[...defaults, ...assignments].join(', ')} where ${matching(entity, rows, parameters, scope)}` +
      (isOrdered ? orderBy(entity, rows, parameters, scope) : '')
    )
  })
}

export function deleteRows(
  entity: Entity,
  rows: readonly Target[],
  isOrdered: boolean,
  scope: Scope,
): Statement {
  return scope.statement(
    (parameters) =>
      `delete from ${scope.table(entity)} where ${matching(entity, rows, parameters, scope)}` +
      (isOrdered ? orderBy(entity, rows, parameters, scope) : ''),
  )
}
