// UPDATE and DELETE of rows by key and version.
import type { Entity, StepOf } from '#core'
import { assignedBy, byShape, chooseWay, hasDefaults } from '../batching.js'
import { valueIn, withLimitedRows, writtenColumns } from '../changes.js'
import { affectedRows, checkCount, isChecked, staleRow } from '../counts.js'
import type { Job, RawResult, Statement } from '../dialect.js'
import { runAll } from '../jobs.js'
import type { Scope } from '../scope.js'
import { allFound } from './insert.js'
import { type Lookup, lookUp, partsOf } from './rows.js'
import type { Facts, Syntax } from './syntax.js'

type Step = StepOf<'update' | 'delete'>

/** These databases check a unique constraint after each row, so rows that pass a value on must keep their order. */
function passesValuesOn(step: Step, entity: Entity): boolean {
  const deferrable = entity.uniques.flatMap(({ deferrable, columns }) => (deferrable ? columns : []))
  return (
    step.kind === 'update' && writtenColumns(entity, step.rows).some((column) => deferrable.includes(column))
  )
}

/** With `keepsOrder`, each row takes effect before the next. */
export function writesOf(
  step: Step,
  keepsOrder: boolean,
  facts: Facts,
  syntax: Syntax,
  scope: Scope,
): Statement[] {
  const entity = scope.entity(step.entity)
  const isRowByRow =
    (keepsOrder && !facts.takesOrderBy) || passesValuesOn(step, entity) || syntax.goesRowByRow(step, entity)
  if (step.kind === 'delete') {
    const parts = isRowByRow ? step.rows.map((row) => [row]) : partsOf(step.rows, entity.key.length + 1)
    return parts.map((rows) => syntax.delete(entity, rows, keepsOrder || step.ordered === true, scope))
  }
  const groups = isRowByRow
    ? step.rows.map((row) => [row])
    : syntax.keepsBySelfAssignment && !hasDefaults(step)
      ? [step.rows]
      : byShape(step.rows, (row) => assignedBy(entity, row), keepsOrder)
  return groups
    .flatMap((group) => partsOf(group, 2 * entity.columns.length + 1))
    .map((rows) => syntax.update(entity, rows, keepsOrder, scope))
}

function readBack(step: Step, entity: Entity, syntax: Syntax, scope: Scope): Lookup | undefined {
  if (step.kind === 'delete' || step.returning.length === 0) return undefined
  const rows = step.rows.map((row) => ({
    key: entity.key.map((column, at) => valueIn(row, column) ?? row.key[at]!),
  }))
  return lookUp(entity, rows, scope.columns(entity, step.returning), syntax.forUpdate, syntax, scope)
}

export function changeJob(planned: Step, facts: Facts, syntax: Syntax, scope: Scope): Job {
  const step = withLimitedRows(planned)
  const job = (keepsOrder: boolean): Job =>
    checkedJob(step, writesOf(step, keepsOrder, facts, syntax, scope), facts, syntax, scope)
  return chooseWay(
    step,
    facts,
    { batch: () => job(false), together: () => job(false), rowByRow: () => job(true) },
    scope,
  )
}

/** A count cannot say which of several rows was stale, so those are found and locked first. */
function checkedJob(step: Step, writes: Statement[], facts: Facts, syntax: Syntax, scope: Scope): Job {
  if (!isChecked(step)) return { statements: writes, finish: () => [] }
  const entity = scope.entity(step.entity)
  const locate = (): Lookup => lookUp(entity, step.rows, [], syntax.forUpdate, syntax, scope)
  const checkFound = (lookup: Lookup, results: readonly RawResult[]): void => {
    const missing = lookup.read(results).indexOf(undefined)
    if (missing >= 0) throw staleRow(step, missing)
    checkCount(
      step,
      results.reduce((count, { rows }) => count + rows.length, 0),
    )
  }
  const before = step.rows.length > 1 ? locate() : undefined
  const after = readBack(step, entity, syntax, scope)
  const start = before?.statements.length ?? 0
  return {
    statements: [...(before?.statements ?? []), ...writes, ...(after?.statements ?? [])],
    async finish(results, run) {
      const count = affectedRows(results.slice(start, start + writes.length))
      // A row that the database's own cascade deleted a moment earlier is not counted.
      const mayCountFewer =
        step.kind === 'update'
          ? !syntax.countsMatches
          : before !== undefined && (entity.isRecursive || facts.selfReferences.length > 0)
      if (before !== undefined) {
        checkFound(before, results.slice(0, start))
      } else if (count === 0) {
        if (!mayCountFewer) throw staleRow(step, 0)
        const lookup = locate()
        checkFound(lookup, await runAll(lookup.statements, run))
      }
      if (!mayCountFewer || count > step.rows.length) checkCount(step, count)
      return after === undefined ? [] : allFound(entity, after.read(results.slice(start + writes.length)))
    },
  }
}
