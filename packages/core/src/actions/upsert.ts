// Makes and checks the action of an upsert.
import { checkOptions, VarveError } from '../errors.js'
import { type Column, type Entity, type Model, namesOf, type Subtype } from '../schema/model.js'
import { uniqueOver, uniquesOver, withScope } from '../state/uniques.js'
import { isAtomic } from '../values/atomic.js'
import type { Graph, UpsertPayload } from './action.js'
import { compileAllow } from './allow.js'
import { checkNewGraph } from './check-graph.js'
import { flatten } from './flatten.js'
import { faultAt } from './paths.js'
import { expect, type Fields, list, text } from './shapes.js'

/** The columns of the key or of the unique constraint that the attributes name. They may leave out the scope. */
export function conflictColumns(entity: Entity, named: readonly string[]): readonly Column[] {
  const attributes = withScope(entity, named)
  const refuse = (code: 'invalid-option' | 'unsupported', problem: string): never => {
    const message = `Cannot upsert ${entity.name} by (${named.join(', ')}): ${problem}`
    throw new VarveError(code, message, { entity: entity.name })
  }
  for (const name of attributes) entity.columnNamed(name)
  const columns =
    uniqueOver(entity, attributes) ??
    refuse(
      'invalid-option',
      'the schema has no unique constraint over exactly these. Declare one with unique().',
    )
  if (columns === entity.key) return columns
  const [unique, other] = uniquesOver(entity, attributes)
  if (other !== undefined)
    refuse('invalid-option', 'several partial unique constraints are over these, so it names no one row.')
  if (unique!.deferrable)
    refuse('unsupported', `${unique!.name} is deferrable, so an INSERT need not meet its conflict.`)
  const inherited = entity.key.find((column) => column.foreignKeys.length > 0 && !columns.includes(column))
  if (inherited !== undefined)
    refuse('unsupported', `its key has the foreign key ${inherited.name}, which must be among these.`)
  return columns
}

export function upsertPayload(
  model: Model,
  entity: Entity,
  subtype: Subtype | undefined,
  data: readonly unknown[],
  isList: boolean,
  options: unknown = {},
): Omit<UpsertPayload, 'origin'> {
  checkOptions('upsert()', options, ['by', 'onConflict', 'allow'])
  const { by = namesOf(entity.key), onConflict = 'update', allow } = options as Fields
  const attributes: unknown[] = [by].flat()
  if (
    attributes.some((name) => typeof name !== 'string') ||
    (onConflict !== 'update' && onConflict !== 'keep')
  )
    throw new VarveError(
      'invalid-option',
      "In upsert(), by is an attribute or a list of them, and onConflict is 'update' or 'keep'.",
    )
  const columns = conflictColumns(entity, attributes as string[])
  const isRestricted = 'allow' in (options as Fields)
  if (isRestricted) checkAllowed(entity, data, isList, allow, subtype)
  const graph = flatten(model, entity, data, isList, { mode: 'new', limits: model.limits, subtype })
  if (isRestricted) refuseAtomics(entity, graph)
  return { ...graph, by: namesOf(columns), onConflict }
}

/** Nothing is read, so nothing could tell whose rows nested data names. An allow list here has only columns. */
function checkAllowed(
  entity: Entity,
  data: readonly unknown[],
  isList: boolean,
  allow: unknown,
  subtype: Subtype | undefined,
): void {
  const { fields } = compileAllow(entity, allow)
  const relation = entity.relations.find(({ name }) => fields.has(name))
  if (relation !== undefined) {
    const message = `The allow list of an upsert takes only columns, and ${entity.name}.${relation.name} is a relation. Use merge for nested data from outside.`
    throw new VarveError('invalid-option', message, { entity: entity.name, attribute: relation.name })
  }
  data.forEach((item, at) => {
    // Anything else is refused when it is flattened.
    for (const [name, value] of typeof item === 'object' ? Object.entries(item ?? {}) : []) {
      if (value === undefined || fields.has(name) || !entity.fields.has(name)) continue
      if (subtype !== undefined && name === entity.discriminator!.name) continue
      const place = isList ? { objects: [], roots: data.map((_, each) => each) } : { objects: [] }
      const problem = 'it is not in the allow list of this upsert.'
      throw faultAt(place, at, { code: 'not-allowed', entity, attribute: name, problem })
    }
  })
}

function refuseAtomics(entity: Entity, graph: Graph): void {
  graph.objects.forEach(({ values }, index) => {
    const attribute = Object.keys(values).find((name) => isAtomic(values[name]))
    const problem = 'expected a value, got an object.'
    if (attribute !== undefined)
      throw faultAt(graph, index, { code: 'invalid-value', entity, attribute, problem })
  })
}

export function checkUpsert(model: Model, payload: Fields): UpsertPayload {
  const graph = checkNewGraph(model, payload)
  const { by, onConflict } = payload
  expect(onConflict === 'update' || onConflict === 'keep', "'update' or 'keep'", onConflict)
  return { ...graph, by: list(by, text), onConflict: onConflict as UpsertPayload['onConflict'] }
}
