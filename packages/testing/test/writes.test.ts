import { readFileSync } from 'node:fs'
import { sql } from 'kysely'
import {
  createActions,
  createSession,
  defineSchema,
  entity,
  increment,
  integer,
  ref,
  text,
  uuid,
} from 'varve'
import { connect, currentStore, type Database, type Store } from 'varve/kysely'
import { describe, expect, test } from 'vitest'
import { availableEngines, type TestDatabase, testDatabase } from '../../../test/support/database.js'
import { actions, type Options, record, replay, run, schema, scratchFile } from './shop.js'

type Work = (store: Store<typeof schema>) => Promise<unknown>

const match = 'writes'
const SEED = [
  "insert into author (name, email) values ('Ada', 'ada@example.com'), ('mary', null), ('Zed', null)",
  "insert into book (title, price, author_id) values ('Notes', 5, 1), ('Letters', 7, 1), ('Mechanism', 9, 2)",
  "insert into tag values ('maths'), ('verse')",
  "insert into book_tag values (1, 'maths')",
]

async function seeded(
  statements: string[] = [],
  engine?: ReturnType<typeof availableEngines>[number],
): Promise<TestDatabase> {
  const database = await testDatabase(schema, { engine })
  for (const statement of [...SEED, ...statements]) await database.query(statement)
  return database
}

const inOne = (work: Work) => (db: Database) => db.transaction(schema, work)

/** Records some transactions, and returns a function that replays others against the file. */
async function recorded(works: Work[], statements: string[] = [], options: Options = {}) {
  const file = scratchFile()
  const all = (each: Work[]) => async (db: Database) => {
    let last: unknown
    for (const work of each)
      last = await inOne(work)(db).catch((error) => (error === STOP ? 'stopped' : Promise.reject(error)))
    return last
  }
  await record(file, all(works), { match, database: async () => (await seeded(statements)).db, ...options })
  return (...others: Work[]) => replay(file, all(others), { match, ...options })
}

const STOP = new Error('Roll back.')
const CANNOT_ANSWER = { code: 'replay-divergence', message: expect.stringContaining('cannot answer') }
const rename =
  (id: number, name: string): Work =>
  async (store) =>
    store.dispatch(actions.update((await store.get('Author', id))!, { name }))
const both =
  (...works: Work[]): Work =>
  async (store) => {
    let last: unknown
    for (const work of works) last = await work(store)
    return last
  }
const names =
  (options: object = {}): Work =>
  async (store) =>
    (await store.find('Author', options)).map(({ name }) => name)
const stop: Work = () => Promise.reject(STOP)

