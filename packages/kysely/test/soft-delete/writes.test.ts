import {
  changesOf,
  createActions,
  createSession,
  defineSchema,
  deserialize,
  entity,
  explain,
  hasMany,
  integer,
  invert,
  plan,
  serialize,
  text,
  timestamp,
  timestamptz,
} from 'varve'
import { toSql } from 'varve/kysely'
import { sessionWith } from 'varve/testing'
import { describe, expect, test } from 'vitest'
import { availableEngines, testDatabase } from '../../../../test/support/database.js'
import { codeOf, failureOf, refusal } from '../../../../test/support/refusals.js'
import { replayed } from '../dialects/replayed.js'
import { deletedIn, idsOf, LONG_AGO, openForum, schema, WITH_POST } from './forum.js'

describe.each(availableEngines())('soft delete on %s', (engine) => {
  test('takes its cascade, loaded or not, and a restore leaves what other deletes took', async () => {
    const { db, run, deleted, remove, restore, count } = await openForum(engine)
    for (const loadCascades of [false, true]) {
      await db.transaction(createSession(schema, { loadCascades }), (store) => remove('Post', 1, store))
      expect(await deleted()).toBe(WITH_POST)
      await restore('Post', 1)
      expect(await deleted()).toBe('')
    }
    expect([await count('section'), await count('post_tag')]).toEqual([1, 2])
    const { version, changedAt } = await run((store) => store.getOrThrow('Comment', 4))
    expect([version, changedAt > LONG_AGO]).toEqual([5, true])

    // PostgreSQL's clock stands still in a transaction.
    for (const flushes of [true, false]) {
      await run(async (store) => {
        const [post, reply, block] = [
          await store.getOrThrow('Post', 1),
          await store.getOrThrow('Comment', 3),
          await store.getOrThrow('Block', 2),
        ]
        await store.deleteAll([reply, block])
        if (flushes) await store.flush()
        await store.delete(post)
        expect(await deletedIn(store)).toBe(WITH_POST)
        await store.restore(post)
        expect(await deletedIn(store)).toBe('Comment 3, Comment 4, Block 2')
        await store.restoreAll([reply, block])
        expect(await deletedIn(store)).toBe('')
      })
    }
  })

  test('leaves out of a restore what was deleted later, below a parent that was deleted already', async () => {
    const { run, remove, restore } = await openForum(engine)
    await run(async (store) => {
      await remove('Post', 1, store)
      await store.flush()
      for (const [name, key] of [
        ['Comment', 3],
        ['Block', 2],
        ['Cover', 1],
      ] as const) {
        await restore(name, key, store)
        await store.flush()
        await remove(name, key, store)
        await store.flush()
      }
      await store.update(await store.getOrThrow('Comment', 5), { postId: 1 })
      await remove('Comment', 5, store)
      await store.flush()
      await restore('Post', 1, store)
      expect(await deletedIn(store)).toBe('Cover 1, Comment 3, Comment 4, Comment 5, Block 2')
    })
  })

  test('tells deletes apart where a column keeps whole seconds, though the schema does not say so', async () => {
    const define = (child: ReturnType<typeof timestamp>) =>
      defineSchema({
        List: entity(
          {
            id: integer().primaryKey(),
            gone: timestamp().nullable(),
            items: hasMany('Item', { foreignKey: 'listId', cascade: ['all'] }),
          },
          { softDelete: 'gone' },
        ),
        Item: entity(
          { id: integer().primaryKey(), listId: integer(), gone: child.nullable() },
          { softDelete: 'gone' },
        ),
      })
    const { db } = await testDatabase(
      define(timestamp().sqlType(engine === 'mysql' ? 'datetime' : 'timestamp(0)')),
      { engine },
    )
    await db.transaction(define(timestamp()), async (store) => {
      const list = await store.add('List', { id: 1, items: [{ id: 1 }, { id: 2 }, { id: 3 }] })
      for (const left of [[2, 3], [3]]) {
        await store.flush()
        await store.delete((await store.find('Item'))[0]!)
        await store.flush()
        await store.dispatch(createActions(store.getState().schema).expireAll())
        await store.delete(list)
        expect(await store.count('Item')).toBe(0)
        await store.restore(list)
        expect(idsOf(await store.find('Item'))).toEqual(left)
      }
    })
  })

  test('keeps the parent of an orphan, and gives way to a new row', async () => {
    const { run, deleted, restore } = await openForum(engine)
    await run(async (store) => {
      await store.merge('Post', { id: 1, comments: [{ id: 2 }], cover: { id: 2 } })
      await store.merge('User', { id: 1, profile: { id: 2 } })
    })
    expect(await deleted()).toBe('Profile 1, Cover 1, Comment 1, Comment 3, Comment 4')
    await restore('Comment', 1)
    expect(await codeOf(restore('Profile', 1))).toBe('unique-violation')
    await run(async (store) => {
      expect(idsOf((await store.getOrThrow('Post', 1, { include: { comments: true } })).comments)).toEqual([
        1, 2,
      ])
      const [user] = await store.find('User', {
        withDeleted: true,
        include: { profile: true, $values: (_, user) => ({ current: user.profile.id }) },
      })
      expect([user!.profile?.id, user!.current]).toEqual([2, 2])
      await store.add('User', { id: 2, name: 'ada' })
      await store.delete(user!)
    })
    expect(await deleted()).toBe('User 1, Profile 1, Profile 2, Cover 1')
  })

  test('gives way to a delete for good, which reaches the rows that are deleted already', async () => {
    const { db, run, remove, purge, count } = await openForum(engine)
    await remove('Comment', 3)
    await remove('Tag', 1)
    await remove('Post', 2)
    await run(async (store) =>
      store.purge(await store.getOrThrow('Comment', 1, { include: { replies: true } })),
    )
    expect(await count('comment')).toBe(2)
    await remove('Post', 1)
    await purge('User', 1)
    await db.transaction(schema, async (store) =>
      store.delete(await store.getOrThrow('Board', 1, { include: { posts: true } })),
    )
    const counts = await Promise.all(
      ['post', 'comment', 'block', 'cover', 'post_tag', 'profile', 'tag'].map(count),
    )
    expect(counts).toEqual([0, 0, 0, 0, 0, 0, 2])
  })

  test('is recorded and replayed', async () => {
    const { db, remove, restore } = await openForum(engine)
    const seen = await replayed(schema, db, (db) =>
      db.transaction(schema, async (store) => {
        await remove('Comment', 2, store)
        await store.get('Block', 1)
        await remove('Post', 1, store)
        const during = [idsOf(await store.find('Comment')), await store.get('Block', 1)]
        await restore('Post', 1, store)
        return [during, await deletedIn(store)]
      }),
    )
    expect(seen).toEqual([[[5], undefined], 'Comment 2'])
  })
})

