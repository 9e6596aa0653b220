import { existsSync, readFileSync } from 'node:fs'
import { CamelCasePlugin, CompiledQuery, sql } from 'kysely'
import {
  createActions,
  createSession,
  databaseNow,
  defineSchema,
  entity,
  integer,
  ref,
  text,
  timestamptz,
  uuid,
  VarveError,
} from 'varve'
import { connect, type Database } from 'varve/kysely'
import { openFixture } from 'varve/testing'
import { describe, expect, test, vi } from 'vitest'
import { availableEngines, testDatabase } from '../../../test/support/database.js'
import { failureOf } from '../../../test/support/refusals.js'
import {
  actions,
  freshDatabase,
  noDatabase,
  publish,
  record,
  replay,
  run,
  schema,
  scratchFile,
} from './shop.js'

const addAda = (db: Database, email = 'ada@example.com') =>
  db.transaction(schema, (store) => store.dispatch(actions.add('Author', { name: 'Ada', email })))

describe('a replay', () => {
  test.for(availableEngines().filter((engine) => engine !== 'pglite'))(
    'gives what %s gave',
    async (engine) => {
      const work = async (db: Database) => [
        await publish(db),
        await db.transaction(schema, (store) =>
          store.execute((kysely) => kysely.insertInto('author').values({ name: 'Own' }).executeTakeFirst()),
        ),
      ]
      const file = scratchFile()
      const recorded = await record(file, work, {
        database: async () => (await testDatabase(schema, { engine })).db,
      })
      expect(recorded[0]).toMatchObject([
        { name: 'Ada Lovelace', books: [{ title: 'Notes', tags: [{ name: 'maths' }] }] },
      ])
      expect(await replay(file, work)).toEqual(recorded)
      expect(JSON.parse(readFileSync(file, 'utf8')).dialect).toBe(engine)
    },
  )

  test('throws the errors that the database threw, and goes on as the run did', async () => {
    const work = async (db: Database) => {
      await addAda(db)
      const refused = await failureOf(addAda(db))
      const saved = await db.transaction(schema, async (store) => {
        const twin = ref('Author')
        await store.dispatch(actions.add(twin, { name: 'Twin', email: 'ada@example.com' }))
        await failureOf(store.flush({ recoverable: true }))
        await store.dispatch(actions.update(twin, { email: 'twin@example.com' }))
        return (await store.flush()).read(twin)
      })
      return [
        refused instanceof VarveError,
        refused.message,
        { ...refused },
        (refused.cause as VarveError).code,
        saved,
      ]
    }
    const file = scratchFile()
    const recorded = await record(file, work)
    expect(recorded).toMatchObject([
      true,
      expect.any(String),
      { code: 'unique-violation', attribute: 'email' },
      '23505',
      {},
    ])
    expect(await replay(file, work)).toEqual(recorded)
  })

  test("answers the caller's own queries with the same types, through the live plugins", async () => {
    const work = (db: Database) =>
      db.transaction(schema, async (store) => {
        await store.dispatch(actions.add('Author', { name: 'Ada', books: [{ title: 'Notes' }] }))
        const found = await store.find('Book', { where: (book) => book('title', 'like', 'No%') })
        const own = await store.execute(async (kysely) => [
          await kysely
            .selectFrom('book')
            .select('authorId' as never)
            .execute(),
          await kysely.updateTable('book').set({ title: 'More' }).executeTakeFirst(),
          (await kysely.executeQuery(CompiledQuery.raw('select $1::int as one', [1]))).rows,
          (
            await sql`select ${new Date(5)}::timestamptz as at, ${Buffer.of(0, 255)}::bytea as bytes, 'NaN'::float as nan, '{"$varve": "date"}'::json as tag`.execute(
              kysely,
            )
          ).rows,
        ])
        await store.savepoint()
        const failure = await failureOf(store.execute((kysely) => sql`select 1 / 0`.execute(kysely)))
        await store.rollbackSavepoint()
        const thrown = await store
          .execute(() => Promise.reject(new RangeError('mine')))
          .catch((error) => error)
        return { found, own, code: failure.code, isMine: thrown instanceof RangeError }
      })
    const file = scratchFile()
    const database = async () => (await testDatabase(schema, { plugins: [new CamelCasePlugin()] })).db
    const recorded = await record(file, work, { database })
    expect(recorded).toMatchObject({
      own: [
        [{ authorId: 1 }],
        { numUpdatedRows: 1n },
        [{ one: 1 }],
        [{ at: new Date(5), bytes: Buffer.of(0, 255), nan: NaN }],
      ],
      code: 'database-error',
      isMine: true,
    })
    expect(await replay(file, work)).toEqual(recorded)
  })

  test('follows sessions that are edited outside a store', async () => {
    const work = async (db: Database, name = 'Ada Lovelace') => {
      const ada = ref('Author')
      const flushed = await db.flush(createSession(schema).add(ada, { name: 'Ada' }))
      return (await db.commit(flushed.update(ada, { name }))).read(ada)
    }
    const file = scratchFile()
    const recorded = await record(file, work)
    expect(await replay(file, work)).toEqual(recorded)
    expect(await failureOf(replay(file, (db) => work(db, 'Byron')))).toMatchObject({
      path: 'plan.steps[0].rows[0].values.name',
    })
  })

  test('interleaves concurrent transactions as they were, also under fake timers', async () => {
    const work = async (db: Database) => {
      const order: string[] = []
      const chain = async (name: string, seconds: number) => {
        for (const round of [1, 2]) {
          await db.transaction(schema, async (store) => {
            await store.execute((kysely) => sql`select pg_sleep(${seconds})`.execute(kysely))
            await store.dispatch(actions.add('Author', { name: name + round }))
          })
          order.push(name + round)
        }
      }
      await Promise.all([chain('slow', 0.1), chain('quick', 0)])
      return order
    }
    const file = scratchFile()
    const recorded = await record(file, work)
    vi.useFakeTimers()
    expect(await replay(file, work).finally(() => vi.useRealTimers())).toEqual(recorded)
  })

  test("works inside a transaction of the caller's", async () => {
    const { kysely } = await testDatabase(schema)
    const file = scratchFile()
    const recorded = await kysely
      .transaction()
      .execute((own) => record(file, publish, { database: () => connect(own) as Database }))
    expect(await replay(file, publish)).toEqual(recorded)
  })

  test('runs the listeners and the middleware of the run', async () => {
    const work = async (db: Database) => {
      const seen: string[] = []
      db.on(
        schema,
        'transientToPending',
        ({ store, entity, ref }) =>
          entity === 'Author' && store.dispatch(actions.update(ref, { name: 'Hooked' })),
      )
      const session = await db.transaction(
        schema,
        (store) => store.dispatch(actions.add('Author', { name: 'Ada' })),
        {
          middleware: [() => (next) => (action) => (seen.push(action.type), next(action))],
        },
      )
      return [seen, session.readAll('Author')[0]!.name]
    }
    const file = scratchFile()
    expect(await record(file, work)).toEqual([['varve/add', 'varve/update'], 'Hooked'])
    expect(await replay(file, work)).toEqual([['varve/add', 'varve/update'], 'Hooked'])
  })

  test('reuses what default functions gave', async () => {
    const notes = defineSchema({
      Note: entity({
        id: uuid()
          .primaryKey()
          .default(() => crypto.randomUUID()),
        at: timestamptz().default(() => new Date()),
        text: text(),
      }),
    })
    const file = scratchFile()
    const results = []
    for (const mode of ['record', 'replay', 'verify'] as const) {
      const fixture = await openFixture(file, {
        schema: notes,
        mode,
        database: async () => (await testDatabase(notes)).db,
      })
      await fixture.db.transaction(notes, (store) =>
        store.dispatch(createActions(notes).addAll('Note', [{ text: 'a' }, { text: 'b' }])),
      )
      results.push(await fixture.db.transaction(notes, (store) => store.find('Note')))
      await fixture.close()
    }
    expect(results[0]).toHaveLength(2)
    expect(results).toEqual([results[0], results[0], results[0]])
  })
})

