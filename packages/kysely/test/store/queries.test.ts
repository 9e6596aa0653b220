import { sql } from 'kysely'
import { createSession, ref } from 'varve'
import { describe, expect, test } from 'vitest'
import { codeOf, failureOf } from '../../../../test/support/refusals.js'
import { actions, empty, library, schema, verbs } from './library.js'

describe('get', () => {
  test('answers from the identity map with no statement, until a commit expires the object', async () => {
    const { db, during, query } = await library()
    const store = db.open(schema)
    const ada = await store.get('Author', 1)
    expect(await during(async () => expect(await store.get('Author', 1)).toBe(ada))).toEqual([])
    await store.commit()
    await query(`update author set pen_name = 'A' where id = 1`)
    expect(store.getState().read(ada!).penName).toBeNull()
    expect(await store.get('Author', 1)).toMatchObject({ penName: 'A' })
  })

  test('without expireOnCommit takes no statement after a commit either', async () => {
    const { db, during } = await library()
    const store = db.open(createSession(schema, { expireOnCommit: false }))
    await store.get('Author', 1, { include: { books: true } })
    await store.commit()
    expect(await during(() => store.get('Author', 1, { include: { books: true } }))).toEqual([])
  })

  test('gives undefined for a row that is missing or gone, and refuses an undefined key', async () => {
    const { db, query } = await library()
    const store = db.open(schema)
    expect(await store.get('Author', 99)).toBeUndefined()
    const cy = await store.get('Author', 3)
    await store.get('Account', 3)
    await store.commit()
    await query('delete from author where id = 3; delete from account')
    expect(await store.get('Account', 3)).toBeUndefined()
    expect(await codeOf(store.refresh(cy!))).toBe('not-found')
    expect(await codeOf(store.get('Author', undefined as never))).toBe('invalid-value')
  })

  test('finds a pending object by its key', async () => {
    const { db, during } = await library()
    const store = db.open(empty.add('Tag', { name: 'new' }))
    expect(await during(async () => expect(await store.get('Tag', 'new')).toEqual({ name: 'new' }))).toEqual(
      [],
    )
  })
})

describe('find', () => {
  test('takes conditions, order, limit and offset', async () => {
    const { db } = await library()
    const store = db.open(schema)
    const titles = async (options: Parameters<typeof store.find<'Book'>>[1]) =>
      (await store.find('Book', options)).map(({ title }) => title)
    expect(await titles({})).toEqual(['Notes', 'Sketch', 'Atlas'])
    expect(await titles({ where: { authorId: 1, pages: 20 } })).toEqual(['Sketch'])
    expect(
      await titles({ where: (eb) => eb.or([eb('pages', '>', 100), eb('title', '=', 'Notes')]) }),
    ).toEqual(['Notes', 'Atlas'])
    expect(await titles({ orderBy: 'title', limit: 2 })).toEqual(['Atlas', 'Notes'])
    expect(await titles({ orderBy: [['authorId', 'desc'], 'pages'], offset: 1 })).toEqual(['Sketch', 'Notes'])
    expect(await titles({ orderBy: () => sql`length(title) desc`, limit: 1 })).toEqual(['Sketch'])
    expect(await titles({ limit: 0 })).toEqual([])
    expect(await titles({ where: { title: `'; drop table book; --` } })).toEqual([])
    expect(await store.find('Author', { where: { penName: null } })).toHaveLength(3)
    const reviewed = await titles({
      where: (eb) =>
        eb.exists(
          eb.selectFrom('review').select('id').whereRef('book_id', '=', 'book.id').where('stars', '<', 3),
        ),
    })
    expect(reviewed).toEqual(['Atlas'])
  })

  test('loads nested relations with one statement, and none for what it holds', async () => {
    const { db, statements, during } = await library()
    const store = db.open(schema)
    const include = { books: { reviews: true, tags: true, author: true } } as const
    const authors = await store.find('Author', { include })
    expect(authors).toMatchObject([
      {
        books: [
          {
            title: 'Notes',
            reviews: [{ stars: 5 }, { stars: 4 }],
            tags: [{ name: 'maths' }],
            author: { id: 1 },
          },
          { title: 'Sketch', reviews: [], tags: [] },
        ],
      },
      { books: [{ title: 'Atlas', reviews: [{ stars: 2 }], tags: [{ name: 'maps' }] }] },
      { books: [] },
    ])
    expect(verbs(statements)).toEqual(['begin', 'select'])
    expect(await during(() => store.load(authors, include))).toEqual([])
  })

  test('refuses bad options before any statement', async () => {
    const { db, statements } = await library()
    const store = db.open(schema)
    const refusals = [
      [{ were: {} }, 'invalid-option'],
      [{ where: { name: undefined } }, 'invalid-value'],
      [{ where: { nmae: 'Ada' } }, 'unknown-attribute'],
      [{ where: 'id = 1' }, 'invalid-option'],
      [{ orderBy: ['name', 'desc'] }, 'invalid-option'],
      [{ orderBy: [['name', 'desc; drop table book']] }, 'invalid-option'],
      [{ limit: -1 }, 'invalid-option'],
      [{ offset: '1' }, 'invalid-option'],
      [{ onLocked: 'skip' }, 'invalid-option'],
      [{ include: { boks: true } }, 'unknown-attribute'],
    ] as const
    for (const [options, code] of refusals)
      expect(await codeOf(store.find('Author', options as never))).toBe(code)
    expect(await codeOf(store.find('Autor' as never))).toBe('unknown-entity')
    expect(statements).toEqual([])
  })
})

