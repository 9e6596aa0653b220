// Steps over rows that were never loaded.
import type {
  ChildSet,
  ClearSetStep,
  DeleteSetStep,
  RowSet,
  UnlinkSetStep,
} from '../../../../core/src/plan/plan.js'
import type { Stored } from '../../../../core/src/values/stored.js'
import type { Job } from '../dialect.js'
import { runAll } from '../jobs.js'
import { endOf } from '../joins.js'
import { allEqual, type Scope } from '../scope.js'
import { clearing, isIn, refersTo, rootKeysOf } from '../sets.js'
import { writesOf } from './change.js'
import { partsOf } from './rows.js'
import type { Syntax } from './syntax.js'

/** The set as several, each from a part of its root keys. */
function split<S extends RowSet>(set: S): S[] {
  if ('of' in set) return split(set.of).map((of) => ({ ...set, of }))
  const { keys } = rootKeysOf(set)
  // A tree names its keys twice.
  const parts = partsOf(
    keys.map((key) => ({ key })),
    2 * keys[0]!.length,
  )
  return parts.map((part) => ({ ...set, keys: part.map(({ key }) => key) }))
}

export function unlinkSetJob(step: UnlinkSetStep, syntax: Syntax, scope: Scope): Job {
  const { join, columns } = endOf(step, scope)
  const references = columns.map((name) => `t.${scope.dialect.quote(name)}`)
  const start = syntax.deleteFrom(scope.table(join))
  return {
    statements: split(step.owners).map((owners) =>
      scope.statement((parameters) => `${start} where ${refersTo(references, owners, parameters, scope)}`),
    ),
    finish: () => [],
  }
}

export function setJob(step: DeleteSetStep | ClearSetStep, syntax: Syntax, scope: Scope): Job {
  if (step.kind === 'deleteSet' && step.set.tree !== undefined) return treeJob(step, syntax, scope)
  const entity = scope.entity(step.entity)
  const { key } = entity
  const table = scope.table(entity)
  let write = syntax.deleteFrom(table)
  if (step.kind === 'clearSet') write = `update ${table} as t set ${clearing(step, scope)}`
  const select = `select ${scope.selectList(key, scope.references(key, 't'))} from ${table} t`
  const over = (set: ChildSet, start: string, ending: string): ReturnType<Scope['statement']> =>
    scope.statement((parameters) => `${start} where ${isIn('t', set, parameters, scope)}${ending}`)
  return {
    statements: split(step.set).flatMap((set) => [
      ...(step.reportKeys ? [over(set, select, syntax.forUpdate)] : []),
      over(set, write, ''),
    ]),
    finish: (results) => results.flatMap(({ rows }) => rows.map(scope.rowDecoder(key))),
  }
}

/**
 * MySQL checks foreign keys after each row, and both databases limit the depth of their own cascades. So the keys of
 * a tree are read, and its rows deleted from the leaves up.
 */
function treeJob(step: DeleteSetStep, syntax: Syntax, scope: Scope): Job {
  const entity = scope.entity(step.entity)
  const { key } = entity
  const table = scope.table(entity)
  const [own, parent] = [scope.references(key, 't'), scope.references(key, 'p')]
  const select =
    `select ${scope.selectList([...key, ...key], [...own, ...parent])} from ${table} t ` +
    `left join ${table} p on ${allEqual(parent, scope.references(scope.columns(entity, step.set.tree!), 't'))}`
  const [decodeKey, decodeParent] = [scope.rowDecoder(key), scope.rowDecoder(key, key.length)]
  return {
    statements: split(step.set).map((set) =>
      scope.statement(
        (parameters) => `${select} where ${isIn('t', set, parameters, scope)}${syntax.forUpdate}`,
      ),
    ),
    async finish(results, run) {
      const keys = leavesFirst(
        results.flatMap(({ rows }) => rows.map((row) => [decodeKey(row), decodeParent(row)] as const)),
      )
      const rows = keys.map((each) => ({ ref: '', reason: step.reason, key: each }))
      await runAll(writesOf({ kind: 'delete', entity: entity.name, rows, ordered: true }, syntax, scope), run)
      return step.reportKeys ? keys : []
    },
  }
}

/** Rows that refer to each other in a ring come last, and are the database's to accept or refuse. */
function leavesFirst(rows: readonly (readonly [key: Stored[], parent: Stored[]])[]): Stored[][] {
  const nodes = new Map(
    rows.map(([key, parent]) => [JSON.stringify(key), { key, parent: JSON.stringify(parent), children: 0 }]),
  )
  const all = [...nodes.values()]
  for (const { parent } of all) if (nodes.has(parent)) nodes.get(parent)!.children++
  const ordered = all.filter(({ children }) => children === 0)
  for (const { parent } of ordered) {
    const node = nodes.get(parent)
    if (node !== undefined && --node.children === 0) ordered.push(node)
  }
  return ordered.concat(all.filter(({ children }) => children > 0)).map(({ key }) => key)
}
