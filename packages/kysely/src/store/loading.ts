// The calls that read. Each assumes that the caller holds the turn.
import { VarveError } from 'varve'
import {
  builtInCodec,
  checkOptions,
  creatorsOf,
  type Entity,
  type KeyValues,
  kindOf,
  namesOf,
  type Need,
  parseKey,
  parseValue,
  Reading,
  type RowBatch,
} from '#core'
import type { Query } from '../sql/query.js'
import type { Dispatcher } from './dispatcher.js'
import { FIND_OPTIONS, GET_OPTIONS, type LooseOptions, queryFrom } from './options.js'

function rowsNeed(entity: Entity, keys: readonly KeyValues[]): Need {
  return { kind: 'rows', entity: entity.name, by: namesOf(entity.key), keys }
}

export async function select(dispatcher: Dispatcher, query: Query): Promise<RowBatch> {
  await dispatcher.autoflush()
  const transaction = await dispatcher.transaction()
  transaction.hasUntrackedWork ||= query.lock !== undefined
  const batch = await transaction.use((backend) => backend.select(query))
  await dispatcher.report({
    type: 'varve/loaded',
    payload: { needs: [], batches: [batch], ...(query.lock && { overwrite: true }) },
  })
  return batch
}

export async function find(
  dispatcher: Dispatcher,
  name: unknown,
  options: LooseOptions = {},
): Promise<object[]> {
  checkOptions('find()', options, FIND_OPTIONS)
  const reading = new Reading(dispatcher.session, name, options['include'])
  const batch = await select(dispatcher, queryFrom(reading.entity, options))
  return dispatcher.load(reading.ofRows(dispatcher.session, batch))
}

export async function get(
  dispatcher: Dispatcher,
  name: unknown,
  givenKey: unknown,
  options: LooseOptions = {},
): Promise<object | undefined> {
  checkOptions('get()', options, GET_OPTIONS)
  const reading = new Reading(dispatcher.session, name, options['include'])
  const { entity } = reading
  const key = parseKey(entity, givenKey)
  let batch: RowBatch
  if (options['lock'] !== undefined || options['onLocked'] !== undefined) {
    batch = await select(dispatcher, {
      ...queryFrom(entity, options),
      equal: entity.key.map((column, at) => [column, key[at]!]),
    })
  } else {
    const held = reading.ofHeld(dispatcher.session, key)
    if (held !== undefined) return (await dispatcher.load(held))[0]
    await dispatcher.autoflush()
    batch = (await dispatcher.fetch([rowsNeed(entity, [key])]))[0]!
  }
  return (await dispatcher.load(reading.ofRows(dispatcher.session, batch)))[0]
}

export async function load(
  dispatcher: Dispatcher,
  given: unknown,
  include: unknown,
): Promise<object | object[]> {
  const isList = Array.isArray(given)
  const objects = await dispatcher.load(
    Reading.ofHandles(dispatcher.session, isList ? given : [given], include),
  )
  return isList ? objects : objects[0]!
}

export async function refresh(
  dispatcher: Dispatcher,
  handle: unknown,
  attributes: readonly string[] | undefined,
): Promise<object> {
  await dispatcher.dispatch(creatorsOf(dispatcher.model).expire(handle, attributes))
  return (await dispatcher.load(Reading.ofExpired(dispatcher.session, handle, attributes)))[0]!
}

/** A column's name as CamelCasePlugin hands it out. */
function camelCased(name: string): string {
  return name.replace(/(?<!^_*)_+(.)/g, (_, letter: string) => letter.toUpperCase())
}

/** The rows give only their keys. A driver or a plugin may have bent their other values, so those are read again. */
export async function track(
  dispatcher: Dispatcher,
  name: unknown,
  rows: unknown,
  options: LooseOptions = {},
): Promise<object[]> {
  checkOptions('track()', options, ['include'])
  const reading = new Reading(dispatcher.session, name, options['include'])
  const { entity } = reading
  if (!Array.isArray(rows))
    throw new VarveError('invalid-value', `track() takes an array of rows, not ${kindOf(rows)}.`)
  // A row holds a custom type in its base form.
  const baseKey = entity.key.map((column) => ({
    ...column,
    codec: builtInCodec(column.definition),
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
  await dispatcher.fetch([rowsNeed(entity, keys)], true)
  return dispatcher.load(reading.ofKeys(dispatcher.session, keys))
}
