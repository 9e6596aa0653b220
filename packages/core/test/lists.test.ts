import { createSession, ref } from 'varve'
import { describe, expect, test } from 'vitest'
import { refusal } from '../../../test/support/refusals.js'
import { actions, bookshop, heldBookshop, openBookshop } from './bookshop.js'

describe('the lists of a session', () => {
  test('put each object with work in exactly one of new, dirty and deleted', () => {
    const { session, ada, bob, a, b, c } = heldBookshop()
    const tag = ref('Tag')
    const next = session
      .add(tag, { name: 't' })
      .update(ada, { name: 'N' })
      .update(c, { title: 'T' })
      .delete(bob)
      .unlink(a, 'author')
    expect([next.new, next.dirty, next.deleted.toSorted()]).toEqual([[tag], [ada], [bob, a, c]])
    expect(next.identityMap.toSorted()).toEqual([ada, bob, a, b, c])
  })

  test('forget an edit that was taken back', () => {
    const { session, ada, bob, a } = heldBookshop()
    expect(session.link(bob, 'books', a).dirty).toContain(a)
    expect(session.link(bob, 'books', a).link(ada, 'books', a).dirty).toEqual([])
  })

  test('count a many-to-many link as an edit, and are empty after a flush', async () => {
    const { store, get } = await openBookshop()
    const [b, tag, review] = [await get('Book', 2), await get('Tag', 1), await get('Review', 1)]
    expect((await store.dispatch(actions.link(b, 'tags', tag))).dirty).toEqual([b])
    await store.dispatch(actions.batch([actions.delete(review), actions.add('Tag', { name: 't' })]))
    const session = await store.flush()
    expect([session.new, session.dirty, session.deleted]).toEqual([[], [], []])
    expect(session.identityMap).not.toContain(review)
  })
})

describe('history', () => {
  test('of a column compares with the stored value, however many edits came between', () => {
    const { session, ada } = heldBookshop()
    expect(session.history(ada, 'name')).toEqual({ added: [], unchanged: ['Ada'], removed: [] })
    const edited = session.update(ada, { name: 'X', email: 'e' }).update(ada, { name: 'Y' })
    expect(edited.history(ada, 'name')).toEqual({ added: ['Y'], unchanged: [], removed: ['Ada'] })
    expect(edited.history(ada, 'email')).toEqual({ added: ['e'], unchanged: [], removed: [null] })
  })

  test('of a link shows on both sides and on the column', () => {
    const { session, ada, bob, a, b, c } = heldBookshop()
    const moved = session.link(bob, 'books', a)
    expect(moved.history(ada, 'books')).toEqual({ added: [], unchanged: [b], removed: [a] })
    expect(moved.history(bob, 'books')).toEqual({ added: [a], unchanged: [c], removed: [] })
    expect(moved.history(a, 'author')).toEqual({ added: [bob], unchanged: [], removed: [ada] })
    expect(moved.history(a, 'authorId')).toEqual({ added: [2], unchanged: [], removed: [1] })
  })

  test('of a new object is all added, and a flush starts it again', async () => {
    const { store, get } = await openBookshop()
    const [book, tag] = [ref('Book'), await get('Tag', 1)]
    const pending = await store.dispatch(actions.add(book, { title: 'T', authorId: 1, tags: [tag] }))
    expect([pending.history(book, 'title').added, pending.history(book, 'tags').added]).toEqual([
      ['T'],
      [tag],
    ])
    const flushed = await store.flush()
    expect(flushed.history(book, 'title')).toEqual({ added: [], unchanged: ['T'], removed: [] })
    expect(flushed.history(book, 'tags')).toEqual({ added: [], unchanged: [tag], removed: [] })
    expect(flushed.unlink(tag, 'books', book).history(book, 'tags').removed).toEqual([tag])
  })

  test('names a former parent that was never read by the ref that it gets when it is', async () => {
    const { store, get } = await openBookshop()
    const [a, bob] = [await get('Book', 1), await get('Author', 2)]
    const { removed } = store.getState().link(a, 'author', bob).history(a, 'author')
    expect(removed).toEqual([await get('Author', 1)])
  })
})

describe('info', () => {
  test('is frozen, and stays through commit, rollback and close', async () => {
    const { store, get } = await openBookshop({ info: { user: 1 } })
    await get('Tag', 1)
    await store.dispatch(actions.configure({ info: { user: 2 } }))
    for (const end of ['rollback', 'commit', 'close'] as const)
      expect((await store[end]()).info).toEqual({ user: 2 })
    expect(Object.isFrozen(store.getState().info)).toBe(true)
  })

  test('must be JSON', () => {
    expect(createSession(bookshop).info).toBeUndefined()
    expect(refusal(() => createSession(bookshop, { info: new Map() as never })).message).toMatch(/^info/)
  })
})
