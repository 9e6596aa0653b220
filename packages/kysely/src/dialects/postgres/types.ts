// PostgreSQL's names for column types.
import { type Column, type ColumnDefinition, isParsedText, leafOf, splitCollation } from '#core'
import type { Scope } from '../../sql/scope.js'

const USUAL = {
  integer: 'integer',
  bigint: 'bigint',
  numeric: 'numeric',
  float: 'double precision',
  boolean: 'boolean',
  text: 'text',
  uuid: 'uuid',
  date: 'date',
  timestamp: 'timestamp',
  timestamptz: 'timestamptz',
  json: 'jsonb',
  bytes: 'bytea',
  enum: 'text',
}

/** In a cast the first mean a size of one, and the others nothing. */
const IN_CAST = new Map([
  ...['char', 'character', 'nchar', 'national char', 'national character'].map(
    (name) => [name, 'bpchar'] as const,
  ),
  ['bit', 'varbit'],
  ...['smallserial', 'serial2'].map((name) => [name, 'smallint'] as const),
  ...['serial', 'serial4'].map((name) => [name, 'integer'] as const),
  ...['bigserial', 'serial8'].map((name) => [name, 'bigint'] as const),
])
const QUOTED_OR_SIZE = /("(?:[^"]|"")*")|\s*\([^)]*\)/g
const DIMENSIONS = /(?:\s+array\b)?(?:\s*\[\s*\d*\s*\])*$/i

/** A `sqlType` without its size and collation: its name as given, and a pair of brackets if it is an array. */
function partsOf(sqlType: string): { readonly name: string; readonly brackets: string } {
  const { type } = splitCollation(sqlType)
  const single = type.replace(/^float\s*\(\s*(?:1?\d|2[0-4])\s*\)/i, 'real')
  const unsized = single.replace(QUOTED_OR_SIZE, (_, quoted: string | undefined) => quoted ?? '')
  const name = unsized.replace(DIMENSIONS, '')
  return { name, brackets: name === unsized ? '' : '[]' }
}

/** The name of a type, or of its items, in the form in which to look for a built-in one. */
export function typeName(sqlType: string): string {
  return partsOf(sqlType)
    .name.toLowerCase()
    .replace(/\s+/g, ' ')
    .replace(/^pg_catalog\./, '')
}

/** The type of the column, or of its items, if the schema names it. */
export function typeNameOf({ definition }: Column): string | undefined {
  const sqlType = definition.sqlType ?? leafOf(definition).sqlType
  return sqlType === undefined ? undefined : typeName(sqlType)
}

/** An enum type that is named without a schema. */
function isBareEnum({ type, sqlType }: ColumnDefinition): boolean {
  return (
    type.kind === 'enum' &&
    sqlType !== undefined &&
    isParsedText({ type: { kind: 'text' }, sqlType }) &&
    !/^(?:"(?:[^"]|"")*"|[^".]+)\./.test(sqlType)
  )
}

/** Its type may be beside its table or on the search path. Only the table can tell. */
export function isTypedByTable(column: Column, scope: Scope): boolean {
  return isBareEnum(leafOf(column.definition)) && scope.schemaOf(scope.ownerOf(column)) !== undefined
}

export function literal(text: string): string {
  return `E'${text.replace(/['\\]/g, '$&$&')}'`
}

/** The type as CREATE TABLE spells it. An enum type without a schema is created beside its table. */
export function declaredType(
  { type, sqlType }: ColumnDefinition,
  schema: string | undefined,
  scope: Scope,
): string {
  if (sqlType !== undefined)
    return schema !== undefined && isBareEnum({ type, sqlType })
      ? `${scope.dialect.quote(schema)}.${sqlType}`
      : sqlType
  if (type.kind === 'array') {
    const element = splitCollation(declaredType(type.element, schema, scope))
    return `${element.type}[]${element.collation}`
  }
  if (type.kind === 'text' && type.length !== undefined) return `varchar(${type.length})`
  if (type.kind === 'numeric' && type.precision !== undefined)
    return `numeric(${type.precision}, ${type.scale ?? 0})`
  return USUAL[type.kind]
}

const casts = new WeakMap<Scope, Map<Column, string>>()

/**
 * The type to cast a parameter to. It has no size, because an explicit cast cuts a value to fit in silence,
 * where the assignment that follows refuses it.
 */
export function castType(column: Column, scope: Scope): string {
  if (!casts.has(scope)) casts.set(scope, new Map())
  let cast = casts.get(scope)!.get(column)
  if (cast === undefined) {
    const declared = declaredType(column.definition, scope.schemaOf(scope.ownerOf(column)), scope)
    const { name, brackets } = partsOf(declared)
    casts.get(scope)!.set(column, (cast = (IN_CAST.get(typeName(declared)) ?? name) + brackets))
  }
  return cast
}

/** The types that the schema may mean for a column: beside its table first, and then on the search path. */
export function possibleTypes(column: Column, scope: Scope): string[] {
  const cast = castType(column, scope)
  if (!isTypedByTable(column, scope)) return [cast]
  const { name, brackets } = partsOf(declaredType(column.definition, undefined, scope))
  return [cast, name + brackets]
}
