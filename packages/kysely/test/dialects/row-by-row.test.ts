// Tables that can tell a batch from its rows. test/laws/batching searches their combinations.
import { Kysely, MysqlDialect, sql } from 'kysely'
import { createPool } from 'mysql2'
import {
  array,
  belongsTo,
  bigint,
  createSession,
  defineSchema,
  entity,
  hasMany,
  integer,
  json,
  manyToMany,
  type Schema,
  text,
} from 'varve'
import { connect, createTables } from 'varve/kysely'
import { describe, expect, onTestFinished, test } from 'vitest'
import { availableEngines, testDatabase, type TestDatabase } from '../../../../test/support/database.js'
import { failureOf } from '../../../../test/support/refusals.js'
import { SAMPLES } from './samples.js'
import { cellSchema, expectRoundTrip, insert, patch, range } from './support.js'

const id = integer().primaryKey()
const cells = defineSchema({
  Cell: entity('cell', { id: id.generated(), a: integer().nullable(), b: integer().nullable() }),
})
const likes = defineSchema({
  Member: entity('member', {
    id,
    tags: manyToMany('Tag', { through: 'liking', ownKey: 'member_id', targetKey: 'tag' }),
  }),
  Tag: entity('tag', { name: text().primaryKey() }),
})
const family = defineSchema({
  Parent: entity('parent', { id, children: hasMany('Child', { foreignKey: 'parentId', cascade: ['all'] }) }),
  Child: entity('child', { id, parentId: integer() }),
})

async function run({ query }: TestDatabase, ...statements: string[]) {
  for (const statement of statements) await query(statement)
}

async function column({ query }: TestDatabase, select: string) {
  return (await query(select)).map((row) => Object.values(row).join(' '))
}

/** On PostgreSQL. */
function trigger(when: string, table: string, body: string) {
  const row = when.includes('delete') ? 'old' : 'new'
  return `create function watch() returns trigger language plpgsql as $$ begin ${body}; return ${row}; end $$;
    create trigger watch ${when} on ${table} for each row execute function watch()`
}

