// Makes sure that the session can tell which of the keys that it asked for each fetched row answers.
import { VarveError } from 'varve'
import {
  type Column,
  type Entity,
  type Identity,
  identityOfKey,
  isParsedText,
  type KeyValues,
  likenessOf,
  namesOf,
  type Spellings,
} from '#core'
import { type Comparison, distinctKeys } from './spellings.js'

/** Runs a comparison on the database of its entity. */
export type Compare = (comparison: Comparison) => Promise<Spellings[]>

/** One condition of a statement: values of the key or of a unique constraint of an entity. */
export interface Search {
  readonly entity: Entity
  readonly columns: readonly Column[]
  readonly asked: readonly KeyValues[]
  /** What each row of the result has in their place. */
  readonly found: readonly KeyValues[]
  /** `unique` if the rows hold the columns themselves. Otherwise they refer to them, perhaps by a foreign key. */
  readonly by: 'unique' | 'join' | { readonly child: Entity; readonly columns: readonly Column[] }
}

export function isSpeltOneWay({ type }: Column): boolean {
  return type.kind === 'integer' || type.kind === 'bigint'
}

const isWhole = (key: KeyValues): boolean => !key.includes(null)

/** The spellings that tie the rows to the searches. It runs no statement where the text alone leaves no doubt. */
export async function matchRows(
  target: Entity,
  searches: readonly Search[],
  compare: Compare,
): Promise<Spellings[]> {
  const lists = searches.map(({ columns, asked, found }) => ({
    asked: distinctKeys(columns, asked.filter(isWhole)),
    found: found.map((key) => (isWhole(key) ? identityOfKey(columns, key) : undefined)),
  }))
  const unmatched = (places: readonly number[]): number[] =>
    places.filter((at) => !lists.some(({ asked, found }) => asked.has(found[at]!)))
  let strays = unmatched(searches[0]!.found.map((_, at) => at))
  const spellings: Spellings[] = []
  const accept = (at: number, groups: readonly Spellings[]): void => {
    const [{ columns }, { asked }] = [searches[at]!, lists[at]!]
    for (const { keys } of groups) {
      const group = distinctKeys(columns, keys)
      if ([...group.keys()].some((identity) => asked.has(identity)))
        for (const [identity, key] of group) asked.set(identity, key)
    }
  }
  for (const [at, search] of searches.entries()) {
    const { entity, columns, by } = search
    const { asked, found } = lists[at]!
    if (columns.every(isSpeltOneWay)) continue
    const others = distinctKeys(
      columns,
      search.found.filter((key, row) => isWhole(key) && !asked.has(found[row]!)),
    )
    const keys = [...asked.values(), ...others.values()]
    if (keys.length < 2) continue
    const answered = new Set<Identity | undefined>(found)
    const isOpen =
      others.size > 0 ||
      (by === 'unique' && found.length > 0 && [...asked.keys()].some((each) => !answered.has(each)))
    let groups: Spellings[] = []
    if (searches.length === 1 && asked.size === 1 && by === 'unique')
      groups = [{ entity: entity.name, by: namesOf(columns), keys }]
    else if ((strays.length > 0 && others.size > 0) || mayHaveEqual(columns, keys, isOpen))
      groups = await compare({ entity, columns, keys, hasRows: true })
    spellings.push(...groups)
    accept(at, groups)
  }
  // A foreign key may have a wider collation than its parent, and so find the children of another. The session files
  // those under their own parent.
  for (const [at, { by, found }] of searches.entries()) {
    if ((strays = unmatched(strays)).length === 0 || typeof by === 'string') continue
    const keys = [...lists[at]!.asked.values(), ...strays.map((row) => found[row]!).filter(isWhole)]
    accept(at, await compare({ entity: by.child, columns: by.columns, keys, hasRows: true }))
  }
  if (unmatched(strays).length === 0) return spellings
  const { entity, columns } = searches[0]!
  throw new VarveError(
    'schema-mismatch',
    `The database gave a row of ${target.name} that matches no ${entity.name}.${namesOf(columns).join(', ')} that was asked for. Declare the columns with the types that they have there.`,
    { entity: entity.name, attribute: columns[0]!.name },
  )
}

/**
 * Whether some type or collation could hold two of the keys to be equal. That can be ruled out only for ASCII text, so
 * any other counts if `isOpen`: a key or a row is left over.
 */
function mayHaveEqual(columns: readonly Column[], keys: readonly KeyValues[], isOpen: boolean): boolean {
  if (!columns.some(({ hasSpellings }) => hasSpellings)) return false
  if (isOpen && columns.some(({ definition }) => isParsedText(definition))) return true
  const seen = new Set<Identity>()
  for (const key of keys) {
    let isForeign = false
    const bare = columns.map((column, at) => {
      if (!column.hasSpellings) return key[at]!
      const likeness = likenessOf(column.definition, key[at] as string)
      isForeign ||= /[^ -~]/.test(likeness)
      // A collation may also ignore punctuation, and compare digits as numbers.
      return isOpen ? likeness.replace(/(?<!\d)0+|[ -/:-@[-`{-~]/g, '') : likeness
    })
    if ((isOpen && isForeign) || seen.size === seen.add(identityOfKey(columns, bare)).size) return true
  }
  return false
}
