import { sql } from 'kysely'
import { createSession, databaseNow, ref } from 'varve'
import { currentStore, type Middleware } from 'varve/kysely'
import { describe, expect, test } from 'vitest'
import { codeOf, failureOf } from '../../../../test/support/refusals.js'
import { actions, column, empty, library, schema, verbs } from './library.js'

const audit = (text: string) => actions.add('Audit', { text })
const withDi = () => empty.add('Author', { name: 'Di' })

describe('events', () => {
  test('each of the ten is heard with the object in its new state', async () => {
    const { db } = await library()
    const store = db.open(schema)
    const expected = {
      transientToPending: 'pending',
      pendingToTransient: 'transient',
      pendingToPersistent: 'persistent',
      persistentToTransient: 'transient',
      loadedAsPersistent: 'persistent',
      persistentToDetached: 'detached',
      detachedToPersistent: 'persistent',
      persistentToDeleted: 'deleted',
      deletedToPersistent: 'persistent',
      deletedToDetached: 'detached',
    }
    const heard: string[][] = []
    for (const name of Object.keys(expected) as (keyof typeof expected)[])
      store.on(name, ({ type, ref, session }) => void heard.push([type, session.stateOf(ref)]))
    const tag = ref('Tag')
    for (const action of [actions.add(tag, { name: 'x' }), actions.expunge(tag), actions.add(tag)])
      await store.dispatch(action)
    await store.flush()
    await store.rollback()
    const cy = (await store.get('Author', 3))!
    for (const action of [actions.expunge(cy), actions.delete(cy)]) await store.dispatch(action)
    await store.flush()
    await store.rollback()
    await store.dispatch(actions.delete(cy))
    await store.commit()
    expect([...new Set(heard.map(String))]).toEqual(Object.entries(expected).map(String))
  })

  test("the hooks of a transaction come in order, the handle's listeners before the store's", async () => {
    const { db } = await library()
    const heard: string[] = []
    const store = db.open(schema)
    const names = [
      'created',
      'beforeAttach',
      'afterAttach',
      'beforeFlush',
      'begin',
      'afterFlush',
      'afterCommit',
      'afterRollback',
    ] as const
    const stops = names.flatMap((name) => [
      store.on(name, () => void heard.push(`${name} store`)),
      db.on(schema, name, async () => void heard.push(await Promise.resolve(`${name} handle`))),
    ])
    await store.dispatch(audit('a'))
    await store.commit()
    await store.commit()
    await store.rollback()
    const both = (name: string) => [`${name} handle`, `${name} store`]
    expect(heard.splice(0)).toEqual(
      ['beforeAttach', 'created', 'afterAttach', 'beforeFlush', 'begin', 'afterFlush', 'afterCommit'].flatMap(
        both,
      ),
    )
    await db.rollback((await db.get(empty, 'Author', 1))[0])
    expect(heard.splice(0)).toEqual(['begin handle', 'afterRollback handle'])
    for (const stop of [...stops, ...stops]) stop()
    await store.dispatch(audit('b'))
    await store.commit()
    expect(heard).toEqual([])
    expect(() => store.on('afterComit' as never, () => 1)).toThrow("Did you mean 'afterCommit'")
  })

  test('beforeAttach can refuse an action, which then changes nothing', async () => {
    const { db } = await library()
    const store = db.open(schema)
    store.on('beforeAttach', (event) => {
      if (event.entity === 'Book' && event.session.read(event.ref).title === '') throw new Error('untitled')
    })
    await expect(
      store.dispatch(actions.add('Author', { name: 'Di', books: [{ title: '' }] })),
    ).rejects.toThrow('untitled')
    expect(store.getState().new).toEqual([])
  })

  test('a listener can query and dispatch on its store', async () => {
    const { db, audits } = await library()
    db.on(schema, 'pendingToPersistent', async (event) => {
      if (event.entity !== 'Book') return
      const { author } = await event.store.load(event.ref, { author: true })
      await event.store.dispatch(audit(`a book by ${author.name}`))
    })
    await db.commit(empty.add('Book', { title: 'More', authorId: 2 }))
    expect(await audits()).toEqual(['a book by Bob'])
  })
})

