import { sql } from 'kysely'
import { changesOf, createActions, createSession, deserialize, reduce, serialize, type Session } from 'varve'
import type { Database, Store } from 'varve/kysely'
import { describe, expect, test } from 'vitest'
import { intercepted } from '../../../../test/support/intercepted.js'
import { codeOf, failureOf } from '../../../../test/support/refusals.js'
import { replayed } from '../dialects/replayed.js'
import { acme, all, ids, projects, schema, TARGETS, zenith } from './projects.js'

type Work<T> = (store: Store<typeof schema>) => Promise<T>
const asAcme = <T>(db: Database, work: Work<T>) => db.transaction(schema, work, acme)

/** Links that only work outside any scope can make. */
const CROSS_LINKS = [
  'update task set project_id = 1, parent_id = 1 where id = 12',
  'update task set project_id = 11 where id = 2',
]

async function readEverything(db: Database) {
  return asAcme(db, async (store) => {
    const streamed: number[] = []
    for await (const batch of store.stream('Task', { batchSize: 1 })) streamed.push(...ids(batch))
    const user = await store.getOrThrow('User', 1, {
      include: { tasks: { steps: true, project: { tasks: true } } },
    })
    const tag = await store.getOrThrow('Tag', 1, { include: { projects: true } })
    const counted = await store.find('User', {
      include: { $values: (_, row) => ({ count: row.tasks.count(), some: row.tasks.list({ limit: 5 }) }) },
    })
    const stray = await store.getOrThrow('Task', 2, {
      include: { $values: (_, row) => ({ projectName: row.project.name }) },
    })
    return {
      get: await store.get('Project', 11),
      find: ids(await store.find('Task')),
      asked: ids(await store.find('Task', { where: { tenantId: 2 } })),
      count: await store.count('Project'),
      total: (await store.page('Task', { limit: 1 })).total,
      streamed,
      tracked: ids(await store.track('Task', [{ id: 1 }, { id: 11 }])),
      included: [
        ids(user.tasks),
        ids(user.tasks[0]!.steps),
        ids(user.tasks[0]!.project!.tasks),
        ids(tag.projects),
      ],
      values: counted.map(({ count, some }) => [count, ids(some)]),
      related: ids(await store.find('User', { where: (_, row) => row.tasks.some({ title: 'secret' }) })),
      stray: [stray.projectName, await codeOf(store.load(stray, { project: true }))],
    }
  })
}

const SEEN = {
  get: undefined,
  find: [1, 2],
  asked: [],
  count: 1,
  total: 2,
  streamed: [1, 2],
  tracked: [1],
  included: [[1], [2], [1], [1]],
  values: [
    [1, [1]],
    [1, [2]],
  ],
  related: [],
  stray: [null, 'not-found'],
}