describe('autoflush', () => {
  test('lets a query see the unflushed work, but for a stretch without it', async () => {
    const { db } = await library()
    const store = db.open(empty.add('Author', { name: 'Di' }))
    const count = async () => (await store.find('Author')).length
    expect(await store.withoutAutoflush(() => store.withoutAutoflush(count).then(count))).toBe(3)
    await expect(store.withoutAutoflush(() => Promise.reject(new Error('mine')))).rejects.toThrow('mine')
    expect(await count()).toBe(4)
  })

  test('when off, a query writes nothing and overwrites no edit', async () => {
    const { db, statements } = await library()
    const store = db.open(createSession(schema, { autoflush: false }))
    await store.dispatch(actions.update((await store.get('Author', 1))!, { name: 'Lovelace' }))
    expect(await store.find('Author', { where: { name: 'Ada' } })).toMatchObject([{ name: 'Lovelace' }])
    expect(await store.get('Author', 1, { lock: 'update' })).toMatchObject({ name: 'Lovelace' })
    expect(verbs(statements)).not.toContain('write')
    await store.savepoint()
    expect(verbs(statements).slice(-2)).toEqual(['write', 'savepoint'])
  })
})

describe('load and refresh', () => {
  test('load follows a link that another connection has changed since the last commit', async () => {
    const { db, query } = await library()
    const store = db.open(schema)
    const notes = await store.get('Book', 1, { include: { author: true } })
    await store.commit()
    await query('update book set author_id = 2 where id = 1')
    expect(await store.load(notes!, { author: { books: true } })).toMatchObject({
      author: { name: 'Bob', books: [{ title: 'Atlas' }, { title: 'Notes' }] },
    })
  })

  test('refresh drops the edits of the named attributes, or of all', async () => {
    const { db, query } = await library()
    const store = db.open(schema)
    const ada = (await store.get('Author', 1))!
    await store.dispatch(actions.update(ada, { name: 'Lovelace', penName: 'mine' }))
    await query(`update author set pen_name = 'theirs' where id = 1`)
    expect(await store.refresh(ada, ['penName'])).toMatchObject({ name: 'Lovelace', penName: 'theirs' })
    expect(await store.refresh(ada)).toMatchObject({ name: 'Ada', penName: 'theirs' })
  })
})

