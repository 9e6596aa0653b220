// A schema as JSON, for stored files. Sessions, actions and plans hold values in stored form, so the reducer and
// the planner work on a schema that is rebuilt from this, without its custom codecs and default functions.
import { VarveError } from '../errors.js'
import type { ColumnDefinition } from '../values/column-definition.js'
import { compileSchema } from './compile.js'
import type { SchemaDefinition } from './definition.js'
import type { Entity, Model } from './model.js'
import { Schema } from './schema.js'

function withoutFunctions(definition: ColumnDefinition): ColumnDefinition {
  const { type } = definition
  const element = type.kind === 'array' ? { type: { ...type, element: withoutFunctions(type.element) } } : {}
  return { ...definition, ...element, custom: undefined, default: undefined }
}

function describeColumns({ columns }: Entity): Record<string, ColumnDefinition> {
  return Object.fromEntries(
    columns.map(({ name, definition, constantDefault }) => [
      name,
      {
        ...withoutFunctions(definition),
        storedDefault: definition.version === undefined ? constantDefault : undefined,
      },
    ]),
  )
}

export function describeSchema({ definition, entityByName }: Model): SchemaDefinition {
  const entities = Object.entries(definition).map(([name, entity]) => [
    name,
    { ...entity, columns: describeColumns(entityByName.get(name)!) },
  ])
  return JSON.parse(JSON.stringify(Object.fromEntries(entities))) as SchemaDefinition
}

export function schemaFromDescription(description: unknown): Schema {
  try {
    return new Schema(compileSchema(description as SchemaDefinition))
  } catch (cause) {
    const problem = cause instanceof VarveError ? cause.message : 'It does not have the shape of one.'
    throw new VarveError('invalid-format', `The stored schema cannot be read. ${problem}`, { cause })
  }
}
