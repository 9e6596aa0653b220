import { belongsTo, createSession, defineSchema, entity, hasMany, integer, plan, ref, text } from 'varve'
import { describe, expect, test } from 'vitest'
import { refusal } from '../../../test/support/refusals.js'
import { actions, openBookshop } from './bookshop.js'
import { openOn, stepsOf } from './harness.js'

const id = integer().primaryKey().generated()
const owned = ['all', 'delete-orphan'] as const

describe('a delete', () => {
  test('goes last, unless a new row needs its unique value or its key', async () => {
    const { store, get, rows } = await openBookshop()
    const deleted = await store.dispatch(actions.delete(await get('Tag', 2, { books: true })))
    expect(stepsOf(plan(deleted.add('Tag', { name: 'other' })))).toEqual(['insert Tag', 'delete Tag'])
    expect(stepsOf(plan(deleted.add('Tag', { name: 'b' })))).toEqual(['delete Tag', 'insert Tag'])
    await store.dispatch(actions.add('Tag', { id: 2, name: 'again' }))
    await store.commit()
    expect(await rows('select * from tag')).toEqual(['1 a', '2 again'])
  })

  describe.each([true, false])('with the rows around it loaded: %s', (loaded) => {
    const include = loaded ? { books: { reviews: true, tags: true } as const } : {}

    test.each([{ id: 1 }, { email: 'ada@example.com' }])(
      'that goes first for %j takes its cascade along, and spares what moves',
      async (same) => {
        const { store, get, rows } = await openBookshop()
        const [ada, b] = [await get('Author', 1, include), await get('Book', 2)]
        await store.dispatch(actions.batch([actions.delete(ada), actions.update(b, { authorId: 2 })]))
        await store.dispatch(
          actions.add('Author', { ...same, name: 'New', books: [{ title: 'N', isbn: 'i1' }] }),
        )
        await store.commit()
        expect(await rows('select name, isbn from author join book on author_id = author.id')).toEqual([
          'Bob i2',
          'Bob i3',
          'New i1',
        ])
      },
    )

    test('frees a unique value that a row of its cascade holds', async () => {
      const { store, get, rows } = await openBookshop()
      const [ada, c] = [await get('Author', 1, include), await get('Book', 3)]
      await store.dispatch(
        actions.batch([
          actions.delete(ada),
          actions.update(c, { isbn: 'i1' }),
          actions.add('Book', { title: 'N', isbn: 'i2', authorId: 2 }),
        ]),
      )
      await store.commit()
      expect(await rows('select title, isbn from book')).toEqual(['C i1', 'N i2'])
    })

    test('of a row whose key a new one takes releases only the old children and join rows', async () => {
      const { store, get, rows } = await openBookshop()
      const around = loaded ? { books: true as const } : {}
      const [press, tag, a, b] = [
        await get('Publisher', 1, around),
        await get('Tag', 1, around),
        await get('Book', 1),
        await get('Book', 2),
      ]
      await store.dispatch(actions.deleteAll([press, tag]))
      await store.dispatch(actions.add('Publisher', { id: 1, name: 'New', books: [b] }))
      await store.dispatch(actions.add('Tag', { id: 1, name: 'new', books: [a, b] }))
      await store.commit()
      expect(
        await rows('select id, publisher_id, tag_id from book left join book_tag on book_id = id'),
      ).toEqual(['1 null 1', '2 1 1', '3 null null'])
    })

    test("frees a unique value that the database's ON DELETE frees", async () => {
      const schema = defineSchema({
        Team: entity({
          id,
          members: hasMany('Member', {
            foreignKey: 'teamId',
            cascade: owned,
            passiveDeletes: true,
            onDelete: 'cascade',
          }),
        }),
        Member: entity({ id, teamId: integer(), email: text().unique() }),
      })
      const { store, actions, get, rows } = await openOn(
        schema,
        `insert into team values (1), (2); insert into member values (9, 1, 'e')`,
      )
      await store.dispatch(actions.delete(await get('Team', 1, loaded ? { members: true } : {})))
      await store.dispatch(actions.add('Member', { teamId: 2, email: 'e' }))
      await store.commit()
      expect(await rows('select team_id, email from member')).toEqual(['2 e'])
    })
  })

  test('of children that refer to each other follows the stored foreign keys, not the edited ones', async () => {
    const schema = defineSchema({
      Thread: entity({ id, posts: hasMany('Post', { foreignKey: 'threadId', cascade: owned }) }),
      Post: entity({
        id,
        threadId: integer(),
        replyToId: integer().nullable(),
        replyTo: belongsTo('Post', { foreignKey: 'replyToId', onDelete: 'restrict' }),
      }),
    })
    const { store, actions, get, rows } = await openOn(
      schema,
      'insert into thread values (1), (2); insert into post values (1, 1, null), (2, 1, 1), (3, 1, 2), (4, 2, 5), (5, 2, 4)',
    )
    const [first, second, top, last] = [
      await get('Thread', 1),
      await get('Thread', 2),
      await get('Post', 1),
      await get('Post', 3),
    ]
    await store.dispatch(
      actions.batch([
        actions.update(last, { replyToId: null }),
        actions.update(top, { replyToId: 3 }),
        actions.deleteAll([first, second]),
      ]),
    )
    await store.commit()
    expect(await rows('select id from post')).toEqual([])
  })

  test('of two rows is not stale because ON DELETE CASCADE of one reaches the other', async () => {
    const schema = defineSchema({
      Node: entity({
        id,
        name: text().unique(),
        parentId: integer().nullable(),
        parent: belongsTo('Node', { foreignKey: 'parentId', onDelete: 'cascade' }),
      }),
    })
    const { store, actions, get, rows } = await openOn(
      schema,
      `insert into node values (11, 'top', null), (12, 'middle', 11), (13, 'leaf', 12)`,
    )
    await store.dispatch(actions.deleteAll([await get('Node', 11), await get('Node', 13)]))
    await store.dispatch(actions.add('Node', { name: 'top' }))
    await store.commit()
    expect(await rows('select name from node')).toEqual(['top'])
  })
})

