// The schema of these tests, its starting rows, and random work on it.
import fc from 'fast-check'
import {
  belongsTo,
  createActions,
  createSession,
  defineSchema,
  entity,
  hasMany,
  hasOne,
  increment,
  integer,
  manyToMany,
  ref,
  type Session,
  type SessionOptions,
  text,
  VarveError,
} from 'varve'
import type { Store } from 'varve/kysely'
import { testDatabase } from '../../../../test/support/database.js'
import type { Engine } from '../../../../test/support/engines.js'

export const schema = defineSchema({
  Author: entity('author', {
    id: integer().primaryKey().generated(),
    name: text(),
    version: integer().version(),
    books: hasMany('Book', { inverse: 'author', cascade: ['all', 'delete-orphan'] }),
    desk: hasOne('Desk', { inverse: 'author' }),
  }),
  Book: entity('book', {
    id: integer().primaryKey().generated(),
    title: text(),
    sold: integer().default(0),
    authorId: integer(),
    author: belongsTo('Author', { foreignKey: 'authorId' }),
    tags: manyToMany('Tag', { through: 'book_tag', ownKey: 'book_id', targetKey: 'tag_name' }),
  }),
  Tag: entity('tag', {
    name: text({ length: 40 }).primaryKey(),
    books: manyToMany('Book', { inverse: 'tags' }),
  }),
  Desk: entity('desk', {
    id: integer().primaryKey().generated(),
    room: text(),
    authorId: integer().nullable(),
    author: belongsTo('Author', { foreignKey: 'authorId' }),
  }),
})
export type Library = typeof schema
export const actions = createActions(schema)

/** Ada (1) has the books 1 and 2 and the desk 1. Bo (2) has the book 3. Book 1 has the tag `maths`. */
export async function library(engine?: Engine) {
  const database = await testDatabase(schema, { engine })
  const maths = ref('Tag')
  await database.db.commit(
    createSession(schema)
      .add(maths, { name: 'maths' })
      .add('Tag', { name: 'poetry' })
      .add('Author', {
        name: 'Ada',
        desk: { room: 'attic' },
        books: [{ title: 'Notes', tags: [maths] }, { title: 'Letters' }],
      })
      .add('Author', { name: 'Bo', books: [{ title: 'Odes' }] })
      .add('Desk', { room: 'hall' }),
  )
  return {
    ...database,
    open: (options: SessionOptions = {}) => database.db.open(createSession(schema, options)),
    /** Every row, without the versions. */
    tables: async () => ({
      author: await database.query('select id, name from author order by 1'),
      book: await database.query('select * from book order by 1'),
      tag: await database.query('select * from tag order by 1'),
      desk: await database.query('select * from desk order by 1'),
      book_tag: await database.query('select * from book_tag order by 1, 2'),
    }),
  }
}

/** The same rows, with no database. */
export function loadedSession(options: SessionOptions = {}) {
  return createSession(schema, options).mergeAll(
    'Author',
    [
      {
        id: 1,
        name: 'Ada',
        version: 1,
        desk: { id: 1, room: 'attic' },
        books: [
          { id: 1, title: 'Notes', sold: 0, tags: [{ name: 'maths' }] },
          { id: 2, title: 'Letters', sold: 0, tags: [] },
        ],
      },
      { id: 2, name: 'Bo', version: 1, desk: null, books: [{ id: 3, title: 'Odes', sold: 0, tags: [] }] },
    ],
    { load: false },
  )
}

const EDITS = [
  'addAuthor',
  'addBook',
  'addTag',
  'rename',
  'sell',
  'move',
  'tag',
  'untag',
  'renameTag',
  'seat',
  'deleteAuthor',
  'deleteBook',
  'deleteTag',
  'orphan',
  'load',
  'loadTags',
] as const
const DETOURS = [
  'expunge',
  'expire',
  'expireTitle',
  'create',
  'clone',
  'alias',
  'prune',
  'expireAll',
] as const

export interface Move {
  readonly kind: (typeof EDITS)[number] | (typeof DETOURS)[number] | 'flush'
  readonly a: number
  readonly b: number
}

export function moves(more: readonly Move['kind'][]) {
  return fc.array(fc.record({ kind: fc.constantFrom(...EDITS, ...more), a: fc.nat(20), b: fc.nat(20) }), {
    maxLength: 14,
    size: 'max',
  })
}
export const detours = DETOURS

/** The action of a move, if it has one and the session has objects for it. */
export function actionFor(session: Session<Library>, { kind, a, b }: Move, step: number) {
  const pick = <E extends 'Author' | 'Book' | 'Tag' | 'Desk'>(name: E, at: number) => {
    const all = session.readAll(name)
    return all[at % all.length]
  }
  const [author, book, tag, desk] = [pick('Author', a), pick('Book', b), pick('Tag', a), pick('Desk', b)]
  const made = {
    addAuthor: () => actions.add(ref('Author', step), { name: `a${step}`, books: [{ title: `b${step}` }] }),
    addBook: () => author && actions.add(ref('Book', step), { title: `b${step}`, author }),
    addTag: () => actions.add(ref('Tag', step), { name: `t${b % 3}` }),
    rename: () => author && actions.update(author, { name: `n${b}` }),
    sell: () => book && actions.update(book, { sold: increment(a) }),
    move: () => book && author && actions.link(book, 'author', author),
    tag: () => book && tag && actions.link(book, 'tags', tag),
    untag: () => book && tag && actions.unlink(tag, 'books', book),
    renameTag: () => tag && actions.update(tag, { name: `t${b % 3}` }),
    seat: () => author && desk && actions.link(author, 'desk', desk),
    deleteAuthor: () => author && actions.delete(author),
    deleteBook: () => book && actions.delete(book),
    deleteTag: () => tag && actions.delete(tag),
    orphan: () => book && actions.unlink(book, 'author'),
    expunge: () => book && actions.expunge(book),
    expire: () => author && actions.expire(author),
    expireTitle: () => book && actions.expire(book, ['title']),
    expireAll: () => actions.expireAll(),
    create: () => author && actions.create(ref('Book', step), { title: 'loose', author }),
    clone: () => desk && actions.makeTransient(desk),
    alias: () => actions.merge(ref('Author', step), { id: 1, books: [{ id: 1 }, { title: `m${step}` }] }),
    prune: () => actions.prune(book ? [book] : []),
  }
  return kind in made ? made[kind as keyof typeof made]() : undefined
}

/** Plays moves on a store. One that the session refuses is passed over. */
export async function play(store: Store<Library>, all: readonly Move[], firstStep = 0) {
  for (const [step, move] of all.entries()) {
    const action = actionFor(store.getState(), move, firstStep + step)
    try {
      if (action !== undefined) await store.dispatch(action)
      else if (move.kind === 'flush') await store.flush({ recoverable: true })
      else if (move.kind === 'load')
        await store.find('Author', { include: move.a % 2 ? { books: true } : {} })
      else if (move.kind === 'loadTags') await store.find('Book', { include: { tags: true }, limit: move.a })
    } catch (error) {
      if (!(error instanceof VarveError)) throw error
    }
  }
}
