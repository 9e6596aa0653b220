import {
  changesOf,
  createSession,
  defineSchema,
  diff,
  entity,
  explain,
  hasOne,
  integer,
  invert,
  plan,
  ref,
  serialize,
  text,
} from 'varve'
import { describe, expect, test } from 'vitest'
import { refusal } from '../../../test/support/refusals.js'
import { actions, bookshop, heldBookshop, openBookshop } from './bookshop.js'
import { openOn } from './harness.js'

const id = integer().primaryKey()
const desks = defineSchema({
  Desk: entity({ id, lamp: hasOne('Lamp', { foreignKey: 'deskId' }) }),
  Lamp: entity({ id, deskId: integer().nullable() }),
})

describe('the key of an expired object', () => {
  test('is free for a new one if its row is gone, and otherwise refused', async () => {
    const { store, get, query, rows } = await openBookshop()
    const [, gone] = [await get('Tag', 1), await get('Tag', 2)]
    const expired = await store.commit()
    await query('delete from tag where id = 2')
    expect(refusal(() => expired.add('Tag', { id: 2, name: 'new' })).code).toBe('identity-conflict')
    await expect(store.dispatch(actions.add('Tag', { id: 1, name: 'new' }))).rejects.toMatchObject({
      code: 'identity-conflict',
    })
    await store.dispatch(actions.add('Tag', { id: 2, name: 'new' }))
    expect((await store.commit()).wasDeleted(gone)).toBe(true)
    expect(await rows('select * from tag')).toEqual(['1 a', '2 new'])
  })
})

describe('prune', () => {
  test('keeps objects with no row beside many that have one', () => {
    const tags = Array.from({ length: 100 }, (_, id) => ({ id, name: `t${id}` }))
    const [pending, transient] = [ref('Tag'), ref('Tag')]
    const session = createSession(bookshop)
      .mergeAll('Tag', tags, { load: false })
      .add(pending, { name: 'p' })
      .create(transient, { name: 't' })
    const pruned = session.prune(session.identityMap.slice(1))
    expect([pruned.stateOf(pending), pruned.stateOf(transient), pruned.identityMap.length]).toEqual([
      'pending',
      'transient',
      99,
    ])
  })

  test('does not hide that flushed work was lost with a failed transaction', async () => {
    const { store, get, rows } = await openBookshop()
    await store.dispatch(actions.update(await get('Tag', 1), { name: 'first' }))
    await store.flush()
    expect(refusal(() => serialize(store.getState().prune())).code).toBe('unsupported')
    await store.dispatch(actions.prune())
    const tag = ref('Tag')
    await store.dispatch(actions.add(tag, { name: 'b' }))
    await expect(store.flush()).rejects.toMatchObject({ code: 'unique-violation' })
    await store.dispatch(actions.update(tag, { name: 'second' }))
    await expect(store.commit()).rejects.toMatchObject({ code: 'transaction-failed' })
    expect(await rows('select name from tag')).toEqual(['a', 'b'])
  })
})

describe('a change set', () => {
  test.each([
    [1, ['3 1']],
    [2, ['1 1', '3 1']],
  ])('lists the unlink of detached tag %i only if there was a join row', async (key, left) => {
    const { store, get, rows } = await openBookshop({ trackChanges: true })
    const [book, tag] = [await get('Book', 1), await get('Tag', key)]
    await store.dispatch(actions.batch([actions.expunge(tag), actions.unlink(book, 'tags', tag)]))
    const changes = changesOf(await store.commit())
    expect(await rows('select * from book_tag')).toEqual(left)
    await store.dispatch(actions.applyChanges(invert(changes)))
    await store.commit()
    expect(await rows('select * from book_tag')).toEqual(['1 1', '3 1'])
  })

  test('has no link of an object that gave up its row before a rollback', async () => {
    const { store, get } = await openBookshop({ trackChanges: true })
    const [tag, book] = [await get('Tag', 1, { books: true }), await get('Book', 1)]
    await store.dispatch(actions.unlink(tag, 'books', book))
    await store.flush()
    await store.dispatch(actions.makeTransient(book))
    await store.rollback()
    await store.dispatch(actions.delete(tag))
    expect(changesOf(await store.commit()).links).toHaveLength(2)
  })

  test('has a replaced row as changed, also when the new object came first', async () => {
    const { store } = await openBookshop({ trackChanges: true, autoflush: false })
    await store.dispatch(actions.add('Tag', { id: 2, name: 'new' }))
    await store.find('Tag')
    await store.dispatch(
      actions.delete(
        store
          .getState()
          .readAll('Tag')
          .find(({ name }) => name === 'b')!,
      ),
    )
    expect(changesOf(await store.commit()).rows).toMatchObject([
      { before: { name: 'b' }, after: { name: 'new' } },
    ])
  })
})

