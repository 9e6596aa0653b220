// Counts, relations in conditions, values, lists and pages: recorded, replayed with no server, and verified.
import { readFileSync, writeFileSync } from 'node:fs'
import { sql } from 'kysely'
import type { Database } from 'varve/kysely'
import { describe, expect, test } from 'vitest'
import { testDatabase } from '../../../test/support/database.js'
import { varve } from '../../cli/test/command.js'
import { actions, publish, record, replay, run, schema, scratchFile } from './shop.js'

async function browse(db: Database, { tag = 'maths', limit = 1, email = 'ada@example.com' } = {}) {
  await publish(db)
  return db.transaction(schema, async (store) => {
    await store.dispatch(
      actions.add('Author', { name: 'Bob', books: [{ title: 'Bells' }, { title: 'Drums' }] }),
    )
    const { items, total } = await store.page('Book', {
      where: (eb, book) => eb.or([book.tags.some({ name: tag }), eb(book.title, 'like', '%s')]),
      orderBy: [['author.name', 'desc'], 'title'],
      limit: 2,
      include: {
        $values: (_, book) => ({ tagCount: book.tags.count(), loud: sql<string>`upper(${book.title})` }),
        author: {
          $values: (_, author) => ({ last: author.books.list({ orderBy: [['title', 'desc']], limit }) }),
        },
      },
    })
    const next = await store.find('Book', { orderBy: 'title', after: items[0] })
    const ada = await store.findOneOrThrow('Author', {
      where: { books: { author: { email } } },
      include: { books: { $values: (_, book) => ({ contact: book.author.email, by: book.author.id }) } },
    })
    return {
      total,
      items: items.map(({ tagCount, loud, author }) => [
        tagCount,
        loud,
        author.last.map(({ title }) => title),
      ]),
      next: next.map(({ title }) => title),
      contacts: ada.books.map(({ contact, by }) => [contact, by === ada.id]),
      count: await store.count('Book', { where: { author: ada } }),
    }
  })
}

const EXPECTED = {
  total: 3,
  items: [
    [0, 'BELLS', ['Drums']],
    [0, 'DRUMS', ['Drums']],
  ],
  next: ['Drums', 'Notes'],
  contacts: [['ada@example.com', true]],
  count: 1,
}
const DIVERGENCE = { code: 'replay-divergence' }

async function withOtherKeys(change?: string) {
  const { db, query } = await testDatabase(schema)
  await query('alter table author alter id restart with 500; alter table book alter id restart with 700')
  if (change !== undefined) await query(change)
  return db
}

describe.each(['steps', 'writes'] as const)('with match: %s', (match) => {
  test('they replay, and verify where generated keys differ', async () => {
    const file = scratchFile()
    expect(await record(file, browse, { match })).toEqual(EXPECTED)
    expect(await replay(file, browse, { match })).toEqual(EXPECTED)
    expect(await run(file, { match, mode: 'verify', database: () => withOtherKeys() }, browse)).toEqual(
      EXPECTED,
    )
    for (const other of [{ tag: 'music' }, { limit: 2 }])
      await expect(replay(file, (db) => browse(db, other), { match })).rejects.toMatchObject(DIVERGENCE)
  })

  test('a redacted column shows in no condition and no value', async () => {
    const file = scratchFile()
    const options = { match, redact: { Author: { email: true } } } as const
    await record(file, browse, options)
    expect(readFileSync(file, 'utf8')).not.toContain('ada@example.com')
    expect(await replay(file, browse, options)).toEqual(EXPECTED)
  })
})

test('a count is not answered after a write that the recording made later', async () => {
  const work = (isEarly: boolean) => async (db: Database) => {
    await publish(db)
    return db.transaction(schema, async (store) => {
      const [notes] = await store.find('Book', { include: { tags: true } })
      const untag = () => store.dispatch(actions.update(notes!, { tags: [] }))
      if (isEarly) await untag()
      const count = await store.count('Author', { where: { books: { tags: {} } } })
      await untag()
      return count
    })
  }
  const file = scratchFile()
  expect(await record(file, work(false), { match: 'writes' })).toBe(1)
  await expect(replay(file, work(true), { match: 'writes' })).rejects.toThrow('cannot answer')
})

test('a count or a page does not pass for all the rows of its condition, nor those for a count', async () => {
  const file = scratchFile()
  const database = async () => {
    const db = await withOtherKeys()
    await publish(db)
    return db
  }
  const count = (db: Database) => db.transaction(schema, (store) => store.count('Book'))
  const find = (db: Database) => db.transaction(schema, (store) => store.find('Book'))
  const after = (db: Database) =>
    db.transaction(schema, (store) => store.find('Book', { after: { id: 9999 } }))
  for (const [recorded, other] of [
    [count, find],
    [after, find],
    [find, after],
    [find, count],
  ] as ((db: Database) => Promise<unknown>)[][]) {
    await record(file, recorded!, { match: 'writes', database })
    await expect(replay(file, other!, { match: 'writes' })).rejects.toThrow('cannot answer')
  }
})

test('verify sees a count or a value that the database now gives otherwise', async () => {
  const file = scratchFile()
  const ada = `insert into author (id, name) values (1, 'Ada')`
  const changed = `${ada}; insert into book (title, author_id) values ('Notes', 1)`
  const include = { $values: () => ({ books_: sql`(select count(*) from book)` }) }
  for (const work of [
    (db: Database) => db.transaction(schema, (store) => store.count('Book')),
    (db: Database) => db.transaction(schema, (store) => store.find('Author', { include })),
  ] as ((db: Database) => Promise<unknown>)[]) {
    await record(file, work, { database: () => withOtherKeys(ada) })
    await expect(run(file, { mode: 'verify', database: () => withOtherKeys(changed) }, work)).rejects.toThrow(
      'another answer',
    )
  }
})

test('a file from SQLite spells its queries as one from PostgreSQL, and the command takes it', async () => {
  const [file, other] = [scratchFile(), scratchFile()]
  await record(file, browse, { database: async () => (await testDatabase(schema, { engine: 'sqlite' })).db })
  await record(other, browse)
  const queries = (name: string) => readFileSync(name, 'utf8').match(/"sql": .*/g)
  expect(queries(file)).toEqual(queries(other))
  expect(await varve(['replay', file])).toMatchObject({ code: 0, stderr: '' })
  const out = scratchFile('page.html')
  expect(await varve(['inspect', file, '--out', out])).toMatchObject({ code: 0, stderr: '' })
  expect(readFileSync(out, 'utf8')).toContain('book.tags')

  writeFileSync(file, readFileSync(file, 'utf8').replace(/"total": 3/, '"total": "3"'))
  await expect(replay(file, browse)).rejects.toMatchObject({ code: 'invalid-format' })
})
