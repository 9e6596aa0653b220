// Sets of rows in SQL.
import { chainLinks, type Entity } from '../../../core/src/schema/model.js'
import type { KeyValues } from '../../../core/src/values/stored.js'
import type { ChildSet, ClearSetStep, RowSet } from '../../../core/src/plan/plan.js'
import { allEqual, type Parameters, type Scope, tuple } from './scope.js'

/** How each recursive query starts. */
export const TREE_START = 'with recursive varve_tree'

/** The references hold the key of a row in the set. */
export function refersTo(
  references: readonly string[],
  set: RowSet,
  parameters: Parameters,
  scope: Scope,
  depth = 0,
): string {
  const entity = scope.entity(set.entity)
  if ('keys' in set) return scope.dialect.matchKeys(references, entity.key, set.keys, parameters, scope)
  return `${tuple(references)} in (${selectKeys(set, parameters, scope, depth + 1)})`
}

/** The row under `alias` is in the set. */
export function isIn(alias: string, set: ChildSet, parameters: Parameters, scope: Scope, depth = 0): string {
  const entity = scope.entity(set.entity)
  if (set.tree !== undefined)
    return refersTo(scope.references(entity.key, alias), set, parameters, scope, depth)
  return refersTo(scope.references(scope.columns(entity, set.via), alias), set.of, parameters, scope, depth)
}

/** Selects the key of each row under `alias`, as the columns k0, k1 and so on. */
function selectKey(entity: Entity, alias: string, scope: Scope): string {
  const columns = scope.references(entity.key, alias).map((reference, at) => `${reference} as k${at}`)
  return `select ${columns.join(', ')} from ${scope.table(entity)} ${alias}`
}

/** The columns of {@link selectKey}, from the result named `found`. */
function selectedKey(entity: Entity, found: string): string[] {
  return entity.key.map((_, at) => `${found}.k${at}`)
}

/** A query for the keys of a set. */
function selectKeys(set: ChildSet, parameters: Parameters, scope: Scope, depth = 0): string {
  const entity = scope.entity(set.entity)
  const alias = `s${depth}`
  const select = selectKey(entity, alias, scope)
  const { tree, ...children } = set
  const direct = `${select} where ${isIn(alias, children, parameters, scope, depth)}`
  if (tree === undefined) return direct
  const name = `varve_tree${depth}`
  const found = selectedKey(entity, name)
  const isChildOf = (parent: string): string =>
    allEqual(scope.references(scope.columns(entity, tree), alias), selectedKey(entity, parent))
  // A root may be its own parent. It is not its own descendant.
  const except =
    set.of.entity === set.entity ? ` where not (${refersTo(found, set.of, parameters, scope, depth)})` : ''
  return `${TREE_START}${depth} as (${direct} union ${nextLevel(select, isChildOf, name, scope)}) select ${found.join(', ')} from ${name}${except}`
}

/** The row under `alias` has one of the keys, or is above such a row in a chain. */
export function isAtOrAbove(
  alias: string,
  entity: Entity,
  keys: readonly KeyValues[],
  parameters: Parameters,
  scope: Scope,
): string {
  const [table, name] = [scope.table(entity), 'varve_tree0']
  const key = scope.references(entity.key, 'p')
  const select = selectKey(entity, 'p', scope)
  const start = `${select} where ${scope.dialect.matchKeys(key, entity.key, keys, parameters, scope)}`
  const links = chainLinks(entity).map(({ columns }) => allEqual(scope.references(columns, 's'), key))
  const higher = nextLevel(
    `${select} join ${table} s on ${links.join(' or ')}`,
    (found) => allEqual(scope.references(entity.key, 's'), selectedKey(entity, found)),
    name,
    scope,
  )
  const chain = `${TREE_START}0 as (${start} union ${higher}) select ${selectedKey(entity, name).join(', ')} from ${name}`
  return `${tuple(scope.references(entity.key, alias))} in (${chain})`
}

function nextLevel(select: string, follows: (found: string) => string, name: string, scope: Scope): string {
  return scope.dialect.nextLevel?.(select, follows, name) ?? `${select} join ${name} on ${follows(name)}`
}

/** The keys at the root of a set. */
export function rootKeysOf(set: RowSet): Extract<RowSet, { keys: unknown }> {
  return 'keys' in set ? set : rootKeysOf(set.of)
}

/** The assignments that cut the rows under `t` from their parent, and count up their version. */
export function clearing(step: ClearSetStep, scope: Scope): string {
  const entity = scope.entity(step.entity)
  const { version } = entity
  const assignments = scope.columns(entity, step.attributes).map((column) => `${scope.column(column)} = null`)
  if (version?.readOnly === false)
    assignments.push(`${scope.column(version)} = ${scope.column(version, 't')} + 1`)
  return assignments.join(', ')
}