describe('a detached object whose row was read again', () => {
  test('is shown once in a collection, and stands for its row in an unlink', async () => {
    const { store, get, rows } = await openBookshop()
    const [book, tag] = [await get('Book', 1), await get('Tag', 1, { books: true })]
    await store.dispatch(actions.expunge(book))
    await get('Book', 1, { tags: true })
    expect((await store.load(tag, { books: true })).books.map(({ id }) => id)).toEqual([1, 3])
    await store.dispatch(actions.unlink(tag, 'books', book))
    await store.commit()
    expect(await rows('select * from book_tag')).toEqual(['3 1'])
  })

  test('does not keep the children that were linked to it from the new object', async () => {
    const { store, get } = await openBookshop({ trackChanges: true })
    const [book, press] = [await get('Book', 1), await get('Publisher', 1)]
    await store.commit()
    await store.dispatch(actions.batch([actions.expunge(press), actions.link(press, 'books', book)]))
    await store.commit()
    expect((await store.get('Publisher', 1, { include: { books: true } }))!.books).toHaveLength(2)
  })
})

test('after a rollback, children follow the new key of a detached parent only once it is back', async () => {
  const { store, get } = await openBookshop()
  const [press, book] = [await get('Publisher', 1), await get('Book', 1)]
  await store.dispatch(actions.batch([actions.update(press, { id: 9 }), actions.expunge(press)]))
  const session = await store.rollback()
  expect([session.read(book).publisherId, session.dirty]).toEqual([1, []])
  expect(session.add(press).read(book).publisherId).toBe(9)
})

test('a close takes back the replacement of a one-to-one that was not loaded', async () => {
  const { store, actions, rows } = await openOn(
    desks,
    'insert into desk values (1); insert into lamp values (1, 1)',
  )
  await store.dispatch(actions.add('Lamp', { id: 2, deskId: 1 }))
  await store.close()
  await store.find('Lamp')
  await store.commit()
  expect(await rows('select * from lamp')).toEqual(['1 1'])
})

test('an include that leads back and forth reads each object once for each level', async () => {
  const { store } = await openBookshop()
  let include: object | true = true
  for (let level = 0; level < 80; level++) include = { books: { author: include } }
  const ada = (await store.get('Author', 1, { include: include as { books: { author: true } } }))!
  expect(ada.books.map(({ author }) => author.name)).toEqual(['Ada', 'Ada'])
})

test('an include that doubles at each level is refused', () => {
  const { session, a } = heldBookshop()
  let include: object | true = true
  for (let level = 0; level < 50; level++) include = { author: { books: include }, tags: { books: include } }
  expect(refusal(() => session.read(a, include as never)).code).toBe('limit-exceeded')
})

test('undo keeps its limit, and the rows loaded meanwhile, however many edits went before', async () => {
  const { store, get } = await openBookshop({ undoLimit: 8, autoflush: false })
  const book = await get('Book', 1)
  for (let edit = 1; edit <= 30; edit++) {
    await store.dispatch(actions.update(book, { title: String(edit) }))
    if (edit % 12 === 0) await get('Author', edit / 12)
  }
  let session = store.getState()
  while (session.canUndo) session = session.undo()
  expect([session.read(book).title, session.readAll('Author').length]).toEqual(['22', 2])
  while (session.canRedo) session = session.redo()
  expect([session.read(book).title, session.readAll('Author').length]).toEqual(['30', 2])
})

test.each(['\n', '\r', '\x1b', '\x7f', '\x85', '\x9b', '\u2028', '\u2029', '\u202e', '\u2066', '\u200f'])(
  'a key or a ref with %j is printed with that spelt out',
  (character) => {
    const schema = defineSchema({
      Tag: entity({ name: text().primaryKey(), note: text() }),
      Pin: entity({ id: id.generated() }),
    })
    const odd = `x${character}y`
    const before = createSession(schema).merge('Tag', { name: odd, note: '' }, { load: false })
    const pin = ref('Pin', odd)
    const after = before.update(before.readAll('Tag')[0]!, { note: odd }).add(pin, {})
    const texts = [
      String(after),
      explain(plan(after), { values: true }),
      explain(diff(before, after), { values: true }),
      refusal(() => after.add('Tag', { name: odd, note: '' })).message,
      refusal(() => after.delete(pin)).message,
      refusal(() => before.read(pin)).message,
    ]
    for (const printed of texts) {
      expect(printed).toContain('x\\')
      expect(printed).not.toContain(odd)
    }
  },
)