describe('a harmless edit', () => {
  test('may reorder reads and edits, split a load, name a ref and give a key for a link', async () => {
    const again = await recorded([
      async (store) => {
        const ada = (await store.get('Author', 1, { include: { books: { tags: true, author: true } } }))!
        await store.find('Tag', { orderBy: 'name', limit: 1 })
        await store.dispatch(actions.add('Book', { title: 'First', price: '1', author: ada }))
        await store.dispatch(actions.add('Book', { title: 'Second', author: ada }))
        await rename(2, 'Mary')(store)
      },
    ])
    const keys = await again(async (store) => {
      const second = ref('Book', 'second')
      await rename(2, 'Mary')(store)
      await store.dispatch(actions.add(second, { authorId: 1, title: 'Second' }))
      expect(await store.find('Tag', { orderBy: 'name', limit: 1 })).toEqual([{ name: 'maths' }])
      const { books } = await store.load((await store.get('Author', 1))!, { books: true })
      expect((await store.load(books[0]!, { author: true, tags: true })).tags).toEqual([{ name: 'maths' }])
      await store.dispatch(actions.add('Book', { authorId: 1, price: '1', title: 'First' }))
      return (await store.flush())
        .readAll('Book')
        .map(({ id, title }) => `${id} ${title}`)
        .sort()
    })
    expect(keys).toEqual(['1 Notes', '2 Letters', '4 First', '5 Second'])
  })

  test('may reach the same row by other flushes, and take an edit back', async () => {
    const raise =
      (by: string): Work =>
      async (store) => {
        const book = (await store.get('Book', 1))!
        await store.dispatch(actions.update(book, { price: increment(by) }))
        return (await store.flush()).read(book).price
      }
    const again = await recorded([both(names(), raise('3'))])
    const half: Work = async (store) => expect(await raise('1')(store)).toBe('6')
    expect(await again(both(rename(1, 'Other'), half, rename(1, 'Ada'), raise('2')))).toBe('8')
  })

  test("may move the caller's own SELECT across an edit of another table, but not of one that it reads", async () => {
    const count =
      (table: string): Work =>
      async (store) =>
        (
          await store.execute((kysely) =>
            sql`select count(*)::int as n from ${sql.table(table)}`.execute(kysely),
          )
        ).rows
    const again = await recorded([both(count('book'), count('author'), rename(1, 'Countess'))])
    expect(await again(both(rename(1, 'Countess'), count('book')))).toEqual([{ n: 3 }])
    await expect(again(both(rename(1, 'Countess'), count('author')))).rejects.toMatchObject(CANNOT_ANSWER)
  })

  test('may add, drop and reorder transactions that only read', async () => {
    const tags: Work = (store) => store.find('Tag', { limit: 1 })
    const again = await recorded([names(), tags, rename(1, 'Countess'), names()])
    expect(await again(tags, names(), names(), rename(1, 'Countess'))).toBeDefined()
    expect(await again(rename(1, 'Countess'), names(), names())).toEqual(['Countess', 'mary', 'Zed'])
  })

  test('may flush, or not, what is rolled back', async () => {
    const again = await recorded([both(names(), rename(1, 'Undone'), stop)])
    expect(await again(both(rename(1, 'Undone'), names(), stop), names())).toEqual(['Ada', 'mary', 'Zed'])
    await expect(again(both(rename(1, 'Other'), names(), stop))).rejects.toThrow(/"Other"/)
  })

  test('gives each new object the default and the secret that it had', async () => {
    const notes = defineSchema({
      Note: entity({
        id: uuid()
          .primaryKey()
          .default(() => crypto.randomUUID()),
        text: text(),
        pin: text(),
      }),
    })
    const work = (texts: string[]) => (db: Database) =>
      db.transaction(notes, async (store) => {
        for (const text of texts)
          await store.dispatch(createActions(notes).add('Note', { text, pin: `pin ${text}` }))
        await store.commit()
        return store.find('Note')
      })
    const file = scratchFile()
    const options = { match, schema: notes, redact: { Note: { pin: true } } } as never as Options
    const first = await record(file, work(['a', 'b']), {
      ...options,
      database: async () => (await testDatabase(notes)).db,
    })
    expect(await replay(file, work(['b', 'a']), options)).toEqual(first)
  })

  test('may add a nullable column, unless the database fills it', async () => {
    const itemsWith = (more: object) =>
      defineSchema({ Item: entity({ id: integer().primaryKey().generated(), name: text(), ...more }) })
    const work = (items: ReturnType<typeof itemsWith>) => async (db: Database) => {
      await db.commit(createSession(items).add('Item', { name: 'a' }))
      return db.transaction(items, (store) => store.find('Item'))
    }
    const [before, after] = [itemsWith({}), itemsWith({ note: text().nullable() })]
    const file = scratchFile()
    await record(file, work(before), {
      match,
      schema: before as never,
      database: async () => (await testDatabase(before)).db,
    })
    for (const mode of ['replay', 'verify'] as const) {
      const options = {
        match,
        mode,
        schema: after as never,
        database: async () => (await testDatabase(after)).db,
      } as const
      expect(await run(file, options, work(after))).toEqual([{ id: 1, name: 'a', note: null }])
    }
    const filled = itemsWith({ note: text().nullable().defaultSql("'x'") })
    await expect(replay(file, work(filled), { match, schema: filled as never })).rejects.toMatchObject({
      code: 'schema-mismatch',
    })
  })
})

