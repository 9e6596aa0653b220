import {
  belongsTo,
  bigint,
  boolean,
  createSession,
  defineSchema,
  entity,
  hasMany,
  integer,
  manyToMany,
  numeric,
  plan,
  ref,
  text,
  uuid,
} from 'varve'
import { describe, expect, test } from 'vitest'
import { refusal } from '../../../test/support/refusals.js'
import { openBookshop } from './bookshop.js'
import { openOn } from './harness.js'

const owned = ['all', 'delete-orphan'] as const
const key = { code: text().primaryKey(), n: integer().primaryKey() }

describe.each(['cascade', 'no action'] as const)(
  'a change of a natural key, with ON UPDATE %s',
  (onUpdate) => {
    const link = { onUpdate, deferred: onUpdate === 'no action' }
    const schema = defineSchema({
      Shelf: entity({ ...key, boxes: hasMany('Box', { inverse: 'shelf', cascade: owned }) }),
      Box: entity({
        ...key,
        slot: integer().primaryKey(),
        label: text().nullable(),
        shelf: belongsTo('Shelf', { foreignKey: ['code', 'n'], ...link }),
        items: hasMany('Item', { foreignKey: ['code', 'n', 'slot'], cascade: owned, ...link }),
        tags: manyToMany('Tag', { through: 'box_tag', ownKey: ['code', 'n', 'slot'], targetKey: 'tag' }),
      }),
      Item: entity({ id: integer().primaryKey(), code: text(), n: integer(), slot: integer() }),
      Tag: entity({ name: text().primaryKey() }),
    })
    const setUp = `
    insert into shelf values ('x', 0), ('x', 1); insert into box values ('x', 0, 1), ('x', 0, 2), ('x', 1, 1);
    insert into item values (1, 'x', 0, 1), (2, 'x', 0, 2), (3, 'x', 1, 1);
    insert into tag values ('t'), ('u'); insert into box_tag values ('x', 0, 1, 't')`
    const [old, next] = [
      { code: 'x', n: 0 },
      { code: 'x', n: 5 },
    ]

    test('is followed by the identity map and by held descendants, and a rollback restores it', async () => {
      const { store, actions, get } = await openOn(schema, setUp)
      const [shelf, item] = [await get('Shelf', old), await get('Item', 1)]
      await store.dispatch(actions.update(shelf, { n: 5 }))
      const flushed = await store.flush()
      expect([flushed.lookUp('Shelf', next), flushed.lookUp('Shelf', old), flushed.read(item).n]).toEqual([
        shelf,
        undefined,
        5,
      ])
      expect(await store.get('Shelf', old)).toBeUndefined()
      const back = await store.rollback()
      expect([back.lookUp('Shelf', next), back.lookUp('Shelf', old), back.read(item).n]).toEqual([
        undefined,
        shelf,
        0,
      ])
      expect(plan(back).steps).toEqual([])
    })

    test('goes with edits, deletes, inserts and links below it', async () => {
      const { store, actions, get, rows } = await openOn(schema, setUp)
      const [shelf, first, second] = [
        await get('Shelf', old),
        await get('Box', { ...old, slot: 1 }),
        await get('Box', { ...old, slot: 2 }),
      ]
      const [t, u] = [await get('Tag', 't'), await get('Tag', 'u')]
      await store.dispatch(
        actions.batch([
          actions.update(shelf, { n: 5 }),
          actions.update(first, { label: 'l' }),
          actions.unlink(first, 'tags', t),
          actions.link(first, 'tags', u),
          actions.delete(second),
          actions.add('Box', { shelf, slot: 3 }),
        ]),
      )
      await store.commit()
      expect(await rows('select n, slot, label from box')).toEqual(['1 1 null', '5 1 l', '5 3 null'])
      expect(await rows('select id, n from item')).toEqual(['1 5', '3 1'])
      expect(await rows('select n, tag from box_tag')).toEqual(['5 u'])
    })

    test('frees the old key for another row in the same flush', async () => {
      const { store, actions, get, rows } = await openOn(schema, setUp)
      const [first, second] = [await get('Shelf', old), await get('Shelf', { code: 'x', n: 1 })]
      await store.dispatch(
        actions.batch([
          actions.update(second, { n: 2 }),
          actions.update(first, { n: 1 }),
          actions.add('Shelf', { ...old, boxes: [{ slot: 1 }] }),
        ]),
      )
      await store.commit()
      expect(await rows('select id, n from item')).toEqual(['1 1', '2 1', '3 2'])
      expect(await rows('select n, slot from box')).toEqual(['0 1', '1 1', '1 2', '2 1'])
    })
  },
)

test('with ON UPDATE no action and an immediate check, a nullable child still follows', async () => {
  const schema = defineSchema({
    Country: entity({
      code: text().primaryKey(),
      cities: hasMany('City', { foreignKey: 'code', onUpdate: 'no action' }),
    }),
    City: entity({ id: integer().primaryKey(), code: text().nullable() }),
  })
  const { store, actions, get, rows } = await openOn(
    schema,
    `insert into country values ('a'); insert into city values (1, 'a')`,
  )
  await store.dispatch(actions.update(await get('Country', 'a'), { code: 'b' }))
  await store.commit()
  expect(await rows('select * from city')).toEqual(['1 b'])
})

