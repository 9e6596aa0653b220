// A schema as plain data, for tools that work on any schema.
import type { ColumnDefinition, ColumnType } from '../values/column-definition.js'
import { deepFreeze } from '../values/stored.js'
import type { EntityDefinition, RelationKind } from './definition.js'
import { type Column, type Entity, inverseOf, namesOf, type Relation, type Unique } from './model.js'
import { modelOf, type Schema } from './schema.js'

/** The type of a column, or of the items of an array. Later releases may add kinds. */
interface TypeDescription {
  /** For a `custom` column, the built-in type that it is kept in. */
  readonly kind: ColumnType['kind']
  readonly nullable: boolean
  /** A codec of the application stands between this type and the values that are read. */
  readonly custom: boolean
  readonly sqlType?: string
  readonly length?: number
  readonly precision?: number
  readonly scale?: number
  /** The labels of an enum. */
  readonly values?: readonly string[]
  /** The items of an array. */
  readonly element?: TypeDescription
}

interface ColumnDescription extends TypeDescription {
  /** The attribute. */
  readonly name: string
  /** Its name in the database. */
  readonly column: string
  /** The application cannot set it: it is computed, read-only or the version. */
  readonly readOnly: boolean
  /** Varve or the database gives it a value when a new object has none. */
  readonly hasDefault: boolean
  /** It is read only where an include names it. */
  readonly hidden?: true
}

interface RelationDescription {
  readonly name: string
  readonly kind: RelationKind
  /** The entity that it leads to. */
  readonly target: string
  /** The subtype of the target that it is limited to. */
  readonly targetSubtype?: string
  /** The relation of the target that is its other side, if there is one. */
  readonly inverse?: string
  /** The attributes that hold the parent's key: the entity's own for `belongsTo`, or else the target's. */
  readonly foreignKey?: readonly string[]
  /** The parent's attributes that `foreignKey` holds, where they are not its primary key. */
  readonly references?: readonly string[]
  /** The target's attribute that stores the order of an ordered list. */
  readonly position?: string
  /** For a `belongsTo`: a write of the entity updates the target. */
  readonly touch?: true
  /** The join table of a `manyToMany`, with its columns as the database names them. */
  readonly through?: {
    readonly table: string
    readonly schema?: string
    readonly ownKey: readonly string[]
    readonly targetKey: readonly string[]
  }
}

interface UniqueDescription {
  readonly name: string
  readonly columns: readonly string[]
  /** It covers only the rows that pass all of these. */
  readonly where?: readonly {
    readonly attribute: string
    readonly values: readonly (string | number | boolean | null)[]
    /** Any value but these and NULL passes. */
    readonly negated: boolean
  }[]
  /** The attributes whose case it ignores. */
  readonly ignoreCase?: readonly string[]
}

interface EntityDescription {
  readonly name: string
  readonly table: string
  /** The database schema, if the entity names one. */
  readonly schema?: string
  /** It maps a view, and cannot be edited. */
  readonly view?: true
  /** Attributes, in the order of the key. */
  readonly primaryKey: readonly string[]
  /** The attribute that holds the version, if there is one. */
  readonly version?: string
  /** The attributes that say whose a row is, if it has any. */
  readonly scope?: readonly string[]
  /** The attribute that a soft delete sets, if there is one. */
  readonly softDelete?: string
  /** The declared unique constraints, each over attributes. */
  readonly unique: readonly UniqueDescription[]
  /** The attribute that says of which subtype a row is. */
  readonly discriminator?: string
  /** Each with the discriminator's value, and those of `columns` and `relations` that it adds to the common ones. */
  readonly subtypes?: readonly {
    readonly name: string
    readonly value: string | number
    readonly attributes: readonly string[]
  }[]
  readonly columns: readonly ColumnDescription[]
  readonly relations: readonly RelationDescription[]
}

/** What {@link describeSchema} returns. Later releases may add properties at any level. */
export interface SchemaDescription {
  readonly entities: readonly EntityDescription[]
}

function describeType({ type, nullable, custom, sqlType }: ColumnDefinition): TypeDescription {
  return {
    ...(type.kind === 'array' ? { kind: type.kind, element: describeType(type.element) } : type),
    nullable: nullable === true,
    custom: custom !== undefined && custom.length > 0,
    sqlType,
  }
}

function describeColumn(column: Column): ColumnDescription {
  const isVersion = column.definition.version !== undefined
  return {
    name: column.name,
    column: column.sqlName,
    ...describeType(column.definition),
    readOnly: column.readOnly || isVersion,
    hasDefault:
      isVersion ||
      column.databaseDefault ||
      column.orders !== undefined ||
      column.constantDefault !== undefined ||
      column.makeDefault !== undefined,
    hidden: column.isHidden || undefined,
  }
}

function describeRelation(relation: Relation): RelationDescription {
  const { foreignKey, end, references, owner } = relation.side
  return {
    name: relation.name,
    kind: relation.kind,
    target: relation.target.name,
    targetSubtype: relation.targetSubtype?.name,
    inverse: inverseOf(relation)?.name,
    foreignKey: foreignKey && namesOf(foreignKey.columns),
    references: references === owner.key ? undefined : namesOf(references),
    position: relation.toMany ? foreignKey?.position?.name : undefined,
    touch: (relation.kind === 'belongsTo' && foreignKey!.touches) || undefined,
    through: end && {
      table: end.join.table,
      schema: end.join.schema,
      ownKey: end.columns,
      targetKey: end.join.ends[1 - end.position]!.columns,
    },
  }
}

function describeUnique({ name, columns, where, lowered }: Unique): UniqueDescription {
  const tests = where.map(({ column, ...test }) => ({ attribute: column.name, ...test }))
  return {
    name,
    columns: namesOf(columns),
    where: tests.length === 0 ? undefined : (tests as UniqueDescription['where']),
    ignoreCase: lowered.length === 0 ? undefined : namesOf(lowered),
  }
}

function describeEntity(entity: Entity, { discriminator, subtypes }: EntityDefinition): EntityDescription {
  return {
    name: entity.name,
    table: entity.table,
    schema: entity.schema,
    view: entity.isView || undefined,
    primaryKey: namesOf(entity.key),
    version: entity.version?.name,
    scope: entity.scope.length === 0 ? undefined : namesOf(entity.scope),
    softDelete: entity.softDelete?.name,
    unique: entity.uniques.filter(({ assumed }) => !assumed).map(describeUnique),
    discriminator,
    subtypes: subtypes?.map(({ name, value, attributes }) => ({ name, value, attributes })),
    columns: entity.declared.map(describeColumn),
    relations: entity.relations.map(describeRelation),
  }
}

/**
 * Lists a schema's entities with their columns and relations, in the order of declaration, as frozen JSON.
 *
 * @example
 * for (const { name, columns } of describeSchema(schema).entities) console.log(name, columns.length)
 */
export function describeSchema(schema: Schema): SchemaDescription {
  const { definition, entityByName } = modelOf(schema)
  const entities = Object.keys(definition).map((name) =>
    describeEntity(entityByName.get(name)!, definition[name]!),
  )
  // The copy drops what is undefined, and shares no list with the schema.
  return deepFreeze(JSON.parse(JSON.stringify({ entities })) as SchemaDescription)
}
