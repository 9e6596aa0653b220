// On a plain table, each step is one statement, whatever its number of rows. On a pipeline a large one is a few.
import type { PlanStep } from 'varve'
import { isGenerated, type PlanValue, type RowSet, type StepOf, type Table } from '#core'
import type { Job, Share, Writer } from '../../sql/dialect.js'
import { complete, NOTHING, runJob } from '../../sql/jobs.js'
import { tableOf } from '../../sql/joins.js'
import { chunks, type Scope } from '../../sql/scope.js'
import { entitiesOf, isNested, ownersOf, rootKeysOf, withOwners, withRootKeys } from '../../sql/sets.js'
import { changeJob } from './change.js'
import { hasOneShape, insertJob } from './insert.js'
import { Catalog } from './known-facts.js'
import { linkJob, unlinkJob } from './links.js'
import { Sets } from './sets.js'
import { postgresUpsertJob } from './upsert.js'

const LEAST_ROWS_IN_PART = 1500
const MOST_PARTS = 4

function partCount(step: PlanStep): number {
  const rows = step.kind === 'insert' || step.kind === 'update' ? step.rows.length : 0
  return Math.min(Math.floor(rows / LEAST_ROWS_IN_PART), MOST_PARTS)
}

/** Without the facts it has a guard, and what is to follow must wait to see whether that held. */
function isGuarded(step: PlanStep): boolean {
  return step.kind === 'insert' || step.kind === 'upsert'
    ? step.rows.length > 1
    : step.kind === 'link' || step.kind === 'delete'
}

/** Steps of one row and plain inserts do without, and guard their statements where they must. */
function needsFacts(step: PlanStep, catalog: Catalog, scope: Scope): boolean {
  switch (step.kind) {
    case 'insert':
      return step.rows.length > 1 && (catalog.hint(tableOf(step, scope)) === false || !hasOneShape(step))
    case 'upsert':
      return step.rows.length > 1 && catalog.hint(tableOf(step, scope)) === false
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

export function writer({ steps, locked = [], holds, hints, isPipelined }: Share, scope: Scope): Writer {
  const catalog = new Catalog(hints, scope)
  const isLocal = (step: PlanStep): boolean =>
    'rows' in step || entitiesOf(ownersOf(step)).slice(0, -1).every(holds)
  const first = steps.findIndex(isNested)
  const remaining = first < 0 ? [] : steps.slice(first).filter(isLocal).flatMap(withStoredKeys)
  const sets = new Sets(remaining, catalog, scope)
  const tablesOf = (set: RowSet): Table[] =>
    entitiesOf(set)
      .filter(holds)
      .map((name) => scope.entity(name))

  // A link that finds a pair there already looks for it afterwards, when a later step may have taken it away.
  const afterLinks = steps.slice(steps.findIndex(({ kind }) => kind === 'link'))
  const linksStay = afterLinks.every(({ kind }) => kind === 'link' || kind === 'insert')
  const link = (step: StepOf<'link'>): Job => {
    const made = linkJob(step, catalog, scope)
    return step.certain || linksStay ? made : complete(made, false)
  }

  const job = (step: PlanStep): Job => {
    switch (step.kind) {
      case 'insert':
        return insertJob(step, catalog, scope)
      case 'upsert':
        return postgresUpsertJob(step, catalog, scope)
      case 'update':
      case 'delete':
        return changeJob(step, catalog, scope)
      case 'link':
        return link(step)
      case 'unlink':
        return unlinkJob(step, catalog, scope)
      default:
        return sets.job(step)
    }
  }
  const wantsFacts = (step: PlanStep, at: number): boolean =>
    needsFacts(step, catalog, scope) ||
    (isPipelined === true && (partCount(step) > 1 || (isGuarded(step) && at < steps.length - 1)))
  const asking = [...steps.filter(wantsFacts), ...remaining]
  // One more table in the question costs less than a guard.
  if (isPipelined && asking.length > 0 && isGuarded(steps.at(-1)!)) asking.push(steps.at(-1)!)
  const tables = asking.flatMap((step) => [
    tableOf(step, scope),
    ...('rows' in step ? [] : tablesOf(ownersOf(step))),
  ])
  tables.push(...locked)
  return {
    assume: () => catalog.assume(tables),
    mayLock: (table) => catalog.of(table).mayLock,
    partsOf(step) {
      const count = partCount(step)
      if (count < 2 || !('rows' in step) || !catalog.of(tableOf(step, scope)).maySplit) return [step]
      const parts = chunks<unknown>(step.rows, Math.ceil(step.rows.length / count))
      return parts.map((rows) => ({ ...step, rows }) as PlanStep)
    },
    async prepare(run) {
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
