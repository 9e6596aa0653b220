// Reads the levels of an include in the statement of their root, so in one round trip and from one snapshot. Each
// level comes as one JSON array for each column, which is far less work for a client than a message for each row.
import type { Column } from '#core'
import type { PackedLevel, PackedRead } from '../../sql/dialect.js'
import { itemName, type Scope, tuple } from '../../sql/scope.js'
import { collated } from '../../sql/spellings.js'
import { castType, typeNameOf } from './types.js'

/** JSON may spell a byte in six, and a string of JavaScript ends at 512 MB. */
const MOST_BYTES = 64 * 2 ** 20
const BYTES_OF_SHORT_VALUE = 40
const SHORT = ['integer', 'bigint', 'float', 'boolean', 'uuid', 'date', 'timestamp', 'timestamptz']
const KEY_KINDS = ['integer', 'bigint', 'uuid', 'text']
const KEY_TYPES = /^(?:(?:small|big)?(?:int|serial)[248]?|integer|uuid|text|varchar|character varying)$/

const nameOf = (level: number): string => `varve_level${level}`

/** Whether the selected text of one column, cast back, compares with another as a parameter would. */
export function canFollow(key: Column, reference: Column): boolean {
  const isPlainKey = (column: Column): boolean =>
    KEY_KINDS.includes(column.type.kind) && KEY_TYPES.test(typeNameOf(column) ?? 'text')
  return key.type.kind === reference.type.kind && isPlainKey(key) && isPlainKey(reference)
}

/**
 * Where there may be many parents, arrays hide from the planner how many it expects. If it guessed one, it would scan a
 * table that lacks an index once for each.
 */
function isAmong({ above, hasFewAbove, references, key, from }: PackedLevel, scope: Scope): string {
  const items = from.map(
    (column) =>
      itemName(column.index) +
      (column.type.kind === 'text' ? ' collate "default"' : `::${castType(column, scope)}`),
  )
  const select = (list: string): string => `select ${list} from ${nameOf(above)}`
  const keys = hasFewAbove
    ? select(items.join(', '))
    : `select * from unnest(${items.map((item) => `array(${select(item)})`).join(', ')})`
  return `${tuple(collated(references, key))} in (${keys})`
}

function sizeOf(columns: readonly Column[], level: number): string {
  const long = columns.flatMap(({ type }, at) =>
    SHORT.includes(type.kind) ? [] : [`coalesce(sum(octet_length(${itemName(at)})), 0)`],
  )
  return `(select ${[`count(*) * ${columns.length * BYTES_OF_SHORT_VALUE}`, ...long].join(' + ')} from ${nameOf(level)})`
}

function columnsOf(columns: readonly Column[], level: number): string {
  const lists = columns.map((_, at) => `array_agg(${itemName(at)})`)
  return `(select to_json(array[${lists.join(', ')}]) from ${nameOf(level)})`
}

export function packRead({ root, rootColumns, width, levels }: PackedRead, scope: Scope): string {
  const selects = [root, ...levels.map((level) => `${level.select} where ${isAmong(level, scope)}`)]
  const packed = [rootColumns, ...levels.map(({ selected }) => selected)].flatMap((columns, level) =>
    columns === undefined ? [] : [[columns, level] as const],
  )
  const pack =
    `case when ${packed.map((each) => sizeOf(...each)).join(' + ')} < ${MOST_BYTES} ` +
    `then to_json(array[${packed.map((each) => columnsOf(...each)).join(', ')}])::text end`
  const start = `select * from (with ${selects.map((select, level) => `${nameOf(level)} as (${select})`).join(', ')}`
  if (rootColumns !== undefined) return `${start} select ${pack} as c0) varve_read`
  const [place, item] = [itemName(width), itemName(width + 1)]
  return (
    `${start} select r.*, case when ${place} = 1 then ${pack} end as ${item} ` +
    `from (select *, row_number() over () as ${place} from ${nameOf(0)}) r) varve_read order by ${place}`
  )
}
