import {
  belongsTo,
  createSession,
  date,
  defineSchema,
  entity,
  hasMany,
  integer,
  plan,
  ref,
  text,
  timestamp,
} from 'varve'
import { describe, expect, test } from 'vitest'
import { refusal } from '../../../test/support/refusals.js'
import { actions, bookshop, heldBookshop, openBookshop } from './bookshop.js'
import { openOn, selectsIn } from './harness.js'

const loose = (value: unknown) => value as never

describe('a merge', () => {
  test('keeps the listed children, removes the others and inserts those with no key', async () => {
    const { store, rows } = await openBookshop()
    await store.dispatch(
      actions.merge('Author', { id: 1, books: [{ id: 1 }, { title: 'n' }, { id: null, title: 'm' }] }),
    )
    await store.commit()
    expect(await rows('select title, isbn from book where author_id = 1')).toEqual([
      'A i1',
      'm null',
      'n null',
    ])
    expect(await rows('select book_id from review')).toEqual(['1', '3'])
  })

  test('leaves what is absent alone, and writes null', () => {
    const { session } = heldBookshop()
    const edited = session.merge('Author', { id: 1, email: 'e' })
    expect(plan(edited).steps).toMatchObject([{ rows: [{ values: { email: 'e' } }] }])
    expect(plan(edited.merge('Author', { id: 1, email: null, name: undefined })).steps).toEqual([])
  })

  test('of what is already there returns the same session', () => {
    const { session, ada } = heldBookshop()
    expect(
      session.merge('Author', JSON.parse(JSON.stringify(session.read(ada, { books: { author: true } })))),
    ).toBe(session)
  })

  test('that lacks rows says so when it is pure', () => {
    expect(refusal(() => createSession(bookshop).merge('Author', { id: 1 })).code).toBe('not-loaded')
  })

  test('of many roots moves a child between them, in either order', async () => {
    const { store } = await openBookshop()
    await store.find('Author', { include: { books: true } })
    const roots = [
      { id: 1, books: [{ id: 2 }] },
      { id: 2, books: [{ id: 3 }, { id: 1 }] },
    ]
    for (const data of [roots, roots.toReversed()])
      expect(plan(store.getState().mergeAll('Author', data)).steps).toMatchObject([
        { kind: 'update', rows: [{ key: [1], values: { authorId: 2 } }] },
      ])
  })

  test('takes one query for each table, new keys and many-to-many included', async () => {
    const { store, during, rows } = await openBookshop()
    const books = (ids: number[]) =>
      ids.map((id) => ({ id, title: 'T', reviews: [], tags: [{ id: 2 }, { id: 9, name: 'z' }] }))
    const roots = [
      { id: 1, books: books([1, 2, 7]) },
      { id: 2, books: books([3]) },
      { id: 8, name: 'N', books: books([8]) },
    ]
    expect(
      selectsIn(await during(() => store.dispatch(actions.mergeAll('Author', roots)))).length,
    ).toBeLessThanOrEqual(5)
    await store.commit()
    expect(await rows('select tag_id, count(*) from book_tag group by 1')).toEqual(['2 5', '9 5'])
  })

  test("of another session's object copies its edits, and neither changes nor attaches it", async () => {
    const { store, rows } = await openBookshop()
    const { session, ada, a } = heldBookshop()
    const other = session.update(ada, { name: 'Other' }).update(a, { title: 'Other' })
    await store.dispatch(actions.merge('Author', other.read(ada, { books: { author: true } })))
    await store.commit()
    expect(await rows('select name, title from author join book on author_id = author.id')).toEqual([
      'Bob C',
      'Other B',
      'Other Other',
    ])
    expect(other.dirty).toEqual([ada, a])
  })

  test("of another session's new graph, read with its back references, makes each object once", () => {
    const author = ref('Author')
    const other = createSession(bookshop).add(author, { name: 'N', books: [{ title: 'T' }] })
    const merged = createSession(bookshop).merge('Author', other.read(author, { books: { author: true } }))
    expect(merged.new).toHaveLength(2)
  })

  test('finds an object that is still pending by its key', async () => {
    const { store, rows } = await openBookshop({ autoflush: false })
    await store.dispatch(actions.merge('Tag', { id: 9, name: 'first' }))
    await store.dispatch(actions.merge('Tag', { id: 9, name: 'second' }))
    await store.commit()
    expect(await rows('select name from tag where id = 9')).toEqual(['second'])
  })

  test('brings back a row whose delete was flushed, and sees a child that was expunged', async () => {
    const { store, get, rows } = await openBookshop()
    await get('Author', 1, { books: true })
    await store.dispatch(
      actions.batch([actions.expunge(await get('Book', 1)), actions.delete(await get('Book', 2))]),
    )
    await store.flush()
    await store.dispatch(actions.merge('Author', { id: 1, books: [{ id: 2, title: 'Back' }] }))
    await store.commit()
    expect(await rows('select id, title from book')).toEqual(['2 Back', '3 C'])
  })

  test('does not follow a relation without the merge cascade', () => {
    const id = integer().primaryKey()
    const schema = defineSchema({
      Box: entity({ id, name: text() }),
      Item: entity({ id, boxId: integer(), box: belongsTo('Box', { foreignKey: 'boxId', cascade: [] }) }),
    })
    const held = createSession(schema)
      .merge('Box', { id: 1, name: 'b' }, { load: false })
      .merge('Item', { id: 1, boxId: 1 }, { load: false })
    expect(held.merge('Item', { id: 1, box: { id: 1, name: 'other' } })).toBe(held)
  })

  test('onto a handle refuses data with another key', () => {
    const { session, ada } = heldBookshop()
    expect(session.merge(ada, { name: 'N' }).read(ada).name).toBe('N')
    expect(refusal(() => session.merge(ada, { id: 2, name: 'N' })).code).toBe('merge-conflict')
  })
})

