// The edits that keep the parents of foreign keys findable by `references.ts`.
import { identityOfKey } from '../schema/keys.js'
import type { ForeignKey } from '../schema/model.js'
import type { KeyValues } from '../values/stored.js'
import type { Editor } from './editor.js'
import { identityIn, keyIn, lookupName } from './identity.js'
import { isToPrimaryKey, spellingsOf, stubIdentity, takesValue } from './references.js'
import type { Cell, Tracked } from './tracked.js'

/** For a child's cells that name a row of which the session has nothing. */
export function stubFor(editor: Editor, foreignKey: ForeignKey, cells: readonly Cell[]): Tracked {
  const { parent, references, columns } = foreignKey
  const values: KeyValues = keyIn(cells, columns)
  const identity = identityOfKey(references, values)
  return isToPrimaryKey(foreignKey)
    ? editor.getOrStub(parent, identity, values)
    : editor.getOrStub(parent, stubIdentity(references, identity), values, references)
}

/** The stub that takes the children of an object which gives up its row. It keeps the values that they refer to. */
export function stubInPlaceOf(editor: Editor, object: Tracked): Tracked {
  const { entity, stored, identity } = object
  const columns = [...entity.key, ...entity.referenced.flat()]
  return editor.getOrStub(entity, identity!, keyIn(stored!, columns), columns)
}

/** Remembers the unique keys that an object's row has, or that the next flush gives it. */
export function remember(editor: Editor, object: Tracked, cells: 'stored' | 'values'): void {
  const { state } = editor
  const { entity, slot } = object
  for (const references of entity.referenced) {
    const counts = cells === 'stored' ? object.state === 'persistent' : takesValue(object, references)
    const identity = counts ? identityIn(object[cells]!, references) : undefined
    for (const each of identity === undefined ? [] : spellingsOf(state, entity, references, identity)) {
      const name = cells + lookupName(entity, references, each)
      if (state.referenced.get(name) !== slot)
        editor.assign({ referenced: state.referenced.set(name, slot, editor.owner) })
    }
  }
}
