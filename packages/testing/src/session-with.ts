import { checkOptions } from '../../core/src/errors.js'
import type { EntityName, MergeData } from '../../core/src/schema/infer.js'
import { Schema } from '../../core/src/schema/schema.js'
import { createSession, type SessionOptions } from '../../core/src/session/create.js'
import { type Session, stateOf, withState } from '../../core/src/session/session.js'

/**
 * A session that holds rows as if it had loaded them: persistent, with nothing to flush. Each row needs its key.
 * A nested relation counts as loaded in full.
 *
 * @example
 * sessionWith(schema, { Author: [{ id: 1, name: 'Ada', books: [{ id: 7, title: 'Notes' }] }] })
 */
export function sessionWith<S extends Schema>(
  schema: S,
  rows: { readonly [E in EntityName<S>]?: readonly MergeData<S, E>[] },
  options: SessionOptions = {},
): Session<S> {
  checkOptions('sessionWith()', rows, [...Schema.modelOf(schema).entityByName.keys()])
  let session: Session<S> = createSession(schema, options)
  for (const [entity, data = []] of Object.entries(rows))
    session = session.mergeAll(entity as EntityName<S>, data as never[], { load: false })
  // The rows are where the test starts, so undo must not take them away.
  return withState(session, { ...stateOf(session), history: undefined })
}
