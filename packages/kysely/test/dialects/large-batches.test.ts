import {
  belongsTo,
  createActions,
  createSession,
  defineSchema,
  entity,
  hasMany,
  integer,
  manyToMany,
  type Schema,
  text,
} from 'varve'
import { describe, expect, test } from 'vitest'
import { availableEngines, testDatabase, type TestDatabase } from '../../../../test/support/database.js'
import { insert, patch, range, rowsOf } from './support.js'

const posts = defineSchema({
  Post: entity('post', {
    id: integer().primaryKey().generated(),
    place: integer(),
    tags: manyToMany('Tag', { through: 'post_tag', ownKey: 'post_id', targetKey: 'tag_id' }),
  }),
  Tag: entity('tag', { id: integer().primaryKey() }),
})

function treeSchema(onDelete: 'no action' | 'cascade' | 'restrict', isGenerated = false) {
  return defineSchema({
    Node: entity('node', {
      id: isGenerated ? integer().primaryKey().generated() : integer().primaryKey(),
      parentId: integer().nullable(),
      parent: belongsTo('Node', { foreignKey: 'parentId', onDelete }),
      children: hasMany('Node', { inverse: 'parent', cascade: ['all'] }),
    }),
  }) as Schema
}

function chain(depth: number, keyAt: (level: number) => object) {
  return range(depth).reduceRight<object[]>(
    (children, level) => [{ ...keyAt(level), children }],
    [],
  )[0] as never
}

async function count({ query }: TestDatabase, from: string) {
  return Number((await query(`select count(*) as n from ${from}`))[0]!.n)
}

