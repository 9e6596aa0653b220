// Steps over rows that were never loaded. Each subquery locks its rows, so that none can lose its children to one step
// and then escape the next by moving to another parent.
import type { ChildSet, RowSet, StepOf } from '#core'
import type { Job, Statement } from '../dialect.js'
import { runAll, runJob } from '../jobs.js'
import { endOf, tableOf } from '../joins.js'
import type { Scope } from '../scope.js'
import {
  assignmentsOf,
  isIn,
  isUpdate,
  ownersOf,
  refersTo,
  rootKeysOf,
  type SetStep,
  withOwners,
  withRootKeys,
} from '../sets.js'
import { leavesFirst, parentsQuery, type TreeRow } from '../trees.js'
import { writesOf } from './change.js'
import { partsOf } from './rows.js'
import type { Facts, Syntax } from './syntax.js'

/** The set as several, each from a part of its root keys. */
function split<S extends RowSet>(set: S): S[] {
  const { keys } = rootKeysOf(set)
  // A tree names its keys twice.
  const parts = partsOf(
    keys.map((key) => ({ key })),
    2 * keys[0]!.length,
  )
  return parts.map((part) =>
    withRootKeys(
      set,
      part.map(({ key }) => key),
    ),
  )
}

/** Statements over the rows of a set, whose table has the name `alias` in `start`. */
function over(
  set: ChildSet,
  start: string,
  alias: string,
  ending: string,
  syntax: Syntax,
  scope: Scope,
): Statement[] {
  return split(set).map((part) =>
    scope.statement(
      (parameters) =>
        `${start} where ${isIn(alias, part, parameters, scope, () => syntax.forUpdate)}${ending}`,
    ),
  )
}

export function keysJob(set: ChildSet, syntax: Syntax, scope: Scope): Job {
  const entity = scope.entity(set.entity)
  const { key } = entity
  const select = `select ${scope.selectList(key, scope.references(key, 't'))} from ${scope.table(entity)} t`
  return {
    statements: over(set, select, 't', syntax.forUpdate, syntax, scope),
    finish: (results) => results.flatMap(({ rows }) => rows.map(scope.rowDecoder(key))),
  }
}

export function setJob(step: SetStep, facts: Facts, syntax: Syntax, scope: Scope): Job {
  if (step.kind === 'deleteSet' && step.set.tree !== undefined) return treeJob(step, facts, syntax, scope)
  const owners = ownersOf(step)
  const hasTriggers = facts.watched.includes(isUpdate(step) ? 'update' : 'delete')
  if ('of' in owners && hasTriggers && !syntax.triggersMayWriteSources) {
    const reading = keysJob(owners, syntax, scope)
    return {
      statements: reading.statements,
      async finish(results, run) {
        const keys = await reading.finish(results, run)
        if (keys.length === 0) return []
        return runJob(setJob(withOwners(step, { entity: owners.entity, keys }), facts, syntax, scope), run)
      },
    }
  }
  const table = scope.table(tableOf(step, scope))
  const [start, alias] = isUpdate(step)
    ? [`update ${table} as t set ${assignmentsOf(step, 't', scope)}`, 't']
    : syntax.deleteFrom(table)
  if (step.kind === 'unlinkSet') {
    const references = endOf(step, scope).columns.map((name) => `${alias}.${scope.dialect.quote(name)}`)
    return {
      statements: split(owners).map((part) =>
        scope.statement(
          (parameters) =>
            `${start} where ${refersTo(references, part, parameters, scope, () => syntax.forUpdate)}`,
        ),
      ),
      finish: () => [],
    }
  }
  const writes = over(step.set, start, alias, '', syntax, scope)
  if (!step.reportKeys) return { statements: writes, finish: () => [] }
  const reading = keysJob(step.set, syntax, scope)
  return { ...reading, statements: reading.statements.flatMap((read, at) => [read, writes[at]!]) }
}

/**
 * MySQL checks foreign keys after each row, and both databases limit the depth of their own cascades. So the keys of
 * a tree are read, and its rows deleted from the leaves up. Rows in a ring are the database's to accept or refuse.
 */
function treeJob(step: StepOf<'deleteSet'>, facts: Facts, syntax: Syntax, scope: Scope): Job {
  const { entity, reason, set } = step
  const { select, read } = parentsQuery(scope.entity(entity), set.tree!, scope)
  const deletes = (found: readonly TreeRow[], keepsOrder: boolean): Statement[] => {
    const rows = found.map(({ key }) => ({ ref: '', reason, key }))
    return writesOf({ kind: 'delete', entity, rows, ordered: true }, keepsOrder, facts, syntax, scope)
  }
  return {
    statements: over(set, select, 't', syntax.forUpdate, syntax, scope),
    async finish(results, run) {
      const { ordered, ring } = leavesFirst(read(results))
      await runAll([...deletes(ordered, facts.watched.includes('delete')), ...deletes(ring, false)], run)
      return step.reportKeys ? ordered.concat(ring).map(({ key }) => key) : []
    },
  }
}