test('the plan has steps over sets, with their reasons', () => {
  const given = sessionWith(schema, { Post: [{ id: 1, boardId: 1, coverId: null, deletedAt: null }] })
  const planned = plan(given.delete(given.lookUp('Post', 1)!))
  expect(explain(planned).split('\n')).toEqual([
    '1. update Post (1 row)',
    '   Post 1: deleted (deletedAt)',
    '2. set deletedAt, changedAt in Comment: the comments of each deleted Post, with their descendants, limited by deletedAt',
    '3. set deletedAt in Block: the blocks of the sections of each deleted Post, limited by deletedAt',
  ])
  expect(toSql(schema, planned).at(-1)!.sql).toMatch(
    /^update "block" t set "deleted_at" = now\(\) where .*"deleted_at" is null/,
  )
})

test('an object stays persistent, and a rollback, an undo or a restore takes its delete back', async () => {
  const { db, deleted } = await openForum()
  const store = db.open(createSession(schema, { undoLimit: 5 }))
  const [post, reply] = [
    await store.getOrThrow('Post', 1, { include: { comments: true } }),
    await store.getOrThrow('Comment', 4),
  ]
  await store.delete(post)
  const marked = store.getState()
  expect(marked.deleted).toEqual(['Post#1', 'Comment#1', 'Comment#2'])
  expect([marked.undo().deleted, marked.restore(post).deleted]).toEqual([[], []])
  const flushed = await store.flush()
  expect([flushed.stateOf(post), flushed.wasDeleted(post), flushed.readAll('Comment')]).toEqual([
    'persistent',
    false,
    [],
  ])
  expect(flushed.read(reply)).toMatchObject({ version: 2, deletedAt: flushed.read(post).deletedAt })
  await store.rollback()
  expect(idsOf((await store.getOrThrow('Post', 1, { include: { comments: true } })).comments)).toEqual([1, 2])
  await store.close()
  expect(await deleted()).toBe('')
})

