import { readFileSync } from 'node:fs'
import { sql } from 'kysely'
import {
  array,
  bigint,
  boolean,
  bytes,
  changesOf,
  createActions,
  createSession,
  date,
  defineSchema,
  entity,
  float,
  integer,
  invert,
  json,
  numeric,
  ref,
  text,
  timestamp,
  uuid,
} from 'varve'
import type { Database } from 'varve/kysely'
import { openFixture } from 'varve/testing'
import { expect, test } from 'vitest'
import { testDatabase } from '../../../test/support/database.js'
import { varve } from '../../cli/test/command.js'
import { actions, noDatabase, record, replay, run, schema, scratchFile } from './shop.js'

const redact = { Author: { email: true } }

async function seeded() {
  const { db, query } = await testDatabase(schema)
  await query(
    "insert into author (name, email) values ('Old', 'secret-old@example.com'), ('Other', 'secret-other@example.com')",
  )
  return db
}

test('a redacted value is nowhere in the file, and the run still replays and verifies', async () => {
  const work = async (db: Database) => {
    await db.transaction(schema, async (store) => {
      await store.find('Author')
      await store.dispatch(
        actions.merge(
          'Author',
          { email: 'secret-old@example.com', name: 'Older' },
          { by: { Author: 'email' } },
        ),
      )
      await store.dispatch(
        actions.batch([
          actions.merge(
            'Author',
            { email: 'secret-new@example.com', name: 'New' },
            { by: { Author: 'email' } },
          ),
        ]),
      )
      await store.find('Author', { where: { email: 'secret-equal@example.com' } })
      await store.find('Author', { where: (author) => author('email', 'like', 'secret-like%') })
      await store.execute(async (kysely) => {
        await kysely.selectFrom('author').selectAll().orderBy('id').execute()
        await sql`select email as alias from author where email <> 'secret-literal' order by id`.execute(
          kysely,
        )
        await sql`select ${'to: secret-new@example.com'}::text as line`.execute(kysely)
      })
    })
    const twin = createSession(schema).add('Author', { name: 'Twin', email: 'secret-old@example.com' })
    const code = await db.commit(twin).catch((error) => error.code)
    const own = ref('Author')
    const saved = await db.commit(
      createSession(schema, { trackChanges: true }).add(own, {
        name: 'Own',
        email: 'secret-own@example.com',
      }),
    )
    const [, reread] = await db
      .get(saved, 'Author', saved.read(own).id)
      .then(async ([session, author]) => [await db.close(session), author] as const)
    await db.transaction(schema, (store) => store.dispatch(actions.applyChanges(invert(changesOf(saved)!))))
    return [code, reread!.email]
  }
  const file = scratchFile()
  const recorded = await record(file, work, { redact, database: seeded })
  expect(recorded).toEqual(['unique-violation', 'secret-own@example.com'])
  expect(readFileSync(file, 'utf8')).not.toContain('secret')
  expect(await replay(file, work, { redact })).toEqual(recorded)
  expect(await run(file, { mode: 'verify', redact, database: seeded }, work)).toEqual(recorded)
  expect(await varve(['replay', file])).toMatchObject({ code: 0, stderr: '' })
})

test('a value that only the database knew reads as its stand-in, which a function can make', async () => {
  const emails = (db: Database) =>
    db.transaction(schema, async (store) => (await store.find('Author')).map(({ email }) => email))
  const file = scratchFile()
  await record(file, emails, { redact, database: seeded })
  expect(await replay(file, emails, { redact })).toEqual(['redacted-1', 'redacted-2'])
  const shaped = { Author: { email: (number: number) => `user${number}@example.com` } }
  await record(file, emails, { redact: shaped, database: seeded })
  expect(await replay(file, emails, { redact: shaped })).toEqual(['user1@example.com', 'user2@example.com'])
  await expect(
    record(file, emails, { redact: { Author: { email: () => 'same' } }, database: seeded }),
  ).rejects.toThrow(/stand-ins for Author.email repeat/)
})

test('each type has stand-ins that fit it', async () => {
  const columns = {
    a: integer(),
    b: bigint(),
    c: float(),
    d: numeric({ precision: 6, scale: 2 }),
    e: text({ length: 6 }),
    f: uuid(),
    g: date(),
    h: timestamp(),
    i: json(),
    j: bytes(),
    k: array(text()),
  }
  const wide = defineSchema({ Row: entity('wide', { id: integer().primaryKey(), ...columns }) })
  const row = {
    id: 1,
    a: 7777,
    b: 7777n,
    c: 7777.5,
    d: '7777.25',
    e: '7777',
    f: '77777777-7777-4777-8777-777777777777',
    g: '7777-07-07',
    h: '7777-07-07T07:07:07',
    i: { pin: 7777 },
    j: Uint8Array.of(0x77, 0x77),
    k: ['7777'],
  }
  const file = scratchFile()
  const results = []
  for (const mode of ['record', 'replay'] as const) {
    const all = { Row: Object.fromEntries(Object.keys(columns).map((name) => [name, true])) }
    const fixture = await openFixture(file, {
      schema: wide,
      mode,
      redact: all,
      database: async () => (await testDatabase(wide)).db,
    })
    await fixture.db.transaction(wide, (store) => store.dispatch(createActions(wide).add('Row', row)))
    results.push(await fixture.db.transaction(wide, (store) => store.get('Row', 1)))
    await fixture.db.transaction(wide, (store) =>
      store.execute((kysely) => kysely.selectFrom('wide').selectAll().execute()),
    )
    await fixture.close()
  }
  expect(readFileSync(file, 'utf8')).not.toContain('7777')
  expect(results).toEqual([row, row])
})

test('what cannot be hidden is refused before anything runs', async () => {
  const open = (given: object) =>
    openFixture(scratchFile(), { schema, mode: 'record', database: noDatabase, redact: given })
  await expect(open({ Tag: { name: true } })).rejects.toThrow(/Tag.name cannot be redacted: keys/)
  await expect(open({ Book: { authorId: true } })).rejects.toThrow(/cannot be redacted: keys/)
  await expect(open({ Author: { emial: true } })).rejects.toThrow(/Did you mean 'email'/)
  await expect(open({ Author: ['email'] })).rejects.toThrow(/Write it as/)
  await expect(open({ Author: { email: () => 5 } })).rejects.toThrow(/does not fit/)
  const flags = defineSchema({ Flag: entity({ id: integer().primaryKey(), on: boolean() }) })
  await expect(
    openFixture(scratchFile(), { schema: flags, database: noDatabase, redact: { Flag: { on: true } } }),
  ).rejects.toThrow(/too few values/)
})

test('a file that was recorded without the redaction is not passed', async () => {
  const file = scratchFile()
  await record(file, async () => {})
  await expect(replay(file, async () => {}, { redact })).rejects.toThrow(/redacts nothing.*Author.email/)
})
