// A large action that a creator has checked need not be checked again, as long as nobody can have changed it.
import { keepHiddenClass } from '../collections/hidden-classes.js'
import type { Model } from '../schema/model.js'
import { deepFreeze } from '../values/stored.js'
import type { Draft, KnownAction } from './action.js'

/** Below this many objects, a second check costs less than freezing. */
const LEAST_OBJECTS = 16

const sealed = new WeakMap<object, Model>()

function freezeDraft(draft: Draft): void {
  const { values, links } = Object.freeze(draft)
  Object.freeze(values)
  for (const name in values) if (typeof values[name] === 'object') Object.freeze(values[name])
  for (const name in Object.freeze(links)) Object.freeze(links![name])
  if (draft.defaults !== undefined || draft.readAt !== undefined) deepFreeze([draft.defaults, draft.readAt])
}

function sampleDrafts(): Draft[] {
  return [{ entity: '', values: {} }, Object.assign({ entity: '', values: {} }, { links: {} })]
}

keepHiddenClass([sampleDrafts(), Object.freeze(sampleDrafts().map((draft) => Object.freeze(draft)))])
keepHiddenClass([Object.freeze([0]), Object.freeze(new Array<number>(1))])

export function seal(model: Model, action: KnownAction): KnownAction {
  const { type, payload } = action
  const isGraph =
    type === 'varve/add' ||
    type === 'varve/create' ||
    type === 'varve/update' ||
    type === 'varve/merge' ||
    type === 'varve/upsert'
  if (!isGraph || !('objects' in payload) || payload.objects.length < LEAST_OBJECTS) return action
  payload.objects.forEach(freezeDraft)
  Object.freeze(payload.objects)
  sealed.set(deepFreeze(action), model)
  return action
}

export function isSealed(model: Model, action: object): action is KnownAction {
  return sealed.get(action) === model
}
