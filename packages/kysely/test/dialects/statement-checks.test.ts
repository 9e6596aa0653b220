// On PostgreSQL: rows that pass a check only together, and rows that get the right values only one by one.
import { createSession, defineSchema, entity, hasMany, integer, manyToMany } from 'varve'
import { describe, expect, test } from 'vitest'
import { testDatabase, type TestDatabase } from '../../../../test/support/database.js'
import { failureOf } from '../../../../test/support/refusals.js'
import { insert, patch, range } from './support.js'

const id = integer().primaryKey()
const lines = defineSchema({ Line: entity('line', { id, n: integer().nullable() }) })
const TABLE = 'create table line (id int primary key, n int)'
const BALANCE = `if (select sum(n) from line) <> 0 then raise 'unbalanced'; end if`

function trigger(name: string, when: string, body: string, each = 'row', table = 'line') {
  return `create function ${name}() returns trigger language plpgsql as $$ begin ${body}; return coalesce(new, old); end $$;
    create trigger ${name} ${when} on ${table} for each ${each} execute function ${name}()`
}

async function open(...ddl: string[]) {
  const database = await testDatabase()
  await database.query(ddl.join(';'))
  return database
}

async function values({ query }: TestDatabase, from = 'line order by id') {
  return (await query(`select n from ${from}`)).map(({ n }) => n)
}

const numbered = (amounts: readonly (number | null)[]) => amounts.map((n, at) => ({ id: at + 1, n }))

describe('rows that pass only together', () => {
  test.each([
    `${TABLE}; alter table line add exclude using gist (int4range(n, n + 1) with &&) deferrable`,
    `${TABLE}; alter table line add g int generated always as (n * 2) stored unique deferrable`,
    `${TABLE} partition by range (id); create table part partition of line default; alter table part add unique (n) deferrable`,
    `${TABLE}; alter table line add g int unique deferrable; ${trigger('derive', 'before insert or update', 'new.g := new.n')}`,
  ])('swap under a constraint that does not name their column (%#)', async (ddl) => {
    const database = await open(
      ddl,
      'insert into line values (1, 1), (2, 2)',
      trigger('touch', 'before update', 'null'),
    )
    await patch(database, lines, 'Line', [{ n: 2 }, { n: 1 }])
    expect(await values(database)).toEqual([2, 1])
    expect((await failureOf(patch(database, lines, 'Line', [{ n: 7 }, { n: 7 }]))).code).toMatch(/violation/)
  })

  test('refer to each other behind a view', async () => {
    const database = await open(
      'create table base (id int primary key, other int references base)',
      'create view line as select id, other as n from base',
    )
    const session = await insert(database, lines, 'Line', numbered([2, 1]))
    expect(await values(database)).toEqual([2, 1])
    await database.db.commit(session.deleteAll(session.readAll('Line')))
    expect(await values(database)).toEqual([])
  })

  const events = 'after insert or update or delete'
  describe.each([
    ['row', trigger('balance', events, BALANCE)],
    ['statement', trigger('balance', events, BALANCE, 'statement')],
    [
      'constraint',
      trigger('balance', events, BALANCE).replace('create trigger', 'create constraint trigger'),
    ],
  ])('under a %s trigger', (_, balance) => {
    test.each([[[5, -5]], [[1, 2, 3, 4, -10]]])('balance: %j', async (amounts) => {
      const database = await open(
        TABLE,
        'create table log (n int)',
        balance,
        trigger('audit', events, 'insert into log values (1)'),
        trigger('touch', 'before insert or update', 'null'),
      )
      const error = await failureOf(insert(database, lines, 'Line', numbered([...amounts, 1])))
      expect(error.message).toContain('unbalanced')
      await insert(database, lines, 'Line', numbered(amounts))
      const doubled = amounts.map((n) => n * 2)
      const session = await patch(
        database,
        lines,
        'Line',
        doubled.map((n) => ({ n })),
      )
      expect(await values(database)).toEqual(doubled)
      await database.db.commit(session.deleteAll(session.readAll('Line')))
      expect(await values(database, 'log')).toHaveLength(amounts.length * 3)
    })
  })

  test('are deleted as a set', async () => {
    const schema = defineSchema({
      Entry: entity('entry', { id, lines: hasMany('Line', { foreignKey: 'entryId', cascade: ['all'] }) }),
      Line: entity('line', { id, entryId: integer(), n: integer() }),
    })
    const database = await testDatabase(schema)
    await insert(database, schema, 'Entry', [{ id: 1, lines: numbered([5, -5]) }])
    await database.query(trigger('balance', events, BALANCE))
    const [session, entry] = await database.db.get(createSession(schema), 'Entry', 1)
    await database.db.commit(session.delete(entry!))
    expect(await values(database)).toEqual([])
  })

  test('are linked and unlinked', async () => {
    const schema = defineSchema({
      Entry: entity('entry', {
        id,
        tags: manyToMany('Tag', { through: 'line', ownKey: 'id', targetKey: 'n' }),
      }),
      Tag: entity('tag', { id }),
    })
    const database = await testDatabase(schema)
    await database.query(trigger('balance', events, BALANCE))
    const session = await insert(database, schema, 'Entry', [{ id: 1, tags: [{ id: 5 }, { id: -5 }] }])
    expect(await values(database, 'line order by n')).toEqual([-5, 5])
    const [entry] = session.readAll('Entry')
    await database.db.commit(
      session.readAll('Tag').reduce((next, tag) => next.unlink(entry!, 'tags', tag), session),
    )
    expect(await values(database)).toEqual([])
  })

  test('do not include those that a BEFORE trigger refuses one by one', async () => {
    const database = await open(
      TABLE,
      'create table stock (n int); insert into stock values (5)',
      trigger(
        'enough',
        'before insert',
        `if new.n > (select n from stock) then raise unique_violation; end if`,
      ),
      trigger('take', 'after insert', 'update stock set n = n - new.n'),
    )
    expect((await failureOf(insert(database, lines, 'Line', numbered([4, 4])))).code).toBe('unique-violation')
  })
})

