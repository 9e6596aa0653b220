// Decides which foreign keys can be relations.
import { sameNames } from '../catalog.js'
import type { CatalogForeignKey } from '../foreign-keys.js'
import { columnOf, listed, type MappedColumn, type MappedEntity, shown } from './mapping.js'

/** A foreign key to the key of an entity, or to one of its unique constraints. */
export interface Link {
  readonly source: CatalogForeignKey
  readonly child: MappedEntity
  readonly parent: MappedEntity
  /** The parent's columns: the very list that is its key, or those of a unique constraint. */
  readonly references: readonly MappedColumn[]
  /** The child's columns, in that order. */
  readonly columns: readonly MappedColumn[]
}

/** A table that holds two links, and nothing else that a writer must give. */
export interface JoinTable {
  readonly table: MappedEntity
  readonly ends: readonly [Link, Link]
  /** The columns that the database fills. */
  readonly others: readonly MappedColumn[]
}

const INTEGERS = ['integer', 'bigint']

/** The links of the given tables. A table with no key can hold one, but not be the parent of one. */
export function findLinks(
  tables: readonly MappedEntity[],
  schemas: readonly string[],
  notes: string[],
): Link[] {
  const byName = new Map(tables.map((table) => [shown(table.source.schema, table.source.name), table]))
  const note = (child: MappedEntity, { name, columns }: CatalogForeignKey, reason: string): [] => {
    const table = shown(child.source.schema, child.source.name)
    notes.push(`${table}: the foreign key ${shown(name)} (${listed(columns)}) ${reason}.`)
    return []
  }
  const links = tables.flatMap((child) => {
    const own: Link[] = []
    const found = child.source.foreignKeys.map((source) => ({
      source,
      link: linkOf(child, source, byName.get(shown(source.parentSchema, source.parentTable)), schemas),
    }))
    const rank = ({ link }: (typeof found)[number]): number =>
      Number(typeof link === 'object' && link.references !== link.parent.key)
    for (const { source, link } of found.sort((a, b) => rank(a) - rank(b))) {
      const twin = typeof link === 'object' && own.find((other) => repeats(link, other))
      if (typeof link === 'string') note(child, source, `is no relation: ${link}`)
      else if (twin) note(child, source, `repeats ${shown(twin.source.name)}, which is the one mapped`)
      else own.push(link)
    }
    return own
  })
  widenIntegers(links)
  return links.flatMap((link) =>
    link.columns.every(
      (column, at) => column.definition.type.kind === link.references[at]!.definition.type.kind,
    )
      ? [link]
      : note(link.child, link.source, 'is no relation: its type is not that of the key it refers to'),
  )
}

/** The link, or the reason why there is none. */
function linkOf(
  child: MappedEntity,
  source: CatalogForeignKey,
  parent: MappedEntity | undefined,
  schemas: readonly string[],
): Link | string {
  const target = shown(source.parentSchema, source.parentTable)
  if (!schemas.includes(source.parentSchema)) return `${target} is in a schema that was not read`
  if (parent === undefined || parent.key.length === 0) return `${target} is not an entity`
  if (!source.isPlain) return 'it is temporal or not enforced'
  const references = referencesOf(parent, source.parentColumns)
  if (references === undefined) return `it refers to columns of ${target} that are computed, JSON or an array`
  const key = references.map((column) => column.source.name)
  const columns = key.map((name) => columnOf(child, source.columns[source.parentColumns.indexOf(name)]!))
  if (columns.some(({ definition }) => definition.readOnly)) return 'one of its columns is computed'
  if (new Set(columns).size < columns.length) return 'it has one column twice'
  if (parent === child && sameNames(source.columns, key)) return 'it is over the key that it refers to'
  return { source, child, parent, references, columns }
}

