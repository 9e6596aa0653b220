// A unique constraint that is partial or ignores case, as an index spells it. A statement must repeat these very
// words for the database to use the index, so constants stand in the text.
import type { Column, Entity, KeyValues, Need, Stored } from '#core'
import { type Parameters, type Scope, tuple } from './scope.js'

export type Unique = Entity['uniques'][number]

/** The constraint by which a need searches, unless that is a plain one. */
export function indexFor(need: Need, entity: Entity): Unique | undefined {
  return need.kind === 'rows' ? entity.uniques.find(({ name }) => name === need.unique) : undefined
}

/** The references to some columns, under `lower` where the constraint has it. */
export function comparedBy(
  unique: Unique | undefined,
  columns: readonly Column[],
  references: readonly string[],
): string[] {
  return references.map((each, at) => (unique?.lowered.includes(columns[at]!) ? `lower(${each})` : each))
}

/** What the index holds. */
export function indexTerms(unique: Unique, scope: Scope): string[] {
  return comparedBy(unique, unique.columns, scope.references(unique.columns))
}

/** Undefined if it covers every row. */
export function indexPredicate({ where }: Unique, scope: Scope, alias?: string): string | undefined {
  const tests = where.map(({ column, values, negated }) => {
    const name = scope.column(column, alias)
    const constant = (value: Stored): string =>
      column.hasSpellings ? scope.dialect.literal(value as string) : String(value)
    const constants = values.filter((value) => value !== null).map(constant)
    if (constants.length === 0) return `${name} is ${negated ? 'not null' : 'null'}`
    const test =
      constants.length === 1
        ? `${name} ${negated ? '<>' : '='} ${constants[0]}`
        : `${name} ${negated ? 'not in' : 'in'} (${constants.join(', ')})`
    return negated || !values.includes(null) ? test : `(${test} or ${name} is null)`
  })
  return tests.length === 0 ? undefined : tests.join(' and ')
}

/** From the name of the table to the end of CREATE UNIQUE INDEX. */
export function indexDefinition(unique: Unique, table: string, scope: Scope): string {
  const predicate = indexPredicate(unique, scope)
  return `${table} (${indexTerms(unique, scope).join(', ')})${predicate === undefined ? '' : ` where ${predicate}`}`
}

/** A condition: the row `t` is in the index under one of the keys, which are values of its `columns` in any order. */
export function isInIndex(
  unique: Unique,
  columns: readonly Column[],
  keys: readonly KeyValues[],
  parameters: Parameters,
  scope: Scope,
): string {
  const { dialect } = scope
  const references = scope.references(columns, 't')
  const predicate = indexPredicate(unique, scope, 't')
  const rest = predicate === undefined ? '' : ` and ${predicate}`
  if (unique.lowered.length === 0)
    return `((${dialect.matchKeys(references, columns, keys, parameters, scope)})${rest})`
  const names = columns.map((_, at) => `k${at}`)
  const held = references.map((each, at) => dialect.equatable?.(columns[at]!, each) ?? each)
  // What `lower` does depends on a collation, which the list takes from the first part of the union.
  const list =
    `select ${references.map((each, at) => `${each} as ${names[at]}`).join(', ')}, 0 as n ` +
    `from ${scope.table(scope.ownerOf(columns[0]!))} t where 1 = 0 union all ${dialect.listKeys(columns, keys, parameters, scope)}`
  const wanted = comparedBy(unique, columns, names).join(', ')
  return `(${tuple(comparedBy(unique, columns, held))} in (select ${wanted} from (${list}) varve_keys)${rest})`
}
