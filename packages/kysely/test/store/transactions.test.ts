import { inspect } from 'node:util'
import { sql } from 'kysely'
import { ref } from 'varve'
import { connect, currentStore } from 'varve/kysely'
import { describe, expect, test } from 'vitest'
import { availableEngines } from '../../../../test/support/database.js'
import { codeOf, failureOf } from '../../../../test/support/refusals.js'
import { actions, column, empty, gate, library, schema, verbs } from './library.js'

const addAuthor = (name: string) => actions.add('Author', { name })

describe('round trips', () => {
  test('a small transaction is its own statements between begin and commit', async () => {
    const { db, statements } = await library()
    await db.transaction(schema, async (store) => {
      await store.dispatch(actions.update((await store.get('Account', 1))!, { balance: 5 }))
    })
    expect(verbs(statements)).toEqual(['begin', 'select', 'write', 'commit'])
  })

  test('an empty flush, commit or rollback opens no transaction', async () => {
    const { db, during } = await library()
    const [loaded, ada] = await db.get(empty, 'Author', 1)
    const clean = await db.commit(loaded)
    const di = ref('Author')
    const statements = await during(async () => {
      expect(await db.flush(clean)).toBe(clean)
      await db.commit(empty.add(di, { name: 'Di' }).expunge(di))
      await db.rollback(clean.update(ada!, { name: 'Lovelace' }))
      await db.transaction(schema, () => undefined)
    })
    expect(statements).toEqual([])
  })
})

describe('db.transaction', () => {
  test('commits and gives the result, or rolls back and gives the error', async () => {
    const { db, names, held } = await library()
    expect(await db.transaction(schema, (store) => store.dispatch(addAuthor('Di')).then(() => 7))).toBe(7)
    const mine = new Error('mine')
    const failing = db.transaction(schema, async (store) => {
      await store.dispatch(addAuthor('Ed'))
      await store.flush()
      throw mine
    })
    await expect(failing).rejects.toBe(mine)
    expect([await names(), held()]).toEqual([['Ada', 'Bob', 'Cy', 'Di'], 0])
  })

  test('waits for calls that were not awaited, and fails if one does', async () => {
    const { db, names, held } = await library()
    await db.transaction(
      schema,
      (store) => void store.dispatch(actions.merge('Author', { id: 2, name: 'Rob' })),
    )
    const failing = db.transaction(schema, (store) => {
      void store.dispatch(addAuthor('Di'))
      void store.dispatch(actions.merge('Author', { id: 99 }, { onMissing: 'refuse' }))
    })
    expect(await codeOf(failing)).toBe('not-found')
    expect([await names(), held()]).toEqual([['Ada', 'Rob', 'Cy'], 0])
  })

  test('refuses a call that comes during or after its commit, which nobody would commit', async () => {
    const { db, kysely, names, held } = await library()
    const [isCommitting, mayCommit] = [gate(), gate()]
    let late!: () => Promise<unknown>
    const running = db.transaction(empty.add('Author', { name: 'Di' }), (store) => {
      store.on('afterFlush', () => (isCommitting.open(), mayCommit.opened))
      late = () => store.dispatch(addAuthor('Ed')).then(() => store.flush())
    })
    await isCommitting.opened
    const during = failureOf(late())
    mayCommit.open()
    await running
    expect((await during).message).toContain('await missing')
    expect(await codeOf(late())).toBe('transaction-ended')
    expect([await names(), held()]).toEqual([['Ada', 'Bob', 'Cy', 'Di'], 0])
    expect(
      await column(
        kysely,
        `select 1 from pg_stat_activity where datname = current_database() and state like 'idle in%'`,
      ),
    ).toEqual([])
  })

  test('gives each of several concurrent requests its own current store', async () => {
    const { db, names } = await library()
    const both = gate()
    const deepInside = async (name: string) => {
      await both.opened
      await currentStore(schema).dispatch(addAuthor(name))
      if (name === 'Ed') throw new Error('refused')
    }
    const requests = ['Di', 'Ed'].map((name) => db.transaction(schema, () => deepInside(name)))
    both.open()
    await Promise.allSettled(requests)
    expect(await names()).toEqual(['Ada', 'Bob', 'Cy', 'Di'])
    expect(() => currentStore(schema)).toThrow(expect.objectContaining({ code: 'no-store' }))
    await db.transaction(schema, async (outer) => {
      await db.transaction(schema, (inner) => expect(currentStore(schema)).toBe(inner))
      expect(currentStore(schema)).toBe(outer)
    })
  })

  test('refuses bad arguments', async () => {
    const { db, kysely } = await library()
    const work = () => undefined
    for (const options of [
      { retry: 1 },
      { retries: -1 },
      { isolation: 'high' },
      { readOnly: 'no' },
      { middleware: [1] },
    ])
      expect(await codeOf(db.transaction(schema, work, options as never))).toBe('invalid-option')
    expect(await codeOf(db.transaction(work as never, undefined as never))).toBe('invalid-value')
    expect(await codeOf(db.open(schema).dispatch({ type: 'varve/committed' }))).toBe('invalid-action')
    expect(await codeOf(db.open(schema).execute('select 1' as never))).toBe('invalid-value')
    expect(await codeOf(db.open(schema).flush({ recoverable: 'yes' as never }))).toBe('invalid-option')
    expect(() => connect({} as never)).toThrow('Expected a Kysely instance')
    expect(() => connect(kysely, { binds: null as never })).toThrow('binds takes')
  })
})

