import { createSession, explain, plan, ref } from 'varve'
import { toSql } from 'varve/kysely'
import { expect, test } from 'vitest'
import { refusal } from '../../../test/support/refusals.js'
import { actions, bookshop, heldBookshop, openBookshop } from './bookshop.js'
import { stepsOf } from './harness.js'

test('an update holds only the columns that changed, and vanishes when they change back', () => {
  const { session, ada } = heldBookshop()
  const edited = session.update(ada, { name: 'New', isAdmin: false })
  expect(plan(edited).steps).toEqual([
    {
      kind: 'update',
      entity: 'Author',
      returning: [],
      rows: [{ ref: ada, reason: 'changed', key: [1], values: { name: 'New' } }],
    },
  ])
  expect(plan(edited.update(ada, { name: 'Ada' })).steps).toEqual([])
})

test("another connection's change of another column survives, also in a batch", async () => {
  const { store, get, query, rows } = await openBookshop()
  const [ada, bob] = [await get('Author', 1), await get('Author', 2)]
  await query(`update author set name = name || '!', email = email || '!'`)
  await store.dispatch(actions.update(ada, { name: 'N' }))
  await store.dispatch(actions.update(bob, { email: 'e' }))
  await store.commit()
  expect(await rows('select name, email from author')).toEqual(['Bob! e', 'N ada@example.com!'])
})

test('a plan is frozen JSON with one step for each table, parents first, and symbols for generated keys', () => {
  const authors = ['x', 'y'].map((name) => ({
    name,
    books: [{ title: name, reviews: [{ stars: 1 }], tags: [{ name }] }],
  }))
  const planned = plan(createSession(bookshop).addAll('Author', authors))
  const steps = stepsOf(planned)
  expect(steps.toSorted()).toEqual([
    'insert Author',
    'insert Book',
    'insert Review',
    'insert Tag',
    'link book_tag',
  ])
  expect(steps.filter((step) => step !== 'insert Tag')).toEqual([
    'insert Author',
    'insert Book',
    'insert Review',
    'link book_tag',
  ])
  expect(JSON.parse(JSON.stringify(planned))).toStrictEqual(planned)
  expect(Object.isFrozen(planned.steps[0])).toBe(true)
  expect(JSON.stringify(toSql(bookshop, planned))).toContain('<id of Author')
})

test('each row says why it is there', async () => {
  const { store, get } = await openBookshop()
  const ada = await get('Author', 1, { books: { reviews: true, tags: true } })
  const press = await get('Publisher', 1, { books: true })
  const [a, b, tag] = [await get('Book', 1), await get('Book', 2), await get('Tag', 2)]
  const session = store
    .getState()
    .unlink(ada, 'books', a)
    .delete(press)
    .link(b, 'tags', tag)
    .add(ref('Tag', 'n'), { name: 'n' })
  const text = explain(plan(session))
  for (const line of [
    'Book 1: orphan of Author 1.books',
    'Review 1: cascade from Book 1.reviews',
    'Book 3: its parent Publisher 1 is deleted (publisherId)',
    'Publisher 1: deleted',
    'Tag:n: added (name)',
    'link in book_tag (1 row)',
  ])
    expect(text).toContain(line)
})

test('explain summarises a large plan, and shows values only on request', () => {
  const tags = Array.from({ length: 1500 }, (_, at) => ({ name: `secret${at}` }))
  const planned = plan(createSession(bookshop).addAll('Tag', tags))
  expect(explain(planned).split('\n')).toHaveLength(12)
  expect(explain(planned)).toContain('… and 1,490 more')
  expect(explain(planned)).not.toContain('secret')
  expect(explain(planned, { values: true })).toContain('name = "secret0"')
  expect(explain(planned, { rows: 0 })).toBe('1. insert Tag (1,500 rows)')
  expect(explain(plan(createSession(bookshop)))).toBe('Nothing to write.')
  expect(refusal(() => explain(planned, { rows: -1 })).code).toBe('invalid-option')
})

test('a row that would lack a required parent is refused before any statement', () => {
  const error = refusal(() => plan(createSession(bookshop).add('Book', { title: 'T' })))
  expect(error).toMatchObject({ code: 'not-null-violation', entity: 'Book', attribute: 'authorId' })
})

test('a pure plan that lacks rows names the call that loads them', async () => {
  const { store, get } = await openBookshop({ loadCascades: true })
  const session = await store.dispatch(actions.delete(await get('Author', 1)))
  expect(refusal(() => plan(session))).toMatchObject({
    code: 'not-loaded',
    message: expect.stringContaining('store.plan()'),
  })
  expect(stepsOf(await store.plan())).toContain('delete Review')
})
