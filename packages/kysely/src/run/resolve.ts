import type { PlanStep } from 'varve'
import { type Generated, isGenerated, type KeyValues, type PlanValue, type Stored } from '#core'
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

/** The values that the database has generated so far in one flush. */
export class GeneratedValues {
  readonly #rows = new Map<
    string,
    { readonly returning: readonly string[]; readonly values: readonly Stored[] }
  >()

  get isEmpty(): boolean {
    return this.#rows.size === 0
  }

  remember(step: PlanStep, results: readonly (readonly Stored[])[]): void {
    if (step.kind !== 'insert' || step.returning.length === 0) return
    step.rows.forEach(({ ref }, at) =>
      this.#rows.set(ref, { returning: step.returning, values: results[at]! }),
    )
  }

  readonly resolve: Resolve = ({ ref, attribute }) => {
    const { returning, values } = this.#rows.get(ref)!
    return values[returning.indexOf(attribute)]!
  }
}
