// The order of entities and fields decides the order of a plan, and tools reorder the keys of JSON. So these are lists.
import type { Schema } from 'varve'
import {
  type ColumnDefinition,
  describeSchema,
  type EntityDefinition,
  type Model,
  type RelationDefinition,
  schemaFromDescription,
} from '#core'

type Listed<T> = readonly ({ readonly attribute: string } & T)[]

export interface StoredEntity extends Omit<EntityDefinition, 'columns' | 'relations'> {
  readonly entity: string
  readonly columns: Listed<ColumnDefinition>
  readonly relations: Listed<RelationDefinition>
}

export function storeSchema(model: Model): StoredEntity[] {
  const listed = <T>(fields: Readonly<Record<string, T>>): Listed<T> =>
    Object.entries(fields).map(([attribute, field]) => ({ attribute, ...field }))
  return Object.entries(describeSchema(model)).map(([entity, definition]) => ({
    entity,
    ...definition,
    columns: listed(definition.columns),
    relations: listed(definition.relations),
  }))
}

export function schemaOf(entities: readonly StoredEntity[]): Schema {
  const named = <T>(fields: Listed<T>): object =>
    Object.fromEntries(fields.map(({ attribute, ...field }) => [attribute, field]))
  const definitions = entities.map(({ entity, columns, relations, ...rest }) => [
    entity,
    { ...rest, columns: named(columns), relations: named(relations) },
  ])
  return schemaFromDescription(Object.fromEntries(definitions))
}