test('writes the other edits of what it takes, and a row that moves away lives', async () => {
  const { run, deleted, restore } = await openForum()
  await run(async (store) => {
    const [one, two] = await store.find('Post', { include: { comments: true } })
    await store.update(one!.comments[1]!, { body: 'last words' })
    await store.link(two!, 'comments', one!.comments[0]!)
    await store.add('Comment', { id: 6, post: one! })
    await store.delete(one!)
  })
  expect(await deleted()).toBe('Post 1, Cover 1, Comment 2, Comment 6, Block 1, Block 2')
  await restore('Post', 1)
  expect(
    (await run((store) => store.find('Comment', { where: { postId: 1 } }))).map(({ body }) => body),
  ).toEqual(['last words', ''])
})

test('a second delete changes nothing, and one that did not know of the first is stale', async () => {
  const { db, remove, restore, deleted } = await openForum()
  await remove('Post', 1)
  await remove('Post', 1)
  await remove('Comment', 2)
  await restore('Post', 1)
  expect(await deleted()).toBe('')

  const [held, user] = await db.getOrThrow(createSession(schema), 'User', 1)
  const expired = await db.commit(held)
  await remove('User', 1)
  expect(await codeOf(db.commit(expired.delete(user)))).toBe('stale-data')
})

test('a deleted row keeps its key and its unique values, until it is purged', async () => {
  const { run, remove, count } = await openForum()
  await remove('Tag', 1)
  expect(await codeOf(run((store) => store.add('Tag', { id: 3, name: 'a' })))).toBe('unique-violation')
  await run(async (store) => {
    const tag = await store.getOrThrow('Tag', 2)
    await store.delete(tag)
    expect((await failureOf(store.add('Tag', { id: 2, name: 'b' }))).message).toContain('purge')
    await store.purge(tag)
    await store.add('Tag', { id: 2, name: 'b' })
  })
  expect(await count('tag')).toBe(2)
})

test('a change set has it as updates, and takes it back or deletes for good', async () => {
  const { db, run, deleted, remove, count } = await openForum()
  const apply = (changes: Parameters<typeof invert>[0]) =>
    run((store) => store.dispatch(createActions(schema).applyChanges(changes)))
  const store = db.open(createSession(schema, { trackChanges: true }))
  await remove('Post', 1, store)
  await store.add('Tag', { id: 3, name: 'c' })
  const changes = changesOf(await store.commit())
  expect(
    changes.rows.filter(({ before, after }) => before?.['deletedAt'] === null && after!['deletedAt']),
  ).toHaveLength(8)
  await apply(invert(changes))
  expect([await deleted(), await count('tag')]).toEqual(['', 2])
  await apply(changes)
  expect(await deleted()).toBe(WITH_POST)
})

test('a stored session keeps a restore and a purge', async () => {
  const { db, remove, deleted, count } = await openForum()
  await remove('Post', 1)
  const store = db.open(schema)
  const [post, tag] = [
    await store.getOrThrow('Post', 1, { withDeleted: true }),
    await store.getOrThrow('Tag', 1),
  ]
  const stored = serialize((await store.commit()).restore(post).purge(tag))
  expect(JSON.parse(stored).version).toBe(2)
  await db.commit(deserialize(schema, stored))
  expect([await deleted(), await count('tag')]).toEqual(['', 1])
})

