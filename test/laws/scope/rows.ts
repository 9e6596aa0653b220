// The rows of two tenants, written and read with Kysely alone.
import type { Kysely } from 'kysely'
import type { AnyTables } from '../../support/engines.js'
import type { Random } from '../random.js'
import { range, type Reference, type Table, type World } from './world.js'

export type Row = Record<string, unknown>
export type Rows = Record<string, Row[]>

export const [OWN, OTHER] = [1, 2]
/** Stands in the texts of the other tenant's rows, and in no call. */
export const SECRET = 'secret'

export function parentOf(rows: Rows, { parent, columns, byCode }: Reference, row: Row): Row | undefined {
  if (columns.some((column) => row[column] === null)) return undefined
  return rows[parent.name]!.find((each) =>
    (byCode ?? parent.key).every((name, at) => each[name] === row[columns[at]!]),
  )
}

function rowsOf(random: Random, table: Table, present: readonly number[]): Row[] {
  const tenants = table.isScoped
    ? present.flatMap((tenant) => [tenant, tenant, tenant])
    : range(3).map(() => undefined)
  return tenants.map((tenant, at) => {
    // Where the scope is a part of a constraint, the tenants have the same values in its other columns.
    const within = (columns: readonly string[]): number => (columns.includes('tenant') ? at % 3 : at)
    const text = `${tenant === OTHER ? SECRET : 'plain'} ${table.name} ${at}`
    return {
      ...(tenant && { tenant }),
      id: 101 + within(table.key),
      mark: text,
      name: text,
      note: text,
      ...(table.hasSubtypes && { kind: at % 3 === 2 ? 'b' : 'a' }),
      code: `code ${within(table.unique)}`,
      // All at one time, so that a restore would take them for one delete.
      ...(table.deletesSoftly && { gone: random.chance(0.25) ? '2020-01-01 00:00:00' : null }),
      ...(table.hasVersion && { version: random.between(1, 2) }),
    }
  })
}

/** In some cases rows refer to those of the other tenant already, as work outside any scope may have left them. */
export function randomRows(
  random: Random,
  { tables, joins, references }: World,
  tenants = [OWN, OTHER],
): Rows {
  const rows: Rows = Object.fromEntries(tables.map((table) => [table.name, rowsOf(random, table, tenants)]))
  const strays = random.pick([0, 0.5])
  const link = (
    row: Row,
    { parent, columns, subtype, byCode }: Reference,
    tenant: unknown,
    taken: Row[] = [],
  ): Row | undefined => {
    const mayStray = !(columns.includes('tenant') && 'tenant' in row) && random.chance(strays)
    const choices = rows[parent.name]!.filter(
      (each) =>
        !taken.includes(each) &&
        (subtype === undefined || each['kind'] === subtype) &&
        (mayStray || tenant === undefined || (each['tenant'] ?? tenant) === tenant),
    )
    const chosen = random.pick(choices) as Row | undefined
    columns.forEach((column, at) => (row[column] ??= chosen?.[(byCode ?? parent.key)[at]!] ?? null))
    return chosen
  }
  for (const reference of references.filter(({ from }) => !joins.includes(from))) {
    const taken: Row[] = []
    for (const [at, row] of rows[reference.from]!.entries()) {
      const isLinked = reference.required || (reference.parent.base === undefined && random.chance(0.6))
      if (reference.position !== undefined) row[reference.position] = at
      const parent = isLinked ? link(row, reference, row['tenant'], taken) : undefined
      for (const column of reference.columns) row[column] ??= null
      if (parent !== undefined && reference.isSingle) taken.push(parent)
    }
  }
  for (const name of joins) {
    const pairs = range(6).map(() => {
      const [row, tenant] = [{}, random.pick(tenants)]
      for (const end of references.filter(({ from }) => from === name)) link(row, end, tenant)
      return row
    })
    rows[name] = [...new Map(pairs.map((row) => [JSON.stringify(row), row])).values()]
  }
  return rows
}

export async function writeRows(kysely: Kysely<AnyTables>, { tables, joins, references }: World, rows: Rows) {
  const later = (name: string): string[] =>
    references.flatMap(({ from, columns, required }) => (from === name && !required ? columns.slice(-1) : []))
  for (const { name } of tables) {
    const blank = Object.fromEntries(later(name).map((column) => [column, null]))
    await kysely
      .insertInto(name)
      .values(rows[name]!.map((row) => ({ ...row, ...blank })))
      .execute()
  }
  for (const { name } of tables) {
    for (const row of rows[name]!) {
      const links = later(name).flatMap((column) => (row[column] === null ? [] : [[column, row[column]]]))
      if (links.length > 0)
        await kysely
          .updateTable(name)
          .set(Object.fromEntries(links))
          .where('mark', '=', row['mark'])
          .execute()
    }
  }
  for (const name of joins) await kysely.insertInto(name).values(rows[name]!).execute()
}

export async function readRows(kysely: Kysely<AnyTables>, { tables, views, joins }: World): Promise<Rows> {
  const rows: Rows = {}
  for (const name of [...[...tables, ...views].map((table) => table.name), ...joins])
    rows[name] = (await kysely.selectFrom(name).selectAll().execute()).map((row) => ({ ...row }))
  return rows
}