describe.each(TARGETS)('on $name', (target) => {
  test('every read is limited to the scope, live and in a replay', async () => {
    const { db, query } = await projects(target)
    for (const link of CROSS_LINKS) await query(link)
    expect(await readEverything(db)).toEqual(SEEN)
    expect(await replayed(schema, db, readEverything)).toEqual(SEEN)
    expect(await db.transaction(schema, (store) => store.count('Task'), all)).toBe(4)
    const after = asAcme(db, (store) => store.find('Task', { orderBy: 'title', after: { id: 11 } }))
    expect(await codeOf(after)).toBe('not-found')
  })

  test('new objects get the scope, and a merge matches only its rows', async () => {
    const { db, query } = await projects(target)
    await db.transaction(
      schema,
      async (store) => {
        await store.add('Project', { id: 12, name: 'New', tasks: [{ id: 13, title: 'nested' }] })
        const by = { Project: ['tenantId', 'name'] } as const
        await store.merge('Project', { name: 'Launch', tasks: [{ id: 11, title: 'kept' }] }, { by })
      },
      zenith,
    )
    expect(await query('select id, tenant_id as t, title from task order by id')).toEqual([
      { id: 1, t: 1, title: 'plan' },
      { id: 2, t: 1, title: 'step' },
      { id: 11, t: 2, title: 'kept' },
      { id: 13, t: 2, title: 'nested' },
    ])
  })

  test('no write reaches or names a row of another scope, and its refusal is that for a row which does not exist', async () => {
    const { db, dump } = await projects(target)
    const before = await dump()
    const claim = (store: Store<typeof schema>, id: number) => store.merge('Task', { id }, { load: false })
    const attempts: [code: string, (id: number) => Work<unknown>][] = [
      ['foreign-key-violation', (id) => (store) => store.add('Task', { id: 3, title: 'x', projectId: id })],
      ['foreign-key-violation', (id) => (store) => store.merge('Task', { id: 2, parentId: id })],
      [
        'foreign-key-violation',
        (id) => async (store) =>
          store.link(
            await store.getOrThrow('Tag', 2),
            'projects',
            await store.merge('Project', { id }, { load: false }),
          ),
      ],
      [
        'foreign-key-violation',
        (id) => async (store) =>
          store.unlink(
            await store.getOrThrow('Tag', 1),
            'projects',
            await store.merge('Project', { id }, { load: false }),
          ),
      ],
      ['stale-data', (id) => async (store) => store.update(await claim(store, id), { title: 'x' })],
      [
        'stale-data',
        (id) => async (store) => {
          for (const each of [await claim(store, 1), await claim(store, id)])
            await store.update(each, { title: 'x' })
        },
      ],
      ['stale-data', (id) => async (store) => store.delete(await claim(store, id))],
      [
        'stale-data',
        (id) => async (store) => store.delete(await store.merge('Project', { id }, { load: false })),
      ],
      ['not-found', (id) => (store) => store.merge('Task', { id, title: 'x' }, { onMissing: 'refuse' })],
    ]
    for (const [code, attempt] of attempts) {
      const [foreign, missing] = [
        await failureOf(asAcme(db, attempt(11))),
        await failureOf(asAcme(db, attempt(99))),
      ]
      expect([foreign.code, foreign.message]).toEqual([code, missing.message.replaceAll('99', '11')])
    }
    expect(await codeOf(asAcme(db, (store) => store.merge('Task', { id: 11, title: 'x' })))).toBe(
      'unique-violation',
    )
    expect(await dump()).toEqual(before)
  })

  test('a cascade stays in the scope, and a row that other scopes refer to cannot go or change its key', async () => {
    const { db, dump, query } = await projects(target)
    const before = await dump()
    const remove = (entity: 'User' | 'Tag' | 'Project', id: number) =>
      asAcme(db, async (store) => store.delete(await store.getOrThrow(entity, id)))
    expect(await codeOf(remove('User', 1))).toBe('out-of-scope')
    expect(await codeOf(remove('Tag', 1))).toBe('out-of-scope')
    expect(
      await codeOf(asAcme(db, async (store) => store.update(await store.getOrThrow('Tag', 1), { id: 5 }))),
    ).toBe('out-of-scope')
    await query(CROSS_LINKS[0]!)
    expect(await codeOf(remove('Project', 1))).toBe('foreign-key-violation')
    await query('update task set project_id = 11, parent_id = null where id = 12')
    expect(await dump()).toEqual(before)
    await remove('User', 2)
    await remove('Tag', 2)
    await remove('Project', 1)
    expect(await query('select id from task order by id')).toEqual([{ id: 11 }, { id: 12 }])
    expect(await query('select * from project_tag')).toEqual([{ project_id: 11, tag_id: 1 }])
  })
})

test.each(TARGETS.filter(({ name }) => name === 'postgres' || name === 'mysql'))(
  'on $name, a key that goes to another scope between any two statements is not referred to',
  async (target) => {
    let countdown = Infinity
    let rival = async (): Promise<unknown> => undefined
    const { db, query, kysely } = await projects({
      ...target,
      wrap: (dialect) =>
        intercepted(dialect, async (_, send) => {
          if (countdown-- === 0) await rival()
          return send()
        }),
    })
    // It gives way to a lock.
    rival = () =>
      kysely
        .transaction()
        .execute(async (other) => {
          await sql`select id from project where id = 5 for update nowait`.execute(other)
          await sql`delete from project where id = 5`.execute(other)
          await sql`insert into project (id, tenant_id, name) values (5, 2, 'taken')`.execute(other)
        })
        .catch(() => undefined)
    const outcomes = new Set<string>()
    for (let at = 0; at < 6; at++) {
      await query('delete from task where id = 5')
      await query('delete from project where id = 5')
      await query("insert into project (id, tenant_id, name) values (5, 1, 'mine')")
      countdown = at
      const work = asAcme(db, async (store) => {
        await store.get('Project', 5)
        await store.add('Task', { id: 5, title: 'x', projectId: 5 })
      })
      outcomes.add(
        await work.then(
          () => 'written',
          (error) => error.code,
        ),
      )
      countdown = Infinity
      expect(
        await query(
          'select t.id from task t join project p on p.id = t.project_id where p.tenant_id <> t.tenant_id',
        ),
      ).toEqual([])
    }
    expect([...outcomes].sort()).toEqual(['foreign-key-violation', 'written'])
  },
)

