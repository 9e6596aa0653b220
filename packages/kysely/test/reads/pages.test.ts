import { sql } from 'kysely'
import { createActions, createSession } from 'varve'
import type { FindOptions } from 'varve/kysely'
import { describe, expect, test } from 'vitest'
import { availableEngines } from '../../../../test/support/database.js'
import { failureOf } from '../../../../test/support/refusals.js'
import { range } from '../dialects/support.js'
import { blog, day, ids, schema } from './blog.js'

type OrderBy = FindOptions<typeof schema, 'Article'>['orderBy']

const DIRECTIONS = ['asc', 'desc'] as const
const NAMES = ['status', 'price', 'createdAt', 'isPinned', 'title', 'editor.name'] as const

describe.each(availableEngines())('on %s', (engine) => {
  test('a page has its total, from the same statement', async () => {
    const { store, selects } = await blog(engine)
    const page = async (options: FindOptions<typeof schema, 'Article'>) => {
      const { items, total } = await store.page('Article', { where: { tags: {} }, ...options })
      return [ids(items), total]
    }
    expect(await selects(async () => expect(await page({ limit: 1, offset: 1 })).toEqual([[12], 3]))).toBe(1)
    expect(await selects(async () => expect(await page({ where: { id: 0 } })).toEqual([[], 0]))).toBe(1)
    expect(await page({ offset: 3 })).toEqual([[], 3])
    expect(await page({ limit: 0 })).toEqual([[], 3])
    expect(await page({ after: { id: 11 }, limit: 1 })).toEqual([[12], 3])
    expect(await page({ after: { id: 13 } })).toEqual([[], 3])
    await store.close()
  })

  test('pages after each other are the whole order, with ties, NULLs and mixed directions', async () => {
    const { store, db } = await blog(engine)
    const more = range(8).map((at) => ({
      id: 20 + at,
      title: ['b', 'B', 'a'][at % 3]!,
      status: ([null, 'public', 'draft', 'review'] as const)[at % 4],
      price: [null, '9.50', '100'][at % 3],
      createdAt: day(1 + (at % 2)),
      authorId: 1,
      editorId: [1, null, 2][(at >> 1) % 3],
    }))
    await db.commit(createSession(schema).addAll('Article', more))
    const orders: OrderBy[] = [
      [],
      [['id', 'desc']],
      ...NAMES.flatMap((name, at) =>
        DIRECTIONS.map((direction, turn): OrderBy => [
          [name, direction],
          [NAMES[(at + 1) % NAMES.length]!, DIRECTIONS[(at + turn) % 2]!],
        ]),
      ),
      (_, a) => [[a.likedBy.count(), 'desc'], a.price],
      (eb, a) => [[sql`length(${a.title})`, 'desc'], eb.ref('editor_id')],
      (_, a) => [[a.tags.some(), 'desc']],
    ]
    for (const [at, orderBy] of orders.entries()) {
      const all = await store.find('Article', { orderBy })
      for (const [place, object] of all.entries()) {
        const rest = await store.find('Article', { orderBy, after: place % 3 ? object : { id: object.id } })
        expect(ids(rest), `order ${at} after ${object.id}`).toEqual(ids(all.slice(place + 1)))
      }
    }
    await store.close()
  })
})

test('an object keeps its place when its row has changed or is gone', async () => {
  const { store, selects } = await blog()
  const actions = createActions(schema)
  const [, notes] = await store.find('Article', { orderBy: 'createdAt', limit: 2 })
  await store.dispatch(actions.update(notes!, { createdAt: day(9) }))
  await store.flush()
  const next = () => store.find('Article', { orderBy: 'createdAt', after: notes })
  expect(await selects(async () => expect(ids(await next())).toEqual([13, 14, 12]))).toBe(1)
  await store.dispatch(actions.delete(notes!))
  await store.flush()
  expect(ids(await next())).toEqual([13, 14])
  const cursor = { id: 12, createdAt: day(2) }
  expect(ids(await store.find('Article', { orderBy: 'createdAt', after: cursor }))).toEqual([13, 14])
  for (const options of [
    { orderBy: 'createdAt', after: { id: 12 } },
    { orderBy: 'author.name', after: cursor },
  ] as const)
    expect((await failureOf(store.find('Article', options))).code).toBe('not-found')
})

test('pages go on where the session holds older values than the rows', async () => {
  const { store, query } = await blog()
  await store.find('Article')
  await query(`update article set created_at = created_at + interval '1 year'`)
  const seen: number[] = []
  let after: { id: number } | undefined
  do {
    ;[after] = await store.find('Article', { orderBy: 'createdAt', limit: 1, after })
  } while (after !== undefined && seen.push(after.id) < 9)
  expect(seen).toEqual([11, 12, 13, 14])
})

test('on SQLite, times that another program wrote keep their order', async () => {
  const { store, query } = await blog('sqlite')
  await query(`update article set created_at = replace(created_at, ' ', 'T') || 'Z'`)
  const all = await store.find('Article', { orderBy: 'createdAt' })
  expect(ids(await store.find('Article', { orderBy: 'createdAt', after: all[1] }))).toEqual([13, 14])
  expect(await store.count('Article', { where: (eb, a) => eb(a.createdAt, '<=', day(2)) })).toBe(3)
})

test.runIf(availableEngines().includes('mysql'))(
  'on MariaDB, refuses a place that it sorts only in part',
  async () => {
    const { store } = await blog('mysql')
    const after = { id: 11, title: 'x'.repeat(2000) }
    expect((await failureOf(store.find('Article', { orderBy: 'title', after }))).code).toBe('unsupported')
    await store.close()
  },
)

test('refuses a start whose place it cannot tell', async () => {
  const { store } = await blog()
  const codeOf = async (options: FindOptions<typeof schema, 'Article'>) =>
    (await failureOf(store.find('Article', options))).code
  expect(await codeOf({ after: {} })).toBe('invalid-value')
  expect(await codeOf({ after: null as never })).toBe('invalid-option')
  expect(await codeOf({ after: (await store.getOrThrow('User', 1)) as never })).toBe('invalid-value')
  expect(await codeOf({ after: { id: 11 }, orderBy: () => sql`id desc` })).toBe('invalid-option')
})