describe('unique values', () => {
  const open = async (
    position: ReturnType<typeof integer> | ReturnType<ReturnType<typeof integer>['nullable']>,
    count = 3,
  ) => {
    const schema = defineSchema({ Item: entity({ id, position, version: integer().version() }) })
    const opened = await openOn(schema, `insert into item select n, n, 1 from generate_series(1, ${count}) n`)
    const items = await opened.store.find('Item')
    const move = (to: (position: number) => number) =>
      opened.store.dispatch(
        opened.actions.batch(
          items.map((item) => opened.actions.update(item, { position: to(item.position!) })),
        ),
      )
    return { ...opened, move }
  }

  test.each([1, -1])('that shift by %i are written from the free end', async (by) => {
    const { store, move, rows } = await open(integer().unique(), 50)
    await move((position) => position + by)
    await store.commit()
    expect(await rows('select distinct position - id as shift, version from item')).toEqual([`${by} 2`])
  })

  test.each([
    ['deferrable', integer().unique({ deferrable: true })],
    ['nullable', integer().nullable().unique()],
  ])('rotate when the column is %s, and each version counts once', async (_, position) => {
    const { store, move, rows } = await open(position)
    await move((position) => (position % 3) + 1)
    await store.commit()
    expect(await rows('select * from item')).toEqual(['1 2 2', '2 3 2', '3 1 2'])
  })

  test('that cannot be swapped are a planning error that names the rows and the constraint', async () => {
    const { move } = await open(integer().unique({ name: 'one_place' }), 2)
    const session = await move((position) => 3 - position)
    const error = refusal(() => plan(session))
    expect(error).toMatchObject({ code: 'dependency-cycle', constraint: 'one_place' })
    for (const part of ['Item 1', 'Item 2', 'one_place']) expect(error.message).toContain(part)
  })

  test('that are NULL or yet to be generated order nothing', () => {
    const schema = defineSchema({
      Item: entity({ id, code: text().nullable().unique(), token: text().defaultSql('random()').unique() }),
    })
    const held = createSession(schema).mergeAll(
      'Item',
      [1, 2].map((id) => ({ id, code: null, token: `t${id}` })),
      { load: false },
    )
    const session = held
      .delete(held.lookUp('Item', 1)!)
      .update(held.lookUp('Item', 2)!, { code: 'c' })
      .addAll('Item', [{}, {}])
    expect(stepsOf(plan(session))).toEqual(['update Item', 'insert Item', 'delete Item'])
  })

  test('over a foreign key and a position move with their rows to a new parent', async () => {
    const schema = defineSchema({
      List: entity({ id, items: hasMany('Item', { foreignKey: 'listId', cascade: owned }) }),
      Item: entity(
        { id, listId: integer(), position: integer() },
        { unique: [{ columns: ['listId', 'position'] }] },
      ),
    })
    const { store, actions, rows } = await openOn(
      schema,
      'insert into list default values; insert into item values (11, 1, 1), (12, 1, 2), (13, 1, 3)',
    )
    await store.dispatch(
      actions.mergeAll('List', [
        { id: 1, items: [{ id: 12, position: 1 }, { position: 2 }, { position: 3 }] },
        { items: [{ id: 11 }] },
      ]),
    )
    await store.commit()
    expect(await rows('select list_id, position, id > 10 from item')).toEqual([
      '1 1 true',
      '1 2 false',
      '1 3 false',
      '2 1 true',
    ])
  })

  test('of an expired row are read before the order is decided', async () => {
    const { store, get, query, rows } = await openBookshop()
    const tag = await get('Tag', 2)
    await store.commit()
    await query(`update tag set name = 'taken' where id = 2`)
    await store.dispatch(actions.batch([actions.delete(tag), actions.add('Tag', { name: 'taken' })]))
    await store.commit()
    expect(await rows('select * from tag')).toEqual(['1 a', '3 taken'])
  })

  test('that an unloaded, surviving row holds are a typed violation', async () => {
    const { store } = await openBookshop()
    await store.dispatch(actions.add('Tag', { name: 'a' }))
    await expect(store.flush()).rejects.toMatchObject({
      code: 'unique-violation',
      entity: 'Tag',
      constraint: 'tag_name_key',
    })
  })
})