describe('rows one by one on PostgreSQL', () => {
  test('thousands of rows under a trigger take a few round trips', async () => {
    const database = await testDatabase(cells)
    await run(
      database,
      'create table log (seq serial, id int)',
      trigger(
        'after insert or update or delete',
        'cell',
        'insert into log (id) values (coalesce(new.id, old.id))',
      ),
    )
    const statements = await database.during(async () => {
      await insert(
        database,
        cells,
        'Cell',
        range(2000).map((a) => ({ a })),
      )
      const session = await patch(
        database,
        cells,
        'Cell',
        range(2000).map((at) => (at % 2 ? { a: -1 } : { b: -1 })),
      )
      await database.db.commit(session.deleteAll(session.readAll('Cell')))
    })
    expect(statements.length).toBeLessThan(30)
    expect(await column(database, 'select count(*) from log where id = (seq - 1) % 2000 + 1')).toEqual([
      '6000',
    ])
  })

  test('one row and a plain bulk insert are one statement each, and so is a link after the first', async () => {
    const database = await testDatabase(likes)
    const add = (key: number) =>
      database.db.commit(
        createSession(likes).add('Member', { id: key, tags: [{ name: `a${key}` }, { name: `b${key}` }] }),
      )
    await add(1)
    expect(await database.during(() => add(2))).toHaveLength(
      ['begin', 'member', 'tag', 'liking', 'commit'].length,
    )
  })

  test('keys reach their rows after a table becomes a view whose rule inserts in another order', async () => {
    const database = await testDatabase(cells)
    const rows = range(50).map((at) => ({ a: 50 - at }))
    await insert(database, cells, 'Cell', rows)
    await run(
      database,
      'truncate cell; alter table cell rename to cell_row; create view cell as select * from cell_row',
      `create rule ins as on insert to cell do instead
        insert into cell_row (a) select n from generate_series(1, 5000) n where n = new.a order by n returning *`,
    )
    const session = await insert(database, cells, 'Cell', rows)
    expect(await database.query('select * from cell order by id')).toEqual(session.readAll('Cell'))
  })

  test('a trigger on a partition counts, and names stay names in the loop', async () => {
    const schema = defineSchema({
      Odd: entity('a"$varve$\\', { id, found: integer().defaultSql('1'), label: text() }),
    })
    const database = await testDatabase()
    await run(
      database,
      `create table "a""$varve$\\" (id int primary key, found int default 1, label text) partition by range (id);
      create table part partition of "a""$varve$\\" default; create table log (n int)`,
      trigger('after insert', 'part', 'insert into log select count(*) from part'),
    )
    const rows = range(5).map((key) => ({ id: key, label: `'"\\$1 $varve$` }))
    const session = await insert(database, schema, 'Odd', rows)
    expect(session.readAll('Odd')).toEqual(rows.map((row) => ({ ...row, found: 1 })))
    expect(await column(database, 'select label from part')).toEqual(rows.map(({ label }) => label))
    expect(await column(database, 'select n from log order by n')).toEqual(['1', '2', '3', '4', '5'])
  })

  test('values of every type pass through the loop unchanged', async () => {
    const database = await testDatabase()
    for (const [type, values] of Object.values(SAMPLES)) {
      for (const [each, some] of [
        [type, values],
        [array(type as never), [values, []]],
      ] as const) {
        await createTables(database.kysely, cellSchema(each))
        await run(database, trigger('after insert or update', 'cell', 'null'))
        await expectRoundTrip(database, cellSchema(each), [...some, ...some, ...some])
        await run(database, 'drop table cell; drop function watch')
      }
    }
  })

  test('the first rule on a join table that is in use fails one flush at most', async () => {
    const database = await testDatabase(likes)
    const add = (key: number) =>
      database.db.commit(createSession(likes).add('Member', { id: key, tags: [{ name: `${key}` }] }))
    await add(1)
    await run(
      database,
      'create table log (id int); create rule log as on insert to liking do also insert into log values (new.member_id)',
    )
    await add(2).catch(() => add(2))
    expect(await column(database, 'select id from log')).toEqual(['2'])
  })

  test.each([1, 5])(
    'a rule that turns DELETE into UPDATE still checks the version of %i rows',
    async (count) => {
      const schema = defineSchema({ Memo: entity('memo', { id, version: integer().version() }) })
      const database = await testDatabase()
      await run(
        database,
        `create table memo_row (id int primary key, version int, gone boolean default false);
      create view memo as select id, version from memo_row where not gone;
      create rule soft as on delete to memo do instead update memo_row set gone = true where id = old.id`,
      )
      const session = await database.db.commit(
        createSession(schema, { expireOnCommit: false }).addAll(
          'Memo',
          range(count).map((key) => ({ id: key })),
        ),
      )
      const deleted = session.deleteAll(session.readAll('Memo'))
      await run(database, 'update memo set version = 2 where id = 0')
      expect(await failureOf(database.db.commit(deleted))).toMatchObject({ code: 'stale-data', key: [0] })
      await run(database, 'update memo set version = 1')
      await database.db.commit(deleted)
      expect(await column(database, 'select count(*) from memo_row where gone')).toEqual([`${count}`])
    },
  )

  test('rows that change different columns swap a deferrable value, and fire only their own triggers', async () => {
    const schema = defineSchema({
      Cell: entity('cell', { id, place: integer().unique({ deferrable: true }), a: integer(), b: integer() }),
    })
    const database = await testDatabase()
    await run(
      database,
      'create table cell (id int primary key, place int unique deferrable initially immediate, a int, b int)',
      'insert into cell values (1, 1, 0, 0), (2, 2, 0, 0)',
      trigger('before update of a', 'cell', 'new.a := new.a + 100'),
    )
    await patch(database, schema, 'Cell', [
      { place: 2, a: 1 },
      { place: 1, b: 1 },
    ])
    expect(await column(database, 'select * from cell order by id')).toEqual(['1 2 101 0', '2 1 0 1'])
  })

  test.each([false, true])(
    'a ring over a NOT NULL reference is inserted and deleted (with triggers: %s)',
    async (watched) => {
      const schema = defineSchema({
        Node: entity('node', {
          id,
          nextId: integer(),
          a: integer().defaultSql('0'),
          next: belongsTo('Node', { foreignKey: 'nextId' }),
        }),
      })
      const database = await testDatabase(schema)
      if (watched) await run(database, trigger('after insert or delete', 'node', 'null'))
      const ring = range(5).map((key) => ({ id: key, nextId: (key + 1) % 5, ...(key % 2 && { a: 1 }) }))
      const session = await insert(database, schema, 'Node', ring)
      await database.db.commit(session.deleteAll(session.readAll('Node')))
      expect(await column(database, 'select id from node')).toEqual([])
    },
  )

  test('rows that refer to each other unknown to the schema are still written together', async () => {
    const database = await testDatabase(cells)
    await run(
      database,
      'alter table cell add foreign key (a) references cell',
      trigger('after insert or delete', 'cell', 'null'),
    )
    const session = await insert(database, cells, 'Cell', [
      { id: 1, a: 2 },
      { id: 2, a: 1 },
    ])
    await database.db.commit(session.deleteAll(session.readAll('Cell')))
    expect(await column(database, 'select id from cell')).toEqual([])
  })

  test('the triggers of unloaded rows see them go one by one', async () => {
    const database = await testDatabase(family)
    await insert(database, family, 'Parent', [{ id: 1, children: range(3).map((key) => ({ id: key })) }])
    await run(
      database,
      'create table log (id int, others int)',
      trigger(
        'before delete',
        'child',
        'update child set parent_id = 1 where id > old.id; insert into log select old.id, count(*) - 1 from child',
      ),
    )
    const [session, parent] = await database.db.get(createSession(family), 'Parent', 1)
    await database.db.commit(session.delete(parent!))
    expect(await column(database, 'select * from log order by id')).toEqual(['0 2', '1 1', '2 0'])
  })

  test.each([
    ['update', ''],
    ['update', trigger('before update of a', 'cell', 'null')],
    ['delete', ''],
    ['delete', 'alter table cell enable row level security; ' + trigger('before delete', 'cell', 'null')],
  ])('%s takes its locks in key order, whichever columns change (%#)', async (verb, ddl) => {
    const database = await testDatabase(cells)
    await run(database, 'insert into cell (id) select generate_series(9, 1, -1)', ddl || 'analyze cell')
    const holder = await database.kysely.startTransaction().execute()
    await sql`select from cell where id = 5 for update`.execute(holder)
    const [loaded, rows] = await database.db.find(createSession(cells), 'Cell')
    const flushing = database.db.commit(
      verb === 'delete'
        ? loaded.deleteAll(rows)
        : rows.reduce((next, row) => next.update(row, row.id % 2 ? { a: 1 } : { b: 1 }), loaded),
    )
    const waiting = `select 1 from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'`
    while ((await database.query(waiting)).length === 0);
    const free = await column(database, 'select id from cell order by id for update skip locked')
    await holder.commit().execute()
    await flushing
    expect(free).toEqual(['6', '7', '8', '9'])
  })
})

