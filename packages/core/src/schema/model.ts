// A schema as the reducer, the planner and the effect layer use it: resolved, linked and checked.
import type { DatabaseNow, OnWrite } from '../values/atomic.js'
import type { ColumnDefinition, ColumnType } from '../values/column-definition.js'
import type { Codec, Identity, KeyValues, Stored } from '../values/stored.js'
import type { Limits, RelationKind, SchemaDefinition } from './definition.js'

export interface Model {
  readonly definition: SchemaDefinition
  readonly limits: Required<Limits>
  /** Parents before their children, wherever the foreign keys allow it. */
  readonly entities: readonly Entity[]
  readonly entityByName: ReadonlyMap<string, Entity>
  readonly joins: readonly Join[]
  readonly hasViews: boolean
  readonly hasOrderedLists: boolean
  /** Some entity has a scope. */
  readonly isScoped: boolean
  readonly hasSoftDelete: boolean
  readonly hasTouches: boolean
  readonly subtypeByName: ReadonlyMap<string, Subtype>
  /** For a subtype, its base. Refuses a name that the schema lacks, with the nearest that it has. */
  entityNamed(name: unknown): Entity
}

export interface Table {
  readonly table: string
  readonly schema: string | undefined
}

/** Each lookup refuses a name that the entity lacks, and each parser a value that does not fit. */
export interface EntityMethods {
  fieldNamed(name: unknown, path?: string): Column | Relation
  columnNamed(name: unknown): Column
  relationNamed(name: unknown): Relation
  sideNamed(id: unknown): Side
  /** The columns of a row that is fetched with the hidden ones among these attributes. */
  selectedWith(attributes: readonly string[] | undefined): readonly Column[]
  /** A caller's value for a column, outside any action. */
  parseValue(column: Column, input: unknown): Stored
  /** A primary key as a caller gives it: its one value, or an object of its columns. */
  parseKey(input: unknown): KeyValues
  /** The same for equal primary keys. */
  identityOf(key: KeyValues): Identity
  /** Orders rows by their primary keys. */
  compareRows(a: readonly Stored[], b: readonly Stored[]): number
}

export interface Entity extends Table, EntityMethods {
  readonly name: string
  /** Its place in `Model.entities`. */
  index: number
  /** Its rows follow from those of other tables. It is never written, and no constraint leads to it or from it. */
  readonly isView: boolean
  /** The selected ones, and then the hidden ones. */
  readonly columns: readonly Column[]
  /** Those that every read has. So a row that was fetched has each of them at its `index`. */
  readonly selected: readonly Column[]
  /** Those that are fetched only when they are asked for. Otherwise their cells are undefined. */
  readonly hidden: readonly Column[]
  /** All, in the order in which the schema and the table have them. */
  readonly declared: readonly Column[]
  readonly key: readonly Column[]
  readonly version: Column | undefined
  /** The column that says of which subtype a row is. */
  discriminator: Column | undefined
  /** By the value of the discriminator. The entity has the fields of them all, and their objects are its own. */
  readonly subtypes: Map<Stored, Subtype>
  /** The columns that say whose a row is. None if all sessions share its rows. */
  readonly scope: readonly Column[]
  /** The columns that take a value with each write. */
  readonly onWrite: readonly Column[]
  /** The columns that a trigger may rewrite. */
  readonly readBack: readonly Column[]
  /** The column that a delete sets, where it keeps the row. */
  readonly softDelete: Column | undefined
  /** The relations that a soft delete follows: those whose delete cascade leads to an entity that has one. */
  softCascades: readonly Relation[]
  readonly uniques: Unique[]
  /** The columns of each unique constraint that a foreign key refers to. */
  readonly referenced: (readonly Column[])[]
  readonly fields: Map<string, Column | Relation>
  readonly relations: Relation[]
  /** The foreign keys that this entity holds. */
  readonly foreignKeys: ForeignKey[]
  /** Every way in which the rows of tables point at this entity, whether or not a relation shows it. */
  readonly sides: Side[]
  /** Those, and then the ways in which the rows of views do. These are collections to read, and no write minds them. */
  allSides: readonly Side[]
  /** An undefined cell for each column and each foreign key, to copy. */
  readonly blank: undefined[]
  readonly legacyIsOrphan: boolean
  /** Its foreign keys lead back to it through other entities. */
  inCycle: boolean
  /** One row may refer to another of the same table, directly or through other tables. */
  isRecursive: boolean
  /** Its foreign keys to itself. */
  selfLinks: readonly ForeignKey[]
  /** Those along which a delete cascades from a row to its parent. */
  chainLinks: readonly ForeignKey[]
}