describe('queries of your own', () => {
  test('see the unflushed work, and are rolled back with it', async () => {
    const { db, names } = await library()
    const store = db.open(empty.add('Author', { name: 'Di' }))
    const { numUpdatedRows } = await store.execute((kysely) =>
      kysely
        .updateTable('author')
        .set({ name: sql`upper(name)` })
        .executeTakeFirstOrThrow(),
    )
    expect(numUpdatedRows).toBe(4n)
    await store.rollback()
    expect(await names()).toEqual(['Ada', 'Bob', 'Cy'])
  })

  test('may insert a row that the session had found missing', async () => {
    const { db, balances } = await library()
    await db.transaction(schema, async (store) => {
      expect(await store.get('Account', 4)).toBeUndefined()
      await store.execute((kysely) =>
        kysely.insertInto('account').values({ id: 4, balance: 0, version: 1 }).execute(),
      )
      await store.dispatch(actions.merge('Account', { id: 4, balance: 7 }))
    })
    expect(await balances()).toEqual([100, 100, 100, 7])
  })

  test('give tracked objects in their own order, with the values that the query left', async () => {
    const { db, names } = await library()
    await db.transaction(schema, async (store) => {
      await store.get('Author', 1)
      const rows = await store.execute((kysely) =>
        kysely.updateTable('author').set({ pen_name: 'x' }).where('id', '<', 3).returning('id').execute(),
      )
      const authors = await store.track('Author', rows.toReversed(), { include: { books: true } })
      expect(authors.map(({ name, penName, books }) => [name, penName, books.length])).toEqual([
        ['Bob', 'x', 1],
        ['Ada', 'x', 2],
      ])
      await store.dispatch(actions.update(authors[0]!, { name: 'Robert' }))
      expect(await failureOf(store.track('Author', [{ name: 'Ada' }]))).toMatchObject({
        code: 'missing-value',
        attribute: 'id',
      })
    })
    expect(await names()).toEqual(['Ada', 'Robert', 'Cy'])
  })

  test("an error of the callback's own, even a system error, passes as it is and ends nothing", async () => {
    const { db, names } = await library()
    const mine = Object.assign(new Error('no such file'), { code: 'ENOENT', syscall: 'open' })
    await db.transaction(empty.add('Author', { name: 'Di' }), async (store) => {
      await expect(store.execute(() => Promise.reject(mine))).rejects.toBe(mine)
      expect(await store.execute(() => store.get('Author', 2))).toMatchObject({ name: 'Bob' })
    })
    expect(await names()).toContain('Di')
  })
})

describe('stream', () => {
  test('visits each matching row once, writes the edits, and holds one batch at a time', async () => {
    const { db, query } = await library()
    await query(`insert into audit (text) select 'old' from generate_series(1, 250)`)
    const sizes: number[] = []
    await db.transaction(schema, async (store) => {
      const ada = await store.get('Author', 1)
      for await (const batch of store.stream('Audit', { where: { text: 'old' }, batchSize: 100 })) {
        sizes.push(batch.length)
        expect(store.getState().identityMap).toHaveLength(batch.length + 1)
        await store.dispatch(actions.batch(batch.map((row) => actions.update(row, { text: 'new' }))))
      }
      expect(store.getState().has(ada!)).toBe(true)
    })
    expect(sizes).toEqual([100, 100, 50])
    expect(await query('select text, count(*)::int from audit group by 1')).toEqual([
      { text: 'new', count: 250 },
    ])
  })

  test('loads relations, and leaves the store free after a break', async () => {
    const { db } = await library()
    const store = db.open(schema)
    for await (const batch of store.stream('Author', { include: { books: true }, batchSize: 1 })) {
      expect(batch).toMatchObject([{ name: 'Ada', books: [{}, {}] }])
      break
    }
    expect(await store.find('Tag')).toHaveLength(2)
  })
})

test('each call has a form that takes a session and returns the next', async () => {
  const { db, names, held } = await library()
  const di = ref('Author')
  const [s1, ada] = await db.get(empty, 'Author', 1)
  const [s2, books] = await db.find(s1, 'Book', { where: { authorId: 1 } })
  const [s3, loaded] = await db.load(s2, books, { reviews: true })
  const s4 = await db.dispatch(s3.add(di, { name: 'Di' }), actions.merge('Author', { id: 2, name: 'Robert' }))
  const [s5, plan] = await db.plan(s4)
  const [s6, rows] = await db.execute(s5, (kysely) => kysely.selectFrom('author').select('id').execute())
  const [s7, tracked] = await db.track(s6, 'Author', rows)
  const [s8, again] = await db.refresh(s7, ada!)
  const s9 = await db.commit(s8)
  expect(loaded.map(({ reviews }) => reviews.length)).toEqual([2, 0])
  expect(plan.steps.map(({ kind }) => kind).sort()).toEqual(['insert', 'update'])
  expect([tracked.length, again.name, s4.stateOf(di), s9.stateOf(di)]).toEqual([
    4,
    'Ada',
    'pending',
    'persistent',
  ])
  expect(empty.identityMap).toEqual([])
  expect([await names(), held()]).toEqual([['Ada', 'Robert', 'Cy', 'Di'], 0])
  expect((await failureOf(db.commit([s9, 1] as never))).message).toContain('[session, result]')
})
