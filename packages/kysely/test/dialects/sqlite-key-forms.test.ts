import {
  createActions,
  date,
  defineSchema,
  entity,
  hasMany,
  integer,
  timestamp,
  timestamptz,
  uuid,
} from 'varve'
import { describe, expect, test } from 'vitest'
import { testDatabase } from '../../../../test/support/database.js'
import { failureOf } from '../../../../test/support/refusals.js'
import { range } from './support.js'

const id = (start: string) => `${start}-0000-4000-8000-00000000abcd`
const KINDS = {
  uuid: [
    uuid(),
    [id('a0000000').toUpperCase(), id('b0000000'), id('c0000000').toUpperCase(), id('0000000d')],
  ],
  date: [date(), ['2024-03-10', '2024-03-11 00:00:00', '2024-03-12T00:00:00.000Z', '2024-03-13T00:00:00']],
  timestamp: [
    timestamp(),
    [
      '2024-03-10',
      '2024-03-10T09:30',
      '2024-03-10 09:30:10',
      '2024-03-10T09:30:10.500',
      '2024-03-10 09:30:10.500100',
    ],
  ],
  timestamptz: [
    timestamptz(),
    [
      '2024-03-10T09:30:00.000Z',
      '2024-03-10 09:30:00.0001',
      '2024-03-10T09:30:01Z',
      '2024-03-10 09:30:02.250000+00:00',
    ],
  ],
} as const

async function tables(kind: keyof typeof KINDS, texts: readonly string[] = KINDS[kind][1]) {
  const key = KINDS[kind][0] as ReturnType<typeof uuid>
  const schema = defineSchema({
    Parent: entity({
      key: key.primaryKey(),
      place: integer(),
      children: hasMany('Child', { foreignKey: 'parentKey', cascade: ['all'] }),
    }),
    Child: entity({ parentKey: key.primaryKey(), place: integer().primaryKey() }),
  })
  const database = await testDatabase(schema, { engine: 'sqlite' })
  const rows = texts.map((text, place) => `('${text}', ${place})`).join(', ')
  for (const table of ['parent', 'child']) await database.query(`insert into ${table} values ${rows}`)
  return { ...database, schema, actions: createActions(schema), count: texts.length }
}

describe.each(Object.keys(KINDS) as (keyof typeof KINDS)[])("a %s key in another program's form", (kind) => {
  test('is found by key, with its children, and is written', async () => {
    const { db, query, schema, actions, count } = await tables(kind)
    const all = await db.transaction(schema, (store) => store.find('Parent', { orderBy: 'place' }))
    for (const { key, place } of all) {
      await db.transaction(schema, async (store) => {
        const children = [{ parentKey: key, place }]
        expect(await store.get('Child', children[0]!)).toEqual(children[0])
        expect(await store.get('Parent', key, { include: { children: true } })).toEqual({
          key,
          place,
          children,
        })
        expect(await store.find('Parent', { where: { key } })).toEqual([{ key, place }])
        await store.dispatch(actions.merge('Parent', { key, place: place + 10 }))
      })
    }
    expect(await query('select key, place from parent order by place')).toEqual(
      range(count).map((at) => ({ key: KINDS[kind][1][at], place: at + 10 })),
    )
  })

  test.each([false, true])('is streamed once, with deletes on the way: %s', async (deletes) => {
    const { db, query, schema, actions, count } = await tables(kind)
    const places: number[] = []
    await db.transaction(schema, async (store) => {
      for await (const [parent] of store.stream('Parent', { batchSize: 1 })) {
        if (places.push(parent!.place) > count) break
        if (deletes) await store.dispatch(actions.delete(parent!))
      }
    })
    expect(places.sort()).toEqual(range(count))
    expect(await query('select * from child')).toHaveLength(deletes ? 0 : count)
  })
})

test.each([
  ['uuid', id('A0000000')],
  ['timestamptz', '2024-03-10T09:30:00+02:00'],
  ['timestamp', '2024-03-10 09:30:00.50'],
] as const)('a %s key in a form that no search would find is refused: %s', async (kind, text) => {
  const { db, schema } = await tables(kind, [text])
  const error = await failureOf(db.transaction(schema, (store) => store.find('Parent')))
  expect(error).toMatchObject({ code: 'schema-mismatch', entity: 'Parent', attribute: 'key' })
  expect(error.message).toContain(text)
})

test('many keys are found and written through the index', async () => {
  const times = range(8000).map((at) => new Date(at * 1000).toISOString())
  const { db, query, schema, actions } = await tables('timestamptz', times)
  await db.transaction(schema, async (store) => {
    const all = await store.find('Parent', { include: { children: true } })
    expect(all.every(({ children }) => children.length === 1)).toBe(true)
    await store.dispatch(actions.batch(all.map((parent) => actions.update(parent, { place: -1 }))))
  })
  expect(await query('select distinct place from parent')).toEqual([{ place: -1 }])
})