describe('the same row twice', () => {
  const { session, a } = heldBookshop()

  test('is one object when the copies are equal or complementary', async () => {
    expect(
      session
        .mergeAll('Book', [
          { id: 1, title: 'T', price: 1.5 },
          { id: 1, isbn: 'i', price: '1.50' },
        ])
        .read(a),
    ).toMatchObject({ title: 'T', isbn: 'i' })
    const { store, rows } = await openBookshop()
    await store.dispatch(
      actions.mergeAll('Book', [
        { id: 1, tags: [{ id: 9 }, { id: 9 }] },
        { id: 2, tags: [{ id: 9, name: 'z' }] },
      ]),
    )
    await store.commit()
    expect(await rows('select book_id, name from book_tag join tag on id = tag_id')).toEqual([
      '1 z',
      '2 z',
      '3 a',
    ])
  })

  test.each([
    [
      'title',
      [
        {
          id: 1,
          books: [
            { id: 1, title: 'X' },
            { id: 1, title: 'Y' },
          ],
        },
      ],
    ],
    [
      'author',
      [
        { id: 1, books: [{ id: 1 }] },
        { id: 2, books: [{ id: 1 }] },
      ],
    ],
    ['authorId', [{ id: 1, books: [{ id: 1, authorId: 2 }] }]],
    ['author', [{ id: 1, books: [{ id: 1, author: { id: 2 } }] }]],
    [
      'books',
      [
        { id: 1, books: [{ id: 1 }] },
        { id: 1, books: [] },
      ],
    ],
  ])('is an error that names %s when they conflict', (attribute, data) => {
    expect(refusal(() => session.mergeAll('Author', data))).toMatchObject({
      code: 'merge-conflict',
      attribute,
    })
  })

  test('is an error when one copy gives a parent by its column and the other by nesting', () => {
    for (const data of [
      [
        { id: 1, authorId: 2 },
        { id: 1, author: { id: 1 } },
      ],
      [
        { id: 1, author: { id: 1 } },
        { id: 1, authorId: 2 },
      ],
    ])
      expect(refusal(() => session.mergeAll('Book', data)).code).toBe('merge-conflict')
  })
})

