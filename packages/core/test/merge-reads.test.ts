// An object that was read, and an edit that was made since.
import {
  type Action,
  createActions,
  createSession,
  custom,
  defineSchema,
  entity,
  increment,
  integer,
  plan,
  reduce,
  ref,
  text,
} from 'varve'
import { describe, expect, test } from 'vitest'
import { refusal } from '../../../test/support/refusals.js'
import { actions, bookshop, heldBookshop, openBookshop } from './bookshop.js'

const viaJson = (action: Action) => JSON.parse(JSON.stringify(action)) as Action

describe('in the nested data of a merge, an object that this session read', () => {
  test('keeps the edits that were made since, to its columns and its relations', () => {
    const { session, ada, a, c } = heldBookshop()
    const author = session.read(ada, { books: true })
    const edited = session.update(ada, { name: 'New' }).update(a, { title: 'New' }).link(ada, 'books', c)
    const merged = reduce(edited, viaJson(actions.merge('Book', { title: 'D', author })))
    expect(merged.read(ada, { books: true })).toMatchObject({
      name: 'New',
      books: ['B', 'C', 'D', 'New'].map((title) => ({ title })),
    })
  })

  test('moves to the list that holds it, whatever parent it had', () => {
    const { session, bob, a } = heldBookshop()
    expect(session.merge(bob, { books: [session.read(a)] }).read(a).authorId).toBe(2)
  })

  test('is not made a second time while it is pending', () => {
    const author = ref('Author')
    const session = createSession(bookshop).add(author, { name: 'N' })
    expect(
      session.merge('Book', { title: 'T', author: session.read(author) }).readAll('Author'),
    ).toHaveLength(1)
  })

  test.each(['flush', 'commit', 'prune'])('keeps an edit after a %s', async (step) => {
    const { store, rows } = await openBookshop()
    const review = (await store.get('Review', 1))!
    await store.dispatch(actions.update(review, { stars: 0 }))
    await (step === 'commit' ? store.commit() : store.flush())
    if (step === 'prune') await store.dispatch(actions.prune())
    await store.dispatch(actions.merge('Book', { id: 1, reviews: [review] }))
    await store.commit()
    expect(await rows('select stars from review where id = 1')).toEqual(['0'])
  })

  test.each([true, false])('does not come back once it is deleted, with load: %s', async (load) => {
    const { store } = await openBookshop()
    const review = (await store.get('Review', 1))!
    await store.dispatch(actions.delete(review))
    await store.flush()
    const action = actions.merge('Book', { id: 1, reviews: [review] }, { load })
    await expect(store.dispatch(action)).rejects.toMatchObject({ code: 'was-deleted' })
  })

  test('keeps an edit with load: false', () => {
    const { session, a } = heldBookshop()
    const data = { id: 1, books: [session.read(a)] }
    expect(session.update(a, { title: 'New' }).merge('Author', data, { load: false }).read(a).title).toBe(
      'New',
    )
  })

  test('still has to belong under an allow list', () => {
    const { session, ada, c } = heldBookshop()
    const options = { allow: { books: true }, onUnlisted: 'ignore' } as const
    expect(refusal(() => session.merge(ada, { books: [session.read(c)] }, options)).code).toBe('not-allowed')
  })

  test('stands for that object again when the actions are replayed', () => {
    const ada = ref('Author')
    const log = [actions.add(ada, { name: 'Old' })]
    const author = createSession(bookshop).batch(log).read(ada)
    log.push(actions.update(ada, { name: 'New' }), actions.merge('Book', { title: 'T', author }))
    expect(log.map(viaJson).reduce(reduce, createSession(bookshop)).readAll('Author')).toMatchObject([
      { name: 'New' },
    ])
  })

  test("stands for that object again when a store's log is replayed", async () => {
    const { store } = await openBookshop()
    const log: Action[] = []
    store.on('action', ({ action }) => void log.push(viaJson(action)))
    const author = (await store.get('Author', 1))!
    await store.dispatch(actions.update(author, { name: 'New' }))
    await store.dispatch(actions.batch([actions.merge('Book', { title: 'T', author })]))
    expect(log.reduce(reduce, createSession(bookshop)).read(author).name).toBe('New')
  })
})

