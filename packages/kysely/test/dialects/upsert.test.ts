import {
  belongsTo,
  changesOf,
  createActions,
  createSession,
  defineSchema,
  deserialize,
  entity,
  explain,
  hasMany,
  hasOne,
  increment,
  integer,
  invert,
  manyToMany,
  plan,
  ref,
  serialize,
  text,
  timestamptz,
  uuid,
} from 'varve'
import type { Store } from 'varve/kysely'
import { sessionWith } from 'varve/testing'
import { describe, expect, test } from 'vitest'
import { availableEngines, testDatabase } from '../../../../test/support/database.js'
import type { Engine, EngineOptions } from '../../../../test/support/engines.js'
import { codeOf, failureOf, refusal } from '../../../../test/support/refusals.js'
import { replayed } from './replayed.js'
import { isPostgres, range, shuffling } from './support.js'

const id = integer().primaryKey().generated()
const word = text({ length: 20 })
let clock = 0

const schema = defineSchema({
  Tag: entity({
    id,
    name: word.unique(),
    slug: word.nullable().unique(),
    colour: word.default('grey'),
    uses: integer().defaultSql('7'),
    stamp: integer().onWrite(() => ++clock),
    version: integer().version(),
    notes: hasMany('Note', { inverse: 'tag' }),
    posts: manyToMany('Post', { inverse: 'tags' }),
  }),
  Note: entity(
    { id, tagId: integer(), line: integer(), body: word, tag: belongsTo('Tag', { foreignKey: 'tagId' }) },
    { unique: [{ columns: ['tagId', 'line'] }] },
  ),
  Post: entity({
    id,
    title: word.unique(),
    tags: manyToMany('Tag', { through: 'post_tag', ownKey: 'post_id', targetKey: 'tag_id' }),
  }),
  Member: entity(
    {
      id: uuid()
        .primaryKey()
        .default(() => crypto.randomUUID()),
      email: word,
      name: word,
      leftIn: integer().nullable(),
      secret: word.nullable().hidden(),
      profile: hasOne('Profile', { inverse: 'member' }),
    },
    { unique: [{ columns: ['email'], ignoreCase: true, where: { leftIn: null } }] },
  ),
  Profile: entity({
    id,
    memberId: uuid().unique(),
    bio: word,
    member: belongsTo('Member', { foreignKey: 'memberId' }),
  }),
})
const actions = createActions(schema)
const byName = { by: 'name' } as const
const keep = { by: 'name', onConflict: 'keep' } as const

async function open(engine: Engine, options: EngineOptions = {}) {
  const database = await testDatabase(schema, { engine, ...options })
  const run = <T>(work: (store: Store<typeof schema>) => Promise<T>) => database.db.transaction(schema, work)
  const old = await run(async (store) =>
    store.read(
      await store.add('Tag', {
        name: 'old',
        slug: 'o',
        colour: 'red',
        uses: 1,
        notes: [{ line: 1, body: 'first' }],
        posts: [{ title: 'stored' }],
      }),
    ),
  )
  const tags = () => run((store) => store.find('Tag', { orderBy: 'name' }))
  const count = async (table: string) => (await database.query(`select * from ${table}`)).length
  return { ...database, run, old, tags, count }
}

