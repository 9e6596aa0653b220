// Each outcome that differs from SQLAlchemy's on purpose.
import { belongsTo, defineSchema, entity, hasMany, integer, plan, ref } from 'varve'
import { describe, expect, test } from 'vitest'
import { refusal } from '../../../test/support/refusals.js'
import { actions, heldBookshop, openBookshop } from './bookshop.js'
import { openOn, selectsIn } from './harness.js'

const id = integer().primaryKey().generated()

test('a pending child that moves to another owner is inserted under the new one', async () => {
  const { store, get, rows } = await openBookshop()
  const [ada, bob, book] = [await get('Author', 1, { books: true }), await get('Author', 2), ref('Book')]
  await store.dispatch(actions.add(book, { title: 'New', author: ada }))
  await store.dispatch(actions.link(bob, 'books', book))
  await store.commit()
  expect(await rows(`select author_id from book where title = 'New'`)).toEqual(['2'])
})

describe.each([true, false])('with the children loaded: %s', (loaded) => {
  const include = loaded ? { books: { reviews: true } as const } : {}

  test('a new child of a deleted parent goes back to transient', async () => {
    const { store, get, rows } = await openBookshop()
    const [ada, book] = [await get('Author', 1, include), ref('Book')]
    await store.dispatch(actions.add(book, { title: 'New', author: ada, reviews: [{ stars: 1 }] }))
    await store.dispatch(actions.delete(ada))
    expect((await store.commit()).stateOf(book)).toBe('transient')
    expect(await rows('select title, stars from book full join review on book_id = book.id')).toEqual(['C 3'])
  })

  test('adding a deleted parent back deletes nothing', async () => {
    const { store, get } = await openBookshop()
    const ada = await get('Author', 1, include)
    const session = store.getState().delete(ada).add(ada)
    expect([session.deleted, plan(session).steps]).toEqual([[], []])
  })

  test('a child that moves away from a deleted parent lives, with its own children', async () => {
    const { store, get, rows } = await openBookshop()
    const [ada, bob, a] = [await get('Author', 1, include), await get('Author', 2), await get('Book', 1)]
    await store.dispatch(actions.delete(ada))
    await store.dispatch(actions.link(bob, 'books', a))
    await store.commit()
    expect(await rows('select title, author_id from book')).toEqual(['A 2', 'C 2'])
    expect(await rows('select id from review')).toEqual(['1', '3'])
  })

  test('an object that is linked to a new parent and then deleted is deleted', async () => {
    const { store, get, rows } = await openBookshop()
    const [bob, a] = [await get('Author', 2, include), await get('Book', 1)]
    await store.dispatch(actions.link(bob, 'books', a))
    await store.dispatch(actions.delete(a))
    await store.commit()
    expect(await rows('select title from book')).toEqual(['B', 'C'])
  })
})

test('a stored object with no parent is unchanged by a link to an owner and an unlink', async () => {
  const schema = defineSchema({
    Box: entity({ id, items: hasMany('Item', { foreignKey: 'boxId', cascade: ['all', 'delete-orphan'] }) }),
    Item: entity({ id, boxId: integer().nullable() }),
  })
  const { store, get } = await openOn(schema, 'insert into box values (1); insert into item values (1, null)')
  const [box, item] = [await get('Box', 1), await get('Item', 1)]
  expect(plan(store.getState().link(box, 'items', item).unlink(box, 'items', item)).steps).toEqual([])
})

test('a loaded singleParent target is refused a second parent', async () => {
  const schema = defineSchema({
    Home: entity({ id }),
    Person: entity({
      id,
      homeId: integer().nullable(),
      home: belongsTo('Home', { foreignKey: 'homeId', singleParent: true }),
    }),
  })
  const { store, get } = await openOn(
    schema,
    'insert into home values (1); insert into person values (1, 1), (2, null)',
  )
  await get('Person', 1, { home: true })
  const [second, home] = [await get('Person', 2), await get('Home', 1)]
  expect(refusal(() => store.getState().link(second, 'home', home)).code).toBe('single-parent')
})

test('rolling back a mark fires no event', async () => {
  const { store, get, watch } = await openBookshop()
  await store.dispatch(actions.delete(await get('Tag', 1)))
  const events = watch()
  expect((await store.rollback()).deleted).toEqual([])
  expect(events).toEqual([])
})

test('a row that points at a transient object is a planning error that names both', () => {
  const { session, a } = heldBookshop()
  const [press, tag] = [ref('Publisher', 'p'), ref('Tag', 't')]
  expect(refusal(() => plan(session.create(press, { name: 'P' }).link(press, 'books', a)))).toMatchObject({
    code: 'transient-reference',
    message: expect.stringMatching(/Book 1.*Publisher:p/),
  })
  expect(
    refusal(() => plan(session.add(tag, { name: 'T' }).link(a, 'tags', tag).expunge(tag))),
  ).toMatchObject({
    code: 'transient-reference',
    message: expect.stringMatching(/Book 1.*Tag:t/),
  })
})

test('new rows that point at each other need no configuration', async () => {
  const schema = defineSchema({
    Team: entity({
      id,
      captainId: integer().nullable(),
      captain: belongsTo('Player', { foreignKey: 'captainId' }),
    }),
    Player: entity({ id, teamId: integer(), team: belongsTo('Team', { foreignKey: 'teamId' }) }),
  })
  const { store, actions, rows } = await openOn(schema)
  const [team, player] = [ref('Team'), ref('Player')]
  await store.dispatch(actions.add(team, {}))
  await store.dispatch(actions.add(player, { team }))
  await store.dispatch(actions.link(team, 'captain', player))
  await store.commit()
  expect(await rows('select captain_id, team_id from team, player')).toEqual(['1 1'])
  await store.dispatch(actions.deleteAll([team, player]))
  await store.commit()
  expect(await rows('select id from team union all select id from player')).toEqual([])
})

test('a delete goes before the insert that takes its unique value', async () => {
  const { store, get, rows } = await openBookshop()
  const tag = await get('Tag', 1)
  await store.dispatch(actions.add('Tag', { name: 'a' }))
  await store.dispatch(actions.delete(tag))
  await store.commit()
  expect(await rows('select * from tag')).toEqual(['2 b', '3 a'])
})

test('merging 100 parents with their children takes 2 SELECTs', async () => {
  const { store, query, during, rows } = await openBookshop()
  await query(`
    insert into author (id, name, is_admin) select n, 'old', false from generate_series(101, 200) n;
    insert into book (id, title, author_id) select n, 'old', n / 10 from generate_series(1010, 2009) n`)
  const authors = Array.from({ length: 100 }, (_, at) => ({
    id: 101 + at,
    name: 'new',
    books: Array.from({ length: 10 }, (_, book) => ({ id: 1010 + 10 * at + book, title: 'new' })),
  }))
  const statements = await during(async () => {
    await store.dispatch(actions.mergeAll('Author', authors))
    await store.commit()
  })
  expect(selectsIn(statements)).toHaveLength(2)
  expect(
    await rows(
      `select count(*) from book join author on author.id = author_id where title = 'new' and name = 'new'`,
    ),
  ).toEqual(['1000'])
})

test('an expired attribute reads as its last known value', async () => {
  const { store, get, query } = await openBookshop()
  const ada = await get('Author', 1, { books: true })
  const session = await store.commit()
  await query(`update author set name = 'Other'`)
  expect(session.isExpired(ada)).toBe(true)
  expect(session.read(ada, { books: true })).toMatchObject({ name: 'Ada', books: [{ id: 1 }, { id: 2 }] })
  expect((await store.get('Author', 1))!.name).toBe('Other')
})
