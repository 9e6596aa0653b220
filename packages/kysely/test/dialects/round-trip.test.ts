import fc from 'fast-check'
import {
  array,
  bigint,
  boolean,
  bytes,
  createSession,
  date,
  defineSchema,
  entity,
  enumeration,
  float,
  integer,
  json,
  jsonNull,
  numeric,
  plan,
  type Schema,
  text,
  timestamp,
  timestamptz,
  uuid,
} from 'varve'
import { expect, test } from 'vitest'
import { availableEngines, testDatabase } from '../../../../test/support/database.js'
import type { Engine } from '../../../../test/support/engines.js'
import { AWKWARD_TEXT } from './samples.js'
import { type AnyColumn, insert, isPostgres, patch, rowsOf } from './support.js'

const RUNS = Number(process.env.VARVE_PROPERTY_RUNS ?? 15)
const LABELS = ['a', 'A', 'a ', "'", '\\', '😀']

const anyText = fc
  .oneof(fc.string({ unit: 'binary' }), fc.string(), fc.constantFrom(...AWKWARD_TEXT))
  .map((each) => each.replaceAll('\0', ''))
const digits = (most: number) => fc.bigInt(0n, 10n ** BigInt(most) - 1n)
const decimal = (whole: number, scale: number, pad: boolean) =>
  fc.tuple(fc.boolean(), digits(whole), digits(scale)).map(([isNegative, left, right]) => {
    const spelt = `${isNegative && left + right > 0n ? '-' : ''}${left}.${String(right).padStart(scale, '0')}`
    return pad ? spelt : spelt.replace(/\.?0*$/, '')
  })
const moment = fc
  .tuple(
    fc.date({
      min: new Date('0001-01-01T00:00:00Z'),
      max: new Date('9999-12-31T23:59:59Z'),
      noInvalidDate: true,
    }),
    fc.nat(999_999),
  )
  .map(
    ([at, micros]) =>
      at.toISOString().slice(0, 19) + `.${String(micros).padStart(6, '0')}`.replace(/\.?0*$/, ''),
  )
const { anyJson } = fc.letrec((tie) => ({
  anyJson: fc.oneof(
    { maxDepth: 3 },
    fc.constantFrom(null, true, false),
    anyText,
    fc.double({ noNaN: true, noDefaultInfinity: true }).map((each) => each + 0),
    fc.array(tie('anyJson'), { maxLength: 3 }),
    fc.dictionary(anyText, tie('anyJson'), { maxKeys: 3, noNullPrototype: true }),
  ),
}))

function typesOn(engine: Engine): Record<string, readonly [AnyColumn, fc.Arbitrary<unknown>]> {
  const floats = isPostgres(engine)
    ? fc.double()
    : fc.double({ noNaN: true, noDefaultInfinity: engine === 'mysql' }).map((each) => each + 0)
  const scalars = {
    integer: [integer(), fc.integer()],
    bigint: [bigint(), fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n)],
    numeric: [numeric(), fc.oneof(decimal(35, 30, false), decimal(8, 7, false), decimal(9, 7, false))],
    money: [numeric({ precision: 15, scale: 2 }), decimal(13, 2, true)],
    float: [float(), floats],
    boolean: [boolean(), fc.boolean()],
    text: [text(), anyText],
    uuid: [uuid(), fc.uuid()],
    date: [date(), moment.map((each) => each.slice(0, 10))],
    timestamp: [timestamp(), moment],
    timestamptz: [timestamptz(), moment.map((each) => `${each}Z`)],
    json: [json(), anyJson.map((each) => each ?? jsonNull)],
    bytes: [bytes(), fc.uint8Array()],
    label: [enumeration(LABELS), fc.constantFrom(...LABELS)],
  } as const
  const arrays = Object.entries(scalars).map(([name, [column, values]]) => [
    `${name}List`,
    [array(column.nullable() as never), fc.array(fc.option<unknown>(values), { maxLength: 4 })],
  ])
  return { ...scalars, ...Object.fromEntries(arrays) }
}

test.each(availableEngines())(
  'every value of every column type survives an insert and an update on %s',
  async (engine) => {
    const types = Object.entries(typesOn(engine))
    const columns = Object.fromEntries(types.map(([name, [column]]) => [name, column.nullable() as never]))
    const schema = defineSchema({
      Wide: entity('wide', { id: integer().primaryKey(), ...columns }),
    }) as Schema
    const model = Object.fromEntries(types.map(([name, [, values]]) => [name, fc.option(values)]))
    const rowAndPatch = fc.tuple(
      fc.record(model, { noNullPrototype: true }),
      fc.record(model, { requiredKeys: [], noNullPrototype: true }),
    )
    const database = await testDatabase(schema, { engine })

    const property = fc.asyncProperty(
      fc.array(rowAndPatch, { minLength: 1, maxLength: 6 }),
      async (pairs) => {
        await database.query('delete from wide')
        const rows = pairs.map(([row], id) => ({ id, ...row }))
        await insert(database, schema, 'Wide', rows)
        expect(await rowsOf(database, schema, 'Wide')).toEqual(rows)

        await patch(
          database,
          schema,
          'Wide',
          pairs.map(([, change]) => change),
        )
        const [loaded, read] = await database.db.find(createSession(schema), 'Wide')
        await database.db.close(loaded)
        const expected = rows.map((row, at) => ({ ...row, ...pairs[at]![1] }))
        expect(read).toEqual(expected)
        expect(
          plan(read.reduce((session, row, at) => session.update(row, expected[at] as never), loaded)).steps,
        ).toEqual([])
      },
    )
    await fc.assert(property, { numRuns: RUNS, seed: 5, endOnFailure: true })
  },
  Math.max(120_000, RUNS * 1000),
)
