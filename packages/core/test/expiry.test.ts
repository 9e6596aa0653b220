import { plan, ref } from 'varve'
import { describe, expect, test } from 'vitest'
import { refusal } from '../../../test/support/refusals.js'
import { actions, heldBookshop, openBookshop } from './bookshop.js'
import { selectsIn } from './harness.js'

describe('expire', () => {
  test('of named attributes drops only their edits', () => {
    const { session, bob, a } = heldBookshop()
    const edited = session.update(a, { title: 'T', isbn: 'i', author: bob })
    expect(edited.expire(a, ['title']).read(a)).toMatchObject({ title: 'A', isbn: 'i', authorId: 2 })
    for (const name of ['author', 'authorId'] as const) {
      const expired = edited.expire(a, [name])
      expect(expired.read(a, { author: true })).toMatchObject({ title: 'T', authorId: 1, author: { id: 1 } })
      expect(expired.read(bob, { books: true }).books).toHaveLength(1)
    }
  })

  test('of named attributes has the next get read them, around the other edits', async () => {
    const { store, get, query, during } = await openBookshop({ autoflush: false })
    const ada = await get('Author', 1)
    expect(await during(() => get('Author', 1))).toEqual([])
    await query(`update author set name = 'Other', email = null where id = 1`)
    await store.dispatch(actions.update(ada, { email: 'mine' }))
    await store.dispatch(actions.expire(ada, ['name']))
    expect(await store.get('Author', 1)).toMatchObject({ name: 'Other', email: 'mine' })
    expect(store.getState().isExpired(ada)).toBe(false)
  })

  test('of a collection has the next load read it', async () => {
    const { store, get, query } = await openBookshop()
    const ada = await get('Author', 1, { books: true })
    await query('update book set author_id = 3 - author_id where id > 1')
    await store.dispatch(actions.expire(ada, ['books']))
    expect((await store.load(ada, { books: true })).books.map(({ id }) => id)).toEqual([1, 3])
  })

  test('of a whole object follows refresh-expire, and of named attributes does not', () => {
    const { session, ada, a } = heldBookshop()
    const edited = session.update(ada, { name: 'N' }).update(a, { title: 'T' })
    expect(edited.expire(ada).dirty).toEqual([])
    expect(edited.expire(ada, ['name']).dirty).toEqual([a])
    expect(edited.expire(a).dirty).toEqual([ada])
  })

  test('of all keeps pending objects and marks', () => {
    const { session, ada, c } = heldBookshop()
    const tag = ref('Tag')
    const expired = session.update(ada, { name: 'N' }).add(tag, { name: 't' }).delete(c).expireAll()
    expect([expired.new, expired.dirty, expired.deleted]).toEqual([[tag], [], [c]])
  })

  test('refuses an object that is not persistent', () => {
    const { session, ada } = heldBookshop()
    expect(refusal(() => session.expunge(ada).expire(ada)).code).toBe('not-in-session')
  })
})

describe('an expired value is never trusted', () => {
  test('by an update that sets it again', async () => {
    const { store, get, query, rows } = await openBookshop()
    const [ada, a] = [await get('Author', 1), await get('Book', 1)]
    await store.commit()
    await query(`update book set title = 'Other', author_id = 2 where id = 1`)
    await store.dispatch(actions.update(a, { title: 'A' }))
    await store.dispatch(actions.link(ada, 'books', a))
    await store.commit()
    expect(await rows('select title, author_id from book where id = 1')).toEqual(['A 1'])
  })

  test('by a cascade', async () => {
    const { store, get, query, rows } = await openBookshop()
    const ada = await get('Author', 1, { books: { reviews: true } })
    await store.commit()
    await query('update book set author_id = 3 - author_id where id > 1')
    await store.dispatch(actions.delete(ada))
    await store.commit()
    expect(await rows('select title from book')).toEqual(['B'])
  })

  test('by an unlink of a child that has since moved', async () => {
    const { store, get, query, rows } = await openBookshop()
    const [ada, a] = [await get('Author', 1, { books: true }), await get('Book', 1)]
    await store.commit()
    await query('update book set author_id = 2 where id = 1')
    await store.dispatch(actions.unlink(ada, 'books', a))
    await store.commit()
    expect(await rows('select author_id from book where id = 1')).toEqual(['2'])
  })

  test('by a merge, or a get of a row that is gone', async () => {
    const { store, get, query, rows } = await openBookshop()
    await get('Tag', 1)
    await get('Tag', 2)
    await get('Review', 1)
    await store.commit()
    await query(
      `update tag set name = 'other' where id = 1; delete from tag where id = 2; delete from review`,
    )
    expect(await store.get('Review', 1)).toBeUndefined()
    await store.dispatch(
      actions.mergeAll('Tag', [
        { id: 1, name: 'a' },
        { id: 2, name: 'b' },
      ]),
    )
    await store.commit()
    expect(await rows('select * from tag')).toEqual(['1 a', '2 b'])
  })
})