describe('a key that no row has', () => {
  test("makes a new object, unless missing is 'refuse'", async () => {
    const { store, rows } = await openBookshop()
    const data = { id: 1, books: [{ title: 'No key' }, { id: 77, title: 'T' }] }
    await expect(
      store.dispatch(actions.merge('Author', data, { onMissing: 'refuse' })),
    ).rejects.toMatchObject({
      code: 'not-found',
      path: 'books[1]',
    })
    await store.dispatch(actions.merge('Author', data))
    await store.commit()
    expect(await rows('select id, title from book where author_id = 1')).toEqual(['4 No key', '77 T'])
  })

  test('needs the required values of a new object', async () => {
    const { store } = await openBookshop()
    await expect(
      store.dispatch(actions.merge('Author', { id: 1, name: 'X', books: [{ id: 77 }] })),
    ).rejects.toMatchObject({ code: 'missing-value', path: 'books[0].title' })
    expect((await store.plan()).steps).toEqual([])
  })
})

test('an old version number is stale data, and the current one is checked again by the flush', async () => {
  const { store, query } = await openBookshop()
  await query('update review set version = 2')
  await expect(
    store.dispatch(actions.merge('Book', { id: 1, reviews: [{ id: 1, version: 1, stars: 0 }] })),
  ).rejects.toMatchObject({ code: 'stale-data', entity: 'Review', key: [1] })
  await store.dispatch(actions.merge('Review', { id: 1, version: 2, stars: 0 }))
  await query('update review set version = 3')
  await expect(store.flush()).rejects.toMatchObject({ code: 'stale-data' })
})

describe('bad data', () => {
  const { session } = heldBookshop()
  test.each([
    [{ price: 'cheap' }, 'invalid-value', 'books[2].price'],
    [{ price: 0.999 }, 'invalid-value', 'books[2].price'],
    [{ prize: 1 }, 'unknown-attribute', 'books[2].prize'],
    [{ id: '4.5' }, 'invalid-value', 'books[2].id'],
    [{ id: '' }, 'invalid-value', 'books[2].id'],
    [{ tags: {} }, 'invalid-value', 'books[2].tags'],
    [null, 'invalid-value', 'books[2]'],
    [JSON.parse('{"__proto__": {"title": "x"}}'), 'unknown-attribute', 'books[2].__proto__'],
  ])('%j is refused with its path', (book, code, path) => {
    expect(
      refusal(() => session.merge('Author', loose({ id: 1, books: [{ id: 1 }, { id: 2 }, book] }))),
    ).toMatchObject({ code, path })
  })

  test('that contains itself, or is past a limit, is refused', () => {
    const author = { id: 1, books: [] as object[] }
    author.books.push({ id: 1, author })
    expect(refusal(() => session.merge('Author', author)).message).toMatch(/contains itself/)
    for (const limits of [{ objects: 2 }, { depth: 1 }])
      expect(
        refusal(() => session.merge('Author', { id: 1, books: [{ id: 1, tags: [{}] }] }, { limits })).code,
      ).toBe('limit-exceeded')
  })

  test('is not what JSON and forms carry, where that is exact', () => {
    expect(session.merge('Book', loose({ id: '1', price: 0.99 })).readAll('Book')[0]).toMatchObject({
      id: 1,
      price: '0.99',
    })
    const events = createSession(
      defineSchema({
        Event: entity({ id: integer().primaryKey().generated(), on: date(), at: timestamp() }),
      }),
    )
    for (const at of ['2024-03-10T09:30:00', '2024-03-10 09:30:00'])
      expect(events.merge('Event', { on: '2024-03-10', at }).readAll('Event')).toEqual([
        { on: '2024-03-10', at: '2024-03-10T09:30:00' },
      ])
    expect(refusal(() => events.merge('Event', { on: '03/04/2024' })).path).toBe('on')
  })
})