describe('another write', () => {
  const tag =
    (name: string): Work =>
    async (store) =>
      store.dispatch(actions.link((await store.get('Book', 2))!, 'tags', (await store.get('Tag', name))!))
  const read = both(
    names(),
    (store) => store.find('Tag'),
    (store) => store.find('Book', { include: { tags: true } }),
  )

  test('fails with a diff of rows', async () => {
    const again = await recorded([both(read, rename(1, 'Countess'), tag('maths'))])
    const diffOf = (...works: Work[]) =>
      again(both(read, ...works)).then(
        () => expect.unreachable(),
        (error) => (
          expect(error.code).toBe('replay-divergence'),
          error.message.match(/^[-+] (?!recorded|this run).*/gm)
        ),
      )
    expect(await diffOf(rename(1, 'Byron'), tag('maths'))).toEqual([
      '- update Author 1: name = "Countess"',
      '+ update Author 1: name = "Byron"',
    ])
    expect(await diffOf(rename(2, 'Countess'), tag('maths'))).toEqual([
      '- update Author 1: name = "Countess"',
      '+ update Author 2: name = "Countess"',
    ])
    expect(await diffOf(rename(1, 'Countess'), tag('verse'))).toEqual([
      '- link book_tag (2, "maths")',
      '+ link book_tag (2, "verse")',
    ])
    expect(await diffOf(tag('maths'))).toEqual(['- update Author 1: name = "Countess"'])
    expect(await diffOf()).toHaveLength(2)
    const extra: Work = (store) => store.dispatch(actions.add('Author', { name: 'New' }))
    expect(await diffOf(rename(1, 'Countess'), tag('maths'), extra)).toEqual([
      '+ insert Author: name = "New", email = null, seenAt = null',
    ])
  })

  test('fails when the transaction ends otherwise, or the write is in another', async () => {
    const again = await recorded([both(rename(1, 'A'), rename(2, 'B'))])
    await expect(again(both(rename(1, 'A'), rename(2, 'B'), (store) => store.flush(), stop))).rejects.toThrow(
      /commits, and this one rolls back/,
    )
    await expect(again(rename(1, 'A'), rename(2, 'B'))).rejects.toThrow(/^- update Author 2/m)
    await expect(again(both(rename(1, 'A'), rename(2, 'B')), rename(1, 'C'))).rejects.toThrow(
      /^\+ update Author 1/m,
    )
  })

  test('is not committed by a run that verifies', async () => {
    const file = scratchFile()
    await record(file, inOne(rename(1, 'Countess')), { match, database: async () => (await seeded()).db })
    const { db, query } = await seeded()
    await expect(
      run(file, { match, mode: 'verify', database: () => db }, inOne(rename(1, 'Byron'))),
    ).rejects.toThrow(/"Byron"/)
    expect(await query('select name from author where id = 1')).toEqual([{ name: 'Ada' }])
  })
})

describe('a read that was not recorded', () => {
  test('is answered where the known rows settle it', async () => {
    const again = await recorded([both(names({ orderBy: 'name' }), (store) => store.find('Book'))])
    expect(await again(names({ where: { email: null }, orderBy: [['id', 'desc']], limit: 1 }))).toEqual([
      'Zed',
    ])
    expect(await again((store) => store.get('Author', 9))).toBeUndefined()
    expect(await again((store) => store.get('Author', 2, { include: { books: true } }))).toMatchObject({
      books: [{ id: 3 }],
    })
  })

  test('fails where they do not: other rows, an order of text, a spelling, an expression, or rows past a limit', async () => {
    const again = await recorded([both(names(), (store) => store.find('Book', { limit: 2 }))])
    const reads: Work[] = [
      (store) => store.get('Tag', 'maths'),
      names({ orderBy: 'name' }),
      names({ orderBy: 'seenAt', where: { name: 'MARY' } }),
      names({ where: (author: (...terms: unknown[]) => unknown) => author('id', '>', 1) }),
      (store) => store.find('Book', { limit: 3 }),
      (store) => store.get('Author', 1, { include: { books: true } }),
      (store) => store.execute((kysely) => sql`select 1`.execute(kysely)),
    ]
    for (const read of reads) await expect(again(read)).rejects.toMatchObject(CANNOT_ANSWER)
  })

  test('sees the writes before it, and none after it', async () => {
    const again = await recorded([both(rename(1, 'Countess'), names())])
    expect(
      await again(
        both(
          async (store) => expect(await names()(store)).toEqual(['Ada', 'mary', 'Zed']),
          rename(1, 'Countess'),
          names({ limit: 1 }),
        ),
      ),
    ).toEqual(['Countess'])
  })

  test("fails after the caller's own SQL has written", async () => {
    const shout: Work = (store) =>
      store.execute((kysely) => sql`update author set name = upper(name)`.execute(kysely))
    const again = await recorded([both(names(), shout)])
    await expect(again(both(shout, names()))).rejects.toMatchObject(CANNOT_ANSWER)
    await expect(again(shout, names())).rejects.toMatchObject(CANNOT_ANSWER)
    await expect(again(names())).rejects.toThrow(/ended before it/)
  })

  const TRIGGERS = {
    postgres: [
      "create function retitle() returns trigger language plpgsql as $$ begin update book set title = 'Changed'; return new; end $$",
      'create trigger retitle after update on author for each row execute function retitle()',
    ],
    sqlite: ["create trigger retitle after update on author begin update book set title = 'Changed'; end"],
    mysql: ["create trigger retitle after update on author for each row update book set title = 'Changed'"],
  }

  test.for(availableEngines().filter((engine) => engine !== 'pglite'))(
    'fails after a write that fires a trigger of %s',
    async (engine) => {
      const books: Work = (store) => store.find('Book')
      const again = await recorded([both(books, rename(1, 'Countess'))], [], {
        database: async () => (await seeded(TRIGGERS[engine as keyof typeof TRIGGERS], engine)).db,
      })
      await expect(again(both(rename(1, 'Countess'), books))).rejects.toMatchObject(CANNOT_ANSWER)
    },
  )

  test('fails on a view after any write', async () => {
    const view = ['drop table book_tag, tag', 'create view tag as select name from author']
    const tags: Work = (store) => store.find('Tag')
    const again = await recorded([both(tags, rename(1, 'Countess'))], view)
    await expect(again(both(rename(1, 'Countess'), tags))).rejects.toMatchObject(CANNOT_ANSWER)
  })

  test('fails on a table that changes behind the run', async () => {
    const file = scratchFile()
    const { db, query } = await seeded()
    const tags: Work = (store) => store.find('Tag')
    const work = (between: Work, change?: () => Promise<unknown>) => async (handle: Database) => {
      await inOne(names())(handle)
      await change?.()
      await inOne(between)(handle)
      return inOne(names())(handle)
    }
    await record(
      file,
      work(tags, () => query("update author set name = 'Same'")),
      { match, database: () => db },
    )
    expect(await replay(file, work(tags), { match })).toEqual(['Same', 'Same', 'Same'])
    await expect(replay(file, work(names()), { match })).rejects.toMatchObject(CANNOT_ANSWER)
  })
})

