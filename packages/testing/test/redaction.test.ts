import { readFileSync } from 'node:fs'
import { type RawBuilder, sql } from 'kysely'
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
  increment,
  integer,
  invert,
  json,
  numeric,
  ref,
  text,
  timestamp,
  uuid,
} from 'varve'
import type { Database, Store } from 'varve/kysely'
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

const staff = defineSchema({
  User: entity('users', {
    id: integer().primaryKey(),
    email: text(),
    pay: integer(),
    pin: integer().sqlType('smallint').nullable(),
    profile: json().nullable(),
  }),
})
const edits = createActions(staff)
type StaffStore = Store<typeof staff>
const own = (query: RawBuilder<unknown>) => (store: StaffStore) =>
  store.execute((kysely) => query.execute(kysely))
const edit = (change: object) => async (store: StaffStore) =>
  store.dispatch(edits.update((await store.get('User', 1))!, change as never))

const HIDING_PLACES: Record<string, (store: StaffStore) => Promise<unknown>> = {
  'an increment': edit({ pay: increment(7654321) }),
  'a recipe': edit((user: { email: string }) => void (user.email += '.uk')),
  'the error of a flush': edit({ pin: 7654321 }),
  'the name of a ref': (store) =>
    store.dispatch(edits.add(ref('User', 'SECRET'), { id: 2, email: 'a', pay: 0 })),
  'the name of a ref, in an error': (store) =>
    store.dispatch(edits.add(ref('User', 'secret'), { id: 1, email: 'a', pay: 0 })),
  'a key of a result': own(sql`select json_object_agg(email, id) as r from users`),
  'a part of JSON under an alias': own(sql`select profile ->> 'word' as r from users`),
  'a number under an alias': own(sql`select pay + 0 as r from users`),
  'a number literal': own(sql`select id from users where pay in (7654321, 1.7654321e3)`),
  'dollar quotes': own(sql`select id from users where email in ($$secret$$, $a$it's secret$a$)`),
  'an escaped string': own(sql`select id from users where email = E'\\'secret'`),
  'a comment': own(sql`select email from users /* secret */ -- secret`),
  'a parameter of other SQL': own(sql`select ${7654320}::int > 0 as r`),
  'an error about a parameter': own(sql`select id from users where pay = ${'it is "secret"'}`),
  'an error about a value that was never read': own(sql`select (email || 'x')::int from users where id = 3`),
}

test('a redacted value is in none of the places where no column is known, and each run still replays', async () => {
  const { db, query } = await testDatabase(staff)
  const hidden = { User: { email: true, pay: true, pin: true, profile: true } }
  for (const [place, hide] of Object.entries(HIDING_PLACES)) {
    await query(
      `delete from users; insert into users values (1, 'secret@example.com', 7654320, null, '{"word": "secret word"}')`,
    )
    if (place.endsWith('never read')) await query("insert into users values (3, 'other secret', 0)")
    for (const match of ['writes', 'steps'] as const) {
      const file = scratchFile()
      const outcomes = []
      for (const mode of ['record', 'replay'] as const) {
        const fixture = await openFixture(file, {
          schema: staff,
          mode,
          match,
          redact: hidden,
          database: () => db,
        })
        const work = fixture.db.transaction(staff, async (store) => {
          await store.get('User', 1)
          await hide(store)
          await store.flush()
          await store.rollback()
        })
        outcomes.push(await work.catch((error) => error.code))
        await fixture.close()
      }
      expect(outcomes[1], place).toBe(outcomes[0])
      expect(readFileSync(file, 'utf8'), place).not.toMatch(/secret|765432/i)
    }
  }
})
