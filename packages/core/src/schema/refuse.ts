import { suggest, VarveError } from '../errors.js'
import { type Column, namesOf } from './model.js'

/** Refuses a schema at a place such as `Author` or `Author.books`. */
export function refuseSchema(place: string, problem: string): never {
  const dot = place.indexOf('.')
  const details =
    dot < 0 ? { entity: place } : { entity: place.slice(0, dot), attribute: place.slice(dot + 1) }
  throw new VarveError('invalid-schema', `${place}: ${problem}`, details)
}

export function checkSqlName(place: string, what: string, name: unknown): void {
  if (typeof name !== 'string' || name === '' || name.includes('\0')) {
    refuseSchema(place, `${what} must be a non-empty string.`)
  }
}

export function checkFlag(place: string, option: string, value: unknown = false): boolean {
  return typeof value === 'boolean' ? value : refuseSchema(place, `${option} must be true or false.`)
}

/** The columns that an option lists. */
export function pickColumns(
  place: string,
  what: string,
  columns: readonly Column[],
  names: unknown,
): Column[] {
  if (!Array.isArray(names) || names.length === 0 || new Set(names).size < names.length) {
    refuseSchema(place, `${what} must be a list of distinct attributes.`)
  }
  return names.map(
    (name) =>
      columns.find((column) => column.name === name) ??
      refuseSchema(
        place,
        `${what} names '${name}', which is not a column. ${suggest(String(name), namesOf(columns))}`,
      ),
  )
}
