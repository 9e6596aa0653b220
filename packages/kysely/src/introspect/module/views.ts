// The catalog knows no key of a view and takes each of its columns to be nullable, so the key is a guess.
import type { CatalogTable } from '../catalog.js'
import type { MappedColumn } from './mapping.js'
import { singular } from './names.js'

export function isView({ kind }: CatalogTable): boolean {
  return kind === 'view' || kind === 'materialized view'
}

/** The columns of a unique index, or else the likeliest ones. Empty if none can be a key. */
export function keyOfView(
  view: CatalogTable,
  all: readonly MappedColumn[],
): { key: MappedColumn[]; isGuess: boolean } {
  const columns = all.filter(({ definition: { type } }) => type.kind !== 'json' && type.kind !== 'array')
  const named = (test: (name: string) => boolean): MappedColumn[] =>
    columns.filter(({ source }) => test(source.name))
  const indexed = view.indexes
    .filter(({ oddity }) => oddity === null)
    .map((index) => ({ index, key: named((name) => index.columns.includes(name)) }))
    .find(({ index, key }) => key.length === new Set(index.columns).size)
  if (indexed !== undefined) return { key: indexed.key, isGuess: false }
  const guesses = [
    named((name) => name.toLowerCase() === 'id'),
    named((name) => name === `${singular(view.name)}_id`),
    named((name) => /(_id|[a-z]I[dD])$/.test(name)),
    columns.slice(0, 1).filter(({ source }) => /id$/i.test(source.name)),
  ]
  return { key: guesses.find((key) => key.length > 0) ?? columns, isGuess: true }
}