describe('cycles of new rows', () => {
  const ring = (
    nextId: ReturnType<typeof integer> | ReturnType<ReturnType<typeof integer>['nullable']>,
    deferred = false,
  ) =>
    defineSchema({
      Node: entity({
        id,
        version: integer().version(),
        nextId,
        next: belongsTo('Node', { foreignKey: 'nextId', deferred }),
      }),
    })
  const [a, b, self] = [ref('Node', 'a'), ref('Node', 'b'), ref('Node', 'self')]

  test('with generated keys are inserted and then completed', async () => {
    const schema = ring(integer().nullable())
    const { db, rows } = await openOn(schema)
    const session = createSession(schema)
      .add(a, {})
      .add(b, { next: a })
      .link(a, 'next', b)
      .add(self, {})
      .link(self, 'next', self)
    const done = await db.commit(session)
    expect([a, b, self].map((node) => done.read(node).nextId)).toEqual(
      [b, a, self].map((node) => done.read(node).id),
    )
    expect(await rows('select id, version, next_id from node')).toEqual(
      [a, b, self].map((node) => Object.values(done.read(node)).join(' ')).sort(),
    )
  })

  test.each([true, false])('with given keys and NOT NULL are written (deferred: %s)', async (deferred) => {
    const schema = ring(integer(), deferred)
    const { db, rows } = await openOn(schema)
    await db.commit(
      createSession(schema).addAll('Node', [
        { id: 1, nextId: 2 },
        { id: 2, nextId: 1 },
        { id: 3, nextId: 3 },
      ]),
    )
    expect(await rows('select id, next_id from node')).toEqual(['1 2', '2 1', '3 3'])
  })

  test('with generated keys and NOT NULL get an error that shows the cycle', () => {
    const error = refusal(() =>
      plan(createSession(ring(integer())).add(a, {}).add(b, { next: a }).link(a, 'next', b)),
    )
    expect(error.code).toBe('dependency-cycle')
    expect(error.message).toContain('insert Node:a waits for insert Node:b (Node.nextId)')
    expect(error.message).toContain('insert Node:b waits for insert Node:a (Node.nextId)')
  })
})

