import { Immer, isDraft } from 'immer'
import { VarveError } from '../errors.js'
import type { Entity } from '../schema/model.js'
import { isPlainObject, sameValue } from '../values/stored.js'

// An instance of our own, so that no global setting is read or changed, and nothing of the caller's is frozen.
const immer = new Immer({ autoFreeze: false })

/** Runs a recipe on the columns of an object that was read, and returns those that it changed. */
export function patchFromRecipe(
  entity: Entity,
  object: Record<string, unknown>,
  recipe: (draft: never) => unknown,
): Record<string, unknown> {
  const base: Record<string, unknown> = {}
  for (const { name } of entity.columns) if (Object.hasOwn(object, name)) base[name] = object[name]
  let returnsValues = false
  const next = immer.produce(base, (draft) => {
    const result = recipe(draft as never)
    returnsValues = !isDraft(result) && isPlainObject(result)
    if (result instanceof Promise) {
      throw new VarveError(
        'invalid-action',
        'A recipe cannot be async. Await what it needs before the update.',
      )
    }
  })
  if (returnsValues && next === base) {
    throw new VarveError(
      'invalid-action',
      'A recipe edits its draft, and what it returns is not used. To give values, pass a patch instead of a function.',
    )
  }
  const patch: Record<string, unknown> = {}
  for (const name of Object.keys({ ...base, ...next })) {
    const field = entity.fields.get(name)
    const value = next[name]
    if (value === undefined && base[name] !== undefined) {
      const message = `${entity.name}.${name}: a recipe cannot remove a column. Set it to null.`
      throw new VarveError('invalid-value', message, { entity: entity.name, attribute: name })
    }
    // Immer cannot see into bytes or a class instance, which the recipe may have changed in place.
    const codec =
      field?.field === 'column' && field.codec.readsMutable && value !== null ? field.codec : undefined
    if (
      value !== base[name] ||
      (codec !== undefined && !sameValue(codec, codec.parse(value), codec.parse(object[name])))
    ) {
      patch[name] = value
    }
  }
  return patch
}
