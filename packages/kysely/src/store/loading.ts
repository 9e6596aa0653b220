// The calls that read. Each assumes that the caller holds the turn.
import { refOfHandle } from '../../../core/src/actions/handles.js'
import { checkOptions, kindOf, VarveError } from '../../../core/src/errors.js'
import { type Entity, entityNamed, fieldNamed, namesOf } from '../../../core/src/schema/model.js'
import { type Shape, shapeOf } from '../../../core/src/session/include.js'
import { parseKey, parseValue } from '../../../core/src/session/keys.js'
import { readObject } from '../../../core/src/session/read.js'
import { creatorsOf } from '../../../core/src/session/session.js'
import {
  bearerOf,
  holderOf,
  identityIn,
  identityOfKey,
  isKnownMissing,
  storedKey,
} from '../../../core/src/state/identity.js'
import type { RowBatch, RowsNeed } from '../../../core/src/state/loaded.js'
import { isFresh, relatedTo } from '../../../core/src/state/members.js'
import { Needs } from '../../../core/src/state/needs.js'
import { describeObject, detailsOf, resolveRef } from '../../../core/src/state/refs.js'
import { isExpired, objectAt, type State } from '../../../core/src/state/state.js'
import { parentIn, type Tracked } from '../../../core/src/state/tracked.js'
import { codecFor } from '../../../core/src/values/codecs.js'
import type { KeyValues } from '../../../core/src/values/stored.js'
import type { Query } from '../sql/query.js'
import { FIND_OPTIONS, GET_OPTIONS, type LooseOptions, queryFrom } from './options.js'
import type { Unit } from './unit.js'

function rowsNeed(entity: Entity, keys: readonly KeyValues[]): RowsNeed {
  return { kind: 'rows', entity: entity.name, by: namesOf(entity.key), keys }
}

function slotsOf(state: State, entity: Entity, { rows }: RowBatch): number[] {
  // A listener may have taken an object out again.
  return rows.flatMap((row) => holderOf(state, entity, identityIn(row, entity.key)!)?.slot ?? [])
}

interface Level {
  readonly slots: readonly number[]
  readonly shape: Shape
}

function needsOf(state: State, levels: readonly Level[]): Needs {
  const needs = new Needs(state)
  const asked = new Set<number>()
  const askForRow = (object: Tracked): void => {
    if (
      (object.state !== 'persistent' && object.state !== 'stub') ||
      !isExpired(state, object) ||
      asked.has(object.slot)
    )
      return
    asked.add(object.slot)
    if (!isKnownMissing(state, object.entity, object.identity!)) needs.row(object)
  }
  for (const { slots, shape } of levels) {
    for (const slot of slots) {
      const object = objectAt(state, slot)
      askForRow(object)
      for (const { relation } of shape.branches) {
        const { kind, side } = relation
        if (kind !== 'belongsTo') {
          if (object.state === 'persistent' && !isFresh(state, object, side))
            needs.members(side, storedKey(object))
          continue
        }
        const parent = parentIn(object.values, side.foreignKey!)
        if (parent !== undefined && !asked.has(slot)) askForRow(objectAt(state, parent))
      }
    }
  }
  return needs
}

/** Loads what is missing or expired under some objects, level by level, and reads them. */
async function readLoaded(unit: Unit, slots: readonly number[], shape: Shape): Promise<object[]> {
  let levels: Level[] = [{ slots, shape }]
  while (levels.length > 0) {
    // An expired object must be read again before its parent is known, so a level may take two rounds.
    for (let round = 0; round < 2; round++) {
      const needs = needsOf(unit.state, levels)
      if (needs.isEmpty) break
      await unit.fetch(needs.list())
      if (
        levels.every((level) => level.shape.branches.every(({ relation }) => relation.kind !== 'belongsTo'))
      )
        break
    }
    const { state } = unit
    levels = levels.flatMap((level) =>
      level.shape.branches.flatMap(({ relation, shape: inner }) => {
        const found = new Set<number>()
        for (const slot of level.slots) {
          for (const other of relatedTo(state, objectAt(state, slot), relation))
            if (inner.branches.length > 0 || isExpired(state, other)) found.add(other.slot)
        }
        return found.size === 0 ? [] : [{ slots: [...found], shape: inner }]
      }),
    )
  }
  const { state } = unit
  return slots.map((slot) => readObject(state, objectAt(state, slot), shape))
}

export async function select(unit: Unit, query: Query): Promise<RowBatch> {
  await unit.autoflush()
  const transaction = await unit.transaction()
  transaction.hasUntrackedWork ||= query.lock !== undefined
  const batch = await transaction.use((backend) => backend.select(query))
  await unit.apply({
    type: 'varve/loaded',
    payload: { needs: [], batches: [batch], ...(query.lock && { overwrite: true }) },
  })
  return batch
}