/** The rows of an entity that have one value in its discriminator. */
export interface Subtype {
  readonly name: string
  readonly entity: Entity
  readonly value: Stored
  /** That, as a row filter takes it. */
  readonly where: Readonly<Record<string, readonly Stored[]>>
  /** Those of the entity's selected columns that it has. */
  readonly selected: readonly Column[]
  /** Columns that are nullable, but not in its rows. */
  readonly required: readonly Column[]
  /** Refuses a field that only other subtypes have. */
  own<Field extends Column | Relation>(field: Field): Field
}

export interface ColumnMethods {
  /** The column from which a foreign key takes its values, in the end. Any other column is its own. */
  original(): Column
  /** The sum of two stored numbers. NULL stays NULL, as in SQL. */
  add(value: Stored, amount: Stored): Stored
  /** Whether to write the one over the other would change nothing. */
  equals(a: Stored, b: Stored): boolean
}

export interface Column extends ColumnMethods {
  readonly field: 'column'
  readonly name: string
  readonly sqlName: string
  /** Its place among the columns, and so among an object's cells. */
  readonly index: number
  readonly definition: ColumnDefinition
  readonly type: ColumnType
  readonly codec: Codec
  /** The database may hold values to be equal that have different identities. */
  readonly hasSpellings: boolean
  /** It can be set to NULL. One that only some subtypes have is NULL in the other rows, whatever this says. */
  readonly nullable: boolean
  /** The subtypes that have it, unless all rows do. */
  subtypes: readonly Subtype[] | undefined
  readonly isKey: boolean
  readonly readOnly: boolean
  readonly isHidden: boolean
  /** A trigger may rewrite what is written. */
  readonly readBack: boolean
  /** What a plan has for it in each write that gives it no value. */
  readonly onWrite: DatabaseNow | OnWrite | undefined
  /** Calls the application's `onWrite` function, which only an effect layer may do. */
  readonly makeOnWrite: (() => Stored) | undefined
  /** A new object that omits it gets its value from the flush. */
  readonly databaseDefault: boolean
  readonly constantDefault: Stored | undefined
  readonly makeDefault: (() => unknown) | undefined
  /** The foreign keys that it is a part of. */
  readonly foreignKeys: ForeignKey[]
  /** The foreign key whose children it puts in order. */
  orders?: ForeignKey
  /** It is in one of its entity's `referenced`. */
  isReferenced?: boolean
}

export interface Unique {
  readonly name: string
  readonly columns: readonly Column[]
  readonly deferrable: boolean
  /** Implied by a one-to-one relation: the database may not have it. */
  readonly assumed: boolean
  /** It covers only the rows that pass all of these. */
  readonly where: readonly ColumnTest[]
  /** The columns that it compares by `lower(…)`. */
  readonly lowered: readonly Column[]
  /** Its columns, and those that `where` tests. */
  readonly dependsOn: readonly Column[]
  /** It covers every row and compares values as they are, so that a value names one row. */
  readonly isPlain: boolean
}

/** Passed by one of the values, or if it is `negated` by any other but NULL. */
export interface ColumnTest {
  readonly column: Column
  readonly values: readonly Stored[]
  readonly negated: boolean
}

