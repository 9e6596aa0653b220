// PostgreSQL's names for column types.
import type { ColumnDefinition } from '../../../../core/src/schema/definition.js'
import type { Column } from '../../../../core/src/schema/model.js'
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

/** Without a size these mean a size of one. */
const UNSIZED: Record<string, string> = { char: 'bpchar', character: 'bpchar', bit: 'varbit' }

/** The type as CREATE TABLE spells it. An enum type without a schema lives beside its table. */
export function declaredType(
  { type, sqlType }: ColumnDefinition,
  schema: string | undefined,
  scope: Scope,
): string {
  if (sqlType !== undefined) {
    const isBare =
      type.kind === 'enum' &&
      schema !== undefined &&
      !/^(?:"(?:[^"]|"")*"|[^".]+)\.|^(?:text|varchar|char)/i.test(sqlType)
    return isBare ? `${scope.dialect.quote(schema)}.${sqlType}` : sqlType
  }
  if (type.kind === 'array') return `${declaredType(type.element, schema, scope)}[]`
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
    const unsized = declared.replace(
      /("(?:[^"]|"")*")|\s*\([^)]*\)/g,
      (_, quoted: string | undefined) => quoted ?? '',
    )
    casts
      .get(scope)!
      .set(
        column,
        (cast = unsized.replace(/^[a-z]+(?=\[|$)/i, (name) => UNSIZED[name.toLowerCase()] ?? name)),
      )
  }
  return cast
}
