// Selects each value as text that no setting of the connection can bend.
import { type Column, isParsedText, leafOf } from '#core'
import { typeName } from './types.js'

export const TEMPORAL = ['date', 'timestamp', 'timestamptz']

/** Types that hold no date, float or inet, so that a cast gives their text. Any other may be a domain over anything. */
const CAST_IS_EXACT =
  /^(?:interval|time|timetz|xid8?|oid|cidr|macaddr8?|uuid|xml|jsonb?|tsvector|ltree|hstore|name|(?:var)?bit|money|(?:int[48]|num)(?:multi)?range)(?: |$)/

export function select({ type, definition }: Column, reference: string): string {
  const { type: leaf, sqlType = definition.sqlType } = leafOf(definition)
  const brackets = type.kind === 'array' ? '[]' : ''
  // to_json spells dates in ISO 8601 whatever the DateStyle.
  if (type.kind === 'timestamptz') return `btrim(to_json(${reference} at time zone 'UTC')::text, '"') || 'Z'`
  if (TEMPORAL.includes(leaf.kind))
    return type.kind === 'array' ? `to_json(${reference})::text` : `btrim(to_json(${reference})::text, '"')`
  // Below 1, extra_float_digits drops digits. It is then raised until the transaction ends.
  if (leaf.kind === 'float')
    return `case when (select current_setting('extra_float_digits')::int > 0) then ${reference}::text when set_config('extra_float_digits', '1', true) is not null then ${reference}::text end`
  if (sqlType === undefined) return `${reference}::text`
  // These casts take the currency off money, and the padding off the items of a char(n)[].
  if (leaf.kind === 'numeric') return `${reference}::numeric${brackets}::text`
  if (leaf.kind !== 'text') return `${reference}::text`
  const cast = brackets ? `${reference}::text[]::text` : `${reference}::text`
  const name = typeName(sqlType)
  if (!isParsedText({ type: leaf, sqlType }) || CAST_IS_EXACT.test(name)) return cast
  // A cast adds /32 to an inet, where the type's own output does not.
  const output = `nullif(concat(${reference}), '')`
  if (name === 'inet') return output
  // coalesce() sees through a domain.
  const isInet = `pg_typeof(coalesce(${brackets ? `(${reference})[1]` : reference}, null)) = 'inet'::regtype`
  return `case when ${isInet} then ${output} else ${inExactStyle(cast)} end`
}

/**
 * Only the ISO DateStyle gives a zone as an offset; in others, IST is written for India and read as Israel. The
 * settings are put back at once, since the caller's own queries may count on them.
 */
function inExactStyle(text: string): string {
  const [style, digits] = ['datestyle', 'extra_float_digits'].map((name) => `current_setting('${name}')`)
  const set = (toStyle: string, toDigits: string): string =>
    `set_config('datestyle', ${toStyle}, true) || set_config('extra_float_digits', ${toDigits}, true)`
  return (
    `case when (select ${style} like 'ISO%' and ${digits}::int > 0) then ${text} else ` +
    `(select (array[${set("'ISO'", "'1'")}, ${text}, ${set('varve_style', 'varve_digits')}])[2] ` +
    `from ${style} varve_style, ${digits} varve_digits) end`
  )
}
