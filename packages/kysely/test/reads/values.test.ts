import { sql } from 'kysely'
import {
  belongsTo,
  createActions,
  createSession,
  defineSchema,
  entity,
  hasMany,
  integer,
  manyToMany,
  plan,
  ref,
  text,
} from 'varve'
import type { FindInclude } from 'varve/kysely'
import { describe, expect, expectTypeOf, test } from 'vitest'
import { availableEngines, testDatabase } from '../../../../test/support/database.js'
import { codeOf } from '../../../../test/support/refusals.js'
import { range } from '../dialects/support.js'
import { blog, day, ids, schema } from './blog.js'

const actions = createActions(schema)

const forViewer = (me?: number) =>
  ({
    $values: (_, article) => ({
      likes: article.likedBy.count(),
      liked: me !== undefined && article.likedBy.some({ id: me }),
      latest: article.comments.list({ orderBy: [['id', 'desc']], limit: 2 }),
    }),
    author: { $values: (_, user) => ({ following: me !== undefined && user.followers.some({ id: me }) }) },
  }) satisfies FindInclude<typeof schema, 'Article'>

describe.each(availableEngines())('on %s', (engine) => {
  test('values of an object and of its parents come from its own statement', async () => {
    const { store, selects } = await blog(engine)
    await store.find('User')
    const count = await selects(async () => {
      const found = await store.find('Article', {
        where: (eb, a) => eb(a.id, '<', 13),
        include: {
          $values: (eb, a) => ({
            likes: a.likedBy.count(),
            liked: a.likedBy.some({ id: 3 }),
            isCheap: eb(a.price, '<', 10),
            score: eb(a.likedBy.count(), '+', a.comments.count()),
            at: a.createdAt,
            site: a.author.homePage,
            editorName: a.editor.name,
            editorFans: a.editor.followers.count(),
            loud: sql<string>`upper(${a.title})`,
            first: eb
              .selectFrom('comment')
              .select('body')
              .where('article_id', '=', a.id)
              .orderBy('id')
              .limit(1),
          }),
          editor: { $values: (_, user) => ({ written: user.articles.count() }) },
        },
      })
      expect(found).toMatchObject([
        { likes: 2, liked: true, isCheap: false, at: day(1), editorName: 'Bob', editorFans: 1, first: 'c1' },
        {
          score: 0,
          likes: 0,
          liked: false,
          isCheap: true,
          loud: 'NOTES',
          editorName: null,
          editorFans: 0,
          editor: null,
        },
      ])
      const { likes, liked, isCheap, site, editorName, loud, first, editor } = found[0]!
      expect([site?.host, editor?.written]).toEqual(['ada.example', 2])
      expectTypeOf([likes, liked, isCheap, site, editorName, loud, first] as const).toEqualTypeOf<
        readonly [number, boolean, boolean, URL | null, string | null, string, string | null]
      >()
    })
    expect(count).toBe(1)
    await store.close()
  })

  test('values of members come from the statement that loads the collection', async () => {
    const { store, selects } = await blog(engine)
    const read = () =>
      store.getOrThrow('User', 1, {
        include: {
          articles: {
            $values: (_, a) => ({ replies: a.comments.count() }),
            likedBy: { $values: (_, user) => ({ fans: user.followers.count() }) },
          },
        },
      })
    expect(await selects(read)).toBe(3)
    const { articles } = await read()
    expect(articles).toMatchObject([
      { id: 11, replies: 4, likedBy: [{ fans: 1 }, { fans: 0 }] },
      { id: 12, replies: 0, likedBy: [] },
    ])
    expect(ids(store.getState().read(articles[0]!, { likedBy: true }).likedBy)).toEqual([2, 3])
    expect(plan(store.getState()).steps).toEqual([])
    await store.close()
  })

  test('a list is filtered, ordered and limited for each owner, in one statement', async () => {
    const { store, selects } = await blog(engine)
    expect(await selects(() => store.find('Article', { include: forViewer(3) }))).toBe(
      engine === 'sqlite' || engine === 'mysql' ? 3 : 2,
    )
    const found = await store.find('Article', {
      include: {
        $values: (_, a) => ({
          byOthers: a.comments.list({
            where: (eb, comment) => eb(comment.authorId, '!=', a.authorId),
            orderBy: [['author.name', 'desc']],
            limit: 2,
            include: { author: true, $values: (eb, c) => ({ byEditor: eb(c.authorId, '=', a.editorId) }) },
          }),
          rest: a.comments.list({ offset: 3 }),
          fans: a.likedBy.list({ orderBy: [['name', 'desc']] }),
          lastTag: a.tags.list({ orderBy: [['name', 'desc']], limit: 1 }),
        }),
      },
    })
    expect(found.map(({ byOthers }) => byOthers.map((c) => [c.id, c.author.name, c.byEditor]))).toEqual([
      [
        [3, 'Cy', false],
        [1, 'Bob', true],
      ],
      [],
      [[5, 'Ada', true]],
      [],
    ])
    expect(found.map(({ rest }) => ids(rest))).toEqual([[4], [], [], []])
    expect(found.map(({ fans }) => ids(fans))).toEqual([[3, 2], [], [3], []])
    expect(found.map(({ lastTag }) => lastTag[0]?.name)).toEqual(['music', 'maths', 'music', undefined])
    await store.close()
  })

  test('composite keys, and more owners than one statement can name', async () => {
    const key = { room: text({ length: 9 }).primaryKey(), seat: integer().primaryKey() }
    const office = defineSchema({
      Desk: entity({
        ...key,
        lamps: hasMany('Lamp', { inverse: 'desk' }),
        spares: manyToMany('Lamp', { through: 'spare', ownKey: ['room', 'seat'], targetKey: 'lamp_id' }),
      }),
      Lamp: entity({
        id: integer().primaryKey(),
        room: text({ length: 9 }),
        seat: integer(),
        desk: belongsTo('Desk', { foreignKey: ['room', 'seat'] }),
      }),
    })
    const { db } = await testDatabase(office, { engine })
    const size = engine === 'sqlite' ? 5100 : 4
    const desks = range(size).map((seat) => ({
      room: 'ab'[seat % 2]!,
      seat: seat >> 1,
      lamps: [{ id: seat }],
    }))
    const added = createSession(office).addAll('Desk', desks)
    await db.commit(
      added.link(added.lookUp('Desk', { room: 'b', seat: 0 })!, 'spares', added.lookUp('Lamp', 2)!),
    )
    await db.transaction(office, async (store) => {
      const found = await store.find('Desk', {
        orderBy: ['seat', 'room'],
        include: {
          $values: (_, desk) => ({ own: desk.lamps.list({ limit: 1 }), extra: desk.spares.count() }),
        },
      })
      expect(found.map(({ own, extra }) => [own[0]!.id, extra])).toEqual(
        range(size).map((at) => [at, +(at === 1)]),
      )
      expect(await store.count('Lamp', { where: { desk: { spares: { id: 2 } } } })).toBe(1)
    })
  })
})

