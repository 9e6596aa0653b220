import type { Insertable } from 'kysely'
import {
  belongsTo,
  changesOf,
  createActions,
  createSession,
  defineSchema,
  describeSchema,
  deserialize,
  entity,
  type EntityName,
  type Handle,
  hasMany,
  hasOne,
  integer,
  invert,
  manyToMany,
  type Read,
  type Schema,
  serialize,
  type Session,
  text,
  view,
} from 'varve'
import { compareSchema, createTables, type Tables } from 'varve/kysely'
import { sessionWith } from 'varve/testing'
import { describe, expect, expectTypeOf, test } from 'vitest'
import { availableEngines, testDatabase } from '../../../test/support/database.js'
import type { Engine } from '../../../test/support/engines.js'
import { failureOf, refusal } from '../../../test/support/refusals.js'
import { replayed } from './dialects/replayed.js'

const id = integer().primaryKey()
const schema = defineSchema({
  Author: entity({
    id,
    name: text(),
    books: hasMany('Book', { inverse: 'author', cascade: ['all', 'delete-orphan'] }),
    stats: hasOne('Stats', { inverse: 'author' }),
    longBooks: hasMany('LongBook', { foreignKey: 'authorId' }),
    favourites: manyToMany('LongBook', { through: 'favourite', ownKey: 'author_id', targetKey: 'book_id' }),
  }),
  Book: entity({
    id,
    authorId: integer(),
    pages: integer(),
    sequelId: integer().nullable(),
    author: belongsTo('Author', { foreignKey: 'authorId' }),
    sequel: belongsTo('LongBook', { foreignKey: 'sequelId' }),
  }),
  LongBook: view(
    { id, authorId: integer(), fans: manyToMany('Author', { inverse: 'favourites' }) },
    { sql: 'select id, author_id from book where pages > 100' },
  ),
  Stats: view(
    'author_stats',
    { authorId: id, longest: integer(), author: belongsTo('Author', { foreignKey: 'authorId' }) },
    { sql: 'select author_id, max(pages) as longest from book group by author_id' },
  ),
})
const actions = createActions(schema)
const books = [
  { id: 1, pages: 50 },
  { id: 2, pages: 200 },
]

async function open(engine: Engine = 'sqlite') {
  const database = await testDatabase(schema, { engine })
  await database.db.transaction(schema, (store) =>
    store.addAll('Author', [
      { id: 1, name: 'Ada', books },
      { id: 2, name: 'Bo' },
    ]),
  )
  return database
}

