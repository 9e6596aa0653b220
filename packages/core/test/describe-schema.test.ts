import {
  array,
  belongsTo,
  custom,
  defineSchema,
  describeSchema,
  entity,
  enumeration,
  hasMany,
  hasOne,
  integer,
  manyToMany,
  text,
} from 'varve'
import { expect, test } from 'vitest'

const schema = defineSchema({
  Book: entity(
    'books',
    {
      id: integer().primaryKey().generated(),
      authorName: text({ length: 40 }).nullable(),
      states: array(enumeration(['draft', 'sold']).nullable()).default([]),
      site: custom(text(), { encode: (url: URL) => url.href, decode: (href) => new URL(href) }).unique(),
      revision: integer().version(),
      author: belongsTo('Author', { foreignKey: 'authorName' }),
      fans: manyToMany('Author', { through: 'fan', ownKey: 'book_id', targetKey: 'name' }),
      cover: hasOne('Cover', { foreignKey: 'bookId' }),
    },
    { schema: 'shop' },
  ),
  Author: entity({
    name: text().primaryKey(),
    books: hasMany('Book', { inverse: 'author' }),
    liked: manyToMany('Book', { inverse: 'fans' }),
  }),
  Cover: entity({ id: integer().primaryKey(), bookId: integer() }),
})
const { entities } = describeSchema(schema)
const [book, author, cover] = entities

test('lists the entities as they were declared, with their tables and keys', () => {
  expect(entities.map(({ name }) => name)).toEqual(['Book', 'Author', 'Cover'])
  expect(book).toMatchObject({ table: 'books', schema: 'shop', primaryKey: ['id'], version: 'revision' })
  expect(book!.unique).toEqual([{ name: 'books_site_key', columns: ['site'] }])
  expect(cover!.unique).toEqual([])
})

test('lists the columns with their types', () => {
  const plain = { nullable: false, custom: false, readOnly: false, hasDefault: false }
  const element = { kind: 'enum', values: ['draft', 'sold'], nullable: true, custom: false }
  expect(book!.columns).toStrictEqual([
    { ...plain, name: 'id', column: 'id', kind: 'integer', hasDefault: true },
    { ...plain, name: 'authorName', column: 'author_name', kind: 'text', length: 40, nullable: true },
    { ...plain, name: 'states', column: 'states', kind: 'array', element, hasDefault: true },
    { ...plain, name: 'site', column: 'site', kind: 'text', custom: true },
    { ...plain, name: 'revision', column: 'revision', kind: 'integer', readOnly: true, hasDefault: true },
  ])
})

test('completes each side of a relation from the other', () => {
  const through = { table: 'fan', ownKey: ['name'], targetKey: ['book_id'] }
  expect(author!.relations).toStrictEqual([
    { name: 'books', kind: 'hasMany', target: 'Book', inverse: 'author', foreignKey: ['authorName'] },
    { name: 'liked', kind: 'manyToMany', target: 'Book', inverse: 'fans', through },
  ])
  expect(book!.relations.map(({ name, inverse }) => [name, inverse])).toEqual([
    ['author', 'books'],
    ['fans', 'liked'],
    ['cover', undefined],
  ])
})

test('is frozen to any depth, and refuses what is no schema', () => {
  expect(Object.isFrozen(book!.columns[2]!.element!.values)).toBe(true)
  expect(() => describeSchema({} as never)).toThrow(/Expected the result of defineSchema/)
})
