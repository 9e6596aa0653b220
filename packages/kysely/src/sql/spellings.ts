// Asks the database which values of a key are equal. Only it knows its types and collations.
import {
  type Column,
  type Entity,
  KeySet,
  type KeyValues,
  namesOf,
  type Spellings,
  splitCollation,
} from '#core'
import type { Run, Statement } from './dialect.js'
import { narrowed, type Where } from './row-filter.js'
import { chunks, itemName, type Scope } from './scope.js'
import { comparedBy, type Unique } from './unique-index.js'

/** How the list of values is named in the statement that compares them. */
export const SPELLINGS = 'varve_spellings'

export interface Comparison {
  readonly entity: Entity
  readonly columns: readonly Column[]
  /** The index that compares them, unless the columns do. */
  readonly unique?: Unique | undefined
  readonly keys: readonly KeyValues[]
  /** Also find the spelling in which the database would store each. */
  readonly respell?: boolean
  /** The keys of the rows that matter are among them, so the table need not be searched for those. */
  readonly hasRows?: boolean
  /** The rows of the table that may be searched. */
  readonly where?: Where | undefined
}

/** A foreign key compares by the collation of the key that it refers to, which its own column need not have. */
export function collated(references: readonly string[], columns: readonly Column[]): string[] {
  return references.map(
    (reference, at) => reference + splitCollation(columns[at]!.definition.sqlType ?? '').collation,
  )
}

/** The groups of values that are equal, each in the order given. Groups may overlap. */
export async function compareKeys(comparison: Comparison, scope: Scope, run: Run): Promise<Spellings[]> {
  const { entity, columns, respell, hasRows } = comparison
  const decode = scope.rowDecoder(columns, 2)
  const found: Spellings[] = []
  const all = new KeySet(columns, comparison.keys).list()
  // Two parts meet in a statement, and a search of the table names each key once more.
  const most = Math.floor(scope.dialect.mostKeyValues / columns.length / (respell || hasRows ? 2 : 4))
  for (const keys of respell ? chunks(all, most) : everyPairTogether(all, most)) {
    const { rows } = await run(numberEqualKeys({ ...comparison, keys }, scope))
    const numbered = rows.map((row) => ({ row, place: Number(String(row[itemName(0)])) }))
    const groups = new Map<string, KeyValues[]>()
    for (const { row, place } of numbered.sort((a, b) => a.place - b.place)) {
      const number = String(row[itemName(1)])
      if (!groups.has(number)) groups.set(number, [])
      if (place > 0) groups.get(number)!.push(keys[place - 1]!)
      if (!hasRows) groups.get(number)!.push(decode(row))
    }
    for (const group of groups.values()) {
      const spellings = new KeySet(columns, group).list()
      if (spellings.length > 1) found.push({ entity: entity.name, by: namesOf(columns), keys: spellings })
    }
  }
  return found
}

/** Parts of at most twice `size` items. Any two items meet in one of them. */
function everyPairTogether<T>(items: readonly T[], size: number): (readonly T[])[] {
  const blocks = chunks(items, size)
  return blocks.length === 1
    ? blocks
    : blocks.flatMap((block, at) => blocks.slice(at + 1).map((other) => block.concat(other)))
}

/** Gives each value's place, counted from 1, and a number that equal values share. */
function numberEqualKeys(
  { entity, columns, unique, keys, respell, hasRows, where }: Comparison,
  scope: Scope,
): Statement {
  const { dialect } = scope
  const references = scope.references(columns, 't')
  const names = columns.map((_, at) => `k${at}`)
  const listed = names.map((name) => `${SPELLINGS}.${name}`)
  const asText = (number: string): string =>
    dialect.name === 'mysql' ? `concat(${number})` : `cast(${number} as text)`
  return scope.statement((parameters) => {
    // The list takes the collations of the table's columns from the first part of the union.
    const items = references.map((reference, at) => `${reference} as ${names[at]}`).join(', ')
    const ofTable = (condition: string): string =>
      `select ${items}, 0 as n from ${scope.table(entity)} t where ${condition} union all `
    const isByCast = respell && dialect.castsAsStored
    const stored =
      hasRows || isByCast
        ? '1 = 0'
        : narrowed(
            dialect.matchKeys(references, columns, keys, parameters, scope),
            't',
            entity,
            where,
            parameters,
            scope,
          )
    // A role that may only insert cannot name the table. That is needed only for keys that look alike.
    const needsTable = !isByCast || new KeySet(columns, keys).hasLookalikes
    const start = needsTable ? ofTable(stored) : ''
    const spelt = hasRows ? '' : `, ${scope.selectList(columns, listed, 2)}`
    return (
      `select ${asText('n')} as c0, ${asText(`max(n) over (partition by ${comparedBy(unique, columns, listed).join(', ')})`)} as c1${spelt} ` +
      `from (${start}${dialect.listKeys(columns, keys, parameters, scope)}) ${SPELLINGS}`
    )
  })
}
