import { type ColumnDefinition, type Entity, quoteName } from '#core'
import type { Unique } from '../sql/unique-index.js'
import { type CatalogTable, sameNames } from './catalog.js'
import type { Finding } from './difference.js'
import { canDeclare, type IndexShape, shapeOf, signatureOf } from './index-shape.js'

function declaredShape({ columns, lowered, where }: Unique): IndexShape {
  return {
    columns: columns.map(({ sqlName }) => sqlName),
    lowered: lowered.map(({ sqlName }) => sqlName),
    where: where.map(({ column, values, negated }) => ({
      column: column.sqlName,
      values: values.map((value) => (value === null || typeof value === 'boolean' ? value : String(value))),
      negated,
    })),
  }
}

/** How a table's unique indexes that are partial or ignore case differ from those of its entity. */
export function* compareIndexes(entity: Entity, table: CatalogTable): Generator<Finding> {
  const declared = new Map(entity.uniques.map((unique) => [signatureOf(declaredShape(unique)), unique]))
  const definitionOf = (name: string): ColumnDefinition | undefined =>
    entity.columns.find(({ sqlName, readOnly }) => sqlName === name && !readOnly)?.definition
  const found = new Set<Unique | undefined>()
  for (const index of table.indexes) {
    const shape = shapeOf(index)
    if (shape === undefined) {
      // What cannot be read is taken on trust.
      if (index.oddity === 'partial' || index.oddity === 'expression')
        found.add(entity.uniques.find(({ name }) => name === index.name))
      continue
    }
    const unique = declared.get(signatureOf(shape))
    found.add(unique)
    // Writes that are ordered around all rows are ordered around some.
    const isImplied = [
      entity.key,
      ...entity.uniques.flatMap(({ isPlain, columns }) => (isPlain ? [columns] : [])),
    ].some((columns) =>
      sameNames(
        columns.map(({ sqlName }) => sqlName),
        shape.columns,
      ),
    )
    if (unique !== undefined || isImplied || !canDeclare(shape, definitionOf)) continue
    const message = `the unique index ${quoteName(index.name)} over (${shape.columns.join(', ')}) is not in the schema, so writes are not ordered around it. Declare it with unique, and its where or ignoreCase.`
    yield { code: 'unique-mismatch', constraint: index.name, message }
  }
  for (const unique of declared.values()) {
    if (unique.isPlain || unique.assumed || found.has(unique)) continue
    const message = `no unique index over (${declaredShape(unique).columns.join(', ')}) has the where and ignoreCase of ${quoteName(unique.name)}, so a search by it may find several rows. Create it, or correct the schema.`
    yield { code: 'unique-mismatch', constraint: unique.name, message }
  }
}
