// UPDATE and DELETE of rows by key and version.
import type { DeleteStep, UpdateStep } from '../../../../core/src/plan/plan.js'
import { type Entity, isRecursive } from '../../../../core/src/schema/model.js'
import { valueIn, writtenColumns } from '../changes.js'
import { affectedRows, checkCount, staleRow } from '../counts.js'
import type { Job, RawResult, Statement } from '../dialect.js'
import { runAll } from '../jobs.js'
import type { Scope } from '../scope.js'
import { allFound } from './insert.js'
import { type Lookup, lookUp, partsOf } from './rows.js'
import type { Syntax, Target } from './syntax.js'

type Step = UpdateStep | DeleteStep

/** These databases check a unique constraint after each row, so rows that pass a value on must keep their order. */
function passesValuesOn(step: Step, entity: Entity): boolean {
  const deferrable = entity.uniques.flatMap(({ deferrable, columns }) => (deferrable ? columns : []))
  return (
    step.kind === 'update' && writtenColumns(entity, step.rows).some((column) => deferrable.includes(column))
  )
}

export function writesOf(step: Step, syntax: Syntax, scope: Scope): Statement[] {
  const entity = scope.entity(step.entity)
  const isRowByRow = passesValuesOn(step, entity) || syntax.goesRowByRow(step, entity)
  const cut = <R extends Target>(rows: readonly R[], width: number): R[][] =>
    isRowByRow ? rows.map((row) => [row]) : partsOf(rows, width)
  return step.kind === 'update'
    ? cut(step.rows, 2 * entity.columns.length + 1).map((rows) => syntax.update(entity, rows, scope))
    : cut(step.rows, entity.key.length + 1).map((rows) =>
        syntax.delete(entity, rows, step.ordered === true, scope),
      )
}

function readBack(step: Step, entity: Entity, syntax: Syntax, scope: Scope): Lookup | undefined {
  if (step.kind === 'delete' || step.returning.length === 0) return undefined
  const rows = step.rows.map((row) => ({
    key: entity.key.map((column, at) => valueIn(row, column) ?? row.key[at]!),
  }))
  return lookUp(entity, rows, scope.columns(entity, step.returning), syntax.forUpdate, syntax, scope)
}

/** A count cannot say which of several rows was stale, so those are found and locked first. */
export function changeJob(step: Step, syntax: Syntax, scope: Scope): Job {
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
  const writes = writesOf(step, syntax, scope)
  const after = readBack(step, entity, syntax, scope)
  const start = before?.statements.length ?? 0
  return {
    statements: [...(before?.statements ?? []), ...writes, ...(after?.statements ?? [])],
    async finish(results, run) {
      const count = affectedRows(results.slice(start, start + writes.length))
      // A row that the database's own cascade deleted a moment earlier is not counted.
      const mayCountFewer =
        step.kind === 'update' ? !syntax.countsMatches : before !== undefined && isRecursive(entity)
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
