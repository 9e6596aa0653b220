// The statements that write one step over a set. The table is `t`.
import type { ChildSet, Column, StepOf } from '#core'
import { chooseSetWay } from '../../sql/batching.js'
import { affectedRows } from '../../sql/counts.js'
import type { Job, Statement } from '../../sql/dialect.js'
import { andThen } from '../../sql/jobs.js'
import { endOf, tableOf } from '../../sql/joins.js'
import { allEqual, type Parameters, type Scope } from '../../sql/scope.js'
import { assignmentsOf, isIn, isUpdate, type LockClause, refersTo, type SetStep } from '../../sql/sets.js'
import { leavesFirst, parentsQuery } from '../../sql/trees.js'
import type { Facts } from './catalog.js'
import type { Catalog } from './known-facts.js'
import { eachFound, eachRow } from './loop.js'
import { orTogether } from './retry.js'
import { scalar } from './values.js'

type Step = StepOf<'deleteSet' | 'clearSet' | 'updateSet'>

export function lockWhereAllowed(catalog: Catalog): LockClause {
  return (entity, alias) => (catalog.of(entity).mayLock ? ` for update of ${alias}` : '')
}

/** The step writes the row under `t`. */
export function reaches(step: SetStep, parameters: Parameters, scope: Scope, lock?: LockClause): string {
  if (step.kind !== 'unlinkSet') return isIn('t', step.set, parameters, scope, lock)
  const references = endOf(step, scope).columns.map((name) => `t.${scope.dialect.quote(name)}`)
  return refersTo(references, step.owners, parameters, scope, lock)
}

/** A row's key, and the foreign keys that put it in the set. */
export function placeColumns({ entity: name, via, tree = [] }: ChildSet, scope: Scope): Column[] {
  const entity = scope.entity(name)
  return [...entity.key, ...scope.columns(entity, [...via, ...tree])]
}

/** Lacks its WHERE. */
export function selectPlaces(set: ChildSet, scope: Scope): string {
  const columns = placeColumns(set, scope)
  return `select ${scope.selectList(columns, scope.references(columns, 't'))} from ${scope.table(scope.entity(set.entity))} t`
}

/** Selects the {@link placeColumns} of a set's rows, and locks them if it may. */
export function placesOf(set: ChildSet, lock: LockClause, scope: Scope): Statement {
  return scope.statement(
    (parameters) =>
      `${selectPlaces(set, scope)} where ${isIn('t', set, parameters, scope, lock)}${lock(scope.entity(set.entity), 't')}`,
  )
}

function startOf(step: SetStep, scope: Scope): string {
  const table = scope.table(tableOf(step, scope))
  return isUpdate(step)
    ? `update ${table} t set ${assignmentsOf(step, 't', scope)}`
    : `delete from ${table} t`
}

export function setJob(step: SetStep, catalog: Catalog, scope: Scope): Job {
  const lock = lockWhereAllowed(catalog)
  if (step.kind === 'unlinkSet') {
    const text = (parameters: Parameters): string =>
      `${startOf(step, scope)} where ${reaches(step, parameters, scope, lock)}`
    return { statements: [scope.statement(text)], finish: () => [], isComplete: true }
  }
  const facts = catalog.of(scope.entity(step.entity))
  const batch = (): Job => inOneStatement(step, facts, lock, scope)
  const rowByRow = (): Job => {
    if (step.set.tree !== undefined) return fromTheLeaves(step, facts, lock, batch, scope)
    return facts.mayLoop ? inKeyOrder(step, facts, lock, scope) : batch()
  }
  const verb = isUpdate(step) ? 'update' : 'delete'
  const ways = { batch, together: batch, rowByRow: () => orTogether(verb, facts, rowByRow(), batch) }
  return chooseSetWay(step, facts, ways, scope)
}

