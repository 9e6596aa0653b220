// Decides what each table becomes: an entity, a join table, or a note.
import { type Catalog, type CatalogIndex, type CatalogTable, sameNames } from '../catalog.js'
import { identityOf } from '../foreign-keys.js'
import { mapColumns } from './columns.js'
import { findJoinTables, findLinks } from './links.js'
import { type MappedEntity, type Mapping, listed, shown } from './mapping.js'
import { Names, pascalCase, singular } from './names.js'
import { addRelations } from './relations.js'
import { mappedShape } from './unique-indexes.js'
import { isView, keyOfView } from './views.js'

const ODDITIES = {
  partial: 'a partial unique index',
  expression: 'a unique index over an expression',
  exclusion: 'an exclusion constraint',
  invalid: 'a unique index that is not valid',
}

/** `schemas` are those that the catalog was read for. Tables in `implicitSchema` are written without it. */
export function mapDatabase(
  catalog: Catalog,
  schemas: readonly string[],
  implicitSchema: string | undefined,
): Mapping {
  const notes: string[] = []
  const note = (table: CatalogTable, text: string): [] => (
    notes.push(`${shown(table.schema, table.name)}: ${text}.`),
    []
  )
  const byOid = new Map(catalog.tables.map((table) => [table.oid, table]))
  const views: MappedEntity[] = []
  const tables = catalog.tables.flatMap((table) => {
    if (table.partitionOf !== null) {
      const root = byOid.get(table.partitionOf)
      if (root === undefined) return note(table, 'a partition of a table in a schema that was not read')
      const hasOwnIndex = table.indexes.some(
        (own) => !root.indexes.some((each) => sameNames(each.columns, own.columns)),
      )
      const known = root.foreignKeys.map(identityOf)
      if (hasOwnIndex || table.foreignKeys.some((own) => !known.includes(identityOf(own))))
        note(root, 'constraints that only its partitions have are left out')
      return []
    }
    if (table.kind === 'foreign table') return note(table, `a ${table.kind}`)
    if (table.extension !== null)
      return note(table, `a ${table.kind} of the extension ${shown(table.extension)}`)
    const schema = table.schema === implicitSchema ? undefined : table.schema
    if (!isView(table)) return [mapTable(table, catalog, schema)]
    const columns = mapColumns(table, catalog)
    const { key, isGuess } = keyOfView(table, columns)
    if (key.length === 0) return note(table, `a ${table.kind} with no column that can be a key`)
    if (isGuess)
      note(table, `a ${table.kind}, whose key (${listed(key.map(({ source }) => source.name))}) is a guess`)
    for (const column of key) column.definition = { ...column.definition, primaryKey: true, nullable: false }
    views.push({ source: table, name: '', schema, columns, key, uniques: [], relations: new Map() })
    return []
  })

  const links = findLinks(tables, schemas, notes)
  const joins = findJoinTables(tables, links)
  const joined = new Set(joins.map(({ table }) => table))
  const entities = tables.filter((table) => table.key.length > 0 && !joined.has(table))
  for (const table of tables) {
    const { source } = table
    if (table.key.length === 0 && !joined.has(table)) {
      const hasKey = source.indexes.some(({ isPrimary }) => isPrimary)
      note(
        source,
        hasKey ? 'its primary key is JSON or an array' : 'no primary key, nor unique NOT NULL columns',
      )
      continue
    }
    for (const { columns, partitionsWithout } of source.foreignKeys)
      if (partitionsWithout)
        note(
          source,
          `the foreign key (${listed(columns)}) is missing on ${partitionsWithout} of its partitions, where nothing enforces it`,
        )
    if (source.hasHeirs)
      note(source, 'mapped, but it also shows the rows of tables that inherit from it, whose keys may repeat')
    if (source.hasRules) note(source, 'mapped, but a write that its rules rewrite may be refused')
    for (const index of source.indexes)
      if (index.oddity !== null && (joined.has(table) || mappedShape(table, index) === undefined))
        note(source, `${shown(index.name)} is ${ODDITIES[index.oddity]}, so writes are not ordered around it`)
  }

  for (const { table, others } of joins)
    if (others.length > 0)
      note(
        table.source,
        `a manyToMany, which leaves (${listed(others.map(({ source }) => source.name))}) to the database`,
      )

  nameEntities([...entities, ...views])
  addRelations(
    entities,
    links.filter(({ child }) => child.key.length > 0 && !joined.has(child)),
    joins,
  )
  return { entities: [...entities, ...views], joinTables: joins.length, notes: [...new Set(notes)].sort() }
}

/** Its key is empty if it has none that Varve can use. */
function mapTable(source: CatalogTable, catalog: Catalog, schema: string | undefined): MappedEntity {
  const columns = mapColumns(source, catalog)
  const over = (index: CatalogIndex): typeof columns =>
    [...new Set(index.columns)].map((name) => columns.find((column) => column.source.name === name)!)
  // The primary key, or else the shortest unique constraint that can serve as one.
  const indexes = source.indexes
    .filter(({ oddity }) => oddity === null)
    .sort((a, b) => Number(b.isPrimary) - Number(a.isPrimary) || a.columns.length - b.columns.length)
  const keyIndex = indexes.find((index) =>
    over(index).every(
      ({ definition: { nullable, type } }) => !nullable && type.kind !== 'json' && type.kind !== 'array',
    ),
  )
  const key = keyIndex === undefined ? [] : over(keyIndex)
  for (const column of key) column.definition = { ...column.definition, primaryKey: true }
  // Of several over the same columns, one that cannot be deferred decides.
  const uniques = indexes
    .toSorted((a, b) => Number(a.deferrable) - Number(b.deferrable))
    .filter((index, at, all) => all.findIndex((other) => sameNames(other.columns, index.columns)) === at)
    .filter((index) => !sameNames(index.columns, keyIndex?.columns ?? []))
  return { source, name: '', schema, columns, key, uniques, relations: new Map() }
}

function nameEntities(entities: readonly MappedEntity[]): void {
  const names = new Names()
  const usual = ({ source }: MappedEntity): string => pascalCase(singular(source.name)) || 'Table'
  // Of user and users, the singular gets the name; and a table on the search path comes before any other.
  const rank = (entity: MappedEntity): number =>
    (isView(entity.source) ? 4 : 0) +
    (entity.schema === undefined ? 0 : 2) +
    (usual(entity) === pascalCase(entity.source.name) ? 0 : 1)
  for (const entity of entities.toSorted((a, b) => rank(a) - rank(b))) {
    const { schema, source } = entity
    entity.name = names.take(
      usual(entity),
      schema === undefined ? pascalCase(source.name) : pascalCase(schema) + usual(entity),
    )
  }
}
