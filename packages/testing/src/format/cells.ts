// Finds every value of a step that belongs to a known column, and every ref.
import { type CellOrigin, CellWalk, type Column, type Model, type Stored } from '#core'
import type { Step, StoredQuery, StoredValues } from './steps.js'

/** Copies steps with other values. */
export class StepWalk extends CellWalk {
  #query(query: StoredQuery): StoredQuery {
    const { entity, equal, keys, after, afterRow, membersOf } = query
    return {
      ...this.filtered(entity, query),
      ...(equal && { equal: this.values(entity, equal) }),
      ...(keys && { keys: this.keys(entity, keys) }),
      ...(after && { after: this.keys(entity, [after])[0] }),
      ...(afterRow && { afterRow: this.values(entity, afterRow) }),
      ...(membersOf && { membersOf: { ...membersOf, keys: this.keys(membersOf.entity, membersOf.keys) } }),
    }
  }

  #besideRows({ types, rows }: StoredValues): StoredValues {
    const cell = (value: unknown, at: number): unknown => {
      const type = types[at]!
      return typeof type === 'string' ? value : this.values(type[0], { [type[1]]: value as Stored })[type[1]]
    }
    return { types, rows: rows.map((row) => row.map(cell)) }
  }

  step(step: Step): Step {
    const { action, needs, query, plan, unflushed, batches, values, results } = step
    return {
      ...step,
      ...(action && { action: this.action(action) }),
      ...(needs && { needs: needs.map((need) => this.need(need)) }),
      ...(query && { query: this.#query(query) }),
      ...(plan && { plan: this.plan(plan) }),
      ...(unflushed && { unflushed: this.plan(unflushed) }),
      ...(batches && { batches: batches.map((batch) => this.batch(batch)) }),
      ...(values && { values: this.#besideRows(values) }),
      ...(results && { results: this.results(results, plan) }),
    }
  }
}

export interface FoundCell {
  readonly value: Stored
  readonly column: Column
  readonly origin: CellOrigin
}

/** The cells of a step that pass a test, in the order of the walk. */
export function cellsOf(
  model: Model,
  step: Step,
  test: (column: Column, origin: CellOrigin) => boolean,
): FoundCell[] {
  const found: FoundCell[] = []
  new StepWalk(model, (value, column, origin) => {
    if (test(column, origin)) found.push({ value, column, origin })
    return value
  }).step(step)
  return found
}
