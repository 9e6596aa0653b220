// Rows reach a statement as a VALUES list, whose columns SQLite names column1, column2 and so on.
import { VarveError } from 'varve'
import type { Column, Entity, RowOf, Stored } from '#core'
import { type Mode, modeOf, operandOf, resetColumns, valueIn, writtenColumns } from '../../sql/changes.js'
import type { Target } from '../../sql/chunked/syntax.js'
import type { Statement } from '../../sql/dialect.js'
import { narrowed } from '../../sql/row-filter.js'
import { type Parameters, type Scope, tuple } from '../../sql/scope.js'
import { hasForms, isInAnyForm } from './key-forms.js'
import { equatable, nowFor, value } from './values.js'

/** A table `v` with a row for each target. */
class Source<Row extends Target> {
  readonly #cells: ((row: Row, place: number, parameters: Parameters) => string)[] = []
  /** The row `t` is the one that `v` names. */
  #matches: string

  constructor(
    private readonly entity: Entity,
    private readonly rows: readonly Row[],
    private readonly scope: Scope,
  ) {
    const key = entity.key.map((column, at) => this.values(column, (row) => row.key[at] as Stored))
    this.#matches = scope
      .references(entity.key, 't')
      .map((reference, at) =>
        hasForms(entity.key[at]!)
          ? isInAnyForm([reference], [entity.key[at]!], [key[at]!])
          : `${reference} = ${key[at]}`,
      )
      .join(' and ')
    if (rows.every((row) => row.version === undefined)) return
    const version = this.values(entity.version!, (row) => row.version ?? null)
    this.#matches += ` and (${version} is null or ${equatable(entity.version!, scope.column(entity.version!, 't'))} = ${version})`
  }

  /** It must stand after {@link text}. */
  matches(parameters: Parameters): string {
    return narrowed(this.#matches, 't', this.entity, this.rows[0]!.where, parameters, this.scope)
  }

  /** Adds a column, and returns its reference. */
  add(cell: (row: Row, place: number, parameters: Parameters) => string): string {
    return `v.column${this.#cells.push(cell)}`
  }

  values(column: Column, of: (row: Row) => Stored): string {
    return this.add((row, _, parameters) => value(column, of(row), parameters, this.scope))
  }

  text(parameters: Parameters): string {
    const rows = this.rows.map((row, place) =>
      this.#cells.map((cell) => cell(row, place, parameters)).join(', '),
    )
    return `(values (${rows.join('), (')})) v`
  }
}

export function locate(
  entity: Entity,
  rows: readonly Target[],
  columns: readonly Column[],
  parameters: Parameters,
  scope: Scope,
): string {
  const source = new Source(entity, rows, scope)
  const items = [
    scope.selectList(columns, scope.references(columns, 't')),
    `${source.add((_, place) => String(place))} as c${columns.length}`,
  ]
  return `select ${items.filter(Boolean).join(', ')} from ${source.text(parameters)} cross join ${scope.table(entity)} t on ${source.matches(parameters)}`
}

function cannotReset({ name }: Column, entity: Entity): never {
  const message = `SQLite cannot set ${entity.name}.${name} to its default in an UPDATE. Declare the default with defaultSql(), or give a value.`
  throw new VarveError('unsupported', message, { entity: entity.name, attribute: name })
}

export function update(entity: Entity, rows: readonly RowOf<'update'>[], scope: Scope): Statement {
  const source = new Source(entity, rows, scope)
  const assignments = writtenColumns(entity, rows).map((column) => {
    const old = scope.column(column, 't')
    const operand = source.values(column, (row) => operandOf(valueIn(row, column)))
    const results: Record<Mode, string> = {
      keep: old,
      set: operand,
      increment: `${old} + ${operand}`,
      now: nowFor(column),
    }
    const modes = [...new Set(rows.map((row) => modeOf(valueIn(row, column))))]
    if (modes.length === 1) return `${scope.column(column)} = ${results[modes[0]!]}`
    const choice = source.add((row) => String(modes.indexOf(modeOf(valueIn(row, column)))))
    return `${scope.column(column)} = case ${choice} ${modes.map((mode, at) => `when ${at} then ${results[mode]}`).join(' ')} end`
  })
  for (const column of resetColumns(entity, rows[0]!)) {
    const { defaultSql = cannotReset(column, entity) } = column.definition
    assignments.push(`${scope.column(column)} = (${defaultSql})`)
  }
  return scope.statement(
    (parameters) =>
      `update ${scope.table(entity)} as t set ${assignments.join(', ')} from ${source.text(parameters)} where ${source.matches(parameters)}`,
  )
}

export function deleteRows(entity: Entity, rows: readonly Target[], scope: Scope): Statement {
  const source = new Source(entity, rows, scope)
  const table = scope.table(entity)
  return scope.statement(
    (parameters) =>
      `delete from ${table} where ${tuple(scope.references(entity.key))} in ` +
      `(select ${scope.references(entity.key, 't').join(', ')} from ${source.text(parameters)} cross join ${table} t on ${source.matches(parameters)})`,
  )
}
