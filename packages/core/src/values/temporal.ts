// Dates and times are ISO 8601 text, because a Date is mutable, drops microseconds and moves with the time zone.
import { kindOf } from '../errors.js'
import { type Codec, comparePrimitives, Mismatch, type Stored } from './stored.js'

const MOMENT =
  /^(\d{4,7})-(\d\d)-(\d\d)(?:[Tt ](\d\d):(\d\d)(?::(\d\d)(?:\.(\d{1,9}))?)? ?([Zz]|[+-]\d\d(?::?\d\d){0,2})?)?( BC)?$/
// The stored spelling of most values, but for zeros at the end. February 29th takes the long way, which knows leap years.
const DAY = String.raw`(?!0000|....-02-(?:29|3)|....-(?:0[469]|11)-31)\d{4}-(?:0[1-9]|1[0-2])-(?:0[1-9]|[12]\d|3[01])`
const TIME = String.raw`T(?:[01]\d|2[0-3]):[0-5]\d:[0-5]\d(?:\.\d{1,6})?`
const FRACTION_START = '2024-03-10T09:30:00'.length
const CALENDAR_CYCLE_YEARS = 400

interface Moment {
  /** Astronomical: 0 is 1 BC. */
  readonly year: number
  /** `-MM-DD` */
  readonly day: string
  /** `THH:MM:SS` and any fraction */
  readonly time: string
  readonly hasZone: boolean
  readonly offsetSeconds: number
}

/** Reads text or a Date. A moment with a zone comes back in UTC. */
function readMoment(input: unknown, example: string): Moment {
  if (input instanceof Date) {
    if (Number.isNaN(input.getTime())) throw new Mismatch('got an invalid Date')
    return momentOf(input, 0, String(input.getUTCMilliseconds()).padStart(3, '0'), true, 0)
  }
  if (typeof input !== 'string')
    throw new Mismatch(`expected ISO 8601 text such as '${example}', got ${kindOf(input)}`)
  const match = MOMENT.exec(input)
  if (match === null) {
    const ambiguous = /^\d{1,2}[/.-]\d{1,2}[/.-]\d{2,4}/.test(input)
    throw new Mismatch(
      `${ambiguous ? 'the order of day and month is ambiguous; ' : ''}expected ISO 8601 text such as '${example}'`,
    )
  }
  const [year = 0, month = 0, day = 0, hour = 0, minute = 0, second = 0] = match
    .slice(1, 7)
    .map((part) => Number(part ?? 0))
  const [fraction = '', zone, era] = match.slice(7)
  if (/[1-9]/.test(fraction.slice(6)))
    throw new Mismatch('databases keep microseconds at most; round the value first')
  // The calendar repeats every 400 years, so any year can be worked out near 2000, where Date is safe.
  const astronomical = era === undefined ? year : 1 - year
  const shift = astronomical - (2000 + (astronomical % CALENDAR_CYCLE_YEARS))
  const date = new Date(Date.UTC(astronomical - shift, month - 1, day, hour, minute, second))
  const offset = offsetSeconds(zone)
  if (
    year === 0 ||
    date.getUTCMonth() !== month - 1 ||
    hour > 23 ||
    minute > 59 ||
    second > 59 ||
    Number.isNaN(offset)
  ) {
    throw new Mismatch('there is no such date or time')
  }
  return momentOf(new Date(date.getTime() - offset * 1000), shift, fraction, zone !== undefined, offset)
}

function offsetSeconds(zone: string | undefined): number {
  const [hours = 0, minutes = 0, seconds = 0] = zone?.match(/\d\d/g)?.map(Number) ?? []
  if (hours > 23 || minutes > 59 || seconds > 59) return NaN
  return (zone?.[0] === '-' ? -1 : 1) * (hours * 3600 + minutes * 60 + seconds)
}

function momentOf(utc: Date, yearShift: number, fraction: string, hasZone: boolean, offset: number): Moment {
  const iso = utc.toISOString()
  const digits = fraction.replace(/0+$/, '')
  return {
    year: utc.getUTCFullYear() + yearShift,
    day: iso.slice(-20, -14),
    time: iso.slice(-14, -5) + (digits === '' ? '' : `.${digits}`),
    hasZone,
    offsetSeconds: offset,
  }
}

function spell({ year, day }: Moment, rest: string): string {
  return String(year > 0 ? year : 1 - year).padStart(4, '0') + day + rest + (year > 0 ? '' : ' BC')
}

function sortKey(stored: Stored): [number, string] {
  const text = stored as string
  if (text.endsWith('infinity')) return [text[0] === '-' ? -Infinity : Infinity, '']
  const year = parseInt(text, 10)
  return [text.endsWith('BC') ? -year : year, text.slice(text.indexOf('-')).replace(/Z?( BC)?$/, '')]
}

function withoutEndZeros(text: string): string {
  if (text[FRACTION_START] !== '.') return text
  const zone = text.endsWith('Z') ? 'Z' : ''
  let end = text.length - zone.length
  if (text[end - 1] !== '0') return text
  while (text[end - 1] === '0') end--
  return text.slice(0, end === FRACTION_START + 1 ? FRACTION_START : end) + zone
}

const TWO_DIGITS = Array.from({ length: 100 }, (_, number) => String(number).padStart(2, '0'))

/** As `toISOString`, which takes three times as long. Undefined outside the years of four digits. */
function isoText(date: Date): string | undefined {
  const year = date.getUTCFullYear()
  if (!(year >= 1000 && year <= 9999)) return undefined
  const day = `${year}-${TWO_DIGITS[date.getUTCMonth() + 1]}-${TWO_DIGITS[date.getUTCDate()]}`
  const time = `${TWO_DIGITS[date.getUTCHours()]}:${TWO_DIGITS[date.getUTCMinutes()]}:${TWO_DIGITS[date.getUTCSeconds()]}`
  const ms = date.getUTCMilliseconds()
  return `${day}T${time}.${TWO_DIGITS[Math.floor(ms / 10)]}${ms % 10}Z`
}

function temporalCodec(usual: RegExp, example: string, store: (moment: Moment) => string): Codec {
  const parse = (input: unknown): Stored => {
    const text = input instanceof Date ? isoText(input) : input
    if (typeof text === 'string' && usual.test(text)) return withoutEndZeros(text)
    return input === 'infinity' || input === '-infinity' ? input : store(readMoment(input, example))
  }
  return {
    parse,
    revive: parse,
    compare(a, b) {
      const [[yearA, restA], [yearB, restB]] = [sortKey(a), sortKey(b)]
      return comparePrimitives(yearA, yearB) || comparePrimitives(restA, restB)
    },
  }
}

export const dateCodec = temporalCodec(new RegExp(`^${DAY}$`), '2024-03-10', (moment) => {
  if (moment.time !== 'T00:00:00' || moment.offsetSeconds !== 0) {
    throw new Mismatch("a date has no time of day or zone; pass text such as '2024-03-10'")
  }
  return spell(moment, '')
})

export const timestampCodec = temporalCodec(
  new RegExp(`^${DAY}${TIME}$`),
  '2024-03-10T09:30:00',
  (moment) => {
    if (moment.hasZone)
      throw new Mismatch("this column has no time zone; pass text such as '2024-03-10T09:30:00'")
    return spell(moment, moment.time)
  },
)

export const timestamptzCodec = temporalCodec(
  new RegExp(`^${DAY}${TIME}Z$`),
  '2024-03-10T09:30:00Z',
  (moment) => {
    if (!moment.hasZone) throw new Mismatch('a time without a zone is ambiguous; end it with Z or an offset')
    return spell(moment, `${moment.time}Z`)
  },
)
