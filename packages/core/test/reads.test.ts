import { inspect } from 'node:util'
import { createSession, plan, ref } from 'varve'
import { describe, expect, test } from 'vitest'
import { refusal } from '../../../test/support/refusals.js'
import { actions, bookshop, heldBookshop, openBookshop } from './bookshop.js'

const empty = createSession(bookshop)
const loose = (value: unknown) => value as never

describe('a read', () => {
  test('is plain data, frozen to any depth, with only the relations asked for', () => {
    const ada = ref('Author')
    const session = empty.add(ada, { name: 'Ada', profile: { links: ['x'] }, books: [{ title: 'T' }] })
    const read = session.read(ada, { books: true })
    for (const part of [read, read.profile, read.profile!.links, read.books, read.books[0]])
      expect(Object.isFrozen(part)).toBe(true)
    expect(JSON.parse(JSON.stringify(read))).toStrictEqual(read)
    expect(session.read(ada)).not.toHaveProperty('books')
    expect(read).not.toHaveProperty('id')
  })

  test('is the same reference until something in it changes', () => {
    const { session, ada, bob, a } = heldBookshop()
    const [before, other] = [session.read(ada, { books: true }), session.read(bob, { books: true })]
    const edited = session.update(a, { title: 'A2' })
    expect(edited.read(bob, { books: true })).toBe(other)
    expect(edited.read(ada, { books: true }).books).toEqual([edited.read(a), before.books[1]])
    expect(edited.read(ada, { books: true }).books[1]).toBe(before.books[1])
    expect(session.read(ada, { books: true }).books[0]!.title).toBe('A')
  })

  test('of an unloaded relation is an error that names the call that loads it', async () => {
    const { store, get } = await openBookshop()
    const book = await get('Book', 1)
    for (const relation of ['author', 'reviews', 'tags'] as const) {
      const error = refusal(() => store.getState().read(book, loose({ [relation]: true })))
      expect(error).toMatchObject({ code: 'not-loaded', entity: 'Book', key: [1], attribute: relation })
      expect(error.message).toContain(`load(object, { ${relation}: true })`)
    }
    const unpublished = await get('Book', 2)
    expect(store.getState().read(unpublished, { publisher: true }).publisher).toBeNull()
  })

  test('of a new object has empty collections, also after its flush', async () => {
    const { store } = await openBookshop()
    const author = ref('Author')
    expect(
      (await store.dispatch(actions.add(author, { name: 'N' }))).read(author, { books: true }).books,
    ).toEqual([])
    expect((await store.flush()).read(author, { books: true }).books).toEqual([])
  })

  test('of a new object never shows null for a parent that its column names', () => {
    const book = ref('Book')
    const session = empty.add(book, { title: 'T', authorId: 7 })
    expect(refusal(() => session.read(book, { author: true })).code).toBe('not-loaded')
  })

  test('of all objects leaves out those that are not in the session', () => {
    const { session, bob } = heldBookshop()
    const next = session.expunge(bob).add('Author', { name: 'New' }).create(ref('Author'), { name: 'Out' })
    expect(next.readAll('Author').map(({ name }) => name)).toEqual(['Ada', 'New'])
  })
})

describe("a caller's own data", () => {
  test.each(['add', 'update', 'recipe', 'merge', 'info'])('is neither frozen nor shared by %s', (way) => {
    const { session, ada } = heldBookshop()
    const profile = { links: ['x'] }
    const made = ref('Author')
    const ways: Record<string, () => () => unknown> = {
      add:
        (next = session.add(made, { name: 'N', profile })) =>
        () =>
          next.read(made).profile,
      update:
        (next = session.update(ada, { profile })) =>
        () =>
          next.read(ada).profile,
      recipe:
        (next = session.update(ada, (draft) => void (draft.profile = profile))) =>
        () =>
          next.read(ada).profile,
      merge:
        (next = session.merge('Author', { id: 1, profile })) =>
        () =>
          next.read(ada).profile,
      info:
        (next = session.configure({ info: profile })) =>
        () =>
          next.info,
    }
    const read = ways[way]!()
    profile.links.push('later')
    expect(read()).toEqual({ links: ['x'] })
  })
})

