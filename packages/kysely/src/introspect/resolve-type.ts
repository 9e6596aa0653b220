// Sees through domains to the type that holds a column's values.
import type { Catalog, CatalogColumn, CatalogType } from './catalog.js'

/** A type without its domains, and what they added to it. */
export interface ResolvedType {
  readonly base: CatalogType
  readonly element: ResolvedType | undefined
  /** The type that was asked for, which is `base` unless it is a domain. */
  readonly declared: CatalogType
  readonly notNull: boolean
  readonly default: string | null
  /** The most characters of a varchar or char. */
  readonly length?: number
  readonly precision?: number
  readonly scale?: number
}

/** A size is stored with the length of a value's header added. */
const HEADER_BYTES = 4

/** `modifier` is the encoded size that the column gives the type, or its elements. */
export function resolveType(catalog: Catalog, oid: string, modifier = -1): ResolvedType {
  const type = catalog.types.get(oid)!
  if (type.domain !== null) {
    const inner = resolveType(catalog, type.domain.base, type.domain.modifier)
    const notNull = type.domain.notNull || inner.notNull
    return { ...inner, declared: type, notNull, default: type.domain.default ?? inner.default }
  }
  const element = type.element === null ? undefined : resolveType(catalog, type.element, modifier)
  const plain = { base: type, declared: type, element, notNull: false, default: null }
  const size = modifier - HEADER_BYTES
  if (size < 0) return plain
  if (type.builtIn === 'varchar' || type.builtIn === 'bpchar') return { ...plain, length: size }
  // The scale is the low 11 bits, with a sign.
  return type.builtIn === 'numeric' ? { ...plain, precision: size >> 16, scale: (size << 21) >> 21 } : plain
}

/** A column's type, with `notNull` and `default` as the column and its domains give them together. */
export function resolveColumn(catalog: Catalog, column: CatalogColumn): ResolvedType {
  const type = resolveType(catalog, column.type, column.modifier)
  return { ...type, notNull: column.notNull || type.notNull, default: column.expression ?? type.default }
}
