// Only the database knows whether two texts are equal: a collation need not even be declared. A likeness is a guess
// that errs towards equal. It may decide what to ask and what to write first, and never which row is which.
import type { ColumnDefinition } from './column-definition.js'

const CHARACTER_TYPE =
  /^\s*(?:(?:national\s+)?(?:n?(?:var)?char|character(?:\s+varying)?)|bpchar|(?:tiny|medium|long|ci)?text|clob)(?![\w$.])/i
const IGNORES_CASE = /\bcitext\b|\scollate\s+"?(?:nocase|\w+_ci)\b/i
const PRINTABLE_ASCII = /^[ -~]*$/
const IGNORABLE = /[\p{M}\p{Cc}\p{Cf}]/gu
/** Letters that Unicode does not take apart, though collations do. */
const LETTERS: Record<string, string> = { æ: 'ae', œ: 'oe', ø: 'o', đ: 'd', ð: 'd', ħ: 'h', ł: 'l', ς: 'σ' }

/** A `sqlType` may end in a collation, as in `text collate nocase`. */
export function splitCollation(sqlType: string): { readonly type: string; readonly collation: string } {
  const at = sqlType.replace(/"[^"]*"|'[^']*'/g, (quoted) => '_'.repeat(quoted.length)).search(/\scollate\s/i)
  if (at < 0) return { type: sqlType.trim(), collation: '' }
  return {
    type: sqlType.slice(0, at).trim(),
    collation: /^\scollate\s+(?:"[^"]*"|[\w.])+/i.exec(sqlType.slice(at))?.[0] ?? '',
  }
}

/** A type such as `inet`, `interval` or a domain, which is read as text and has its own idea of what that means. */
export function isParsedText({ type, sqlType }: ColumnDefinition): boolean {
  return type.kind === 'text' && sqlType !== undefined && !CHARACTER_TYPE.test(sqlType)
}

/** What the usual spellings of one value have in common. */
export function likenessOf(column: ColumnDefinition, text: string): string {
  if (!isParsedText(column)) return folded(text)
  const bare = text.trim().toLowerCase()
  return asMacAddress(bare) ?? asNumber(bare) ?? asAddress(bare) ?? asInterval(bare) ?? folded(bare)
}

/** A likeness for what to ask only: a collation may also ignore punctuation, and compare digits as numbers. */
export function looseLikenessOf(column: ColumnDefinition, text: string): string {
  const likeness = likenessOf(column, text)
  return isParsedText(column) ? likeness : likeness.replace(/(?<!\d)0+|[ -/:-@[-`{-~]/g, '')
}

/** Whether the text may equal one that it does not look like, as `[1,2]` does `[1,3)`, or one kana another. */
export function isOpaque(column: ColumnDefinition, text: string): boolean {
  return isParsedText(column) || !PRINTABLE_ASCII.test(folded(text))
}

/** Whether the declared type says that two texts are equal, though they differ in case. */
export function differOnlyInIgnoredCase({ sqlType = '' }: ColumnDefinition, a: string, b: string): boolean {
  return IGNORES_CASE.test(sqlType) && PRINTABLE_ASCII.test(a + b) && a.toLowerCase() === b.toLowerCase()
}

/** Without case, accents and trailing spaces. */
function folded(text: string): string {
  if (PRINTABLE_ASCII.test(text)) return text.toLowerCase().trimEnd()
  return text
    .normalize('NFKD')
    .toLowerCase()
    .toUpperCase()
    .toLowerCase()
    .replace(IGNORABLE, '')
    .replace(/[æœøđðħłς]/g, (letter) => LETTERS[letter]!)
    .trimEnd()
}

/** Also a uuid. */
function asMacAddress(text: string): string | undefined {
  if (!/^\{?[\da-f]{2,}(?:[-:.][\da-f]{2,})*\}?$/.test(text) || /^(?:\w{4}:){7}|^(?:\d+\.){3}\d+$/.test(text))
    return undefined
  const digits = text.replace(/\W/g, '')
  return [12, 16, 32].includes(digits.length) ? digits : undefined
}

function asNumber(text: string): string | undefined {
  return /^[+-]?\d+(?:\.\d*)?$/.test(text) ? String(Number(text)) : undefined
}

/** The parts that are not zero, which leaves out all that an address may abbreviate. */
function asAddress(text: string): string | undefined {
  const address = /^([\da-f:.]+)(?:\/\d+)?$/.exec(text)?.[1]
  if (address === undefined || /^\d+:\d+(?::[\d.]+)?$/.test(address)) return undefined
  return address
    .split(/[:.]/)
    .map((part) => part.replace(/^0+/, ''))
    .filter((part) => part !== '')
    .join('.')
}

const DAY = 86_400
/** By the start of a unit's name. PostgreSQL compares intervals with months of 30 days. */
const SECONDS: readonly (readonly [RegExp, number])[] = [
  [/^(?:us|mic)/, 1e-6],
  [/^(?:ms|millis)/, 1e-3],
  [/^mil/, 360_000 * DAY],
  [/^c/, 36_000 * DAY],
  [/^dec/, 3600 * DAY],
  [/^y/, 360 * DAY],
  [/^mon/, 30 * DAY],
  [/^w/, 7 * DAY],
  [/^d/, DAY],
  [/^h/, 3600],
  [/^m/, 60],
  [/^s/, 1],
]
const LONGEST_INTERVAL = 200
const INTERVAL_PART = /([+-]?)(\d+(?:\.\d+)?)(?::(\d+)(?::(\d+(?:\.\d+)?))?|\s*([a-z]+))/g

/** In seconds. */
function asInterval(text: string): string | undefined {
  if (text.length > LONGEST_INTERVAL) return undefined
  const [days = '', time = ''] = text.slice(1).split('t')
  const words = text[0] === 'p' ? `${days.replace('m', 'mon')} ${time}` : text.replace(/^@|ago$/g, '')
  let seconds = 0
  const rest = words.replace(
    INTERVAL_PART,
    (_, sign: string, amount: string, minutes = '0', second = '0', unit: string = 'h') => {
      const size = SECONDS.find(([name]) => name.test(unit))?.[1] ?? NaN
      seconds += (sign === '-' ? -1 : 1) * (Number(amount) * size + Number(minutes) * 60 + Number(second))
      return ''
    },
  )
  if (rest === words || rest.trim() !== '' || Number.isNaN(seconds)) return undefined
  return String(Number((text.endsWith('ago') ? -seconds : seconds).toFixed(6)))
}
