// The parts of CREATE TABLE that every database spells the same.
import type { Column, Entity, Join, Table } from '#core'
import { joinColumns } from './joins.js'
import { cannotDefer } from './refusals.js'
import type { Scope } from './scope.js'

/** An entity's table or a join table, described alike. Names are quoted. */
export interface TableLayout {
  readonly table: Table
  /** In a join table, `column` is the key column that it refers to, and only its type counts. */
  readonly columns: readonly { readonly name: string; readonly column: Column; readonly isOwn: boolean }[]
  readonly key: readonly string[]
  readonly uniques: readonly {
    readonly name: string
    readonly columns: readonly string[]
    readonly deferrable: boolean
  }[]
  /** The unique constraints that are partial or ignore case, which only an index can hold. */
  readonly uniqueIndexes: Entity['uniques']
  /** For each column that its subtypes require, and that the rows of others leave NULL. */
  readonly checks: readonly { readonly column: Column; readonly clause: string }[]
  readonly foreignKeys: readonly {
    readonly columns: readonly string[]
    /** From `foreign key` to the last action. */
    readonly clause: string
    readonly deferred: boolean
    /** No key or unique constraint starts with its columns. */
    readonly needsIndex: boolean
  }[]
}

export function layoutOf(
  table: Table,
  scope: Scope,
  nameOf = (parent: Table): string => scope.table(parent),
): TableLayout {
  const { quote } = scope.dialect
  const entity = 'columns' in table ? (table as Entity) : undefined
  const columns =
    entity?.declared.map((column) => ({ name: scope.column(column), column, isOwn: true })) ??
    joinColumns(table as Join).map(({ name, column }) => ({ name: quote(name), column, isOwn: false }))
  const key = entity === undefined ? columns.map(({ name }) => name) : scope.references(entity.key)
  const uniques = (entity?.uniques ?? [])
    .filter(({ isPlain }) => isPlain)
    .map((unique) => ({
      ...unique,
      name: quote(unique.name),
      columns: scope.references(unique.columns),
    }))
  const links =
    entity?.foreignKeys.map((foreignKey) => ({
      ...foreignKey,
      columns: scope.references(foreignKey.columns),
    })) ??
    (table as Join).ends.map(({ columns, side, onDelete }) => ({
      columns: columns.map(quote),
      parent: side.owner,
      references: side.references,
      onDelete,
      onUpdate: undefined,
      deferred: false,
    }))
  const foreignKeys = links
    .filter(({ parent }) => !parent.isView)
    .map(({ columns, parent, references, onDelete, onUpdate = 'cascade', deferred }) => ({
      columns,
      clause:
        `foreign key (${columns.join(', ')}) references ${nameOf(parent)} (${scope.references(references).join(', ')})` +
        `${onDelete === undefined ? '' : ` on delete ${onDelete}`} on update ${onUpdate}`,
      deferred,
      needsIndex: ![key, ...uniques.map((unique) => unique.columns)].some((index) =>
        columns.every((name, at) => index[at] === name),
      ),
    }))
  const uniqueIndexes = entity?.uniques.filter(({ isPlain }) => !isPlain) ?? []
  return {
    table,
    columns,
    key,
    uniques,
    uniqueIndexes,
    checks: entity ? checksOf(entity, scope) : [],
    foreignKeys,
  }
}

function checksOf({ declared, discriminator }: Entity, scope: Scope): TableLayout['checks'] {
  return declared.flatMap((column) => {
    if (column.subtypes === undefined || column.nullable || column.readOnly) return []
    const values = column.subtypes.map(({ value }) =>
      typeof value === 'string' ? scope.dialect.literal(value) : value,
    )
    const clause = `check (${scope.column(discriminator!)} not in (${values.join(', ')}) or ${scope.column(column)} is not null)`
    return [{ column, clause }]
  })
}

/** The unique constraints of a table, in a database that cannot defer them. */
export function immediateUniques({ table, uniques }: TableLayout): string[] {
  return uniques.map(({ name, columns, deferrable }) =>
    deferrable
      ? cannotDefer(table, 'a unique constraint', 'deferrable')
      : `constraint ${name} unique (${columns.join(', ')})`,
  )
}

/** An integer that the database counts up for each new row. */
export function isIdentity({ definition, type }: Column): boolean {
  const { generated, defaultSql, computed } = definition
  return (
    generated === true &&
    defaultSql === undefined &&
    computed === undefined &&
    (type.kind === 'integer' || type.kind === 'bigint')
  )
}
