// Rows that refer to others of their own table.
import type { Column, Entity, Stored } from '#core'
import type { RawResult } from './dialect.js'
import { allEqual, type Scope } from './scope.js'

export interface TreeRow {
  readonly key: Stored[]
  /** The key as the parent's own row spells it. NULLs if there is none. */
  readonly parent: Stored[]
  /** Those of the further columns that were asked for. */
  readonly values: Stored[]
}

export interface ParentsQuery {
  /** A SELECT that lacks its WHERE on the rows under `t`. */
  readonly select: string
  read(results: readonly RawResult[]): TreeRow[]
}

export function parentsQuery(
  entity: Entity,
  via: readonly string[],
  scope: Scope,
  columns: readonly Column[] = [],
): ParentsQuery {
  const { key } = entity
  const table = scope.table(entity)
  const [own, parent] = [scope.references(key, 't'), scope.references(key, 'p')]
  const [decodeKey, decodeParent] = [scope.rowDecoder(key), scope.rowDecoder(key, key.length)]
  const decodeValues = scope.rowDecoder(columns, 2 * key.length)
  return {
    select:
      `select ${scope.selectList([...key, ...key, ...columns], [...own, ...parent, ...scope.references(columns, 't')])} from ${table} t ` +
      `left join ${table} p on ${allEqual(parent, scope.references(scope.columns(entity, via), 't'))}`,
    read: (results) =>
      results.flatMap(({ rows }) =>
        rows.map((row) => ({ key: decodeKey(row), parent: decodeParent(row), values: decodeValues(row) })),
      ),
  }
}

/**
 * The rows with each before its parents, and apart from them those in or above a ring, which have no
 * such order. A row may be listed once for each parent.
 */
export function leavesFirst(rows: readonly TreeRow[]): { ordered: TreeRow[]; ring: TreeRow[] } {
  type Node = { readonly row: TreeRow; readonly parents: Node[]; children: number }
  const nodes = new Map(
    rows.map((row): [string, Node] => [JSON.stringify(row.key), { row, parents: [], children: 0 }]),
  )
  for (const row of rows) {
    const [node, parent] = [nodes.get(JSON.stringify(row.key))!, nodes.get(JSON.stringify(row.parent))]
    if (parent === undefined || parent === node) continue
    node.parents.push(parent)
    parent.children++
  }
  const all = [...nodes.values()]
  const ordered = all.filter(({ children }) => children === 0)
  for (const { parents } of ordered)
    for (const parent of parents) if (--parent.children === 0) ordered.push(parent)
  const ring = all.filter(({ children }) => children > 0)
  return { ordered: ordered.map(({ row }) => row), ring: ring.map(({ row }) => row) }
}
