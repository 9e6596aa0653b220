import type { Column, Table } from '#core'
import { immediateUniques, isIdentity, layoutOf, type TableLayout } from '../../sql/ddl.js'
import { cannotDefer, cannotHold } from '../../sql/refusals.js'
import type { Scope } from '../../sql/scope.js'
import { indexPredicate, indexTerms, type Unique } from '../../sql/unique-index.js'
import { PLAIN_TEXT, WIDEST } from './values.js'

const USUAL = {
  integer: 'int',
  bigint: 'bigint',
  float: 'double',
  boolean: 'boolean',
  uuid: 'char(36)',
  date: 'date',
  timestamp: 'datetime(6)',
  timestamptz: 'datetime(6)',
  json: 'json',
  array: 'json',
}

/** An index needs a bounded length. Three such columns fit one. */
const INDEXED_LENGTH = 255
const LONGEST_VARCHAR = 2000

/** Text compares as it does in JavaScript: case and trailing spaces count. The two servers name that differently. */
const TABLE_OPTIONS =
  'engine = InnoDB default charset = utf8mb4 /*M! collate = utf8mb4_nopad_bin */ /*!80017 collate = utf8mb4_0900_bin */'

function declaredType(column: Column, scope: Scope): string {
  const { type, definition, isKey, foreignKeys } = column
  if (definition.sqlType !== undefined) return definition.sqlType
  const isIndexed =
    isKey ||
    foreignKeys.length > 0 ||
    scope.ownerOf(column).uniques.some(({ columns }) => columns.includes(column))
  switch (type.kind) {
    case 'numeric':
      return type.precision === undefined
        ? `decimal(${WIDEST.precision}, ${WIDEST.scale})`
        : `decimal(${type.precision}, ${type.scale ?? 0})`
    case 'text':
      if (isIndexed) return `varchar(${type.length ?? INDEXED_LENGTH})`
      return (type.length ?? Infinity) <= LONGEST_VARCHAR ? `varchar(${type.length})` : 'longtext'
    case 'enum':
      return `varchar(${Math.max(INDEXED_LENGTH, ...type.values.map(({ length }) => length))})`
    case 'bytes':
      return isIndexed ? `varbinary(${INDEXED_LENGTH})` : 'longblob'
    default:
      return USUAL[type.kind]
  }
}

export function literal(text: string): string {
  return PLAIN_TEXT.test(text) ? `'${text}'` : `x'${Buffer.from(text).toString('hex')}'`
}

function columnText({ name, column, isOwn }: TableLayout['columns'][number], scope: Scope): string {
  const { definition, type } = column
  const { computed, defaultSql } = definition
  const parts = [name, declaredType(column, scope)]
  // MariaDB takes no NOT NULL on a computed column.
  if (isOwn && computed !== undefined) return `${parts.join(' ')} generated always as (${computed}) stored`
  parts.push(column.nullable || column.subtypes ? 'null' : 'not null')
  if (!isOwn) return parts.join(' ')
  for (const { columns, references, onUpdate } of column.nullable ? [] : column.foreignKeys) {
    if (onUpdate !== 'no action' && references[columns.indexOf(column)]!.nullable)
      cannotHold(
        column,
        'a NOT NULL column that follows a nullable key',
        "Give both the same nullability, or declare onUpdate: 'no action'.",
        scope,
      )
  }
  if (defaultSql !== undefined)
    parts.push(/\bon update\b/i.test(defaultSql) ? `default ${defaultSql}` : `default (${defaultSql})`)
  else if (definition.generated && type.kind === 'uuid') parts.push('default (uuid())')
  else if (column.isKey && isIdentity(column)) parts.push('auto_increment')
  // A column that cascades can have no check. That of the key which it refers to holds for it too.
  if (type.kind === 'enum' && definition.sqlType === undefined && column.foreignKeys.length === 0)
    parts.push(`check (cast(${name} as binary) in (${type.values.map(literal).join(', ')}))`)
  return parts.join(' ')
}

/**
 * No index here is partial or holds an expression. So the key is over invisible computed columns: a text in lower
 * case, and a mark that is NULL in the rows that it leaves out.
 */
function uniqueIndexParts(unique: Unique, number: number, scope: Scope): string[] {
  const parts: string[] = []
  const computed = (type: string, expression: string): string => {
    const name = `varve_unique${number}_${parts.length + 1}`
    parts.push(`${name} ${type} generated always as (${expression}) virtual invisible`)
    return name
  }
  const names = indexTerms(unique, scope).map((term, at) =>
    unique.lowered.includes(unique.columns[at]!)
      ? computed(declaredType(unique.columns[at]!, scope), term)
      : term,
  )
  const predicate = indexPredicate(unique, scope)
  if (predicate !== undefined) names.push(computed('tinyint', `case when ${predicate} then 1 end`))
  return [...parts, `constraint ${scope.dialect.quote(unique.name)} unique (${names.join(', ')})`]
}

export function createTables(tables: readonly Table[], scope: Scope): string[] {
  const layouts = tables.map((table) => layoutOf(table, scope))
  const schemas = new Set(tables.flatMap((table) => scope.schemaOf(table) ?? []))
  return [
    ...[...schemas].map((schema) => `create database if not exists ${scope.dialect.quote(schema)}`),
    ...layouts.map((layout) => {
      const { table, columns, key } = layout
      const counted = columns.filter(
        ({ name, column, isOwn }) => isOwn && column.isKey && isIdentity(column) && name !== key[0],
      )
      const parts = [
        ...columns.map((column) => columnText(column, scope)),
        `primary key (${key.join(', ')})`,
        // An AUTO_INCREMENT column must lead some index.
        ...counted.map(({ name }) => `key (${name})`),
        ...immediateUniques(layout),
        // A column that cascades can have no check.
        ...layout.checks.flatMap(({ column, clause }) => (column.foreignKeys.length > 0 ? [] : clause)),
        ...layout.uniqueIndexes.flatMap((unique, at) => uniqueIndexParts(unique, at + 1, scope)),
      ]
      return `create table ${scope.table(table)} (${parts.join(', ')}) ${TABLE_OPTIONS}`
    }),
    // InnoDB indexes a foreign key by itself.
    ...layouts.flatMap(({ table, foreignKeys }) =>
      foreignKeys.map(({ clause, deferred }) =>
        deferred
          ? cannotDefer(table, 'a foreign key', 'deferred')
          : `alter table ${scope.table(table)} add ${clause}`,
      ),
    ),
  ]
}
