import { kindOf, VarveError } from '../errors.js'
import { type Column, type Entity, namesOf } from '../schema/model.js'
import { isPlainObject, type KeyValues, Mismatch, type Stored } from '../values/stored.js'

/** A caller's value for a column, outside any action. */
export function parseValue(entity: Entity, column: Column, input: unknown): Stored {
  try {
    if (input === undefined || input === null) throw new Mismatch(`expected a value, got ${input}`)
    return column.codec.parse(input)
  } catch (error) {
    if (!(error instanceof Mismatch)) throw error
    throw new VarveError(error.code, `${entity.name}.${column.name}: ${error.reason}.`, {
      entity: entity.name,
      attribute: column.name,
      cause: error.cause,
    })
  }
}

/** A primary key as a caller gives it: its one value, or an object of its columns. */
export function parseKey(entity: Entity, input: unknown): KeyValues {
  const { key } = entity
  if (isPlainObject(input) && (key.length > 1 || Object.hasOwn(input, key[0]!.name))) {
    return key.map((column) => parseValue(entity, column, input[column.name]))
  }
  if (key.length === 1) return [parseValue(entity, key[0]!, input)]
  const message = `The key of ${entity.name} is an object with ${namesOf(key).join(' and ')}, not ${kindOf(input)}.`
  throw new VarveError('invalid-value', message, { entity: entity.name })
}