describe.each(availableEngines())('large batches on %s', (engine) => {
  // The others are slower, and get sizes that are still past their limits.
  const isFullSize = engine === 'postgres'
  const many = isFullSize ? 70_000 : 33_000

  test('more rows than a statement has parameters are inserted, and loaded again by their keys', async () => {
    const database = await testDatabase(posts, { engine })
    const session = await insert(
      database,
      posts,
      'Post',
      range(many).map((place) => ({ place })),
    )
    expect(session.readAll('Post').every((post) => post.id === post.place + 1)).toBe(true)
    expect(await count(database, 'post where id = place + 1')).toBe(many)
    await database.query('update post set place = -id')
    const [loaded, rows] = await database.db.load(session, session.readAll('Post'))
    await database.db.close(loaded)
    expect(rows.filter((post) => post.place === -post.id)).toHaveLength(many)
    expect(database.statements.length).toBeLessThan(200)
  })

  test.skipIf(engine === 'pglite')('40,000 join rows are written and removed', async () => {
    const database = await testDatabase(posts, { engine })
    const start = createSession(posts).addAll(
      'Tag',
      range(200).map((id) => ({ id })),
    )
    const tags = start.new
    const session = await database.db.flush(
      start.addAll('Post', range(200).map((place) => ({ place, tags })) as never),
    )
    const [counted, links] = await database.db.execute(session, (kysely) =>
      kysely.selectFrom('post_tag').selectAll().execute(),
    )
    expect(links).toHaveLength(40_000)
    await database.db.commit(counted.deleteAll(counted.readAll('Post')))
    expect(await count(database, 'post_tag')).toBe(0)
    expect(database.statements.length).toBeLessThan(200)
  })

  test('rows of many columns stay within the limit on parameters', async () => {
    const names = range(120).map((at) => `c${at}`)
    const schema = defineSchema({
      Wide: entity('wide', {
        a: integer().primaryKey(),
        b: text().primaryKey(),
        ...Object.fromEntries(names.map((name) => [name, integer()])),
      }),
    }) as Schema
    const database = await testDatabase(schema, { engine })
    const filled = (value: number) => Object.fromEntries(names.map((name) => [name, value]))
    await insert(
      database,
      schema,
      'Wide',
      range(300).map((a) => ({ a, b: 'b', ...filled(0) })),
    )
    await patch(database, schema, 'Wide', range(300).map(filled))
    expect(await rowsOf(database, schema, 'Wide')).toEqual(
      range(300).map((a) => ({ a, b: 'b', ...filled(a) })),
    )
  })

  test.each(['no action', 'cascade', 'restrict'] as const)(
    'a chain deeper than the limits on recursion is written and deleted, loaded or not, under ON DELETE %s',
    async (onDelete) => {
      const schema = treeSchema(onDelete)
      const database = await testDatabase(schema, { engine })
      const { db } = database
      // Neither rising nor falling keys give the order that the foreign key needs.
      const keyAt = (level: number) => ({ id: level % 2 === 0 ? level : -level })
      const added = await db.flush(createSession(schema).add('Node', chain(1500, keyAt)))
      await db.commit(added.deleteAll(added.identityMap))
      expect(await count(database, 'node')).toBe(0)

      await db.commit(
        createSession(schema)
          .add('Node', chain(1500, keyAt))
          .add('Node', { id: 9999 } as never),
      )
      const [loaded, root] = await db.get(createSession(schema), 'Node', 0 as never)
      const [held, leaf] = await db.get(loaded, 'Node', -1499 as never)
      expect((await db.commit(held.delete(root!))).wasDeleted(leaf!)).toBe(true)
      expect(await rowsOf(database, schema, 'Node')).toEqual([{ id: 9999, parentId: null }])
      if (engine !== 'sqlite' || onDelete !== 'restrict') expect(database.statements.length).toBeLessThan(60)
    },
  )

  test('a very deep chain with generated keys is added, merged and deleted in few statements', async () => {
    const depth = isFullSize ? 50_000 : 2500
    const schema = treeSchema('no action', true)
    const database = await testDatabase(schema, { engine })
    const { db } = database
    const actions = createActions(schema)
    await db.commit(
      createSession(schema).add(
        'Node',
        chain(depth, () => ({})),
      ),
    )
    expect(await count(database, 'node where parent_id = id - 1')).toBe(depth - 1)
    await db.transaction(schema, (store) =>
      store.dispatch(
        actions.merge(
          'Node',
          chain(depth + 1, (level) => (level < depth ? { id: level + 1 } : {})),
        ),
      ),
    )
    expect(await count(database, 'node where parent_id = id - 1')).toBe(depth)
    await db.transaction(schema, async (store) =>
      store.dispatch(actions.delete((await store.get('Node', 1 as never))!)),
    )
    expect(await count(database, 'node')).toBe(0)
    expect(database.statements.length).toBeLessThan(200)
  })

  test.each(['held and expired', 'never loaded'])(
    'a delete cascades up a very deep chain that is %s, in few statements',
    async (held) => {
      const depth = isFullSize ? 50_000 : 2500
      const schema = defineSchema({
        Revision: entity('revision', {
          id: integer().primaryKey(),
          baseId: integer().nullable().unique(),
          base: belongsTo('Revision', { foreignKey: 'baseId', cascade: ['all'] }),
        }),
      })
      const database = await testDatabase(schema, { engine })
      const rows = range(depth + 2).map((id) => ({ id, baseId: id > 0 && id < depth ? id - 1 : null }))
      const stored = await insert(database, schema, 'Revision', rows)
      const [session, last] = await database.db.get(
        held === 'never loaded' ? createSession(schema) : stored,
        'Revision',
        depth - 1,
      )
      await database.db.commit(session.delete(last!))
      expect(await database.query('select id from revision order by id')).toEqual([
        { id: depth },
        { id: depth + 1 },
      ])
      expect(database.statements.length).toBeLessThan(50)
    },
  )

  test('a delete cascades up a chain with a composite key, two links and a ring', async () => {
    const link = (foreignKey: string) =>
      belongsTo('Step', { foreignKey: ['plan', foreignKey], cascade: ['all'] })
    const schema = defineSchema({
      Step: entity('step', {
        plan: integer().primaryKey(),
        place: integer().primaryKey(),
        leftPlace: integer().nullable(),
        rightPlace: integer().nullable(),
        left: link('leftPlace'),
        right: link('rightPlace'),
      }),
    }) as Schema
    const database = await testDatabase(schema, { engine })
    const step = (plan: number, place: number) => ({
      plan,
      place,
      [place % 2 === 0 ? 'leftPlace' : 'rightPlace']: (place + 1) % 100,
    })
    await insert(
      database,
      schema,
      'Step',
      [1, 2].flatMap((plan) => range(100).map((place) => step(plan, place))),
    )
    const before = database.statements.length
    const [session, first] = await database.db.get(createSession(schema), 'Step', {
      plan: 1,
      place: 0,
    } as never)
    await database.db.commit(session.delete(first!))
    expect(database.statements.slice(before).filter((sql) => sql.includes('varve_tree'))).toHaveLength(1)
    expect(await count(database, 'step')).toBe(100)
    expect(await count(database, 'step where plan = 2')).toBe(100)
  })

  test.runIf(isFullSize)('200,000 new rows take one statement', async () => {
    const database = await testDatabase(posts, { engine })
    await insert(
      database,
      posts,
      'Post',
      range(200_000).map((place) => ({ place })),
    )
    expect(database.statements.filter((sql) => sql.includes('insert into'))).toHaveLength(1)
    expect(await count(database, 'post where id = place + 1')).toBe(200_000)
  })
})
