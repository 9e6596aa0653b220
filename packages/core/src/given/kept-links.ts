// Each list in the data is a whole collection, so a later one may take away a link that an earlier one gave.
import type { Draft, DraftValues, MergePayload } from '../actions/action.js'
import { VarveError } from '../errors.js'
import type { Model, Side } from '../schema/model.js'
import { describeKey } from '../state/identity.js'
import type { StoredSession } from '../storage/session-format.js'
import type { KeyValues } from '../values/stored.js'

type StoredObject = StoredSession['objects'][number]

function pointsAt(child: StoredObject, parent: StoredObject, { foreignKey, references }: Side): boolean {
  return foreignKey!.columns.every(({ name }, at) => child.row?.[name] === parent.row?.[references[at]!.name])
}

/** Throws unless the session has each link that the data gives. */
export function checkLinksKept(
  model: Model,
  payloads: readonly MergePayload[],
  { objects }: StoredSession,
): void {
  const keyOf = (entity: string, values: DraftValues): KeyValues =>
    model.entityNamed(entity).key.map(({ name }) => values[name]) as KeyValues
  const nameOf = (entity: string, values: DraftValues): string =>
    JSON.stringify([entity, keyOf(entity, values)])
  const places = new Map(objects.map(({ entity, row = {} }, place) => [nameOf(entity, row), place]))
  const placeOf = ({ entity, values }: Draft): number | undefined => places.get(nameOf(entity, values))
  const describe = ({ entity, values }: Draft): string => describeKey(entity, keyOf(entity, values))
  for (const { objects: drafts } of payloads) {
    for (const draft of drafts) {
      for (const [name, targets] of Object.entries(draft.links ?? {})) {
        const { kind, side } = model.entityNamed(draft.entity).relationNamed(name)
        const own = placeOf(draft)
        if (own === undefined) continue
        const members = new Set(objects[own]!.collections?.[side.id]?.members)
        for (const target of [targets ?? []].flat()) {
          const other = typeof target === 'number' ? drafts[target] : undefined
          const place = other && placeOf(other)
          if (place === undefined) continue
          const [child, parent] = kind === 'belongsTo' ? [own, place] : [place, own]
          if (side.foreignKey ? pointsAt(objects[child]!, objects[parent]!, side) : members.has(place))
            continue
          throw new VarveError(
            'merge-conflict',
            `sessionWith(): ${describe(draft)} has ${describe(other!)} in ${name}, and another part of the data leaves that link out. A nested relation is complete, so give the link in both places.`,
            { entity: draft.entity, attribute: name },
          )
        }
      }
    }
  }
}
