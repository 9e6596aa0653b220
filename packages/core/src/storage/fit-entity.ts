// Compares an entity as a stored session describes it with the entity of today's schema.
import { expect, fields, list, text } from '../actions/shapes.js'
import { schemaMismatch } from '../actions/stored-format.js'
import { quoteName } from '../errors.js'
import type { Column, Entity, ForeignKey, Model } from '../schema/model.js'
import { referenceName, SESSION, storedEntity } from './session-format.js'

/** An entity, and what it has gained and lost in ways that do no harm. */
export interface FittedEntity {
  readonly entity: Entity
  readonly addedColumns: readonly Column[]
  readonly addedKeys: readonly ForeignKey[]
  readonly droppedReferences: readonly string[]
}

export function fitEntity(model: Model, name: string, description: unknown): FittedEntity {
  const refuse = (problem: string, attribute?: string): never => {
    throw schemaMismatch(SESSION, problem, { entity: name, attribute })
  }
  const then = fields(description)
  const entity = model.entityByName.get(name) ?? refuse(`there is no entity ${quoteName(name)}`)
  const now = storedEntity(entity)
  const compare = (what: string, old: unknown, current: string | undefined, attribute?: string): void => {
    if (old === current) return
    const [was, is] = [old, current].map((value) => (value === undefined ? 'none' : quoteName(text(value))))
    refuse(
      `the ${what} of ${attribute === undefined ? name : `${name}.${attribute}`} was ${was} and is now ${is}`,
      attribute,
    )
  }
  compare('table', text(then['table']), now.table)
  compare('database schema', then['schema'], now.schema)
  compare('key', list(then['key'], text).sort().join(', '), now.key.toSorted().join(', '))
  compare('version column', then['version'], now.version)
  // Without it, a marked object would go for good.
  if (then['softDelete'] !== undefined) compare('softDelete column', then['softDelete'], now.softDelete)

  const columns = fields(then['columns'])
  for (const [attribute, column] of Object.entries(columns)) {
    if (!Object.hasOwn(now.columns, attribute))
      refuse(`${name} has no column ${quoteName(attribute)}`, attribute)
    compare('type', text(fields(column)['type']), now.columns[attribute]!.type, attribute)
    compare('column name', text(fields(column)['name']), now.columns[attribute]!.name, attribute)
  }
  const addedColumns = entity.columns.filter((column) => !Object.hasOwn(columns, column.name))
  for (const {
    name: attribute,
    nullable,
    databaseDefault,
    constantDefault,
    makeDefault,
    isKey,
    subtypes,
  } of addedColumns) {
    expect(!isKey, `a description of ${name}.${attribute}`, undefined)
    if (
      !nullable &&
      !subtypes &&
      !databaseDefault &&
      constantDefault === undefined &&
      makeDefault === undefined
    )
      refuse(`${name}.${attribute} is new, and is neither nullable nor has a default`, attribute)
  }
  const references = list(then['references'], text)
  return {
    entity,
    addedColumns,
    addedKeys: entity.foreignKeys.filter((key) => !references.includes(referenceName(key))),
    droppedReferences: references.filter((reference) => !now.references.includes(reference)),
  }
}
