import type { PGlite } from '@electric-sql/pglite'
import * as kyselyModule from 'kysely'
import { CamelCasePlugin, type Dialect, Kysely, type KyselyPlugin, sql, WithSchemaPlugin } from 'kysely'
import { ref } from 'varve'
import { connect, createTables, pgliteDialect } from 'varve/kysely'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { testDatabase } from '../../../../test/support/database.js'
import type { AnyTables } from '../../../../test/support/engines.js'
import { startPGlite } from '../../../../test/support/pglite.js'
import { codeOf, failureOf } from '../../../../test/support/refusals.js'
import { actions, column, empty, library, schema } from './library.js'

describe('withSchema', () => {
  async function tenants() {
    const database = await library()
    for (const tenant of ['a', 'b "x"']) {
      await database.kysely.schema.createSchema(tenant).execute()
      await createTables(database.kysely.withSchema(tenant), schema)
    }
    return database
  }

  test('every kind of statement stays in the schema of its tenant', async () => {
    const { kysely, query } = await tenants()
    const tables = ['author', 'book', 'review', 'tag', 'book_tag']
    const contents = () =>
      Promise.all(
        ['public', 'a'].flatMap((name) =>
          tables.map((table) => query(`select * from ${name}.${table} t order by t`)),
        ),
      )
    const graph = (name: string) => ({
      name,
      books: ['x', 'y'].map((title) => ({
        title,
        reviews: [{ stars: 1 }, { stars: 2 }],
        tags: [{ name: name + title }],
      })),
    })
    await connect(kysely.withSchema('a')).commit(empty.add('Author', graph('A')))
    const before = await contents()

    const db = connect(kysely.withSchema('b "x"'))
    await db.commit(empty.addAll('Author', [graph('B'), graph('C')]))
    await db.transaction(schema, async (store) => {
      const [b] = await store.find('Author', {
        where: (eb) =>
          eb(
            'id',
            'in',
            eb
              .selectFrom('book')
              .select('author_id')
              .innerJoin('book_tag', 'book_id', 'book.id')
              .where('tag_name', '=', 'Bx'),
          ),
        include: { books: { tags: true } },
        lock: 'update',
      })
      expect(b).toMatchObject({ name: 'B', books: [{ tags: [{ name: 'Bx' }] }, { tags: [{ name: 'By' }] }] })
      await store.dispatch(
        actions.batch(b!.books.map((book) => actions.update(book, { pages: 1, tags: [] }))),
      )
      await store.dispatch(actions.delete((await store.get('Author', 2))!))
      await store.execute((own) => own.updateTable('author').set({ pen_name: 'own' }).execute())
    })
    expect(await contents()).toEqual(before)
    expect(
      await query(
        `select name, pen_name, pages from "b ""x""".author a join "b ""x""".book on author_id = a.id`,
      ),
    ).toEqual([1, 2].map(() => ({ name: 'B', pen_name: 'own', pages: 1 })))
  })

  test('holds for a transaction of yours, and for a plugin that picks the tenant anew each time', async () => {
    const { kysely, audits } = await tenants()
    await kysely
      .transaction()
      .execute((own) => connect(own.withSchema('a')).commit(empty.add('Audit', { text: 'joined' })))
    let tenant = ''
    const plugin: KyselyPlugin = {
      transformQuery: (query) => new WithSchemaPlugin(tenant).transformQuery(query),
      transformResult: async ({ result }) => result,
    }
    const db = connect(kysely.withPlugin(plugin))
    for (tenant of ['public', 'a']) await db.commit(empty.add('Audit', { text: tenant }))
    expect([await audits(), await column(kysely, 'select text from a.audit order by id')]).toEqual([
      ['public'],
      ['joined', 'a'],
    ])
  })
})

test('CamelCasePlugin bends no column and no key inside JSON, and still serves queries of your own', async () => {
  const { kysely, query } = await testDatabase(schema)
  const db = connect(kysely.withPlugin(new CamelCasePlugin()))
  const profile = { snake_key: { inner_key: 1, camelKey: [{ a_b: 2 }] } }
  await db.commit(
    empty.addAll(
      'Author',
      ['Ada', 'Bob'].map((name) => ({ name, penName: 'p', profile })),
    ),
  )
  await db.transaction(schema, async (store) => {
    const [ada] = await store.find('Author', { where: (eb) => eb('pen_name', '=', 'p') })
    expect(ada!.profile).toEqual(profile)
    const rows = await store.execute((own) =>
      own.selectFrom('author').selectAll().where('penName', '=', 'p').execute(),
    )
    expect(rows[0]).toHaveProperty('penName')
    expect((await store.track('Author', rows)).map((each) => each.profile)).toEqual([profile, profile])
    await store.dispatch(actions.update(ada!, { penName: 'q' }))
  })
  expect(await query('select pen_name, profile from author order by id')).toEqual(
    ['q', 'p'].map((name) => ({ pen_name: name, profile })),
  )
})

describe('PGlite', () => {
  const { PGliteDialect } = kyselyModule as { PGliteDialect?: new (config: { pglite: PGlite }) => Dialect }
  let pglite: PGlite
  beforeAll(async () => void (pglite = await startPGlite()))
  afterAll(() => pglite.close())

  async function open(dialect: Dialect) {
    await pglite.exec('drop schema public cascade; create schema public')
    const kysely = new Kysely<AnyTables>({ dialect })
    await createTables(kysely, schema)
    return { kysely, db: connect(kysely) }
  }

  const dialects: [string, () => Dialect][] = [['pgliteDialect', () => pgliteDialect(pglite)]]
  if (PGliteDialect !== undefined)
    dialects.push(["Kysely's PGliteDialect", () => new PGliteDialect({ pglite })])

  describe.each(dialects)('through %s', (_, dialect) => {
    test('concurrent transactions take turns, so a rollback undoes only its own', async () => {
      const { kysely, db } = await open(dialect())
      const write = (text: string) =>
        db.transaction(empty.add('Audit', { text }), async (store) => {
          await store.flush()
          if (text === 'b') throw new Error('mine')
        })
      await Promise.allSettled(['a', 'b', 'c'].map(write))
      expect(await column(kysely, 'select text from audit order by text')).toEqual(['a', 'c'])
    })

    test('violations, stale rows and swallowed errors are told as on a server', async () => {
      const { db } = await open(dialect())
      const account = ref('Account')
      const stored = await db.commit(empty.add('Author', { name: 'Ada' }).add(account, { id: 1, balance: 0 }))
      await db.commit(stored.update(account, { balance: 1 }))
      expect(await codeOf(db.commit(stored.update(account, { balance: 2 })))).toBe('stale-data')
      expect(await failureOf(db.commit(empty.add('Author', { name: 'Ada' })))).toMatchObject({
        code: 'unique-violation',
        constraint: 'author_name',
      })
      const swallowing = db.transaction(schema, (store) =>
        store.execute((own) => sql`select 1 / 0`.execute(own).catch(() => 1)),
      )
      expect(await codeOf(swallowing)).toBe('transaction-failed')
    })
  })

  test('a query on the outer handle from inside a transaction fails, and says what to do', async () => {
    const { kysely, db } = await open(pgliteDialect(pglite, { waitMs: 20 }))
    const stuck = db.transaction(schema, (store) => store.find('Tag').then(() => column(kysely, 'select 1')))
    expect((await failureOf(stuck)).message).toContain('store.execute()')
    expect(await column(kysely, 'select 1')).toEqual([1])
    expect(() => pgliteDialect(pglite, { waitMs: Infinity })).toThrow('waitMs')
  })
})
