// Checks a change set against a schema, which may be a later one than it was written with.
import { quoteName, VarveError } from '../errors.js'
import { identityOfKey } from '../schema/keys.js'
import { type Column, type Entity, type Model, namesOf } from '../schema/model.js'
import { describeKey } from '../state/identity.js'
import { type KeyValues, Mismatch, sameValue } from '../values/stored.js'
import { parseValid } from '../values/validation.js'
import {
  CHANGES,
  type ChangeSet,
  changeSetOf,
  readChanges,
  type RowChange,
  type RowValues,
} from './change-set.js'
import { faultAt } from './paths.js'
import { schemaMismatch } from './stored-format.js'

export function keyOfRow(entity: Entity, row: RowValues): KeyValues {
  return entity.key.map(({ name }) => row[name]!)
}

/** Equal for equal keys of one entity. */
export function rowName(entity: Entity, key: KeyValues): string {
  return `${entity.name}#${identityOfKey(entity.key, key)}`
}

function fitEntity(model: Model, name: string): Entity {
  const entity = model.entityByName.get(name)
  if (entity !== undefined) return entity
  throw schemaMismatch(CHANGES, `there is no entity ${quoteName(name)}`, { entity: name })
}

function fitValues(entity: Entity, values: RowValues): RowValues {
  const fitted = Object.entries(values).map(([attribute, value]) => {
    const column = entity.fields.get(attribute)
    const details = { entity: entity.name, attribute }
    if (column?.field !== 'column')
      throw schemaMismatch(CHANGES, `${entity.name} has no column ${quoteName(attribute)}`, details)
    try {
      return [attribute, value === null && !column.isKey ? null : column.codec.revive(value)] as const
    } catch (error) {
      if (!(error instanceof Mismatch)) throw error
      throw schemaMismatch(CHANGES, `${entity.name}.${attribute} ${error.reason}`, details)
    }
  })
  return Object.fromEntries(fitted)
}

function fitKey(entity: Entity, key: RowValues): RowValues {
  const names = namesOf(entity.key)
  if (Object.keys(key).length === names.length && names.every((name) => Object.hasOwn(key, name)))
    return fitValues(entity, key)
  throw schemaMismatch(CHANGES, `the key of ${entity.name} is now (${names.join(', ')})`, {
    entity: entity.name,
  })
}

/** A change set is exact, so each value that it changes must be one that the validators leave as it is. */
function checkValid(entity: Entity, before: RowValues | null, after: RowValues | null): void {
  for (const { name, codec, definition } of entity.columns) {
    const [value, old] = [after?.[name] ?? null, before?.[name] ?? null]
    if (definition.validators === undefined || value === null || sameValue(codec, value, old)) continue
    const asRead = codec.read === undefined ? value : codec.read(value)
    try {
      if (!sameValue(codec, codec.parse(asRead), parseValid(definition.validators, codec, asRead)))
        throw new Mismatch('its validator would change the value')
    } catch (error) {
      if (!(error instanceof Mismatch)) throw error
      const { code, reason, cause, inside } = error
      const key = keyOfRow(entity, after!)
      throw faultAt({ objects: [] }, 0, {
        code,
        entity,
        attribute: name,
        key,
        problem: `${reason}.`,
        cause,
        inside,
      })
    }
  }
}

/** Applying it would silently skip the write of a hidden column whose value it leaves out. */
function checkWhole(entity: Entity, { after, hidden = [] }: RowChange): void {
  const isLacking = ({ name, onWrite }: Column): boolean =>
    after !== null && hidden.includes(name) && !Object.hasOwn(after, name) && onWrite === undefined
  const attribute = entity.columns.find(isLacking)?.name
  if (attribute === undefined) return
  const message = `The change set writes ${entity.name}.${attribute}, which is hidden, and does not hold its value. Make the edit by hand. A change set holds it where the row was read with include: { ${attribute}: true }.`
  throw new VarveError('unsupported', message, { entity: entity.name, attribute })
}

export function fitChanges(model: Model, given: unknown): ChangeSet {
  const { rows, links } = readChanges(given, model.limits.objects)
  const seen = new Set<string>()
  const fitRow = (entity: Entity, side: string, values: RowValues | null): RowValues | null => {
    if (values === null) return null
    const row = fitValues(entity, values)
    const key = keyOfRow(entity, row)
    if (seen.size < seen.add(`${side} ${rowName(entity, key)}`).size) return row
    const message = `The change set cannot be read: it has ${describeKey(entity.name, key)} twice.`
    throw new VarveError('invalid-format', message, { entity: entity.name, key })
  }
  return changeSetOf(
    rows.map((row) => {
      const entity = fitEntity(model, row.entity)
      const key = fitKey(entity, row.key)
      const [before, after] = [fitRow(entity, 'before', row.before), fitRow(entity, 'after', row.after)]
      checkValid(entity, before, after)
      checkWhole(entity, row)
      return { entity: entity.name, key, before, after }
    }),
    links.map((link) => {
      const entity = fitEntity(model, link.entity)
      const relation = entity.fields.get(link.relation)
      if (relation?.field !== 'relation' || relation.kind !== 'manyToMany') {
        const problem = `${entity.name} has no many-to-many relation ${quoteName(link.relation)}`
        throw schemaMismatch(CHANGES, problem, { entity: entity.name, attribute: link.relation })
      }
      return { ...link, key: fitKey(entity, link.key), targetKey: fitKey(relation.target, link.targetKey) }
    }),
  )
}