describe('refresh', () => {
  test('reads the object now, and only expires those that the cascade reaches', async () => {
    const { store, get, query, during } = await openBookshop()
    const [ada, a] = [await get('Author', 1, { books: true }), await get('Book', 1)]
    await query(`update author set name = 'Other'; update book set title = 'Other'`)
    await store.dispatch(
      actions.batch([actions.update(ada, { name: 'Mine' }), actions.update(a, { title: 'Mine' })]),
    )
    const statements = await during(() => store.refresh(ada))
    expect([statements.length, selectsIn(statements).length]).toEqual([1, 1])
    const session = store.getState()
    expect([session.read(ada).name, session.isExpired(ada)]).toEqual(['Other', false])
    expect([session.read(a).title, session.isExpired(a)]).toEqual(['A', true])
  })

  test('of named attributes reads columns and relations, and keeps other edits', async () => {
    const { store, get, query } = await openBookshop({ autoflush: false })
    const ada = await get('Author', 1, { books: true })
    await query(`update author set name = 'Other'; update book set author_id = 1`)
    await store.dispatch(actions.update(ada, { name: 'Mine', email: 'mine' }))
    expect(await store.refresh(ada, ['name', 'books'])).toMatchObject({ name: 'Other', email: 'mine' })
    expect(store.getState().read(ada, { books: true }).books).toHaveLength(3)
  })

  test('of a collection drops the members and links that the database no longer has', async () => {
    const { store, get, query } = await openBookshop()
    const include = { reviews: true, tags: true } as const
    const book = await get('Book', 1, include)
    await query('delete from review; update book_tag set tag_id = 2')
    await store.refresh(book, ['reviews', 'tags'])
    expect(store.getState().read(book, include)).toMatchObject({ reviews: [], tags: [{ id: 2 }] })
  })

  test('of a row that is gone is an error', async () => {
    const { store, get, query } = await openBookshop()
    const tag = await get('Tag', 2)
    await query('delete from tag where id = 2')
    await expect(store.refresh(tag)).rejects.toMatchObject({ entity: 'Tag', key: [2] })
  })
})

describe('prune', () => {
  test('drops the clean objects that are not named, and no work', () => {
    const { session, ada, bob, a, b, c } = heldBookshop()
    const busy = session.update(a, { title: 'T', author: bob }).add('Tag', { name: 't' })
    const pruned = busy.prune([c])
    expect([ada, a, b, c].map((object) => pruned.has(object))).toEqual([false, true, false, true])
    expect(plan(pruned)).toEqual(plan(busy))
    expect(refusal(() => pruned.read(b)).message).toMatch(/pruned/)
    expect(pruned.prune([c])).toBe(pruned)
  })

  test('leaves a collection that lost members unloaded, never short', () => {
    const { session, ada, a } = heldBookshop()
    expect(refusal(() => session.prune([ada, a]).read(ada, { books: true })).code).toBe('not-loaded')
  })

  test('changes nothing about what a delete, an orphan or a link writes', async () => {
    const { store, get, rows } = await openBookshop()
    await store.find('Author', { include: { books: { reviews: true, tags: true } } })
    const [bob, a, b, tag] = [
      await get('Author', 2),
      await get('Book', 1),
      await get('Book', 2),
      await get('Tag', 2),
    ]
    await store.dispatch(
      actions.batch([
        actions.delete(bob),
        actions.unlink(a, 'author'),
        actions.link(b, 'tags', tag),
        actions.prune(),
      ]),
    )
    await store.commit()
    expect(await rows('select title, tag_id from book full join book_tag on book_id = id')).toEqual(['B 2'])
  })

  test('lets a dropped object be read again, and a rollback follow', async () => {
    const { store, get } = await openBookshop()
    const a = await get('Book', 1, { author: true })
    await store.dispatch(actions.update(a, { title: 'T', author: { name: 'New' } }))
    await store.flush()
    await store.dispatch(actions.prune([a]))
    expect((await store.load(a, { author: true })).author.name).toBe('New')
    await store.rollback()
    expect(await store.load(a, { author: true })).toMatchObject({ title: 'A', author: { name: 'Ada' } })
    expect(await store.get('Author', 3)).toBeUndefined()
  })

  test('keeps the new parent of a kept object, so that both can be added again after a rollback', async () => {
    const { store, rows } = await openBookshop()
    const book = ref('Book')
    await store.dispatch(actions.add(book, { title: 'T', author: { name: 'New' } }))
    await store.flush()
    await store.dispatch(actions.prune([book]))
    await store.rollback()
    await store.dispatch(actions.add(book))
    await store.commit()
    expect(
      await rows(`select name from book join author on author.id = author_id where title = 'T'`),
    ).toEqual(['New'])
  })
})