describe('in the nested data of a merge, this is data:', () => {
  const { session, ada } = heldBookshop()
  const nameAfter = (from: typeof session, author: object) =>
    from.merge('Book', { id: 1, author }).read(ada).name
  const edited = session.update(ada, { name: 'New' })

  test('a copy of a read', () => {
    expect(nameAfter(edited, { ...session.read(ada), name: 'Copy' })).toBe('Copy')
    expect(nameAfter(edited, { ...session.read(ada) })).toBe('Ada')
  })

  test('a read of another session', () => {
    expect(nameAfter(edited, heldBookshop().session.read(ada))).toBe('Ada')
  })

  test('a read of a store that began with the same empty session', async () => {
    const { db } = await openBookshop()
    const empty = createSession(bookshop)
    const [first, second] = [db.open(empty), db.open(empty)]
    const author = (await first.get('Author', 1))!
    await second.dispatch(actions.update((await second.get('Author', 1))!, { name: 'New' }))
    await second.dispatch(actions.merge('Book', { id: 1, author }))
    expect(second.getState().read(author).name).toBe('Ada')
  })

  test('a read of a fork that has edited it', () => {
    expect(nameAfter(session, edited.read(ada))).toBe('New')
    expect(nameAfter(session.update(ada, { name: 'Fork' }), edited.read(ada))).toBe('New')
  })
})

describe('two actions from recipes on one read', () => {
  const { session, ada } = heldBookshop()
  const read = session.read(ada)
  type Recipe = (draft: { name: string; email: string | null }) => void
  const both = (...recipes: Recipe[]) =>
    session.batch(recipes.map((recipe) => viaJson(actions.update(read, recipe))))

  test('are both kept where the second does not depend on the first', () => {
    expect(
      both(
        (draft) => (draft.name += '1'),
        (draft) => (draft.email = 'e'),
      ).read(ada),
    ).toMatchObject({ name: 'Ada1', email: 'e' })
    expect(
      both(
        (draft) => (draft.name += '1'),
        (draft) => (draft.name = 'Last'),
      ).read(ada).name,
    ).toBe('Last')
  })

  test.each<[string, Recipe]>([
    ['builds on the old value', (draft) => (draft.name += '2')],
    ['comes to the same value', (draft) => (draft.name += '1')],
    ['reads it by a spread', (draft) => (draft.name = `${{ ...draft }.name}2`)],
    ['sets the old value', (draft) => (draft.name = 'Ada')],
  ])('are refused where the second %s', (_, second) => {
    expect(refusal(() => both((draft) => (draft.name += '1'), second))).toMatchObject({
      code: 'stale-data',
      attribute: 'name',
    })
  })
})

test('a recipe does not overwrite an increment that it cannot see', () => {
  const session = createSession(bookshop).merge('Review', { id: 1, stars: 1, version: 1 }, { load: false })
  const review = session.lookUp('Review', 1)!
  const adding = () =>
    session.update(review, { stars: increment(1) }).update(review, (draft) => (draft.stars += 1))
  expect(refusal(adding).code).toBe('stale-data')
})

describe('a custom type with a salt', () => {
  class Open {
    constructor(public text: string) {}
  }
  class Closed {
    readonly kind = 'closed'
    #text: string
    constructor(text: string) {
      this.#text = text
    }
    get text() {
      return this.#text
    }
    set text(text) {
      this.#text = text
    }
  }
  let salt = 0
  const vaultOf = (make: (text: string) => { text: string }) => {
    const secret = custom(text(), {
      encode: (value: { text: string }) => `${salt++}:${value.text}`,
      decode: (stored) => make(stored.split(':')[1]!),
    })
    const schema = defineSchema({ Vault: entity({ id: integer().primaryKey(), name: text(), secret }) })
    const session = createSession(schema).merge(
      'Vault',
      { id: 1, name: 'a', secret: make('x') },
      { load: false },
    )
    return (recipe: (draft: { name: string; secret: { text: string } }) => void) => {
      const { steps } = plan(
        reduce(session, createActions(schema).update(session.readAll('Vault')[0]!, recipe)),
      )
      return steps.flatMap((step) => (step.kind === 'update' ? Object.keys(step.rows[0]!.values) : []))
    }
  }
  const [plain, open, closed] = [
    (text: string) => ({ text }),
    (text: string) => new Open(text),
    (text: string) => new Closed(text),
  ]

  test.each([plain, open])('is not written by a recipe that only reads it, or sets what it holds', (make) => {
    expect(vaultOf(make)((draft) => (draft.name = draft.secret.text))).toEqual(['name'])
    expect(vaultOf(make)((draft) => (draft.secret = make('x')))).toEqual([])
  })

  test.each([plain, open, closed])(
    'is written by a recipe that changes it, and not by one that leaves it',
    (make) => {
      expect(vaultOf(make)((draft) => (draft.secret.text = 'y'))).toEqual(['secret'])
      expect(vaultOf(make)((draft) => (draft.name = 'b'))).toEqual(['name'])
    },
  )
})