describe('a recipe', () => {
  test('edits deep inside JSON, and leaves the earlier session alone', () => {
    const { session, ada } = heldBookshop()
    const first = session.update(ada, { profile: { links: ['x'] } })
    const second = first.update(ada, (draft) => draft.profile!.links.push('y'))
    expect([first.read(ada).profile, second.read(ada).profile]).toEqual([
      { links: ['x'] },
      { links: ['x', 'y'] },
    ])
  })

  test('works on the current values, even through an old read', () => {
    const { session, ada } = heldBookshop()
    const old = session.read(ada)
    const next = session
      .update(old, (draft) => (draft.name += '1'))
      .update(old, (draft) => (draft.name += '2'))
    expect(next.read(ada).name).toBe('Ada12')
  })

  test('that changes nothing returns the same session', () => {
    const { session, ada } = heldBookshop()
    expect(session.update(ada, (draft) => (draft.name = 'Ada'))).toBe(session)
    expect(session.update(ada, {})).toBe(session)
  })

  test('that returns a patch instead of editing its draft is not silently ignored', () => {
    const { session, ada } = heldBookshop()
    expect(refusal(() => session.update(ada, (draft) => ({ ...draft, name: 'Lost' }))).message).toMatch(
      /draft/,
    )
  })

  test('is refused if it is async, removes a column, or writes a wrong one', () => {
    const { session, ada } = heldBookshop()
    const codeOf = (recipe: (draft: Record<string, unknown>) => unknown) =>
      refusal(() => session.update(ada, recipe)).code
    expect(codeOf(async () => {})).toBe('invalid-action')
    expect(codeOf((draft) => delete draft['name'])).toBe('invalid-value')
    expect(codeOf((draft) => (draft['name'] = 1))).toBe('invalid-value')
    expect(codeOf((draft) => (draft['nmae'] = 'x'))).toBe('unknown-attribute')
  })
})

describe('a JavaScript caller gets a clear error for', () => {
  const { session, ada, a } = heldBookshop()
  test.each<[string, () => unknown, string, RegExp]>([
    [
      'a misspelt entity',
      () => session.add(loose('Autor'), loose({})),
      'unknown-entity',
      /Did you mean 'Author'/,
    ],
    [
      'a misspelt attribute',
      () => session.update(ada, loose({ is_admin: true })),
      'unknown-attribute',
      /'isAdmin'/,
    ],
    [
      'a missing value',
      () => session.add('Author', loose({ name: 'N', books: [{}] })),
      'missing-value',
      /books\[0\]\.title/,
    ],
    ['a wrong type', () => session.update(ada, loose({ name: 5 })), 'invalid-value', /name/],
    [
      'null in a required column',
      () => session.update(ada, loose({ name: null })),
      'invalid-value',
      /nullable/,
    ],
    ['null for a collection', () => session.update(ada, loose({ books: null })), 'invalid-value', /array/],
    ['a list for one object', () => session.add('Tag', loose([{ name: 't' }])), 'invalid-value', /addAll/],
    ['no patch', () => session.update(ada, loose(undefined)), 'invalid-value', /object/],
    ['an entity with no data', () => session.add(loose('Tag')), 'unknown-ref', /ref/],
    ['a copy of a read', () => session.delete({ ...session.read(ada) }), 'unknown-ref', /merge/],
    ['a row that was not found', () => session.delete(loose(undefined)), 'unknown-ref', /no such row/],
    ['a missing await', () => session.delete(loose(Promise.resolve())), 'unknown-ref', /await/],
    [
      'a misspelt include',
      () => session.read(ada, loose({ books: { autor: true } })),
      'unknown-attribute',
      /'author'/,
    ],
    [
      'a column as a relation',
      () => session.link(a, loose('authorId'), loose(ada)),
      'unknown-attribute',
      /authorId/,
    ],
    ['a collection with nothing to unlink', () => session.unlink(ada, 'books'), 'invalid-value', /books/],
    [
      'a misspelt attribute to expire',
      () => session.expire(ada, loose(['nam'])),
      'unknown-attribute',
      /'name'/,
    ],
    ['a misspelt history', () => session.history(ada, loose('nam')), 'unknown-attribute', /'name'/],
    [
      'a misspelt option',
      () => createSession(bookshop, loose({ autoFlush: false })),
      'invalid-option',
      /'autoflush'/,
    ],
    ['a pair for a session', () => plan(loose([session, 1])), 'invalid-value', /\[session, result\]/],
  ])('%s', (_, work, code, message) => {
    expect(refusal(work)).toMatchObject({ code, message: expect.stringMatching(message) })
  })
})

describe('console.log', () => {
  test('shows the states and the work to flush, and no values', () => {
    const { session, ada, bob } = heldBookshop()
    const shown = inspect(
      session.update(ada, { name: 'Secret' }).delete(bob).add(ref('Tag', 'new'), { name: 'Secret' }),
    )
    expect(shown).toContain('Session (5 persistent, 1 pending)')
    expect(shown).toContain('Author#1: persistent, changed name')
    expect(shown).toContain('Book#3: persistent, to go (cascade from Author 2.books)')
    expect(shown).toContain('Tag:new: pending')
    expect(shown).not.toContain('Secret')
  })

  test('stays short for a large session', () => {
    const tags = Array.from({ length: 500 }, (_, at) => ({ name: `t${at}` }))
    expect(inspect(empty.addAll('Tag', tags)).split('\n').length).toBeLessThan(30)
    expect(inspect(empty)).toBe('Session (empty)')
  })
})
