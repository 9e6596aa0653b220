// Values as SQLite and MySQL both keep them.
import { type Column, Mismatch, type Stored } from '#core'
import { cannotHold } from './refusals.js'
import type { Scope } from './scope.js'

/** A date or time as `2024-03-10 09:30:00.5`, which sorts as text. One with a zone is in UTC. */
export function momentText(column: Column, value: string, scope: Scope): string {
  if (/^\d{5}|BC$|infinity$/.test(value))
    cannotHold(column, 'a date outside the years 1 to 9999', 'Use NULL for an open end.', scope)
  return value.replace(/^([\d-]+)T([\d:.]+)Z?$/, '$1 $2')
}

/** Turns the database's text for a value into the stored one, and checks it against the column's type. */
export function textDecoder({ type, codec }: Column): (text: string) => Stored {
  switch (type.kind) {
    case 'boolean':
      return (text) => codec.revive(text === '1' ? true : text === '0' ? false : text)
    case 'timestamptz':
      return (text) => codec.revive(/[T ][\d:.]+$/.test(text) ? `${text.replace(' ', 'T')}Z` : text)
    case 'timestamp':
      return (text) => codec.revive(text.replace(' ', 'T'))
    case 'array':
      return (text) => codec.revive(parseArray(text))
    case 'text':
      // Text that is longer than declared can still be read.
      return (text) => text
    default:
      return (text) => codec.revive(text)
  }
}

function parseArray(text: string): unknown {
  try {
    return JSON.parse(text)
  } catch {
    throw new Mismatch('expected a JSON array')
  }
}
