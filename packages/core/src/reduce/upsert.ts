import type { MergePayload, UpsertPayload } from '../actions/action.js'
import { isRestricted } from '../actions/allow.js'
import { faultAt } from '../actions/paths.js'
import { conflictColumns } from '../actions/upsert.js'
import type { Column } from '../schema/model.js'
import type { Editor } from '../state/editor.js'
import { hasField } from '../state/subtypes.js'
import { upsertedBy } from '../state/tracked.js'
import { flushUpsertFirst } from '../state/upserts.js'
import { add } from './attach.js'
import { build, entityOf } from './build.js'
import type { DraftMatch } from './merge-match.js'

/** The objects at the top become upserts. Those nested in them are added. */
export function upsert(editor: Editor, payload: UpsertPayload): void {
  const { objects, roots = [0], origin } = payload
  const upserts: (readonly Column[] | undefined)[] = []
  const known = new Map<string, readonly Column[]>()
  for (const root of roots) {
    const draft = objects[root]!
    const entity = entityOf(editor, draft)
    if (!known.has(entity.name)) known.set(entity.name, conflictColumns(entity, payload.by))
    upserts[root] = known.get(entity.name)
    const list = entity.relations.find(
      ({ name, toMany, side }) => toMany && side.foreignKey?.position && draft.links?.[name],
    )
    if (list !== undefined) {
      const problem = 'an upsert cannot order a list whose stored members it has not seen. Flush it first.'
      throw faultAt(payload, root, { code: 'unsupported', entity, attribute: list.name, problem })
    }
    const attribute = payload.by.find((name) => draft.values[name] === null)
    const problem = 'NULL equals nothing, so an upsert cannot go by it.'
    if (attribute !== undefined)
      throw faultAt(payload, root, { code: 'invalid-value', entity, attribute, problem })
  }
  const built = build(editor, { ...payload, upserts })
  const slots = roots.map((root) => built[root]!)
  roots.forEach((root, at) => {
    const object = editor.edit(slots[at]!)
    const { entity, forced: linked } = object
    const isGiven = (column: Column): boolean =>
      Object.hasOwn(objects[root]!.values, column.name)
        ? !column.isKey &&
          column !== entity.discriminator &&
          hasField(object, column) &&
          !upserts[root]!.includes(column)
        : linked?.includes(column) === true
    const given = payload.onConflict === 'keep' ? [] : entity.columns.filter(isGiven)
    object.forced = given.length === 0 ? undefined : given
  })
  editor.subjects.push({ origin, slots })
  for (const slot of slots) add(editor, slot)
}

/** A merge cannot check a version or an allow list against a row that the session has not seen. */
export function checkUpsertedMatches(payload: MergePayload, matches: readonly DraftMatch[]): void {
  matches.forEach(({ object, entity: { version } }, index) => {
    if (object === undefined || upsertedBy(object) === undefined) return
    const { values, linkOnly } = payload.objects[index]!
    if (
      (isRestricted(payload) && !linkOnly) ||
      (version !== undefined && Object.hasOwn(values, version.name))
    )
      throw flushUpsertFirst(object, 'this merge cannot be checked against it')
  })
}