describe('flush hooks', () => {
  test('beforeFlush adds an audit row and an updatedAt to the same flush', async () => {
    const { db, audits, kysely } = await library()
    const plans: string[][] = []
    db.on(schema, 'afterFlush', ({ plan }) => void plans.push(plan.steps.map(({ entity }) => entity).sort()))
    db.on(schema, 'beforeFlush', async ({ session, store }) => {
      for (const author of session.readAll('Author')) {
        if (!session.dirty.includes(session.refOf(author))) continue
        const books = await store.find('Book', { where: { authorId: author.id } })
        await store.dispatch(actions.update(author, { updatedAt: databaseNow() }))
        await store.dispatch(audit(`${session.info} changed ${author.name}, who has ${books.length} books`))
      }
    })
    await db.transaction(createSession(schema, { info: 'root' }), async (store) => {
      const [ada] = await store.find('Author')
      await store.dispatch(actions.update(ada!, { name: 'Lovelace' }))
    })
    expect(plans).toEqual([['Audit', 'Author']])
    expect(await audits()).toEqual(['root changed Lovelace, who has 2 books'])
    expect(await column(kysely, 'select id from author where updated_at is not null')).toEqual([1])
  })

  test('beforeFlush does not run for an edit that was taken back', async () => {
    const { db, statements } = await library()
    db.on(schema, 'beforeFlush', ({ store }) => store.dispatch(audit('a')))
    const [session, ada] = await db.get(empty, 'Author', 1)
    await db.commit(session.update(ada!, { name: 'x' }).update(ada!, { name: 'Ada' }))
    expect(verbs(statements)).toEqual(['begin', 'select', 'commit'])
  })

  test('what afterFlush dispatches is flushed before the commit', async () => {
    const { db, audits } = await library()
    db.on(
      schema,
      'afterFlush',
      ({ plan, store }) => plan.steps[0]!.entity === 'Author' && store.dispatch(audit('a')),
    )
    await db.commit(withDi())
    expect(await audits()).toEqual(['a'])
  })

  test('a call that a hook does not await is still waited for, and its failure stops the flush', async () => {
    const { db, names, held } = await library()
    let id = 2
    db.on(schema, 'beforeFlush', ({ store }) => {
      void store.dispatch(actions.merge('Author', { id, name: 'Rob' }, { onMissing: 'refuse' }))
    })
    await db.commit(withDi())
    id = 99
    expect(await codeOf(db.commit(empty.add('Author', { name: 'Ed' })))).toBe('not-found')
    expect([await names(), held()]).toEqual([['Ada', 'Rob', 'Cy', 'Di'], 0])
  })

  test('an error of afterCommit is reported, and neither undoes nor repeats the commit', async () => {
    const { db, audits, held } = await library()
    db.on(schema, 'afterCommit', () => Promise.reject(new Error('mine')))
    await expect(
      db.transaction(schema, (store) => store.dispatch(audit('a')), { retries: 3 }),
    ).rejects.toThrow('mine')
    expect([await audits(), held()]).toEqual([['a'], 0])
  })

  test('an error of afterRollback does not hide the one that caused the rollback', async () => {
    const { db, held } = await library()
    db.on(schema, 'afterRollback', () => Promise.reject(new Error('mine')))
    expect(await codeOf(db.transaction(empty.add('Author', { name: 'Ada' }), () => 1))).toBe(
      'unique-violation',
    )
    expect(held()).toBe(0)
  })
})

describe('a hook that could never end', () => {
  test('is stopped, and nothing is committed', async () => {
    const { db, audits, held } = await library()
    const endless = [
      () => db.on(schema, 'afterFlush', ({ store }) => store.dispatch(audit('a'))),
      () => db.on(schema, 'afterFlush', ({ store }) => store.dispatch(audit('a')).then(() => store.flush())),
      () => db.on(schema, 'beforeFlush', ({ store }) => store.flush()),
      () => db.on(schema, 'transientToPending', ({ store }) => store.dispatch(audit('a'))),
      () =>
        db.on(schema, 'afterAttach', ({ store }) => [1, 2].forEach(() => void store.dispatch(audit('a')))),
    ]
    for (const listen of endless) {
      const stop = listen()
      expect(await codeOf(db.transaction(schema, (store) => store.dispatch(audit('first'))))).toBe(
        'endless-hook',
      )
      stop()
    }
    expect([await audits(), held()]).toEqual([[], 0])
  })

  test.each(['begin', 'beforeAttach', 'afterCommit'] as const)(
    '%s cannot call its store, and is told so',
    async (name) => {
      const { db, held } = await library()
      db.on(schema, name, () => currentStore(schema).get('Author', 1))
      const error = await failureOf(db.transaction(schema, (store) => store.dispatch(audit('a'))))
      expect(error.message).toContain('cannot call the store')
      expect(held()).toBe(0)
    },
  )

  test('afterCommit can start a transaction of its own', async () => {
    const { db, audits } = await library({ pool: { max: 1 } })
    await db.transaction(withDi(), (store) => {
      store.on('afterCommit', () => db.transaction(schema, (next) => next.dispatch(audit('a'))))
    })
    expect(await audits()).toEqual(['a'])
  })
})

