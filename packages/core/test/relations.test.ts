import {
  belongsTo,
  createSession,
  defineSchema,
  entity,
  hasMany,
  hasOne,
  integer,
  manyToMany,
  numeric,
  plan,
  ref,
  text,
} from 'varve'
import { describe, expect, test } from 'vitest'
import { refusal } from '../../../test/support/refusals.js'
import { actions, bookshop, heldBookshop, openBookshop } from './bookshop.js'
import { openOn } from './harness.js'

const id = integer().primaryKey().generated()
const owned = ['all', 'delete-orphan'] as const

describe('one-to-many', () => {
  test('both sides and the column are views of one link, whichever is edited', () => {
    const { session, ada, bob, a } = heldBookshop()
    const [b, c] = [session.lookUp('Book', 2)!, session.lookUp('Book', 3)!]
    for (const moved of [
      session.link(bob, 'books', a),
      session.link(a, 'author', bob),
      session.update(a, { author: bob }),
      session.update(a, { authorId: 2 }),
      session.update(a, (draft) => void (draft.authorId = 2)),
      session.update(bob, { books: [c, a] }),
    ]) {
      expect(moved.read(a, { author: true })).toMatchObject({ authorId: 2, author: { name: 'Bob' } })
      expect(moved.read(ada, { books: true }).books).toEqual([moved.read(b)])
      expect(moved.read(bob, { books: true }).books.map(({ title }) => title)).toEqual(['A', 'C'])
      expect(plan(moved).steps).toMatchObject([
        { kind: 'update', rows: [{ key: [1], values: { authorId: 2 } }] },
      ])
    }
  })

  test('linking needs no load, and a later load shows the stored members with the new one', async () => {
    const { store, get, during } = await openBookshop({ autoflush: false })
    const [bob, a] = [await get('Author', 2), await get('Book', 1)]
    expect(await during(() => store.dispatch(actions.link(bob, 'books', a)))).toEqual([])
    expect(store.getState().isLoaded(bob, 'books')).toBe(false)
    expect((await store.load(bob, { books: true })).books.map(({ id }) => id)).toEqual([1, 3])
    expect((await store.get('Author', 1, { include: { books: true } }))!.books.map(({ id }) => id)).toEqual([
      2,
    ])
  })

  test('unlinking an object from a collection that it is not in changes nothing', () => {
    const { session, bob, a } = heldBookshop()
    expect(session.unlink(bob, 'books', a)).toBe(session)
  })

  test('a one-way collection writes the foreign key of its members', async () => {
    const schema = defineSchema({
      List: entity({ id, items: hasMany('Item', { foreignKey: 'listId' }) }),
      Item: entity({ id, listId: integer().nullable() }),
    })
    const { store, actions, rows, get } = await openOn(schema)
    const list = ref('List')
    await store.dispatch(actions.add(list, { items: [{}, {}] }))
    await store.commit()
    await store.dispatch(actions.unlink(list, 'items', await get('Item', 1)))
    await store.commit()
    expect(await rows('select * from item')).toEqual(['1 null', '2 1'])
  })
})

describe('ordered collections', () => {
  const schema = defineSchema({
    List: entity({
      id,
      items: hasMany('Item', { foreignKey: 'listId', orderBy: [['price', 'desc'], 'name'] }),
    }),
    Item: entity({ id, listId: integer(), name: text(), price: numeric().nullable() }),
  })

  test('read in the order of the database, and follow edits at once', async () => {
    const { store, actions, get, query } = await openOn(
      schema,
      `insert into list default values;
       insert into item (list_id, name, price) values (1, 'b', 9), (1, 'a', 9.0), (1, 'c', 10), (1, 'd', null), (1, 'e', -1)`,
    )
    const list = await get('List', 1, { items: true })
    const names = () =>
      store
        .getState()
        .read(list, { items: true })
        .items.map(({ name }) => name)
    expect(names()).toEqual(
      (await query('select name from item order by price desc, name')).map(({ name }) => name),
    )
    await store.dispatch(actions.update(await get('Item', 5), { price: 100 }))
    await store.dispatch(actions.add('Item', { listId: 1, name: 'n', price: '9.5' }))
    expect(names()).toEqual(['d', 'e', 'c', 'n', 'a', 'b'])
  })
})

