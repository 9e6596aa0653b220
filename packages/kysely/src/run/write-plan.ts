// Runs the steps of a plan, each on the database of its entity.
import type { FlushResults } from '../../../core/src/actions/action.js'
import type { Plan } from '../../../core/src/plan/plan.js'
import type { Stored } from '../../../core/src/values/stored.js'
import type { RawResult, Run } from '../sql/dialect.js'
import type { Connection, ConnectionFor } from './connection.js'
import { localise } from './localise.js'
import { GeneratedValues, resolveStep } from './resolve.js'
import type { Routes } from './routes.js'

export async function writePlan(
  { steps }: Plan,
  routes: Routes,
  connectionFor: ConnectionFor,
): Promise<FlushResults> {
  const generated = new GeneratedValues()
  const results: Stored[][][] = []
  const checked = new Set<Connection>()
  for (const planned of steps) {
    const connection = await connectionFor(planned.entity)
    const { scope } = connection
    const run: Run = (statement) => connection.run(statement, planned.entity)
    if (!checked.has(connection)) {
      checked.add(connection)
      await connection.startWriting()
      await scope.dialect.checkPlan?.(
        steps.filter(({ entity }) => routes.databaseOf(entity) === connection.source),
        scope,
        run,
      )
    }
    const resolved = generated.isEmpty ? planned : resolveStep(planned, generated.resolve)
    const step = routes.databases.length === 1 ? resolved : await localise(resolved, routes, connectionFor)
    const job = step && scope.dialect.write(step, scope)
    const raw: RawResult[] = []
    for (const statement of job?.statements ?? []) raw.push(await run(statement))
    const rows = (await job?.finish(raw, run)) ?? []
    if (scope.entity(planned.entity).sides.length > 0) generated.remember(planned, rows)
    results.push(rows)
  }
  return results
}
