// The errors of a row count that is not the planned one.
import { VarveError } from 'varve'
import { describeKey, type KeyValues, type StepOf } from '#core'
import type { RawResult } from './dialect.js'

export function affectedRows(results: readonly RawResult[]): number {
  return results.reduce((count, result) => count + Number(result.numAffectedRows ?? 0), 0)
}

/** False for rows that may be there, or be gone, already. */
export function isChecked(step: StepOf<'insert' | 'update'> | StepOf<'delete' | 'link'>): boolean {
  return !('certain' in step) || step.certain !== false
}

/** The row at `index` was not matched. */
export function staleRow(step: StepOf<'update' | 'delete'>, index: number): VarveError {
  const row = step.rows[index]!
  const { key, version } = row
  const details = { entity: step.entity, key: key as KeyValues }
  if ('referred' in row) {
    const message = `There is no ${describeKey(step.entity, key)}, and it is ${row.reason}. Refer only to rows that exist.`
    return new VarveError('foreign-key-violation', message, details)
  }
  const what =
    version === undefined
      ? 'is gone, or hidden from this connection'
      : 'was changed or deleted since it was read'
  const message = `Cannot ${step.kind} ${describeKey(step.entity, key)}: its row ${what}. Roll back, read it again and repeat the edit.`
  return new VarveError('stale-data', message, details)
}

export function checkCount(
  step: StepOf<'insert' | 'update'> | StepOf<'delete' | 'link'>,
  count: number,
): void {
  if (count === step.rows.length || !isChecked(step)) return
  // A join table without a key may hold a pair twice.
  if (step.kind === 'unlink' && count > step.rows.length) return
  const isJoin = 'table' in step
  const cause = isJoin
    ? 'Something else changed these links. Roll back, and load them again.'
    : 'A trigger or a rule may have skipped rows, or the declared primary key is not unique.'
  const message = `The ${step.kind} in ${isJoin ? step.table : step.entity} should have written ${step.rows.length} rows, and wrote ${count}. ${cause}`
  throw new VarveError('stale-data', message, { entity: step.entity })
}
