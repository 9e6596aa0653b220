// Chooses the builder and the modifiers of each column.
import { type ColumnDefinition, type ColumnType, snakeCase } from '#core'
import type { Catalog, CatalogColumn, CatalogTable } from '../catalog.js'
import { resolveColumn, type ResolvedType } from '../resolve-type.js'
import type { MappedColumn } from './mapping.js'
import { camelCase, Names } from './names.js'

type PlainKind = Exclude<ColumnType['kind'], 'enum' | 'array'>

/** For each built-in type, its builder. A third item says that the builder means another type by default. */
const BUILDERS = new Map<string | null, readonly [PlainKind, 'needs sqlType'?]>([
  ['int2', ['integer', 'needs sqlType']],
  ['int4', ['integer']],
  ['int8', ['bigint']],
  ['numeric', ['numeric']],
  ['float4', ['float', 'needs sqlType']],
  ['float8', ['float']],
  ['bool', ['boolean']],
  ['text', ['text']],
  ['varchar', ['text']],
  ['uuid', ['uuid']],
  ['date', ['date']],
  ['timestamp', ['timestamp']],
  ['timestamptz', ['timestamptz']],
  ['json', ['json', 'needs sqlType']],
  ['jsonb', ['json']],
  ['bytea', ['bytes']],
])

/** The columns of a table, with no key or unique constraint marked yet. */
export function mapColumns(table: CatalogTable, catalog: Catalog): MappedColumn[] {
  const names = new Names()
  const isUsual = ({ name }: CatalogColumn): boolean => snakeCase(camelCase(name)) === name
  // Of user_id and "userId", the one that needs no column() gets the name.
  const attributes = new Map(
    table.columns
      .toSorted((a, b) => Number(isUsual(b)) - Number(isUsual(a)))
      .map((column) => [column, names.take(camelCase(column.name) || 'column')]),
  )
  return table.columns.map((source) => {
    const attribute = attributes.get(source)!
    const resolved = resolveColumn(catalog, source)
    const type = typeOf(resolved, source.sql, source.dimensions)
    const definition: ColumnDefinition = {
      ...type,
      ...valueSource(table, source, resolved, type.type),
      nullable: !resolved.notNull,
      ...(snakeCase(attribute) !== source.name && { name: source.name }),
    }
    return { source, attribute, definition }
  })
}

/** `sql` spells the type with its size. */
function typeOf(resolved: ResolvedType, sql: string, dimensions = 1): ColumnDefinition {
  const { base, declared, element, length, precision, scale = 0 } = resolved
  const isDomain = declared !== base
  if (element !== undefined) {
    const itemSql = isDomain ? element.declared.sql : sql.slice(0, -'[]'.length)
    // An item that is itself a domain over an array is spelt as one text, not as a further dimension.
    const item = element.element
      ? { type: { kind: 'text' } as const, sqlType: itemSql }
      : typeOf(element, itemSql)
    let type: ColumnType = { kind: 'array', element: { ...item, nullable: !element.notNull } }
    for (let level = 1; level < dimensions; level++) type = { kind: 'array', element: { type } }
    return { type, ...(isDomain && { sqlType: sql }) }
  }
  if (base.labels !== null) return { type: { kind: 'enum', values: base.labels }, sqlType: sql }
  const [kind, needsSqlType] = BUILDERS.get(base.builtIn) ?? ['text', 'needs sqlType']
  const isSized = precision !== undefined && scale >= 0 && scale <= precision
  const type = { kind, ...(length !== undefined && { length }), ...(isSized && { precision, scale }) }
  const hasOtherSize = precision === undefined ? /^timestamp\([0-5]\)/.test(sql) : !isSized
  return { type, ...((needsSqlType || isDomain || hasOtherSize) && { sqlType: sql }) }
}

/** Where the value comes from when a new object gives none. */
function valueSource(
  table: CatalogTable,
  column: CatalogColumn,
  { default: expression, notNull, base }: ResolvedType,
  { kind }: ColumnType,
): Partial<ColumnDefinition> {
  if (column.isComputed) return { readOnly: true, computed: expression! }
  const isInteger = kind === 'integer' || kind === 'bigint'
  if (
    column.identity !== null ||
    (isInteger && /^nextval\('(?:[^']|'')*'::regclass\)$/.test(expression ?? ''))
  )
    return { generated: true }
  if (expression !== null) return { defaultSql: expression }
  // What a trigger fills cannot be seen. These two are the common cases, and a value can still be given.
  const isOwnId =
    isInteger && column.name === 'id' && !table.foreignKeys.some(({ columns }) => columns.includes('id'))
  return table.hasInsertTrigger && notNull && (isOwnId || base.builtIn === 'tsvector')
    ? { generated: true }
    : {}
}
