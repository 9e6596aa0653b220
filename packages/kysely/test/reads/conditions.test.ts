import * as TE from 'fp-ts/lib/TaskEither.js'
import { sql } from 'kysely'
import { createActions, createSession, ref } from 'varve'
import { transaction } from 'varve/fp'
import { connect, type Where } from 'varve/kysely'
import { describe, expect, test } from 'vitest'
import { availableEngines, testDatabase } from '../../../../test/support/database.js'
import { codeOf, failureOf } from '../../../../test/support/refusals.js'
import { blog, day, ids, schema } from './blog.js'

const actions = createActions(schema)

describe.each(availableEngines())('on %s', (engine) => {
  test('relations and attributes in conditions', async () => {
    const { store } = await blog(engine)
    const cy = await store.getOrThrow('User', 3)
    const cases: [Where<typeof schema, 'Article'>, number[]][] = [
      [{ author: { name: 'Ada' }, tags: { name: 'music' } }, [11]],
      [{ tags: {} }, [11, 12, 13]],
      [{ comments: { author: { name: 'Bob' } } }, [11]],
      [{ author: { followers: { id: 2 } } }, [11, 12]],
      [{ author: { followers: { followers: { name: 'Cy' } } } }, [11, 12]],
      [{ editor: null }, [12, 14]],
      [{ author: { profile: null } }, [13, 14]],
      [{ likedBy: cy }, [11, 13]],
      [{ author: { homePage: new URL('https://ada.example') } }, [11, 12]],
      [[{ tags: { name: 'maths' } }, false, { tags: { name: 'music' } }], [11]],
      [[{ authorId: 1 }, { authorId: 2 }], []],
      [[[{ authorId: 1 }, false], [[{ tags: { name: 'music' } }]]], [11]],
      [(eb, a) => eb(a.likedBy.count(), '>', '1' as never), [11]],
      [(eb, a) => eb.between(a.likedBy.count(), 1, 1), [13]],
      [(eb, a) => eb(a.tags.some(), '=', false), [14]],
      [[], [11, 12, 13, 14]],
      [{ comments: (eb, comment) => eb(comment.id, '>', 4) }, [13]],
      [{ author: { followers: (eb) => eb('user.name', '=', 'Bob') } }, [11, 12]],
      [{ author: { followers: (eb) => eb('name', '=', 'Bob') } }, [11, 12]],
      [(eb, a) => eb.or([a.tags.none(), eb(a.title, 'like', 'No%')]), [12, 14]],
      [(eb, a) => eb(a.likedBy.count(), '>', 1), [11]],
      [(eb, a) => eb(a.comments.count({ authorId: 2 }), '=', 2), [11]],
      [(_, a) => a.comments.some((eb, comment) => eb(comment.authorId, '=', a.authorId)), [11]],
      [(_, a) => a.editor.followers.none({ id: 2 }), [11, 12, 14]],
      [(eb, a) => eb(a.editor.followers.count(), '=', 0), [12, 14]],
      [(eb, a) => eb(a.editor.name, 'is', null), [12, 14]],
      [(eb, a) => eb(a.editor.name, '!=', 'Ada'), [11]],
      [(eb, a) => eb(a.createdAt, '>', new Date('2024-03-02T10:00:00Z')), [12, 13, 14]],
      [(eb, a) => eb(a.createdAt, '>', '2024-03-02T11:00:00.000001+01:00'), [14]],
      [(eb, a) => eb(eb.val<string | Date>(day(2)), '>', a.createdAt), [11]],
      [(eb, a) => eb.between(a.createdAt, day(2), day(3)), [12, 13, 14]],
      [(eb, a) => eb(a.createdAt, 'in', [day(1), day(3)]), [11, 14]],
      [(eb, a) => eb(a.price, '<', '10.00'), [12]],
      [(eb, a) => eb(a.isPinned, '=', true), [13]],
      [(eb, a) => eb(a.meta, '=', { b: 2, a: 1 }), [11]],
      [(eb, a) => eb(a.meta, '!=', { b: 3 }), [11]],
      [(eb, a) => eb(a.status, 'not in', ['draft', 'review']), [11]],
      [(eb, a) => eb(a.id, 'in', []), []],
      [(eb, a) => eb(a.id, 'not in', []), [11, 12, 13, 14]],
      [(eb, a) => eb(a.author.homePage, '=', new URL('https://ada.example')), [11, 12]],
      [(_, a) => sql`length(${a.title}) > ${5} or ${a.id} = ${14}`, [11, 14]],
      [[(_, a) => sql`${a.id} = 11 or ${a.id} = 13`, { authorId: 2 }], [13]],
      [(eb, a) => eb.exists(eb.selectFrom('comment').select('id').where('article_id', '=', a.id)), [11, 13]],
    ]
    for (const [at, [where, expected]] of cases.entries()) {
      expect(ids(await store.find('Article', { where })), `case ${at}`).toEqual(expected)
      expect(await store.count('Article', { where }), `case ${at}`).toBe(expected.length)
    }
    const locked = await store.page('Article', { where: { tags: { name: 'maths' } }, lock: 'update' })
    expect([ids(locked.items), locked.total]).toEqual([[11, 12], 2])
    await store.close()
  })

  test('orders by a parent and by a count', async () => {
    const { store } = await blog(engine)
    const byAuthor = await store.find('Article', { orderBy: [['author.name', 'desc'], 'title'] })
    expect(ids(byAuthor)).toEqual([13, 14, 11, 12])
    const byLikes = await store.find('Article', {
      orderBy: (_, a) => [
        [a.likedBy.count(), 'desc'],
        [a.createdAt, 'desc'],
      ],
    })
    expect(ids(byLikes)).toEqual([11, 13, 14, 12])
    await store.close()
  })
})

