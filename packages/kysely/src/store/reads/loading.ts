// The calls that read. Each assumes that the caller holds the turn.
import { VarveError } from 'varve'
import {
  builtInCodec,
  checkOptions,
  creatorsOf,
  describeKey,
  type Entity,
  type KeyValues,
  kindOf,
  namesOf,
  type Need,
  Reading,
  type RowBatch,
} from '#core'
import { allRows, columnIn, ofSubtype, type Query, rowOf } from '../../sql/terms.js'
import type { LooseOptions } from '../options.js'
import { noteFoundRows } from './found-rows.js'
import { Level } from './levels.js'
import { QueryParser } from './query-parser.js'
import type { ReadTurn } from './turn.js'
import { ValueReader } from './values.js'

const GET_OPTIONS = ['include', 'lock', 'onLocked', 'withDeleted']
export const FILTER_OPTIONS = [...GET_OPTIONS, 'where']
const FIND_OPTIONS = [...FILTER_OPTIONS, 'orderBy', 'limit', 'offset', 'after']

/** The options of a read, checked. */
export interface Request {
  readonly level: Level
  readonly query: Query
}

function rowsNeed({ entity, hidden }: Reading, keys: readonly KeyValues[]): Need {
  const included = hidden.length > 0 && { hidden: namesOf(hidden).sort(), included: true }
  return { kind: 'rows', entity: entity.name, by: namesOf(entity.key), keys, ...included }
}

/** Options that name an object are read again after the autoflush, which may give it its key. */
export async function requestOf(
  turn: ReadTurn,
  name: unknown,
  options: LooseOptions,
  isByHandle = false,
): Promise<Request> {
  const { withDeleted = false } = options
  if (typeof withDeleted !== 'boolean')
    throw new VarveError('invalid-option', 'withDeleted is true or false.')
  const { model } = turn
  const row = ofSubtype(
    rowOf(model.entityNamed(name), withDeleted || isByHandle, withDeleted),
    model.subtypeByName.get(name as string),
  )
  const named: { entity: Entity; hasRow: boolean }[] = []
  const parser = new QueryParser((entity, given) => {
    const key = Reading.keyOf(turn.session, entity, given)
    if (key !== undefined) named.push({ entity, hasRow: key !== 'no row' })
    return key === 'no row' ? entity.key.map(() => null) : key
  }, turn.dispatcher.isStrict())
  const parse = (): Request => {
    named.length = 0
    return {
      level: new Level(row, options['include'], turn.session, parser),
      query: parser.query(row, options),
    }
  }
  let request = parse()
  if (named.length === 0) return request
  const before = turn.session
  await turn.autoflush()
  if (turn.session !== before) request = parse()
  const entity = named.find(({ hasRow }) => !hasRow)?.entity.name
  if (entity === undefined) return request
  const message = `This read names a ${entity} that has no row. Add it and flush first.`
  throw new VarveError('not-persisted', message, { entity })
}

/** The objects of rows that the session has taken in. */
export function readRows(
  turn: ReadTurn,
  level: Level,
  batch: RowBatch,
  reader = new ValueReader(turn),
): Promise<object[]> {
  return reader.read(level, (reading) => reading.ofRows(turn.session, batch))
}

/** Reads the row that a page starts after, unless the caller has given all that decides its place. */
async function withStart(turn: ReadTurn, query: Query): Promise<Query> {
  const { entity, row, orderBy, afterRow } = query
  if (afterRow === undefined) return query
  const columns = orderBy.map(({ term }) => columnIn(row, term))
  if (columns.every((column) => column !== undefined && afterRow.has(column))) return query
  const key = entity.key.map((column) => afterRow.get(column)!)
  const start = await turn.select({ ...allRows({ ...row, withDeleted: true }), keys: [key] })
  const [stored] = start.batch.rows
  if (stored === undefined) {
    const message = `The page was to start after ${describeKey(entity.name, key)}, which does not exist, so its place in the order is not known.`
    throw new VarveError('not-found', message, { entity: entity.name, key })
  }
  // A hidden column stays in the database, where the page's own statement finds it.
  const values = columns.flatMap((column) =>
    column && !column.isHidden ? [[column, stored[column.index]!] as const] : [],
  )
  return { ...query, afterRow: new Map([...values, ...afterRow]) }
}

async function findPage(
  turn: ReadTurn,
  { level, query }: Request,
): Promise<{ items: object[]; total: number | undefined }> {
  const reader = new ValueReader(turn)
  const { batch, total } = await reader.select(level, await withStart(turn, query))
  const items = await readRows(turn, level, batch, reader)
  if (query.limit !== undefined && query.orderBy.length > 0) noteFoundRows(query.entity, items, batch)
  return { items, total }
}

export async function find(turn: ReadTurn, name: unknown, options: LooseOptions = {}): Promise<object[]> {
  checkOptions('find()', options, FIND_OPTIONS)
  return (await findPage(turn, await requestOf(turn, name, options))).items
}

export async function page(turn: ReadTurn, name: unknown, options: LooseOptions = {}): Promise<object> {
  checkOptions('page()', options, FIND_OPTIONS)
  const { level, query } = await requestOf(turn, name, options)
  return findPage(turn, { level, query: { ...query, withTotal: true } })
}

