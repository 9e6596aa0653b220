// Sets of rows as SQL conditions.
import { chainLinks, type Entity } from '../../../core/src/schema/model.js'
import type { KeyValues } from '../../../core/src/values/stored.js'
import type { ChildSet, RowSet } from '../../../core/src/plan/plan.js'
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

/** A query for the keys of a set, as the columns k0, k1 and so on. */
function selectKeys(set: ChildSet, parameters: Parameters, scope: Scope, depth = 0): string {
  const entity = scope.entity(set.entity)
  const alias = `s${depth}`
  const key = scope.references(entity.key, alias)
  const select = `select ${key.map((reference, at) => `${reference} as k${at}`).join(', ')} from ${scope.table(entity)} ${alias}`
  const { tree, ...children } = set
  const direct = `${select} where ${isIn(alias, children, parameters, scope, depth)}`
  if (tree === undefined) return direct
  const name = `varve_tree${depth}`
  const found = key.map((_, at) => `${name}.k${at}`)
  const isChildOf = (parent: string): string =>
    allEqual(
      scope.references(scope.columns(entity, tree), alias),
      key.map((_, at) => `${parent}.k${at}`),
    )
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
  const select = `select ${key.map((reference, at) => `${reference} as k${at}`).join(', ')} from ${table} p`
  const start = `${select} where ${scope.dialect.matchKeys(key, entity.key, keys, parameters, scope)}`
  const links = chainLinks(entity).map(({ columns }) => allEqual(scope.references(columns, 's'), key))
  const keyOf = (found: string): string[] => key.map((_, at) => `${found}.k${at}`)
  const higher = nextLevel(
    `${select} join ${table} s on ${links.join(' or ')}`,
    (found) => allEqual(scope.references(entity.key, 's'), keyOf(found)),
    name,
    scope,
  )
  const chain = `${TREE_START}0 as (${start} union ${higher}) select ${keyOf(name).join(', ')} from ${name}`
  return `${tuple(scope.references(entity.key, alias))} in (${chain})`
}

function nextLevel(select: string, follows: (found: string) => string, name: string, scope: Scope): string {
  return scope.dialect.nextLevel?.(select, follows, name) ?? `${select} join ${name} on ${follows(name)}`
}

/** The keys at the root of a set. */
export function rootKeysOf(set: RowSet): Extract<RowSet, { keys: unknown }> {
  return 'keys' in set ? set : rootKeysOf(set.of)
}