describe('one-to-one', () => {
  const schemaWith = (cascade: typeof owned | readonly ['save-update', 'merge']) =>
    defineSchema({
      Person: entity({ id, passport: hasOne('Passport', { inverse: 'person', cascade }) }),
      Passport: entity({
        id,
        code: text(),
        personId: integer().nullable(),
        person: belongsTo('Person', { foreignKey: 'personId' }),
      }),
    })
  const setUp = `insert into person values (1), (2); insert into passport (code, person_id) values ('p', 1), ('q', 2)`

  describe.each([true, false])('loaded: %s', (loaded) => {
    test('a new child displaces the old one, which is deleted if it is owned', async () => {
      const { store, actions, get, rows } = await openOn(schemaWith(owned), setUp)
      const include = loaded ? { passport: true as const } : {}
      const [first, second] = [await get('Person', 1, include), await get('Person', 2, include)]
      await store.dispatch(actions.update(first, { passport: { code: 'new' } }))
      await store.dispatch(actions.add('Passport', { code: 'other', person: second }))
      await store.commit()
      expect(await rows('select code, person_id from passport')).toEqual(['new 1', 'other 2'])
    })

    test('setting the column displaces the old child too', async () => {
      const { store, actions, get, rows } = await openOn(schemaWith(['save-update', 'merge']), setUp)
      if (loaded) await get('Person', 2, { passport: true })
      await store.dispatch(actions.update(await get('Passport', 1), { personId: 2 }))
      await store.commit()
      expect(await rows('select code, person_id from passport')).toEqual(['p 2', 'q null'])
    })

    test('two owners swap their children', async () => {
      const { store, actions, get, rows } = await openOn(schemaWith(owned), setUp)
      const include = loaded ? { passport: true as const } : {}
      const [first, second] = [await get('Person', 1, include), await get('Person', 2, include)]
      const [p, q] = [await get('Passport', 1), await get('Passport', 2)]
      await store.dispatch(actions.link(first, 'passport', q))
      await store.dispatch(actions.link(second, 'passport', p))
      await store.commit()
      expect(await rows('select code, person_id from passport')).toEqual(['p 2', 'q 1'])
    })

    test('unlinking with no target removes the child', async () => {
      const { store, actions, get, rows } = await openOn(schemaWith(owned), setUp)
      const person = await get('Person', 1, loaded ? { passport: true } : {})
      const session = await store.dispatch(actions.unlink(person, 'passport'))
      expect(session.read(person, { passport: true }).passport).toBeNull()
      await store.commit()
      expect(await rows('select code from passport')).toEqual(['q'])
    })
  })

  test('a child shares the generated key of its parent, and can be replaced', async () => {
    const schema = defineSchema({
      Account: entity({ id, profile: hasOne('Profile', { inverse: 'account', cascade: owned }) }),
      Profile: entity({
        id: integer().primaryKey(),
        bio: text(),
        account: belongsTo('Account', { foreignKey: 'id' }),
      }),
    })
    const { store, actions, rows } = await openOn(schema)
    const account = ref('Account')
    await store.dispatch(actions.add(account, { profile: { bio: 'old' } }))
    await store.commit()
    await store.dispatch(actions.update(account, { profile: { bio: 'new' } }))
    await store.commit()
    expect(await rows('select * from profile')).toEqual(['1 new'])
  })
})

describe('many-to-many', () => {
  test('a link from either side is one join row, whether it was there or not', async () => {
    const { store, get, rows } = await openBookshop()
    const [a, b, first, second] = [
      await get('Book', 1),
      await get('Book', 2),
      await get('Tag', 1),
      await get('Tag', 2),
    ]
    await store.dispatch(actions.link(a, 'tags', first))
    await store.dispatch(actions.link(b, 'tags', second))
    await store.dispatch(actions.link(second, 'books', b))
    await store.dispatch(actions.unlink(a, 'tags', second))
    await store.commit()
    expect(await rows('select * from book_tag')).toEqual(['1 1', '2 2', '3 1'])
  })

  test('a link that is taken back from the other side writes nothing', async () => {
    const { store, get } = await openBookshop()
    const [b, tag] = [await get('Book', 2, { tags: true }), await get('Tag', 2)]
    expect(plan(store.getState().link(b, 'tags', tag).unlink(tag, 'books', b)).steps).toEqual([])
  })

  test('an entity is linked to itself, in one direction', async () => {
    const schema = defineSchema({
      Person: entity({
        id,
        follows: manyToMany('Person', { through: 'follow', ownKey: 'who', targetKey: 'whom' }),
        followers: manyToMany('Person', { inverse: 'follows' }),
      }),
    })
    const { store, actions, rows, get } = await openOn(schema)
    const star = ref('Person')
    await store.dispatch(actions.add(star, { followers: [{}, {}] }))
    await store.dispatch(actions.link(star, 'follows', star))
    await store.commit()
    expect(await rows('select who, whom from follow')).toEqual(['1 1', '2 1', '3 1'])
    await store.dispatch(actions.delete(await get('Person', 2)))
    await store.commit()
    expect(await store.load(star, { follows: true, followers: true })).toMatchObject({
      follows: [{ id: 1 }],
      followers: [{ id: 1 }, { id: 3 }],
    })
    await store.dispatch(actions.delete(star))
    await store.commit()
    expect(await rows('select * from follow')).toEqual([])
  })
})