export function plainUnique(name: string, columns: readonly Column[], assumed = false): Unique {
  return {
    name,
    columns,
    deferrable: false,
    assumed,
    where: [],
    lowered: [],
    dependsOn: columns,
    isPlain: true,
  }
}

export interface ForeignKey {
  readonly child: Entity
  readonly parent: Entity
  readonly columns: readonly Column[]
  /** What they hold: the very list that is the parent's `key`, or one of its `referenced`. */
  readonly references: readonly Column[]
  /** The cell of a child that holds its parent's slot. These follow the column cells. */
  readonly cell: number
  /** The columns that become NULL when the link is cleared. */
  cleared: readonly Column[]
  /** Whether the database hands a parent's new key to the children. Otherwise the flush does. */
  cascadesOnUpdate: boolean
  /** No column takes NULL, so a row cannot be without a parent. */
  readonly required: boolean
  /** The parent's view of it. */
  side: Side
  toParent: Relation | undefined
  /** The children's column that stores their order, if they are an ordered list. */
  position?: Column
  onDelete: string | undefined
  onUpdate: 'cascade' | 'no action' | undefined
  deferred: boolean
  /** A write of the child updates the parent. */
  touches: boolean
}

export interface Join extends Table {
  readonly index: number
  readonly ends: JoinEnd[]
}

export interface JoinEnd {
  readonly join: Join
  readonly position: 0 | 1
  /** The join table's columns that hold the key of `side.owner`. */
  readonly columns: readonly string[]
  side: Side
  onDelete: string | undefined
}

/** A collection as its owner sees it: the children over a foreign key, or one end of a join table. */
export interface Side {
  /** Unique within its owner, and the same whichever relations are declared: `Book(authorId)`, `post_tag(post_id)`. */
  readonly id: string
  /** Its place in `owner.allSides`. */
  index: number
  readonly owner: Entity
  readonly member: Entity
  /** The owner's columns that its members hold. A need for members gives their values. */
  readonly references: readonly Column[]
  readonly foreignKey: ForeignKey | undefined
  readonly end: JoinEnd | undefined
  /** The relation that holds all its members. */
  relation: Relation | undefined
  /** Those that hold only its members of one subtype. */
  readonly narrowed: Relation[]
  /** The subtypes that can have members, unless all can. */
  ownerSubtypes: readonly Subtype[] | undefined
}

export type CascadeName = 'saveUpdate' | 'merge' | 'refreshExpire' | 'expunge' | 'delete' | 'deleteOrphan'

export interface Relation {
  readonly field: 'relation'
  readonly name: string
  readonly kind: RelationKind
  readonly entity: Entity
  /** The subtypes that have it, unless all rows do. */
  readonly subtypes: readonly Subtype[] | undefined
  readonly target: Entity
  /** The subtype that it was declared to lead to. */
  readonly targetSubtype: Subtype | undefined
  readonly toMany: boolean
  /** For `belongsTo`, the target's view of the link. Otherwise this entity's own. */
  readonly side: Side
  readonly cascade: Readonly<Record<CascadeName, boolean>>
  readonly cascadeBackrefs: boolean
  passiveDeletes: boolean | 'all'
  readonly singleParent: boolean
  readonly orderBy: readonly { readonly column: Column; readonly descending: boolean }[]
}

export function oppositeSide({ join, position }: JoinEnd): Side {
  return join.ends[1 - position]!.side
}

/** The relation by which the members of a side see its owner. */
export function backRelation(side: Side): Relation | undefined {
  return side.end === undefined ? side.foreignKey!.toParent : oppositeSide(side.end).relation
}

export function inverseOf(relation: Relation): Relation | undefined {
  return relation.kind === 'belongsTo' ? relation.side.relation : backRelation(relation.side)
}

export function namesOf(fields: readonly { readonly name: string }[]): string[] {
  return fields.map((field) => field.name)
}
