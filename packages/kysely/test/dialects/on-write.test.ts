import {
  belongsTo,
  changesOf,
  createActions,
  createSession,
  databaseNow,
  defineSchema,
  deserialize,
  entity,
  explain,
  hasMany,
  integer,
  invert,
  manyToMany,
  plan,
  ref,
  serialize,
  text,
  timestamptz,
} from 'varve'
import { describe, expect, test } from 'vitest'
import { availableEngines, testDatabase } from '../../../../test/support/database.js'
import { failureOf, refusal } from '../../../../test/support/refusals.js'
import { replayed } from './replayed.js'

const id = integer().primaryKey()
const LONG_AGO = '2001-01-01T00:00:00Z'

function wiki(stamp: () => unknown) {
  return defineSchema({
    Folder: entity({ id, pages: hasMany('Page', { inverse: 'folder' }) }),
    Page: entity({
      id,
      folderId: integer().nullable(),
      title: text({ length: 9 }).nullable().unique(),
      at: timestamptz().onWrite(databaseNow()),
      stamp: integer().onWrite(stamp as () => number),
      folder: belongsTo('Folder', { foreignKey: 'folderId' }),
    }),
  })
}

function counter(count = 0) {
  return () => ++count
}

describe.each(availableEngines())('onWrite on %s', (engine) => {
  async function open() {
    const schema = wiki(counter())
    const { db } = await testDatabase(schema, { engine })
    const pages = ['a', 'b', 'c'].map((title, at) => ({ id: at + 1, title, at: LONG_AGO, stamp: 0 }))
    await db.transaction(schema, (store) => store.add('Folder', { id: 1, pages }))
    const stamps = () =>
      db.transaction(schema, async (store) =>
        (await store.find('Page', { orderBy: 'id' })).map(({ at, stamp }) => [at > '2020', stamp]),
      )
    return { schema, db, stamps }
  }

  test('sets each insert and each update that changes something, unless given', async () => {
    const { schema, db, stamps } = await open()
    const seen = await replayed(schema as never, db, (db) =>
      db.transaction(schema, async (store) => {
        const [a, b, c] = await store.find('Page', { orderBy: 'id' })
        await store.merge('Page', { ...a!, title: 'x' })
        await store.update(b!, { title: 'b' })
        await store.update(c!, { title: 'z', at: c!.at })
        await store.addAll('Page', [{ id: 4 }, { id: 5, stamp: 50 }])
        await store.flush()
        return (await store.find('Page', { orderBy: 'id' })).map(({ at, stamp }) => [at > '2020', stamp])
      }),
    )
    expect(await stamps()).toEqual(seen)
    expect(seen.map(([isNew]) => isNew)).toEqual([true, false, false, true, true])
    expect(seen.map(([, stamp]) => stamp).sort()).toEqual([0, 1, 2, 3, 50])
  })

  test('sets the children that a delete releases, loaded or not', async () => {
    const { schema, db, stamps } = await open()
    await db.transaction(schema, async (store) => store.delete(await store.getOrThrow('Folder', 1)))
    expect(await stamps()).toEqual([1, 2, 3].map((stamp) => [true, stamp]))
  })

  test('sets a row once though a swap writes it twice, and shows in the change set', async () => {
    const { schema, db, stamps } = await open()
    const changes = await db.transaction(createSession(schema, { trackChanges: true }), async (store) => {
      const [a, b] = await store.find('Page', { orderBy: 'id' })
      await Promise.all([store.update(a!, { title: 'b' }), store.update(b!, { title: 'a' })])
      return changesOf(await store.flush())
    })
    const stored = (await stamps()).map(([, stamp]) => stamp)
    expect(stored.toSorted()).toEqual([0, 1, 2])
    expect(changes.rows.map(({ after }) => after!['stamp'])).toEqual(stored.slice(0, 2))
    await db.transaction(schema, (store) =>
      store.dispatch(createActions(schema).applyChanges(invert(changes))),
    )
    expect((await stamps()).map(([, stamp]) => stamp).sort()).toEqual([0, 3, 4])
  })
})

describe('onWrite', () => {
  const page = ref('Page', 'new')

  test('leaves planning pure, and a new object to be set again after a rollback', async () => {
    const schema = wiki(counter())
    const session = deserialize(schema, serialize(createSession(schema).add(page, { id: 1 })))
    expect(explain(plan(session), { values: true })).toContain('at = <now>, stamp = <onWrite>')
    const { db } = await testDatabase(schema)
    const flushed = await db.flush(session)
    expect(flushed.read(page).stamp).toBe(1)
    const again = await db.commit((await db.rollback(flushed)).add(page))
    expect(again.read(page).stamp).toBe(2)
    expect(
      (await db.commit(again.makeTransient(page).update(page, { id: 2 }).add(page))).read(page).stamp,
    ).toBe(3)
  })

  test.each([undefined, null, 'a', Promise.resolve(1)])(
    'refuses the result %s before any write',
    async (result) => {
      const schema = wiki(() => result)
      const { db, statements } = await testDatabase(schema)
      const error = await failureOf(
        db.commit(createSession(schema).add('Folder', { id: 1, pages: [{ id: 1 }] })),
      )
      expect(error).toMatchObject({ code: 'invalid-value', entity: 'Page', attribute: 'stamp' })
      expect(statements.filter((text) => text.includes('insert'))).toEqual([])
    },
  )

  test('is refused where it cannot hold', () => {
    const next = counter()
    for (const value of [
      text().onWrite(databaseNow() as never),
      text().onWrite(undefined as never),
      id.onWrite(next),
      integer().default(1).onWrite(next),
      integer().onWrite(next).version(),
    ])
      expect(refusal(() => defineSchema({ Cell: entity({ id, value }) })).code).toBe('invalid-schema')
  })
})

