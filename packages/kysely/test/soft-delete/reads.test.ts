import { createSession } from 'varve'
import { describe, expect, expectTypeOf, test } from 'vitest'
import { availableEngines } from '../../../../test/support/database.js'
import { codeOf } from '../../../../test/support/refusals.js'
import { type Forum, idsOf, LONG_AGO, openForum, schema } from './forum.js'

const include = { author: true, comments: true, tags: true } as const

async function withDeletedRows(engine?: Parameters<typeof openForum>[0]) {
  const forum = await openForum(engine)
  await forum.run(async (store) => {
    for (const name of ['User', 'Comment', 'Tag'] as const) await forum.remove(name, 1, store)
  })
  return forum
}

test.each(availableEngines())(
  'every read on %s leaves deleted rows out, unless it asks for them',
  async (engine) => {
    const { db } = await withDeletedRows(engine)
    const readAll = async (store: Forum, withDeleted: boolean) => {
      const post = await store.getOrThrow('Post', 1, { include, withDeleted })
      const [valued] = await store.find('Post', {
        withDeleted,
        include: {
          comments: { $values: (_, comment) => ({ replyCount: comment.replies.count() }) },
          $values: (_, post) => ({ name: post.author.name, tagList: post.tags.list({ limit: 5 }) }),
        },
      })
      const streamed: number[] = []
      for await (const batch of store.stream('Tag', { withDeleted })) streamed.push(...idsOf(batch))
      return {
        included: [post.author?.id, idsOf(post.comments), idsOf(post.tags)],
        values: [valued!.name, idsOf(valued!.tagList), valued!.comments.map(({ replyCount }) => replyCount)],
        got: [
          (await store.get('Tag', 1, { withDeleted }))?.id,
          (await store.get('Tag', 1, { withDeleted, lock: 'update' }))?.id,
        ],
        found: [idsOf(await store.track('Tag', [{ id: 1 }, { id: 2 }], { withDeleted })), streamed],
        counts: [
          (await store.page('Comment', { withDeleted, limit: 1 })).total,
          await store.count('Post', { withDeleted, where: { tags: { name: 'a' } } }),
          await store.count('Post', { withDeleted, where: { author: null } }),
        ],
      }
    }
    const live = {
      included: [undefined, [2], [2]],
      values: [null, [2], [0]],
      got: [undefined, undefined],
      found: [[2], [2]],
      counts: [2, 0, 2],
    }
    const all = {
      included: [1, [1, 2], [1, 2]],
      values: ['ada', [1, 2], [1, 0]],
      got: [1, 1],
      found: [
        [1, 2],
        [1, 2],
      ],
      counts: [5, 1, 1],
    }
    // What one read has brought into the session does not show in the next.
    const store = db.open(schema)
    expect([await readAll(store, false), await readAll(store, true), await readAll(store, false)]).toEqual([
      live,
      all,
      live,
    ])
    await store.close()
  },
)

test('a relation to one object that may be deleted has null in its type', async () => {
  const { run } = await openForum()
  await run(async (store) => {
    const post = await store.getOrThrow('Post', 1, { include: { board: true } })
    expectTypeOf(post.board).not.toBeNullable()
    expectTypeOf((await store.getOrThrow('Comment', 1, { include: { post: true } })).post).toBeNullable()
    expect(await codeOf(store.find('Post', { withDeleted: 'yes' as never }))).toBe('invalid-option')
  })
})

test('a session sees its own delete and restore in what it has loaded, and those of others when it reads again', async () => {
  const { db, remove, restore } = await withDeletedRows()
  const store = db.open(schema)
  const members = async () => {
    await store.flush()
    const { comments, tags } = await store.getOrThrow('Post', 1, { include })
    return [idsOf(comments), idsOf(tags)]
  }
  expect(await members()).toEqual([[2], [2]])
  await remove('Comment', 2, store)
  await restore('Comment', 1, store)
  await restore('Tag', 1, store)
  expect(await members()).toEqual([[1], [1, 2]])
  await store.commit()
  await restore('Comment', 2)
  await remove('Comment', 1)
  await remove('Tag', 2)
  expect(await members()).toEqual([[2], [1]])
  expect(await store.get('Comment', 1)).toBeUndefined()
  await store.close()
})

test('a link to a deleted row knows that its join row may be there', async () => {
  const { run, count } = await withDeletedRows()
  for (const [call, rows] of [
    ['link', 2],
    ['unlink', 1],
  ] as const) {
    await run(async (store) => {
      const post = await store.getOrThrow('Post', 1, { include })
      await store[call](post, 'tags', await store.getOrThrow('Tag', 1, { withDeleted: true }))
    })
    expect(await count('post_tag')).toBe(rows)
  }
})

describe('a merge', () => {
  test('of what a read showed loses no deleted member and no deleted parent', async () => {
    const { db, run } = await withDeletedRows()
    const read = (withDeleted: boolean) =>
      run((store) => store.getOrThrow('Post', 1, { include, withDeleted }))
    const whole = await read(true)
    for (const body of [await read(false), whole].map(
      (each) => JSON.parse(JSON.stringify(each)) as typeof whole,
    )) {
      for (const holdsAll of [false, true]) {
        await run(async (store) => {
          if (holdsAll) await store.get('Post', 1, { include, withDeleted: true })
          await store.merge('Post', body)
        })
        expect(await read(true)).toEqual(whole)
      }
      expect(createSession(schema).merge('Post', body, { load: false }).readAll('Post')[0]!.authorId).toBe(1)
    }
    await db.transaction(schema, (store) => store.merge('Post', { id: 1, authorId: null, author: null }))
    expect((await read(true)).authorId).toBeNull()
  })

  test('does not find a deleted row, by key or by a unique value, and does not make it again', async () => {
    const { run, deleted } = await withDeletedRows()
    const merge = (name: string, body: object, options?: object) =>
      run((store) => store.merge(name as never, body as never, options as never))
    expect(await codeOf(merge('Comment', { id: 1, body: 'x' }))).toBe('not-found')
    expect(await codeOf(merge('Tag', { name: 'a' }, { by: { Tag: 'name' } }))).toBe('not-found')
    expect(await codeOf(merge('Post', { id: 1, tags: [{ id: 1 }] }, { allow: { tags: true } }))).toBe(
      'not-found',
    )
    await merge('User', { id: 2, name: 'ada' }, { by: { User: 'name' } })
    expect(await run((store) => store.count('User'))).toBe(1)

    const allow = { name: true }
    expect(await codeOf(merge('Tag', { id: 1, deletedAt: null }, { allow }))).toBe('not-allowed')
    expect(await codeOf(merge('Tag', { id: 1, deletedAt: null }, { allow, onUnlisted: 'ignore' }))).toBe(
      'not-found',
    )
    expect(await codeOf(merge('Tag', { id: 2, deletedAt: LONG_AGO }, { allow }))).toBe('not-allowed')
    await merge('Tag', { id: 1, deletedAt: null }, { allow: { deletedAt: true } })
    expect(await deleted()).not.toContain('Tag')
  })
})