test('a session with no scope is refused at scoped entities, and works on the others', async () => {
  const { db } = await projects({ engine: 'sqlite' })
  const refused: Work<unknown>[] = [
    (store) => store.get('Task', 1),
    (store) => store.count('Task'),
    (store) => store.add('Project', { id: 3, tenantId: 1, name: 'x' }),
    (store) => store.merge('Task', { id: 1 }, { load: false }),
    (store) => store.get('User', 1, { include: { tasks: true } }),
    (store) => store.find('User', { where: (_, row) => row.tasks.some() }),
    async (store) => store.delete(await store.getOrThrow('User', 2)),
  ]
  for (const work of refused) expect(await codeOf(db.transaction(schema, work))).toBe('no-scope')
  await db.transaction(schema, (store) => store.merge('User', { id: 1, name: 'new' }))
})

test('objects, actions, change sets and stored sessions of another scope are refused', async () => {
  const { db, dump } = await projects({ engine: 'sqlite' })
  const log: object[] = []
  db.on(schema, 'action', ({ action }) => void log.push(action))
  const theirs = db.open(createSession(schema, { ...zenith, trackChanges: true }))
  const task = await theirs.getOrThrow('Task', 11)
  const draft = serialize(theirs.getState())
  await theirs.update(task, { title: 'changed' })
  await theirs.commit()
  const before = await dump()
  const attempts: Work<unknown>[] = [
    (store) => store.dispatch(createActions(schema).adopt(task, theirs.getState().expunge(task))),
    (store) => store.merge('Task', task),
    (store) => store.merge('Task', task, { load: false }),
    (store) => store.dispatch(createActions(schema).applyChanges(changesOf(theirs.getState()))),
    async (store) => store.update(await store.getOrThrow('Task', 1), { tenantId: 2 }),
    async () =>
      log.reduce<Session<typeof schema>>(
        (session, action) => reduce(session, action as never),
        createSession(schema, acme),
      ),
    async () => deserialize(schema, draft, acme),
    async () => deserialize(schema, draft.replace('"scope":{"tenantId":2}', '"scope":{"tenantId":1}')),
  ]
  for (const attempt of attempts) expect(await codeOf(asAcme(db, attempt))).toBe('out-of-scope')
  expect(await codeOf(db.transaction(deserialize(schema, draft), () => 0, acme))).toBe('out-of-scope')
  const forged = deserialize(schema, draft.replaceAll('"tenantId":2', '"tenantId":1'), acme)
  expect(await codeOf(db.commit(forged.update(forged.lookUp('Task', 11)!, { title: 'x' })))).toBe(
    'stale-data',
  )
  expect(deserialize(schema, draft, zenith).scope).toEqual({ tenantId: 2 })
  expect(await dump()).toEqual(before)
})

test('nested work shares the scope of its transaction, and cannot ask for another', async () => {
  const { db } = await projects({ engine: 'sqlite' })
  const count = (options: object) =>
    db.transaction(schema, (store) => store.count('Project'), { nested: 'join', ...options })
  await db.transaction(createSession(schema, { ...acme, autoflush: false }), async () => {
    expect([await count({}), await count(acme)]).toEqual([1, 1])
    for (const other of [zenith, all])
      expect((await failureOf(count(other))).message).toMatch(/another scope/)
  })
})

test('a flush with checks and sets is recorded and replayed', async () => {
  const { db } = await projects({ engine: 'postgres', dialect: 'varve' })
  const left = await replayed(schema, db, (each) =>
    asAcme(each, async (store) => {
      const tag = await store.getOrThrow('Tag', 1, { include: { projects: true } })
      await store.add('Task', { id: 3, title: 'x', parentId: 2 })
      await store.flush()
      await store.delete(tag.projects[0]!)
      return ids(await store.find('Task'))
    }),
  )
  expect(left).toEqual([])
})
