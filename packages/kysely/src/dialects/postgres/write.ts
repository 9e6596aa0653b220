// One statement for each step, whatever its number of rows.
import type {
  ClearSetStep,
  DeleteSetStep,
  LinkStep,
  PlanStep,
  UnlinkSetStep,
} from '../../../../core/src/plan/plan.js'
import type { Stored } from '../../../../core/src/values/stored.js'
import { affectedRows, checkCount } from '../../sql/counts.js'
import type { Job } from '../../sql/dialect.js'
import { endOf, joinColumns } from '../../sql/joins.js'
import { allEqual, type Scope } from '../../sql/scope.js'
import { clearing, isIn, refersTo } from '../../sql/sets.js'
import { changeJob } from './change.js'
import { insertJob } from './insert.js'
import { unnested, vector } from './values.js'

export function write(step: PlanStep, scope: Scope): Job {
  switch (step.kind) {
    case 'insert':
      return insertJob(step, scope)
    case 'update':
    case 'delete':
      return changeJob(step, scope)
    case 'link':
    case 'unlink':
      return linkJob(step, scope)
    case 'deleteSet':
    case 'clearSet':
      return setJob(step, scope)
    case 'unlinkSet':
      return unlinkSetJob(step, scope)
  }
}

function linkJob(step: LinkStep, scope: Scope): Job {
  const { join } = endOf(step, scope)
  const columns = joinColumns(join)
  const names = columns.map(({ name }) => scope.dialect.quote(name))
  const statement = scope.statement((parameters) => {
    const rows = step.rows.map(({ key, otherKey }) => key.concat(otherKey) as Stored[])
    const vectors = columns.map(({ column, position }) =>
      vector(
        column,
        rows.map((row) => row[position]),
        parameters,
        scope,
      ),
    )
    const source = `unnest(${vectors.join(', ')}) v(${names.join(', ')})`
    const items = columns.map(({ column }, at) => unnested(column, `v.${names[at]}`, scope))
    const isSame = allEqual(
      names.map((name) => `t.${name}`),
      items,
    )
    if (step.kind === 'unlink') return `delete from ${scope.table(join)} t using ${source} where ${isSame}`
    const unlessThere = step.certain
      ? ''
      : ` where not exists (select from ${scope.table(join)} t where ${isSame})`
    return `insert into ${scope.table(join)} (${names.join(', ')}) select ${items.join(', ')} from ${source}${unlessThere}`
  })
  return { statements: [statement], finish: (results) => (checkCount(step, affectedRows(results)), []) }
}

function setJob(step: DeleteSetStep | ClearSetStep, scope: Scope): Job {
  const entity = scope.entity(step.entity)
  const { key } = entity
  let start = `delete from ${scope.table(entity)} t`
  if (step.kind === 'clearSet') start = `update ${scope.table(entity)} t set ${clearing(step, scope)}`
  const returned = step.reportKeys ? ` returning ${scope.selectList(key, scope.references(key, 't'))}` : ''
  return {
    statements: [
      scope.statement((parameters) => `${start} where ${isIn('t', step.set, parameters, scope)}${returned}`),
    ],
    finish: ([result]) => result!.rows.map(scope.rowDecoder(key)),
  }
}

function unlinkSetJob(step: UnlinkSetStep, scope: Scope): Job {
  const { join, columns } = endOf(step, scope)
  const references = columns.map((name) => `t.${scope.dialect.quote(name)}`)
  return {
    statements: [
      scope.statement(
        (parameters) =>
          `delete from ${scope.table(join)} t where ${refersTo(references, step.owners, parameters, scope)}`,
      ),
    ],
    finish: () => [],
  }
}