describe.each(availableEngines())('rare steps on %s', (engine) => {
  test('new rows that take over the rows of deleted ones get the defaults that they leave out', async () => {
    const schema = defineSchema({
      Parent: entity('parent', {
        id,
        a: integer().defaultSql('7'),
        b: integer().defaultSql('8'),
        children: hasMany('Child', { foreignKey: 'parentId' }),
      }),
      Child: entity('child', { id, parentId: integer() }),
    })
    const database = await testDatabase(schema, { engine })
    await insert(
      database,
      schema,
      'Parent',
      range(3).map((key) => ({ id: key, a: 0, b: 0, children: [{ id: key }] })),
    )
    const [loaded, parents] = await database.db.find(createSession(schema), 'Parent', {
      include: { children: true },
    })
    const given = [{}, { a: 1 }, { b: 2 }]
    const session = await database.db.commit(
      parents.reduce(
        (next, parent) =>
          next
            .delete(parent)
            .add('Parent', { id: parent.id, ...given[parent.id], children: [...parent.children] }),
        loaded,
      ),
    )
    expect(await column(database, 'select * from parent order by id')).toEqual(['0 7 8', '1 1 8', '2 7 2'])
    expect(session.readAll('Parent')).toEqual(await database.query('select * from parent order by id'))
  })

  test.skipIf(engine === 'sqlite')(
    'rows of rings that the database deletes by cascade are not missed',
    async () => {
      const table = (name: string, target: string) =>
        entity(name, {
          id,
          toId: integer(),
          to: belongsTo(target, { foreignKey: 'toId', onDelete: 'cascade' }),
        })
      const schema = defineSchema({ A: table('a', 'B'), B: table('b', 'A') } as never) as Schema
      const database = await testDatabase(undefined, { engine })
      await run(
        database,
        ...['a', 'b'].flatMap((name) => [
          `create table ${name} (id int primary key, to_id int not null)`,
          `insert into ${name} values (1, 1), (2, 2)`,
        ]),
        'alter table a add foreign key (to_id) references b (id) on delete cascade',
        'alter table b add foreign key (to_id) references a (id) on delete cascade',
      )
      const [first, as] = await database.db.find(createSession(schema), 'A')
      const [session, bs] = await database.db.find(first, 'B')
      await database.db.commit(session.deleteAll([...as, ...bs]))
      expect(await column(database, 'select id from a union all select id from b')).toEqual([])
    },
  )
})

