// Makes sure that the session can tell which of the keys that it asked for each fetched row answers.
import { VarveError } from 'varve'
import { type Column, type Entity, KeySet, type KeyValues, namesOf, type Spellings } from '#core'
import type { Comparison } from './spellings.js'

/** Runs a comparison on the database of its entity. */
export type Compare = (comparison: Comparison) => Promise<Spellings[]>

/** One condition of a statement: values of the key or of a unique constraint of an entity. */
export interface Search {
  readonly entity: Entity
  readonly columns: readonly Column[]
  readonly unique?: Comparison['unique']
  readonly asked: readonly KeyValues[]
  /** What each row of the result has in their place. */
  readonly found: readonly KeyValues[]
  /** `unique` if the rows hold the columns themselves. Otherwise they refer to them, perhaps by a foreign key. */
  readonly by: 'unique' | 'join' | { readonly child: Entity; readonly columns: readonly Column[] }
}

export function isSpeltOneWay({ type }: Column): boolean {
  return type.kind === 'integer' || type.kind === 'bigint'
}

/** The spellings that tie the rows to the searches. It runs no statement where the text alone leaves no doubt. */
export async function matchRows(
  target: Entity,
  searches: readonly Search[],
  compare: Compare,
): Promise<Spellings[]> {
  const asked = searches.map(({ columns, asked }) => new KeySet(columns, asked))
  const unmatched = (rows: readonly number[]): number[] =>
    rows.filter((row) => !searches.some(({ found }, at) => asked[at]!.has(found[row]!)))
  let strays = unmatched(searches[0]!.found.map((_, row) => row))
  const spellings: Spellings[] = []
  const accept = (set: KeySet, groups: readonly Spellings[]): void => {
    for (const { keys } of groups) if (keys.some((key) => set.has(key))) for (const key of keys) set.add(key)
  }
  for (const [at, { entity, columns, unique, by, found }] of searches.entries()) {
    if (columns.every(isSpeltOneWay)) continue
    const own = asked[at]!
    const all = new KeySet(columns, own.list().concat(found))
    if (all.size < 2) continue
    const keys = all.list()
    const hasOthers = all.size > own.size
    const isLeftOver =
      hasOthers || (by === 'unique' && found.length > 0 && new KeySet(columns, found).size < own.size)
    let groups: Spellings[] = []
    if (searches.length === 1 && own.size === 1 && by === 'unique')
      groups = [{ entity: entity.name, by: namesOf(columns), keys }]
    else if ((strays.length > 0 && hasOthers) || (isLeftOver ? all.mayHaveEqual : all.hasLookalikes))
      groups = await compare({ entity, columns, unique, keys, hasRows: true })
    spellings.push(...groups)
    accept(own, groups)
  }
  // A foreign key may have a wider collation than its parent, and so find the children of another. The session files
  // those under their own parent.
  for (const [at, { by, found }] of searches.entries()) {
    if ((strays = unmatched(strays)).length === 0 || typeof by === 'string') continue
    const keys = asked[at]!.list().concat(strays.map((row) => found[row]!))
    accept(asked[at]!, await compare({ entity: by.child, columns: by.columns, keys, hasRows: true }))
  }
  if (unmatched(strays).length === 0) return spellings
  const { entity, columns } = searches[0]!
  throw new VarveError(
    'schema-mismatch',
    `The database gave a row of ${target.name} that matches no ${entity.name}.${namesOf(columns).join(', ')} that was asked for. Declare the columns with the types that they have there.`,
    { entity: entity.name, attribute: columns[0]!.name },
  )
}
