import { VarveError } from '../errors.js'
import { Mismatch, type Stored } from '../values/stored.js'
import { checkNotHidden } from './compile-hidden.js'
import type { EntityDefinition, SubtypeDefinition } from './definition.js'
import {
  type Column,
  type Entity,
  type ForeignKey,
  namesOf,
  oppositeSide,
  type Relation,
  type Side,
  type Subtype,
} from './model.js'
import { pickColumns, refuseSchema } from './refuse.js'

/** Some subtypes of one entity, or undefined for all its rows. */
type Some = readonly Subtype[] | undefined

function discriminatorOf(entity: Entity, { discriminator, subtypes = [] }: EntityDefinition): Column {
  const place = subtypes[0]!.name
  const common = entity.columns.filter(
    ({ name }) => !subtypes.some(({ attributes }) => attributes.includes(name)),
  )
  const column = pickColumns(place, 'its discriminator', common, [discriminator])[0]!
  const { type, nullable, isKey, readOnly, readBack, onWrite, definition } = column
  checkNotHidden(place, column, 'the discriminator')
  const isSpecial =
    nullable || isKey || readOnly || readBack || onWrite !== undefined || column === entity.version
  if (!['text', 'enum', 'integer'].includes(type.kind) || definition.custom !== undefined || isSpecial)
    refuseSchema(
      `${entity.name}.${column.name}`,
      'a discriminator is a text, an enumeration or an integer that Varve writes as it is, and is neither nullable() nor a key.',
    )
  return column
}

function valueOf(
  entity: Entity,
  { codec, name: attribute }: Column,
  { name, value }: SubtypeDefinition,
): Stored {
  try {
    if (codec.parse(value) !== value) throw new Mismatch(`write it as ${JSON.stringify(codec.parse(value))}`)
  } catch (error) {
    if (!(error instanceof Mismatch)) throw error
    refuseSchema(name, `its value does not fit ${entity.name}.${attribute}: ${error.reason}.`)
  }
  const other = entity.subtypes.get(value)
  return other === undefined ? value : refuseSchema(name, `${other.name} has the same ${attribute}.`)
}

export function compileSubtypes(entity: Entity, definition: EntityDefinition): Subtype[] {
  const { subtypes: declared } = definition
  if (declared === undefined) return []
  const discriminator = (entity.discriminator = discriminatorOf(entity, definition))
  for (const each of declared) {
    const { name, attributes, required } = each
    const value = valueOf(entity, discriminator, each)
    const has = (attribute: string): boolean =>
      attributes.includes(attribute) || !declared.some((other) => other.attributes.includes(attribute))
    entity.subtypes.set(value, {
      name,
      entity,
      value,
      where: Object.freeze({ [discriminator.name]: Object.freeze([value]) }),
      selected: entity.selected.filter((column) => has(column.name)),
      required: required.map((attribute) => entity.columnNamed(attribute)),
      own(field) {
        if (has(field.name)) return field
        const message = `${name} has no attribute '${field.name}', which belongs to ${describeSome(entity, field.subtypes)}.`
        throw new VarveError('unknown-attribute', message, { entity: entity.name, attribute: field.name })
      },
    })
  }
  for (const column of entity.columns) {
    column.subtypes = subtypesWith(entity, definition, column.name)
    if (
      column.subtypes !== undefined &&
      (column.isKey ||
        column.onWrite !== undefined ||
        column === entity.version ||
        column === entity.softDelete ||
        entity.scope.includes(column))
    )
      refuseSchema(
        `${column.subtypes[0]!.name}.${column.name}`,
        `a key, a version, a scope, softDelete and onWrite() hold for all rows of a table. Declare it in ${entity.name}.`,
      )
  }
  return [...entity.subtypes.values()]
}

export function subtypesWith(entity: Entity, { subtypes = [] }: EntityDefinition, attribute: string): Some {
  const declaring = subtypes.filter(({ attributes }) => attributes.includes(attribute))
  return declaring.length === 0 ? undefined : declaring.map(({ value }) => entity.subtypes.get(value)!)
}

export function describeSome(entity: Entity, some: Some): string {
  return some === undefined ? entity.name : namesOf(some).join(' or ')
}

function areSame(a: Some, b: Some): boolean {
  return namesOf(a ?? []).join() === namesOf(b ?? []).join()
}

/** The subtypes that have all its columns. */
export function holdersOf({ columns }: ForeignKey): Some {
  return columns.reduce<Some>(
    (some, { subtypes }) =>
      some && subtypes ? some.filter((each) => subtypes.includes(each)) : (some ?? subtypes),
    undefined,
  )
}

/** Whether it holds only some of the rows that can have its foreign key. */
export function isNarrowed({ kind, side: { foreignKey }, targetSubtype }: Relation): boolean {
  return (
    kind !== 'belongsTo' &&
    foreignKey !== undefined &&
    targetSubtype !== undefined &&
    !areSame(holdersOf(foreignKey), [targetSubtype])
  )
}

/** Call once all relations are registered. Those over one link must agree on what can be at its ends. */
export function compileSubtypeLinks(relations: readonly Relation[]): void {
  const firstBySide = new Map<Side, string>()
  for (const relation of relations) {
    const { entity, name, kind, side, subtypes, targetSubtype } = relation
    const place = `${subtypes?.[0]!.name ?? entity.name}.${name}`
    const own = (owned: Side, owners: Some): void => {
      const first = firstBySide.get(owned)
      if (first !== undefined && !areSame(owned.ownerSubtypes, owners))
        refuseSchema(
          place,
          `it is a link of ${describeSome(owned.owner, owners)}, but for ${first} the same link is one of ${describeSome(owned.owner, owned.ownerSubtypes)}. Make them agree.`,
        )
      firstBySide.set(owned, place)
      owned.ownerSubtypes = owners
    }
    const targets = targetSubtype && [targetSubtype]
    own(side, kind === 'belongsTo' ? targets : subtypes)
    if (side.end !== undefined) own(oppositeSide(side.end), targets)
    else checkHolders(place, relation, side.foreignKey!)
    // A delete is left to the relation with all members, unless this one does more.
    const adds = relation.cascade.delete && side.relation?.cascade.delete === false
    if (isNarrowed(relation) && side.relation !== undefined && !adds) relation.passiveDeletes = 'all'
  }
}

function checkHolders(place: string, relation: Relation, foreignKey: ForeignKey): void {
  const { kind, subtypes, targetSubtype, side, passiveDeletes } = relation
  const { child, position } = foreignKey
  const holders = holdersOf(foreignKey)
  const refuse = (problem: string): never =>
    refuseSchema(
      place,
      `its foreign key is declared in ${describeSome(child, holders) || 'several subtypes'}, ${problem}`,
    )
  if (kind === 'belongsTo')
    return void (areSame(subtypes, holders) || refuse('so declare the relation there.'))
  if (holders?.length === 0 || (targetSubtype !== undefined && holders?.includes(targetSubtype) === false))
    refuse('which is not its target.')
  if (position !== undefined && !areSame(position.subtypes, holders)) refuse('so declare its position there.')
  if (!isNarrowed(relation)) return
  if (kind === 'hasOne')
    refuse(`so it cannot be unique among the rows of ${targetSubtype!.name} alone. Use hasMany.`)
  if (passiveDeletes && !child.isView)
    refuse(`so the database acts on all those rows. Give passiveDeletes to a hasMany('${child.name}').`)
  if (position !== undefined && relation.orderBy.length > 0)
    refuse(`so it is read in the order of ${side.owner.name}.${side.relation!.name}. Leave orderBy out.`)
}
