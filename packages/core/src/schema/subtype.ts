import { checkOptions } from '../errors.js'
import type { ColumnDefinition } from '../values/column-definition.js'
import { isPlainObject } from '../values/stored.js'
import type { EntityDefinition, EntityOptions, RelationDefinition, SubtypeDefinition } from './definition.js'
import { type Fields, splitFields } from './fields.js'
import { refuseSchema } from './refuse.js'

/** What {@link subtype} returns. */
export class SubtypeBuilder<Base extends string, Tag, F> {
  /** For type inference alone: it does not exist at run time. */
  declare readonly '~subtype': { readonly base: Base; readonly tag: Tag; readonly fields: F }

  /** @internal */
  readonly parts: { base: string; tag: unknown; fields: unknown; options: Pick<EntityOptions, 'unique'> }

  /** @internal */
  constructor(base: Base, tag: Tag, fields: F, options: Pick<EntityOptions, 'unique'>) {
    this.parts = { base, tag, fields, options }
  }
}

/**
 * Maps those rows of an entity whose discriminator has one value. They have the entity's fields, and these too.
 * Its unique constraints hold among its own rows.
 *
 * @example
 * subtype('Payment', { kind: 'card' }, { last4: text() })
 */
export function subtype<
  Base extends string,
  const Tag extends Readonly<Record<string, string | number>>,
  F extends Fields,
>(
  base: Base,
  discriminator: Tag,
  fields: F,
  options: Pick<EntityOptions, 'unique'> = {},
): SubtypeBuilder<Base, Tag, F> {
  return new SubtypeBuilder(base, discriminator, fields, options)
}

/** Equal data, and the very same functions. */
function areAlike(a: unknown, b: unknown): boolean {
  if (!(isPlainObject(a) && isPlainObject(b)) && !(Array.isArray(a) && Array.isArray(b))) return a === b
  const [left, right] = [a, b] as [Record<string, unknown>, Record<string, unknown>]
  return a === b || Object.keys({ ...left, ...right }).every((name) => areAlike(left[name], right[name]))
}

/** The entity with the fields of its subtypes. Those that several declare are one field. */
export function withSubtypes(
  entity: string,
  base: EntityDefinition,
  declared: readonly (readonly [name: string, SubtypeBuilder<string, unknown, unknown>])[],
): EntityDefinition {
  const columns = new Map<string, ColumnDefinition>(Object.entries(base.columns))
  const relations = new Map<string, RelationDefinition>(Object.entries(base.relations))
  const uniques: NonNullable<EntityOptions['unique']>[number][] = []
  let discriminator: string | undefined
  const subtypes = declared.map(([name, { parts }]) => {
    const [tag, ...others] = Object.entries(isPlainObject(parts.tag) ? parts.tag : {})
    if (tag === undefined || others.length > 0 || !isPlainObject(parts.fields))
      refuseSchema(name, `write it as subtype('${entity}', { kind: 'value' }, { ...fields }).`)
    if ((discriminator ??= tag[0]) !== tag[0])
      refuseSchema(name, `the subtypes of ${entity} are told apart by ${discriminator}, not by ${tag[0]}.`)
    checkOptions(`subtype ${name}`, parts.options, ['unique'])
    const own = splitFields(name, parts.fields)
    const attributes = Object.keys(parts.fields)
    for (const attribute of attributes) {
      const place = `${name}.${attribute}`
      if (Object.hasOwn(base.columns, attribute) || Object.hasOwn(base.relations, attribute))
        refuseSchema(place, `${entity} has this attribute, and so do all its subtypes. Declare it once.`)
      const isColumn = Object.hasOwn(own.columns, attribute)
      const given = isColumn ? own.columns[attribute]! : own.relations[attribute]!
      const earlier = columns.get(attribute) ?? relations.get(attribute)
      const mayDiffer = { nullable: undefined, inverse: undefined }
      if (earlier !== undefined && !areAlike({ ...earlier, ...mayDiffer }, { ...given, ...mayDiffer }))
        refuseSchema(place, `another subtype of ${entity} declares it otherwise. Only nullable() may differ.`)
      if (!isColumn) relations.set(attribute, own.relations[attribute]!)
      else if (!columns.get(attribute)?.nullable) columns.set(attribute, own.columns[attribute]!)
    }
    const { unique = [] } = parts.options
    if (!Array.isArray(unique)) refuseSchema(name, "write unique as [{ columns: ['a', 'b'] }].")
    return { name, value: tag[1] as SubtypeDefinition['value'], attributes, own: own.columns, unique }
  })
  for (const { value, attributes, unique } of subtypes) {
    const isOnlyHere = (attribute: string): boolean =>
      attributes.includes(attribute) &&
      subtypes.filter((each) => each.attributes.includes(attribute)).length === 1
    // The NULL of the other rows keeps them out of a constraint over a column that they lack.
    for (const each of unique as typeof uniques)
      uniques.push(
        each?.columns?.some?.(isOnlyHere)
          ? each
          : { ...each, where: { ...each?.where, [discriminator!]: value } },
      )
  }
  return {
    ...base,
    ...(uniques.length > 0 && { unique: [base.unique ?? [], uniques].flat() }),
    columns: Object.fromEntries(columns),
    relations: Object.fromEntries(relations),
    discriminator: discriminator!,
    subtypes: subtypes.map(({ name, value, attributes, own }) => {
      const required = Object.keys(own).filter((each) => !own[each]!.nullable && columns.get(each)!.nullable)
      return { name, value, attributes, required }
    }),
  }
}
