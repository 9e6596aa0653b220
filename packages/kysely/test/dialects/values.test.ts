import {
  array,
  belongsTo,
  bigint,
  bytes,
  createSession,
  custom,
  date,
  defineSchema,
  entity,
  float,
  hasMany,
  integer,
  json,
  jsonNull,
  manyToMany,
  numeric,
  plan,
  ref,
  type Schema,
  text,
  timestamp,
  timestamptz,
  uuid,
} from 'varve'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { availableEngines, testDatabase } from '../../../../test/support/database.js'
import { failureOf } from '../../../../test/support/refusals.js'
import { SAMPLES } from './samples.js'
import { cellSchema, expectRoundTrip, expectSamples, insert, isPostgres, patch, rowsOf } from './support.js'
import { createTables } from 'varve/kysely'

describe.each(availableEngines())('values on %s', (engine) => {
  test('every type comes back exactly, alone and as the items of an array', async () => {
    await expectSamples(await testDatabase(undefined, { engine }))
  })

  test('an array of arrays keeps its shape', async () => {
    const schema = cellSchema(array(array(integer())))
    await expectRoundTrip(await testDatabase(schema, { engine }), schema, [
      [
        [1, 2],
        [3, 4],
      ],
      [[5]],
      [],
    ])
  })

  test('a custom codec sees exact values', async () => {
    const cents = custom(numeric({ precision: 30, scale: 2 }), {
      encode: (value: bigint) => `${value}e-2`,
      decode: (held) => BigInt(held.replace('.', '')),
    })
    const schema = cellSchema(cents)
    await expectRoundTrip(await testDatabase(schema, { engine }), schema, [150n, -1n, 10n ** 29n + 1n])
  })

  test.each(['Asia/Tokyo', 'America/Los_Angeles'])(
    'dates do not move when the process runs in %s',
    async (zone) => {
      vi.stubEnv('TZ', zone)
      onTestFinished(() => void vi.unstubAllEnvs())
      expect(new Date(0).getHours()).not.toBe(0)
      const database = await testDatabase(undefined, { engine })
      for (const [column, values] of [SAMPLES.date, SAMPLES.timestamp, SAMPLES.timestamptz]) {
        await createTables(database.kysely, cellSchema(column))
        await expectRoundTrip(database, cellSchema(column), values)
        await database.query('drop table cell')
      }
    },
  )

  test('keys of every type find, change and delete their own row', async () => {
    const database = await testDatabase(undefined, { engine })
    const keys = [
      [
        timestamptz(),
        ['2024-03-10T09:30:00.345001Z', '2024-03-10T09:30:00.345002Z', '2024-03-10T09:30:00.345003Z'],
      ],
      [bigint(), [9007199254740992n, 9007199254740993n, 9007199254740994n]],
      [numeric(), ['0.1', '0.10000000000000000001', '0.10000000000000000002']],
      [text(), ['', 'a', 'a ', 'A', 'á', "'"]],
      [bytes(), [Uint8Array.of(0), Uint8Array.of(0, 0), Uint8Array.of(0x5c)]],
      [
        uuid(),
        [
          '00000000-0000-4000-8000-00000000000a',
          '00000000-0000-4000-8000-00000000000b',
          'f0000000-0000-4000-8000-00000000000b',
        ],
      ],
    ] as const
    for (const [column, ids] of keys) {
      const schema = defineSchema({
        Cell: entity('cell', { id: column.primaryKey(), value: integer() }),
      }) as Schema
      await createTables(database.kysely, schema)
      await insert(
        database,
        schema,
        'Cell',
        ids.map((id, value) => ({ id, value })),
      )
      const before = await rowsOf(database, schema, 'Cell')
      await patch(
        database,
        schema,
        'Cell',
        before.map(({ value }) => ({ value: Number(value) + 10 })),
      )
      for (const [at, id] of ids.entries())
        expect(await database.db.transaction(schema, (store) => store.get('Cell', id as never))).toEqual({
          id,
          value: at + 10,
        })
      const [loaded, rows] = await database.db.find(createSession(schema), 'Cell')
      await database.db.commit(loaded.deleteAll(rows.slice(1)))
      expect(await rowsOf(database, schema, 'Cell')).toEqual([rows[0]])
      await database.query('drop table cell')
    }
  })

  test('a version with microseconds matches its row, and no other microsecond', async () => {
    const schema = defineSchema({
      Cell: entity('cell', {
        id: integer().primaryKey(),
        value: integer(),
        at: timestamp().version('database').defaultSql("'2024-03-10 09:30:00.345001'"),
      }),
    })
    const database = await testDatabase(schema, { engine })
    await insert(
      database,
      schema,
      'Cell',
      [1, 2].map((id) => ({ id, value: 0 })),
    )
    const session = await patch(database, schema, 'Cell', [{ value: 1 }, { value: 2 }])
    expect(session.readAll('Cell')).toMatchObject([{ at: '2024-03-10T09:30:00.345001' }, { value: 2 }])
    const [loaded, rows] = await database.db.find(createSession(schema, { expireOnCommit: false }), 'Cell')
    const idle = await database.db.commit(loaded)
    await database.query("update cell set at = '2024-03-10 09:30:00.345002' where id = 2")
    expect(await failureOf(database.db.commit(idle.deleteAll(rows)))).toMatchObject({
      code: 'stale-data',
      key: [2],
    })
  })

  test('JSON null and SQL NULL are different rows', async () => {
    const schema = cellSchema(json())
    const database = await testDatabase(schema, { engine })
    await insert(
      database,
      schema,
      'Cell',
      [jsonNull, null, 'null'].map((value, id) => ({ id, value })),
    )
    expect(await database.query('select id from cell where value is null')).toEqual([{ id: 1 }])
    expect((await rowsOf(database, schema, 'Cell'))[0]!.value).toBe(jsonNull)
  })

  test('a long number inside JSON survives an edit beside it', async () => {
    const schema = cellSchema(json())
    const database = await testDatabase(schema, { engine })
    await database.query(
      `insert into cell values (1, '{"id": 9007199254740993, "rate": 0.12345678901234567890123, "n": 1}')`,
    )
    const [loaded, cell] = await database.db.get(createSession(schema), 'Cell', 1 as never)
    await database.db.commit(
      loaded.update(cell!, ((draft: { value: { n: number } }) => void draft.value.n++) as never),
    )
    const [row] = await database.query(
      `select cast(value as ${engine === 'mysql' ? 'char' : 'text'}) as held from cell`,
    )
    expect(row!.held).toMatch(/"id": ?9007199254740993\b/)
    expect(row!.held).toMatch(/"rate": ?0.12345678901234567890123\b/)
    expect(row!.held).toMatch(/"n": ?2/)
  })

  test('another spelling of a value, an undone edit and defaults that came back plan nothing', async () => {
    const schema = defineSchema({
      Item: entity('item', {
        id: integer().primaryKey().generated(),
        data: json(),
        price: numeric(),
        blob: bytes(),
        state: text().defaultSql("'new'"),
      }),
    })
    const { db } = await testDatabase(schema, { engine })
    const item = ref('Item')
    const flushed = await db.flush(
      createSession(schema).add(item, {
        data: { b: 1, a: [2] },
        price: '1.50',
        blob: Uint8Array.of(0, 0x5c),
      }),
    )
    expect(flushed.read(item).state).toBe('new')
    expect(plan(flushed).steps).toEqual([])
    const [loaded] = await db.refresh(flushed, item)
    const respelt = loaded.update(item, {
      data: { a: [2], b: 1 },
      price: '1.5',
      blob: Buffer.from([0, 0x5c]),
    })
    expect(plan(respelt).steps).toEqual([])
    expect(plan(respelt.update(item, { price: '2' })).steps).toHaveLength(1)
    expect(plan(respelt.update(item, { price: '2' }).update(item, { price: 1.5 })).steps).toEqual([])
    await db.close(loaded)
  })

  test('awkward names stay names in every kind of statement', async () => {
    const schema = defineSchema({
      Order: entity('order', {
        id: integer().primaryKey().generated().column('a"b'),
        note: text().column("it's `a.b` ? $1 \\"),
        constructor: text().nullable().column('n'),
        lines: hasMany('Line', { inverse: 'order', cascade: ['all'] }),
        tags: manyToMany('Tag', { through: 'v', ownKey: 'select', targetKey: 'column1' }),
      }),
      Line: entity('a.b "c" ?', {
        id: integer().primaryKey().generated().column('0'),
        orderId: integer().column('k0'),
        order: belongsTo('Order', { foreignKey: 'orderId' }),
      }),
      Tag: entity('t', { name: text().primaryKey().column('t') }),
    }) as Schema
    const database = await testDatabase(schema, { engine })
    await insert(
      database,
      schema,
      'Order',
      ['?', "'"].map((note) => ({ note, lines: [{}, {}], tags: [{ name: note }] })),
    )
    await patch(database, schema, 'Order', [{ note: '$1' }, { constructor: '\\' }])
    const found = await database.db.transaction(schema, (store) =>
      store.find('Order', {
        where: { note: "'" },
        orderBy: 'note',
        include: { lines: true, tags: true },
      } as never),
    )
    expect(found).toMatchObject([
      { id: 2, constructor: '\\', lines: [{ id: 3 }, { id: 4 }], tags: [{ name: "'" }] },
    ])
    const [loaded, orders] = await database.db.find(createSession(schema), 'Order')
    await database.db.commit(loaded.deleteAll(orders))
    expect(await rowsOf(database, schema, 'Line')).toEqual([])
  })

  test('numbers and times sort by value', async () => {
    const schema = defineSchema({
      Cell: entity('cell', { id: integer().primaryKey(), amount: numeric(), at: timestamptz() }),
    })
    const database = await testDatabase(schema, { engine })
    const amounts = ['-1234567890123456789012.5', '9', '10.5', '100']
    const times = ['00Z', '00.5Z', '00.55Z', '01Z'].map((end) => `2024-01-01T00:00:${end}`)
    await insert(
      database,
      schema,
      'Cell',
      amounts.map((amount, at) => ({ id: -at, amount, at: times[at] })),
    )
    for (const orderBy of ['amount', 'at'] as const) {
      const rows = await database.db.transaction(schema, (store) => store.find('Cell', { orderBy }))
      expect(rows.map(({ amount }) => amount)).toEqual(amounts)
    }
  })

  const SPECIAL = [
    ['NaN as a float', float(), [NaN], []],
    ['-0', float(), [-0], []],
    ['infinite floats', float(), [Infinity, -Infinity], ['sqlite']],
    ['NaN and infinite numerics', numeric(), ['NaN', 'Infinity', '-Infinity'], []],
    ['a numeric of 200 digits', numeric(), ['9'.repeat(200), `0.${'1'.repeat(200)}`], ['sqlite']],
    ['far dates', date(), ['0044-03-15 BC', '12345-01-01', '5874897-12-31', 'infinity', '-infinity'], []],
    [
      'far timestamps',
      timestamp(),
      ['0001-02-29T23:59:59.000001 BC', '294276-12-31T00:00:00', 'infinity'],
      [],
    ],
    ['far instants', timestamptz(), ['0044-03-15T12:00:00.5Z BC', '12345-01-01T00:00:00Z', '-infinity'], []],
  ] as const

  test('what only some databases hold is exact there, and refused elsewhere', async () => {
    const database = await testDatabase(undefined, { engine })
    const [server] = engine === 'postgres' ? await database.query('show server_version_num') : []
    // An infinite numeric came with PostgreSQL 14.
    const lacking = Number(server?.['server_version_num']) < 140_000 ? ['Infinity', '-Infinity'] : []
    for (const [name, column, all, others] of SPECIAL) {
      const values = (all as readonly unknown[]).filter((value) => !lacking.includes(value as string))
      const schema = cellSchema(column)
      await createTables(database.kysely, schema)
      if (isPostgres(engine) || (others as readonly string[]).includes(engine)) {
        await expectRoundTrip(database, schema, values)
      } else {
        for (const value of values) {
          const error = await failureOf(insert(database, schema, 'Cell', [{ id: 1, value }]))
          expect(error, name).toMatchObject({ code: 'unsupported', entity: 'Cell', attribute: 'value' })
        }
      }
      await database.query('drop table cell')
      await createTables(database.kysely, cellSchema(array(column as never)))
      await expectRoundTrip(database, cellSchema(array(column as never)), [values])
      await database.query('drop table cell')
    }
  })
})