describe('one store, several tasks', () => {
  test('four tasks that dispatch and flush at once write each row once', async () => {
    const { db, audits } = await library()
    const texts = [0, 1, 2, 3].map((task) => [0, 1, 2, 3, 4].map((round) => `${task}.${round}`))
    await db.transaction(schema, (store) =>
      Promise.all(
        texts.map(async (own) => {
          for (const text of own) {
            await store.dispatch(actions.add('Audit', { text }))
            await Promise.all([store.flush(), store.flush()])
          }
        }),
      ),
    )
    expect((await audits()).sort()).toEqual(texts.flat())
  })

  test('an edit made during a flush stays pending', async () => {
    const { db, names } = await library()
    const di = ref('Author')
    const store = db.open(empty.add(di, { name: 'Di' }))
    await Promise.all([store.flush(), store.dispatch(actions.update(di, { name: 'Diana' }))])
    expect(store.getState().dirty).toEqual([di])
    await store.commit()
    expect((await names()).at(-1)).toBe('Diana')
  })
})

describe('isolation', () => {
  test('is set by the handle, and overridden by the transaction', async () => {
    const { kysely } = await library()
    const db = connect(kysely, { isolation: 'repeatable read' })
    const level = (options: Parameters<typeof db.open>[1]) =>
      db.transaction(
        schema,
        (store) => store.execute((own) => column(own, 'show transaction_isolation')),
        options,
      )
    expect(await level({ isolation: undefined })).toEqual(['repeatable read'])
    expect(await level({ isolation: 'serializable' })).toEqual(['serializable'])
  })

  test('cannot be asked of a transaction that is open already', async () => {
    const { db } = await library()
    const [open] = await db.get(empty, 'Author', 1)
    expect(await codeOf(db.transaction(open, () => 1, { isolation: 'serializable' }))).toBe('invalid-option')
    expect(await codeOf(db.transaction(open, () => 1, { retries: 1 }))).toBe('invalid-option')
  })

  test('a read-only transaction refuses a flush, and queries of your own that write', async () => {
    const { db } = await library()
    const readOnly = { readOnly: true }
    expect(await codeOf(db.transaction(schema, (store) => store.dispatch(addAuthor('Di')), readOnly))).toBe(
      'not-allowed',
    )
    const own = db.transaction(
      schema,
      (store) => store.execute((kysely) => kysely.deleteFrom('audit').execute()),
      readOnly,
    )
    expect((await failureOf(own)).cause).toMatchObject({ code: '25006' })
  })
})

