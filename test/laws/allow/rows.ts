// The contents of all tables, and what is linked to what in them.
import type { Random } from '../random.js'
import { columnsOf, type Join, KINDS, type Link, type Relation, type Table, type World } from './world.js'

export type Row = Record<string, string | number | null>
export type Rows = Record<string, Row[]>

/** The mark of a row that the application has added and not flushed. */
export const PENDING = 'pending'

export const TENANTS = ['north', 'south']

export function rowAt(rows: Rows, table: Table, from: Row, columns: readonly string[]): Row | undefined {
  return rows[table.name]!.find((row) => table.key.every((part, at) => row[part] === from[columns[at]!]))
}

export function parentOf(rows: Rows, link: Link, child: Row): Row | undefined {
  return rowAt(rows, link.parent, child, link.columns)
}

export function pairsOf(rows: Rows, { name, tables, columns }: Join): (Row | undefined)[][] {
  return rows[name]!.map((row) => tables.map((table, end) => rowAt(rows, table, row, columns[end]!)))
}

export function canHold({ only }: Relation, row: Row): boolean {
  return only === undefined || row['kind'] === only
}

export function heldBy(rows: Rows, relation: Relation, row: Row): Row[] {
  const { kind, over, target, end = 0 } = relation
  if ('tables' in over)
    return pairsOf(rows, over).flatMap((pair) => (pair[end] === row ? [pair[1 - end]!] : []))
  if (kind === 'belongsTo') return [parentOf(rows, over, row) ?? []].flat()
  return rows[target.name]!.filter((child) => parentOf(rows, over, child) === row && canHold(relation, child))
}

/** Each table has its own ids, all from 7000 up, and both tenants use some of the same ones. */
export function randomRows(random: Random, world: World): Rows {
  const rows: Rows = {}
  const link = (row: Row, over: Link): boolean => {
    const free = rows[over.parent.name]!.filter(
      (parent) =>
        (!over.parent.key.includes('tenant') || parent['tenant'] === row['tenant']) &&
        !(over.single && rows[over.child.name]!.some((other) => parentOf(rows, over, other) === parent)),
    )
    if (free.length > 0) row[over.column] = random.pick(free)['id']!
    return free.length > 0
  }
  world.tables.forEach((table, place) => {
    rows[table.name] = []
    for (let at = 0; at < (place === 0 ? 6 : 4); at++) {
      const mark = `${table.name}-${'abcdef'[at]}`
      const row: Row = Object.fromEntries(columnsOf(world, table).map((name) => [name, null]))
      const id = 7000 + 100 * place + (table.key.length > 1 && at < 4 - 2 * (place % 2) ? at >> 1 : at)
      Object.assign(
        row,
        { id, mark, name: `name ${mark}`, code: `code ${mark}` },
        table.versioned && { version: 1 },
      )
      if (table.soft && random.chance(0.15)) row['gone'] = '2001-01-01T00:00:00.000Z'
      if (table.hasKinds) row['kind'] = random.pick(KINDS)
      if (table.tenant === 'required' || (table.tenant === 'nullable' && random.chance(0.8)))
        row['tenant'] = TENANTS[at % 2]!
      if (world.links.every((over) => over.child !== table || !over.required || link(row, over)))
        rows[table.name]!.push(row)
    }
  })
  for (const over of world.links.filter(({ required }) => !required))
    for (const row of rows[over.child.name]!) if (random.chance(0.65)) link(row, over)
  for (const { child, position } of world.links)
    for (const row of position === undefined ? [] : rows[child.name]!) row[position!] = random.between(0, 4)
  for (const join of world.joins) rows[join.name] = randomPairs(random, rows, join)
  return rows
}

function randomPairs(random: Random, rows: Rows, { tables, columns, single }: Join): Row[] {
  const sharesTenant = columns.every((names) => names.includes('tenant'))
  return rows[tables[1].name]!.flatMap((second) =>
    rows[tables[0].name]!.filter(
      (first) => random.chance(0.3) && (!sharesTenant || first['tenant'] === second['tenant']),
    )
      .slice(0, single ? 1 : undefined)
      .map((first) =>
        Object.fromEntries(
          [first, second].flatMap((row, end) =>
            tables[end]!.key.map((part, at) => [columns[end]![at]!, row[part]!]),
          ),
        ),
      ),
  )
}
