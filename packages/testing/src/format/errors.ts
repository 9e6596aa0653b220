import { type ErrorCode, VarveError } from 'varve'
import type { StoredError } from './steps.js'

/** Varve's fields, and those of the drivers that are the same in each run. */
const FIELDS = 'code entity key attribute constraint path table column detail errno sqlState'.split(' ')
const MOST_CAUSES = 4

export function storeError(thrown: unknown, depth = 0): StoredError {
  const error = Object(thrown) as Error & Record<string, unknown>
  const isPlain = (name: string): boolean =>
    ['string', 'number'].includes(typeof error[name]) || (name === 'key' && Array.isArray(error[name]))
  return {
    name: String(error.name ?? 'Error'),
    message: String(error.message ?? thrown),
    fields: Object.fromEntries(FIELDS.filter(isPlain).map((name) => [name, error[name]])),
    cause: error.cause === undefined || depth >= MOST_CAUSES ? undefined : storeError(error.cause, depth + 1),
  }
}

/** A driver's error comes back as an `Error` with its name and fields. */
export function reviveError({ name, message, fields, cause: stored }: StoredError): Error {
  const cause = stored && reviveError(stored)
  const known = Object.fromEntries(Object.entries(fields).filter(([field]) => FIELDS.includes(field)))
  if (name === 'VarveError') return new VarveError(known['code'] as ErrorCode, message, { ...known, cause })
  return Object.assign(new Error(message, cause && { cause }), known, { name })
}
