import {
  belongsTo,
  changesOf,
  createActions,
  createSession,
  defineSchema,
  describeSchema,
  deserialize,
  entity,
  hasMany,
  hasOne,
  increment,
  integer,
  invert,
  plan,
  serialize,
  text,
  timestamptz,
  uuid,
} from 'varve'
import { compareSchema } from 'varve/kysely'
import { sessionWith } from 'varve/testing'
import { describe, expect, test } from 'vitest'
import { availableEngines, testDatabase } from '../../../../test/support/database.js'
import type { Engine } from '../../../../test/support/engines.js'
import { codeOf, failureOf, refusal } from '../../../../test/support/refusals.js'
import { replayed } from './replayed.js'

const id = integer().primaryKey()
const short = text({ length: 9 })
const owned = ['all', 'delete-orphan'] as const

const schema = defineSchema({
  Region: entity({ id, countries: hasMany('Country', { foreignKey: 'regionId', cascade: ['all'] }) }),
  Country: entity({
    id,
    regionId: integer().nullable(),
    code: short.unique(),
    cities: hasMany('City', { inverse: 'country', cascade: owned }),
    names: hasMany('Name', { foreignKey: 'code', references: 'code', cascade: owned }),
    flag: hasOne('Flag', { inverse: 'country' }),
  }),
  City: entity({
    id,
    countryCode: short,
    country: belongsTo('Country', { foreignKey: 'countryCode', references: 'code' }),
  }),
  Name: entity({ code: short.primaryKey(), language: short.primaryKey(), text: short }),
  Flag: entity({
    id,
    countryCode: short.nullable(),
    country: belongsTo('Country', { foreignKey: 'countryCode', references: 'code' }),
  }),
})

const cities = { include: { cities: true } } as const
const country = { include: { country: true } } as const
const idsOf = (objects: readonly { id: number }[]) => objects.map(({ id }) => id)

async function setUp(engine: Engine = 'sqlite') {
  const database = await testDatabase(schema, { engine })
  const countries = [
    {
      id: 1,
      code: 'fr',
      cities: [{ id: 1 }, { id: 2 }],
      names: [{ language: 'en', text: 'France' }],
      flag: { id: 1 },
    },
    { id: 2, code: 'de', cities: [{ id: 3 }] },
    { id: 3, code: 'it' },
  ]
  await database.db.commit(createSession(schema).add('Region', { id: 1, countries }))
  const held = async (table = 'city') =>
    (await database.query(`select id, country_code from ${table} order by id`))
      .map((row) => `${row['id']}${row['country_code']}`)
      .join(' ')
  return { ...database, held }
}

