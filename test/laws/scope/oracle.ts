// What belongs to the other tenant, as lines of text that can be compared. It knows nothing of Varve.
import { OTHER, OWN, parentOf, type Row, type Rows } from './rows.js'
import type { World } from './world.js'

const isTheirs = (row: Row | undefined): boolean => row?.['tenant'] === OTHER

/** Every row that is not of the session's tenant, the rows that it refers to, and its join rows. */
function theirs({ tables, joins, references }: World, rows: Rows): string[] {
  const describe = (name: string, row: Row): string => {
    const parents = references.flatMap((each) =>
      each.from === name ? [parentOf(rows, each, row)?.['mark']] : [],
    )
    return `${name} ${JSON.stringify(row)} of ${JSON.stringify(parents)}`
  }
  const isTheirLink = (name: string, row: Row): boolean =>
    references.some((each) => each.from === name && isTheirs(parentOf(rows, each, row)))
  // A link between the two tenants goes with either end.
  const isOwnLink = (name: string, row: Row): boolean =>
    references.some((each) => each.from === name && parentOf(rows, each, row)?.['tenant'] === OWN)
  return [
    ...tables.flatMap(({ name, isScoped }) =>
      rows[name]!.filter((row) => isScoped && row['tenant'] !== OWN).map((row) => describe(name, row)),
    ),
    ...joins.flatMap((name) =>
      rows[name]!.filter((row) => isTheirLink(name, row) && !isOwnLink(name, row)).map((row) =>
        describe(name, row),
      ),
    ),
  ]
}

/** Each reference to a row of the other tenant. Rows go by their marks, which no call writes. */
function referencesToThem({ joins, references }: World, rows: Rows): string[] {
  return references.flatMap((reference) => {
    const { from, columns } = reference
    const nameOf = (row: Row): unknown =>
      joins.includes(from)
        ? references.flatMap((end) => (end.from === from ? [parentOf(rows, end, row)?.['mark']] : []))
        : row['mark']
    return rows[from]!.flatMap((row) => {
      const parent = parentOf(rows, reference, row)
      return isTheirs(parent)
        ? `${from}(${columns.join()}) of ${nameOf(row)} refers to ${parent!['mark']}`
        : []
    })
  })
}

export function violations(world: World, before: Rows, after: Rows): string[] {
  const beyond = (lines: string[], others: string[]): string[] =>
    lines.filter((line) => !others.includes(line))
  const [was, now] = [theirs(world, before), theirs(world, after)]
  return [
    ...beyond(was, now).map((line) => `lost: ${line}`),
    ...beyond(now, was).map((line) => `gained: ${line}`),
    ...beyond(referencesToThem(world, after), referencesToThem(world, before)),
  ]
}

/** The most rows that a read of a table may count. */
export function mostRows(rows: Rows, name: string): number {
  return rows[name]!.filter((row) => !isTheirs(row)).length
}
