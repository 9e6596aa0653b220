import type {
  BelongsToOptions,
  HasManyOptions,
  HasOneOptions,
  ManyToManyOptions,
  RelationDefinition,
  RelationKind,
} from './definition.js'

/** A relation of an entity. */
export class RelationBuilder<Kind extends RelationKind, Target extends string, Options> {
  /** For type inference alone: it does not exist at run time. */
  declare readonly '~relation': { readonly kind: Kind; readonly target: Target; readonly options: Options }
  /** @internal */
  readonly definition: RelationDefinition

  /** @internal */
  constructor(kind: Kind, target: Target, options: object | undefined) {
    this.definition = { ...options, kind, target }
  }
}

/** Makes a misspelt option a compile error, which inference alone would let through. */
type Only<Given, Known> = Given & { readonly [K in Exclude<keyof Given, keyof Known>]: never }

/**
 * The side of a many-to-one or one-to-one relation that holds the foreign key.
 *
 * @example
 * belongsTo('Author', { foreignKey: 'authorId' })
 */
export function belongsTo<Target extends string, const Options extends BelongsToOptions>(
  target: Target,
  options: Only<Options, BelongsToOptions>,
): RelationBuilder<'belongsTo', Target, Options> {
  return new RelationBuilder('belongsTo', target, options)
}

/**
 * A one-to-many relation. The target holds the foreign key.
 *
 * @example
 * hasMany('Book', { inverse: 'author', cascade: ['all', 'delete-orphan'], orderBy: 'title' })
 */
export function hasMany<Target extends string, const Options extends HasManyOptions>(
  target: Target,
  options: Only<Options, HasManyOptions>,
): RelationBuilder<'hasMany', Target, Options> {
  return new RelationBuilder('hasMany', target, options)
}

/**
 * The side of a one-to-one relation that does not hold the foreign key.
 *
 * @example
 * hasOne('Passport', { inverse: 'person' })
 */
export function hasOne<Target extends string, const Options extends HasOneOptions>(
  target: Target,
  options: Only<Options, HasOneOptions>,
): RelationBuilder<'hasOne', Target, Options> {
  return new RelationBuilder('hasOne', target, options)
}

/**
 * A many-to-many relation over a join table that holds only the two keys. For one with more columns, make it an entity.
 *
 * @example
 * manyToMany('Tag', { through: 'post_tag', ownKey: 'post_id', targetKey: 'tag_id' })
 */
export function manyToMany<Target extends string, const Options extends ManyToManyOptions>(
  target: Target,
  options: Only<Options, ManyToManyOptions>,
): RelationBuilder<'manyToMany', Target, Options> {
  return new RelationBuilder('manyToMany', target, options)
}
