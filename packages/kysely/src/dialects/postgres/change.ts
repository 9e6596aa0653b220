// UPDATE and DELETE of rows by key and version.
import type { DeleteStep, UpdateStep } from '../../../../core/src/plan/plan.js'
import type { Column, Entity } from '../../../../core/src/schema/model.js'
import type { Stored } from '../../../../core/src/values/stored.js'
import { type Mode, modeOf, operandOf, valueIn } from '../../sql/changes.js'
import { affectedRows, checkCount, staleRow } from '../../sql/counts.js'
import type { Job } from '../../sql/dialect.js'
import { itemName, allEqual, type Parameters, type Scope } from '../../sql/scope.js'
import { nowFor } from './insert.js'
import { amounts, scalar, unnested, vector } from './values.js'

type Step = UpdateStep | DeleteStep

function expression(mode: Mode, column: Column, operand: () => string, scope: Scope): string {
  if (mode === 'keep' || mode === 'now') return mode === 'now' ? nowFor(column) : scope.column(column, 't')
  return mode === 'set' ? operand() : `${scope.column(column, 't')} + ${operand()}`
}

export function changeJob(step: Step, scope: Scope): Job {
  const entity = scope.entity(step.entity)
  const returning = step.kind === 'update' ? scope.columns(entity, step.returning) : []
  const returned = scope.selectList(returning, scope.references(returning, 't'))
  const decode = scope.rowDecoder(returning)
  if (step.rows.length === 1) {
    return {
      statements: [
        scope.statement(
          (parameters) => oneRow(step, entity, parameters, scope) + (returned && ` returning ${returned}`),
        ),
      ],
      finish(results) {
        if (affectedRows(results) === 0) throw staleRow(step, 0)
        checkCount(step, affectedRows(results))
        return results[0]!.rows.map(decode)
      },
    }
  }
  const statement = scope.statement((parameters) => {
    const change = manyRows(step, entity, parameters, scope)
    return returned === ''
      ? `with varve_w as (${change} returning v.n) select string_agg(n::text, ',') as c0 from varve_w`
      : `${change} returning ${returned}, v.n::text as c${returning.length}`
  })
  return {
    statements: [statement],
    finish([result]) {
      const { rows } = result!
      const numbers =
        returned === ''
          ? ((rows[0]!.c0 as string | null)?.split(',') ?? [])
          : rows.map((row) => row[itemName(returning.length)])
      const matched = new Uint8Array(step.rows.length)
      for (const number of numbers) matched[Number(number) - 1] = 1
      if (matched.includes(0)) throw staleRow(step, matched.indexOf(0))
      checkCount(step, numbers.length)
      const values: Stored[][] = []
      if (returned !== '') rows.forEach((row, at) => (values[Number(numbers[at]) - 1] = decode(row)))
      return values
    },
  }
}

function oneRow(step: Step, entity: Entity, parameters: Parameters, scope: Scope): string {
  const row = step.rows[0]!
  let start = `delete from ${scope.table(entity)} t`
  if (step.kind === 'update') {
    const assignments = Object.entries(step.rows[0]!.values).map(([name, value]) => {
      const column = entity.fields.get(name) as Column
      const operand = (): string =>
        modeOf(value) === 'set'
          ? scalar(column, operandOf(value), parameters, scope)
          : `(${amounts(column, [operandOf(value)], parameters)})[1]`
      return `${scope.column(column)} = ${expression(modeOf(value), column, operand, scope)}`
    })
    start = `update ${scope.table(entity)} t set ${assignments.join(', ')}`
  }
  const matched = row.version === undefined ? entity.key : [...entity.key, entity.version!]
  const values = matched.map((column, at) =>
    scalar(column, (row.key[at] ?? row.version) as Stored, parameters, scope),
  )
  return `${start} where ${allEqual(scope.references(matched, 't'), values)}`
}

function manyRows(step: Step, entity: Entity, parameters: Parameters, scope: Scope): string {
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
  let condition = allEqual(scope.references(entity.key, 't'), key)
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
  // A join locks rows in whatever order suits it. Locking them first, in the plan's order, rules out a deadlock.
  const rows =
    `(select v.* from unnest(${vectors.join(', ')}) with ordinality v(${names.join(', ')}, n) ` +
    `join ${scope.table(entity)} l on ${allEqual(scope.references(entity.key, 'l'), key)} ` +
    `order by v.n for ${step.kind === 'update' ? 'no key update' : 'update'} of l) v`
  return step.kind === 'update'
    ? `update ${scope.table(entity)} t set ${assignments.join(', ')} from ${rows} where ${condition}`
    : `delete from ${scope.table(entity)} t using ${rows} where ${condition}`
}