describe('readBack', () => {
  const TRIGGERS = {
    postgres: [
      'create function lower_it() returns trigger language plpgsql as $$ begin new.name := lower(new.name); return new; end $$',
      'create trigger lowers before insert or update on tag for each row execute function lower_it()',
    ],
    sqlite: ['insert', 'update'].map(
      (verb) =>
        `create trigger on_${verb} after ${verb} on tag begin update tag set name = lower(name) where rowid = new.rowid; end`,
    ),
    mysql: ['insert', 'update'].map(
      (verb) => `create trigger on_${verb} before ${verb} on tag for each row set new.name = lower(new.name)`,
    ),
  }
  async function open(schema: never, engine: keyof typeof TRIGGERS) {
    const database = await testDatabase(schema, { engine })
    for (const statement of TRIGGERS[engine]) await database.query(statement)
    return database
  }
  const engines = availableEngines().filter((engine) => engine !== 'pglite')
  const name = text({ length: 9 }).readBack()

  test.each(engines)('shows what a trigger made of a value on %s', async (engine) => {
    const schema = defineSchema({ Tag: entity({ id, name }) })
    const { db } = await open(schema as never, engine)
    const names = await replayed(schema as never, db, (db) =>
      db.transaction(schema, async (store) => {
        const tags = await store.addAll('Tag', [
          { id: 1, name: 'A' },
          { id: 2, name: 'B' },
        ])
        const namesNow = async () => (await store.flush(), tags.map((tag) => store.getState().read(tag).name))
        const inserted = await namesNow()
        for (const [at, tag] of tags.entries()) await store.update(tag, { name: `N${at}` })
        return [inserted, await namesNow(), (await store.plan()).steps]
      }),
    )
    expect(names).toEqual([['a', 'b'], ['n0', 'n1'], []])
  })

  test('gives back what was written, and not its rewrite, when the write is taken back', async () => {
    const schema = defineSchema({ Tag: entity({ id, name }) })
    const { db } = await open(schema as never, 'postgres')
    const [tag, other] = [ref('Tag', 'a'), ref('Tag', 'b')]
    let session = await db.flush(
      createSession(schema).add(tag, { id: 1, name: 'A' }).add(other, { id: 2, name: 'B' }),
    )
    session = await db.flush(session.update(tag, { name: 'C' }).update(other, { id: 3 }))
    session = await db.rollback(session)
    expect([session.read(tag).name, session.read(other).name]).toEqual(['C', 'B'])
    session = await db.commit(session.add(tag))
    session = await db.close(await db.flush(session.update(tag, { name: 'D' })))
    expect(session.read(tag).name).toBe('D')
  })

  test('is refused in a change set, whose values a trigger has seen already', async () => {
    const schema = defineSchema({ Tag: entity({ id, name }) })
    const { db } = await open(schema as never, 'postgres')
    const tag = ref('Tag', 'a')
    const added = await db.commit(
      createSession(schema, { trackChanges: true }).add(tag, { id: 1, name: 'A' }),
    )
    const renamed = await db.commit(added.update(tag, { name: 'B' }))
    const undo = (session: typeof added) =>
      db.dispatch(createSession(schema), createActions(schema).applyChanges(invert(changesOf(session))))
    expect((await failureOf(undo(renamed))).code).toBe('unsupported')
    expect((await failureOf(undo(await db.commit(renamed.delete(tag))))).code).toBe('unsupported')
  })

  const keyed = defineSchema({
    Tag: entity({
      name: name.primaryKey(),
      parentName: text({ length: 9 }).nullable(),
      children: hasMany('Tag', { foreignKey: 'parentName' }),
      posts: manyToMany('Post', { through: 'post_tag', ownKey: 'tag_name', targetKey: 'post_id' }),
    }),
    Post: entity({ id }),
  })

  test.each(engines)('hands a rewritten key to the rows that refer to it on %s', async (engine) => {
    const { db, query } = await open(keyed as never, engine)
    const seen = await replayed(keyed as never, db, (db) =>
      db.transaction(keyed, async (store) => {
        await store.addAll('Tag', [{ name: 'Named', parentName: 'Top' }, { name: 'plain' }])
        const top = await store.add('Tag', {
          name: 'Top',
          children: [{ name: 'Low', posts: [{ id: 1 }] }],
          posts: [{ id: 2 }],
        })
        const { name, children } = await store.read(top, { children: true })
        return [
          name,
          children.map((each) => `${each.name} ${each.parentName}`).sort(),
          await store.get('Tag', 'top'),
        ]
      }),
    )
    expect(seen).toEqual(['top', ['low top', 'named top'], { name: 'top', parentName: null }])
    expect(await query('select * from post_tag order by post_id')).toEqual([
      { tag_name: 'low', post_id: 1 },
      { tag_name: 'top', post_id: 2 },
    ])
    const made = ref('Tag', 'made')
    const undone = await db.rollback(
      await db.flush(createSession(keyed).add(made, { name: 'Up', children: [{ name: 'Down' }] })),
    )
    expect(undone.read(made, { children: true })).toMatchObject({
      name: 'Up',
      children: [{ name: 'Down', parentName: 'Up' }],
    })
    const rekeyed = db.transaction(keyed, async (store) =>
      store.update(await store.getOrThrow('Tag', 'low'), { name: 'L' }),
    )
    expect((await failureOf(rekeyed)).code).toBe('unsupported')
  })
})