test('what cannot be soft-deleted or restored is refused', () => {
  const id = integer().primaryKey()
  const messageFor = (gone: unknown) =>
    refusal(() =>
      defineSchema({
        A: entity(
          { id, gone: gone as typeof id, bs: hasMany('B', { foreignKey: 'aId', cascade: ['all'] }) },
          { softDelete: 'gone' },
        ),
        B: entity({ id, aId: integer(), gone: timestamptz().nullable() }, { softDelete: 'gone' }),
      }),
    ).message
  expect(messageFor(text().nullable())).toContain('timestamp')
  expect(messageFor(timestamptz())).toContain('nullable')
  expect(messageFor(timestamptz().nullable().default(LONG_AGO))).toContain('default')
  expect(messageFor(timestamp().nullable())).toContain('same type')
  const given = sessionWith(schema, { Board: [{ id: 1 }] })
  expect(refusal(() => given.restore(given.lookUp('Board', 1)!)).message).toContain('has no softDelete')
})

test('a member of an ordered list is restored to its position, or goes last if that is taken', async () => {
  const id = integer().primaryKey()
  const define = (where?: { gone: null }) =>
    defineSchema({
      List: entity({
        id,
        items: hasMany('Item', { foreignKey: 'listId', position: 'at', cascade: ['all', 'delete-orphan'] }),
      }),
      Item: entity(
        { id, listId: integer(), at: integer(), gone: timestamptz().nullable() },
        { softDelete: 'gone', unique: [{ columns: ['listId', 'at'], where }] },
      ),
    })
  expect(refusal(define).message).toContain('where: { gone: null }')
  const lists = define({ gone: null })
  const { db } = await testDatabase(lists, { engine: 'sqlite' })
  const give = (...ids: number[]) =>
    db.transaction(lists, (store) => store.merge('List', { id: 1, items: ids.map((id) => ({ id })) }))
  const restore = (key: number) =>
    db.transaction(lists, async (store) => {
      await store.restore(await store.getOrThrow('Item', key, { withDeleted: true }))
      return idsOf(await store.find('Item', { orderBy: 'at' }))
    })
  await give(1, 2, 3)
  await give(1, 3)
  expect(await restore(2)).toEqual([1, 2, 3])
  await give(1, 4, 3)
  expect(await restore(2)).toEqual([1, 4, 3, 2])
})

test('stays within a scope, and is refused where its cascade leads into others', async () => {
  const fields = { id: integer().primaryKey(), gone: timestamptz().nullable() }
  const children = (target: 'Task' | 'Team') => hasMany(target, { foreignKey: 'ownerId', cascade: ['all'] })
  const owned = { ...fields, tenant: integer(), ownerId: integer() }
  const tenants = defineSchema({
    Plan: entity({ ...fields, teams: children('Team') }, { softDelete: 'gone' }),
    Team: entity({ ...owned, tasks: children('Task') }, { softDelete: 'gone', scope: ['tenant'] }),
    Task: entity(owned, { softDelete: 'gone', scope: ['tenant'] }),
  })
  const { db, query } = await testDatabase(tenants)
  await query(`insert into plan values (1); insert into team values (1, null, 1, 1), (2, now(), 2, 1);
    insert into task values (1, null, 1, 1), (2, null, 2, 1)`)
  const remove = (name: 'Plan' | 'Team', key: number) => {
    const session = createSession(tenants, { scope: { tenant: 1 } }).merge(name, { id: key }, { load: false })
    return db.commit(session.delete(session.lookUp(name, key)!))
  }
  expect(await codeOf(remove('Plan', 1))).toBe('out-of-scope')
  expect((await failureOf(remove('Team', 2))).message).not.toContain('was deleted by something else since')
  await remove('Team', 1)
  expect(await query('select id from task where gone is not null')).toEqual([{ id: 1 }])
})

test('a restore does not add again what was expunged from below it', async () => {
  const { run, count } = await openForum()
  const before = await count('comment')
  await run(async (store) => {
    const post = await store.getOrThrow('Post', 1, { include: { comments: true } })
    const comment = await store.add('Comment', { id: 99, post })
    await store.dispatch(createActions(schema).expunge(comment))
    await store.delete(post)
    await store.restore(post)
    expect(await deletedIn(store)).toBe('')
  })
  expect(await count('comment')).toBe(before)
})
