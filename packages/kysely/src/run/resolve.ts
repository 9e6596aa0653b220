import type { PlanStep } from 'varve'
import { type Generated, isGenerated, type KeyValues, type PlanValue, type StepOf, type Stored } from '#core'
import { ownersOf, rootKeysOf, withOwners, withRootKeys } from '../sql/sets.js'

type Resolve = (symbol: Generated) => Stored

/** The step with a value in place of each symbol. Rows that have none are shared with the plan. */
export function resolveStep(step: PlanStep, resolve: Resolve): PlanStep {
  const inKey = (key: readonly PlanValue[]): readonly PlanValue[] =>
    key.some(isGenerated) ? key.map((value) => (isGenerated(value) ? resolve(value) : value)) : key
  if (!('rows' in step)) {
    const owners = ownersOf(step)
    return withOwners(step, withRootKeys(owners, rootKeysOf(owners).keys.map(inKey) as KeyValues[]))
  }
  const rows = step.rows.map((row) => {
    if ('otherKey' in row) return { reason: row.reason, key: inKey(row.key), otherKey: inKey(row.otherKey) }
    if (!('values' in row)) return row.key.some(isGenerated) ? { ...row, key: inKey(row.key) } : row
    let values: Record<string, PlanValue> | undefined
    for (const name in row.values) {
      const value = row.values[name]
      if (isGenerated(value)) (values ??= { ...row.values })[name] = resolve(value)
    }
    const key = row.key && inKey(row.key)
    if (values === undefined && key === row.key) return row
    if ('overwrite' in row) return { ...row, key, values: values ?? row.values }
    return {
      ref: row.ref,
      reason: row.reason,
      key,
      version: 'version' in row ? row.version : undefined,
      values: values ?? row.values,
      defaults: 'defaults' in row ? row.defaults : undefined,
    }
  })
  return { ...step, rows } as PlanStep
}

/** Two upserts may have found one row. */
function withoutRepeats(step: StepOf<'link'>): StepOf<'link'> {
  const rows = new Map(step.rows.map((row) => [JSON.stringify([row.key, row.otherKey]), row]))
  return { ...step, rows: [...rows.values()] }
}

/** Leaves `resolveStep` at the first symbol that has no value yet. */
const NOT_YET = new Error('A generated value has not arrived')

/** The values that the database has generated so far in one flush. */
export class GeneratedValues {
  /** Until this is set, no step holds a symbol. */
  isExpected = false
  #hasUpserts = false
  readonly #rows = new Map<
    string,
    { readonly returning: readonly string[]; readonly values: readonly Stored[] }
  >()
  /** The children of one parent come one after another. */
  #last: { readonly symbol: Generated; readonly value: Stored } | undefined

  remember(step: StepOf<'insert' | 'upsert'>, results: readonly (readonly Stored[])[]): void {
    this.#hasUpserts ||= step.kind === 'upsert'
    step.rows.forEach(({ ref }, at) =>
      this.#rows.set(ref, { returning: step.returning, values: results[at]! }),
    )
  }

  /** The step with a value in place of each symbol. Undefined while one of them is still to come. */
  resolve(step: PlanStep): PlanStep | undefined {
    if (!this.isExpected) return step
    try {
      // The last row is the likeliest to wait, and then none is copied in vain.
      if ('rows' in step && step.rows.length > 1)
        resolveStep({ ...step, rows: step.rows.slice(-1) } as PlanStep, this.#valueOf)
      const resolved = resolveStep(step, this.#valueOf)
      return this.#hasUpserts && resolved.kind === 'link' ? withoutRepeats(resolved) : resolved
    } catch (error) {
      if (error === NOT_YET) return undefined
      throw error
    }
  }

  readonly #valueOf: Resolve = (symbol) => {
    if (this.#last?.symbol === symbol) return this.#last.value
    const row = this.#rows.get(symbol.ref)
    if (row === undefined) throw NOT_YET
    this.#last = { symbol, value: row.values[row.returning.indexOf(symbol.attribute)]! }
    return this.#last.value
  }
}
