// What the database knows of its tables.
import type { PlanStep } from '../../../../core/src/plan/plan.js'
import type { Run } from '../../sql/dialect.js'
import { isHeld, notEnforced, reliancesOf } from '../../sql/reliance.js'
import type { Scope } from '../../sql/scope.js'

export async function checkPlan(steps: readonly PlanStep[], scope: Scope, run: Run): Promise<void> {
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