describe('a divergence', () => {
  test('names the step and shows a diff', async () => {
    const file = scratchFile()
    await record(file, publish)
    const error = await failureOf(replay(file, (db) => publish(db, 'Sketch')))
    expect(error).toMatchObject({ code: 'replay-divergence', path: 'action.payload.objects[1].values.title' })
    expect(error.message).toMatch(/at step 1 of \d+ \(add Author\)/)
    expect(error.message).toMatch(/^- .*"Notes".*\n\+ .*"Sketch"/m)
    expect(error.message).toContain('VARVE_UPDATE=1')
  })

  test('is found when a run stops early, goes on, skips an action or asks something else', async () => {
    const work = (db: Database, { skip = false, name = 'Ada' } = {}) =>
      db.transaction(schema, async (store) => {
        await store.find('Author', { where: (author) => author('name', '=', name) })
        if (!skip) await store.dispatch(actions.configure({ info: 1 }))
        await store.find('Tag')
      })
    const file = scratchFile()
    await record(file, work)
    const messageOf = async (other: (db: Database) => Promise<unknown>) =>
      (await failureOf(replay(file, other))).message
    expect(await messageOf(async () => {})).toMatch(/step 1 .*ended before it/)
    expect(await messageOf((db) => work(db).then(() => addAda(db)))).toMatch(
      /after its \d+ steps: this run went on with: add Author/,
    )
    expect(await messageOf((db) => work(db, { skip: true }))).toMatch(/step [34] /)
    expect(await messageOf((db) => work(db, { name: 'Mary' }))).toMatch(/query\.expression\.parameters\[0\]/)
  })

  test('is reported by close when the code has swallowed it', async () => {
    const file = scratchFile()
    await record(file, addAda)
    const error = await failureOf(
      replay(file, (db) =>
        addAda(db, 'other@example.com')
          .catch(() => addAda(db))
          .catch(() => 'ignored'),
      ),
    )
    expect(error.message).toContain('other@example.com')
  })

  test('says what to do about a clock, and that works', async () => {
    let now = 0
    const work = (db: Database) =>
      db.transaction(schema, async (store) => {
        await store.dispatch(actions.add('Author', { name: 'Ada', seenAt: new Date(++now) }))
        await store.commit()
        return (await store.find('Author'))[0]!.seenAt
      })
    const file = scratchFile()
    await record(file, work)
    expect((await failureOf(replay(file, work))).message).toMatch(/clock.*`redact`/)
    const redact = { Author: { seenAt: true } }
    await record(file, work, { redact })
    expect(await replay(file, work, { redact })).toBe(new Date(now).toISOString())
  })

  test('from a changed schema names the change, unless the run never met it', async () => {
    const before = defineSchema({ Item: entity({ id: integer().primaryKey() }) })
    const file = scratchFile()
    const fixture = await openFixture(file, {
      schema: before,
      mode: 'record',
      database: async () => (await testDatabase(before)).db,
    })
    await fixture.db.transaction(before, (store) => store.find('Item'))
    await fixture.close()
    const wider = defineSchema({ Item: entity({ id: integer().primaryKey(), size: integer() }) })
    expect(
      await failureOf(openFixture(file, { schema: wider, mode: 'replay', database: noDatabase })),
    ).toMatchObject({
      code: 'schema-mismatch',
      message: expect.stringContaining('rows of Item have no size'),
    })
    const grown = defineSchema({
      Item: entity({ id: integer().primaryKey() }),
      Other: entity({ id: integer().primaryKey() }),
    })
    const { db } = await openFixture(file, { schema: grown, mode: 'replay', database: noDatabase })
    expect(await db.transaction(grown, (store) => store.find('Item'))).toEqual([])
  })
})

