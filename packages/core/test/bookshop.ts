// The schema and the rows that most tests of the core share.
import {
  belongsTo,
  boolean,
  createActions,
  createSession,
  defineSchema,
  entity,
  hasMany,
  integer,
  json,
  manyToMany,
  numeric,
  type SessionOptions,
  text,
} from 'varve'
import { openOn } from './harness.js'

export const bookshop = defineSchema({
  Author: entity({
    id: integer().primaryKey().generated(),
    name: text(),
    email: text().nullable().unique(),
    isAdmin: boolean().default(false),
    profile: json<{ links: string[] }>().nullable(),
    books: hasMany('Book', { inverse: 'author', cascade: ['all', 'delete-orphan'], orderBy: 'title' }),
  }),
  Publisher: entity({
    id: integer().primaryKey().generated(),
    name: text(),
    books: hasMany('Book', { inverse: 'publisher' }),
  }),
  Book: entity({
    id: integer().primaryKey().generated(),
    title: text(),
    isbn: text().nullable().unique(),
    price: numeric({ precision: 6, scale: 2 }).nullable(),
    authorId: integer(),
    publisherId: integer().nullable(),
    author: belongsTo('Author', { foreignKey: 'authorId' }),
    publisher: belongsTo('Publisher', { foreignKey: 'publisherId' }),
    reviews: hasMany('Review', { inverse: 'book', cascade: ['all', 'delete-orphan'] }),
    tags: manyToMany('Tag', { through: 'book_tag', ownKey: 'book_id', targetKey: 'tag_id' }),
  }),
  Review: entity({
    id: integer().primaryKey().generated(),
    stars: integer(),
    version: integer().version(),
    bookId: integer(),
    book: belongsTo('Book', { foreignKey: 'bookId' }),
  }),
  Tag: entity({
    id: integer().primaryKey().generated(),
    name: text().unique(),
    books: manyToMany('Book', { inverse: 'tags' }),
  }),
})

export const actions = createActions(bookshop)

/** Ada (1) wrote books 1 and 2, and Bob (2) wrote book 3. Review n is of book n. Books 1 and 3 have tag 1. */
export function openBookshop(options?: SessionOptions) {
  const rows = `
    insert into author (name, email, is_admin) values ('Ada', 'ada@example.com', false), ('Bob', 'bob@example.com', false);
    insert into publisher (name) values ('Press');
    insert into book (title, isbn, author_id, publisher_id) values ('A', 'i1', 1, 1), ('B', 'i2', 1, null), ('C', 'i3', 2, 1);
    insert into review (stars, version, book_id) values (5, 1, 1), (4, 1, 2), (3, 1, 3);
    insert into tag (name) values ('a'), ('b');
    insert into book_tag values (1, 1), (3, 1)`
  return openOn(bookshop, rows, options)
}

/** The same authors and books as clean, persistent objects, with no database. */
export function heldBookshop(options?: SessionOptions) {
  const author = { email: null, isAdmin: false, profile: null }
  const book = { isbn: null, price: null, publisherId: null }
  const session = createSession(bookshop, options).mergeAll(
    'Author',
    [
      {
        ...author,
        id: 1,
        name: 'Ada',
        books: [
          { ...book, id: 1, title: 'A' },
          { ...book, id: 2, title: 'B' },
        ],
      },
      { ...author, id: 2, name: 'Bob', books: [{ ...book, id: 3, title: 'C' }] },
    ],
    { load: false },
  )
  const [ada, bob] = [1, 2].map((id) => session.lookUp('Author', id)!)
  const [a, b, c] = [1, 2, 3].map((id) => session.lookUp('Book', id)!)
  return { session, ada: ada!, bob: bob!, a: a!, b: b!, c: c! }
}
