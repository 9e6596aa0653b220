// The stored form of a session. It names things as the schema does, and an object by its place in `objects`.
import type { DraftValues } from '../actions/action.js'
import type { Format } from '../actions/stored-format.js'
import { type Entity, type ForeignKey, namesOf } from '../schema/model.js'
import type { SessionOptions } from '../session/create.js'
import type { ColumnType } from '../values/column-definition.js'

export const SESSION: Format = { format: 'varve/session', version: 2, noun: 'stored session' }

export interface StoredSession {
  readonly format: string
  readonly version: number
  readonly options: SessionOptions
  /** Those that have objects here. */
  readonly entities: Readonly<Record<string, StoredEntity>>
  readonly objects: readonly StoredObject[]
  readonly links: readonly StoredLink[]
  readonly spellings?: readonly StoredSpelling[] | undefined
}

/** Two spellings of a key or a unique value that the database has said to be equal. */
export interface StoredSpelling {
  readonly entity: string
  /** The attributes of the unique constraint. Absent for the key. */
  readonly by?: readonly string[] | undefined
  readonly from: string
  readonly to: string
}

/** As much of an entity as gives its stored values their meaning. */
export interface StoredEntity {
  readonly table: string
  readonly schema?: string | undefined
  readonly key: readonly string[]
  readonly version?: string | undefined
  readonly softDelete?: string | undefined
  readonly columns: Readonly<Record<string, { readonly name: string; readonly type: string }>>
  /** Its foreign keys, each named by the entity that it refers to and its own attributes: `Author(authorId)`. */
  readonly references: readonly string[]
}

export const STORED_STATES = ['transient', 'pending', 'persistent', 'detached', 'unread'] as const

/** For each foreign key whose parent is known: that object, or null for none. */
export type StoredParents = Readonly<Record<string, number | null>>

export interface StoredObject {
  readonly entity: string
  /** An `unread` row is known only by its key, because others refer to it. A release without upserts refuses their states. */
  readonly state: (typeof STORED_STATES)[number] | `${string} upsert`
  /** For an `unread` row that is known by a unique key: its attributes. */
  readonly by?: readonly string[] | undefined
  readonly ref?: string | undefined
  readonly aliases?: readonly string[] | undefined
  readonly marked?: true | undefined
  /** It is marked to go for good, though its entity has a soft delete. */
  readonly purged?: true | undefined
  readonly restoring?: true | undefined
  readonly restricted?: true | undefined
  readonly wasDeleted?: true | undefined
  readonly expired?: true | readonly string[] | undefined
  /** What the database was last known to hold. */
  readonly row?: DraftValues | undefined
  readonly rowParents?: StoredParents | undefined
  /** What is to be written: all of a new object, and the edits of any other. */
  readonly values?: DraftValues | undefined
  /** Columns of the row that are to take the key of a parent that has none yet. */
  readonly awaiting?: readonly string[] | undefined
  /** Columns that are written even if they look unchanged. */
  readonly forced?: readonly string[] | undefined
  /** For an upsert: the attributes that it goes by. It writes `forced` over a stored row. */
  readonly upsertBy?: readonly string[] | undefined
  /** Absent when they are those of the row. */
  readonly parents?: StoredParents | undefined
  readonly collections?: Readonly<Record<string, StoredCollection>> | undefined
}

export interface StoredCollection {
  /** Absent if it was never loaded. */
  readonly status?: 'loaded' | 'expired' | undefined
  /** The known ones, and those whose removal is not flushed. */
  readonly members?: readonly number[] | undefined
  /** In a one-to-one that is not loaded: the member that replaces whichever the database has. */
  readonly replacement?: number | undefined
}

/** A row of a join table, from the end at which it was last edited. */
export interface StoredLink {
  readonly from: number
  readonly collection: string
  readonly to: number
  readonly linked: boolean
  /** Whether the database has it. Absent if that is not known. */
  readonly inDatabase?: boolean | undefined
  readonly expired?: true | undefined
}

function typeName(type: ColumnType): string {
  return type.kind === 'array' ? `${typeName(type.element.type)}[]` : type.kind
}

export function referenceName({ parent, columns, references }: ForeignKey): string {
  const unique = references === parent.key ? '' : `[${namesOf(references).join()}]`
  return `${parent.name}${unique}(${namesOf(columns).join()})`
}

export function storedEntity(entity: Entity): StoredEntity {
  return {
    table: entity.table,
    schema: entity.schema,
    key: namesOf(entity.key),
    version: entity.version?.name,
    softDelete: entity.softDelete?.name,
    columns: Object.fromEntries(
      entity.columns.map(({ name, sqlName, type }) => [name, { name: sqlName, type: typeName(type) }]),
    ),
    references: entity.foreignKeys.map(referenceName),
  }
}
