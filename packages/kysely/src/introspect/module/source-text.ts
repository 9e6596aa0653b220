// Pieces of TypeScript. Whatever comes from the database passes through here, and so stays text.

/** The longest line, where there is a choice. */
export const WIDTH = 110

/** Controls, line separators and the marks that reorder text. */
const UNPRINTABLE = /[\p{Cc}\u2028-\u202e\u2066-\u2069\ufeff]/gu

/** Spells out what would break a line or act on a terminal. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (char) =>
    char === '\n' ? '\\n' : `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`,
  )
}

/** A string literal, in the quotes that need fewer escapes. */
export function quoted(text: string): string {
  const quote = text.split("'").length > text.split('"').length ? '"' : "'"
  return quote + printable(text.replaceAll('\\', '\\\\').replaceAll(quote, `\\${quote}`)) + quote
}

/** A name as the key of an object literal. */
export function propertyKey(name: string): string {
  return /^[A-Za-z_]\w*$/.test(name) ? name : quoted(name)
}

/**
 * Plain data as a literal, without its undefined properties. It is on one line if `room` characters hold it, and
 * otherwise has an item on each line.
 */
export function literal(value: unknown, room = Infinity, indent = ''): string {
  if (typeof value !== 'object' || value === null)
    return typeof value === 'string' ? quoted(value) : String(value)
  const isList = Array.isArray(value)
  const items = Object.entries(value)
    .filter(([, item]) => item !== undefined)
    .map(([key, item]): [string, unknown] => [isList ? '' : `${propertyKey(key)}: `, item])
  const flat = items.map(([label, item]) => label + literal(item)).join(', ')
  const line = isList ? `[${flat}]` : flat === '' ? '{}' : `{ ${flat} }`
  if (line.length <= room) return line
  const inner = `${indent}  `
  const lines = items.map(
    ([label, item]) => `${inner}${label}${literal(item, WIDTH - inner.length - label.length - 1, inner)},\n`,
  )
  return `${isList ? '[' : '{'}\n${lines.join('')}${indent}${isList ? ']' : '}'}`
}

/** The lines of a doc comment, or none. The text can neither end it nor hold a directive such as ts-ignore. */
export function docComment(text: string | null, indent: string): string[] {
  if (text === null || text.trim() === '') return []
  const lines = text
    .trim()
    .split(/\r\n?|\n/)
    .map((line) =>
      printable(line.replaceAll('\t', ' '))
        .replaceAll('*/', '*\\/')
        .replace(/(?<!\w)@/g, '\\@'),
    )
  if (lines.length === 1) return [`${indent}/** ${lines[0]} */`]
  return ['/**', ...lines.map((line) => ` * ${line}`.trimEnd()), ' */'].map((line) => indent + line)
}