describe.each(availableEngines())('on %s', (engine) => {
  test('includes, conditions and values follow a foreign key to a unique key', async () => {
    const { db, held } = await setUp(engine)
    expect(await held()).toBe('1fr 2fr 3de')
    await db.transaction(schema, async (store) => {
      const all = await store.find('City', { include: { country: { cities: true, flag: true } } })
      expect(all.map(({ country }) => [country.id, idsOf(country.cities), country.flag?.id])).toEqual([
        [1, [1, 2], 1],
        [1, [1, 2], 1],
        [2, [3], undefined],
      ])
    })
    await db.transaction(schema, async (store) => {
      const all = await store.find('Country', {
        include: {
          cities: { $values: (_, city) => ({ owner: city.country.id }) },
          $values: (_, { cities }) => ({ count: cities.count(), first: cities.list({ limit: 1 }) }),
        },
      })
      expect(
        all.map((each) => [each.cities.map(({ owner }) => owner), each.count, idsOf(each.first)]),
      ).toEqual([
        [[1, 1], 2, [1]],
        [[2], 1, [3]],
        [[], 0, []],
      ])
      expect(idsOf(await store.find('City', { where: { country: all[1]! } }))).toEqual([3])
      expect(idsOf(await store.find('Country', { where: { cities: { id: 2 } } }))).toEqual([1])
    })
  })

  test('children follow a new value, loaded or not, and another row can take the old one', async () => {
    const { db, held, query } = await setUp(engine)
    await db.transaction(schema, async (store) => {
      await store.update((await store.get('Country', 1))!, { code: 'fra' })
      await store.add('Country', { id: 4, code: 'fr', cities: [{ id: 4 }] })
      await store.add('City', { id: 5, countryCode: 'fra' })
      expect(idsOf((await store.get('Country', 1, cities))!.cities)).toEqual([1, 2, 5])
    })
    expect([await held(), await held('flag')]).toEqual(['1fra 2fra 3de 4fr 5fra', '1fra'])
    expect(await query('select code from name')).toEqual([{ code: 'fra' }])
  })

  test('a delete cascades through rows that were never loaded', async () => {
    const { db, held } = await setUp(engine)
    await db.transaction(schema, async (store) => store.delete((await store.get('Region', 1))!))
    expect([await held(), await held('flag')]).toEqual(['', '1null'])
  })

  test('children wait for a unique key that the database gives', async () => {
    const tokens = defineSchema({
      Owner: entity({ id, token: uuid().generated().unique() }),
      Part: entity({
        id,
        token: uuid(),
        owner: belongsTo('Owner', { foreignKey: 'token', references: 'token' }),
      }),
    })
    const { db } = await testDatabase(tokens, { engine })
    await db.commit(createSession(tokens).add('Part', { id: 1, owner: { id: 7 } }))
    const part = await db.transaction(tokens, (store) => store.get('Part', 1, { include: { owner: true } }))
    expect(part!.owner).toEqual({ id: 7, token: part!.token })
  })

  test('a key of id and tenant keeps a child in the tenant of its parent', async () => {
    const work = defineSchema({
      Project: entity(
        {
          id: id.generated(),
          tenant: short,
          tasks: hasMany('Task', { inverse: 'project', cascade: ['all'] }),
        },
        { unique: [{ columns: ['id', 'tenant'] }] },
      ),
      Task: entity({
        id,
        tenant: short,
        projectId: integer().nullable(),
        project: belongsTo('Project', { foreignKey: ['tenant', 'projectId'], references: ['tenant', 'id'] }),
      }),
    })
    const { db, query, kysely } = await testDatabase(work, { engine })
    await db.commit(createSession(work).add('Project', { tenant: 'a', tasks: [{ id: 1 }, { id: 2 }] }))
    await db.transaction(work, async (store) => {
      await store.update((await store.get('Task', 2))!, { project: null })
      await store.update((await store.get('Project', 1))!, { tenant: 'b' })
    })
    expect(await query('select tenant, project_id from task order by id')).toEqual([
      { tenant: 'b', project_id: 1 },
      { tenant: 'a', project_id: null },
    ])
    const [loaded] = await db.get(createSession(work), 'Task', 1)
    const restored = deserialize(work, serialize(await db.commit(loaded)))
    expect(
      (await db.transaction(restored, (store) => store.get('Task', 1, { include: { project: true } })))!
        .project!.tenant,
    ).toBe('b')
    const stranger = createSession(work).add('Task', { id: 3, tenant: 'a', projectId: 1 })
    expect(await codeOf(db.commit(stranger))).toBe('foreign-key-violation')
    if (engine === 'postgres') expect(await compareSchema(kysely, work)).toEqual([])
  })

  test('a session with a scope neither refers to nor reaches a row outside it', async () => {
    const scoped = defineSchema({
      Box: entity({ id, tenant: short, code: short.unique() }, { scope: ['tenant'] }),
      Toy: entity(
        {
          id,
          tenant: short,
          code: short,
          box: belongsTo('Box', { foreignKey: 'code', references: 'code', onDelete: 'cascade' }),
        },
        { scope: ['tenant'] },
      ),
    })
    const { db, query } = await testDatabase(scoped, { engine })
    await query("insert into box values (1, 'a', 'x'), (2, 'b', 'y')")
    const own = createSession(scoped, { scope: { tenant: 'a' } })
    await db.commit(own.add('Toy', { id: 1, code: 'x' }))
    expect(await codeOf(db.commit(own.add('Toy', { id: 2, code: 'y' })))).toBe('foreign-key-violation')
    await query("insert into toy values (3, 'b', 'x')")
    for (const patch of [undefined, { code: 'z' }]) {
      const edit = db.transaction(own, async (store) => {
        const box = (await store.get('Box', 1))!
        await (patch === undefined ? store.delete(box) : store.update(box, patch))
      })
      expect(await codeOf(edit)).toBe('out-of-scope')
    }
  })
})

