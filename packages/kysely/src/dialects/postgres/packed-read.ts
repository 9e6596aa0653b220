// Reads the levels of an include in the statement of their root, so in one round trip and from one snapshot. They come
// as rows, which the client takes while the server finds the next. Aggregates would leave it idle until the last one.
import type { Column } from '#core'
import type { PackedLevel, PackedRead } from '../../sql/dialect.js'
import { itemName, type Scope, tuple } from '../../sql/scope.js'
import { collated } from '../../sql/spellings.js'
import { castType, typeNameOf } from './types.js'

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

export function packRead({ root, places, width, levels }: PackedRead, scope: Scope): string {
  const selects = [
    root,
    ...levels.map(
      (level) => `${level.select} where ${[isAmong(level, scope), ...level.conditions].join(' and ')}`,
    ),
  ]
  const branches = places.map((own, level) => {
    const items = new Array<string>(width).fill('null')
    own.forEach((place, at) => (items[place] = itemName(at)))
    items.push(level === 0 ? 'null' : `'${level}'`)
    return `select ${items.map((item, at) => `${item} as ${itemName(at)}`).join(', ')} from ${nameOf(level)}`
  })
  const definitions = selects.map((select, level) => `${nameOf(level)} as (${select})`)
  return `select * from (with ${definitions.join(', ')} ${branches.join(' union all ')}) varve_read`
}