function inOneStatement(step: Step, facts: Facts, lock: LockClause, scope: Scope): Job {
  const { key } = scope.entity(step.entity)
  // Under a rule, RETURNING may be refused or give nothing.
  const readsFirst = step.reportKeys && facts.isRewritten
  const returning =
    step.reportKeys && !readsFirst ? ` returning ${scope.selectList(key, scope.references(key, 't'))}` : ''
  const write = scope.statement((parameters) => {
    const condition =
      step.set.tree !== undefined && !facts.mayLock
        ? staysInTree(step.set, parameters, lock, scope)
        : reaches(step, parameters, scope, lock)
    return `${startOf(step, scope)} where ${condition}${returning}`
  })
  return {
    statements: readsFirst ? [placesOf(step.set, lock, scope), write] : [write],
    isComplete: true,
    finish: ([result]) => result!.rows.map(scope.rowDecoder(key)),
  }
}

/** A DELETE that has waited for a row checks it again, against `o` as it was. So one that has moved is left. */
function staysInTree(set: ChildSet, parameters: Parameters, lock: LockClause, scope: Scope): string {
  const entity = scope.entity(set.entity)
  const links = placeColumns(set, scope).slice(entity.key.length)
  return (
    `exists (select from ${scope.table(entity)} o where ${isIn('o', set, parameters, scope, lock)} ` +
    `and ${allEqual(scope.references(entity.key, 'o'), scope.references(entity.key, 't'))} ` +
    `and row(${scope.references(links, 'o').join(', ')}) is not distinct from row(${scope.references(links, 't').join(', ')}))`
  )
}

/** Each row is written only if it is still where it was found. */
function inKeyOrder(step: Step, facts: Facts, lock: LockClause, scope: Scope): Job {
  const entity = scope.entity(step.entity)
  const { key } = entity
  const places = scope.references(placeColumns(step.set, scope), 't')
  const items = [scope.selectList(key, places), ...places.map((place, at) => `${place} as p${at}`)]
  const select = (parameters: Parameters): string =>
    `select ${items.join(', ')} from ${scope.table(entity)} t where ${reaches(step, parameters, scope, lock)} ` +
    `order by ${scope.references(key, 't').join(', ')}`
  const write = `${startOf(step, scope)} where ${allEqual(
    places,
    places.map((_, at) => `varve_row.p${at}`),
  )}`
  const isUncounted = facts.uncounted.includes(isUpdate(step) ? 'update' : 'delete')
  const reported = !step.reportKeys ? 'none' : isUncounted ? 'found' : 'written'
  return eachFound(select, write, reported, scope, (rows) => rows.map(scope.rowDecoder(key)))
}

/** The triggers of each row run while its parent is still there. */
function fromTheLeaves(step: Step, facts: Facts, lock: LockClause, ifRing: () => Job, scope: Scope): Job {
  const entity = scope.entity(step.entity)
  const columns = placeColumns(step.set, scope)
  const { select, read } = parentsQuery(entity, step.set.tree!, scope, columns.slice(entity.key.length))
  const query = scope.statement((parameters) => `${select} where ${reaches(step, parameters, scope, lock)}`)
  return andThen([query], (results) => {
    const { ordered, ring } = leavesFirst(read(results))
    if (ring.length > 0) return ifRing()
    const statements = ordered.map(({ key, values }) => ({
      text(parameters: Parameters) {
        const conditions = [...key, ...values].map((value, at) => {
          const reference = scope.column(columns[at]!, 't')
          return value === null
            ? `${reference} is null`
            : `${reference} = ${scalar(columns[at]!, value, parameters, scope)}`
        })
        return `${startOf(step, scope)} where ${conditions.join(' and ')}`
      },
      givesRow: false,
    }))
    return eachRow(statements, facts, scope, (written) =>
      ordered.flatMap(({ key }, at) =>
        step.reportKeys &&
        (facts.uncounted.includes(isUpdate(step) ? 'update' : 'delete') || affectedRows([written[at]!]) > 0)
          ? [key]
          : [],
      ),
    )
  })
}
