// A trigger may rewrite a key that is marked readBack(), so until its row is written it is as unknown as a generated one.
// So is the key of an upsert, whose row may have another.
import { VarveError } from '../errors.js'
import type { Column } from '../schema/model.js'
import type { Editor } from '../state/editor.js'
import { followKey } from '../state/foreign-keys.js'
import { byStoredKey } from '../state/identity.js'
import { describeObject, detailsOf } from '../state/refs.js'
import { scopeIn } from '../state/scope.js'
import { type Cell, isColumnEdited, type Tracked, upsertedBy } from '../state/tracked.js'

const isRewritten = ({ readBack }: Column): boolean => readBack

/** Takes such keys from the new objects and their children. Returns the cells that each of those objects had. */
export function withholdKeys(editor: Editor, changed: readonly Tracked[]): Map<number, readonly Cell[]> {
  const given = new Map<number, readonly Cell[]>()
  for (const { slot, entity } of changed) {
    const object = editor.get(slot)
    const by = upsertedBy(object)
    if (by === undefined && !entity.key.some(isRewritten)) continue
    if (object.state === 'persistent') checkNewKey(object)
    if (object.state !== 'pending' || (by === undefined && replacesRow(editor, object))) continue
    given.set(slot, object.values.slice())
    const fixed = scopeIn(editor.state.settings, entity).map(([column]) => column)
    for (const column of entity.key) {
      const mayDiffer =
        column.readBack ||
        (by !== undefined && !fixed.includes(column) && (column.hasSpellings || !by.includes(column)))
      if (mayDiffer && column.foreignKeys.length === 0) editor.setCell(slot, column.index, undefined)
    }
    followKey(editor, slot)
  }
  return given
}

/** Then the writes must be ordered by the key as it is given. */
function replacesRow({ state }: Editor, { entity, pendingIdentity }: Tracked): boolean {
  return pendingIdentity !== undefined && byStoredKey(state, entity, pendingIdentity)?.state === 'persistent'
}

/** A plan can wait for the key of an insert, but not for that of an update. */
function checkNewKey(object: Tracked): void {
  const column = object.entity.key.find((each) => each.readBack && isColumnEdited(object, each))
  if (column === undefined) return
  const message = `${describeObject(object)} cannot change its ${column.name}, a key that the database may rewrite. Change it in SQL of your own.`
  throw new VarveError('unsupported', message, detailsOf(object, column.name))
}
