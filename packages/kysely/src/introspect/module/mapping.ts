// A database as the generated module will describe it, before that becomes text.
import type { ColumnDefinition, RelationDefinition } from '#core'
import type { CatalogColumn, CatalogIndex, CatalogTable } from '../catalog.js'

/** A column and its attribute. */
export interface MappedColumn {
  readonly source: CatalogColumn
  attribute: string
  definition: ColumnDefinition
}

/** A table and its entity. */
export interface MappedEntity {
  readonly source: CatalogTable
  name: string
  /** Absent when the search path finds the table. */
  readonly schema: string | undefined
  readonly columns: readonly MappedColumn[]
  readonly key: readonly MappedColumn[]
  readonly uniques: readonly CatalogIndex[]
  readonly relations: Map<string, RelationDefinition>
}

/** All that the module holds. */
export interface Mapping {
  readonly entities: readonly MappedEntity[]
  readonly joinTables: number
  /** What is not mapped, or not in full: each a sentence that starts with its name. */
  readonly notes: readonly string[]
}

/** A name for a note, on one line, and quoted unless it is plain. */
export function shown(...parts: string[]): string {
  return parts.map((part) => (/^[a-z_][a-z\d_]*$/.test(part) ? part : JSON.stringify(part))).join('.')
}

/** Names for a note, with commas between them. */
export function listed(names: readonly string[]): string {
  return names.map((name) => shown(name)).join(', ')
}

/** The column that has this name in the database. */
export function columnOf(entity: MappedEntity, name: string): MappedColumn {
  return entity.columns.find(({ source }) => source.name === name)!
}
