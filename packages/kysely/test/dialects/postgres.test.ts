import { CamelCasePlugin } from 'kysely'
import {
  array,
  belongsTo,
  createSession,
  defineSchema,
  entity,
  enumeration,
  float,
  hasMany,
  increment,
  integer,
  json,
  manyToMany,
  numeric,
  type Schema,
  text,
} from 'varve'
import { createTables } from 'varve/kysely'
import { describe, expect, test } from 'vitest'
import { testDatabase } from '../../../../test/support/database.js'
import { failureOf } from '../../../../test/support/refusals.js'
import { SAMPLES } from './samples.js'
import { cellSchema, expectRoundTrip, expectSamples, insert, patch, range, rowsOf } from './support.js'

describe('PostgreSQL', () => {
  test.each([
    '-c DateStyle=SQL,DMY -c TimeZone=Asia/Kathmandu -c bytea_output=escape -c extra_float_digits=-3',
    '-c DateStyle=German -c TimeZone=America/Los_Angeles -c extra_float_digits=0 -c backslash_quote=off',
  ])('values are exact under %s', async (options) => {
    await expectSamples(await testDatabase(undefined, { pool: { options } }))
  })

  test("values are exact under the user's own type parsers", async () => {
    const TEXT = 25
    const getTypeParser = (oid: number) => (oid === TEXT ? String : () => 'parsed by the user')
    const database = await testDatabase(undefined, { pool: { types: { getTypeParser } as never } })
    expect(await database.query('select 1 as one')).toEqual([{ one: 'parsed by the user' }])
    await expectSamples(database)
  })

  test('CamelCasePlugin renames no key inside JSON', async () => {
    const schema = cellSchema(json())
    await expectRoundTrip(
      await testDatabase(schema, { plugins: [new CamelCasePlugin()] }),
      schema,
      SAMPLES.json[1],
    )
  })
})