describe('the begin hook', () => {
  test('runs first, costs only its own statement, and outlasts a savepoint', async () => {
    const { db, statements } = await library()
    db.on(schema, 'begin', ({ kysely }) => sql`set local application_name = 'mine'`.execute(kysely))
    await db.commit(withDi())
    expect(verbs(statements)).toEqual(['begin', 'set', 'write', 'commit'])
    const store = db.open(schema)
    await store.savepoint()
    await store.find('Tag')
    await store.rollbackSavepoint()
    expect(await store.execute((kysely) => column(kysely, 'show application_name'))).toEqual(['mine'])
  })

  test('when it fails, no statement runs without it', async () => {
    const { db, statements, held } = await library()
    db.on(schema, 'begin', () => Promise.reject(new Error('no tenant')))
    const store = db.open(schema)
    await expect(store.find('Author')).rejects.toThrow('no tenant')
    await expect(store.find('Author')).rejects.toThrow('no tenant')
    expect([verbs(statements), held()]).toEqual([['begin', 'rollback', 'begin', 'rollback'], 0])
  })
})

describe('as in Redux', () => {
  test('a plain dispatch takes effect at once, and subscribers hear of each change', async () => {
    const { db } = await library()
    const { dispatch, getState, subscribe } = db.open(schema)
    const seen: number[] = []
    const stop = subscribe(() => void seen.push(getState().new.length))
    void dispatch(audit('a'))
    expect(seen).toEqual([1])
    await dispatch(actions.batch([]))
    stop()
    await dispatch(audit('b'))
    expect(seen).toEqual([1])
  })

  test("a subscriber's dispatch comes before the calls made after it", async () => {
    const { db, audits } = await library()
    const store = db.open(schema)
    const stop = store.subscribe(() => (stop(), void store.dispatch(audit('b'))))
    void store.dispatch(audit('a'))
    void store.dispatch(audit('c'))
    await store.commit()
    expect(await audits()).toEqual(['a', 'b', 'c'])
  })

  test('middleware wraps each dispatch, outermost first, and can dispatch or refuse', async () => {
    const { db, audits } = await library()
    const seen: string[] = []
    const logger: Middleware<typeof schema> = () => (next) => (action) => (
      seen.push(action.type),
      next(action)
    )
    const guard: Middleware<typeof schema> = (store) => (next) => (action) => {
      if (action.type === 'varve/delete') throw new Error('no deletes')
      return action.type === 'varve/update'
        ? store.dispatch(audit('updated')).then(() => next(action))
        : next(action)
    }
    await db.transaction(
      schema,
      async (store) => {
        const cy = (await store.get('Author', 3))!
        await store.dispatch(actions.update(cy, { name: 'Cyrus' }))
        await expect(store.dispatch(actions.delete(cy))).rejects.toThrow('no deletes')
      },
      { middleware: [logger, guard] },
    )
    expect(seen).toEqual(['varve/update', 'varve/add', 'varve/delete'])
    expect(await audits()).toEqual(['updated'])
  })

  test("the action hook hears the store's own reports too", async () => {
    const { db } = await library()
    const types: string[] = []
    db.on(schema, 'action', ({ action }) => void types.push(action.type.slice('varve/'.length)))
    await db.transaction(schema, (store) => store.dispatch(actions.merge('Author', { id: 1, name: 'x' })))
    expect(types).toEqual(['began', 'loaded', 'merge', 'flushed', 'committed'])
  })
})
