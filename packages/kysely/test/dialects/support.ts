import type { Dialect } from 'kysely'
import {
  array,
  createActions,
  createSession,
  defineSchema,
  entity,
  integer,
  plan,
  type Schema,
  type Session,
} from 'varve'
import { createTables } from 'varve/kysely'
import { expect } from 'vitest'
import type { TestDatabase } from '../../../../test/support/database.js'
import type { Engine } from '../../../../test/support/engines.js'
import { intercepted } from '../../../../test/support/intercepted.js'
import { SAMPLES } from './samples.js'

export type AnyColumn = { nullable(): unknown }
export type Row = Record<string, unknown>

export const isPostgres = (engine: Engine) => engine === 'postgres' || engine === 'pglite'
export const range = (count: number) => Array.from({ length: count }, (_, at) => at)

/** The entity `Cell`, with a key `id` and a nullable `value`. */
export function cellSchema(column: AnyColumn): Schema {
  return defineSchema({
    Cell: entity('cell', { id: integer().primaryKey(), value: column.nullable() as never }),
  }) as Schema
}

/** All rows of an entity in key order, read by a new session. */
export function rowsOf({ db }: TestDatabase, schema: Schema, name: string): Promise<Row[]> {
  return db.transaction(schema, (store) => store.find(name)) as unknown as Promise<Row[]>
}

export function insert<S extends Schema>(
  { db }: TestDatabase,
  schema: S,
  name: string,
  rows: readonly Row[],
) {
  return db.commit(createSession(schema).addAll(name as never, rows as never))
}

/** Loads all rows of an entity in key order, gives each the patch at its place, and commits. */
export async function patch<S extends Schema>(
  { db }: TestDatabase,
  schema: S,
  name: string,
  patches: readonly (Row | undefined)[],
) {
  const [loaded, rows] = await db.find(createSession(schema as Schema), name)
  const edited = rows.reduce((session, row, at) => session.update(row, (patches[at] ?? {}) as never), loaded)
  return db.commit(edited as unknown as Session<S>)
}

/** Writes the values by INSERT and by UPDATE, in a batch and alone, and expects to read each back, clean. */
export async function expectRoundTrip(database: TestDatabase, schema: Schema, given: readonly unknown[]) {
  const values = [...given, null]
  const held = async () => (await rowsOf(database, schema, 'Cell')).map(({ value }) => value)
  await database.query('delete from cell')
  await insert(
    database,
    schema,
    'Cell',
    values.map((value, id) => ({ id, value })),
  )
  expect(await held()).toEqual(values)

  const [loaded, rows] = await database.db.find(createSession(schema), 'Cell')
  const same = rows.reduce((session, row, at) => session.update(row, { value: values[at] } as never), loaded)
  await database.db.close(loaded)
  expect(plan(same).steps).toEqual([])

  await patch(
    database,
    schema,
    'Cell',
    values.toReversed().map((value) => ({ value })),
  )
  expect(await held()).toEqual(values.toReversed())

  await database.query('delete from cell')
  await database.db.transaction(schema, async (store) => {
    for (const [id, value] of values.entries()) {
      await store.dispatch(createActions(schema).add('Cell', { id, value } as never))
      await store.flush()
    }
  })
  expect(await held()).toEqual(values)
  await patch(database, schema, 'Cell', [...given.map(() => undefined), { value: given[0] }])
  expect((await held()).at(-1)).toEqual(given[0])
}

/** A driver that hands over the rows of every statement in another order. */
export function shuffling(dialect: Dialect): Dialect {
  return intercepted(dialect, async (_, send) => {
    const result = await send()
    const [even, odd] = [0, 1].map((rest) => result.rows.filter((_, at) => at % 2 === rest))
    return { ...result, rows: [...odd!, ...even!.reverse()] }
  })
}

/** The round trip of every sample, as a column and as the items of an array. */
export async function expectSamples(database: TestDatabase) {
  for (const [column, values] of Object.values(SAMPLES)) {
    const cases = [
      [column, values],
      [array(column.nullable() as never), [values, [], [null], [values[0], null]]],
    ] as const
    for (const [type, some] of cases) {
      const schema = cellSchema(type)
      await createTables(database.kysely, schema)
      await expectRoundTrip(database, schema, some)
      await database.query('drop table cell')
    }
  }
}
