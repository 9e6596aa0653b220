// Takes in the rows that a flush has read in order to touch them. A version that the session holds must stay the one
// that is checked, and one that nobody has seen must not come to be.
import { touchingKeys } from '../schema/compile-touch.js'
import type { Editor } from '../state/editor.js'
import { byStoredKey, identityIn, keyIn, lookupName, MISSING } from '../state/identity.js'
import type { Loaded } from '../state/loaded.js'
import { stubFor } from '../state/reference-index.js'
import { isToPrimaryKey, storedParent } from '../state/references.js'
import { newStub, rebase } from '../state/rows.js'
import { storedParentName } from '../state/touches.js'
import { blankCells, type Tracked } from '../state/tracked.js'

function askedFor({ state }: Editor, { needs }: Loaded): Tracked[] {
  return needs.flatMap(({ entity: name, keys }) => {
    const entity = state.model.entityNamed(name)
    return keys.flatMap((key) => byStoredKey(state, entity, entity.identityOf(key)) ?? [])
  })
}

/** Notes which parents the rows have, and nothing else of them. */
export function takeParents(editor: Editor, loaded: Loaded): void {
  const { state } = editor
  const note = (name: string, slot: number): void =>
    editor.assign({ lookups: state.lookups.set(name, slot, editor.owner) })
  // The planner may have asked about a stub that it made itself.
  for (const { entity: name, keys } of loaded.needs) {
    const entity = state.model.entityNamed(name)
    for (const key of keys) editor.getOrStub(entity, entity.identityOf(key), key)
  }
  const missing = new Map(askedFor(editor, loaded).map((object) => [object.slot, object]))
  for (const { entity: name, attributes, rows } of loaded.batches) {
    const entity = state.model.entityNamed(name)
    for (const row of rows) {
      const cells = blankCells(entity)
      attributes.forEach((attribute, at) => (cells[entity.columnNamed(attribute).index] = row[at]))
      const object = byStoredKey(state, entity, identityIn(cells, entity.key)!)
      if (object === undefined) continue
      missing.delete(object.slot)
      for (const foreignKey of touchingKeys(entity)) {
        const { parent, columns } = foreignKey
        const identity = identityIn(cells, columns)
        const found =
          identity === undefined
            ? undefined
            : (storedParent(state, foreignKey, identity) ??
              (isToPrimaryKey(foreignKey)
                ? newStub(editor, parent, identity, keyIn(cells, columns))
                : stubFor(editor, foreignKey, cells)))
        note(storedParentName(object, foreignKey), found?.slot ?? MISSING)
      }
    }
  }
  for (const object of missing.values()) {
    const { entity, identity } = object
    for (const foreignKey of touchingKeys(entity)) note(storedParentName(object, foreignKey), MISSING)
    if (object.state === 'stub') note(lookupName(entity, entity.key, identity!), MISSING)
  }
}

/** For a change set the rows are taken in whole. The function that this returns then gives them their versions back. */
export function holdVersions(editor: Editor, loaded: Loaded): () => void {
  const held = askedFor(editor, loaded).flatMap(({ slot, entity: { version }, stored }) =>
    version === undefined || stored![version.index] === undefined
      ? []
      : [{ slot, index: version.index, cell: stored![version.index] }],
  )
  return () => {
    for (const { slot, index, cell } of held)
      rebase(editor, slot, editor.get(slot).stored!.with(index, cell), () => false)
  }
}
