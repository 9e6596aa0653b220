// UPDATE and DELETE of rows by key and version.
import type { Column, RowOf, StepOf, Stored } from '#core'
import { assignedBy, byShape, chooseWay, hasDefaults } from '../../sql/batching.js'
import { withLimitedRows } from '../../sql/changes.js'
import { affectedRows, checkCount, isChecked, staleRow } from '../../sql/counts.js'
import type { Job, RawResult } from '../../sql/dialect.js'
import { complete, preceded, runJob } from '../../sql/jobs.js'
import { itemName, type Parameters, type Scope } from '../../sql/scope.js'
import { type Facts, guard } from './catalog.js'
import type { Catalog } from './known-facts.js'
import { lockFor, lockRows, manyRows, matching, oneRow, type Step } from './change-text.js'
import { eachRow, type RowStatement } from './loop.js'
import { orTogether } from './retry.js'

function returningOf(step: Step, scope: Scope): [columns: Column[], list: string] {
  const columns = step.kind === 'update' ? scope.columns(scope.entity(step.entity), step.returning) : []
  return [columns, scope.selectList(columns, scope.references(columns, 't'))]
}

export function changeJob(planned: Step, catalog: Catalog, scope: Scope): Job {
  const step = withLimitedRows(planned)
  const entity = scope.entity(step.entity)
  const facts = catalog.of(entity)
  if (facts.uncounted.includes(step.kind)) return rowByRow(step, facts, scope)
  if (step.rows.length === 1)
    return step.kind === 'delete' && step.certain !== false && !catalog.knows(entity)
      ? guardedDelete(step, catalog, scope)
      : rowByRow(step, facts, scope)
  const ways = {
    // A CASE cannot say DEFAULT.
    batch: () =>
      step.kind === 'update' && hasDefaults(step)
        ? togetherJob(step, facts, scope)
        : batchJob(step, true, false, scope),
    rowByRow: () =>
      orTogether(step.kind, facts, rowByRow(step, facts, scope), () => togetherJob(step, facts, scope)),
    together: () => togetherJob(step, facts, scope),
  }
  return chooseWay(step, facts, ways, scope)
}

/** Once a rule has turned a DELETE into an UPDATE, nothing can tell whether the row had the right version. */
function guardedDelete(step: StepOf<'delete'>, catalog: Catalog, scope: Scope): Job {
  const entity = scope.entity(step.entity)
  const statement = scope.statement(
    (parameters) =>
      `${oneRow(entity, step.rows[0]!, parameters, scope)} and ${guard('countsDeletes', entity, parameters, scope)}`,
  )
  const again = (): Job => {
    if (!catalog.of(entity).uncounted.includes('delete')) throw staleRow(step, 0)
    return rowByRow(step, catalog.of(entity), scope)
  }
  return {
    statements: [statement],
    finish: (results, run) =>
      affectedRows(results) === 0
        ? runJob(catalog.with([entity], again), run)
        : (checkCount(step, affectedRows(results)), []),
  }
}

function rowByRow(step: Step, facts: Facts, scope: Scope): Job {
  const entity = scope.entity(step.entity)
  const [columns, list] = returningOf(step, scope)
  const isUncounted = facts.uncounted.includes(step.kind) && list === ''
  const deletesSeveral = step.kind === 'delete' && step.rows.length > 1
  // The triggers of one row may change the version of the next, so all are checked and locked first.
  const checksFirst = deletesSeveral && facts.mayLock && facts.watched.includes('delete') && isChecked(step)
  // They, or the database's own cascade, may also take a row along with an earlier one.
  const mayBeGone = checksFirst || (deletesSeveral && (entity.isRecursive || facts.selfReferences.length > 0))
  const find = (row: Pick<RowOf<'delete'>, 'key' | 'version'>): RowStatement => ({
    text: (parameters) =>
      `select 1 as c0 from ${scope.table(entity)} t where ${matching(entity, row, parameters, scope)}` +
      (facts.mayLock ? ` ${lockFor(step)}` : ''),
    givesRow: true,
  })
  const finds = (isUncounted || mayBeGone) && isChecked(step) ? step.rows.map(find) : []
  const writes = step.rows.map((row) => ({
    text: (parameters: Parameters) =>
      oneRow(entity, checksFirst ? { key: row.key } : row, parameters, scope) +
      (list && ` returning ${list}`),
    givesRow: list !== '',
  }))
  const job = eachRow([...finds, ...writes], facts, scope, (results, run) => {
    const missing = results.slice(0, finds.length).findIndex(({ rows }) => rows.length === 0)
    if (missing >= 0) throw staleRow(step, missing)
    if (isUncounted || !isChecked(step)) return []
    const written = results.slice(finds.length)
    const skipped = written.flatMap((result, place) => (affectedRows([result]) === 0 ? [place] : []))
    if (skipped.length > 0 && !mayBeGone) throw staleRow(step, skipped[0]!)
    checkCount(step, affectedRows(written) + skipped.length)
    const decode = scope.rowDecoder(columns)
    if (skipped.length === 0) return list === '' ? [] : written.map(({ rows }) => decode(rows[0]!))
    const checks = skipped.map((place) => find({ key: step.rows[place]!.key }))
    const checkGone = (found: readonly RawResult[]): Stored[][] => {
      const left = found.findIndex(({ rows }) => rows.length > 0)
      if (left >= 0) throw staleRow(step, skipped[left]!)
      return []
    }
    return runJob(eachRow(checks, facts, scope, checkGone), run)
  })
  return complete(job, !mayBeGone)
}

