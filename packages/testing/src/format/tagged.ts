// The values of a caller's own queries have no schema, so those that JSON would bend carry a tag.
import { isPlainObject } from '#core'

const tag = (kind: string, value?: unknown): object => ({ $varve: kind, value })

function mapFields(object: object, each: (item: unknown) => unknown): object {
  return Object.fromEntries(Object.entries(object).map(([name, item]) => [name, each(item)]))
}

/** An instance of another class is kept as a plain object of its fields. */
export function toTagged(value: unknown): unknown {
  if (value === undefined || typeof value === 'function' || typeof value === 'symbol') return tag('undefined')
  if (typeof value === 'bigint') return tag('bigint', String(value))
  if (typeof value === 'number' && (!Number.isFinite(value) || Object.is(value, -0)))
    return tag('number', value === 0 ? '-0' : String(value))
  if (typeof value !== 'object' || value === null) return value
  if (Array.isArray(value)) return Array.from(value, toTagged)
  if (value instanceof Date) return tag('date', value.toJSON())
  if (value instanceof Uint8Array)
    return tag(Buffer.isBuffer(value) ? 'buffer' : 'bytes', Buffer.from(value).toString('hex'))
  const fields = mapFields(value, toTagged)
  return Object.hasOwn(value, '$varve') ? tag('object', fields) : fields
}

export function fromTagged(stored: unknown): unknown {
  if (Array.isArray(stored)) return stored.map(fromTagged)
  if (!isPlainObject(stored)) return stored
  const text = stored['value'] as string
  switch (stored['$varve']) {
    case 'undefined':
      return undefined
    case 'bigint':
      return BigInt(text)
    case 'number':
      return Number(text)
    case 'date':
      return new Date(text ?? NaN)
    case 'buffer':
      return Buffer.from(text, 'hex')
    case 'bytes':
      return Uint8Array.from(Buffer.from(text, 'hex'))
    case 'object':
      return mapFields(stored['value'] as object, fromTagged)
    default:
      return mapFields(stored, fromTagged)
  }
}
