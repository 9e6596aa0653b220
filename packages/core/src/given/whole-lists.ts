import { type MergePayload, targetsIn } from '../actions/action.js'
import type { Model } from '../schema/model.js'

/** Where only collections of subtypes are given, their members are all that the owner has over that foreign key. */
export function withWholeLists(model: Model, payload: MergePayload): MergePayload {
  const objects = payload.objects.map((draft) => {
    const given = draft.links ?? {}
    const links = { ...given }
    for (const { relation, narrowed } of model.entityNamed(draft.entity).allSides) {
      if (!narrowed.some(({ name }) => Object.hasOwn(given, name))) continue
      if (relation === undefined) for (const { name } of narrowed) links[name] ??= []
      else links[relation.name] ??= narrowed.flatMap(({ name }) => targetsIn(given[name] ?? []))
    }
    return draft.links === undefined ? draft : { ...draft, links }
  })
  return { ...payload, objects }
}
