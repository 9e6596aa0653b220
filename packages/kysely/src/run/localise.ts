// A subquery cannot reach into another database, so a set that does has its keys fetched there.
import type { PlanStep } from 'varve'
import type { ChildSet, KeyValues, RowSet } from '#core'
import { ownersOf, withOwners } from '../sql/sets.js'
import type { Routes } from './routes.js'

type KeysOf = (set: ChildSet) => Promise<readonly KeyValues[]>

/** The step as its own database can run it. Undefined if its set is empty. */
export async function localise(
  step: PlanStep,
  routes: Routes,
  keysOf: KeysOf,
): Promise<PlanStep | undefined> {
  if ('rows' in step) return step
  const owners = await seenFrom(step.entity, ownersOf(step), routes, keysOf)
  return owners && withOwners(step, owners)
}

/** The set in a form that the database of the entity can read. */
export async function seenFrom(
  entity: string,
  set: RowSet,
  routes: Routes,
  keysOf: KeysOf,
): Promise<RowSet | undefined> {
  if ('keys' in set) return set
  const of = await seenFrom(set.entity, set.of, routes, keysOf)
  if (of === undefined) return undefined
  if (routes.databaseOf(set.entity) === routes.databaseOf(entity)) return { ...set, of }
  const keys = await keysOf({ ...set, of })
  return keys.length === 0 ? undefined : { entity: set.entity, keys }
}
