import {
  belongsTo,
  createSession,
  defineSchema,
  entity,
  hasMany,
  increment,
  integer,
  manyToMany,
  plan,
  ref,
  text,
} from 'varve'
import { describe, expect, test } from 'vitest'
import { availableEngines, testDatabase } from '../../../test/support/database.js'
import { refusal } from '../../../test/support/refusals.js'
import { openOn, stepsOf } from './harness.js'

const id = integer().primaryKey()

function harbour(
  link: { deferred?: boolean } = {},
  portCode: ReturnType<typeof text> = text().nullable() as never,
) {
  return defineSchema({
    Port: entity({
      code: text().primaryKey(),
      flag: text().defaultSql("'none'"),
      version: integer().version(),
      ships: hasMany('Ship', { inverse: 'port' }),
    }),
    Ship: entity({ id, portCode, port: belongsTo('Port', { foreignKey: 'portCode', ...link }) }),
  })
}

const PORTS = `insert into port values ('a', 'red', 1), ('b', 'blue', 4)`
const SHIPS = `insert into ship values (3, 'b')`

describe('a key that one row gives up and another takes', () => {
  test('keeps a child that moves to its new holder, though the column looks the same', async () => {
    const { store, actions, get, rows } = await openOn(harbour(), `${PORTS}; ${SHIPS}`)
    const [a, b, ship] = [await get('Port', 'a'), await get('Port', 'b'), await get('Ship', 3)]
    await store.dispatch(
      actions.batch([
        actions.update(b, { code: 'c' }),
        actions.update(a, { code: 'b' }),
        actions.link(a, 'ships', ship),
      ]),
    )
    await store.commit()
    expect(await rows('select flag from ship join port on code = port_code')).toEqual(['red'])
  })

  test.each([false, true])('is deleted and inserted where that works (deferred: %s)', async (deferred) => {
    const { store, actions, get, rows } = await openOn(harbour({ deferred }), `${PORTS}; ${SHIPS}`)
    const [b, ship] = [await get('Port', 'b'), await get('Ship', 3)]
    await store.dispatch(
      actions.batch([actions.delete(b), actions.add('Port', { code: 'b', ships: [ship] })]),
    )
    expect(stepsOf(await store.plan())).toEqual(expect.arrayContaining(['delete Port', 'insert Port']))
    await store.commit()
    expect(await rows('select flag from ship join port on code = port_code')).toEqual(['none'])
  })

  test.each(availableEngines())(
    'is updated in place where its children cannot be without it, on %s',
    async (engine) => {
      const schema = harbour({}, text())
      const { db, query } = await testDatabase(schema, { engine })
      for (const statement of [PORTS, SHIPS]) await query(statement)
      const [first, old] = await db.get(createSession(schema), 'Port', 'b')
      const [second, ship] = await db.get(first, 'Ship', 3)
      const port = ref('Port')
      const saved = await db.commit(second.delete(old!).add(port, { code: 'b', ships: [ship!] }))
      expect(saved.read(port)).toEqual({ code: 'b', flag: 'none', version: 5 })
      expect(saved.wasDeleted(old!)).toBe(true)
      expect(await query('select id, flag, version from ship join port on code = port_code')).toEqual([
        { id: 3, flag: 'none', version: 5 },
      ])
    },
  )

  const UNKNOWN = {
    'its value of': 'alter table port add column secret int',
    'its rows in':
      'create table berth (code varchar(255), foreign key (code) references port (code) on delete cascade)',
  }
  test.each(
    availableEngines().flatMap((engine) => Object.entries(UNKNOWN).map((each) => [engine, ...each] as const)),
  )(
    'is refused on %s where an update in place would keep %s something unknown',
    async (engine, kept, ddl) => {
      const schema = harbour({}, text())
      const { db, query } = await testDatabase(schema, { engine })
      const collation =
        engine === 'mysql'
          ? await query(
              `select collation_name as name from information_schema.columns where table_schema = database() and table_name = 'port' and column_name = 'code'`,
            )
          : []
      for (const statement of [
        PORTS,
        SHIPS,
        ddl.replace('(255)', collation[0] ? `(255) collate ${collation[0].name}` : '(255)'),
      ])
        await query(statement)
      const [first, old] = await db.get(createSession(schema), 'Port', 'b')
      const [second, ship] = await db.get(first, 'Ship', 3)
      await expect(
        db.commit(second.delete(old!).add(ref('Port'), { code: 'b', ships: [ship!] })),
      ).rejects.toMatchObject({
        code: 'dependency-cycle',
        message: expect.stringContaining(kept),
      })
    },
  )

  test('does not compare each value with every other that differs only by case', () => {
    const schema = defineSchema({ Code: entity({ id, code: text().unique() }) })
    const rowOf = (at: number) => ({
      id: at,
      code: at.toString(2).padStart(17, '0').replaceAll('0', 'a').replaceAll('1', 'A'),
    })
    const rows = (from: number) => Array.from({ length: 15_000 }, (_, at) => rowOf(from + at))
    const loaded = createSession(schema).mergeAll('Code', rows(0), { load: false })
    const emptied = loaded.deleteAll(rows(0).map((row) => loaded.lookUp('Code', row.id)!))
    expect(stepsOf(plan(emptied.addAll('Code', rows(15_000))))).toEqual(['insert Code', 'delete Code'])
  })

  test('takes a few steps for a long chain that is given new keys', () => {
    for (const onUpdate of ['cascade', 'no action'] as const) {
      const parentId = integer().nullable()
      const parent = belongsTo('Node', { foreignKey: 'parentId', onUpdate })
      const schema = defineSchema({
        Node: entity(
          { id, parentId, parent, kids: hasMany('Node', { inverse: 'parent' }), place: parentId },
          { unique: [{ columns: ['parentId', 'place'] }] },
        ),
      })
      const rows = Array.from({ length: 2000 }, (_, at) => ({
        id: at + 1,
        parentId: at || null,
        place: 1,
        kids: at < 1999 ? [{ id: at + 2 }] : [],
      }))
      const loaded = createSession(schema).mergeAll('Node', rows, { load: false })
      const moved = rows.reduce(
        (next, row) => next.update(loaded.lookUp('Node', row.id)!, { id: row.id + 5000 }),
        loaded,
      )
      expect(plan(moved).steps.length).toBeLessThan(80)
    }
  })

  test.each(['one flush', 'two flushes', 'three flushes'])(
    'goes on from the old counter, in %s',
    async (way) => {
      const { store, actions, get, rows } = await openOn(harbour(), PORTS)
      const [first, second] = [ref('Port'), ref('Port')]
      await store.dispatch(actions.delete(await get('Port', 'b')))
      if (way !== 'one flush') await store.flush()
      await store.dispatch(actions.add(first, { code: 'b' }))
      if (way === 'three flushes') {
        await store.flush()
        await store.dispatch(actions.delete(first))
        await store.flush()
        await store.dispatch(actions.add(second, { code: 'b' }))
      }
      await store.commit()
      expect(await rows(`select version from port where code = 'b'`)).toEqual([
        way === 'three flushes' ? '6' : '5',
      ])
    },
  )
})

