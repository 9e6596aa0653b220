import {
  belongsTo,
  bigint,
  createActions,
  createSession,
  databaseNow,
  date,
  defineSchema,
  entity,
  float,
  hasMany,
  increment,
  integer,
  manyToMany,
  numeric,
  ref,
  type Schema,
  text,
  timestamp,
  timestamptz,
  uuid,
} from 'varve'
import { describe, expect, test } from 'vitest'
import { availableEngines, testDatabase } from '../../../../test/support/database.js'
import { failureOf } from '../../../../test/support/refusals.js'
import { insert, isPostgres, patch, range, rowsOf, shuffling } from './support.js'

const shop = defineSchema({
  Author: entity('author', {
    id: integer().primaryKey().generated(),
    name: text(),
    rank: integer().nullable().defaultSql('7'),
    books: hasMany('Book', { inverse: 'author', cascade: ['all'] }),
    tags: manyToMany('Tag', { through: 'author_tag', ownKey: 'author_id', targetKey: 'tag_id' }),
  }),
  Book: entity('book', {
    id: bigint().primaryKey().generated(),
    title: text(),
    authorId: integer(),
    author: belongsTo('Author', { foreignKey: 'authorId' }),
  }),
  Tag: entity('tag', { id: integer().primaryKey() }),
})

const accounts = defineSchema({
  Account: entity('account', {
    id: integer().primaryKey(),
    balance: integer(),
    version: integer().version(),
  }),
  Note: entity('note', { id: integer().primaryKey(), body: text() }),
})

