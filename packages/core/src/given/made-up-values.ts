// Valid values of a column's type that tell only their number: stand-ins for redacted ones, and filling for a test's rows.
import type { Column } from '../schema/model.js'
import { builtInCodec } from '../values/codecs.js'
import type { ColumnType } from '../values/column-definition.js'
import type { Stored } from '../values/stored.js'

const DAY_MS = 86_400_000

/** As a caller would hand it in. */
function inputFor(type: ColumnType, number: number, word: string): unknown {
  const day = new Date(Date.UTC(2000, 0, 1) + (number - 1) * DAY_MS).toISOString()
  switch (type.kind) {
    case 'integer':
    case 'float':
      return number
    case 'bigint':
      return String(number)
    case 'numeric': {
      const digits = String(number).padStart((type.scale ?? 0) + 1, '0')
      return type.scale ? `${digits.slice(0, -type.scale)}.${digits.slice(-type.scale)}` : digits
    }
    case 'text':
      return (
        [`${word}-${number}`, `#${number.toString(36)}`].find(
          ({ length }) => length <= (type.length ?? Infinity),
        ) ?? number.toString(36)
      )
    case 'uuid':
      return `00000000-0000-4000-8000-${number.toString(16).padStart(12, '0')}`
    case 'date':
      return day.slice(0, 10)
    case 'timestamp':
      return day.slice(0, -1)
    case 'timestamptz':
      return day
    case 'json':
      return { [word]: number }
    case 'bytes':
      return new TextEncoder().encode(`${word}-${number}`)
    case 'array':
      return [inputFor(type.element.type, number, word)]
    case 'boolean':
      return number % 2 === 0
    case 'enum':
      return type.values[(number - 1) % type.values.length]
  }
}

function withoutCodecs(definition: Column['definition']): Column['definition'] {
  const { type } = definition
  return {
    ...definition,
    custom: [],
    type: type.kind === 'array' ? { ...type, element: withoutCodecs(type.element) } : type,
  }
}

export function hasFewValues(type: ColumnType): boolean {
  return type.kind === 'array'
    ? hasFewValues(type.element.type)
    : type.kind === 'boolean' || type.kind === 'enum'
}

/** Gives the nth value, counted from 1, with `word` in it where the type has room. Throws a Mismatch if none fits. */
export function madeUpValues(column: Column, word: string): (number: number) => Stored {
  const { parse } = builtInCodec(withoutCodecs(column.definition))
  return (number) => parse(inputFor(column.type, number, word))
}

/** Values to show in place of redacted ones. Undefined if the type has too few for one to hide another. */
export function standInValues(column: Column): ((number: number) => Stored) | undefined {
  return hasFewValues(column.type) ? undefined : madeUpValues(column, 'redacted')
}
