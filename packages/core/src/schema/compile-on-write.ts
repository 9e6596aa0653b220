import { VarveError } from '../errors.js'
import { takesNow } from '../values/atomic.js'
import type { ColumnDefinition } from '../values/column-definition.js'
import { type Codec, Mismatch, type Stored } from '../values/stored.js'
import { parseValid } from '../values/validation.js'
import type { Column } from './model.js'
import { refuseSchema } from './refuse.js'

export function compileOnWrite(
  entity: string,
  attribute: string,
  definition: ColumnDefinition,
  codec: Codec,
): Pick<Column, 'onWrite' | 'makeOnWrite'> {
  if (!('onWrite' in definition)) return { onWrite: undefined, makeOnWrite: undefined }
  const place = `${entity}.${attribute}`
  const { onWrite, type, primaryKey, readOnly, version, nullable, validators = [] } = definition
  if (primaryKey || readOnly || version !== undefined || definition.default !== undefined)
    refuseSchema(
      place,
      'onWrite() cannot go with primaryKey(), default(), version(), readOnly() or computed().',
    )
  const isFunction = typeof onWrite === 'function'
  const kind = isFunction ? 'onWrite' : (onWrite as Column['onWrite'] | null)?.$varve
  if (kind !== 'onWrite' && !(kind === 'now' && takesNow(type)))
    refuseSchema(place, 'onWrite() takes a function, or databaseNow() on a date or a timestamp.')
  const parse = (made: unknown): Stored => {
    try {
      if (made === null && nullable) return null
      if (made === null || made === undefined) throw new Mismatch(`expected a value, got ${made}`)
      return parseValid(validators, codec, made)
    } catch (error) {
      if (!(error instanceof Mismatch)) throw error
      const message = `${place}: the result of its onWrite function does not fit: ${error.reason}.`
      throw new VarveError(error.code, message, { entity, attribute, cause: error.cause })
    }
  }
  return {
    onWrite: Object.freeze({ $varve: kind }),
    makeOnWrite: isFunction ? () => parse(onWrite()) : undefined,
  }
}