test.each(['delete', 'move'])(
  'a row two composite keys below a renamed one is found for its %s',
  async (edit) => {
    const site = text().primaryKey()
    const schema = defineSchema({
      Site: entity({ site }),
      Room: entity({ site, room: id, at: belongsTo('Site', { foreignKey: 'site' }) }),
      Desk: entity({ site, room: id, desk: id, at: belongsTo('Room', { foreignKey: ['site', 'room'] }) }),
    })
    const { store, actions, get, rows } = await openOn(
      schema,
      `insert into site values ('a'); insert into room values ('a', 1), ('a', 2); insert into desk values ('a', 1, 1)`,
    )
    const [desk, room] = [
      await get('Desk', { site: 'a', room: 1, desk: 1 }),
      await get('Room', { site: 'a', room: 2 }),
    ]
    await store.dispatch(actions.update(await get('Site', 'a'), { site: 'b' }))
    await store.dispatch(edit === 'delete' ? actions.delete(desk) : actions.link(desk, 'at', room))
    await store.commit()
    expect(await rows('select * from desk')).toEqual(edit === 'delete' ? [] : ['b 2 1'])
  },
)

test('unique values that shift by increment() are written from the free end', async () => {
  const schema = defineSchema({ Item: entity({ id, position: integer().unique() }) })
  const { store, actions, rows } = await openOn(schema, 'insert into item values (1, 1), (2, 2), (3, 3)')
  for (const item of await store.find('Item'))
    await store.dispatch(actions.update(item, { position: increment() }))
  await store.commit()
  expect(await rows('select * from item')).toEqual(['1 2', '2 3', '3 4'])
})

test('a cycle advises only what the schema lacks', () => {
  const schema = defineSchema({
    Node: entity({
      id: id.generated(),
      nextId: integer(),
      next: belongsTo('Node', { foreignKey: 'nextId', deferred: true }),
    }),
  })
  const node = ref('Node')
  const { message } = refusal(() => plan(createSession(schema).add(node, {}).link(node, 'next', node)))
  expect(message).toContain('make Node.nextId nullable')
  expect(message).not.toContain('defer')
})

