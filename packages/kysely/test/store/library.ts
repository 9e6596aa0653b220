// The schema and the rows that the tests of the store share.
import { type Kysely, type QueryExecutorProvider, sql } from 'kysely'
import {
  belongsTo,
  createActions,
  createSession,
  defineSchema,
  entity,
  hasMany,
  integer,
  json,
  manyToMany,
  text,
  timestamptz,
} from 'varve'
import { expect } from 'vitest'
import { testDatabase } from '../../../../test/support/database.js'

export const schema = defineSchema({
  Author: entity('author', {
    id: integer().primaryKey().generated(),
    name: text().unique({ name: 'author_name' }),
    penName: text().nullable(),
    profile: json().nullable(),
    updatedAt: timestamptz().nullable(),
    books: hasMany('Book', { inverse: 'author', cascade: ['all', 'delete-orphan'], orderBy: 'title' }),
  }),
  Book: entity('book', {
    id: integer().primaryKey().generated(),
    title: text(),
    pages: integer().default(100),
    authorId: integer(),
    author: belongsTo('Author', { foreignKey: 'authorId' }),
    reviews: hasMany('Review', { foreignKey: 'bookId', cascade: ['all'] }),
    tags: manyToMany('Tag', { through: 'book_tag', ownKey: 'book_id', targetKey: 'tag_name' }),
  }),
  Review: entity('review', {
    id: integer().primaryKey().generated(),
    bookId: integer(),
    stars: integer(),
  }),
  Tag: entity('tag', { name: text().primaryKey() }),
  Account: entity('account', {
    id: integer().primaryKey(),
    balance: integer(),
    version: integer().version(),
  }),
  Audit: entity('audit', { id: integer().primaryKey().generated(), text: text() }),
})

export const actions = createActions(schema)
export const empty = createSession(schema)

/** Ada (1) wrote Notes (1) and Sketch (2), Bob (2) wrote Atlas (3), and Cy (3) nothing. */
export const ROWS = `
  insert into author (name) values ('Ada'), ('Bob'), ('Cy');
  insert into book (title, pages, author_id) values ('Notes', 60, 1), ('Sketch', 20, 1), ('Atlas', 300, 2);
  insert into review (book_id, stars) values (1, 5), (1, 4), (3, 2);
  insert into tag values ('maths'), ('maps');
  insert into book_tag (book_id, tag_name) values (1, 'maths'), (3, 'maps');
  insert into account values (1, 100, 1), (2, 100, 1), (3, 100, 1)`

/** The first column of each row. */
export async function column(kysely: QueryExecutorProvider, query: string): Promise<unknown[]> {
  const { rows } = await sql.raw<object>(query).execute(kysely)
  return rows.map((row) => Object.values(row)[0])
}

export async function library(options: Parameters<typeof testDatabase>[1] = {}) {
  const database = await testDatabase(schema, options)
  const { kysely, pool, statements } = database
  const isOneAtATime = (options.engine ?? 'postgres') !== 'postgres'
  for (const statement of isOneAtATime ? ROWS.split(';') : [ROWS]) await database.query(statement)
  statements.length = 0
  return {
    ...database,
    names: () => column(kysely, 'select name from author order by id'),
    balances: () => column(kysely, 'select balance from account order by id'),
    audits: () => column(kysely, 'select text from audit order by id'),
    /** How many connections are checked out of the pool. */
    held: () => pool!.totalCount - pool!.idleCount,
  }
}

/** The first word of each statement, and `write` for those that change rows. */
export function verbs(statements: readonly string[]): string[] {
  return statements.map((statement) =>
    /^\w+/.exec(statement)![0].replace(/with|insert|update|delete/, 'write'),
  )
}

/** A promise that the test resolves. */
export function gate(): { open(): void; opened: Promise<void> } {
  let open!: () => void
  const opened = new Promise<void>((resolve) => (open = resolve))
  return { open, opened }
}

/** Returns once so many statements of this database wait for a lock. */
export async function untilBlocked<DB>(kysely: Kysely<DB>, count = 1): Promise<void> {
  const waiting = `select pid from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'`
  await expect.poll(() => column(kysely, waiting), { interval: 10, timeout: 60_000 }).toHaveLength(count)
}