test('an association object takes its key from both its parents, and moves between them', async () => {
  const schema = defineSchema({
    Student: entity({ id, enrolments: hasMany('Enrolment', { inverse: 'student', cascade: owned }) }),
    Course: entity({ id, enrolments: hasMany('Enrolment', { inverse: 'course', cascade: owned }) }),
    Enrolment: entity({
      studentId: integer().primaryKey(),
      courseId: integer().primaryKey(),
      grade: text(),
      student: belongsTo('Student', { foreignKey: 'studentId' }),
      course: belongsTo('Course', { foreignKey: 'courseId' }),
    }),
  })
  const { store, actions, rows, get } = await openOn(schema)
  const [student, other] = [ref('Student'), ref('Student')]
  await store.dispatch(
    actions.add(student, {
      enrolments: [
        { grade: 'A', course: {} },
        { grade: 'B', course: {} },
      ],
    }),
  )
  await store.commit()
  expect(await rows('select * from enrolment')).toEqual(['1 1 A', '1 2 B'])

  const moved = await get('Enrolment', { studentId: 1, courseId: 2 })
  await store.dispatch(actions.add(other, { enrolments: [moved] }))
  expect((await store.commit()).lookUp('Enrolment', { studentId: 2, courseId: 2 })).toBe(moved)
  expect(await rows('select * from enrolment')).toEqual(['1 1 A', '2 2 B'])

  await store.dispatch(
    actions.merge(student, {
      enrolments: [
        { courseId: 1, grade: 'C' },
        { course: { id: 2 }, grade: 'D' },
      ],
    }),
  )
  await store.dispatch(actions.unlink(moved, 'course'))
  await store.commit()
  expect(await rows('select * from enrolment')).toEqual(['1 1 C', '1 2 D'])
})

test('every kind of relation works over composite keys', async () => {
  const schema = defineSchema({
    Shelf: entity(
      {
        number: integer().primaryKey(),
        room: text().primaryKey(),
        boxes: hasMany('Box', { inverse: 'shelf', cascade: owned }),
        sign: hasOne('Sign', { foreignKey: ['room', 'number'], cascade: owned }),
        near: manyToMany('Shelf', {
          through: 'near',
          ownKey: ['room', 'number'],
          targetKey: ['to_room', 'to_number'],
        }),
      },
      { primaryKey: ['room', 'number'] },
    ),
    Box: entity({
      id,
      room: text(),
      number: integer(),
      shelf: belongsTo('Shelf', { foreignKey: ['room', 'number'] }),
    }),
    Sign: entity({ id, room: text(), number: integer() }),
  })
  const { db, store, actions, rows } = await openOn(schema)
  const near = [
    { room: 'a', number: 2, boxes: [{}] },
    { room: 'b', number: 1 },
  ]
  await store.dispatch(actions.add('Shelf', { room: 'a', number: 1, boxes: [{}], sign: {}, near }))
  await store.commit()
  await db.transaction(schema, async (store) => {
    const include = { boxes: { shelf: true }, sign: true, near: { boxes: true, sign: true } } as const
    const shelf = await store.get('Shelf', { room: 'a', number: 1 }, { include })
    expect(shelf).toMatchObject({
      boxes: [{ shelf: { room: 'a', number: 1 } }],
      sign: { room: 'a' },
      near: [
        { boxes: [{ number: 2 }], sign: null },
        { room: 'b', boxes: [] },
      ],
    })
  })
  await db.transaction(schema, async (store) => {
    await store.dispatch(actions.delete((await store.get('Shelf', { room: 'a', number: 1 }))!))
  })
  expect(
    await rows(
      'select room, number from box union all select room, number from sign union all select room, number from near',
    ),
  ).toEqual(['a 2'])
})

test('a link to an object of the wrong entity is refused', () => {
  const [book, tag] = [ref('Book'), ref('Tag')]
  const session = createSession(bookshop).add(book, { title: 'T' }).add(tag, { name: 't' })
  expect(refusal(() => session.link(book, 'author', tag as never)).message).toMatch(/Author/)
  expect(refusal(() => session.update(book, { author: tag as never })).message).toMatch(/Author/)
})