function referencesOf(parent: MappedEntity, names: readonly string[]): readonly MappedColumn[] | undefined {
  if (
    sameNames(
      parent.key.map(({ source }) => source.name),
      names,
    )
  )
    return parent.key
  const unique = parent.uniques.find(({ columns, deferrable }) => !deferrable && sameNames(columns, names))
  const columns = unique?.columns.map((name) => columnOf(parent, name))
  const canBeKey = ({ definition: { readOnly, type } }: MappedColumn): boolean =>
    !readOnly && type.kind !== 'json' && type.kind !== 'array'
  return columns?.every(canBeKey) ? columns : undefined
}

/** Whether a link names the same parent as another, by the same columns or by those and more, such as a tenant. */
function repeats(link: Link, other: Link): boolean {
  if (link.parent !== other.parent) return false
  if (link.references === link.parent.key || sameNames(link.source.columns, other.source.columns))
    return sameNames(link.source.columns, other.source.columns)
  return other.columns.every(
    (column, at) => link.references[link.columns.indexOf(column)] === other.references[at],
  )
}

/**
 * A relation needs one type on both sides, and PostgreSQL lets any integer refer to any other. So a column is read
 * as the key that it holds, and that may be a key that others hold in turn.
 */
function widenIntegers(links: readonly Link[]): void {
  const keys = new Map<MappedColumn, MappedColumn>()
  const isInteger = ({ definition }: MappedColumn): boolean => INTEGERS.includes(definition.type.kind)
  for (const { columns, references } of links) {
    columns.forEach((column, at) => {
      const key = references[at]!
      if (!keys.has(column) && key !== column && isInteger(column) && isInteger(key)) keys.set(column, key)
    })
  }
  const settle = (column: MappedColumn): void => {
    const key = keys.get(column)
    if (key === undefined) return
    keys.delete(column)
    settle(key)
    const { type, sqlType } = key.definition
    if (type.kind !== column.definition.type.kind || column.definition.sqlType === 'smallint')
      // With no narrower sqlType, a look-up by a key that the column cannot hold finds nothing instead of failing.
      column.definition = {
        ...column.definition,
        type,
        sqlType: sqlType === 'smallint' ? sqlType : undefined,
      }
  }
  for (const column of keys.keys()) settle(column)
}

function isFilledByDatabase({ source, definition }: MappedColumn): boolean {
  // `generated` alone may be a guess about a trigger.
  return source.identity !== null || source.expression !== null || definition.defaultSql !== undefined
}

/** The tables whose rows are pairs: there are two links, any pair may occur, and nothing refers to them. */
export function findJoinTables(tables: readonly MappedEntity[], links: readonly Link[]): JoinTable[] {
  const referenced = new Set(
    tables.flatMap(({ source }) =>
      source.foreignKeys.map((each) => shown(each.parentSchema, each.parentTable)),
    ),
  )
  return tables.flatMap((table): JoinTable[] => {
    const { source, columns } = table
    const [one, other, ...more] = links.filter(({ child }) => child === table)
    if (!one || !other || more.length > 0 || referenced.has(shown(source.schema, source.name))) return []
    if ([one, other].some(({ parent, references }) => references !== parent.key)) return []
    const paired = columns.filter((column) => one.columns.includes(column) || other.columns.includes(column))
    const others = columns.filter((column) => !paired.includes(column))
    const pair = paired.map((column) => column.source.name)
    const uniques = source.indexes.filter(({ oddity }) => oddity === null).map((index) => index.columns)
    const isSurrogate = (names: readonly string[]): boolean => names.every((name) => !pair.includes(name))
    const takesAnyPair =
      [one, other].every((end) => end.columns.length < paired.length) &&
      uniques.every((names) => sameNames(names, pair) || isSurrogate(names))
    // Rows with more columns may be events, of which one pair has many, unless the pair is unique.
    const isOnlyPairs =
      others.length === 0 ||
      (others.every(isFilledByDatabase) && uniques.some((names) => sameNames(names, pair)))
    if (!takesAnyPair || !isOnlyPairs) return []
    return [{ table, others, ends: one.columns.includes(paired[0]!) ? [one, other] : [other, one] }]
  })
}