describe('by', () => {
  test('matches a unique key at any depth, and creates each missing object once', async () => {
    const { store, rows, during } = await openBookshop()
    const tags = [{ name: 'b' }, { name: 'z' }]
    const data = {
      email: 'ada@example.com',
      name: 'New',
      books: [
        { isbn: 'i2', tags },
        { isbn: 'i9', title: 'T', tags },
      ],
    }
    const action = actions.merge('Author', data, { by: { Author: 'email', Book: 'isbn', Tag: 'name' } })
    await store.dispatch(action)
    await store.commit()
    expect(
      await rows(
        'select author.name, book.id, tag_id from author, book, book_tag where author.id = author_id and book.id = book_id',
      ),
    ).toEqual(['Bob 3 1', 'New 2 2', 'New 2 3', 'New 4 2', 'New 4 3'])
    const again = await during(() =>
      store
        .dispatch(actions.merge('Author', data, { by: { Author: 'email', Book: 'isbn', Tag: 'name' } }))
        .then(() => store.flush()),
    )
    expect(again.filter((text) => /^(insert|update|delete)/.test(text))).toEqual([])
  })

  test('sees unflushed and flushed changes of the unique value', async () => {
    const { store, get, rows } = await openBookshop({ autoflush: false })
    const merge = (name: string) => store.dispatch(actions.merge('Tag', { name }, { by: { Tag: 'name' } }))
    await store.dispatch(actions.update(await get('Tag', 1), { name: 'renamed' }))
    for (const name of ['renamed', 'a', 'a']) await merge(name)
    await store.flush()
    for (const name of ['renamed', 'a']) await merge(name)
    await store.commit()
    expect(await rows('select * from tag')).toEqual(['1 renamed', '2 b', '3 a'])
  })

  test('takes a part of the unique key from the nesting', async () => {
    const id = integer().primaryKey().generated()
    const schema = defineSchema({
      Cart: entity({
        id,
        code: text().unique(),
        lines: hasMany('Line', { foreignKey: 'cartId', cascade: ['all', 'delete-orphan'] }),
      }),
      Line: entity(
        { id, cartId: integer(), sku: text(), count: integer() },
        { unique: [{ columns: ['cartId', 'sku'] }] },
      ),
    })
    const { store, actions, rows } = await openOn(
      schema,
      `insert into cart (code) values ('c'), ('d'); insert into line values (11, 1, 'x', 1), (12, 2, 'x', 1)`,
    )
    const lines = [{ sku: 'x', count: 5 }]
    await store.dispatch(
      actions.mergeAll(
        'Cart',
        [
          { id: 1, lines },
          { code: 'd', lines },
        ],
        { by: { Cart: 'code', Line: ['cartId', 'sku'] } },
      ),
    )
    await store.commit()
    expect(await rows('select id, count from line')).toEqual(['11 5', '12 5'])
  })

  test("with onMissing: 'refuse' creates nothing for an unknown value", async () => {
    const { store } = await openBookshop()
    await expect(
      store.dispatch(actions.merge('Tag', { name: 'typo' }, { by: { Tag: 'name' }, onMissing: 'refuse' })),
    ).rejects.toMatchObject({ code: 'not-found' })
  })

  test('asks again for a value that was missing before', async () => {
    const { store, rows } = await openBookshop()
    const options = { by: { Tag: 'name' } } as const
    const bad = { id: 1, tags: [{ name: 'n' }], reviews: [{ id: 77 }] }
    await expect(store.dispatch(actions.merge('Book', bad, options))).rejects.toMatchObject({
      code: 'missing-value',
    })
    await store.execute((kysely) => kysely.insertInto('tag').values({ id: 9, name: 'n' }).execute())
    await store.dispatch(actions.merge('Tag', { name: 'n' }, options))
    await store.commit()
    expect(await rows(`select id from tag where name = 'n'`)).toEqual(['9'])
  })

  test('refuses attributes that are not unique, and a key that contradicts them', async () => {
    const { store } = await openBookshop()
    await expect(
      store.dispatch(actions.merge('Author', { name: 'Ada' }, { by: { Author: 'name' } })),
    ).rejects.toThrow(/unique\(\)/)
    await expect(
      store.dispatch(actions.merge('Tag', { id: 2, name: 'a' }, { by: { Tag: 'name' } })),
    ).rejects.toMatchObject({ code: 'merge-conflict' })
  })
})