test('every read takes values, and reads them anew', async () => {
  const { store } = await blog()
  const include = forViewer(2)
  const expected = {
    id: 11,
    likes: 2,
    liked: true,
    latest: [{ id: 4 }, { id: 3 }],
    author: { following: true },
  }
  const plain = await store.getOrThrow('Article', 11)
  expect(await store.get('Article', 11, { include })).toMatchObject(expected)
  expect(await store.get('Article', 99, { include })).toBeUndefined()
  expect(await store.load(plain, include)).toMatchObject(expected)
  expect(await store.track('Article', [{ id: 11 }], { include })).toMatchObject([expected])
  expect(await store.findOne('Article', { where: { id: 11 }, include })).toMatchObject(expected)
  const streamed = []
  for await (const batch of store.stream('Article', { include, batchSize: 3 })) streamed.push(...batch)
  expect(streamed).toMatchObject([expected, { likes: 0 }, { likes: 1, liked: false }, { latest: [] }])
  await store.dispatch(actions.unlink(plain, 'likedBy', await store.getOrThrow('User', 2)))
  expect(await store.load(plain, include)).toMatchObject({ likes: 1, liked: false })
  expect(await store.load(plain, forViewer())).toMatchObject({ liked: false, author: { following: false } })
})

test('values and lists are not tracked, and cannot be written back', async () => {
  const { store, query } = await blog()
  const article = await store.getOrThrow('Article', 11, { include: forViewer(2) })
  expect([article, article.latest, article.author].every(Object.isFrozen)).toBe(true)
  expect(store.getState().read(article)).not.toHaveProperty('likes')
  expect(await codeOf(() => store.getState().read(article, { comments: true }))).toBe('not-loaded')
  await store.dispatch(actions.merge('Article', article))
  expect((await store.plan()).steps).toEqual([])
  expect(await codeOf(() => actions.merge('Article', { id: 11, comments: article.latest }))).toBe(
    'not-allowed',
  )
  expect(await codeOf(() => actions.update(article, { comments: article.latest }))).toBe('not-allowed')
  const copied = [...article.latest.slice(1), { id: 9, body: '', authorId: 1 }]
  expect(await codeOf(() => actions.merge('Article', { id: 11, comments: copied }))).toBe('not-allowed')
  expect(await codeOf(() => actions.merge('Article', { ...article }))).toBe('unknown-attribute')
  await store.dispatch(actions.update(article.latest[0]!, { body: 'edited' }))
  await store.commit()
  expect((await query('select body from comment order by id')).map(({ body }) => body).join()).toBe(
    'c1,c2,c3,edited,c5',
  )
})

