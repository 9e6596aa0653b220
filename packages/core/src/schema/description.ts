// A schema as JSON, for stored files. Sessions, actions and plans hold values in stored form, so the reducer and
// the planner work on a schema that is rebuilt from this, without its custom codecs and default functions.
import { VarveError } from '../errors.js'
import type { ColumnDefinition } from '../values/column-definition.js'
import { compileSchema } from './compile.js'
import type { EntityDefinition, RelationDefinition, SchemaDefinition } from './definition.js'
import type { Entity, Model } from './model.js'
import { Schema } from './schema.js'

/** The order of entities and fields decides the order of a plan, and tools reorder the keys of JSON. So these are lists. */
type Listed<T> = readonly ({ readonly attribute: string } & T)[]

export interface StoredEntity extends Omit<EntityDefinition, 'columns' | 'relations'> {
  readonly entity: string
  readonly columns: Listed<ColumnDefinition>
  readonly relations: Listed<RelationDefinition>
}

function withoutFunctions(definition: ColumnDefinition): ColumnDefinition {
  const { type } = definition
  const element = type.kind === 'array' ? { type: { ...type, element: withoutFunctions(type.element) } } : {}
  return { ...definition, ...element, custom: undefined, default: undefined, validators: undefined }
}

function describeColumns({ declared }: Entity): Listed<ColumnDefinition> {
  return declared.map(({ name, definition, constantDefault, onWrite }) => ({
    attribute: name,
    ...withoutFunctions(definition),
    onWrite,
    storedDefault: definition.version === undefined ? constantDefault : undefined,
  }))
}

export function storeSchema({ definition, entityByName }: Model): StoredEntity[] {
  const entities = Object.entries(definition).map(([name, entity]) => ({
    entity: name,
    ...entity,
    columns: describeColumns(entityByName.get(name)!),
    relations: Object.entries(entity.relations).map(([attribute, field]) => ({ attribute, ...field })),
  }))
  return JSON.parse(JSON.stringify(entities)) as StoredEntity[]
}

export function restoreSchema(entities: readonly StoredEntity[]): Schema {
  const named = <T>(fields: Listed<T>): object =>
    Object.fromEntries(fields.map(({ attribute, ...field }) => [attribute, field]))
  try {
    const definitions = entities.map(({ entity, columns, relations, ...rest }) => [
      entity,
      { ...rest, columns: named(columns), relations: named(relations) },
    ])
    return new Schema(compileSchema(Object.fromEntries(definitions) as SchemaDefinition))
  } catch (cause) {
    const problem = cause instanceof VarveError ? cause.message : 'It does not have the shape of one.'
    throw new VarveError('invalid-format', `The stored schema cannot be read. ${problem}`, { cause })
  }
}
