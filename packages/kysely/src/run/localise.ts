// A subquery cannot reach into another database, so a set that does has its keys fetched there.
import type { ChildSet, PlanStep } from '../../../core/src/plan/plan.js'
import { isIn } from '../sql/sets.js'
import type { ConnectionFor } from './connection.js'
import type { Routes } from './routes.js'

/** The step as its own database can run it. Undefined if its set is empty. */
export async function localise(
  step: PlanStep,
  routes: Routes,
  connect: ConnectionFor,
): Promise<PlanStep | undefined> {
  if ('rows' in step) return step
  const set = 'set' in step ? step.set : step.owners
  const local = 'keys' in set ? set : await localSet(set, routes, connect)
  return local && ('set' in step ? { ...step, set: local as ChildSet } : { ...step, owners: local })
}

async function localSet(
  set: ChildSet,
  routes: Routes,
  connect: ConnectionFor,
): Promise<ChildSet | undefined> {
  if ('keys' in set.of) return set
  const parents = await localSet(set.of, routes, connect)
  if (parents === undefined) return undefined
  if (routes.databaseOf(parents.entity) === routes.databaseOf(set.entity)) return { ...set, of: parents }
  const connection = await connect(parents.entity)
  const { scope } = connection
  const entity = scope.entity(parents.entity)
  const select = `select ${scope.selectList(entity.key, scope.references(entity.key, 't'))} from ${scope.table(entity)} t`
  const { rows } = await connection.run(
    scope.statement((parameters) => `${select} where ${isIn('t', parents, parameters, scope)}`),
    entity.name,
  )
  if (rows.length === 0) return undefined
  return { ...set, of: { entity: entity.name, keys: rows.map(scope.rowDecoder(entity.key)) } }
}
