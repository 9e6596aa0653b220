// What an UPDATE does to one column of one row.
import {
  type Column,
  type Entity,
  isAtomic,
  type PlanValue,
  type RowOf,
  type StepOf,
  type Stored,
} from '#core'

/** A row to update or delete, with the condition of its step. */
export type Limited<Row> = Row & Pick<StepOf<'delete'>, 'where'>

/** Statements are made from parts of a step's rows, so each row takes the step's condition along. */
export function withLimitedRows<Step extends StepOf<'update' | 'delete'>>(step: Step): Step {
  const { where, rows } = step
  return where === undefined ? step : { ...step, rows: rows.map((row) => ({ ...row, where })) }
}

export type Mode = 'keep' | 'set' | 'increment' | 'now'

export function valueIn(
  { values }: Pick<RowOf<'update'>, 'values'>,
  { name }: Column,
): PlanValue | undefined {
  return Object.hasOwn(values, name) ? values[name] : undefined
}

export function modeOf(value: PlanValue | undefined): Mode {
  return value === undefined ? 'keep' : isAtomic(value) ? value.$varve : 'set'
}

/** The value to set or the amount to add. */
export function operandOf(value: PlanValue | undefined): Stored {
  return (isAtomic(value) ? (value.$varve === 'increment' ? value.by : null) : (value ?? null)) as Stored
}

/** The columns that a row sets to their defaults. */
export function resetColumns(entity: Entity, { defaults }: RowOf<'update'>): Column[] {
  return defaults === undefined ? [] : entity.columns.filter(({ name }) => defaults.includes(name))
}

/** The columns that at least one of the rows writes. */
export function writtenColumns(entity: Entity, rows: readonly Pick<RowOf<'update'>, 'values'>[]): Column[] {
  return entity.columns.filter(({ name }) => rows.some(({ values }) => Object.hasOwn(values, name)))
}