test('a merge matches children by the value that their parent has, which the data need not give', async () => {
  const { db, held, query } = await setUp()
  await db.transaction(schema, (store) =>
    store.merge('Country', {
      id: 1,
      names: [{ language: 'en', text: 'Gaul' }],
      cities: [{ id: 2 }, { id: 3 }],
    }),
  )
  expect(await held()).toBe('2fr 3fr')
  await db.transaction(schema, async (store) => {
    const allow = { code: true, names: { text: true } } as const
    await store.merge(
      (await store.get('Country', 1))!,
      { code: 'fra', names: [{ language: 'en' }] },
      { allow },
    )
  })
  expect([await held(), await query('select code, text from name')]).toEqual([
    '2fra 3fra',
    [{ code: 'fra', text: 'Gaul' }],
  ])
})

test('a bare value links to the parent that has it, and displaces the child of a one-to-one', async () => {
  const { db, held } = await setUp()
  await db.transaction(schema, async (store) => {
    const germany = (await store.get('Country', 2, cities))!
    await store.update((await store.get('City', 1))!, { countryCode: 'de' })
    expect(idsOf(store.getState().read(germany, cities.include).cities)).toEqual([1, 3])
    await store.add('Flag', { id: 2, countryCode: 'fr' })
  })
  expect([await held(), await held('flag')]).toEqual(['1de 2fr 3de', '1null 2fr'])
})

const optional = defineSchema({
  Country: entity({
    id,
    code: short.nullable().unique(),
    cities: hasMany('City', { foreignKey: 'code', references: 'code' }),
  }),
  City: entity({ id, code: short }),
})

test('a parent with NULL has no children, and can get none', async () => {
  const { db } = await testDatabase(optional, { engine: 'sqlite' })
  await db.commit(
    createSession(optional).addAll('Country', [{ id: 1, code: 'fr', cities: [{ id: 1 }] }, { id: 2 }]),
  )
  const all = await db.transaction(optional, (store) => store.find('Country', cities))
  expect(all.map((each) => idsOf(each.cities))).toEqual([[1], []])
  const edit = (key: number, patch: object) =>
    failureOf(
      db.transaction(optional, async (store) => store.update((await store.get('Country', key))!, patch)),
    )
  expect((await edit(2, { cities: [{ id: 9 }] })).message).toContain(
    'refers to Country 2 by its code, which would be NULL',
  )
  expect((await edit(1, { code: null })).code).toBe('not-null-violation')
})

test.runIf(availableEngines().includes('mysql'))(
  'MariaDB cannot cascade from a nullable key to a required column',
  async () => {
    expect(await codeOf(testDatabase(optional, { engine: 'mysql' }))).toBe('unsupported')
  },
)

test('a value that no row has is not found', async () => {
  const { db, query } = await setUp()
  await query('pragma foreign_keys = off')
  await query("insert into city values (9, 'xx')")
  expect(await codeOf(db.transaction(schema, (store) => store.get('City', 9, country)))).toBe('not-found')
})

test('an expired parent is not trusted to have the value that it had', async () => {
  const { db, held, query } = await setUp()
  const store = db.open(createSession(schema))
  const [france, germany] = await store.find('Country', cities)
  await store.commit()
  for (const [key, code] of [
    [1, 'tmp'],
    [2, 'fr'],
    [1, 'de'],
  ])
    await query(`update country set code = '${code}' where id = ${key}`)
  await store.add('City', { id: 4, country: france! })
  await store.add('City', { id: 5, countryCode: 'de' })
  await store.commit()
  expect(await held()).toBe('1de 2de 3fr 4de 5de')
  expect((await store.get('City', 3, country))!.country.id).toBe(2)
  expect(idsOf((await store.load(germany!, cities.include)).cities)).toEqual([3])
  expect(idsOf((await store.load(france!, cities.include)).cities)).toEqual([1, 2, 4, 5])
  expect((await store.plan()).steps).toEqual([])
  await store.close()
})

