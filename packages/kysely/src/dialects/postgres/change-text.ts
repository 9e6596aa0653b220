// The text of UPDATE and DELETE for rows that are found by key and version. The table is `t`.
import type { Column, Entity, RowOf, StepOf, Stored } from '#core'
import { type Limited, type Mode, modeOf, operandOf, resetColumns, valueIn } from '../../sql/changes.js'
import { narrowed } from '../../sql/row-filter.js'
import { allEqual, type Parameters, type Scope } from '../../sql/scope.js'
import { nowFor } from './insert.js'
import { amounts, scalar, unnested, vector } from './values.js'

export type Step = StepOf<'update' | 'delete'>

function expression(mode: Mode, column: Column, operand: () => string, scope: Scope): string {
  if (mode === 'keep' || mode === 'now') return mode === 'now' ? nowFor(column) : scope.column(column, 't')
  return mode === 'set' ? operand() : `${scope.column(column, 't')} + ${operand()}`
}

function defaultsOf(entity: Entity, row: RowOf<'update'>, scope: Scope): string[] {
  return resetColumns(entity, row).map((column) => `${scope.column(column)} = default`)
}

export function lockFor({ kind }: Step): string {
  return kind === 'update' ? 'for no key update' : 'for update'
}

/** The row is `t`. */
export function matching(
  entity: Entity,
  row: Limited<Pick<RowOf<'delete'>, 'key' | 'version'>>,
  parameters: Parameters,
  scope: Scope,
): string {
  const matched = row.version === undefined ? entity.key : [...entity.key, entity.version!]
  const values = matched.map((column, at) =>
    scalar(column, (row.key[at] ?? row.version) as Stored, parameters, scope),
  )
  return narrowed(allEqual(scope.references(matched, 't'), values), 't', entity, row.where, parameters, scope)
}

export function oneRow(
  entity: Entity,
  row: Pick<RowOf<'delete'>, 'key' | 'version'> | RowOf<'update'>,
  parameters: Parameters,
  scope: Scope,
): string {
  let start = `delete from ${scope.table(entity)} t`
  if ('values' in row) {
    const assignments = Object.entries(row.values).map(([name, value]) => {
      const column = entity.fields.get(name) as Column
      const operand = (): string =>
        modeOf(value) === 'set'
          ? scalar(column, operandOf(value), parameters, scope)
          : `(${amounts(column, [operandOf(value)], parameters)})[1]`
      return `${scope.column(column)} = ${expression(modeOf(value), column, operand, scope)}`
    })
    assignments.push(...defaultsOf(entity, row, scope))
    start = `update ${scope.table(entity)} t set ${assignments.join(', ')}`
  }
  return `${start} where ${matching(entity, row, parameters, scope)}`
}

/** The source is `v`, whose column `n` counts from 1. All rows must have the same `defaults`. */
export function manyRows(
  step: Step,
  entity: Entity,
  locks: boolean,
  parameters: Parameters,
  scope: Scope,
): string {
  const names: string[] = []
  const vectors: string[] = []
  const source = (name: string, column: Column, values: readonly (Stored | undefined)[]): string => {
    names.push(name)
    vectors.push(vector(column, values, parameters, scope))
    return unnested(column, `v.${name}`, scope)
  }
  const key = entity.key.map((column, at) =>
    source(
      `k${at}`,
      column,
      step.rows.map((row) => row.key[at] as Stored),
    ),
  )
  const isNamed = (alias: string): string =>
    narrowed(allEqual(scope.references(entity.key, alias), key), alias, entity, step.where, parameters, scope)
  let condition = isNamed('t')
  if (step.rows.some(({ version }) => version !== undefined)) {
    const version = source(
      'x',
      entity.version!,
      step.rows.map((row) => row.version),
    )
    condition += ` and (${version} is null or ${scope.column(entity.version!, 't')} = ${version})`
  }
  const assignments = entity.columns.flatMap((column) => {
    if (step.kind === 'delete' || !step.rows.some(({ values }) => Object.hasOwn(values, column.name)))
      return []
    const values = step.rows.map((row) => valueIn(row, column))
    const modes = values.map(modeOf)
    const operand = (mode: Mode): string => {
      const operands = values.map((value, at) => (modes[at] === mode ? operandOf(value) : undefined))
      if (mode === 'set') return source(`c${column.index}`, column, operands)
      names.push(`a${column.index}`)
      vectors.push(amounts(column, operands, parameters))
      return `v.a${column.index}`
    }
    const result = (mode: Mode): string => expression(mode, column, () => operand(mode), scope)
    if (modes.every((mode) => mode === modes[0])) return `${scope.column(column)} = ${result(modes[0]!)}`
    names.push(`m${column.index}`)
    vectors.push(`${parameters.add(`{${modes.map((mode) => mode[0]).join()}}`)}::text[]`)
    const cases = [...new Set(modes)].sort().map((mode) => `when '${mode[0]}' then ${result(mode)}`)
    return `${scope.column(column)} = case v.m${column.index} ${cases.join(' ')} end`
  })
  if (step.kind === 'update') assignments.push(...defaultsOf(entity, step.rows[0]!, scope))
  const all = `unnest(${vectors.join(', ')}) with ordinality v(${names.join(', ')}, n)`
  // A join locks rows in whatever order suits it. Locking them first, in the plan's order, rules out a deadlock.
  const rows = locks
    ? `(select v.* from ${all} join ${scope.table(entity)} l on ${isNamed('l')} ` +
      `order by v.n ${lockFor(step)} of l) v`
    : all
  return step.kind === 'update'
    ? `update ${scope.table(entity)} t set ${assignments.join(', ')} from ${rows} where ${condition}`
    : `delete from ${scope.table(entity)} t using ${rows} where ${condition}`
}

/** Locks the rows of a step in their order. */
export function lockRows(step: Step, parameters: Parameters, scope: Scope): string {
  const entity = scope.entity(step.entity)
  const vectors = entity.key.map((column, at) =>
    vector(
      column,
      step.rows.map(({ key }) => key[at] as Stored),
      parameters,
      scope,
    ),
  )
  const key = entity.key.map((column, at) => unnested(column, `v.k${at}`, scope))
  return (
    `select from unnest(${vectors.join(', ')}) with ordinality v(${key.map((_, at) => `k${at}`).join(', ')}, n) ` +
    `join ${scope.table(entity)} l on ${narrowed(allEqual(scope.references(entity.key, 'l'), key), 'l', entity, step.where, parameters, scope)} order by v.n ${lockFor(step)} of l`
  )
}