describe('a view', () => {
  const session = sessionWith(schema, {
    Author: [
      { id: 1, name: 'Ada', longBooks: [], favourites: [] },
      { id: 2, name: 'Bo', longBooks: [] },
    ],
    LongBook: [{ id: 2, authorId: 1 }] as never[],
    Stats: [{ authorId: 1, longest: 200 }] as never[],
  })
  const [[ada, bo], [stats], [long]] = [
    session.readAll('Author'),
    session.readAll('Stats'),
    session.readAll('LongBook'),
  ]

  test('refuses each edit, in the compiler and at run time', () => {
    const edits = [
      // @ts-expect-error: a view is read-only
      () => session.add('Stats', { authorId: 2, longest: 1 }),
      // @ts-expect-error: a view is read-only
      () => session.addAll('Stats', [{ authorId: 2, longest: 1 }]),
      // @ts-expect-error: a view is read-only
      () => session.update(stats!, { longest: 1 }),
      // @ts-expect-error: a view is read-only
      () => session.update(stats!, () => {}),
      // @ts-expect-error: a view is read-only
      () => session.delete(stats!),
      // @ts-expect-error: a view is read-only
      () => session.deleteAll([ada!, stats!]),
      // @ts-expect-error: a view is read-only
      () => session.merge('Stats', { authorId: 1, longest: 200 }),
      // @ts-expect-error: a view is read-only
      () => session.merge('Stats', {} as unknown, { allow: { longest: true } }),
      // @ts-expect-error: a view is read-only
      () => session.link(stats!, 'author', bo!),
      // @ts-expect-error: a view is read-only
      () => session.link(long!, 'fans', bo!),
      // @ts-expect-error: a view is read-only
      () => session.link(bo!, 'longBooks', long!),
      // @ts-expect-error: a view is read-only
      () => session.unlink(ada!, 'longBooks', long!),
      // @ts-expect-error: a view is read-only
      () => session.update(bo!, { longBooks: [long!] }),
      // @ts-expect-error: a view is read-only
      () => session.add('Author', { id: 3, name: 'Cy', stats: { longest: 1 } }),
      // @ts-expect-error: a view is read-only
      () => session.merge('Author', { id: 1, longBooks: [{ id: 2 }, {}] }),
      () => session.update(ada!, { longBooks: [] }),
      () => session.makeTransient(stats!),
    ]
    for (const edit of edits)
      expect(refusal(edit)).toMatchObject({
        code: 'not-allowed',
        message: expect.stringContaining('is a view'),
      })
  })

  test('leaves generic code as it is', () => {
    const drop = <S extends Schema, E extends EntityName<S>>(
      from: Session<S>,
      object: Read<S, E>,
      handle: Handle<E>,
    ) => from.delete(object).delete(handle)
    const dropHere = <E extends 'Author' | 'Book'>(object: Read<typeof schema, E>) => session.delete(object)
    expect([drop(session, bo!, bo!).deleted, dropHere<'Author'>(bo!).deleted]).toEqual([
      ['Author#2'],
      ['Author#2'],
    ])
  })

  test('is in Tables and in the description', () => {
    expectTypeOf<keyof Tables<typeof schema>>().toEqualTypeOf<
      'author' | 'book' | 'long_book' | 'author_stats' | 'favourite'
    >()
    expectTypeOf<keyof Insertable<Tables<typeof schema>['author_stats']>>().toBeNever()
    expect(describeSchema(schema).entities.map(({ view }) => view)).toEqual([
      undefined,
      undefined,
      true,
      true,
    ])
  })

  test('needs a key, and takes no cascade or constraint', () => {
    const withOptions = (options: object) => ({
      A: entity({ id, rows: hasMany('V', { foreignKey: 'id', ...options }) }),
      V: view({ id }),
    })
    for (const entities of [
      { V: view({ a: integer() }) },
      withOptions({ cascade: ['all'] }),
      withOptions({ onDelete: 'cascade' }),
    ])
      expect(refusal(() => defineSchema(entities))).toMatchObject({
        code: 'invalid-schema',
        message: expect.stringContaining('a view'),
      })
  })
})

describe.each(availableEngines().filter((engine) => engine !== 'pglite'))('views on %s', (engine) => {
  test('are queried and included, and follow each write', async () => {
    const { db, kysely } = await open(engine)
    await createTables(kysely, schema)
    const seen = await replayed(schema, db, (database) =>
      database.transaction(schema, async (store) => {
        const include = { stats: true, longBooks: true } as const
        const ada = await store.getOrThrow('Author', 1, { include })
        expect(ada).toMatchObject({ stats: { longest: 200 }, longBooks: [{ id: 2 }] })
        expect(await store.find('Author', { where: { stats: { longest: 200 } } })).toHaveLength(1)
        await store.update(await store.getOrThrow('Book', 1), { pages: 300 })
        expect(await store.get('Stats', 1, { include: { author: true } })).toMatchObject({
          longest: 300,
          author: { id: 1 },
        })
        await store.update(await store.getOrThrow('Book', 2), { authorId: 2 })
        expect(await store.load(ada, include)).toMatchObject({ longBooks: [{ id: 1 }] })
        const cy = await store.add('Author', { id: 3, name: 'Cy', books: [{ id: 3, pages: 400 }] })
        expect((await store.read(cy, include)).stats).toEqual({ authorId: 3, longest: 400 })
        await store.update(ada, { id: 9 })
        expect((await store.load(ada, include)).stats).toEqual({ authorId: 9, longest: 300 })
        await store.delete(ada)
        return [await store.get('Stats', 9), await store.find('Stats')]
      }),
    )
    expect(seen).toEqual([
      undefined,
      [
        { authorId: 2, longest: 200 },
        { authorId: 3, longest: 400 },
      ],
    ])
  })

  test('can be what a table links to', async () => {
    const { db } = await open(engine)
    await db.transaction(schema, async (store) => {
      const long = await store.getOrThrow('LongBook', 2)
      await store.update(await store.getOrThrow('Book', 1), { sequel: long })
      await store.link(await store.getOrThrow('Author', 2), 'favourites', long)
    })
    const book = await db.transaction(schema, (store) =>
      store.getOrThrow('Book', 1, { include: { sequel: { fans: true } } }),
    )
    expect(book.sequel!.fans).toEqual([{ id: 2, name: 'Bo' }])
  })
})

