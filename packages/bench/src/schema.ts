import { Kysely, PostgresDialect } from 'kysely'
import pg from 'pg'
import {
  belongsTo,
  createActions,
  date,
  defineSchema,
  entity,
  hasMany,
  integer,
  json,
  numeric,
  text,
  timestamptz,
} from 'varve'
import { guardPool, postgresDialect } from 'varve/kysely'
import { POOL_OPTIONS } from './driver.ts'
import type { Profile } from './model.ts'

export const schema = defineSchema({
  Author: entity({
    id: integer().primaryKey().generated(),
    name: text(),
    email: text().unique(),
    born: date(),
    profile: json<Profile>(),
    books: hasMany('Book', { inverse: 'author', cascade: ['all', 'delete-orphan'] }),
  }),
  Book: entity({
    id: integer().primaryKey().generated(),
    authorId: integer(),
    title: text(),
    price: numeric({ precision: 10, scale: 2 }),
    publishedAt: timestamptz(),
    author: belongsTo('Author', { foreignKey: 'authorId' }),
    reviews: hasMany('Review', { inverse: 'book', cascade: ['all', 'delete-orphan'] }),
  }),
  Review: entity({
    id: integer().primaryKey().generated(),
    bookId: integer(),
    rating: integer(),
    body: text(),
    book: belongsTo('Book', { foreignKey: 'bookId' }),
  }),
})

export const actions = createActions(schema)
export const GRAPH = { books: { reviews: true } } as const

export function openKysely(url: string): Kysely<unknown> {
  return new Kysely({ dialect: postgresDialect(new pg.Pool({ connectionString: url, ...POOL_OPTIONS })) })
}

export function openStockKysely(url: string): Kysely<unknown> {
  const pool = guardPool(new pg.Pool({ connectionString: url, ...POOL_OPTIONS }))
  return new Kysely({ dialect: new PostgresDialect({ pool }) })
}
