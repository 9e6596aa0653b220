// The schema and the helpers that the tests of fixtures share.
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import {
  belongsTo,
  createActions,
  defineSchema,
  entity,
  hasMany,
  integer,
  manyToMany,
  numeric,
  text,
  timestamptz,
} from 'varve'
import type { Database } from 'varve/kysely'
import { type FixtureOptions, openFixture } from 'varve/testing'
import { onTestFinished } from 'vitest'
import { testDatabase } from '../../../test/support/database.js'

export const schema = defineSchema({
  Author: entity('author', {
    id: integer().primaryKey().generated(),
    name: text(),
    email: text().nullable().unique(),
    seenAt: timestamptz().nullable(),
    books: hasMany('Book', { inverse: 'author', cascade: ['all', 'delete-orphan'] }),
  }),
  Book: entity('book', {
    id: integer().primaryKey().generated(),
    title: text(),
    price: numeric().nullable(),
    authorId: integer(),
    author: belongsTo('Author', { foreignKey: 'authorId' }),
    tags: manyToMany('Tag', { through: 'book_tag', ownKey: 'book_id', targetKey: 'tag_name' }),
  }),
  Tag: entity('tag', { name: text().primaryKey() }),
})

export const actions = createActions(schema)

export type Options = Partial<FixtureOptions<typeof schema>>

export function scratchFile(name = 'run.json'): string {
  const folder = mkdtempSync(join(tmpdir(), 'varve-fixture-'))
  onTestFinished(() => rmSync(folder, { recursive: true }))
  return join(folder, name)
}

export const freshDatabase = async (): Promise<Database> => (await testDatabase(schema)).db

export function noDatabase(): never {
  throw new Error('A replay asked for the database.')
}

export async function run<T>(file: string, options: Options, work: (db: Database) => Promise<T>): Promise<T> {
  const fixture = await openFixture(file, { schema, database: freshDatabase, ...options })
  const result = await work(fixture.db)
  await fixture.close()
  return result
}

export const record = <T>(file: string, work: (db: Database) => Promise<T>, options: Options = {}) =>
  run(file, { mode: 'record', ...options }, work)

export const replay = <T>(file: string, work: (db: Database) => Promise<T>, options: Options = {}) =>
  run(file, { mode: 'replay', database: noDatabase, ...options }, work)

/** Adds, reads, edits and deletes, over three transactions. */
export async function publish(db: Database, title = 'Notes') {
  await db.transaction(schema, (store) =>
    store.dispatch(
      actions.addAll('Author', [
        {
          name: 'Ada',
          email: 'ada@example.com',
          books: [{ title, price: '9.50', tags: [{ name: 'maths' }] }, { title: 'Letters' }],
        },
        { name: 'Mary', books: [{ title: 'Mechanism' }] },
      ]),
    ),
  )
  await db.transaction(schema, async (store) => {
    const [ada, mary] = await store.find('Author', { orderBy: 'name', include: { books: true } })
    await store.dispatch(actions.update(ada!, { name: 'Ada Lovelace' }))
    await store.dispatch(actions.unlink(ada!, 'books', ada!.books[1]!))
    await store.dispatch(actions.delete(mary!))
  })
  return db.transaction(schema, (store) => store.find('Author', { include: { books: { tags: true } } }))
}