describe('values in a session', () => {
  const schema = defineSchema({
    Item: entity('item', {
      id: integer().primaryKey(),
      at: timestamptz(),
      list: array(integer()),
      data: json<{ tags: string[] }>(),
      blob: bytes(),
    }),
  })
  const item = ref('Item')
  const given = () => ({ id: 1, at: new Date(0), list: [1], data: { tags: ['a'] }, blob: Uint8Array.of(1) })

  test("the caller's objects stay their own, and later changes to them reach no session", () => {
    const data = given()
    const session = createSession(schema).add(item, data)
    data.at.setUTCFullYear(2000)
    data.list.push(2)
    data.data.tags.push('b')
    data.blob[0] = 9
    session.read(item).blob[0] = 9
    expect(() => (session.read(item).data.tags as string[]).push('c')).toThrow(TypeError)
    expect(() => (session.read(item).list as number[]).push(3)).toThrow(TypeError)
    expect(session.read(item)).toEqual({ ...given(), at: '1970-01-01T00:00:00Z' })
  })

  test('__proto__ inside JSON is a key like any other', async () => {
    const cells = cellSchema(json())
    const database = await testDatabase(cells)
    await insert(database, cells, 'Cell', [{ id: 1, value: JSON.parse('{"__proto__": {"admin": true}}') }])
    const [row] = await rowsOf(database, cells, 'Cell')
    expect(JSON.stringify(row!.value)).toBe('{"__proto__":{"admin":true}}')
    expect(row!.value).not.toHaveProperty('admin')
    expect({}).not.toHaveProperty('admin')
  })

  test.each([
    ['a rounded numeric', numeric({ precision: 5, scale: 2 }), '1.005', /2 decimal places/],
    [
      'a numeric that its sqlType would round',
      numeric().sqlType('decimal(5, 2)'),
      '1.005',
      /2 decimal places/,
    ],
    [
      'a time that its sqlType would round',
      timestamptz().sqlType('timestamp(3) with time zone'),
      '2024-01-01T00:00:00.0001Z',
      /3 decimal places/,
    ],
    ['spaces that its sqlType would cut', text().sqlType('varchar(2)'), 'ab ', /2 characters/],
    ['nanoseconds', timestamp(), '2024-01-01T00:00:00.0000001', /microseconds/],
    ['an inexact number for a bigint', bigint(), 2 ** 53 + 2, /BigInt/],
    ['a NUL character', text(), 'a\0', /NUL/],
    ['half a surrogate pair', text(), '\ud83d', /surrogate/],
    ['a day that does not exist', date(), '2023-02-29', /no such date/],
    ['a time without a zone for an instant', timestamptz(), '2024-01-01T00:00:00', /ambiguous/],
    ['a Date inside JSON', json(), { at: new Date(0) }, /Date/],
  ])('%s is refused', async (_, column, value, reason) => {
    const error = await failureOf(() =>
      createSession(cellSchema(column)).add('Cell', { id: 1, value } as never),
    )
    expect(error).toMatchObject({ code: 'invalid-value', message: expect.stringMatching(reason) })
  })
})
