import { isPlainObject } from '#core'
import { layOut } from '../format/layout.js'

const CONTEXT_LINES = 3
const MOST_LINES = 40
const MOST_CHARACTERS = 240
/** How far to look for the line at which two texts agree again. */
const REACH = 60

/** The path to the first place where two JSON values differ, or undefined. The order of keys does not count. */
export function firstDifference(a: unknown, b: unknown): (string | number)[] | undefined {
  if (a === b) return undefined
  if (Array.isArray(a) && Array.isArray(b)) {
    for (let at = 0; at < a.length || at < b.length; at++) {
      const path = firstDifference(a[at], b[at])
      if (path !== undefined) return [at, ...path]
    }
    return undefined
  }
  if (!isPlainObject(a) || !isPlainObject(b)) return []
  for (const name in a) {
    const path = firstDifference(a[name], Object.hasOwn(b, name) ? b[name] : undefined)
    if (path !== undefined) return [name, ...path]
  }
  for (const name in b) if (!Object.hasOwn(a, name) && b[name] !== undefined) return [name]
  return undefined
}

export function spellPath(path: readonly (string | number)[]): string {
  return path
    .map((part, at) => (typeof part === 'number' ? `[${part}]` : at > 0 ? `.${part}` : part))
    .join('')
}

/** `value` with its keys in the order of `model`'s, so that their order makes no line differ. */
function orderedLike(model: unknown, value: unknown): unknown {
  if (Array.isArray(model) && Array.isArray(value))
    return value.map((item, at) => orderedLike(model[at], item))
  if (!isPlainObject(model) || !isPlainObject(value)) return value
  const names = new Set([
    ...Object.keys(model).filter((name) => Object.hasOwn(value, name)),
    ...Object.keys(value),
  ])
  return Object.fromEntries([...names].map((name) => [name, orderedLike(model[name], value[name])]))
}

/** How many lines to skip on each side until they agree again. */
function resync(a: readonly string[], i: number, b: readonly string[], j: number): [number, number] {
  for (let distance = 1; distance <= REACH; distance++) {
    for (let skip = 0; skip <= distance; skip++)
      if (a[i + skip] !== undefined && a[i + skip] === b[j + distance - skip]) return [skip, distance - skip]
  }
  return [Math.min(1, a.length - i), Math.min(1, b.length - j)]
}

/** A long line is cut to the part where it leaves its counterpart. */
function clip(line: string, other = ''): string {
  if (line.length <= MOST_CHARACTERS) return line
  let same = 0
  while (same < line.length && line[same] === other[same]) same++
  const start = same < MOST_CHARACTERS - 40 ? 0 : same - MOST_CHARACTERS / 2
  const end = start + MOST_CHARACTERS
  return `${start > 0 ? '…' : ''}${line.slice(start, end)}${end < line.length ? '…' : ''}`
}

/** The start of a diff between two JSON values: `-` for the first, `+` for the second. */
export function diffText(recorded: unknown, actual: unknown): string {
  const [a, b] = [recorded, orderedLike(recorded, actual)].map((value) =>
    value === undefined ? [] : layOut(value).map((line) => line.replace(/,$/, '')),
  ) as [string[], string[]]
  const lines: string[] = []
  let [i, j] = [0, 0]
  while ((i < a.length || j < b.length) && lines.length < MOST_LINES) {
    const start = i
    while (i < a.length && a[i] === b[j]) [i, j] = [i + 1, j + 1]
    const head = start === 0 ? 0 : Math.min(CONTEXT_LINES, i - start)
    const tail = i === a.length && j === b.length ? 0 : Math.min(CONTEXT_LINES, i - start - head)
    const gap = head + tail < i - start ? ['…'] : []
    for (const line of [...a.slice(start, start + head), ...gap, ...a.slice(i - tail, i)])
      lines.push(`  ${clip(line)}`)
    const [gone, added] = resync(a, i, b, j)
    for (let at = 0; at < Math.min(gone, MOST_LINES); at++) lines.push(`- ${clip(a[i + at]!, b[j + at])}`)
    for (let at = 0; at < Math.min(added, MOST_LINES); at++) lines.push(`+ ${clip(b[j + at]!, a[i + at])}`)
    ;[i, j] = [i + gone, j + added]
  }
  if (i < a.length || j < b.length) lines.push('  …')
  return lines.join('\n')
}