describe.each(availableEngines())('upsert on %s', (engine) => {
  test('inserts the missing rows, and writes over the others only what was given', async () => {
    const { run, old, tags, during } = await open(engine, { wrap: shuffling })
    let read: readonly object[] = []
    const statements = await during(async () => {
      const data = [{ name: 'old', slug: 'p' }, ...range(30).map((at) => ({ name: `t${99 - at}` }))]
      read = await run(async (store) => store.read(await store.upsertAll('Tag', data, byName)))
    })
    expect(read[0]).toEqual({
      ...old,
      slug: 'p',
      version: 2,
      stamp: expect.toSatisfy((at) => at > old.stamp),
    })
    expect(read[1]).toMatchObject({ name: 't99', colour: 'grey', uses: 7, version: 1 })
    expect(new Set(await tags())).toEqual(new Set(read))
    expect(statements.length).toBeLessThan(10)
    expect(statements.find((sql) => /(insert|select)\b.*["`]tag["`]/.test(sql))).toMatch(/insert/)
  })

  test('leaves a row that it keeps, or that has its values, with its version and stamp', async () => {
    const { run, old, tags } = await open(engine)
    const kept = await run(async (store) =>
      store.read(await store.upsert('Tag', { name: 'old', uses: 9 }, keep)),
    )
    await run((store) => store.upsert('Tag', { name: 'old', uses: 1, slug: 'o' }, byName))
    expect([kept, ...(await tags())]).toEqual([old, old])
  })

  test('has children and join rows follow, beside those that the row has', async () => {
    const { run, old, count } = await open(engine)
    const tag = await run(async (store) => {
      const [stored] = await store.find('Post')
      const data = [{ name: 'old', notes: [{ line: 2, body: 'second' }], posts: [stored!] }, { name: 'new' }]
      const tags = await store.upsertAll('Tag', data, keep)
      await store.add('Post', { title: 'fresh', tags })
      await store.upsert('Note', { tag: tags[0]!, line: 1, body: 'again' }, { by: ['line', 'tagId'] })
      return store.load(tags[0]!, { notes: true, posts: true })
    })
    expect(tag.notes.map(({ tagId, body }) => [tagId, body])).toEqual([
      [old.id, 'again'],
      [old.id, 'second'],
    ])
    expect(tag.posts.map(({ title }) => title)).toEqual(['stored', 'fresh'])
    expect(await count('post_tag')).toBe(3)
  })

  test('becomes the object that the session has for its row', async () => {
    const { run, old, tags } = await open(engine)
    await run(async (store) => {
      const held = await store.getOrThrow('Tag', old.id, { include: { notes: true, posts: true } })
      await store.update(held, { uses: 2 })
      const data = [{ name: 'new' }, { name: 'old', colour: 'blue', notes: [{ line: 2, body: 'b' }] }]
      const [, upserted] = await store.upsertAll('Tag', data, byName)
      await store.add('Post', { title: 'fresh', tags: [upserted!, held] })
      const session = await store.flush()
      expect(session.refOf(upserted!)).toBe(session.refOf(held))
      expect(session.readAll('Tag')).toHaveLength(2)
      expect(session.read(held, { notes: true, posts: true })).toMatchObject({
        uses: 2,
        colour: 'blue',
        version: 3,
        notes: [{ line: 1 }, { line: 2, tagId: old.id }],
        posts: [{ title: 'stored' }, { title: 'fresh' }],
      })
      await store.update(upserted!, { uses: 3 })
      await store.upsert('Tag', { id: old.id, name: 'older' })
      expect(await store.get('Tag', old.id)).toMatchObject({ name: 'older', uses: 3, version: 5 })
    })
    expect((await tags())[1]).toMatchObject({ name: 'older', uses: 3, colour: 'blue', version: 5 })
  })

  test('writes a row that is named twice once, with the later values', async () => {
    const { run, count } = await open(engine)
    const read = await run(async (store) => {
      const data = [{ name: 'x', uses: 1, colour: 'a' }, { name: 'x', uses: 2 }, { name: 'x' }]
      const tags = [
        ...(await store.upsertAll('Tag', data, byName)),
        await store.upsert('Tag', data[0]!, keep),
      ]
      await store.add('Post', { title: 'fresh', tags })
      for (const [at, tag] of tags.entries())
        await store.upsert('Note', { tag, line: 1, body: `${at}` }, { by: ['tagId', 'line'] })
      return store.read(tags, { notes: true })
    })
    expect(new Set(read).size).toBe(1)
    expect(read[0]).toMatchObject({ uses: 2, colour: 'a', version: 1, notes: [{ body: '3' }] })
    expect(await count('post_tag')).toBe(2)
  })

  test('goes by a partial constraint that ignores case, and gives up the key of its default', async () => {
    const { run, count } = await open(engine)
    const [, ada] = await run(async (store) =>
      store.read(
        await store.addAll('Member', [
          { email: 'ada', name: 'Gone', leftIn: 1 },
          { email: 'ada', name: 'Ada', profile: { bio: 'first' } },
        ]),
      ),
    )
    const read = await run(async (store) => {
      const data = ['ADA', 'Bo', 'BO'].map((email) => ({ email, name: `is ${email}` }))
      const members = await store.upsertAll('Member', data, { by: 'email' })
      await store.upsert('Profile', { member: members[0]!, bio: 'second' }, { by: 'memberId' })
      return store.read(members, { profile: true })
    })
    expect(read).toMatchObject([
      { id: ada!.id, email: 'ada', name: 'is ADA', profile: { memberId: ada!.id, bio: 'second' } },
      { email: 'Bo', name: 'is BO' },
      { id: read[1]!.id },
    ])
    await run((store) => store.upsert('Profile', { memberId: ada!.id, bio: 'third' }, { by: 'memberId' }))
    expect([await count('member'), await count('profile')]).toEqual([3, 1])
    const left = run((store) => store.upsert('Member', { email: 'x', name: 'x', leftIn: 1 }, { by: 'email' }))
    expect(await codeOf(left)).toBe('invalid-value')
  })

  test('takes spellings that only the database holds equal for one row', async () => {
    const { db, query } = await testDatabase(undefined, { engine })
    const words = defineSchema({
      Word: entity({
        spelt: (isPostgres(engine) ? text().sqlType('inet') : word).primaryKey(),
        place: integer(),
        pages: manyToMany('Page', { through: 'word_page', ownKey: 'word', targetKey: 'page' }),
      }),
      Page: entity({ id: integer().primaryKey() }),
    })
    const type = isPostgres(engine)
      ? 'inet'
      : engine === 'sqlite'
        ? 'text collate nocase'
        : 'varchar(20) collate utf8mb4_general_ci'
    const [first, second] = isPostgres(engine) ? ['::a', '::A'] : ['a', 'A']
    await query(`create table word (spelt ${type} primary key, place int)`)
    await query('create table page (id int primary key)')
    await query(`create table word_page (word ${type}, page int)`)
    const read = await db.transaction(words, async (store) => {
      const pages = [await store.add('Page', { id: 1 })]
      const data = [first!, second!].map((spelt, place) => ({ spelt, place, pages }))
      return store.read(await store.upsertAll('Word', data))
    })
    expect(read).toEqual([0, 1].map(() => ({ spelt: first, place: 1 })))
    expect(await query('select page from word_page')).toHaveLength(1)
  })

  test('fails on a conflict with another unique key, and leaves that row alone', async () => {
    const { run, old, tags } = await open(engine)
    await run((store) => store.add('Tag', { name: 'other' }))
    const before = await tags()
    for (const name of ['new', 'other']) {
      const error = await failureOf(run((store) => store.upsert('Tag', { name, slug: 'o', uses: 5 }, byName)))
      expect(error).toMatchObject({ code: 'unique-violation', entity: 'Tag' })
    }
    expect(await tags()).toEqual(before)
    // The key of one row and the name of another: the name decides.
    await run((store) => store.upsert('Tag', { id: old.id, name: 'other', uses: 5 }, byName))
    expect(await tags()).toMatchObject([old, { id: before[1]!.id, uses: 5 }])
  })

  test('follows the delete and the rename that free its value', async () => {
    const { run, old, tags } = await open(engine)
    await run(async (store) => {
      await store.update(await store.getOrThrow('Tag', old.id), { name: 'renamed' })
      await store.upsert('Tag', { name: 'old' }, byName)
    })
    await run(async (store) => {
      await store.delete((await store.find('Tag', { where: { name: 'old' } }))[0]!)
      await store.upsert('Tag', { name: 'old', uses: 3 }, byName)
    })
    expect(await tags()).toMatchObject([{ uses: 3, version: 1 }, { id: old.id }])
  })

  test('is rolled back: a new row is transient and upserts again, and a found one is as it was', async () => {
    const { db, old, tags, run } = await open(engine)
    const [fresh, found] = [ref('Tag'), ref('Tag')]
    const flushed = await db.flush(
      createSession(schema)
        .upsert(fresh, { name: 'new', uses: 2 }, byName)
        .upsert(found, { name: 'old', uses: 2 }, byName),
    )
    const back = await db.rollback(flushed)
    expect([back.stateOf(fresh), back.stateOf(found)]).toEqual(['transient', 'persistent'])
    expect([back.read(fresh).id, back.read(found)]).toEqual([undefined, old])
    await run((store) => store.add('Tag', { name: 'new', colour: 'pink' }))
    await db.commit(back.add(fresh))
    expect(await tags()).toMatchObject([{ colour: 'pink', uses: 2 }, old])
  })

  test('shows in a change set as the insert or the update that it was', async () => {
    const { db, old, tags, count } = await open(engine)
    const [loaded, [post]] = await db.find(createSession(schema, { trackChanges: true }), 'Post')
    const data = ['old', 'new'].map((name) => ({ name, uses: 4, posts: [post!] }))
    const changes = changesOf(await db.commit(loaded.upsertAll('Tag', data, byName)))
    expect(changes.rows.map(({ before, after }) => [before?.['uses'], after?.['uses']])).toEqual([
      [1, 4],
      [undefined, 4],
    ])
    expect(changes.links).toHaveLength(1)
    await db.transaction(schema, (store) => store.dispatch(actions.applyChanges(invert(changes))))
    expect([await tags(), await count('post_tag')]).toMatchObject([[{ id: old.id, uses: 1 }], 1])
  })

  test('writes a hidden column that differs, and reads none back', async () => {
    const { db, query } = await open(engine)
    const change = async (secret: string) => {
      const member = ref('Member')
      const start = createSession(schema, { trackChanges: true })
      const done = await db.commit(start.upsert(member, { email: 'a', name: 'A', secret }, { by: 'email' }))
      return [serialize(done).includes(secret), changesOf(done).rows[0]!.hidden]
    }
    await change('one-secret')
    expect(await change('two-secret')).toEqual([false, ['secret']])
    expect(await query('select secret from member')).toEqual([{ secret: 'two-secret' }])
  })

  test('neither reads nor writes the row of another tenant', async () => {
    const tenants = defineSchema({
      Account: entity(
        { id, tenant: word, login: word.unique(), code: word, name: word },
        { scope: ['tenant'], unique: [{ columns: ['tenant', 'code'] }] },
      ),
    })
    const { db, query } = await testDatabase(tenants, { engine })
    const upsert = (tenant: string, login: string, by: 'login' | 'code', onConflict?: 'keep') =>
      db.transaction(createSession(tenants, { scope: { tenant } }), async (store) =>
        store.read(
          await store.upsert(
            'Account',
            { login, code: 'c', name: tenant },
            { by, ...(onConflict && { onConflict }) },
          ),
        ),
      )
    const north = await upsert('north', 'ada', 'login')
    for (const onConflict of [undefined, 'keep'] as const)
      expect(await codeOf(upsert('south', 'ada', 'login', onConflict))).toBe('unique-violation')
    expect(await upsert('south', 'bo', 'code')).toMatchObject({ tenant: 'south', login: 'bo' })
    expect(await upsert('north', 'al', 'code')).toEqual({ ...north, login: 'al' })
    expect(await query('select name from account order by id')).toEqual([
      { name: 'north' },
      { name: 'south' },
    ])
  })

  test('never takes a soft-deleted row for its own', async () => {
    const soft = defineSchema({
      Page: entity(
        { id, path: word, deletedAt: timestamptz().nullable() },
        { softDelete: 'deletedAt', unique: [{ columns: ['path'], where: { deletedAt: null } }] },
      ),
    })
    const { db } = await testDatabase(soft, { engine })
    const [first, second] = await db.transaction(soft, async (store) => {
      const page = await store.read(await store.upsert('Page', { path: 'a' }, { by: 'path' }))
      await store.delete(page)
      return [page, await store.read(await store.upsert('Page', { path: 'a' }, { by: 'path' }))] as const
    })
    expect(second.id).toBeGreaterThan(first.id)
    const byKey = db.transaction(soft, (store) => store.upsert('Page', { id: first.id, path: 'b' }))
    expect(await codeOf(byKey)).toBe('unique-violation')
  })

  test('is recorded and replayed', async () => {
    const { db } = await open(engine)
    const read = await replayed(schema, db, (recorded) =>
      recorded.transaction(schema, async (store) => {
        const tags = await store.upsertAll('Tag', [{ name: 'old', uses: 2 }, { name: 'new' }], byName)
        const post = await store.read(await store.add('Post', { title: 'fresh', tags }), { tags: true })
        const again = await store.upsert('Tag', { name: 'new', uses: 8 }, byName)
        return [post, await store.read(again, { notes: true })]
      }),
    )
    expect(read).toMatchObject([{ tags: [{ uses: 2 }, { uses: 7 }] }, { uses: 8, version: 2 }])
  })

  test('fires the triggers of an update only for a row that changes', async () => {
    const { run, query, count } = await open(engine)
    await query('create table log (name varchar(20))')
    const log = 'insert into log values (new.name);'
    if (isPostgres(engine))
      await query(
        `create function noted() returns trigger as $$ begin ${log} return new; end $$ language plpgsql`,
      )
    const body = isPostgres(engine) ? 'execute function noted()' : `begin ${log} end`
    for (const verb of ['insert', 'update'])
      await query(`create trigger on_${verb} after ${verb} on tag for each row ${body}`)
    const upsert = (uses: number) =>
      run((store) =>
        store.upsertAll(
          'Tag',
          ['a', 'b', 'c', 'd', 'old'].map((name) => ({ name, uses })),
          byName,
        ),
      )
    const counts = []
    for (const uses of [1, 1, 2]) counts.push(await upsert(uses).then(() => count('log')))
    expect(counts).toEqual([4, 4, 9])
  })
})

const SERVERS = [
  ['postgres', 'kysely'],
  ['postgres', 'varve'],
  ['mysql', 'kysely'],
] as const

describe.each(SERVERS.filter(([engine]) => availableEngines().includes(engine)))(
  'upserts in a race on %s with the dialect of %s',
  (engine, dialect) => {
    test('all succeed, whatever the order of their rows', async () => {
      const { run, tags, count } = await open(engine, { dialect })
      for (const round of range(3)) {
        const names = ['old', ...range(8).map((at) => `t${at}${at % 2 === 0 ? round : ''}`)]
        const work = range(8).map((uses) =>
          run(async (store) => {
            const own = uses % 2 === 0 ? names : names.toReversed()
            const data = own.map((name) => ({ name, uses: 10 * (round + 1) + uses }))
            await store.add('Post', {
              title: `${round} ${uses}`,
              tags: await store.upsertAll('Tag', data, byName),
            })
            await store.upsert('Member', { email: `${round} ${uses % 3}`, name: `${uses}` }, { by: 'email' })
          }),
        )
        await Promise.all(work)
      }
      expect([await count('tag'), await count('post_tag'), await count('member')]).toEqual([17, 217, 9])
      expect((await tags())[0]).toMatchObject({ name: 'old', version: 25 })
    })
  },
)

describe('an upsert that is not flushed', () => {
  const tag = ref('Tag', 'a')
  const kept = createSession(schema).upsert(tag, { name: 'a', uses: 1 }, keep)

  test('says in the plan what becomes of a stored row, and later edits count', () => {
    expect(explain(plan(kept))).toContain('upserted: a stored row with its name is kept as it is')
    const edited = kept.update(tag, { colour: 'grey' }).merge(tag, { slug: null })
    expect(plan(edited).steps).toMatchObject([
      { kind: 'upsert', by: ['name'], rows: [{ overwrite: ['slug', 'colour'] }] },
    ])
  })

  test('survives JSON as an action and in a stored session, and a move to another session', () => {
    const action = actions.upsert(tag, { name: 'a', uses: 1 }, byName)
    const session = createSession(schema).batch([JSON.parse(JSON.stringify(action))])
    expect(JSON.parse(serialize(session)).objects[0].state).toBe('pending upsert')
    expect(plan(deserialize(schema, serialize(session)))).toEqual(plan(session))
    expect(plan(createSession(schema).adopt(tag, session.expunge(tag)))).toEqual(plan(session))
    expect(plan(session).steps).toMatchObject([{ rows: [{ overwrite: ['uses'] }] }])
  })

  test('refuses the edits that depend on a row that it has not seen', () => {
    const post = ref('Post')
    const edits = [
      () => kept.update(tag, { name: 'b' }),
      () => kept.update(tag, { uses: increment() }),
      () => kept.update(tag, { notes: [] }),
      () => kept.add(post, { title: 'p' }).unlink(post, 'tags', tag),
      () => kept.merge(tag, { version: 1 }),
      () => kept.merge(tag, { uses: 2 }, { allow: { uses: true } }),
    ]
    expect(edits.map((edit) => refusal(edit).code)).toEqual(edits.map(() => 'not-persisted'))
  })

  test('refuses a list that leaves it out, and keeps what may be its row', () => {
    const shelves = defineSchema({
      Shelf: entity({
        id,
        books: hasMany('Book', { foreignKey: 'shelfId', cascade: ['all', 'delete-orphan'] }),
      }),
      Book: entity({ id, shelfId: integer(), isbn: word.unique() }),
    })
    const session = sessionWith(shelves, { Shelf: [{ id: 1, books: [{ id: 1, isbn: 'a' }] }] })
    const [shelf, book] = [session.readAll('Shelf')[0]!, session.readAll('Book')[0]!]
    const keepingFirst = (isbn: string) =>
      session.upsert('Book', { shelfId: 1, isbn }, { by: 'isbn' }).update(shelf, { books: [book] })
    expect(refusal(() => keepingFirst('a')).message).toContain('cannot be told from a member that stays')
    expect(plan(keepingFirst('b')).steps).toEqual([])
  })

  test('refuses a by that names no row', () => {
    const session = createSession(schema)
    const codes = [
      () => session.upsert('Tag', { name: 'a' }, { by: 'colour' }),
      () => session.upsert('Tag', { name: 'a' }, { onConflict: 'skip' as never }),
      () => session.upsert('Tag', { name: 'a', slug: null }, { by: 'slug' }),
      () => plan(session.upsert('Tag', { name: 'a' }, { by: 'slug' })),
      () => plan(session.upsert('Tag', { name: 'a' })),
    ].map((work) => refusal(work).code)
    expect(codes).toEqual([
      'invalid-option',
      'invalid-option',
      'invalid-value',
      'missing-value',
      'missing-value',
    ])
  })

  test('refuses to guess between an edit and an upsert of one value', () => {
    const stored = { id: 1, name: 'a', slug: null, colour: 'red', uses: 1, stamp: 1, version: 1 }
    const session = createSession(schema).merge(tag, stored, { load: false }).update(tag, { uses: 2 })
    expect(refusal(() => plan(session.upsert('Tag', { name: 'a', uses: 3 }, byName))).code).toBe(
      'identity-conflict',
    )
  })

  test('refuses to replace a row that a cascade would delete, or to guess a place in a list', () => {
    const lists = defineSchema({
      List: entity({
        id,
        items: hasMany('Item', {
          foreignKey: 'listId',
          position: 'place',
          cascade: ['all', 'delete-orphan'],
        }),
      }),
      Item: entity({
        id,
        listId: integer(),
        name: word.unique(),
        place: integer(),
        list: belongsTo('List', { foreignKey: 'listId' }),
      }),
    })
    const [list, item] = [ref('List'), ref('Item')]
    const stored = { id: 1, items: [{ id: 1, listId: 1, name: 'a', place: 0 }] }
    const session = createSession(lists).merge(list, stored, { load: false })
    const codes = [
      () => session.upsert(item, { name: 'a', listId: 1 }, byName).update(list, { items: [item] }),
      () => session.upsert(item, { name: 'a', listId: 1 }, byName),
      () => session.upsert('List', { id: 2, items: [{ name: 'b' }] }),
      () => session.upsert('List', { id: 2 }).add('Item', { name: 'b', listId: 2 }),
    ].map((edit) => refusal(() => plan(edit())).code)
    expect(codes).toEqual(['not-persisted', 'missing-value', 'unsupported', 'not-persisted'])
    expect(plan(session.upsert(item, { name: 'b', listId: 1 }, keep)).steps).toMatchObject([
      { rows: [{ values: { place: 1 }, overwrite: [] }] },
    ])
  })

  test('takes from outside only the columns that allow lists', () => {
    const options = { by: 'name', allow: { name: true, colour: true } } as const
    const upsert = (body: unknown) => createSession(schema).upsertAll('Tag', body, options)
    expect(plan(upsert([{ name: 'a', colour: 'b' }])).steps).toMatchObject([
      { rows: [{ overwrite: ['colour'] }] },
    ])
    for (const extra of [{ id: 1 }, { uses: 1 }, { posts: [] }])
      expect(refusal(() => upsert([{ name: 'a' }, { name: 'b', ...extra }]))).toMatchObject({
        code: 'not-allowed',
        path: `[1].${Object.keys(extra)[0]}`,
      })
  })
})
