import {
  belongsTo,
  defineSchema,
  entity,
  hasMany,
  hasOne,
  integer,
  manyToMany,
  type Schema,
  text,
} from 'varve'
import type { Mapping } from './format.js'

const BUILDERS = { manyToOne: belongsTo, oneToMany: hasMany, oneToOne: hasOne, manyToMany }

export function schemaOf({ entities }: Mapping): Schema {
  const built = Object.entries(entities).map(
    ([name, { table, foreignKeys, relations, legacyIsOrphan = false }]) => {
      const columns = Object.entries(foreignKeys).map(([column, { nullable }]) => [
        column,
        (nullable ? integer().nullable() : integer()).column(column),
      ])
      const links = Object.entries(relations).map(([attribute, { kind, target, ...options }]) => [
        attribute,
        (BUILDERS[kind] as typeof hasOne)(target, options as never),
      ])
      const fields = {
        id: integer().primaryKey(),
        name: text().nullable(),
        ...Object.fromEntries([...columns, ...links]),
      }
      return [name, entity(table, fields, { legacyIsOrphan })]
    },
  )
  return defineSchema(Object.fromEntries(built))
}
