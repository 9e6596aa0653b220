// On a plain table, each step is one statement, whatever its number of rows.
import type { PlanStep } from 'varve'
import { isGenerated, type PlanValue, type RowSet, type Table } from '#core'
import type { Job, Share, Writer } from '../../sql/dialect.js'
import { NOTHING, runJob } from '../../sql/jobs.js'
import { tableOf } from '../../sql/joins.js'
import type { Scope } from '../../sql/scope.js'
import { entitiesOf, isNested, ownersOf, rootKeysOf, withOwners, withRootKeys } from '../../sql/sets.js'
import { Catalog } from './catalog.js'
import { changeJob } from './change.js'
import { hasOneShape, insertJob } from './insert.js'
import { linkJob, unlinkJob } from './links.js'
import { Sets } from './sets.js'

/** Steps of one row and plain inserts do without, and guard their statements where they must. */
function needsFacts(step: PlanStep, catalog: Catalog, scope: Scope): boolean {
  switch (step.kind) {
    case 'insert':
      return step.rows.length > 1 && (catalog.hint(tableOf(step, scope)) === false || !hasOneShape(step))
    case 'link':
      // Under a rule, ON CONFLICT is an error that no guard can prevent.
      return catalog.hint(tableOf(step, scope)) !== true
    case 'update':
    case 'delete':
    case 'unlink':
      return step.rows.length > 1
    default:
      return isNested(step) || step.kind !== 'unlinkSet'
  }
}

/** Leaves out the rows whose keys are yet to be generated, which no other transaction can see. */
function withStoredKeys(step: PlanStep): PlanStep[] {
  const isStored = (key: readonly PlanValue[]): boolean => !key.some(isGenerated)
  if (step.kind === 'delete') return [{ ...step, rows: step.rows.filter(({ key }) => isStored(key)) }]
  if ('rows' in step) return []
  const keys = rootKeysOf(ownersOf(step)).keys.filter(isStored)
  return keys.length === 0 ? [] : [withOwners(step, withRootKeys(ownersOf(step), keys))]
}

export function writer({ steps, holds, hints }: Share, scope: Scope): Writer {
  const catalog = new Catalog(hints as Map<string, boolean>, scope)
  const isLocal = (step: PlanStep): boolean =>
    'rows' in step || entitiesOf(ownersOf(step)).slice(0, -1).every(holds)
  const first = steps.findIndex(isNested)
  const remaining = first < 0 ? [] : steps.slice(first).filter(isLocal).flatMap(withStoredKeys)
  const sets = new Sets(remaining, catalog, scope)
  const tablesOf = (set: RowSet): Table[] =>
    entitiesOf(set)
      .filter(holds)
      .map((name) => scope.entity(name))

  const job = (step: PlanStep): Job => {
    switch (step.kind) {
      case 'insert':
        return insertJob(step, catalog, scope)
      case 'update':
      case 'delete':
        return changeJob(step, catalog, scope)
      case 'link':
        return linkJob(step, catalog, scope)
      case 'unlink':
        return unlinkJob(step, catalog, scope)
      default:
        return sets.job(step)
    }
  }
  return {
    async prepare(run) {
      const tables = [...steps.filter((step) => needsFacts(step, catalog, scope)), ...remaining].flatMap(
        (step) => [tableOf(step, scope), ...('rows' in step ? [] : tablesOf(ownersOf(step)))],
      )
      if (tables.length > 0)
        await runJob(
          catalog.with(tables, () => NOTHING),
          run,
        )
    },
    job,
    keysOf: (set) => catalog.with(tablesOf(set), () => sets.keysOf(set)),
  }
}
