import {
  belongsTo,
  createSession,
  defineSchema,
  entity,
  hasMany,
  integer,
  plan,
  ref,
  reduceWithEvents,
  text,
} from 'varve'
import { describe, expect, test } from 'vitest'
import { refusal } from '../../../test/support/refusals.js'
import { actions, bookshop, heldBookshop, openBookshop } from './bookshop.js'
import { EVENTS, openOn } from './harness.js'

const schema = defineSchema({
  Generated: entity({ id: integer().primaryKey().generated(), name: text() }),
  Composite: entity({ room: text().primaryKey(), id: integer().primaryKey(), name: text() }),
  Partly: entity({ room: text().primaryKey(), id: integer().primaryKey().generated(), name: text() }),
})

describe.each([
  ['Generated', {}],
  ['Composite', { room: 'a', id: 0 }],
  ['Partly', { room: 'a' }],
] as const)('an object with a key like that of %s', (entity, given) => {
  test('goes through all five states, with all ten events', async () => {
    const { store, actions, rows } = await openOn(schema)
    const object = ref(entity)
    const [seen, all] = [[] as string[], new Set<string>()]
    for (const type of EVENTS) {
      store.on(type, ({ ref, session }) => {
        seen.push(`${type} ${session.stateOf(ref)}`)
        all.add(type)
      })
    }
    const after = async (work: Promise<unknown>, events: string[], wasDeleted = false) => {
      await work
      expect(seen.splice(0)).toEqual(events)
      expect(store.getState().wasDeleted(object)).toBe(wasDeleted)
    }
    const data = { ...given, name: 'n' }
    await after(store.dispatch(actions.create(object, data)), [])
    await after(store.dispatch(actions.add(object)), ['transientToPending pending'])
    await after(store.dispatch(actions.expunge(object)), ['pendingToTransient transient'])
    await after(store.dispatch(actions.add(object)), ['transientToPending pending'])
    await after(store.flush(), ['pendingToPersistent persistent'])
    await after(store.rollback(), ['persistentToTransient transient'])
    expect(store.getState().read(object)).toStrictEqual(data)
    await after(store.dispatch(actions.add(object)), ['transientToPending pending'])
    await after(store.commit(), ['pendingToPersistent persistent'])
    const key = { ...given, id: store.getState().read(object).id }
    await after(store.dispatch(actions.delete(object)), [])
    expect(store.getState().lookUp(entity, key)).toBe(object)
    await after(store.flush(), ['persistentToDeleted deleted'], true)
    expect(store.getState().lookUp(entity, key)).toBeUndefined()
    await after(store.rollback(), ['deletedToPersistent persistent'])
    expect(store.getState().lookUp(entity, key)).toBe(object)
    await after(store.close(), ['persistentToDetached detached'])
    await after(store.get(entity, key), ['loadedAsPersistent persistent'])
    await after(store.dispatch(actions.expungeAll()), ['persistentToDetached detached'])
    await after(store.dispatch(actions.delete(object)), ['detachedToPersistent persistent'])
    await after(store.flush(), ['persistentToDeleted deleted'], true)
    await after(store.commit(), ['deletedToDetached detached'], true)
    expect(all.size).toBe(10)

    expect(refusal(() => store.getState().add(object)).code).toBe('was-deleted')
    await after(store.dispatch(actions.makeTransient(object)), [])
    await after(store.dispatch(actions.add(object)), ['transientToPending pending'])
    await store.commit()
    expect(await rows(`select name from "${entity.toLowerCase()}"`)).toEqual(['n'])
  })
})

test('a step returns its events as data, for the cascade too', () => {
  const author = ref('Author')
  const { events } = reduceWithEvents(
    createSession(bookshop),
    actions.add(author, { name: 'N', books: [{ title: 'T' }] }),
  )
  expect(events.filter(({ type }) => type === 'transientToPending')).toEqual([
    { type: 'transientToPending', entity: 'Author', ref: author },
    { type: 'transientToPending', entity: 'Book', ref: expect.any(String) },
  ])
})

test('an object that was inserted and deleted in one transaction is transient after its rollback', async () => {
  const { store, watch } = await openBookshop()
  const tag = ref('Tag')
  await store.dispatch(actions.add(tag, { name: 'n' }))
  await store.flush()
  await store.dispatch(actions.delete(tag))
  await store.flush()
  const events = watch()
  const session = await store.rollback()
  expect([session.stateOf(tag), session.wasDeleted(tag), session.read(tag)]).toEqual([
    'transient',
    false,
    { name: 'n' },
  ])
  expect(events.at(-1)).toBe(`persistentToTransient ${tag}`)
})

