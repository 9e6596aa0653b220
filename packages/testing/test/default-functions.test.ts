import {
  belongsTo,
  createActions,
  createSession,
  defineSchema,
  entity,
  hasMany,
  ref,
  text,
  timestamptz,
  uuid,
} from 'varve'
import type { Database } from 'varve/kysely'
import { openFixture } from 'varve/testing'
import { describe, expect, test } from 'vitest'
import { testDatabase } from '../../../test/support/database.js'
import { failureOf } from '../../../test/support/refusals.js'
import { scratchFile } from './shop.js'

const id = uuid()
  .primaryKey()
  .default(() => crypto.randomUUID())
const schema = defineSchema({
  Note: entity({
    id,
    at: timestamptz().default(() => new Date()),
    text: text(),
    replies: hasMany('Reply', { inverse: 'note' }),
  }),
  Reply: entity({ id, noteId: uuid(), text: text(), note: belongsTo('Note', { foreignKey: 'noteId' }) }),
})
const first = ref('Note', 'first')

describe.each(['steps', 'writes'] as const)('values of default functions, matched by %s', (match) => {
  async function run<T>(
    file: string,
    mode: 'record' | 'replay' | 'verify',
    work: (db: Database) => Promise<T>,
    redact = {},
  ) {
    const database = async () => (await testDatabase(schema)).db
    const fixture = await openFixture(file, { schema, mode, match, database, redact })
    const result = await work(fixture.db)
    await fixture.close()
    return result
  }

  test.each([{}, { Note: { text: true } }])(
    'are the recorded ones, wherever the object was made (%j)',
    async (redact) => {
      const work = async (db: Database) => {
        let session = createSession(schema).add(first, { text: 'a', replies: [{ text: 'r' }, { text: 'r' }] })
        session = await db.dispatch(session, createActions(schema).add('Note', { text: 'b' }))
        session = await db.commit(session.merge('Note', { text: 'c' }))
        const { id } = session.read(first)
        return db.transaction(session.add('Note', { text: 'd' }), async (store) => [
          (await store.find('Note', { orderBy: 'at' })).map(({ id, at }) => [id, at]),
          await store.find('Reply', { where: { noteId: id } }),
        ])
      }
      const file = scratchFile()
      const recorded = await run(file, 'record', work, redact)
      expect(recorded.map(({ length }) => length)).toEqual([4, 2])
      expect(await run(file, 'replay', work, redact)).toEqual(recorded)
      expect(await run(file, 'verify', work, redact)).toEqual(recorded)
    },
  )

  test('do not hide a value that the code gives', async () => {
    const file = scratchFile()
    const add = (data: object) => (db: Database) =>
      db.commit(createSession(schema).add('Note', { text: 'a', ...data }))
    await run(file, 'record', add({}))
    for (const data of [{ at: new Date(0) }, { text: 'b' }])
      expect(await failureOf(run(file, 'replay', add(data)))).toMatchObject({ code: 'replay-divergence' })
  })
})