/** One statement, in which no row assigns a column that it does not change. */
function togetherJob(step: Step, facts: Facts, scope: Scope): Job {
  const entity = scope.entity(step.entity)
  const places = [...step.rows.keys()]
  const groups =
    step.kind === 'update'
      ? byShape(places, (place) => assignedBy(entity, step.rows[place]!), false)
      : [places]
  const locks = facts.mayLock || (step.kind === 'update' && !facts.isRewritten)
  if (groups.length === 1) return batchJob(step, locks, facts.isRewritten, scope)
  const [columns, list] = returningOf(step, scope)
  const statement = scope.statement((parameters) => {
    let before = 0
    const updates = groups.map((group, at) => {
      const part = { ...step, rows: group.map((place) => step.rows[place]!) } as Step
      const number = `(v.n + ${before})::text as ${itemName(columns.length)}`
      before += group.length
      return `varve_w${at} as (${manyRows(part, entity, false, parameters, scope)} returning ${list && `${list}, `}${number})`
    })
    return `with ${updates.join(', ')} ${groups.map((_, at) => `select * from varve_w${at}`).join(' union all ')}`
  })
  const lock = scope.statement(
    (parameters) => `select count(*) from (${lockRows(step, parameters, scope)}) l`,
  )
  return preceded(locks ? [lock] : [], {
    statements: [statement],
    isComplete: true,
    finish([result]) {
      const order = groups.flat()
      const reached = result!.rows.map((row) => order[Number(row[itemName(columns.length)]) - 1]!)
      return checked(step, reached, result!, scope)
    },
  })
}

function batchJob(step: Step, locks: boolean, isRewritten: boolean, scope: Scope): Job {
  const [columns, list] = returningOf(step, scope)
  // One row of numbers is cheaper than a row for each, but needs WITH.
  const isJoined = list === '' && !isRewritten
  const statement = scope.statement((parameters) => {
    const change = manyRows(step, scope.entity(step.entity), locks, parameters, scope)
    return isJoined
      ? `with varve_w as (${change} returning v.n) select string_agg(n::text, ',') as c0 from varve_w`
      : `${change} returning ${list && `${list}, `}v.n::text as ${itemName(columns.length)}`
  })
  return {
    statements: [statement],
    isComplete: true,
    finish([result]) {
      const { rows } = result!
      const numbers = isJoined
        ? ((rows[0]!.c0 as string | null)?.split(',') ?? [])
        : rows.map((row) => row[itemName(columns.length)])
      return checked(
        step,
        numbers.map((number) => Number(number) - 1),
        result!,
        scope,
      )
    },
  }
}

/** `places` has, for each row that was written, its place in the step. */
function checked(step: Step, places: readonly number[], { rows }: RawResult, scope: Scope): Stored[][] {
  if (!isChecked(step)) return []
  const matched = new Uint8Array(step.rows.length)
  for (const place of places) matched[place] = 1
  if (matched.includes(0)) throw staleRow(step, matched.indexOf(0))
  checkCount(step, places.length)
  const [columns] = returningOf(step, scope)
  const decode = scope.rowDecoder(columns)
  const values: Stored[][] = []
  if (columns.length > 0) rows.forEach((row, at) => (values[places[at]!] = decode(row)))
  return values
}
