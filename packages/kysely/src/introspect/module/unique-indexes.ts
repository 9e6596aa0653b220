// Unique indexes that are partial or ignore case, as entries of an entity's `unique`.
import type { CatalogIndex } from '../catalog.js'
import { canDeclare, type IndexShape, type IndexTest, shapeOf } from '../index-shape.js'
import { columnOf, type MappedEntity } from './mapping.js'

/** Undefined if the schema cannot say it. */
export function mappedShape({ columns }: MappedEntity, index: CatalogIndex): IndexShape | undefined {
  const shape = shapeOf(index)
  return shape && canDeclare(shape, (name) => columns.find(({ source }) => source.name === name)?.definition)
    ? shape
    : undefined
}

export function uniqueIndexOptions(entity: MappedEntity): object[] {
  const attributes = (names: readonly string[]): string[] =>
    names.map((name) => columnOf(entity, name).attribute)
  return entity.source.indexes.flatMap((index) => {
    const shape = mappedShape(entity, index)
    if (shape === undefined) return []
    const { columns, lowered, where } = shape
    const texts = columns.filter((name) => columnOf(entity, name).definition.type.kind === 'text')
    return {
      columns: attributes(columns),
      name: index.name === [entity.source.name, ...columns, 'idx'].join('_') ? undefined : index.name,
      where: where.length === 0 ? undefined : Object.fromEntries(where.map((test) => entryOf(entity, test))),
      ignoreCase: lowered.length === 0 ? undefined : lowered.length === texts.length || attributes(lowered),
    }
  })
}

function entryOf(entity: MappedEntity, { column, values, negated }: IndexTest): [string, unknown] {
  const { attribute, definition } = columnOf(entity, column)
  const constants = values.map((value) =>
    value !== null && definition.type.kind === 'integer' ? Number(value) : value,
  )
  const test = constants.length === 1 ? constants[0] : constants
  return [attribute, negated ? { not: test } : test]
}
