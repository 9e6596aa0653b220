import type { Column, Table } from '#core'
import { immediateUniques, isIdentity, layoutOf, type TableLayout } from '../../sql/ddl.js'
import { cannotHold } from '../../sql/refusals.js'
import type { Scope } from '../../sql/scope.js'
import { indexDefinition } from '../../sql/unique-index.js'
import { keepsText } from './values.js'

const NOT_TEXT: Record<string, string> = {
  integer: 'integer',
  bigint: 'integer',
  boolean: 'integer',
  numeric: 'numeric',
  float: 'real',
  bytes: 'blob',
}

const randomDigits = (count: number): string => `substr(hex(randomblob(6)), 1, ${count})`
const RANDOM_UUID =
  `lower(${randomDigits(8)} || '-' || ${randomDigits(4)} || '-4' || ${randomDigits(3)} || '-' || ` +
  `substr('89ab', 1 + (random() & 3), 1) || ${randomDigits(3)} || '-' || ${randomDigits(12)})`

/** SQLite turns text into numbers in a column whose type name it does not know, so such a name is not used for text. */
function declaredType({ type, definition: { sqlType } }: Column): string {
  if (type.kind in NOT_TEXT) return sqlType ?? NOT_TEXT[type.kind]!
  return keepsText(sqlType) && type.kind !== 'array' ? sqlType! : 'text'
}

export function literal(text: string): string {
  return `'${text.replaceAll("'", "''")}'`
}

function columnText({ name, column, isOwn }: TableLayout['columns'][number], scope: Scope): string {
  const { definition, type } = column
  if (isOwn && isIdentity(column) && column.isKey) {
    if (scope.ownerOf(column).key.length > 1)
      cannotHold(
        column,
        'a counted column in a composite key',
        'Make it the whole key, or give each row its value.',
        scope,
      )
    // Without AUTOINCREMENT the key of a deleted row may be given again.
    return `${name} integer not null primary key autoincrement`
  }
  const parts = [name, declaredType(column)]
  if (!column.nullable && !column.subtypes) parts.push('not null')
  if (!isOwn) return parts.join(' ')
  if (definition.computed !== undefined) parts.push(`generated always as (${definition.computed}) stored`)
  else if (definition.defaultSql !== undefined) parts.push(`default (${definition.defaultSql})`)
  else if (definition.generated && type.kind === 'uuid') parts.push(`default (${RANDOM_UUID})`)
  if (type.kind === 'enum') parts.push(`check (${name} in (${type.values.map(literal).join(', ')}))`)
  return parts.join(' ')
}

export function createTables(tables: readonly Table[], scope: Scope): string[] {
  const { quote } = scope.dialect
  return tables.flatMap((table) => {
    // A foreign key and an index name their tables without the database.
    const layout = layoutOf(table, scope, (parent) => quote(parent.table))
    const { columns, key, foreignKeys } = layout
    const hasRowidKey = columns.some(({ column, isOwn }) => isOwn && column.isKey && isIdentity(column))
    const parts = [
      ...columns.map((column) => columnText(column, scope)),
      ...(hasRowidKey ? [] : [`primary key (${key.join(', ')})`]),
      ...immediateUniques(layout),
      ...layout.checks.map(({ clause }) => clause),
      ...foreignKeys.map(
        ({ clause, deferred }) => clause + (deferred ? ' deferrable initially deferred' : ''),
      ),
    ]
    const indexes = foreignKeys.flatMap(({ columns, needsIndex }, at) => {
      const name = scope.table({ schema: table.schema, table: `${table.table}_fkey${at + 1}_idx` })
      return needsIndex ? [`create index ${name} on ${quote(table.table)} (${columns.join(', ')})`] : []
    })
    const uniqueIndexes = layout.uniqueIndexes.map((unique) => {
      const name = scope.table({ schema: table.schema, table: unique.name })
      return `create unique index ${name} on ${indexDefinition(unique, quote(table.table), scope)}`
    })
    return [`create table ${scope.table(table)} (${parts.join(', ')})`, ...uniqueIndexes, ...indexes]
  })
}