describe.each(availableEngines())('batches on %s', (engine) => {
  test('generated keys and defaults reach the right objects when the driver shuffles its rows', async () => {
    const { db, query } = await testDatabase(shop, { engine, wrap: shuffling })
    const authors = range(9).map((at) => ({
      name: `a${at}`,
      books: [{ title: `a${at}` }],
      ...(at % 3 === 0 ? { rank: at } : {}),
    }))
    const session = await db.commit(createSession(shop).addAll('Author', authors))
    const held = await query(
      'select a.id, name, a.rank, title from author a join book b on b.author_id = a.id',
    )
    expect(held).toHaveLength(9)
    for (const { id, name, rank } of session.readAll('Author'))
      expect(held).toContainEqual({ id, name, rank, title: name })

    const [loaded, rows] = await db.find(createSession(shop), 'Author')
    const raised = await db.commit(
      rows.reduce((next, row) => next.update(row, { rank: increment(row.id * 100) }), loaded),
    )
    for (const row of rows) expect(raised.read(row).rank).toBe(row.rank! + row.id * 100)
  })

  test('rows with and without a key share a flush, and 0 is a key', async () => {
    const database = await testDatabase(shop, { engine })
    const given = [{ name: 'a' }, { id: 500, name: 'b' }, { name: 'c' }, { id: 0, name: 'd' }, { name: 'e' }]
    const session = await insert(database, shop, 'Author', given)
    const rows = await rowsOf(database, shop, 'Author')
    expect(rows).toEqual(expect.arrayContaining(session.readAll('Author')))
    expect(rows).toEqual(expect.arrayContaining(given.map((each) => expect.objectContaining(each))))
  })

  test('rows that give no column at all each get a key', async () => {
    const schema = defineSchema({ Ticket: entity('ticket', { id: integer().primaryKey().generated() }) })
    const session = await insert(await testDatabase(schema, { engine }), schema, 'Ticket', [{}, {}, {}])
    expect(session.readAll('Ticket')).toEqual([{ id: 1 }, { id: 2 }, { id: 3 }])
  })

  test.skipIf(engine === 'mysql')('generated uuid keys reach the right objects', async () => {
    const schema = defineSchema({
      Token: entity('token', { id: uuid().primaryKey().generated(), place: integer() }),
    })
    const database = await testDatabase(schema, { engine, wrap: shuffling })
    const session = await insert(
      database,
      schema,
      'Token',
      range(30).map((place) => ({ place })),
    )
    expect(await rowsOf(database, schema, 'Token')).toEqual(expect.arrayContaining(session.readAll('Token')))
    expect(database.statements.filter((sql) => sql.includes('insert into'))).toHaveLength(1)
  })

  test('an omitted column takes its default, and a null stays NULL', async () => {
    const database = await testDatabase(shop, { engine })
    const session = await insert(database, shop, 'Author', [
      { name: 'a' },
      { name: 'b', rank: null },
      { name: 'c', rank: 1 },
      { name: 'd' },
    ])
    expect(session.readAll('Author').map((each) => each.rank)).toEqual([7, null, 1, 7])
    expect(
      (await database.query('select a.rank from author a order by name')).map(({ rank }) => rank),
    ).toEqual([7, null, 1, 7])
  })

  test('rows in hundreds of shapes each get their own defaults', async () => {
    const names = range(8).map((at) => `c${at}`)
    const columns = Object.fromEntries(names.map((name) => [name, integer().defaultSql('-1')]))
    const schema = defineSchema({
      Wide: entity('wide', { id: integer().primaryKey().generated(), place: integer(), ...columns }),
    }) as Schema
    const database = await testDatabase(schema, { engine })
    const given = range(256).map((place) => ({
      place,
      ...Object.fromEntries(names.filter((_, bit) => (place >> bit) & 1).map((name) => [name, place])),
    }))
    const read = (await insert(database, schema, 'Wide', given)).readAll('Wide')
    expect(read).toMatchObject(
      given.map((row) => ({ ...Object.fromEntries(names.map((name) => [name, -1])), ...row })),
    )
    expect(await rowsOf(database, schema, 'Wide')).toEqual(expect.arrayContaining(read))
  })

  test.skipIf(engine === 'sqlite')(
    'text that is too long for the column is an error, for one row and for many',
    async () => {
      const schema = defineSchema({
        Cell: entity('cell', { id: integer().primaryKey(), value: text().sqlType('varchar(8)') }),
      })
      const database = await testDatabase(schema, { engine })
      await insert(
        database,
        schema,
        'Cell',
        [1, 2].map((id) => ({ id, value: 'short' })),
      )
      const long = { value: 'confidential' }
      const errors = [
        await failureOf(insert(database, schema, 'Cell', [{ id: 3, ...long }])),
        await failureOf(
          insert(database, schema, 'Cell', [
            { id: 3, value: '' },
            { id: 4, ...long },
          ]),
        ),
        await failureOf(patch(database, schema, 'Cell', [long])),
        await failureOf(patch(database, schema, 'Cell', [{ value: '' }, long])),
      ]
      for (const { message } of errors) expect(message).toMatch(/too long/)
      expect(await database.query('select value from cell')).toEqual([{ value: 'short' }, { value: 'short' }])
    },
  )

  test.each([1, 3, 700])('among %i rows, the stale one is named and nothing is written', async (count) => {
    const database = await testDatabase(accounts, { engine })
    const { db, query } = database
    const start = createSession(accounts, { expireOnCommit: false })
      .addAll(
        'Account',
        range(count).map((id) => ({ id, balance: 0 })),
      )
      .addAll(
        'Note',
        range(count).map((id) => ({ id, body: '' })),
      )
    const session = await db.commit(start)
    const stale = Math.floor(count * 0.9)
    await query(`update account set version = 2 where id = ${stale}`)
    await query(`delete from note where id = ${stale}`)
    const [held, notes] = [session.readAll('Account'), session.readAll('Note')]
    const attempts = [
      ['Account', held.reduce((next, row) => next.update(row, { balance: 1 }), session)],
      ['Account', session.deleteAll(held)],
      ['Note', notes.reduce((next, row) => next.update(row, { body: 'x' }), session)],
      ['Note', session.deleteAll(notes)],
    ] as const
    for (const [name, attempt] of attempts)
      expect(await failureOf(db.commit(attempt))).toMatchObject({
        code: 'stale-data',
        entity: name,
        key: [stale],
      })
    expect(await query('select id from account where balance = 0')).toHaveLength(count)
    expect(await query("select id from note where body = ''")).toHaveLength(count - 1)
  })

  test('each row of one update sets, adds to or keeps a column, exactly', async () => {
    const schema = defineSchema({
      Cell: entity('cell', {
        id: integer().primaryKey(),
        small: integer().nullable(),
        big: bigint(),
        money: numeric({ precision: 30, scale: 2 }),
        real: float(),
      }),
    })
    const database = await testDatabase(schema, { engine })
    const start = { small: 1, big: 9007199254740992n, money: '12345678901234567890.10', real: 0.1 }
    await insert(database, schema, 'Cell', [
      ...range(3).map((id) => ({ id, ...start })),
      { id: 3, ...start, small: null, money: '0.10' },
    ])
    const session = await patch(database, schema, 'Cell', [
      { small: increment(-3), big: increment(1), money: increment('0.01'), real: increment(0.2) },
      { small: 5, money: '1' },
      { big: 9007199254740995n },
      { small: increment(), money: increment('0.20') },
    ])
    const expected = [
      { id: 0, small: -2, big: 9007199254740993n, money: '12345678901234567890.11', real: 0.1 + 0.2 },
      { id: 1, ...start, small: 5, money: '1.00' },
      { id: 2, ...start, big: 9007199254740995n },
      { id: 3, ...start, small: null, money: '0.30' },
    ]
    expect(session.readAll('Cell')).toEqual(expected)
    expect(await rowsOf(database, schema, 'Cell')).toEqual(expected)

    for (const overflow of [
      { big: increment(2n ** 63n - 1n) },
      { money: increment('9'.repeat(28)) },
      { small: increment(-(2 ** 31)) },
    ])
      await failureOf(patch(database, schema, 'Cell', [overflow]))
    expect(await rowsOf(database, schema, 'Cell')).toEqual(expected)
  })

  test("the database's clock mixes with given values in inserts and updates", async () => {
    const schema = defineSchema({
      Event: entity('event', {
        id: integer().primaryKey(),
        day: date(),
        local: timestamp(),
        at: timestamptz(),
      }),
    })
    const database = await testDatabase(schema, { engine })
    const now = { day: databaseNow(), local: databaseNow(), at: databaseNow() }
    const old = { day: '2001-01-01', local: '2001-01-01T00:00:00', at: '2001-01-01T00:00:00Z' }
    const expectNowIn = async (rows: readonly { day: string; local: string; at: string }[], id: number) => {
      expect(rows).toEqual(await rowsOf(database, schema, 'Event'))
      expect(rows[1 - id]).toEqual({ id: 1 - id, ...old })
      expect(Math.abs(Date.parse(rows[id]!.at) - Date.now())).toBeLessThan(600_000)
      expect(rows[id]!.local.slice(0, 10)).toBe(rows[id]!.day)
      expect(rows[id]!.day).not.toBe(old.day)
    }
    await expectNowIn(
      (
        await insert(database, schema, 'Event', [
          { id: 0, ...now },
          { id: 1, ...old },
        ])
      ).readAll('Event'),
      0,
    )
    await expectNowIn((await patch(database, schema, 'Event', [old, now])).readAll('Event'), 1)
  })

  test('computed columns and what triggers write are read back', async () => {
    const schema = defineSchema({
      Item: entity('item', {
        id: integer().primaryKey().generated(),
        price: integer(),
        twice: integer().computed('price * 2'),
        revision: integer().version('database').defaultSql('0'),
      }),
    })
    const database = await testDatabase(schema, { engine, wrap: shuffling })
    const triggers = isPostgres(engine)
      ? [
          'create function revise() returns trigger language plpgsql as $$ begin new.revision = new.revision + new.price; return new; end $$',
          'create trigger revise before insert or update on item for each row execute function revise()',
        ]
      : ['insert', 'update'].map((verb) =>
          engine === 'mysql'
            ? `create trigger on_${verb} before ${verb} on item for each row set new.revision = new.revision + new.price`
            : `create trigger on_${verb} after ${verb === 'update' ? 'update of price' : verb} on item begin update item set revision = revision + price where id = new.id; end`,
        )
    for (const trigger of triggers) await database.query(trigger)
    const added = await database.db.flush(
      createSession(schema).addAll(
        'Item',
        [1, 2, 3].map((price) => ({ price })),
      ),
    )
    expect(added.readAll('Item')).toEqual(
      [1, 2, 3].map((price) => ({ id: price, price, twice: 2 * price, revision: price })),
    )
    const changed = await database.db.commit(
      added.readAll('Item').reduce((next, row) => next.update(row, { price: row.id * 10 }), added),
    )
    expect(changed.readAll('Item')).toEqual(
      [1, 2, 3].map((id) => ({ id, price: 10 * id, twice: 20 * id, revision: 11 * id })),
    )
  })

  test('several rows change their composite keys in one flush, and their children follow', async () => {
    const schema = defineSchema({
      Shelf: entity('shelf', {
        room: text().primaryKey(),
        place: integer().primaryKey(),
        label: text(),
        size: integer(),
        boxes: hasMany('Box', { inverse: 'shelf' }),
      }),
      Box: entity('box', {
        id: integer().primaryKey(),
        room: text(),
        place: integer(),
        shelf: belongsTo('Shelf', { foreignKey: ['room', 'place'] }),
      }),
    })
    const database = await testDatabase(schema, { engine })
    await insert(
      database,
      schema,
      'Shelf',
      range(2).map((id) => ({ room: 'x', place: id, label: '', size: id, boxes: [{ id }] })),
    )
    await patch(database, schema, 'Shelf', [
      { place: 5, label: 'a', size: increment(10) },
      { place: 6, label: 'b' },
    ])
    await patch(database, schema, 'Shelf', [
      { room: 'y', place: 7 },
      { room: 'z', place: 8 },
    ])
    expect(await rowsOf(database, schema, 'Shelf')).toEqual([
      { room: 'y', place: 7, label: 'a', size: 10 },
      { room: 'z', place: 8, label: 'b', size: 1 },
    ])
    expect(await rowsOf(database, schema, 'Box')).toEqual([
      { id: 0, room: 'y', place: 7 },
      { id: 1, room: 'z', place: 8 },
    ])
  })

  test('a link that may be there already is written once', async () => {
    const { db, query } = await testDatabase(shop, { engine })
    const ada = ref('Author')
    await db.commit(
      createSession(shop)
        .add(ada, { name: 'Ada', tags: [{ id: 0 }] })
        .addAll(
          'Tag',
          range(600).map((at) => ({ id: at + 1 })),
        ),
    )
    const [withTags, tags] = await db.find(createSession(shop), 'Tag')
    const [loaded, author] = await db.get(withTags, 'Author', 1)
    await db.commit(tags.reduce((next, tag) => next.link(author!, 'tags', tag), loaded))
    expect(await query('select tag_id from author_tag')).toHaveLength(601)
  })

  test('violations are typed, name their subject and quote no value', async () => {
    const schema = defineSchema({
      User: entity('person', {
        id: integer().primaryKey(),
        email: text().unique(),
        age: integer().nullable(),
        name: text().nullable(),
        bossId: integer().nullable(),
      }),
    })
    const database = await testDatabase(undefined, { engine })
    await database.query(`create table person (id integer primary key, email varchar(50), age integer, name text not null, boss_id integer,
      constraint person_email_key unique (email), constraint adult check (age > 17), foreign key (boss_id) references person (id))`)
    await insert(database, schema, 'User', [{ id: 1, email: "secret' for key 'x", name: '' }])
    const cases = [
      [
        { email: "secret' for key 'x" },
        { code: 'unique-violation', constraint: 'person_email_key', attribute: 'email' },
      ],
      [{ id: 1 }, { code: 'unique-violation' }],
      [{ name: null }, { code: 'not-null-violation', attribute: 'name' }],
      [{ age: 3 }, { code: 'check-violation', constraint: 'adult' }],
      [{ bossId: 9 }, { code: 'foreign-key-violation' }],
    ] as const
    for (const [fault, expected] of cases) {
      const error = await failureOf(
        insert(database, schema, 'User', [{ id: 2, email: 'secret', name: '', ...fault }]),
      )
      expect(error).toMatchObject({ entity: 'User', ...expected })
      expect(error.message).not.toContain('secret')
    }
  })

  test('rows can be locked, and paged without a limit', async () => {
    const database = await testDatabase(accounts, { engine })
    await insert(
      database,
      accounts,
      'Note',
      range(3).map((id) => ({ id, body: '' })),
    )
    for (const lock of ['update', 'share'] as const) {
      for (const onLocked of engine === 'sqlite' ? (['wait'] as const) : (['wait', 'fail', 'skip'] as const))
        expect(
          await database.db.transaction(accounts, (store) =>
            store.find('Note', { lock, onLocked, offset: 2 }),
          ),
        ).toEqual([{ id: 2, body: '' }])
    }
  })

  test('no row with long text is lost between statements', async () => {
    const database = await testDatabase(accounts, { engine })
    const rows = range(30).map((id) => ({ id, body: `${id}'`.padEnd(300_000, 'é') }))
    await database.db.transaction(accounts, (store) =>
      store.dispatch(createActions(accounts).addAll('Note', rows)),
    )
    expect(await rowsOf(database, accounts, 'Note')).toEqual(rows)
  })
})
