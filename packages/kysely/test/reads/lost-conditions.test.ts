import { connect, type Store, type Where } from 'varve/kysely'
import { expect, test } from 'vitest'
import { failureOf } from '../../../../test/support/refusals.js'
import { blog, ids, schema } from './blog.js'

type Condition = Where<typeof schema, 'Article'>
const missing = undefined as never

test('no builder of a strict store drops a condition for undefined', async () => {
  const { kysely, store: lenient } = await blog()
  const store = connect(kysely as never, { strict: true }).open(schema) as unknown as Store<typeof schema>
  const mistakes: Condition[] = [
    (eb) => eb.and({ headline: missing }),
    (eb) => eb.or({ id: 11, headline: missing }),
    ({ eb, and }) => eb.not(and({ headline: missing })),
    (eb, a) => eb.and([a.tags.some(), missing]),
    (eb, a) => eb.or([a.tags.some(), false as never]),
    (eb) =>
      eb.exists(
        eb
          .selectFrom('tag')
          .selectAll()
          .where((inner) => inner.and({ name: missing })),
      ),
    (eb) =>
      eb.exists(
        eb
          .selectFrom('tag')
          .innerJoin('user', (join) => join.on((on) => on.and({ 'tag.name': missing })))
          .selectAll(),
      ),
  ]
  for (const where of mistakes)
    expect((await failureOf(store.count('Article', { where }))).code, String(where)).toBe('invalid-value')
  expect(await store.count('Article', { where: (eb) => eb.and({ author_id: 1, editor_id: null }) })).toBe(1)
  await store.close()
  expect(await lenient.count('Article', { where: (eb) => eb.and({ id: 11, headline: missing }) })).toBe(1)
})

test('a strict store refuses an expression that is made and dropped', async () => {
  const { kysely } = await blog()
  const store = connect(kysely as never, { strict: true }).open(schema) as unknown as Store<typeof schema>
  const mistakes = [
    () => store.find('Article', { where: (_, a) => a.tags.some() && a.comments.some() }),
    () => store.find('Article', { where: (eb, a) => eb(a.id, '=', 11) && eb(a.id, '=', 12) }),
    () => store.find('Article', { include: { $values: (_, a) => ({ bare: !a.tags.some() }) } }),
  ]
  for (const read of mistakes) expect((await failureOf(read())).message).toContain('not in its result')
  const found = await store.find('Article', {
    where: (eb, { id, authorId, comments, tags }) => {
      const isOld = eb(id, '<', 13)
      return eb.and([comments.some(() => isOld), eb(authorId, '<', id), eb.between(tags.count(), 1, 2)])
    },
    orderBy: (eb, a) => [[eb(a.tags.count(), '+', a.comments.count()), 'desc']],
  })
  expect(ids(found)).toEqual([11])
  await store.close()
})

test('what the methods of a list make of it is not taken for the whole collection', async () => {
  const { store } = await blog()
  const { top } = await store.getOrThrow('Article', 11, {
    include: { $values: (_, a) => ({ top: a.comments.list({ limit: 2 }) }) },
  })
  const copies = top.map((comment) => ({ ...comment }))
  expect(copies).toStrictEqual(JSON.parse(JSON.stringify(top)))
  const partial = [copies, [...copies], top.slice(1).map(({ id }) => ({ id })), top.filter(() => false)]
  for (const comments of partial)
    expect((await failureOf(store.merge('Article', { id: 11, comments }))).code).toBe('not-allowed')
  await store.mergeAll(
    'Comment',
    top.map((comment) => ({ ...comment, body: 'edited' })),
  )
  expect(await store.count('Comment', { where: { articleId: 11 } })).toBe(4)
  expect(await store.count('Comment', { where: { body: 'edited' } })).toBe(2)
})
