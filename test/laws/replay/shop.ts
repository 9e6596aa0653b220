// The schema of the law of replay, and the rows that each case starts with.
import { belongsTo, defineSchema, entity, hasMany, integer, manyToMany, text } from 'varve'
import type { Random } from '../random.js'

export const schema = defineSchema({
  Author: entity('author', {
    id: integer().primaryKey().generated(),
    name: text(),
    rank: integer(),
    sales: integer().default(0),
    favouriteId: integer().nullable(),
    favourite: belongsTo('Note', { foreignKey: 'favouriteId', onDelete: 'set null' }),
    books: hasMany('Book', { inverse: 'author', cascade: ['all', 'delete-orphan'] }),
    notes: hasMany('Note', { inverse: 'author' }),
  }),
  Book: entity('book', {
    id: integer().primaryKey().generated(),
    name: text(),
    rank: integer(),
    authorId: integer(),
    author: belongsTo('Author', { foreignKey: 'authorId' }),
    tags: manyToMany('Tag', { through: 'book_tag', ownKey: 'book_id', targetKey: 'tag_name' }),
    reviews: hasMany('Review', { inverse: 'book', cascade: ['all'], passiveDeletes: true }),
  }),
  Review: entity('review', {
    id: integer().primaryKey().generated(),
    name: text(),
    rank: integer(),
    bookId: integer(),
    book: belongsTo('Book', { foreignKey: 'bookId', onDelete: 'cascade' }),
  }),
  Note: entity('note', {
    id: integer().primaryKey().generated(),
    name: text(),
    rank: integer(),
    version: integer().version(),
    authorId: integer().nullable(),
    author: belongsTo('Author', { foreignKey: 'authorId' }),
  }),
  Tag: entity('tag', { name: text().primaryKey(), rank: integer() }),
})

export const TAGS = ['a', 'B', 'c']
/** Each table starts with the keys from 1 to this. */
export const ROWS = 4
export const TABLES = ['review', 'book_tag', 'book', 'note', 'author', 'tag']

export function seedStatements(random: Random): string[] {
  const keys = Array.from({ length: ROWS }, (_, at) => at + 1)
  const parent = (): number => random.between(1, ROWS)
  const rows = (table: string, more: string, values: () => unknown): string =>
    `insert into ${table} (id, name, "rank", ${more}) values ${keys.map((id) => `(${id}, '${random.pick(['x', 'Y', 'z'])} ${id}', ${(id * 3) % 5}, ${values()})`)}`
  return [
    rows('author', 'sales', () => random.between(0, 9)),
    rows('book', 'author_id', parent),
    rows('review', 'book_id', parent),
    rows('note', 'version, author_id', () => `1, ${parent()}`),
    `insert into tag (name, "rank") values ${TAGS.map((name, at) => `('${name}', ${at})`)}`,
    `insert into book_tag (book_id, tag_name) values ${keys.map((id) => `(${id}, '${random.pick(TAGS)}')`)}`,
  ]
}
