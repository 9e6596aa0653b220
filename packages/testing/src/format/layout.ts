// JSON with one row, one object or one column on each line, so that a changed row is a changed line.

const WIDTH = 100
/** The items of these are one line each, however long. */
const LISTS_OF_LINES = new Set(['rows', 'objects', 'columns', 'relations', 'inputs', 'reads'])

function entriesOf(value: object): [string, unknown][] {
  return Object.entries(value).filter(([, item]) => item !== undefined)
}

function oneLine(value: unknown): string {
  if (typeof value !== 'object' || value === null) return JSON.stringify(value) ?? 'null'
  if (Array.isArray(value)) return `[${value.map(oneLine).join(', ')}]`
  const fields = entriesOf(value).map(([name, item]) => `${JSON.stringify(name)}: ${oneLine(item)}`)
  return fields.length === 0 ? '{}' : `{ ${fields.join(', ')} }`
}

/** What is left of `room` after the value, roughly. It stops early, so a large value costs little. */
function roomAfter(value: unknown, room: number): number {
  if (typeof value !== 'object' || value === null) return room - String(value).length - 4
  if (Array.isArray(value) && value.length > room) return -1
  for (const [name, item] of entriesOf(value)) {
    if (room < 0) break
    room = roomAfter(item, room - (Array.isArray(value) ? 0 : name.length + 4))
  }
  return room - 2
}

/** The lines of a value as a fixture file spells it. */
export function layOut(root: unknown): string[] {
  const lines: string[] = []
  const write = (
    value: unknown,
    name: string,
    indent: string,
    label: string,
    end: string,
    flat: boolean,
  ): void => {
    const isList = LISTS_OF_LINES.has(name) || name === 'steps'
    if (
      flat ||
      typeof value !== 'object' ||
      value === null ||
      (isList
        ? Object.keys(value).length === 0
        : roomAfter(value, WIDTH - indent.length - label.length) >= 0) ||
      (Array.isArray(value) &&
        !isList &&
        value.length < 40 &&
        value.every((item) => typeof item !== 'object'))
    ) {
      return void lines.push(indent + label + oneLine(value) + end)
    }
    const isArray = Array.isArray(value)
    const entries = entriesOf(value)
    lines.push(indent + label + (isArray ? '[' : '{'))
    entries.forEach(([key, item], at) => {
      const comma = at < entries.length - 1 ? ',' : ''
      const itemLabel = isArray ? '' : `${JSON.stringify(key)}: `
      write(item, isArray ? '' : key, `${indent}  `, itemLabel, comma, LISTS_OF_LINES.has(name))
    })
    lines.push(indent + (isArray ? ']' : '}') + end)
  }
  write(root, '', '', '', '', false)
  return lines
}