describe('verifying', () => {
  const shifted = async (...statements: string[]) => {
    const { db, query } = await testDatabase(schema)
    await query(
      "select setval(pg_get_serial_sequence('author', 'id'), 1), setval(pg_get_serial_sequence('book', 'id'), 98)",
    )
    for (const statement of statements) await query(statement)
    return db
  }

  test('passes though generated keys and times differ', async () => {
    const work = async (db: Database) => {
      const [ada] = await publish(db)
      await db.transaction(schema, async (store) => {
        await store.dispatch(actions.merge('Author', { id: ada!.id, name: 'Merged' }))
        await store.dispatch(actions.update((await store.get('Author', ada!.id))!, { seenAt: databaseNow() }))
        await store.commit()
        await store.get('Author', ada!.id)
        await store.execute((kysely) =>
          kysely.selectFrom('book').selectAll().where('author_id', '=', ada!.id).execute(),
        )
        await store.execute((kysely) =>
          kysely.insertInto('author').values({ name: 'Own' }).returning('id').execute(),
        )
      })
      return ada!.books[0]!.id
    }
    const file = scratchFile()
    expect(await record(file, work)).toBe(1)
    expect(await run(file, { mode: 'verify', database: shifted }, work)).toBe(99)
  })

  test('fails when the database answers otherwise, and leaves no transaction open', async () => {
    const file = scratchFile()
    await record(file, publish)
    const { db, query, pool } = await testDatabase(schema)
    await query("insert into author (name) values ('Zed')")
    const error = await failureOf(run(file, { mode: 'verify', database: () => db }, publish))
    expect(error.message).toMatch(/\(select Author\): the database gave another answer/)
    expect(error.message).toMatch(/^\+.*"Zed"/m)
    expect(pool!.idleCount).toBe(pool!.totalCount)
  })

  test('commits nothing after a divergence that the code swallowed', async () => {
    const work = (db: Database) =>
      db.transaction(schema, async (store) => {
        await store.dispatch(actions.add('Tag', { name: 'verse' }))
        await store.find('Author').catch(() => [])
      })
    const file = scratchFile()
    await record(file, work)
    const { db, query } = await testDatabase(schema)
    await query("insert into author (name) values ('Zed')")
    await expect(run(file, { mode: 'verify', database: () => db }, work)).rejects.toThrow(/another answer/)
    expect(await query('select * from tag')).toEqual([])
  })

  test('fails when a constraint is gone', async () => {
    const work = (db: Database) => addAda(db).then(() => addAda(db).catch(() => 'refused'))
    const file = scratchFile()
    await record(file, work)
    await run(file, { mode: 'verify', database: shifted }, work)
    const database = () => shifted('alter table author drop constraint author_email_key')
    expect((await failureOf(run(file, { mode: 'verify', database }, work))).message).toMatch(
      /^-.*unique-violation/m,
    )
  })
})

