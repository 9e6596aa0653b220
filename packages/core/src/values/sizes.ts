// A size in a sqlType, such as timestamp(3), makes the database round or cut a value with no error.
import type { ColumnDefinition } from './column-definition.js'
import { scaleOf, withoutTrailingZeros } from './decimal.js'
import { type Codec, Mismatch } from './stored.js'

const SIZE = /^\s*([a-z][a-z ]*?)\s*\(\s*(\d+)\s*(?:,\s*(\d+)\s*)?\)/i

/** Gives the reason if the database would change the value. */
function objectionOf({ type, sqlType }: ColumnDefinition): ((stored: string) => string | false) | undefined {
  const match = SIZE.exec(sqlType ?? '')
  if (match === null) return undefined
  const [name, size, scale] = [match[1]!, Number(match[2]), Number(match[3] ?? 0)]
  if (type.kind === 'numeric')
    return (stored) =>
      scaleOf(withoutTrailingZeros(stored)) > scale &&
      `expected at most ${scale} decimal places; round the value first`
  if (type.kind === 'timestamp' || type.kind === 'timestamptz')
    return (stored) =>
      (/\.(\d+)/.exec(stored)?.[1]!.length ?? 0) > size &&
      `the column keeps ${size} decimal places of a second; round the value first`
  // Any other excess is an error of the database's own.
  if (type.kind === 'text' && /(?:^|\s)(?:n|bp)?(?:var)?char(?:acter)?(?:\s|$)/i.test(name))
    return (stored) =>
      stored.endsWith(' ') && [...stored].length > size && `expected at most ${size} characters`
  return undefined
}

export function withinSqlSize(codec: Codec, column: ColumnDefinition): Codec {
  const objection = objectionOf(column)
  if (objection === undefined) return codec
  return {
    ...codec,
    parse(input) {
      const stored = codec.parse(input)
      const reason = objection(stored as string)
      if (reason) throw new Mismatch(reason)
      return stored
    },
  }
}