describe.each(availableEngines())('join rows on %s', (engine) => {
  async function withTags(constraint: string) {
    const database = await testDatabase(likes, { engine })
    await run(
      database,
      'drop table liking',
      `create table liking (member_id int, tag varchar(20)${constraint})`,
      'insert into member values (1), (2)',
      `insert into tag values ('tea'), ('café')`,
    )
    return database
  }

  /** Links all tags, after a statement that the session knows nothing of. */
  async function link(database: TestDatabase, isLoaded: boolean, meanwhile: string) {
    const { db } = database
    const [withTags, tags] = await db.find(createSession(likes, { expireOnCommit: false }), 'Tag')
    const [loaded, member] = await db.get(withTags, 'Member', 1, isLoaded ? { include: { tags: true } } : {})
    const session = await db.commit(loaded)
    await run(database, meanwhile)
    return db.commit(tags.reduce((next, tag) => next.link(member!, 'tags', tag), session))
  }

  test.each([true, false])('a pair that someone else has made is no error (loaded: %s)', async (isLoaded) => {
    const database = await withTags(', primary key (member_id, tag)')
    await link(database, isLoaded, `insert into liking values (1, 'tea')`)
    expect(await column(database, 'select tag from liking order by tag')).toEqual(['café', 'tea'])
  })

  test.each([true, false])('a conflict with another pair is one (loaded: %s)', async (isLoaded) => {
    const database = await withTags(', unique (tag)')
    const error = await failureOf(link(database, isLoaded, `insert into liking values (2, 'tea')`))
    expect(error.code).toBe('unique-violation')
  })

  test.runIf(engine === 'postgres' || engine === 'mysql')(
    'a link waits for the same one of another transaction',
    async () => {
      const database = await withTags(', primary key (member_id, tag)')
      const rival = await database.kysely.startTransaction().execute()
      await sql`insert into liking values (1, 'tea')`.execute(rival)
      const linking = link(database, true, 'select 1')
      const waiting =
        engine === 'mysql'
          ? `select 1 from information_schema.processlist where db = database() and info like '%into \`liking%' and id <> connection_id()`
          : `select 1 from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'`
      while ((await database.query(waiting)).length === 0);
      await rival.commit().execute()
      await linking
      expect(await column(database, 'select tag from liking order by tag')).toEqual(['café', 'tea'])
    },
  )
})

describe.runIf(availableEngines().includes('mysql'))('batches on MySQL', () => {
  const engine = 'mysql'

  function open(url: URL) {
    const kysely = new Kysely<never>({ dialect: new MysqlDialect({ pool: createPool(url.href) as never }) })
    onTestFinished(() => kysely.destroy())
    return kysely
  }

  test('a set is deleted without a default database', async () => {
    const database = await testDatabase(family, { engine })
    await insert(database, family, 'Parent', [{ id: 1, children: [{ id: 1 }] }])
    const url = new URL(database.url!)
    const db = connect(open(new URL('/', url)).withSchema(url.pathname.slice(1)))
    const [session, parent] = await db.get(createSession(family), 'Parent', 1)
    await db.commit(session.delete(parent!))
    expect(await column(database, 'select id from child')).toEqual([])
  })

  test('unsigned keys above 2^63 reach their rows', async () => {
    const schema = defineSchema({
      Big: entity('big', { id: bigint().sqlType('bigint unsigned').primaryKey().generated() }),
    })
    const database = await testDatabase(undefined, { engine })
    await run(
      database,
      `create table big (id bigint unsigned primary key auto_increment) auto_increment = ${2n ** 63n + 5n}`,
    )
    const session = await insert(database, schema, 'Big', [{}, {}])
    expect(session.readAll('Big')).toEqual([{ id: 2n ** 63n + 5n }, { id: 2n ** 63n + 6n }])
  })

  test('no row assigns a column that only another changes', async () => {
    const schema = defineSchema({ Cell: entity('cell', { id, a: integer(), data: json() }) }) as Schema
    const database = await testDatabase(schema, { engine })
    await insert(
      database,
      schema,
      'Cell',
      range(4).map((key) => ({ id: key, a: 0, data: {} })),
    )
    const statements = await database.during(() =>
      patch(database, schema, 'Cell', [{ a: 1 }, { data: [1] }, { a: 2 }, { data: [2] }]),
    )
    const updates = statements.filter((each) => /update .*`cell` set/.test(each))
    expect(updates.map((each) => each.match(/`(?:a|data)`/g))).toEqual([['`a`'], ['`data`']])
  })

  test('keys that a trigger gives reach their rows, also for a user who may not read triggers', async () => {
    const database = await testDatabase(cells, { engine })
    const url = new URL(database.url!)
    const name = url.pathname.slice(1)
    await run(
      database,
      'insert into cell (id) values (9), (10), (11)',
      'create trigger own_key before insert on cell for each row set new.id = new.a',
      `grant select, insert on ${name}.* to ${name}@'${url.hostname}' identified by '${url.password}'`,
    )
    url.username = name
    const session = await connect(open(url)).commit(createSession(cells).addAll('Cell', [{ a: 3 }, { a: 8 }]))
    expect(session.readAll('Cell')).toMatchObject([{ id: 3 }, { id: 8 }])
  })
})