test('without a flush, each object still gets its own values', async () => {
  const { store } = await blog()
  const article = await store.getOrThrow('Article', 11)
  await store.withoutAutoflush(async () => {
    await store.dispatch(actions.update(article, { author: await store.getOrThrow('User', 2) }))
    const moved = await store.findOneOrThrow('Article', { where: { id: 11 }, include: forViewer(2) })
    expect(moved.author).toMatchObject({ name: 'Bob', following: false })
    const added = ref('Article')
    await store.dispatch(actions.add(added, { title: '', createdAt: day(1), authorId: 1 }))
    expect(await codeOf(store.load(added, forViewer(2)))).toBe('not-persisted')
  })
})

test('a member that was deleted has no values, and is left out', async () => {
  const { store } = await blog()
  const article = await store.getOrThrow('Article', 11, { include: { comments: true } })
  await store.dispatch(actions.delete(article.comments[0]!))
  const { comments } = await store.load(article, { comments: { $values: (_, c) => ({ by: c.author.name }) } })
  expect(comments.map(({ by }) => by)).toEqual(['Ada', 'Cy', 'Bob'])
})

test('a pair that a join table holds twice counts once', async () => {
  const { store, query } = await blog()
  await query(
    `alter table "like" drop constraint like_pkey; insert into "like" (article_id, user_id) values (11, 2)`,
  )
  const article = await store.getOrThrow('Article', 11, {
    include: {
      $values: (_, a) => ({ n: a.likedBy.count(), two: a.likedBy.list({ limit: 2 }), all: a.likedBy.list() }),
    },
  })
  expect([article.n, ids(article.two), ids(article.all)]).toEqual([2, [2, 3], [2, 3]])
})

test('refuses values that it cannot give', async () => {
  const { store } = await blog()
  const cases: FindInclude<typeof schema, 'Article'>['$values'][] = [
    (_, a) => ({ comments: a.comments.list({ limit: 1 }) }),
    (_, a) => ({ title: a.comments.count() }),
    (_, a) => ({ fans: a.author.followers.list() }),
    (_, a) => ({ some: a.comments.list({ lock: 'update' } as never) }),
    (eb) => ({ all: eb.fn.countAll() }),
    (_, a) => ({ author_: a.author as never }),
    () => ({ nothing: undefined as never }),
    { likes: true } as never,
  ]
  for (const [at, $values] of cases.entries())
    expect(await codeOf(store.find('Article', { include: { $values } })), `case ${at}`).toBe('invalid-option')
  const article = await store.getOrThrow('Article', 11)
  expect(await codeOf(() => store.getState().read(article, forViewer(1) as never))).toBe('invalid-option')
})
