import { belongsTo, createSession, defineSchema, entity, hasMany, integer, manyToMany } from 'varve'
import { createTables } from 'varve/kysely'
import { describe, expect, test } from 'vitest'
import { availableEngines, testDatabase, type TestDatabase } from '../../../../test/support/database.js'
import { failureOf } from '../../../../test/support/refusals.js'
import { insert, isPostgres, patch, rowsOf } from './support.js'

const schema = defineSchema({
  Shelf: entity('shelf', {
    id: integer().primaryKey(),
    books: hasMany('Book', { inverse: 'shelf', cascade: ['all'], passiveDeletes: true }),
  }),
  Book: entity('book', {
    id: integer().primaryKey(),
    shelfId: integer(),
    shelf: belongsTo('Shelf', { foreignKey: 'shelfId', onDelete: 'cascade' }),
    tags: manyToMany('Tag', {
      through: 'book_tag',
      ownKey: 'book_id',
      targetKey: 'tag_id',
      onDelete: 'cascade',
    }),
  }),
  Tag: entity('tag', { id: integer().primaryKey() }),
})

async function deleteShelf({ db }: TestDatabase) {
  const [loaded, shelf] = await db.get(createSession(schema), 'Shelf', 1)
  return db.commit(loaded.delete(shelf!))
}

describe.each(availableEngines().filter((engine) => !isPostgres(engine)))(
  'reliance on foreign keys on %s',
  (engine) => {
    async function filled(...tables: string[]) {
      const database = await testDatabase(undefined, { engine, mysql: { connectionLimit: 1 } })
      for (const table of tables) await database.query(`create table ${table}`)
      await createTables(database.kysely, schema)
      await insert(database, schema, 'Shelf', [{ id: 1, books: [{ id: 1, tags: [{ id: 1 }] }] }])
      return database
    }

    test('a passive delete and a key change go through where they are enforced', async () => {
      const database = await filled()
      await patch(database, schema, 'Book', [{ id: 2 }])
      expect(await database.query('select book_id from book_tag')).toEqual([{ book_id: 2 }])
      await deleteShelf(database)
      expect(await database.query('select id from book union all select book_id from book_tag')).toEqual([])
    })

    test('both are refused where the connection does not enforce them', async () => {
      const database = await filled()
      await database.query(engine === 'sqlite' ? 'pragma foreign_keys = off' : 'set foreign_key_checks = 0')
      for (const attempt of [
        () => deleteShelf(database),
        () => patch(database, schema, 'Shelf', [{ id: 2 }]),
      ]) {
        const error = await failureOf(attempt)
        expect(error).toMatchObject({ code: 'unsupported', entity: 'Shelf' })
        expect(error.message).toMatch(
          engine === 'sqlite'
            ? /book\(shelf_id\).*PRAGMA foreign_keys/
            : /book\(shelf_id\).*foreign_key_checks/,
        )
      }
      expect(await rowsOf(database, schema, 'Shelf')).toEqual([{ id: 1 }])
    })

    test('a passive delete is refused where a table further down has no constraint', async () => {
      const database = await filled('book_tag (book_id integer, tag_id integer)')
      expect((await failureOf(deleteShelf(database))).message).toMatch(
        /book_tag\(book_id\).*no such constraint/,
      )
    })

    test.runIf(engine === 'mysql')(
      'a passive delete is refused on MyISAM, which drops the constraint',
      async () => {
        const database = await testDatabase(undefined, { engine })
        await database.query('create table shelf (id int primary key) engine = MyISAM')
        await database.query(
          'create table book (id int primary key, shelf_id int, foreign key (shelf_id) references shelf (id) on delete cascade) engine = MyISAM',
        )
        await insert(database, schema, 'Shelf', [{ id: 1, books: [{ id: 1 }] }])
        expect((await failureOf(deleteShelf(database))).message).toMatch(/MyISAM/)
        expect(await rowsOf(database, schema, 'Shelf')).toEqual([{ id: 1 }])
      },
    )

    test('rows pass a unique value on, though the constraint cannot be deferred', async () => {
      const seats = defineSchema({
        Seat: entity('seat', { id: integer().primaryKey(), place: integer().unique({ deferrable: true }) }),
      })
      const database = await testDatabase(undefined, { engine })
      expect(await failureOf(createTables(database.kysely, seats))).toMatchObject({
        code: 'unsupported',
        message: expect.stringContaining('deferrable'),
      })
      await database.query('create table seat (id integer primary key, place integer unique)')
      await insert(
        database,
        seats,
        'Seat',
        [1, 2, 3].map((id) => ({ id, place: id })),
      )
      await patch(
        database,
        seats,
        'Seat',
        [2, 3, 4].map((place) => ({ place })),
      )
      expect((await rowsOf(database, seats, 'Seat')).map(({ place }) => place)).toEqual([2, 3, 4])
    })
  },
)