describe('load: false', () => {
  test('takes no statement, leaves no history, and later edits write only themselves', async () => {
    const { store, during, rows } = await openBookshop()
    const { session, ada, a } = heldBookshop()
    const cached = JSON.parse(JSON.stringify(session.read(ada, { books: true })))
    const statements = await during(async () => {
      await store.dispatch(actions.merge('Author', cached, { load: false }))
      await store.get('Author', 1, { include: { books: { author: true } } })
      await store.flush()
    })
    expect([statements, store.getState().dirty]).toEqual([[], []])
    await store.dispatch(actions.update(a, { title: 'T' }))
    await store.commit()
    expect(await rows('select title, isbn from book where id = 1')).toEqual(['T i1'])
  })

  test('reads the columns that it was not given when they are asked for', async () => {
    const { store } = await openBookshop()
    await store.dispatch(actions.merge('Book', { id: 1, title: 'A' }, { load: false }))
    expect(await store.get('Book', 1, { include: { author: true } })).toMatchObject({
      isbn: 'i1',
      author: { name: 'Ada' },
    })
  })

  test('overwrites the edits that it covers, and replaces a collection with no orphan', () => {
    const { session, ada } = heldBookshop()
    const stamped = session
      .update(ada, { name: 'Edit' })
      .merge('Author', { id: 1, name: 'Cache', books: [{ id: 1 }] }, { load: false })
    expect(stamped.read(ada, { books: true })).toMatchObject({ name: 'Cache', books: [{ title: 'A' }] })
    expect(plan(stamped).steps).toEqual([])
  })

  test('refuses data with unflushed edits or no key, at any depth', () => {
    const { session, ada, a, b } = heldBookshop()
    const stamp = (data: object) =>
      refusal(() => createSession(bookshop).merge('Author', data, { load: false }))
    expect(stamp(session.update(a, { title: 'A2' }).read(ada, { books: true }))).toMatchObject({
      code: 'unflushed-edits',
      path: 'books[0]',
    })
    expect(stamp({ id: 1, books: [{ title: 'T' }] })).toMatchObject({
      code: 'not-persisted',
      path: 'books[0]',
    })
    expect(stamp(session.unlink(ada, 'books', b).read(ada, { books: true })).code).toBe('unflushed-edits')
  })

  test('refuses a collection with unflushed links', async () => {
    const { store, get } = await openBookshop()
    const [book, tag] = [await get('Book', 2, { tags: true }), await get('Tag', 2)]
    const read = store.getState().link(book, 'tags', tag).read(book, { tags: true })
    expect(refusal(() => createSession(bookshop).merge('Book', read, { load: false })).code).toBe(
      'unflushed-edits',
    )
  })

  test('refuses the key of a pending object, and copies that conflict', () => {
    const empty = createSession(bookshop)
    const copies = ['p', 'q'].map((name) => ({ id: 1, name }))
    expect(refusal(() => empty.add('Tag', copies[0]!).merge('Tag', copies[1]!, { load: false })).code).toBe(
      'identity-conflict',
    )
    expect(refusal(() => empty.mergeAll('Tag', copies, { load: false })).code).toBe('merge-conflict')
  })
})