export function readBatch(unit: Unit, entity: Entity, batch: RowBatch, shape: Shape): Promise<object[]> {
  return readLoaded(unit, slotsOf(unit.state, entity, batch), shape)
}

export async function find(unit: Unit, name: unknown, options: LooseOptions = {}): Promise<object[]> {
  checkOptions('find()', options, FIND_OPTIONS)
  const entity = entityNamed(unit.state.model, name)
  const shape = shapeOf(entity, options['include'])
  return readBatch(unit, entity, await select(unit, queryFrom(entity, options)), shape)
}

export async function get(
  unit: Unit,
  name: unknown,
  givenKey: unknown,
  options: LooseOptions = {},
): Promise<object | undefined> {
  checkOptions('get()', options, GET_OPTIONS)
  const entity = entityNamed(unit.state.model, name)
  const shape = shapeOf(entity, options['include'])
  const key = parseKey(entity, givenKey)
  let batch: RowBatch
  if (options['lock'] !== undefined || options['onLocked'] !== undefined) {
    batch = await select(unit, {
      ...queryFrom(entity, options),
      equal: entity.key.map((column, at) => [column, key[at]!]),
    })
  } else {
    const held = bearerOf(unit.state, entity, identityOfKey(entity.key, key))
    if (held !== undefined && !isExpired(unit.state, held))
      return (await readLoaded(unit, [held.slot], shape))[0]
    await unit.autoflush()
    batch = (await unit.fetch([rowsNeed(entity, [key])]))[0]!
  }
  return (await readBatch(unit, entity, batch, shape))[0]
}

export async function load(unit: Unit, given: unknown, include: unknown): Promise<object | object[]> {
  const objects = (Array.isArray(given) ? given : [given]).map((handle) =>
    resolveRef(unit.state, refOfHandle(handle)),
  )
  if (objects.length === 0) return []
  const { entity } = objects[0]!
  if (objects.some((object) => object.entity !== entity))
    throw new VarveError('invalid-value', 'load() takes objects of one entity at a time.')
  const read = await readLoaded(
    unit,
    objects.map(({ slot }) => slot),
    shapeOf(entity, include),
  )
  return Array.isArray(given) ? read : read[0]!
}

export async function refresh(
  unit: Unit,
  handle: unknown,
  attributes: readonly string[] | undefined,
): Promise<object> {
  await unit.dispatch(creatorsOf(unit.state.model).expire(handle, attributes))
  const { slot, entity } = resolveRef(unit.state, refOfHandle(handle))
  const relations = (attributes ?? []).filter((name) => fieldNamed(entity, name).field === 'relation')
  await readLoaded(unit, [slot], shapeOf(entity, Object.fromEntries(relations.map((name) => [name, true]))))
  const object = objectAt(unit.state, slot)
  if (object.wasDeleted || isExpired(unit.state, object)) {
    throw new VarveError(
      'not-found',
      `Cannot refresh ${describeObject(object)}: its row is gone.`,
      detailsOf(object),
    )
  }
  return readObject(unit.state, object, shapeOf(entity, undefined))
}

/** A column's name as CamelCasePlugin hands it out. */
function camelCased(name: string): string {
  return name.replace(/(?<!^_*)_+(.)/g, (_, letter: string) => letter.toUpperCase())
}

/** The rows give only their keys. A driver or a plugin may have bent their other values, so those are read again. */
export async function track(
  unit: Unit,
  name: unknown,
  rows: unknown,
  options: LooseOptions = {},
): Promise<object[]> {
  checkOptions('track()', options, ['include'])
  const entity = entityNamed(unit.state.model, name)
  const shape = shapeOf(entity, options['include'])
  if (!Array.isArray(rows))
    throw new VarveError('invalid-value', `track() takes an array of rows, not ${kindOf(rows)}.`)
  // A row holds a custom type in its base form.
  const baseKey = entity.key.map((column) => ({
    ...column,
    codec: codecFor({ ...column.definition, custom: [] }),
  }))
  const keys = rows.map((row: Record<string, unknown> | null) =>
    baseKey.map((column) => {
      const value = row?.[column.sqlName] ?? row?.[camelCased(column.sqlName)] ?? row?.[column.name]
      if (value !== undefined && value !== null) return parseValue(entity, column, value)
      throw new VarveError(
        'missing-value',
        `track() needs the key of each row. Select ${entity.table}.${column.sqlName} too.`,
        { entity: entity.name, attribute: column.name },
      )
    }),
  )
  if (keys.length === 0) return []
  await unit.fetch([rowsNeed(entity, keys)], true)
  const holders = keys.map((key) => holderOf(unit.state, entity, identityOfKey(entity.key, key)))
  return readLoaded(
    unit,
    holders.flatMap((holder) => (holder?.state === 'persistent' ? [holder.slot] : [])),
    shape,
  )
}