describe('deletes', () => {
  test('take the join rows of a set before its rows, though only the other side maps them', async () => {
    const schema = defineSchema({
      Album: entity({
        id,
        tracks: hasMany('Track', { foreignKey: 'albumId', cascade: ['all'] }),
        singles: manyToMany('Track', { through: 'single', ownKey: 'a', targetKey: 't' }),
      }),
      Track: entity({ id, albumId: integer() }),
    })
    const { store, actions, get, rows } = await openOn(
      schema,
      'insert into album values (1); insert into track values (1, 1); insert into single values (1, 1)',
    )
    await store.dispatch(actions.delete(await get('Album', 1)))
    await store.commit()
    expect(await rows('select id from track union all select a from single')).toEqual([])
  })

  test.each([false, true])(
    'of a NOT NULL ring leave the rest to ON DELETE CASCADE (stale: %s)',
    async (isStale) => {
      const pointingAt = (target: string) =>
        entity({
          id,
          toId: integer(),
          version: integer().version(),
          to: belongsTo(target, { foreignKey: 'toId', onDelete: 'cascade' }),
        })
      const schema = defineSchema({ A: pointingAt('B'), B: pointingAt('A') })
      const { store, actions, get, query, rows } = await openOn(
        schema,
        'with first as (insert into a values (1, 1, 1)) insert into b values (1, 1, 1)',
      )
      await store.dispatch(actions.deleteAll([await get('A', 1), await get('B', 1)]))
      for (const table of isStale ? ['a', 'b'] : []) {
        await query(`update ${table} set version = 2`)
        const attempt = store.flush({ recoverable: true })
        await expect(attempt).rejects.toMatchObject({ code: 'stale-data', entity: table.toUpperCase() })
        await query(`update ${table} set version = 1`)
      }
      await store.commit()
      expect(await rows('select id from a union all select id from b')).toEqual([])
    },
  )
})

describe("a version that the session's own delete has moved, by ON DELETE SET NULL", () => {
  const schema = defineSchema({
    Shelf: entity({ id }),
    Book: entity({
      id,
      title: text(),
      shelfId: integer().nullable(),
      version: integer().version('database'),
      shelf: belongsTo('Shelf', { foreignKey: 'shelfId', onDelete: 'set null' }),
    }),
  })
  const setUp = `
    create function bump() returns trigger language plpgsql as $$ begin new.version := old.version + 1; return new; end $$;
    create trigger bump before update on book for each row execute function bump();
    insert into shelf values (1); insert into book values (1, 'a', 1, 1)`

  test.each([false, true])('is no conflict, unless another has written too (%s)', async (isRaced) => {
    const { store, actions, get, query, rows } = await openOn(schema, setUp)
    const book = await get('Book', 1)
    if (isRaced) await query(`update book set title = 'theirs'`)
    await store.dispatch(actions.delete(await get('Shelf', 1)))
    await store.flush()
    await store.dispatch(actions.update(book, { title: 'ours' }))
    if (isRaced) await expect(store.commit()).rejects.toMatchObject({ code: 'stale-data' })
    else await store.commit()
    expect(await rows('select title, shelf_id from book')).toEqual([isRaced ? 'theirs 1' : 'ours null'])
  })
})

describe('a child outside the session that names a key', () => {
  const schema = defineSchema({
    Port: entity({ code: text().primaryKey(), ships: hasMany('Ship', { inverse: 'port' }) }),
    Ship: entity({ id, portCode: text(), port: belongsTo('Port', { foreignKey: 'portCode' }) }),
  })
  const ship = ref('Ship', 'left')
  const left = createSession(schema).add(ship, { id: 1, portCode: 'OSL' }).expunge(ship)

  test('is not inserted with a new parent that takes the key', async () => {
    expect(stepsOf(plan(left.add('Port', { code: 'OSL' })))).toEqual(['insert Port'])
    const { store, actions, rows } = await openOn(schema, "insert into port values ('OSL')")
    await store.savepoint()
    await store.dispatch(actions.add('Ship', { id: 1, portCode: 'OSL' }))
    await store.flush()
    await store.rollbackSavepoint()
    await store.execute((kysely) => kysely.deleteFrom('port').execute())
    await store.dispatch(actions.add('Port', { code: 'OSL' }))
    await store.commit()
    expect(await rows('select * from ship')).toEqual([])
  })

  test('belongs to that parent once it is added again', () => {
    const session = left.add(ref('Port', 'new'), { code: 'OSL' }).add(ship)
    expect(session.read(ref('Port', 'new'), { ships: true }).ships).toMatchObject([{ id: 1 }])
    expect(stepsOf(plan(session))).toEqual(['insert Port', 'insert Ship'])
  })
})
