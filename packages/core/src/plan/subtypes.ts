// No constraint of the database says of which subtype a parent is, so the planner does, however the link was made.
import { VarveError } from '../errors.js'
import { holdersOf } from '../schema/compile-subtypes.js'
import { isKnownMissing } from '../state/identity.js'
import type { Needs } from '../state/needs.js'
import { describeObject, detailsOf } from '../state/refs.js'
import { objectAt, type State } from '../state/state.js'
import { FIXED_SUBTYPE, isAmong, subtypeOf, wrongSubtype } from '../state/subtypes.js'
import { differsIn, isLinkEdited, parentIn, type Tracked } from '../state/tracked.js'

/** For an object that the flush is to write. Asks for the parents that are known only by their keys. */
export function checkSubtypes(state: State, object: Tracked, needs: Needs): void {
  const { discriminator, foreignKeys } = object.entity
  if (discriminator !== undefined && object.stored !== undefined && differsIn(object, [discriminator])) {
    const message = `${describeObject(object)} would get another ${discriminator.name}, but ${FIXED_SUBTYPE}`
    throw new VarveError('invalid-value', message, detailsOf(object, discriminator.name))
  }
  for (const foreignKey of foreignKeys) {
    const slot = isLinkEdited(object, foreignKey) ? parentIn(object.values, foreignKey) : undefined
    if (slot === undefined) continue
    const { columns, side, toParent } = foreignKey
    if (!isAmong(object, holdersOf(foreignKey))) for (const column of columns) subtypeOf(object)!.own(column)
    const parent = objectAt(state, slot)
    if (side.ownerSubtypes === undefined) continue
    if (parent.state !== 'stub') {
      if (!isAmong(parent, side.ownerSubtypes))
        throw wrongSubtype(object, (toParent ?? columns[0]!).name, parent, side.ownerSubtypes)
    } else if (!isKnownMissing(state, parent.entity, parent.identity!)) needs.row(parent)
  }
}
