import type { MergePayload } from '../actions/action.js'
import type { Model } from '../schema/model.js'

/** Numbers the members of each ordered list that is given without any position. */
export function withPositions(model: Model, payload: MergePayload): MergePayload {
  if (!model.hasOrderedLists) return payload
  const objects = [...payload.objects]
  for (const { entity, links = {} } of payload.objects) {
    for (const [name, targets] of Object.entries(links)) {
      const { side } = model.entityNamed(entity).relationNamed(name)
      const position = side.foreignKey?.position?.name
      if (position === undefined || side.relation?.name !== name || !Array.isArray(targets)) continue
      const members = targets.filter((target) => typeof target === 'number')
      if (members.some((member) => Object.hasOwn(objects[member]!.values, position))) continue
      members.forEach((member, at) => {
        objects[member] = { ...objects[member]!, values: { ...objects[member]!.values, [position]: at } }
      })
    }
  }
  return { ...payload, objects }
}