test('one object, or an error that says why not', async () => {
  const { store } = await blog()
  expect(await store.findOne('User', { where: { name: 'Bob' } })).toBe(await store.getOrThrow('User', 2))
  expect(await store.findOne('User', { where: { name: 'Di' } })).toBeUndefined()
  expect(await codeOf(store.findOne('Article', { where: { authorId: 1 } }))).toBe('multiple-found')
  expect(await codeOf(store.findOneOrThrow('User'))).toBe('multiple-found')
  expect(await codeOf(store.findOneOrThrow('User', { where: { name: 'Di' } }))).toBe('not-found')
  expect(await failureOf(store.getOrThrow('User', 9))).toMatchObject({
    code: 'not-found',
    entity: 'User',
    key: [9],
  })
  const bob = await store.findOneOrThrow('User', { where: { id: 2 }, include: { articles: true } })
  expect(ids(bob.articles)).toEqual([13, 14])
})

test('a count is one statement, sees unflushed work and loads nothing', async () => {
  const { store, selects, db } = await blog()
  expect(await selects(() => store.count('Article'))).toBe(1)
  expect(store.getState().identityMap).toEqual([])
  const [session, count] = await db.count(createSession(schema).add('Tag', { name: 'new' }), 'Tag')
  await db.close(session)
  expect(count).toBe(3)
})

test('the reads are tasks in varve/fp, and a missing row is a Left', async () => {
  const { db } = await blog()
  const session = createSession(schema)
  const read = transaction<unknown, typeof schema, unknown, readonly unknown[]>(db, (store) =>
    TE.sequenceSeqArray<unknown, unknown>([
      store.count('Article', { where: { tags: {} } }),
      store.page('Article', { limit: 1 }),
      store.findOne('User', { where: { name: 'Bob' } }),
      store.findOneOrThrow('User', { where: { name: 'Cy' } }),
    ]),
  )
  expect(await read(session)()).toMatchObject({
    right: [expect.anything(), [3, { total: 4 }, { id: 2 }, { id: 3 }]],
  })
  const missing = transaction<unknown, typeof schema, unknown, unknown>(db, (store) =>
    store.getOrThrow('User', 9),
  )
  expect(await missing(session)()).toMatchObject({ left: { code: 'not-found' } })
})

test('a condition can name an object that gets its key from the autoflush', async () => {
  const { store } = await blog()
  const article = ref('Article')
  const comments = [{ id: 9, body: '', authorId: 1 }]
  await store.dispatch(actions.add(article, { title: 'New', createdAt: day(4), authorId: 3, comments }))
  const find = () => store.find('Comment', { where: { article } })
  expect(await codeOf(store.withoutAutoflush(find))).toBe('not-persisted')
  expect(ids(await find())).toEqual([9])
})

