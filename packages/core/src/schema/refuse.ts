import { VarveError } from '../errors.js'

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