export async function count(turn: ReadTurn, name: unknown, options: LooseOptions = {}): Promise<number> {
  checkOptions('count()', options, ['where', 'withDeleted'])
  const { query } = await requestOf(turn, name, options)
  return (await turn.select({ ...query, limit: 0, withTotal: true })).total!
}

export async function findOne(
  turn: ReadTurn,
  name: unknown,
  options: LooseOptions = {},
  call = 'findOne()',
): Promise<object | undefined> {
  checkOptions(call, options, FILTER_OPTIONS)
  const { level, query } = await requestOf(turn, name, options)
  const reader = new ValueReader(turn)
  const { batch } = await reader.select(level, { ...query, limit: 2 })
  if (batch.rows.length < 2) return (await readRows(turn, level, batch, reader))[0]
  const entity = query.entity.name
  const message = `${call} found several rows of ${entity}. Narrow the condition, or use find with orderBy and limit: 1.`
  throw new VarveError('multiple-found', message, { entity })
}

export async function findOneOrThrow(turn: ReadTurn, name: unknown, options?: LooseOptions): Promise<object> {
  const found = await findOne(turn, name, options, 'findOneOrThrow()')
  if (found !== undefined) return found
  const entity = name as string
  throw new VarveError('not-found', `No ${entity} matches the condition.`, { entity })
}

export async function get(
  turn: ReadTurn,
  name: unknown,
  givenKey: unknown,
  options: LooseOptions = {},
  call = 'get()',
): Promise<object | undefined> {
  checkOptions(call, options, GET_OPTIONS)
  const { level, query } = await requestOf(turn, name, options)
  const { entity, lock } = query
  const key = entity.parseKey(givenKey)
  const reader = new ValueReader(turn)
  const held = (reading: Reading): ReturnType<Reading['ofHeld']> => reading.ofHeld(turn.session, key)
  if (lock !== undefined || level.carried().length > 0) {
    const { batch } = await reader.select(level, {
      ...query,
      equal: entity.key.map((column, at) => [column, key[at]!]),
    })
    return (await readRows(turn, level, batch, reader))[0]
  }
  if (level.reading.isDerived || turn.awaitsFlush) await turn.autoflush()
  if (held(level.reading) !== undefined) return (await reader.read(level, (reading) => held(reading)!))[0]
  await turn.autoflush()
  const [batch] = await turn.fetch([rowsNeed(level.reading, [key])], level.earlyReading)
  return (await readRows(turn, level, batch!, reader))[0]
}

export async function getOrThrow(
  turn: ReadTurn,
  name: unknown,
  givenKey: unknown,
  options?: LooseOptions,
): Promise<object> {
  const found = await get(turn, name, givenKey, options, 'getOrThrow()')
  if (found !== undefined) return found
  const entity = turn.model.entityNamed(name)
  const key = entity.parseKey(givenKey)
  throw new VarveError('not-found', `There is no ${describeKey(name as string, key)}.`, {
    entity: entity.name,
    key,
  })
}

export async function load(turn: ReadTurn, given: unknown, include: unknown): Promise<object | object[]> {
  const handles: readonly unknown[] = Array.isArray(given) ? given : [given]
  const entity = Reading.entityOf(turn.session, handles)
  if (entity === undefined) return []
  const { level } = await requestOf(turn, entity.name, { include }, true)
  if (level.reading.isDerived || turn.awaitsFlush) await turn.autoflush()
  const objects = await new ValueReader(turn).read(level, (reading) =>
    reading.ofHandles(turn.session, handles),
  )
  return Array.isArray(given) ? objects : objects[0]!
}

export async function refresh(
  turn: ReadTurn,
  handle: unknown,
  attributes: readonly string[] | undefined,
): Promise<object> {
  await turn.dispatcher.dispatch(creatorsOf(turn.model).expire(handle, attributes))
  return (await turn.load(Reading.ofExpired(turn.session, handle, attributes)))[0]!
}

/** A column's name as CamelCasePlugin hands it out. */
function camelCased(name: string): string {
  return name.replace(/(?<!^_*)_+(.)/g, (_, letter: string) => letter.toUpperCase())
}

/** The rows give only their keys. A driver or a plugin may have bent their other values, so those are read again. */
export async function track(
  turn: ReadTurn,
  name: unknown,
  rows: unknown,
  options: LooseOptions = {},
): Promise<object[]> {
  checkOptions('track()', options, ['include', 'withDeleted'])
  const { level } = await requestOf(turn, name, options)
  const { entity } = level.row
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
      if (value !== undefined && value !== null) return entity.parseValue(column, value)
      throw new VarveError(
        'missing-value',
        `track() needs the key of each row. Select ${entity.table}.${column.sqlName} too.`,
        { entity: entity.name, attribute: column.name },
      )
    }),
  )
  if (keys.length === 0) return []
  if (level.reading.isDerived) await turn.autoflush()
  await turn.fetch([rowsNeed(level.reading, keys)], level.earlyReading, true)
  return new ValueReader(turn).read(level, (reading) => reading.ofKeys(turn.session, keys))
}