test('a statement trigger beside a row trigger fires once for new rows', async () => {
  const database = await open(
    TABLE,
    'create table log (n int)',
    trigger('audit', 'after insert', 'null'),
    trigger('note', 'after insert', 'insert into log select count(*) from line', 'statement'),
  )
  await insert(database, lines, 'Line', numbered([1, 2]))
  expect(await values(database, 'log')).toEqual([2])
})

describe('a trigger that changes the version of later rows', () => {
  const schema = defineSchema({
    Line: entity('line', { id, n: integer(), v: integer().version('database') }),
  })
  const ddl = `${TABLE}; alter table line add v int default 1; insert into line values (1, 1), (2, 2), (3, 3)`

  test('does not make their delete stale, though another transaction does', async () => {
    const database = await open(
      ddl,
      trigger('renumber', 'after delete', 'update line set n = n - 1, v = v + 1 where n > old.n'),
    )
    const [session, rows] = await database.db.find(createSession(schema), 'Line', { limit: 2 })
    await database.query('update line set v = 9 where id = 2')
    expect(await failureOf(database.db.commit(session.deleteAll(rows)))).toMatchObject({
      code: 'stale-data',
      key: [2],
    })
    await database.query('update line set v = 1')
    await database.db.commit(session.deleteAll(rows))
    expect(await values(database)).toEqual([1])
  })

  test('nor their update', async () => {
    const database = await open(
      ddl,
      trigger('bump', 'after update of n', 'update line set v = v + 1 where id > new.id'),
    )
    await patch(database, schema, 'Line', [{ n: 7 }, { n: 8 }, { n: 9 }])
    expect(await values(database)).toEqual([7, 8, 9])
  })
})

describe('a value from a function that reads its table', () => {
  const schema = defineSchema({ Line: entity('line', { id, n: integer().defaultSql('0') }) })
  const next = (volatility: string) =>
    `create function nx() returns int language plpgsql ${volatility} as $$ begin return (select coalesce(max(n), 0) + 1 from line); end $$`
  const rows = range(5).map((key) => ({ id: key }))

  test.each([
    `${next('stable')}; ${TABLE}; alter table line alter n set default nx()`,
    `${next('stable')}; create domain serial_no int default nx(); create table line (id int primary key, n serial_no)`,
    `${next('volatile')}; ${TABLE}; alter table line alter n set default nx()`,
    `${next('stable')}; ${TABLE}; ${trigger('give', 'before insert', 'new.n := coalesce(new.n, nx())')}; alter function give stable`,
  ])('counts the earlier rows (%#)', async (ddl) => {
    const database = await open(ddl)
    await insert(database, schema, 'Line', rows)
    await insert(database, schema, 'Line', [{ id: 5 }, { id: 6, n: 20 }, { id: 7 }])
    expect(await values(database)).toEqual([1, 2, 3, 4, 5, 6, 20, 21])
  })

  test('is not looked for in built-in and compiled functions', async () => {
    const database = await open(
      `create function clock() returns timestamptz language internal stable as 'now'`,
      'create table line (id int primary key, n serial, a timestamptz default now(), b uuid default gen_random_uuid(), c timestamptz default clock())',
    )
    expect(await database.during(() => insert(database, schema, 'Line', rows))).toHaveLength(
      ['begin', 'insert', 'commit'].length,
    )
  })
})