describe('a trigger that keeps a total on the parent', () => {
  const schema = defineSchema({
    Cart: entity({
      id,
      name: text(),
      total: integer().readOnly().defaultSql('0'),
      lines: hasMany('Line', { foreignKey: 'cartId', cascade: owned }),
    }),
    Line: entity({ id, cartId: integer(), amount: integer() }),
  })
  const setUp = `
    create function total() returns trigger language plpgsql as $$ begin
      update cart set total = (select coalesce(sum(amount), 0) from line where cart_id = cart.id);
      return null;
    end $$;
    create trigger total after insert or update or delete on line for each row execute function total();
    insert into cart (name) values ('c'); insert into line (cart_id, amount) values (1, 5)`

  test('is not overwritten by an update of the parent, and does not upset the row counts of a delete', async () => {
    const { store, actions, rows, get } = await openOn(schema, setUp)
    await store.dispatch(
      actions.merge('Cart', { id: 1, name: 'd', total: 5, lines: [{ amount: 1 }, { amount: 2 }] }),
    )
    await store.commit()
    expect(await store.get('Cart', 1)).toEqual({ id: 1, name: 'd', total: 3 })
    await store.dispatch(actions.delete(await get('Cart', 1, { lines: true })))
    await store.commit()
    expect(await rows('select id from cart')).toEqual([])
  })
})

test('a parent can be deleted though a trigger on its children changes its version, which is still checked', async () => {
  const schema = defineSchema({
    Cart: entity({
      id,
      xmin: text().sqlType('xid').version('database'),
      lines: hasMany('Line', { foreignKey: 'cartId', cascade: owned }),
    }),
    Line: entity({ id, cartId: integer() }),
  })
  const { store, actions, get, query, rows } = await openOn(
    schema,
    `create function touch() returns trigger language plpgsql as $$ begin update cart set id = id; return null; end $$;
     create trigger touch after delete on line for each row execute function touch();
     insert into cart values (1); insert into line values (1, 1)`,
  )
  await store.dispatch(actions.delete(await get('Cart', 1)))
  await query('update cart set id = id')
  await expect(store.commit()).rejects.toMatchObject({ code: 'stale-data' })
  await store.rollback()
  await store.dispatch(actions.delete(await get('Cart', 1)))
  await store.commit()
  expect(await rows('select id from cart')).toEqual([])
})

test('a way around a cycle that leads into a dead end is given up for another', async () => {
  const key = integer().primaryKey()
  const link = { onDelete: 'cascade', onUpdate: 'cascade', deferred: true } as const
  const schema = defineSchema({
    Hall: entity({ id: key, shelves: hasMany('Shelf', { foreignKey: 'hallId', cascade: owned }) }),
    Shelf: entity({ hallId: key, id: key, hall: belongsTo('Hall', { foreignKey: 'hallId', ...link }) }),
    Tray: entity({
      hallId: key,
      shelfId: key,
      id: key,
      shelf: belongsTo('Shelf', { foreignKey: ['hallId', 'shelfId'], ...link }),
    }),
  })
  const { store, actions, get, rows } = await openOn(
    schema,
    'insert into hall values (3); insert into shelf values (3, 1), (3, 2); insert into tray values (3, 2, 1)',
  )
  const hall = await get('Hall', 3, { shelves: true })
  const tray = await get('Tray', { hallId: 3, shelfId: 2, id: 1 })
  // The hall's new key passes its first shelf through the key that the new shelf takes.
  await store.dispatch(
    actions.batch([
      actions.update(hall, { id: 1 }),
      actions.delete(await get('Shelf', { hallId: 3, id: 2 })),
      actions.update(await get('Shelf', { hallId: 3, id: 1 }), { id: 4 }),
    ]),
  )
  await store.update(tray, { shelf: await store.add('Shelf', { id: 1, hall }) })
  await store.commit()
  expect(await rows('select * from shelf')).toEqual(['1 1', '1 4'])
  expect(await rows('select * from tray')).toEqual(['1 1 1'])
})