test('the keys 0, empty text and false, and parts that hold separators, are ordinary and distinct', async () => {
  const schema = defineSchema({
    Zero: entity({ id: integer().primaryKey().generated(), pairs: hasMany('Pair', { foreignKey: 'zero' }) }),
    Empty: entity({ id: text().primaryKey(), pairs: hasMany('Pair', { foreignKey: 'empty' }) }),
    No: entity({ id: boolean().primaryKey(), pairs: hasMany('Pair', { foreignKey: 'no' }) }),
    Pair: entity({
      a: text().primaryKey(),
      b: text().primaryKey(),
      zero: integer(),
      empty: text(),
      no: boolean(),
    }),
  })
  const { db, store, actions } = await openOn(schema)
  const keys = [
    ['a,b', 'c'],
    ['a', 'b,c'],
    ['a","b', 'c'],
    ['a', 'b","c'],
    ['', 'a'],
    ['a', ''],
  ].map(([a, b]) => ({ a: a!, b: b! }))
  await store.dispatch(
    actions.batch([
      actions.add('Zero', { id: 0 }),
      actions.add('Empty', { id: '' }),
      actions.add('No', { id: false }),
    ]),
  )
  await store.dispatch(
    actions.mergeAll(
      'Pair',
      keys.map((key) => ({ ...key, zero: 0, empty: '', no: false })),
    ),
  )
  await store.commit()
  await db.transaction(schema, async (store) => {
    const include = { pairs: true } as const
    const parents = [
      await store.get('Zero', 0, { include }),
      await store.get('Empty', '', { include }),
      await store.get('No', false, { include }),
    ]
    for (const parent of parents)
      expect(store.getState().read(parent!, include).pairs).toHaveLength(keys.length)
    for (const key of keys) expect(store.getState().read((await store.get('Pair', key))!)).toMatchObject(key)
  })
})

test('a get by undefined, null or a part of a key is an error, never some row', async () => {
  const { store } = await openBookshop()
  for (const key of [undefined, null, {}, { id: undefined }, NaN, [], { name: 'Ada' }])
    await expect(store.get('Author', key as never)).rejects.toMatchObject({ name: 'VarveError' })
  const session = createSession(defineSchema({ Shelf: entity(key) }))
  for (const key of ['x', { code: 'x' }, { code: 'x', n: undefined }])
    expect(refusal(() => session.lookUp('Shelf', key as never)).entity).toBe('Shelf')
})

test('each spelling of a uuid, a bigint or a decimal is one identity', async () => {
  const schema = defineSchema({
    U: entity({ id: uuid().primaryKey() }),
    B: entity({ id: bigint().primaryKey(), u: uuid(), parent: belongsTo('U', { foreignKey: 'u' }) }),
    N: entity({ id: numeric().primaryKey() }),
  })
  const lower = 'abcdef00-0000-4000-8000-000000000000'
  const { store, actions, get } = await openOn(
    schema,
    `insert into u values ('${lower}'); insert into b values (42, '${lower}'); insert into n values (1.50)`,
  )
  expect(await get('U', lower.toUpperCase())).toBe(await get('U', lower))
  expect(new Set([await get('B', 42), await get('B', '42'), await get('B', 42n)]).size).toBe(1)
  expect(new Set([await get('N', 1.5), await get('N', '1.500')]).size).toBe(1)
  const session = await store.dispatch(actions.merge('B', { id: '42', u: lower.toUpperCase() }))
  expect([session.identityMap.length, plan(session).steps]).toEqual([3, []])
  expect(refusal(() => session.add(ref('U'), { id: lower.toUpperCase() })).code).toBe('identity-conflict')
})

test('clearing a composite reference keeps the tenant column that it shares', async () => {
  const schema = defineSchema({
    Project: entity({
      tenant: text().primaryKey(),
      id: integer().primaryKey(),
      tasks: hasMany('Task', { inverse: 'project' }),
    }),
    Task: entity({
      id: integer().primaryKey(),
      tenant: text(),
      projectId: integer().nullable(),
      project: belongsTo('Project', { foreignKey: ['tenant', 'projectId'] }),
    }),
  })
  const { store, actions, get, rows } = await openOn(
    schema,
    `insert into project values ('t', 1), ('t', 2); insert into task values (1, 't', 1), (2, 't', 1), (3, 't', 2), (4, 't', 2)`,
  )
  const [first, project] = [await get('Task', 1), await get('Project', { tenant: 't', id: 2 })]
  await get('Task', 3)
  await store.dispatch(
    actions.batch([
      actions.unlink(first, 'project'),
      actions.merge('Task', { id: 2, project: null }),
      actions.delete(project),
    ]),
  )
  await store.commit()
  expect(await rows('select distinct tenant, project_id from task')).toEqual(['t null'])
})
