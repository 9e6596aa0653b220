import { kindOf, VarveError } from '../errors.js'
import type { ColumnDefinition } from '../values/column-definition.js'
import { ColumnBuilder } from './columns.js'
import type { EntityDefinition, RelationDefinition } from './definition.js'
import { RelationBuilder } from './relations.js'

export type Fields = Readonly<
  Record<string, { readonly '~column': unknown } | { readonly '~relation': unknown }>
>

/** The builders of an entity or a subtype, as definitions. */
export function splitFields(name: string, fields: object): Pick<EntityDefinition, 'columns' | 'relations'> {
  const columns: [string, ColumnDefinition][] = []
  const relations: [string, RelationDefinition][] = []
  for (const [attribute, field] of Object.entries(fields)) {
    if (field instanceof ColumnBuilder) columns.push([attribute, field.definition])
    else if (field instanceof RelationBuilder) relations.push([attribute, field.definition])
    else {
      const fix =
        typeof field === 'function'
          ? 'Call it: text(), not text.'
          : 'Use a builder such as text() or hasMany().'
      const message = `${name}.${attribute}: expected a column or a relation, got ${kindOf(field)}. ${fix}`
      throw new VarveError('invalid-schema', message, { entity: name, attribute })
    }
  }
  return { columns: Object.fromEntries(columns), relations: Object.fromEntries(relations) }
}