test('undefined never drops a condition, and what is refused runs no statement', async () => {
  const { store, during } = await blog()
  const missing = undefined as never
  const endless: Record<string, unknown> = {}
  endless['followers'] = endless
  const cases: [Where<typeof schema, 'Article'>, string][] = [
    [{ author: missing }, 'invalid-value'],
    [{ author: { name: missing } }, 'invalid-value'],
    [[{ id: 11 }, missing], 'invalid-option'],
    [[null as never], 'invalid-option'],
    [['' as never], 'invalid-option'],
    [false as never, 'invalid-option'],
    [() => missing, 'invalid-option'],
    [(_, a) => a.tags.some(missing), 'invalid-option'],
    [(eb, a) => eb(a.id, '!=', missing), 'invalid-value'],
    [(eb, a) => eb(a.title, 'like', missing), 'invalid-value'],
    [(eb, a) => eb(a.id, 'not in', [1, missing]), 'invalid-value'],
    [(eb, a) => eb(a.createdAt, '>', '03/04/2024'), 'invalid-value'],
    [(_, a) => !a.tags.some() as never, 'invalid-option'],
    [(eb, a) => eb(a.editor as never, 'is', null as never), 'invalid-option'],
    [(eb, a) => eb((a.tags as never)['name'], '=', '' as never), 'invalid-option'],
    [(eb, a) => eb(a.title, 'like', { id: 1 } as never), 'invalid-value'],
    [(eb, a) => eb(a.title, 'in', 'Notes'), 'invalid-value'],
    [(eb, a) => eb(a.tags.count(), '>', 'many' as never), 'invalid-value'],
    [{ tags: null as never }, 'invalid-value'],
    [{ tags: [{ name: 'maths' }] as never }, 'invalid-value'],
    [{ author: 1 as never }, 'invalid-value'],
    [{ author: { nam: 'Ada' } as never }, 'unknown-attribute'],
    [(_, a) => (a as never)['titel'], 'unknown-attribute'],
    [{ author: endless }, 'limit-exceeded'],
  ]
  const statements = await during(async () => {
    for (const [at, [where, code]] of cases.entries())
      expect(await codeOf(store.find('Article', { where })), `case ${at}`).toBe(code)
    expect(await codeOf(store.find('Article', { orderBy: 'tags.name' as never }))).toBe('invalid-option')
  })
  expect(statements).toEqual([])
})

test('a subquery of your own cannot capture an attribute by taking the name of its table', async () => {
  const { store } = await blog()
  const built = store.find('Article', {
    where: (eb, a) => eb.exists(eb.selectFrom('article').select('id').where('id', '>', a.id)),
  })
  expect((await failureOf(built)).message).toContain("selectFrom('article as other')")
  const raw = store.find('Article', {
    where: (_, a) => sql`exists (select 1 from article where id > ${a.id})`,
  })
  expect(await codeOf(raw)).toBe('invalid-option')
  const aliased = await store.find('Article', {
    where: (eb, a) => eb.exists(eb.selectFrom('article as other').select('id').where('other.id', '>', a.id)),
  })
  expect(ids(aliased)).toEqual([11, 12, 13])
})

test('subqueries keep to the schema of withSchema', async () => {
  const { kysely, query } = await blog()
  await query(`alter schema public rename to tenant; create schema public`)
  const found = await connect(kysely.withSchema('tenant') as never).transaction(schema, (store) =>
    store.find('Article', {
      where: [
        { tags: { name: 'music' } },
        (eb) => eb('id', 'in', eb.selectFrom('comment').select('article_id')),
      ],
    }),
  )
  expect(ids(found)).toEqual([11, 13])
})

test('a relation into another database is refused, and one within it works', async () => {
  const [{ kysely }, other] = await Promise.all([blog(), testDatabase(schema)])
  const store = connect(kysely, { binds: { Comment: other.kysely } }).open(schema)
  expect(await codeOf(store.count('Article', { where: { comments: {} } }))).toBe('unsupported')
  const include = { $values: (_: unknown, a: never) => ({ n: (a['comments'] as { list(): true }).list() }) }
  expect(await codeOf(store.find('Article', { include } as never))).toBe('unsupported')
  expect(await store.count('Article', { where: { author: { name: 'Ada' } } })).toBe(2)
  expect(await store.count('Comment')).toBe(0)
})