describe('views', () => {
  test('pass through a merge unchanged, or not at all', async () => {
    const { db } = await open()
    const ada = await db.transaction(schema, (store) =>
      store.getOrThrow('Author', 1, { include: { stats: true, longBooks: true } }),
    )
    const merge = (data: object) =>
      db.transaction(schema, (store) => store.merge('Author', { ...ada, ...data }))
    await merge({ name: 'Lady' })
    expect(await failureOf(merge({ stats: { authorId: 1, longest: 1 } }))).toMatchObject({
      code: 'not-allowed',
      attribute: 'longest',
    })
    for (const data of [{ stats: null }, { longBooks: [] }])
      expect((await failureOf(merge(data))).code).toBe('not-allowed')
  })

  test('are in a stored session, and in no change set', async () => {
    const { db } = await open()
    const [loaded, ada] = await db.getOrThrow(createSession(schema, { trackChanges: true }), 'Author', 1, {
      include: { longBooks: true, books: true },
    })
    const copy = deserialize(schema, serialize(loaded))
    await db.close(loaded)
    const [shorter, again] = await db.load(copy.update(ada.books[1]!, { pages: 1 }), ada, { longBooks: true })
    expect(again.longBooks).toEqual([])
    const changes = changesOf(await db.commit(shorter.delete(ada)))
    expect(changes.rows.map(({ entity }) => entity)).toEqual(['Author', 'Book', 'Book'])
    for (const each of [invert(changes), changes])
      await db.transaction(schema, (store) => store.dispatch(actions.applyChanges(each)))
  })

  test('refuse a key that is none, and a lock', async () => {
    const { db } = await open()
    const read = (name: string) =>
      failureOf(
        db.transaction(
          defineSchema({ V: view('book', { key: id.column(name), pages: integer() }) }),
          (store) => store.find('V'),
        ),
      )
    expect(await read('author_id')).toMatchObject({
      code: 'schema-mismatch',
      message: expect.stringContaining('several rows for V 1'),
    })
    expect(await read('sequel_id')).toMatchObject({
      code: 'schema-mismatch',
      message: expect.stringContaining('is NULL'),
    })
    await db.transaction(schema, async (store) => {
      expect((await failureOf(store.find('Stats', { lock: 'update' }))).code).toBe('invalid-option')
      await store.find('Stats')
      await store.execute((kysely) => kysely.updateTable('book').set({ pages: 7 }).execute())
      expect(await store.find('Stats')).toEqual([{ authorId: 1, longest: 7 }])
    })
  })

  test('are compared for what a read needs, and may be materialized', async () => {
    const { kysely, db } = await open('postgres')
    expect(await compareSchema(kysely, schema)).toEqual([])
    const others = defineSchema({
      Kept: view({ id }, { sql: 'select id from book', materialized: true, schema: 'reports' }),
      Wrong: view('long_book', { id, authorId: text(), title: text() }),
      Missing: view({ id }),
    })
    await createTables(kysely, others)
    expect(await db.transaction(others, (store) => store.count('Kept'))).toBe(2)
    expect((await compareSchema(kysely, others)).map(({ code }) => code)).toEqual([
      'type-mismatch',
      'missing-column',
      'missing-table',
    ])
    expect(
      (
        await failureOf(
          createTables(
            (await open()).kysely,
            defineSchema({ Kept: view({ id }, { sql: 'select 1', materialized: true }) }),
          ),
        )
      ).code,
    ).toBe('unsupported')
  })
})