describe('the mode', () => {
  const modeWith = async (file: string, env: Record<string, string>, mode?: 'record') => {
    for (const [name, value] of Object.entries({ CI: '', VARVE_UPDATE: '', VARVE_VERIFY: '', ...env }))
      vi.stubEnv(name, value)
    const fixture = await openFixture(file, { schema, database: freshDatabase, mode }).finally(() =>
      vi.unstubAllEnvs(),
    )
    await fixture.close()
    return fixture.mode
  }

  test('records what is missing or to be updated, and else replays', async () => {
    const file = scratchFile('new/folder/run.json')
    expect(await modeWith(file, {})).toBe('record')
    expect(await modeWith(file, {})).toBe('replay')
    expect(await modeWith(file, { VARVE_UPDATE: '1' })).toBe('record')
    expect(await modeWith(file, { VARVE_UPDATE: '0' })).toBe('replay')
    expect(await modeWith(file, { VARVE_VERIFY: '1' })).toBe('verify')
  })

  test('never records in CI, unless told to in code', async () => {
    const file = scratchFile()
    await expect(modeWith(file, { CI: 'true', VARVE_UPDATE: '1' })).rejects.toThrow(/no fixture.*CI is set/)
    expect(existsSync(file)).toBe(false)
    expect(await modeWith(file, { CI: 'true' }, 'record')).toBe('record')
    expect(await modeWith(file, { CI: 'true', VARVE_UPDATE: '1' })).toBe('replay')
  })

  test('is checked, like the other options', async () => {
    const open = (options: object) =>
      openFixture(scratchFile(), { schema, database: freshDatabase, mode: 'record', ...options })
    await expect(open({ mode: 'update' })).rejects.toThrow(/mode is 'auto'/)
    await expect(open({ redacted: {} })).rejects.toThrow(/no option 'redacted'/)
    await expect(open({ database: {} })).rejects.toThrow(/database: \(\) => connect/)
    await expect(open({ database: () => ({}) })).rejects.toThrow(/result of connect/)
  })
})

test('a closed fixture refuses more work, and the live handle goes on unrecorded', async () => {
  const live = await freshDatabase()
  const file = scratchFile()
  const fixture = await openFixture(file, { schema, mode: 'record', database: () => live })
  await addAda(live)
  await fixture.close()
  await expect(addAda(fixture.db, 'late@example.com')).rejects.toThrow(/fixture is closed/)
  expect(JSON.parse(readFileSync(file, 'utf8')).steps).toEqual([])
})
