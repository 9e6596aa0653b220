// An object is of the subtype that its discriminator names. So one row is one object, however it was reached.
import { VarveError } from '../errors.js'
import { describeSome } from '../schema/compile-subtypes.js'
import type { Column, Entity, Relation, Side, Subtype } from '../schema/model.js'
import type { Stored } from '../values/stored.js'
import { describeKey, identityIn, keyIn } from './identity.js'
import { describeObject, detailsOf } from './refs.js'
import type { Cell, Tracked } from './tracked.js'

export const FIXED_SUBTYPE = 'the subtype of an object cannot change. Delete it, and add another.'

/** Undefined without a discriminator, or for a row that was never read. Refuses a value that no subtype has. */
export function subtypeIn(entity: Entity, cells: readonly Cell[]): Subtype | undefined {
  const { discriminator, subtypes, name } = entity
  const value = discriminator && (cells[discriminator.index] as Stored | undefined)
  if (value === undefined) return undefined
  const subtype = subtypes.get(value)
  if (subtype !== undefined) return subtype
  const key = identityIn(cells, entity.key) === undefined ? undefined : keyIn(cells, entity.key)
  const message = `${key ? describeKey(name, key) : `A ${name}`} has the ${discriminator!.name} ${JSON.stringify(value).slice(0, 60)}, which is that of no subtype. Declare one for it, or correct the row.`
  throw new VarveError('schema-mismatch', message, { entity: name, key, attribute: discriminator!.name })
}

export function subtypeOf({ entity, values }: Tracked): Subtype | undefined {
  return subtypeIn(entity, values)
}

export function isAmong(object: Tracked, subtypes: readonly Subtype[] | undefined): boolean {
  return subtypes === undefined || subtypes.includes(subtypeOf(object)!)
}

export function hasField(object: Tracked, { subtypes }: Column | Relation): boolean {
  return isAmong(object, subtypes)
}

/** The columns that a read of it shows. */
export function selectedOf(object: Tracked): readonly Column[] {
  return (subtypeOf(object) ?? object.entity).selected
}

export function isOf(object: Tracked, subtype: Subtype | undefined): boolean {
  return subtype === undefined || subtypeOf(object) === subtype
}

/** Those members of its side that a relation holds. */
export function heldBy({ targetSubtype }: Relation, members: Tracked[]): Tracked[] {
  return targetSubtype === undefined ? members : members.filter((member) => isOf(member, targetSubtype))
}

/** The relation of a side that makes an orphan of the member when it is taken out. */
export function owningRelation({ relation, narrowed }: Side, member: Tracked): Relation | undefined {
  if (relation?.cascade.deleteOrphan) return relation
  return narrowed.length === 0
    ? undefined
    : narrowed.find(({ cascade, targetSubtype }) => cascade.deleteOrphan && isOf(member, targetSubtype))
}

export function acceptsNull(object: Tracked, column: Column): boolean {
  if (column.subtypes === undefined) return column.nullable
  return !hasField(object, column) || (column.nullable && !subtypeOf(object)!.required.includes(column))
}

/** For a link to an object that is not among `subtypes`. */
export function wrongSubtype(
  own: Tracked,
  attribute: string,
  other: Tracked,
  subtypes: readonly Subtype[],
): VarveError {
  const message = `${describeObject(own)}.${attribute} takes a ${describeSome(other.entity, subtypes)}, but ${describeObject(other)} is a ${subtypeOf(other)!.name}.`
  return new VarveError('invalid-value', message, detailsOf(own, attribute))
}

export function checkLinkable(own: Tracked, relation: Relation, other: Tracked): void {
  subtypeOf(own)?.own(relation)
  if (!isOf(other, relation.targetSubtype))
    throw wrongSubtype(own, relation.name, other, [relation.targetSubtype!])
}
