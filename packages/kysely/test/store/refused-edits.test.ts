import {
  belongsTo,
  createActions,
  createSession,
  defineSchema,
  entity,
  hasMany,
  integer,
  manyToMany,
  text,
} from 'varve'
import { connect, type Store } from 'varve/kysely'
import { expect, test } from 'vitest'
import { testDatabase } from '../../../../test/support/database.js'
import { codeOf } from '../../../../test/support/refusals.js'

const schema = defineSchema({
  User: entity({
    id: integer().primaryKey(),
    name: text(),
    version: integer().version(),
    posts: hasMany('Post', { inverse: 'user' }),
    followers: manyToMany('User', { through: 'follow', ownKey: 'followed_id', targetKey: 'follower_id' }),
  }),
  Post: entity({
    id: integer().primaryKey(),
    userId: integer().nullable(),
    user: belongsTo('User', { foreignKey: 'userId' }),
  }),
})
type Work = (store: Store<typeof schema>) => unknown

async function users() {
  const database = await testDatabase(schema, { engine: 'postgres' })
  await database.db.commit(
    createSession(schema).addAll('User', [
      { id: 1, name: 'Ada' },
      { id: 2, name: 'Bob' },
    ]),
  )
  return { ...database, strict: connect(database.kysely as never, { strict: true }) }
}

test('a strict merge needs the version with no allow list too, unless it only names the row', async () => {
  const { db, strict } = await users()
  const refused: Work[] = [
    (store) => store.merge('User', { id: 1, name: 'Eve' }),
    (store) => store.merge('User', { id: 1, posts: [] }),
    (store) => store.merge('Post', { id: 1, user: { id: 1, name: 'Eve' } }),
  ]
  for (const work of refused) expect(await codeOf(strict.transaction(schema, work))).toBe('missing-value')
  await strict.transaction(schema, async (store) => {
    const ada = await store.getOrThrow('User', 1, { include: { followers: true } })
    await store.mergeAll('Post', [
      { id: 1, user: { id: 1 } },
      { id: 2, user: { id: 2, name: 'Bob' } },
    ])
    await store.merge('Post', { id: 3, user: ada })
    await store.merge('User', { ...ada, name: 'Countess' })
    await store.merge('User', { id: 3, name: 'Cy' })
  })
  await db.transaction(schema, refused[0]!)
})

test('a refused edit that is not awaited fails strict work', async () => {
  const { strict, query } = await users()
  const bad = { id: 'x' } as never
  const stale = { id: 1, name: 'Eve', version: 7 }
  const mistakes: [Work, string][] = [
    [(store) => void store.add('Post', bad), 'invalid-value'],
    [(store) => (void store.merge('User', stale), store.count('Post')), 'stale-data'],
    [
      (store) => (void store.dispatch(createActions(schema).merge('User', stale)), store.count('Post')),
      'stale-data',
    ],
    [(store) => (void store.add('Post', bad), store.commit()), 'invalid-value'],
    [(store) => store.savepoint(() => void store.merge('User', stale)), 'stale-data'],
    [
      () => strict.transaction(schema, (store) => void store.add('Post', bad), { nested: 'join' }),
      'invalid-value',
    ],
  ]
  for (const [mistake, code] of mistakes) {
    const work: Work = (store) => store.add('Post', { id: 1 }).then(() => mistake(store))
    expect(await codeOf(strict.transaction(schema, work)), String(mistake)).toBe(code)
  }
  expect(await query('select id from post')).toEqual([])
  await strict.transaction(schema, async (store) => {
    const late = store.add('Post', bad)
    await store.savepoint(() => void store.add('Post', bad)).catch(() => {})
    await Promise.allSettled([late, store.merge('User', stale)])
    void store.add('Post', { id: 1 })
  })
  expect(await query('select id from post')).toEqual([{ id: 1 }])
})

test('a recipe that reaches for a relation is told what to use', async () => {
  const { db } = await users()
  const work: Work = async (store) =>
    store.update(
      await store.getOrThrow('User', 1),
      (draft) => void (draft as unknown as { posts: object[] }).posts.push({ id: 1 }),
    )
  await expect(db.transaction(schema, work)).rejects.toThrow(/User.posts is a relation.*link/)
})

test('a link whose pair is removed and made again while it is written succeeds', async () => {
  const { db, query } = await users()
  // Each statement meets the pair, which is gone when it ends: what racing links and unlinks can bring about.
  await query(`create function race() returns trigger language plpgsql as $$ begin
    if pg_trigger_depth() > 1 then return new; end if;
    if tg_when = 'BEFORE' then insert into follow select new.*; else delete from follow; end if;
    return new; end $$`)
  await query('create trigger made before insert on follow for each row execute function race()')
  await query('create trigger removed after insert on follow for each statement execute function race()')
  const link: Work = async (store) =>
    store.link(await store.getOrThrow('User', 1), 'followers', await store.getOrThrow('User', 2))
  await expect(db.transaction(schema, link)).resolves.toBeUndefined()
})