test('close rolls back, frees the connection and takes every object out', async () => {
  const { store, get, rows, pool, watch } = await openBookshop()
  const [kept, gone, inserted, pending] = [await get('Tag', 1), await get('Tag', 2), ref('Tag'), ref('Tag')]
  await store.dispatch(actions.batch([actions.delete(gone), actions.add(inserted, { name: 'i' })]))
  await store.flush()
  await store.dispatch(actions.add(pending, { name: 'p' }))
  const events = watch()
  const session = await store.close()
  expect([kept, gone, inserted, pending].map((tag) => session.stateOf(tag))).toEqual([
    'detached',
    'detached',
    'transient',
    'transient',
  ])
  expect(events).toEqual(
    expect.arrayContaining([
      `persistentToDetached ${kept}`,
      `pendingToTransient ${pending}`,
      `deletedToDetached ${gone}`,
    ]),
  )
  expect([session.identityMap, session.new, pool!.totalCount - pool!.idleCount]).toEqual([[], [], 0])
  expect(await rows('select name from tag')).toEqual(['a', 'b'])
})

describe('makeTransient', () => {
  test('turns a stored object into a copy to insert, and leaves its row and the children of that row', async () => {
    const { store, get, rows } = await openBookshop()
    const press = await get('Publisher', 1, { books: true })
    const session = await store.dispatch(actions.makeTransient(press))
    expect([session.stateOf(press), session.read(press)]).toEqual(['transient', { name: 'Press' }])
    await store.dispatch(actions.add(press))
    await store.commit()
    expect(await rows('select * from publisher')).toEqual(['1 Press', '2 Press'])
    expect(await rows('select publisher_id from book')).toEqual(['1', '1', 'null'])
  })

  test('keeps the links of the copy, and starts its version again', async () => {
    const { store, get, rows } = await openBookshop()
    const [book, review] = [await get('Book', 1, { tags: true }), await get('Review', 2)]
    await store.dispatch(actions.update(review, { stars: 1 }))
    await store.flush()
    for (const object of [book, review]) await store.dispatch(actions.makeTransient(object))
    await store.dispatch(actions.update(book, { isbn: null }))
    await store.dispatch(actions.addAll([book, review]))
    await store.commit()
    expect(await rows('select * from book_tag')).toEqual(['1 1', '3 1', '4 1'])
    expect(await rows('select id, version from review where book_id = 2')).toEqual(['2 2', '4 1'])
    expect(await rows(`select id, author_id from book where title = 'A'`)).toEqual(['1 1', '4 1'])
  })

  test('copies a graph when the children come first', async () => {
    const { store, get, rows } = await openBookshop()
    const [bob, book] = [await get('Author', 2, { books: true }), await get('Book', 3)]
    for (const object of [book, bob]) await store.dispatch(actions.makeTransient(object))
    await store.dispatch(
      actions.batch([
        actions.update(bob, { email: null }),
        actions.update(book, { isbn: null }),
        actions.add(bob),
      ]),
    )
    await store.commit()
    expect(await rows(`select id, author_id from book where title = 'C'`)).toEqual(['3 2', '4 3'])
  })

  test('of a whole deleted graph lets it be inserted again', async () => {
    const { store, get, rows } = await openBookshop()
    const bob = await get('Author', 2, { books: { reviews: true } })
    const graph = [bob, await get('Book', 3), await get('Review', 3)]
    await store.dispatch(actions.delete(bob))
    await store.commit()
    for (const object of graph) await store.dispatch(actions.makeTransient(object))
    await store.dispatch(actions.addAll(graph))
    await store.commit()
    expect(
      await rows(
        'select author_id, book_id, review.id from book join review on book_id = book.id where stars = 3',
      ),
    ).toEqual(['3 4 4'])
  })
})