describe.each(['postgres', 'pglite'] as const)("PostgreSQL's own types on %s", (engine) => {
  const TYPES = [
    'create domain code as varchar(3)',
    'create domain codes as varchar(3)[]',
    'create domain amount as integer not null check (value >= 0)',
    'create type pair as (a integer, b text)',
  ]
  async function withTypes(schema?: Schema) {
    const database = await testDatabase(undefined, { engine })
    for (const statement of TYPES) await database.query(statement)
    if (schema !== undefined) await createTables(database.kysely, schema)
    return database
  }

  test('each comes back as it was written', async () => {
    const database = await withTypes()
    const mood = enumeration(['sad', 'so "so"', 'NULL']).sqlType('"Mood"')
    const cases = [
      [mood, ['NULL', 'so "so"']],
      [array(mood), [['NULL', 'so "so"'], []]],
      [text().sqlType('code'), ['abc', '']],
      [array(text().sqlType('code')), [['abc', 'd'], []]],
      [array(text()).sqlType('codes'), [['abc', 'd'], []]],
      [text().sqlType('char(4)'), ['ab', 'abcd']],
      [array(text().sqlType('char(4)')), [['ab', 'abcd']]],
      [text().sqlType('pair'), ['(1,"a b")', '(2,)']],
      [text().sqlType('box'), ['(1,1),(0,0)', '(3,3),(2,2)']],
      [text().sqlType('int4range[]'), ['{"[1,3)"}', '{}']],
      [text().sqlType('interval'), ['1 day 02:00:00.000001']],
      [text().sqlType('bit(3)'), ['101']],
      [integer().sqlType('smallint'), [-32768, 32767]],
      [float().sqlType('real'), [0.1, 3.4028235e38]],
      [numeric().sqlType('money'), ['1234.50', '-0.01']],
      [json().sqlType('json'), [{ b: 1, a: '\u0000' }]],
    ] as const
    for (const [column, values] of cases) {
      await createTables(database.kysely, cellSchema(column))
      await expectRoundTrip(database, cellSchema(column), values)
      await database.query('drop table cell')
    }
  })

  test('none cuts a value to fit, alone or in a batch', async () => {
    const database = await withTypes()
    const cases = [
      [text().sqlType('code'), 'abcd'],
      [text().sqlType('char(3)'), 'abcd'],
      [text().sqlType('bit(3)'), '1010'],
      [array(text().sqlType('varchar(3)')), ['abcd']],
      [array(text().sqlType('code')), ['abcd']],
      [array(text()).sqlType('codes'), ['abcd']],
      [array(array(integer())), [[]]],
      [array(array(integer())), [[1], [2, 3]]],
    ] as const
    for (const [column, value] of cases) {
      const schema = cellSchema(column)
      await createTables(database.kysely, schema)
      await insert(database, schema, 'Cell', [{ id: 1 }, { id: 2 }])
      for (const count of [1, 2]) {
        await failureOf(
          insert(
            database,
            schema,
            'Cell',
            range(count).map((at) => ({ id: 3 + at, value })),
          ),
        )
        await failureOf(
          patch(
            database,
            schema,
            'Cell',
            range(count).map(() => ({ value })),
          ),
        )
      }
      await database.query('drop table cell')
    }
  })

  test("a domain's rules hold for its values, and not for a row that keeps its value or for an increment", async () => {
    const schema = defineSchema({
      Cell: entity('cell', {
        id: integer().primaryKey(),
        label: text(),
        value: integer().sqlType('amount').nullable(),
      }),
    })
    const database = await withTypes(schema)
    await insert(
      database,
      schema,
      'Cell',
      range(3).map((id) => ({ id, label: '', value: 10 })),
    )
    await patch(database, schema, 'Cell', [{ label: 'kept' }, { value: increment(-4) }, { value: 1 }])
    await patch(database, schema, 'Cell', [{ value: increment(-1) }])
    expect((await rowsOf(database, schema, 'Cell')).map(({ value }) => value)).toEqual([9, 6, 1])
    expect((await failureOf(patch(database, schema, 'Cell', [{ label: 'x' }, { value: null }]))).code).toBe(
      'not-null-violation',
    )
    expect(
      (await failureOf(patch(database, schema, 'Cell', [{ label: 'x' }, { value: increment(-7) }]))).code,
    ).toBe('check-violation')
  })

  test('keys of such types are loaded, linked and deleted in batches', async () => {
    const schema = defineSchema({
      Land: entity('land', {
        code: text().sqlType('code').primaryKey(),
        towns: hasMany('Town', { inverse: 'land', cascade: ['all'] }),
        tongues: manyToMany('Tongue', { through: 'spoken', ownKey: 'land', targetKey: 'tongue' }),
      }),
      Town: entity('town', {
        code: text().sqlType('code').primaryKey(),
        number: integer().sqlType('smallint').primaryKey(),
        land: belongsTo('Land', { foreignKey: 'code' }),
      }),
      Tongue: entity('tongue', { code: text().sqlType('char(3)').primaryKey() }),
    })
    const database = await withTypes(schema as Schema)
    await insert(
      database,
      schema,
      'Land',
      ['de', 'fr'].map((code) => ({ code, towns: [{ number: 1 }], tongues: [{ code }] })),
    )
    const [loaded, lands] = await database.db.find(createSession(schema), 'Land', {
      include: { towns: true, tongues: true },
    })
    expect(lands).toEqual(
      ['de', 'fr'].map((code) => ({ code, towns: [{ code, number: 1 }], tongues: [{ code }] })),
    )
    await database.db.commit(loaded.deleteAll(lands))
    expect(await database.query('select code from town union all select land from spoken')).toEqual([])
  })

  test('xmin serves as a version', async () => {
    const schema = defineSchema({
      Cell: entity('cell', {
        id: integer().primaryKey(),
        value: integer(),
        xmin: text().sqlType('xid').version('database'),
      }),
    })
    const { db, query } = await testDatabase(schema, { engine })
    const start = createSession(schema, { expireOnCommit: false })
    const added = await db.commit(
      start.addAll(
        'Cell',
        range(3).map((id) => ({ id, value: 0 })),
      ),
    )
    const raise = (session: typeof start) =>
      session.readAll('Cell').reduce((next, row) => next.update(row, { value: row.value + 1 }), session)
    const raised = await db.commit(raise(await db.commit(raise(added))))
    expect(raised.readAll('Cell')).toEqual(await query('select id, value, xmin::text from cell order by id'))
    await query('update cell set value = value where id = 1')
    expect(await failureOf(db.commit(raise(raised)))).toMatchObject({ code: 'stale-data', key: [1] })
  })

  test('a trigger that skips a row fails the flush, and no key goes to the wrong object', async () => {
    const schema = defineSchema({
      Cell: entity('cell', { id: integer().primaryKey().generated(), value: integer() }),
    })
    const database = await testDatabase(schema, { engine })
    await database.query(
      'create function skip() returns trigger language plpgsql as $$ begin return null; end $$',
    )
    await database.query(
      'create trigger skip before insert on cell for each row when (new.value = 1) execute function skip()',
    )
    expect(
      (
        await failureOf(
          insert(
            database,
            schema,
            'Cell',
            range(3).map((value) => ({ value })),
          ),
        )
      ).message,
    ).toMatch(/3 rows, and wrote 2/)
  })
})