// PGlite is PostgreSQL, and slow to start.
describe.each(availableEngines().filter((engine) => engine !== 'pglite'))('on %s', (engine) => {
  test('savepoints nest, and each undoes only its own work', async () => {
    const { db, names } = await library({ engine })
    const [di, ed, flo] = [ref('Author'), ref('Author'), ref('Author')]
    await db.transaction(schema, async (store) => {
      await store.savepoint()
      await store.dispatch(actions.add(di, { name: 'Di' }))
      await store.savepoint()
      await store.dispatch(actions.add(ed, { name: 'Ed' }))
      await store.savepoint()
      await store.dispatch(actions.add(flo, { name: 'Flo' }))
      await store.releaseSavepoint()
      const session = await store.rollbackSavepoint()
      expect([di, ed, flo].map((each) => session.stateOf(each))).toEqual([
        'persistent',
        'transient',
        'transient',
      ])
      await store.dispatch(actions.add(flo))
      await store.releaseSavepoint()
      expect(await codeOf(store.rollbackSavepoint())).toBe('no-savepoint')
    })
    expect(await names()).toEqual(['Ada', 'Bob', 'Cy', 'Di', 'Flo'])
  })

  test('after a violation in a savepoint, nothing runs until that is rolled back', async () => {
    const { db, names } = await library({ engine })
    await db.transaction(empty.add('Author', { name: 'Di' }), async (store) => {
      await store.savepoint()
      await store.dispatch(addAuthor('Ada'))
      expect(await codeOf(store.releaseSavepoint())).toBe('unique-violation')
      expect(await codeOf(store.commit())).toBe('transaction-failed')
      await store.rollbackSavepoint()
      await store.dispatch(addAuthor('Ed'))
    })
    expect(await names()).toEqual(['Ada', 'Bob', 'Cy', 'Di', 'Ed'])
  })

  test('a failed first flush leaves the session its edits, to fix and commit', async () => {
    const { db, names } = await library({ engine })
    const twin = ref('Author')
    const session = empty.add('Tag', { name: 'new' }).add(twin, { name: 'Ada', books: [{ title: 'Twin' }] })
    expect(await codeOf(db.commit(session))).toBe('unique-violation')
    const store = db.open(session)
    expect(await codeOf(store.commit())).toBe('unique-violation')
    await store.dispatch(actions.update(twin, { name: 'Di' }))
    expect((await store.commit()).read(twin, { books: true }).books).toMatchObject([{ title: 'Twin' }])
    expect(await names()).toEqual(['Ada', 'Bob', 'Cy', 'Di'])
  })

  test('a failed later flush cannot be followed by a commit of only the rest', async () => {
    const { db, names } = await library({ engine })
    const [di, twin] = [ref('Author'), ref('Author')]
    const store = db.open(empty.add(di, { name: 'Di' }))
    await store.flush()
    await store.dispatch(actions.add(twin, { name: 'Ada' }))
    const violation = await failureOf(store.flush())
    await store.dispatch(actions.update(twin, { name: 'Ed' }))
    const refusal = await failureOf(store.commit())
    expect([refusal.code, refusal.cause]).toEqual(['transaction-failed', violation])
    expect(await names()).toEqual(['Ada', 'Bob', 'Cy'])
    await store.rollback()
    await store.dispatch(actions.addAll([di, twin]))
    await store.commit()
    expect(await names()).toEqual(['Ada', 'Bob', 'Cy', 'Di', 'Ed'])
  })

  test('after a recoverable flush fails, the transaction goes on without any part of it', async () => {
    const { db, names, kysely } = await library({ engine })
    const stray = ref('Review')
    await db.transaction(empty.add('Author', { name: 'Di' }), async (store) => {
      await store.flush()
      await store.dispatch(actions.batch([addAuthor('Ed'), actions.add(stray, { bookId: 99, stars: 1 })]))
      expect(await codeOf(store.flush({ recoverable: true }))).toBe('foreign-key-violation')
      await store.dispatch(actions.update(stray, { bookId: 2 }))
      await store.flush({ recoverable: true })
    })
    expect(await names()).toEqual(['Ada', 'Bob', 'Cy', 'Di', 'Ed'])
    expect(await column(kysely, 'select stars from review where book_id = 2')).toEqual([1])
  })
})

