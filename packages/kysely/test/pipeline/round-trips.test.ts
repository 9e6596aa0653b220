import { sql } from 'kysely'
import { createSession } from 'varve'
import { connect, type Database } from 'varve/kysely'
import { describe, expect, test } from 'vitest'
import { actions, column, empty, library, schema, verbs } from '../store/library.js'
import { countedLibrary } from './support.js'

const GRAPH = { books: { reviews: true, tags: true, author: true } } as const

describe.each([true, false])('round trips on a pool with pipeline: %s', (pipeline) => {
  test('a get with its include, an update and an insert take three, and the log has every statement', async () => {
    const { db, proxy, log, other } = await countedLibrary({ pipeline })
    const before = proxy.statements
    const trips = await proxy.during(() =>
      db.transaction(schema, async (store) => {
        const ada = (await store.get('Author', 1, { include: { books: true } }))!
        await store.dispatch(actions.update(ada.books[0]!, { pages: 61 }))
        await store.dispatch(actions.add('Book', { title: 'New', author: ada }))
      }),
    )
    expect(trips).toBe(3)
    expect(verbs(log.map(({ query }) => query.sql))).toEqual(['begin', 'select', 'write', 'write', 'commit'])
    expect(proxy.statements - before).toBe(log.length)
    expect(await column(other.kysely, 'select pages from book order by id')).toEqual([61, 20, 300, 100])
  })

  test('four reads and writes to five tables, with one generated key between them, take four', async () => {
    const { db, tripsOf, other } = await countedLibrary({ pipeline })
    await other.query(`insert into audit (text) values ('0'), ('1')`)
    const trips = await tripsOf((run) =>
      db.transaction(schema, async (store) => {
        const [bob, accounts, tags, audit] = await Promise.all([
          store.get('Author', 2, { include: GRAPH }),
          store.find('Account', { lock: 'update' }),
          store.find('Tag'),
          store.get('Audit', run + 1),
        ])
        for (const account of accounts) await store.dispatch(actions.update(account, { balance: run }))
        await store.dispatch(
          actions.add('Book', {
            title: `B${run}`,
            author: bob!,
            tags,
            reviews: [{ stars: 1 }, { stars: 2 }],
          }),
        )
        await store.dispatch(actions.delete(audit!))
      }),
    )
    expect(trips).toBe(4)
    expect([await other.balances(), await other.audits()]).toEqual([[1, 1, 1], []])
    expect(await column(other.kysely, 'select count(*)::int from book_tag')).toEqual([6])
  })
})

describe('round trips', () => {
  test('every level of an include leaves with its root, in a find, a page and a load', async () => {
    const { db, proxy, other } = await countedLibrary()
    const [, expected] = await other.db.transaction(schema, async (store) => [
      await store.find('Review'),
      await store.find('Author', { include: GRAPH }),
    ])
    const store = db.open(schema)
    let found: unknown
    expect(await proxy.during(async () => (found = await store.find('Author', { include: GRAPH })))).toBe(1)
    expect(found).toEqual(expected)
    await store.close()
    expect(
      await proxy.during(() => store.page('Author', { orderBy: 'name', limit: 2, include: GRAPH })),
    ).toBe(1)
    await store.close()
    const books = await store.find('Book')
    expect(await proxy.during(() => store.load(books, { author: { books: true }, tags: true }))).toBe(1)
    await store.close()
  })

  test("on Kysely's own dialect a get with its include is one statement", async () => {
    const { db, during } = await library({ dialect: 'kysely' })
    const statements = await during(() =>
      db.transaction(schema, async (store) => {
        const ada = await store.get('Author', 1, { include: GRAPH })
        expect(ada!.books.map(({ reviews, tags }) => [reviews.length, tags.length])).toEqual([
          [2, 1],
          [0, 0],
        ])
      }),
    )
    expect(verbs(statements)).toEqual(['begin', 'select', 'commit'])
  })

  test('the begin hook leaves with BEGIN and the first reads, which see its settings', async () => {
    const { db, tripsOf } = await countedLibrary()
    db.on(schema, 'begin', ({ kysely, session }) =>
      sql`select set_config('app.name', ${session.info}, true)`.execute(kysely),
    )
    const trips = await tripsOf((run) =>
      db.transaction(createSession(schema, { info: ['Ada', 'Bob'][run] }), async (store) => {
        const [mine] = await Promise.all([
          store.find('Author', { where: (eb) => eb('name', '=', sql<string>`current_setting('app.name')`) }),
          store.count('Book'),
        ])
        expect(mine.map(({ id }) => id)).toEqual([run + 1])
      }),
    )
    expect(trips).toBe(2)
  })

  test('a flush that needs the catalog, over sets too, takes one', async () => {
    const { db, tripsOf, other } = await countedLibrary()
    const trips = await tripsOf((run) =>
      db.transaction(schema, async (store) => {
        const [author, accounts] = await Promise.all([store.get('Author', run + 1), store.find('Account')])
        await store.dispatch(actions.delete(author!))
        for (const account of accounts) await store.dispatch(actions.update(account, { balance: run }))
      }),
    )
    expect([trips, await other.names()]).toEqual([3, ['Cy']])
  })

  test('in a transaction of yours the steps leave together too', async () => {
    const { kysely, proxy, other } = await countedLibrary()
    await kysely.transaction().execute(async (own) => {
      const session = empty
        .add('Audit', { text: 'a' })
        .add('Tag', { name: 'a' })
        .add('Author', { name: 'Di' })
      // SAVEPOINT, the inserts, RELEASE
      expect(await proxy.during(() => (connect(own) as Database).commit(session))).toBe(3)
    })
    expect(await other.audits()).toEqual(['a'])
  })

  test('a large flush goes in parts, and each object gets its own key', async () => {
    const { db, other, log } = await countedLibrary()
    const authors = Array.from({ length: 3000 }, (_, at) => ({
      name: `n${at}`,
      books: [{ title: `n${at}` }],
    }))
    const session = await db.commit(empty.addAll('Author', authors))
    expect(log.filter(({ query }) => query.sql.startsWith('insert'))).toHaveLength(4)
    const held = session.readAll('Book').map(({ id, authorId, title }) => `${id} ${authorId} ${title}`)
    const stored = `select concat_ws(' ', b.id, a.id, name) from book b join author a on a.id = author_id and name = title`
    expect(held.sort()).toEqual((await column(other.kysely, stored)).sort())
    expect(held).toHaveLength(3000)
  })
})
