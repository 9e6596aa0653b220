// Errors about an object that more than one rule raises.
import { VarveError } from '../errors.js'
import type { Relation } from '../schema/model.js'
import { describeObject, detailsOf } from './refs.js'
import type { Tracked } from './tracked.js'

export function secondParent(target: Tracked, relation: Relation, parents: readonly Tracked[]): VarveError {
  // The answer to a request body must not name another owner's row.
  if (parents.some((parent) => parent.restricted)) {
    const { entity, name } = relation
    const message = `This ${target.entity.name} would belong to more than one ${entity.name}, but ${entity.name}.${name} is singleParent.`
    return new VarveError('single-parent', message, { entity: target.entity.name, attribute: name })
  }
  const both = parents.slice(0, 2).map(describeObject).join(' and ')
  const message = `${describeObject(target)} would belong to both ${both}, but ${relation.entity.name}.${relation.name} is singleParent. Unlink it from one first.`
  return new VarveError('single-parent', message, detailsOf(target, relation.name))
}

export function wasDeleted(object: Tracked): VarveError {
  const message = `${describeObject(object)} was deleted. To insert it again, call makeTransient and then add.`
  return new VarveError('was-deleted', message, detailsOf(object))
}

export function identityConflict(object: Tracked): VarveError {
  const remedy =
    object.entity.softDelete === undefined
      ? 'or delete or expunge it first.'
      : 'or purge or expunge it first. A soft-deleted row keeps its key, and can be restored.'
  const message = `The session already has another object for ${describeObject(object)}. Use merge to copy data onto it, ${remedy}`
  return new VarveError('identity-conflict', message, detailsOf(object))
}

export function notInSession(object: Tracked, call: string): VarveError {
  const message = `Cannot ${call} ${describeObject(object)}: it is ${object.state}.${object.state === 'pending' ? ' Flush it first.' : ' Add it to the session first.'}`
  return new VarveError(
    object.state === 'pending' ? 'not-persisted' : 'not-in-session',
    message,
    detailsOf(object),
  )
}

export function rowIsGone(object: Tracked): VarveError {
  const message = `The row of ${describeObject(object)} is gone: something else deleted it. Roll back, or expunge the object.`
  return new VarveError('stale-data', message, detailsOf(object))
}