test('a rollback takes back a new value, and a change set does after the commit', async () => {
  const { db, held } = await setUp()
  const store = db.open(createSession(schema, { trackChanges: true }))
  const france = (await store.get('Country', 1))!
  await store.update(france, { code: 'fra' })
  await store.flush()
  await store.rollback()
  expect((await store.get('City', 1, country))!.country.code).toBe('fr')
  await store.update(france, { code: 'fra' })
  await store.delete((await store.get('Country', 2))!)
  const changes = changesOf(await store.commit())
  await db.transaction(schema, (other) => other.dispatch(createActions(schema).applyChanges(invert(changes))))
  expect([await held(), await held('flag')]).toEqual(['1fr 2fr 3de', '1fr'])
})

test('a parent that was never read, or was pruned, survives in a stored session', async () => {
  const { db } = await setUp()
  for (const options of [{}, country]) {
    const [loaded, city] = await db.get(createSession(schema), 'City', 3, options)
    const restored = deserialize(schema, serialize((await db.commit(loaded)).prune([city!])))
    const parent = await db.transaction(
      restored,
      async (store) => (await store.get('City', 3, country))!.country,
    )
    expect(parent.id).toBe(2)
  }
})

test('a collation may spell the value otherwise in the child', async () => {
  const loose = short.sqlType('text collate nocase')
  const tags = defineSchema({
    Tag: entity({ id, name: loose.unique(), uses: hasMany('Use', { inverse: 'tag', cascade: owned }) }),
    Use: entity({ id, name: loose, tag: belongsTo('Tag', { foreignKey: 'name', references: 'name' }) }),
  })
  const { db, query } = await testDatabase(tags, { engine: 'sqlite' })
  await query("insert into tag values (1, 'Ada'), (2, 'Bo')")
  await query("insert into use values (1, 'ADA'), (2, 'ada'), (3, 'bo')")
  await db.transaction(tags, async (store) => {
    const uses = await store.find('Use', { include: { tag: { uses: true } } })
    expect(uses.map(({ tag }) => [tag.id, idsOf(tag.uses)])).toEqual([
      [1, [1, 2]],
      [1, [1, 2]],
      [2, [3]],
    ])
    expect((await store.plan()).steps).toEqual([])
  })
  await db.transaction(tags, async (store) => store.delete((await store.get('Tag', 1))!))
  expect(await query('select id from use')).toEqual([{ id: 3 }])
})

test('an upsert gives its children the value of the stored row, or is refused where that is not known', async () => {
  const { db, held } = await setUp()
  await db.transaction(schema, async (store) => {
    await store.get('City', 3, country)
    await store.upsert('Country', { id: 9, code: 'fr' }, { by: 'code', onConflict: 'keep' })
    await store.add('City', { id: 4, countryCode: 'fr' })
    await store.upsert('Country', { id: 2, code: 'deu' })
    await store.flush()
    expect((await store.get('City', 4, country))!.country.id).toBe(1)
    expect(await store.get('City', 3, country)).toMatchObject({ countryCode: 'deu', country: { id: 2 } })
  })
  expect(await held()).toBe('1fr 2fr 3deu 4fr')
  const kept = createSession(schema).upsert('Country', { id: 1, code: 'xx' }, { onConflict: 'keep' })
  expect(refusal(() => plan(kept.add('City', { id: 5, countryCode: 'xx' }))).message).toContain(
    'may have another code',
  )
})

test('a soft delete and its restore follow a unique key', async () => {
  const [deletedAt, soft] = [timestamptz().nullable(), { softDelete: 'deletedAt' } as const]
  const shelves = defineSchema({
    Shelf: entity(
      {
        id,
        code: integer().unique(),
        deletedAt,
        books: hasMany('Book', { foreignKey: 'code', references: 'code', cascade: owned }),
      },
      soft,
    ),
    Book: entity({ id, code: integer(), deletedAt }, soft),
  })
  const { db } = await testDatabase(shelves, { engine: 'sqlite' })
  await db.commit(
    createSession(shelves).addAll('Shelf', [
      { id: 1, code: 2, books: [{ id: 1 }] },
      { id: 2, code: 1, books: [{ id: 2 }] },
    ]),
  )
  const live = async () => idsOf(await db.transaction(shelves, (store) => store.find('Book')))
  await db.transaction(shelves, async (store) => store.delete((await store.get('Shelf', 1))!))
  expect(await live()).toEqual([2])
  await db.transaction(shelves, async (store) =>
    store.restore((await store.get('Shelf', 1, { withDeleted: true }))!),
  )
  expect(await live()).toEqual([1, 2])
})