test('a row that is left to ON DELETE CASCADE still goes if its parent gets a new key without it', async () => {
  const key = integer().primaryKey()
  const cascading = { onDelete: 'cascade', onUpdate: 'no action' } as const
  const schema = defineSchema({
    Hall: entity({ id: key }),
    Shelf: entity({
      hallId: key,
      id: key,
      hall: belongsTo('Hall', { foreignKey: 'hallId', onUpdate: 'cascade' }),
    }),
    Tray: entity({
      id: key,
      hallId: integer(),
      shelfId: integer(),
      shelf: belongsTo('Shelf', { foreignKey: ['hallId', 'shelfId'], ...cascading, deferred: true }),
    }),
    Label: entity({
      id: key,
      trayId: integer(),
      hallId: integer(),
      tray: belongsTo('Tray', { foreignKey: 'trayId', ...cascading }),
      hall: belongsTo('Hall', { foreignKey: 'hallId', onUpdate: 'no action' }),
    }),
  })
  const { store, get, rows } = await openOn(
    schema,
    `insert into hall values (3); insert into shelf values (3, 1);
     insert into tray values (1, 3, 1); insert into label values (1, 1, 3)`,
  )
  await get('Label', 1, { hall: true, tray: { shelf: true } })
  await store.delete(await get('Shelf', { hallId: 3, id: 1 }))
  await store.update(await get('Hall', 3), { id: 2 })
  await store.commit()
  expect(await rows('select id from hall')).toEqual(['2'])
  expect(await rows('select id from tray union all select id from label')).toEqual([])
})

test('a new row can refer to itself by a key that a new parent gives it', async () => {
  const schema = defineSchema({
    Site: entity({ id }),
    Page: entity({
      siteId: integer().primaryKey(),
      id: integer().primaryKey(),
      homeId: integer(),
      site: belongsTo('Site', { foreignKey: 'siteId' }),
      home: belongsTo('Page', { foreignKey: ['siteId', 'homeId'] }),
    }),
  })
  const { store, rows } = await openOn(schema, 'select 1')
  const page = await store.add('Page', { id: 7, site: {} })
  await store.update(page, { home: page })
  await store.commit()
  expect(await rows('select * from page')).toEqual(['1 7 7'])
})

test('a row waits to take a unique value that a cascade has yet to pass through', async () => {
  const key = integer().primaryKey()
  const foreignKey = ['hallId', 'parentId'] as const
  const schema = defineSchema({
    Box: entity(
      {
        hallId: key,
        id: key,
        code: integer(),
        parentId: integer(),
        parent: belongsTo('Box', { foreignKey, onDelete: 'cascade', onUpdate: 'cascade' }),
        children: hasMany('Box', { inverse: 'parent', cascade: ['all'] }),
      },
      { unique: [{ columns: ['hallId', 'code'] }] },
    ),
  })
  const { store, get, rows } = await openOn(
    schema,
    'insert into box values (1, 3, 3, 3), (2, 2, 2, 1), (2, 1, 1, 2)',
  )
  const box = (hallId: number, id: number) => get('Box', { hallId, id }, { children: true })
  const [root, moved, going] = [await box(1, 3), await box(2, 1), await box(2, 2)]
  await store.update(moved, { parent: root })
  await store.update(root, { code: 2 })
  await store.delete(going)
  expect(stepsOf(await store.plan())).toEqual(['update Box', 'delete Box', 'update Box'])
  await store.commit()
  expect(await rows('select * from box')).toEqual(['1 1 1 3', '1 3 2 3'])
})
