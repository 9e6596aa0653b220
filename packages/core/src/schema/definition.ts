// Relations and entities as the builders record them.
import type { ColumnDefinition, UniqueOptions } from '../values/column-definition.js'

/** An operation that follows a relation. `all` stands for every one but `delete-orphan`. */
export type Cascade =
  'save-update' | 'merge' | 'refresh-expire' | 'expunge' | 'delete' | 'delete-orphan' | 'all'

export type Names = string | readonly string[]
export type OrderBy = string | readonly (string | readonly [string, 'asc' | 'desc'])[]
export type RelationKind = 'belongsTo' | 'hasMany' | 'hasOne' | 'manyToMany'

export interface RelationOptions {
  /** The relation on the target that is the other side of this one. */
  readonly inverse?: string
  /** The operations that follow this relation. The default is `save-update` and `merge`. */
  readonly cascade?: readonly Cascade[]
  /** Also take an object into the session when it is linked from the inverse side. */
  readonly cascadeBackrefs?: boolean
}

export interface ForeignKeyOptions {
  /** The parent's attributes that `foreignKey` holds, if they are not its primary key. They must be declared unique. */
  readonly references?: Names
  /** The database's ON DELETE. `createTables` writes it; `passiveDeletes` relies on it. */
  readonly onDelete?: 'cascade' | 'set null' | 'restrict' | 'no action'
  /** The database's ON UPDATE. With `no action` Varve moves the children itself. The default is `cascade`. */
  readonly onUpdate?: 'cascade' | 'no action'
  /** The database checks the foreign key at commit. */
  readonly deferred?: boolean
}

export interface ChildrenOptions extends RelationOptions {
  /** Leave unloaded rows to the database's ON DELETE; with `all`, the loaded ones too. */
  readonly passiveDeletes?: boolean | 'all'
}

export interface BelongsToOptions extends RelationOptions, ForeignKeyOptions {
  /** This entity's attributes that hold the target's primary key, in the order of that key. */
  readonly foreignKey: Names
  /** Refuse to link a target that another object already has. `delete-orphan` needs it. */
  readonly singleParent?: boolean
  /** An insert, change, move or delete of this object updates the target, and so moves its version and `onWrite` columns. */
  readonly touch?: boolean
}

export interface HasOneOptions extends ChildrenOptions, ForeignKeyOptions {
  /** The target's attributes that hold this entity's primary key. Not needed beside `inverse`. */
  readonly foreignKey?: Names
}

export interface HasManyOptions extends HasOneOptions {
  /** The order in which members are read: an attribute, or a list of them, each perhaps with a direction. */
  readonly orderBy?: OrderBy
  /** An integer attribute of the target, in which the order of the members is stored. */
  readonly position?: string
}

export interface ManyToManyOptions extends ChildrenOptions, Pick<ForeignKeyOptions, 'onDelete'> {
  /** The join table. Not needed when `inverse` names a relation that gives it. */
  readonly through?: string
  /** The database schema of the join table. */
  readonly schema?: string
  /** The join table's columns that hold this entity's primary key. */
  readonly ownKey?: Names
  /** The join table's columns that hold the target's primary key. */
  readonly targetKey?: Names
  readonly orderBy?: OrderBy
  /** Refuse to link a target that another object already has. `delete-orphan` needs it. */
  readonly singleParent?: boolean
}

export interface RelationDefinition extends HasManyOptions, ManyToManyOptions {
  readonly kind: RelationKind
  readonly target: string
  readonly touch?: boolean
}

type Constant = string | number | boolean | null

/** What a column must hold: a value, one of several, or with `not` any other but NULL. */
type ColumnTest = Constant | readonly Constant[] | { readonly not: Constant | readonly Constant[] }

export interface UniqueDefinition<Attribute extends string = string> extends UniqueOptions {
  readonly columns: readonly Attribute[]
  /** Only the rows that pass all these tests must differ, as in a partial index. */
  readonly where?: { readonly [Name in Attribute]?: ColumnTest }
  /** The text columns, or those that are listed, are compared by `lower(…)`. */
  readonly ignoreCase?: boolean | readonly Attribute[]
}

/** Options of an entity. */
export interface EntityOptions<Attribute extends string = string> {
  /** The database schema of the table. By default the Kysely instance decides. */
  readonly schema?: string
  /** The order of a composite primary key, where it is not that of the columns. */
  readonly primaryKey?: readonly Attribute[]
  /** Unique constraints over several columns, over some of the rows, or regardless of case. */
  readonly unique?: readonly UniqueDefinition<Attribute>[]
  /** The attributes that say whose a row is, such as a tenant's key. A session works only on the rows of its own scope. */
  readonly scope?: readonly Attribute[]
  /** A pending object with several owners is an orphan only once it has lost them all. */
  readonly legacyIsOrphan?: boolean
}

/** What a view has beside the options of an entity. */
export interface ViewOptions {
  /** Its SELECT, as trusted SQL for `createTables`. Without it, creating the view is left to you. */
  readonly sql?: string
  /** `createTables` makes a materialized view, which only PostgreSQL has. */
  readonly materialized?: boolean
}

export interface SoftDeleteOptions<Attribute extends string = string> {
  /** A nullable timestamp. A delete sets it and keeps the row, which reads then leave out. */
  readonly softDelete?: Attribute
}

/** The fields of a subtype are among those of its entity. */
export interface SubtypeDefinition {
  readonly name: string
  /** What the discriminator holds in its rows. */
  readonly value: string | number
  /** The columns and relations that it declares. */
  readonly attributes: readonly string[]
  /** Those of its columns that are nullable only for the sake of another subtype. */
  readonly required: readonly string[]
}

export interface EntityDefinition extends EntityOptions, SoftDeleteOptions {
  readonly discriminator?: string
  readonly subtypes?: readonly SubtypeDefinition[]
  readonly view?: ViewOptions
  readonly table: string
  readonly columns: Readonly<Record<string, ColumnDefinition>>
  readonly relations: Readonly<Record<string, RelationDefinition>>
}

export type SchemaDefinition = Readonly<Record<string, EntityDefinition>>

/** The size past which the data of one action is refused. */
export interface Limits {
  /** Objects in one action. The default is 1,000,000. */
  readonly objects?: number
  /** Levels of nested relations. The default is 100,000. */
  readonly depth?: number
}