describe('errors', () => {
  test('a swallowed error of your own query makes the commit reject', async () => {
    const { db, names, held } = await library()
    const swallowing = db.transaction(empty.add('Author', { name: 'Di' }), (store) =>
      store.execute((kysely) => sql`select 1 / 0`.execute(kysely).catch(() => undefined)),
    )
    expect(await codeOf(swallowing)).toBe('transaction-failed')
    const outside = db.transaction(empty.add('Author', { name: 'Di' }), (store) =>
      store.execute((kysely) => sql`select 1 / 0`.execute(kysely)).catch(() => undefined),
    )
    expect(await codeOf(outside)).toBe('transaction-failed')
    expect([await names(), held()]).toEqual([['Ada', 'Bob', 'Cy'], 0])
  })

  test('violations name entity and constraint, and a log of them shows no row value', async () => {
    const { db, query } = await library()
    await query(`insert into author (name) values ('secret')`)
    await query(
      `alter table book add constraint book_pages check (pages > 0), add constraint book_title unique (title) deferrable initially deferred`,
    )
    await query('alter table audit add column due integer not null')
    const secretBook = { title: 'secret', authorId: 1 }
    const cases = [
      [
        empty.add('Author', { name: 'secret' }),
        { code: 'unique-violation', entity: 'Author', attribute: 'name', constraint: 'author_name' },
      ],
      [
        empty.add('Book', { ...secretBook, authorId: 99 }),
        { code: 'foreign-key-violation', entity: 'Book', constraint: expect.any(String) },
      ],
      [
        empty.add('Book', { ...secretBook, pages: 0 }),
        { code: 'check-violation', entity: 'Book', constraint: 'book_pages' },
      ],
      [empty.add('Audit', { text: 'secret' }), { code: 'not-null-violation', entity: 'Audit' }],
      [
        empty.addAll('Book', [secretBook, secretBook]),
        { code: 'unique-violation', entity: 'Book', constraint: 'book_title' },
      ],
    ] as const
    for (const [session, expected] of cases) {
      const error = await failureOf(db.commit(session))
      expect(error).toMatchObject(expected)
      expect((error.cause as { detail: string }).detail).toMatch(/secret|99/)
      expect(inspect(error, { depth: 9 }) + JSON.stringify(error)).not.toMatch(/secret|\(99\)/)
    }
  })

  test('a violation at COMMIT is a plain failure, and the session can be committed once it is fixed', async () => {
    const { db, query, held } = await library()
    await query('alter table book add unique (title) deferrable initially deferred')
    const twin = ref('Book')
    const session = empty.add(twin, { title: 'Notes', authorId: 3 })
    expect(await codeOf(db.commit(session))).toBe('unique-violation')
    expect((await db.commit(session.update(twin, { title: 'More' }))).stateOf(twin)).toBe('persistent')
    expect(held()).toBe(0)
  })

  test('a pool that gives no connection in time is a typed error, and the session keeps its work', async () => {
    const { db, pool, names } = await library({ pool: { max: 1 } })
    const [holder] = await db.get(empty, 'Author', 1)
    pool!.options.connectionTimeoutMillis = 20
    const session = empty.add('Author', { name: 'Di' })
    expect(await failureOf(db.commit(session))).toMatchObject({
      code: 'database-error',
      message: expect.stringContaining('timeout'),
    })
    pool!.options.connectionTimeoutMillis = 0
    await db.close(holder)
    await db.commit(session)
    expect(await names()).toContain('Di')
  })
})

test('close rolls back, frees the connection and detaches', async () => {
  const { db, names, held } = await library()
  const store = db.open(schema)
  const ada = (await store.get('Author', 1))!
  await store.dispatch(actions.update(ada, { name: 'Lovelace' }))
  await store.flush()
  expect(held()).toBe(1)
  expect((await store.close()).stateOf(ada)).toBe('detached')
  expect([await names(), held()]).toEqual([['Ada', 'Bob', 'Cy'], 0])
})
