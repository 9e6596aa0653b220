import { createSession, isSession, type Schema, type Session, VarveError } from 'varve'
import { Progress } from '#core'
import type { StoreOptions } from './options.js'

/** What a store starts from, under its `scope` option. A session never changes its scope. */
export function startInScope(start: Schema | Session, { scope }: StoreOptions<Schema>): Schema | Session {
  if (scope === undefined) return start
  const blank = createSession(isSession(start) ? start.schema : start, { scope })
  if (!isSession(start)) return blank
  if (new Progress(start).hasScopeOf(new Progress(blank))) return start
  const message =
    'The session has another scope than the scope option, or none. Give it its scope in createSession().'
  throw new VarveError('out-of-scope', message)
}
