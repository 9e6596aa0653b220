// The rarer calls of a database, each recorded, replayed with no server, and verified where generated keys differ.
import {
  belongsTo,
  createActions,
  createSession,
  defineSchema,
  entity,
  integer,
  type Schema,
  text,
} from 'varve'
import { connect, type Database } from 'varve/kysely'
import { expect, test } from 'vitest'
import { testDatabase } from '../../../test/support/database.js'
import { actions, type Options, record, replay, run, schema, scratchFile } from './shop.js'

async function inEveryMode<T>(
  work: (db: Database) => Promise<T>,
  database: (firstKey: number) => Promise<Database>,
  options: Options = {},
) {
  const file = scratchFile()
  const recorded = await record(file, work, { ...options, database: () => database(1) })
  expect(await replay(file, work, options)).toEqual(recorded)
  expect(await run(file, { ...options, mode: 'verify', database: () => database(500) }, work)).toEqual(
    recorded,
  )
  return recorded
}

async function withKeysFrom(firstKey: number, tables: Schema, ...names: string[]) {
  const database = await testDatabase(tables)
  for (const name of names) await database.query(`alter table ${name} alter id restart with ${firstKey}`)
  return database
}

test('a stream that commits between its batches', async () => {
  const names = await inEveryMode(
    async (db) => {
      await db.commit(
        createSession(schema).addAll(
          'Author',
          [...'abcde'].map((name) => ({ name })),
        ),
      )
      const store = db.open(schema)
      for await (const batch of store.stream('Author', { batchSize: 2 })) {
        for (const author of batch)
          await store.dispatch(actions.update(author, { name: author.name.toUpperCase() }))
        await store.commit()
      }
      const authors = await store.find('Author')
      await store.close()
      return authors.map(({ name }) => name).join('')
    },
    async (firstKey) => (await withKeysFrom(firstKey, schema, 'author')).db,
  )
  expect(names).toBe('ABCDE')
})

test('a two-phase commit over bound databases, and its recovery call', async () => {
  const seen = await inEveryMode(
    async (db) => {
      const prepared = await db.prepare(
        createSession(schema).add('Author', { name: 'Ada' }).add('Tag', { name: 'maths' }),
      )
      await db.commit(prepared)
      const tags = await db.transaction(schema, (store) =>
        store.execute((kysely) => kysely.selectFrom('tag').selectAll().execute(), { entity: 'Tag' }),
      )
      return [tags, await db.recover()]
    },
    async (firstKey) => {
      const [main, other] = await Promise.all([
        withKeysFrom(firstKey, schema, 'author'),
        testDatabase(schema),
      ])
      return connect(main.kysely, {
        binds: { Book: other.kysely, Tag: other.kysely },
        twoPhase: { name: 'fixtures' },
      }) as Database
    },
  )
  expect(seen).toEqual([[{ name: 'maths' }], { committed: [], rolledBack: [] }])
})

test('a delete that cascades up a chain', async () => {
  const revisions = defineSchema({
    Revision: entity('revision', {
      id: integer().primaryKey().generated(),
      label: text(),
      baseId: integer().nullable(),
      base: belongsTo('Revision', { foreignKey: 'baseId', cascade: ['all'] }),
    }),
  })
  const left = await inEveryMode(
    async (db) => {
      const third = { label: 'third', base: { label: 'second', base: { label: 'first' } } }
      await db.commit(createSession(revisions).addAll('Revision', [third, { label: 'apart' }]))
      return db.transaction(revisions, async (store) => {
        const [last] = await store.find('Revision', { where: { label: 'third' } })
        await store.dispatch(createActions(revisions).delete(last!))
        return (await store.find('Revision')).map(({ label }) => label)
      })
    },
    async (firstKey) => (await withKeysFrom(firstKey, revisions, 'revision')).db,
    { schema: revisions as never },
  )
  expect(left).toEqual(['apart'])
})
