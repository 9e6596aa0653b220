import { createSession, ref } from 'varve'
import { expect, test } from 'vitest'
import { refusal } from '../../../test/support/refusals.js'
import { actions, bookshop, heldBookshop, openBookshop } from './bookshop.js'

const empty = createSession(bookshop)

test('a named ref is a string that can be made again, and names one object', () => {
  const session = empty.add(ref('Tag', 'x'), { name: 'x' })
  expect(session.read(JSON.parse(JSON.stringify(ref('Tag', 'x'))))).toEqual({ name: 'x' })
  expect(refusal(() => session.add(ref('Tag', 'x'), { name: 'y' })).code).toBe('duplicate-ref')
})

test('any text can be the name of a ref', () => {
  for (const name of ['', 0, 'a/1/b', '#1', 'a:b@c~d', 'line\nbreak', '__proto__']) {
    const author = ref('Author', name)
    const session = empty.add(author, { name: 'N', books: [{ title: 'T' }] })
    expect(session.read(session.refOf(session.read(author, { books: true }).books[0]!)).title).toBe('T')
  }
})

test('an object of one fork is never taken for an object of another', () => {
  const [left, right] = ['L', 'R'].map((name) => empty.add('Author', { name, books: [{ title: name }] }))
  for (const stranger of [...left!.new, ...left!.readAll('Book')]) {
    expect(right!.has(stranger)).toBe(false)
    expect(refusal(() => right!.expunge(stranger))).toMatchObject({
      code: 'unknown-ref',
      message: expect.stringMatching(/fork/),
    })
  }
})

test('an object from before a fork is known to both branches', () => {
  const { session, ada } = heldBookshop()
  const read = session.read(ada)
  expect(['L', 'R'].map((name) => session.update(read, { name }).read(read).name)).toEqual(['L', 'R'])
})

test('a ref outlives flush, rollback, a second insert and a change of key', async () => {
  const { store } = await openBookshop()
  const author = ref('Author')
  const pending = await store.dispatch(actions.add(author, { name: 'N', books: [{ title: 'T' }] }))
  const book = pending.read(author, { books: true }).books[0]!
  expect((await store.flush()).read(book).authorId).toBe(3)
  expect((await store.rollback()).read(book)).not.toHaveProperty('authorId')
  await store.dispatch(actions.add(author))
  expect((await store.commit()).read(book).authorId).toBe(4)
  await store.dispatch(actions.update(author, { id: 40 }))
  const session = await store.commit()
  expect(session.read(book).authorId).toBe(40)
  expect(session.lookUp('Author', 40)).toBe(author)
  expect(session.refOf((await store.get('Author', 40))!)).toBe(author)
})

test('the refs of loaded objects stay with them when they trade keys', async () => {
  const { store, get } = await openBookshop()
  const ada = await get('Author', 1)
  await store.dispatch(actions.update(ada, { id: 10 }))
  await store.flush()
  await store.execute((kysely) =>
    kysely.insertInto('author').values({ id: 1, name: 'Eve', is_admin: false }).execute(),
  )
  const eve = await get('Author', 1)
  expect([ada, eve].map((each) => store.getState().read(each).name)).toEqual(['Ada', 'Eve'])
})

test('a detached object and the same row read again are two objects', async () => {
  const { store, get } = await openBookshop()
  const first = await get('Tag', 1)
  await store.dispatch(actions.expunge(first))
  const second = await get('Tag', 1)
  const session = store.getState()
  expect([session.stateOf(first), session.stateOf(second)]).toEqual(['detached', 'persistent'])
  expect(refusal(() => session.add(first)).code).toBe('identity-conflict')
})

test('a ref given to merge names the object that was matched', () => {
  const { session, ada } = heldBookshop()
  const result = ref('Author')
  expect(session.merge(result, { id: 1, name: 'New' }).refOf(result)).toBe(ada)
})
