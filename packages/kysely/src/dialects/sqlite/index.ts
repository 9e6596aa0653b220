import { VarveError } from '../../../../core/src/errors.js'
import type { PlanStep } from '../../../../core/src/plan/plan.js'
import type { Run } from '../../sql/dialect.js'
import { isHeld, notEnforced, reliancesOf } from '../../sql/reliance.js'
import { type Dialect, allEqual, type Scope, tuple } from '../../sql/scope.js'
import { createTables } from './ddl.js'
import { diagnose } from './errors.js'
import { decoder, equatable, select, sortable, value } from './values.js'
import { write } from './write.js'

async function checkPlan(steps: readonly PlanStep[], scope: Scope, run: Run): Promise<void> {
  const reliances = reliancesOf(steps, scope)
  const first = steps[0]!
  // SQLite waits for another writer only if this transaction has not read yet, so the write lock is taken first.
  if (reliances.length > 0 || (first.kind !== 'insert' && !('table' in first)))
    await run({ sql: `delete from ${scope.table(scope.entity(first.entity))} where 0`, parameters: [] })
  for (const reliance of reliances) {
    const { rows } = await run({
      sql: 'select "from" as c0, "table" as c1, foreign_keys as c2 from pragma_foreign_key_list(?, ?), pragma_foreign_keys',
      parameters: [reliance.child.table, scope.schemaOf(reliance.child) ?? null],
    })
    if (
      !isHeld(
        reliance,
        rows.map((row) => [String(row.c0), String(row.c1)]),
      )
    )
      throw notEnforced(reliance, 'the table has no such constraint', 'Add it')
    if (Number(rows[0]!.c2) === 0)
      throw notEnforced(
        reliance,
        'this connection does not enforce foreign keys',
        'Run PRAGMA foreign_keys = ON when you open it',
      )
  }
}

export const sqlite: Dialect = {
  name: 'sqlite',
  abortsOnError: false,
  mostKeyValues: 20_000,
  quote: (name) => `"${name.replaceAll('"', '""')}"`,
  placeholder: () => '?',
  select,
  decoder,
  value,
  equatable,
  sortable,
  matchKeys(references, columns, keys, parameters, scope) {
    const rows = keys.map((key) => columns.map((column, at) => value(column, key[at]!, parameters, scope)))
    if (rows.length === 1) return allEqual(references, rows[0]!)
    const list = rows.map(tuple).join(', ')
    // A row value uses an index only against a SELECT.
    return `${tuple(references)} in (${columns.length === 1 ? list : `select * from (values ${list})`})`
  },
  lock({ onLocked }) {
    // A transaction cannot write once what it read is out of date, which is what a lock would ensure.
    if (onLocked === 'wait') return ''
    throw new VarveError(
      'unsupported',
      `SQLite locks the whole database and never a row, so it cannot ${onLocked === 'skip' ? 'skip' : 'fail on'} locked rows. Drop onLocked.`,
    )
  },
  write,
  checkPlan,
  diagnose,
  findTable: (table, scope) => ({
    sql: 'select 1 from pragma_table_xinfo(?, ?)',
    parameters: [table.table, scope.schemaOf(table) ?? null],
  }),
  createTables,
}