test('a child touches the parent that its value names', async () => {
  const orders = defineSchema({
    Cart: entity({ id, code: integer().unique(), version: integer().version() }),
    Line: entity({
      id,
      code: integer(),
      cart: belongsTo('Cart', { foreignKey: 'code', references: 'code', touch: true }),
    }),
  })
  const { db, query } = await testDatabase(orders, { engine: 'sqlite' })
  await query('insert into cart values (1, 2, 1), (2, 1, 1), (3, 3, 1)')
  const added = await db.commit(createSession(orders).add('Line', { id: 1, code: 2 }))
  await db.commit(added.update(added.lookUp('Line', 1)!, { code: 3 }))
  expect(await query('select version from cart order by id')).toEqual(
    [3, 1, 2].map((version) => ({ version })),
  )
})

test('a run replays', async () => {
  const { db } = await setUp()
  const result = await replayed(schema, db, (recording) =>
    recording.transaction(schema, async (store) => {
      const { country: france } = (await store.get('City', 1, country))!
      await store.update(france, { code: 'fra' })
      await store.delete((await store.get('Country', 2))!)
      await store.add('City', { id: 4, countryCode: 'fra' })
      const all = await store.find('Country', { include: { cities: true, names: true } })
      return all.map((each) => [idsOf(each.cities), each.names.map(({ code }) => code)])
    }),
  )
  expect(result).toEqual([
    [[1, 2, 4], ['fra']],
    [[], []],
  ])
})

test('sessionWith fills in the value, and an edit needs no database', () => {
  const rows = { Country: [{ id: 1, cities: [{ id: 1 }] }], City: [{ id: 2, countryCode: 'de' }] }
  const session = sessionWith(schema, rows, { fill: true, complete: true })
  expect(session.read(session.lookUp('City', 2)!, country.include).country.code).toBe('de')
  const { steps } = plan(session.update(session.lookUp('Country', 1)!, { code: 'fr' }))
  expect(steps.map(({ entity }) => entity)).toEqual(['Country', 'City'])
  expect(refusal(() => sessionWith(schema, rows)).attribute).toBe('code')
})

test('compareSchema reports a foreign key to a unique key that no relation maps', async () => {
  const { kysely } = await testDatabase(schema)
  expect(await compareSchema(kysely, schema)).toEqual([])
  const bare = defineSchema({
    Country: entity({ id, code: short.unique() }),
    City: entity({ id, countryCode: short }),
  })
  expect((await compareSchema(kysely, bare))[0]!.message).toContain(
    "Add belongsTo('Country') with references",
  )
})

test('a schema describes what is referred to, and refuses what cannot be', () => {
  expect(describeSchema(schema).entities[2]!.relations[0]!.references).toEqual(['code'])
  const over = (code: unknown) =>
    defineSchema({
      A: entity({ id, code: code as ReturnType<typeof integer> }),
      B: entity({ id, code: integer(), a: belongsTo('A', { foreignKey: 'code', references: 'code' }) }),
    })
  for (const code of [integer(), integer().unique({ deferrable: true })])
    expect(refusal(() => over(code)).message).toContain('There is none over (code)')
  expect(refusal(() => over(integer().unique().readBack())).message).toContain('could not follow')
  expect(refusal(() => over(integer().unique().hidden())).message).toContain('cannot be hidden')
  const session = sessionWith(over(integer().unique()), { A: [{ id: 1, code: 1 }] })
  expect(refusal(() => session.update(session.lookUp('A', 1)!, { code: increment(1) })).code).toBe(
    'invalid-value',
  )
})