describe('the live handle', () => {
  const acts: Record<string, (store: Store<typeof schema>) => unknown> = {
    dispatches: (store) => store.dispatch(actions.add('Tag', { name: 'hooked' })),
    'reads, and hides the error': () =>
      currentStore(schema)
        .find('Tag')
        .catch(() => {}),
    throws: () => Promise.reject(new Error('No.')),
  }

  test.for(Object.keys(acts))('cannot be recorded with a listener that %s', async (name) => {
    const file = scratchFile()
    const { db } = await seeded()
    db.on(schema, 'beforeFlush', ({ store }) => acts[name]!(store))
    const swallowing = (handle: Database) => inOne(rename(1, 'Countess'))(handle).catch(() => {})
    await expect(record(file, swallowing, { database: () => db })).rejects.toThrow(
      /cannot be recorded: the live handle's beforeFlush listener.*fixture's db/,
    )
    expect(() => readFileSync(file)).toThrow(/ENOENT/)
  })

  test('may have listeners that watch, and options, which a replay takes from the file', async () => {
    const file = scratchFile()
    const db = connect((await seeded()).kysely, { readOnly: true }) as Database
    const seen: string[] = []
    db.on(schema, 'afterRollback', () => seen.push('rolled back'))
    const work = (handle: Database) => inOne(rename(1, 'Countess'))(handle).catch((error) => error.code)
    expect(await record(file, work, { database: () => db })).toBe('not-allowed')
    expect(await replay(file, work)).toBe('not-allowed')
    expect(seen).toEqual(['rolled back'])
  })
})

test('matching by steps holds the order of reads, also of those that an include or the session would answer', async () => {
  const get =
    (id: number): Work =>
    (store) =>
      store.get('Author', id)
  const again = await recorded([both(names(), get(1), get(2))], [], { match: 'steps' })
  await again(both(names(), get(1), get(2)))
  await expect(again(both(names(), get(2), get(1)))).rejects.toThrow(/another query: get Author/)
  await expect(again(both(names(), get(1)))).rejects.toThrow(/left out a query/)
  await expect(replay(scratchFile(), async () => {}, { match: 'rows' as never })).rejects.toThrow(
    /match is 'writes' or 'steps'/,
  )
})
