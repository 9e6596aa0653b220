import type { PlanStep } from '../../../../core/src/plan/plan.js'
import { writtenColumns, valueIn } from '../../sql/changes.js'
import type { Syntax } from '../../sql/chunked/syntax.js'
import { writeInChunks } from '../../sql/chunked/write.js'
import type { Job } from '../../sql/dialect.js'
import type { Scope } from '../../sql/scope.js'
import { deleteRows, locate, update } from './change.js'
import { insertForKeys } from './keys.js'
import { assigned, isZoned } from './values.js'

const syntax: Syntax = {
  // It does unless the connection was opened without FOUND_ROWS.
  countsMatches: false,
  noTable: ' from dual',
  forUpdate: ' for update',
  deleteFrom: (table) => `delete t from ${table} t`,
  assigned,
  // DEFAULT in an AUTO_INCREMENT column is 0.
  takesDefault: ({ isKey, definition }) => !isKey && definition.defaultSql !== undefined,
  goesRowByRow(step, entity) {
    if (step.kind === 'delete') return false
    const columns = writtenColumns(entity, step.rows)
    // A CASE cannot find a row whose key is half changed, and would pass a kept TIMESTAMP through the session's zone.
    return (
      columns.filter(({ isKey }) => isKey).length > 1 ||
      columns.some((column) => isZoned(column) && step.rows.some((row) => valueIn(row, column) === undefined))
    )
  },
  locate,
  update,
  delete: deleteRows,
  insertForKeys: (entity, parts, scope) => insertForKeys(entity, parts, syntax, scope),
}

export function write(step: PlanStep, scope: Scope): Job {
  return writeInChunks(step, syntax, scope)
}
