// For a session whose rows were given by a test, and not read from a database.
import { confirmMembers } from '../reduce/load.js'
import { namesOf } from '../schema/model.js'
import type { Schema } from '../schema/schema.js'
import { type Session, stateOf, withState } from '../session/session.js'
import { Editor } from '../state/editor.js'
import { identityIn, lookupName, MISSING, NO_OTHER_ROWS } from '../state/identity.js'
import { isLeftOut, uniqueOver } from '../state/uniques.js'

/** The rows are where the test starts, so undo must not take them away. */
export function withoutHistory<S extends Schema>(session: Session<S>): Session<S> {
  return withState(session, { ...stateOf(session), history: undefined })
}

/** Takes the session's rows for all that there are: each collection is loaded, and a search finds no other row. */
export function withNoOtherRows<S extends Schema>(session: Session<S>): Session<S> {
  const editor = new Editor(stateOf(session))
  let lookups = editor.state.lookups.set(NO_OTHER_ROWS, MISSING, editor.owner)
  for (const { entity, slot, stored } of editor.state.objects.values()) {
    for (const side of entity.allSides) confirmMembers(editor, slot, side, { confirms: () => true })
    for (const columns of [entity.key, ...entity.uniques.map((unique) => unique.columns)]) {
      const identity = identityIn(stored!, columns)
      const isSearched =
        uniqueOver(entity, namesOf(columns)) === columns && !isLeftOut(entity, columns, stored!)
      if (identity !== undefined && isSearched)
        lookups = lookups.set(lookupName(entity, columns, identity), slot, editor.owner)
    }
  }
  editor.assign({ lookups })
  return withState(session, editor.finish())
}