describe('makeTransientToDetached', () => {
  test('claims a row with no query, and then only later edits are written', async () => {
    const { store, rows, during } = await openBookshop()
    const ada = ref('Author')
    const claim = [
      actions.create(ada, { id: 1, name: 'Guess' }),
      actions.makeTransientToDetached(ada),
      actions.add(ada),
    ]
    expect(await during(() => store.dispatch(actions.batch(claim)))).toEqual([])
    expect([store.getState().stateOf(ada), store.getState().isLoaded(ada, 'books')]).toEqual([
      'persistent',
      false,
    ])
    await store.dispatch(actions.update(ada, { email: null }))
    await store.commit()
    expect(await rows('select name, email from author where id = 1')).toEqual(['Ada null'])
  })

  test('lets a row be deleted with its cascade, with no load', async () => {
    const { store, rows } = await openBookshop()
    const ada = ref('Author')
    await store.dispatch(
      actions.batch([
        actions.create(ada, { id: 1, name: '' }),
        actions.makeTransientToDetached(ada),
        actions.delete(ada),
      ]),
    )
    await store.commit()
    expect(await rows('select title from book')).toEqual(['C'])
  })

  test('refuses an object with no key, and one that is not transient', () => {
    const { session, ada } = heldBookshop()
    const tag = ref('Tag')
    expect(refusal(() => session.create(tag, { name: 't' }).makeTransientToDetached(tag)).message).toMatch(
      /no key/,
    )
    expect(refusal(() => session.makeTransientToDetached(ada)).message).toMatch(/is persistent/)
  })
})

describe('adopt', () => {
  test('carries a detached graph into another session, with the edits made while it was out', async () => {
    const { db, store, get, rows } = await openBookshop()
    const ada = await get('Author', 1, { books: { tags: true } })
    const [a, b, tag] = [await get('Book', 1), await get('Book', 2), await get('Tag', 1)]
    const added = ref('Book')
    const away = (await store.close())
      .update(ada, { name: 'Away' })
      .unlink(ada, 'books', b)
      .unlink(a, 'tags', tag)
      .create(added, { title: 'New', author: ada })
    const session = createSession(bookshop).adopt(ada, away)
    expect([ada, a, added].map((object) => session.stateOf(object))).toEqual([
      'persistent',
      'persistent',
      'pending',
    ])
    expect(away.stateOf(ada)).toBe('detached')
    await db.commit(session)
    expect(await rows('select name, title from author join book on author_id = author.id')).toEqual([
      'Away A',
      'Away New',
      'Bob C',
    ])
    expect(await rows('select * from book_tag')).toEqual(['3 1'])
  })

  test('writes nothing for a clean object, and keeps the version that was read', async () => {
    const { db, store, get, query } = await openBookshop()
    const review = await get('Review', 1)
    const session = createSession(bookshop).adopt(review, await store.close())
    expect(plan(session).steps).toEqual([])
    await query('update review set version = 2')
    await expect(db.commit(session.update(review, { stars: 0 }))).rejects.toMatchObject({
      code: 'stale-data',
    })
  })

  test('takes two objects that share a parent, one after the other', async () => {
    const { store, get } = await openBookshop()
    const [first, third] = [
      await get('Book', 1, { publisher: true }),
      await get('Book', 3, { publisher: true }),
    ]
    const away = await store.close()
    const session = createSession(bookshop).adopt(first, away).adopt(third, away)
    expect(session.identityMap).toHaveLength(3)
  })

  test('refuses an object that is still in its session, and one whose key the other has', () => {
    const { session, ada } = heldBookshop()
    expect(refusal(() => createSession(bookshop).adopt(ada, session)).message).toMatch(/Expunge it/)
    expect(refusal(() => session.adopt(ada, session.expungeAll().update(ada, { name: 'N' }))).code).toBe(
      'identity-conflict',
    )
  })

  test('refuses an object of a session with another schema', () => {
    const other = defineSchema({ Tag: entity({ id: text().primaryKey(), colour: text() }) })
    const tag = ref('Tag')
    const from = createSession(other).create(tag, { id: 'x', colour: 'red' })
    expect(refusal(() => createSession(bookshop).adopt(tag, from as never)).message).toMatch(/schema/)
  })

  test('never drops the link to a new parent that stays behind', () => {
    const schema = defineSchema({
      Box: entity({ id: integer().primaryKey().generated(), items: hasMany('Item', { inverse: 'box' }) }),
      Item: entity({
        id: integer().primaryKey(),
        boxId: integer().nullable(),
        box: belongsTo('Box', { foreignKey: 'boxId', cascade: [] }),
      }),
    })
    const item = ref('Item')
    const from = createSession(schema).create(item, { id: 1, box: {} })
    expect(refusal(() => plan(createSession(schema).adopt(item, from))).message).toMatch(/Box/)
  })
})
