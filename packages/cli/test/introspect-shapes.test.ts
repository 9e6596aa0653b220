import { mkdtempSync, readFileSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { describeSchema, type Schema } from 'varve'
import { compareSchema } from 'varve/kysely'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { testDatabase } from '../../../test/support/database.js'
import { introspectCommand } from '../src/introspect/command.js'

/** A database with these tables, and the module that the command writes for it. */
async function introspected(tables: string) {
  const database = await testDatabase()
  await database.query(tables)
  const folder = mkdtempSync(join(tmpdir(), 'varve-introspect-'))
  onTestFinished(() => rmSync(folder, { recursive: true }))
  const file = join(folder, 'schema.mts')
  const quiet = vi.spyOn(console, 'error').mockImplementation(() => undefined)
  expect(await introspectCommand([database.url!, '--out', file])).toBe(0)
  quiet.mockRestore()
  const schema: Schema = (await import(file)).schema
  expect(await compareSchema(database.kysely, schema)).toEqual([])
  const relations = Object.fromEntries(
    describeSchema(schema).entities.map(({ name, relations }) => [name, relations.map((each) => each.name)]),
  )
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- The module is written while the test runs.
  const inStore = (work: (store: any) => unknown) => database.db.transaction(schema, work)
  return { ...database, schema, relations, inStore, source: readFileSync(file, 'utf8') }
}

describe('foreign keys on partitions', () => {
  const payments = (declaredOn: string[], action = '') => `
    create table rental (id serial primary key);
    create table payment (id serial, month int, rental_id int not null, primary key (id, month)) partition by list (month);
    create table p1 partition of payment for values in (1);
    create table later partition of payment default partition by list (month);
    create table p2 partition of later for values in (2);
    create schema archive;
    create table archive.p3 partition of later for values in (3);
    ${declaredOn.map((name) => `alter table ${name} add foreign key (rental_id) references rental ${action};`).join('')}`

  it('are a relation if most have them, so that a parent and its child go in one flush', async () => {
    const { inStore, query, source } = await introspected(payments(['p1', 'p2'], 'on delete cascade'))
    await inStore((store) => store.add('Payment', { month: 1, rental: {} }))
    expect(await query('select rental_id from p1')).toEqual([{ rental_id: 1 }])
    expect(source).toContain('the foreign key (rental_id) is missing on 1 of its partitions')
    expect(source).not.toContain("'cascade'")
  })

  it('carry an action over that all have, at any depth and in any schema', async () => {
    const { source } = await introspected(payments(['p1', 'later'], 'on delete cascade'))
    expect(source).toContain("onDelete: 'cascade'")
    expect(source).not.toContain('partitions')
  })

  it('are left out, with a note, if few have them', async () => {
    const { relations, source } = await introspected(payments(['p1']))
    expect(relations).toEqual({ Payment: [], Rental: [] })
    expect(source).toContain('public.payment: constraints that only its partitions have are left out')
  })

  it('are mapped once if the table itself has them', async () => {
    const { relations, source } = await introspected(payments(['payment']))
    expect(relations).toEqual({ Payment: ['rental'], Rental: ['payments'] })
    expect(source).not.toContain('public.payment')
  })
})

describe('a join table with more columns', () => {
  const tagging = (more: string) => `
    create table post (id serial primary key); create table tag (id serial primary key);
    create table post_tags (id bigserial primary key, post_id int not null references post, tag_id int not null references tag, ${more})`

  it('is a manyToMany if the database fills them', async () => {
    const { relations, inStore, query, source } = await introspected(
      tagging('at timestamptz not null default now(), unique (tag_id, post_id)'),
    )
    expect(relations).toEqual({ Post: ['tags'], Tag: ['posts'] })
    expect(source).toContain('public.post_tags: a manyToMany, which leaves (id, at) to the database')
    await inStore((store) => store.add('Post', { tags: [{}, {}] }))
    await inStore(async (store) => {
      const post = await store.get('Post', 1, { include: { tags: true } })
      await store.unlink(post, 'tags', await store.get('Tag', 1))
    })
    expect(await query('select post_id, tag_id from post_tags')).toEqual([{ post_id: 1, tag_id: 2 }])
  })

  it.each([
    ['a pair may repeat', 'at timestamptz default now()'],
    ['one has no default', 'note text, unique (post_id, tag_id)'],
    ['one limits the pairs', 'place int default 0, unique (post_id, tag_id), unique (post_id, place)'],
  ])('stays an entity if %s', async (_, more) => {
    expect((await introspected(tagging(more))).relations['PostTag']).toEqual(['post', 'tag'])
  })
})

describe('names', () => {
  it('are English plurals and singulars', async () => {
    const children = 'add_ons statuses people wolves cookies skus user_data address_2 名前 s'.split(' ')
    const { relations } = await introspected(`create table shop (id int primary key);
      ${children.map((name) => `create table ${name} (id int primary key, shop_id int references shop);`).join('')}`)
    expect(Object.keys(relations).sort()).toEqual(
      'AddOn Address2 Cookie Person S Shop Sku Status UserData Wolf 名前'.split(' '),
    )
    expect(relations['Shop']).toEqual(
      expect.arrayContaining('addOns statuses people wolves cookies skus userData'.split(' ')),
    )
  })

  it('give a relation the name of a column that has no _id', async () => {
    const { relations, inStore, query } = await introspected(`
      create table artist (id serial primary key); create table country (code text primary key);
      create table currency (currency text primary key);
      create table album (id serial primary key, artist int references artist, guest_artist int references artist,
        country text references country, currency text references currency, made_by int references artist)`)
    expect(relations['Album']).toEqual(['artist', 'guestArtist', 'country', 'currency', 'madeByArtist'])
    const album = await inStore(async (store) => {
      const added = await store.add('Album', {
        artist: {},
        country: { code: 'IS' },
        currency: { currency: 'ISK' },
      })
      return (await store.flush()).read(added)
    })
    expect(album).toMatchObject({ artistId: 1, countryCode: 'IS', currencyId: 'ISK' })
    expect(await query('select artist, country from album')).toEqual([{ artist: 1, country: 'IS' }])
  })
})

it('maps the unique indexes that are partial or ignore case, and notes the others', async () => {
  const { source, schema } = await introspected(`
    create type mood as enum ('a', 'b', 'c');
    create table t (id int primary key, "A b" varchar(9), n int, big bigint, up boolean, m mood, gone timestamptz);
    create unique index i1 on t (lower("A b"), n) where gone is null and up;
    create unique index i2 on t (n) where "A b" in ('x'' AND (', 'y') and not up and big <> -1;
    create unique index i3 on t (big) where m not in ('a', 'b') and (n = 1 or n is null) and up is not true;
    create unique index i4 on t (m) where "A b" = 'true' and gone is not null and big = 7;
    create unique index o1 on t (n) where n > 0;
    create unique index o2 on t (n) where not (up and gone is null);
    create unique index o3 on t (n) where up or gone is null;
    create unique index o4 on t (upper("A b"));`)
  const shown = describeSchema(schema).entities[0]!.unique.map(
    ({ name, columns, ignoreCase = [], where = [] }) => [
      `${name} (${columns}) (${ignoreCase})`,
      ...where.map(
        ({ attribute, values, negated }) => `${attribute} ${negated ? 'not ' : ''}${JSON.stringify(values)}`,
      ),
    ],
  )
  expect(shown).toEqual([
    ['i1 (aB,n) (aB)', 'gone [null]', 'up [true]'],
    ['i2 (n) ()', `aB ["x' AND (","y"]`, 'up [false]', 'big not ["-1"]'],
    ['i3 (big) ()', 'm not ["a","b"]', 'n [1,null]', 'up [false,null]'],
    ['i4 (m) ()', 'aB ["true"]', 'gone not [null]', 'big ["7"]'],
  ])
  expect(source.match(/\w+(?= is a .*unique index)/g)).toEqual(['o1', 'o2', 'o3', 'o4'])
})

it("lets a child whose key contains its parent's be removed, and leaves a delete of the parent to the database", async () => {
  const { inStore, query } = await introspected(`
    create table orders (id int primary key);
    create table lines (order_id int references orders, n int, primary key (order_id, n));
    insert into orders values (1); insert into lines values (1, 1), (1, 2), (1, 3)`)
  await inStore(async (store) => {
    const order = await store.get('Order', 1, { include: { lines: true } })
    await store.unlink(order, 'lines', order.lines[0])
    await store.merge('Order', { id: 1, lines: [{ n: 3 }, { n: 4 }] })
  })
  expect(await query('select n from lines order by n')).toEqual([{ n: 3 }, { n: 4 }])
  const remove = (patch: object) =>
    inStore(async (store) => {
      const order = await store.get('Order', 1, { include: { lines: true } })
      await store.update(order, patch)
      await store.delete(order)
    })
  await expect(remove({})).rejects.toMatchObject({ code: 'foreign-key-violation' })
  await remove({ lines: [] })
  expect(await query('select * from orders')).toEqual([])
})

it('maps a foreign key to a unique key, unless it only adds a tenant to another', async () => {
  const { inStore, query, relations, source } = await introspected(`
    create table country (id serial primary key, code char(2) not null unique);
    create table project (id serial primary key, tenant int not null, unique (id, tenant));
    create table task (id serial primary key, tenant int not null, project_id int not null,
      country_code char(2) references country (code), foreign key (tenant, project_id) references project (tenant, id));
    create table note (id serial primary key, tenant int not null, project_id int not null,
      foreign key (project_id, tenant) references project (id, tenant), foreign key (project_id) references project)`)
  expect([relations['Task'], relations['Note']]).toEqual([['project', 'country'], ['project']])
  expect(source).toContain('(project_id, tenant) repeats note_project_id_fkey')
  await inStore((store) => store.add('Task', { project: { tenant: 7 }, country: { code: 'IS' } }))
  expect(await query('select tenant, project_id, country_code from task')).toEqual([
    { tenant: 7, project_id: 1, country_code: 'IS' },
  ])
})

it('fills the timestamps that the application must, and points out those that a trigger sets', async () => {
  const { inStore, query, source } = await introspected(`
    create table rails (id serial primary key, n int, created_at timestamp not null, updated_at timestamp not null, due_at timestamp);
    create table ecto (id serial primary key, inserted_at timestamp(0) not null, updated_at timestamp(0), created_on timestamptz(1));
    create table django (id serial primary key, n int, created timestamptz not null, "lastModified" timestamptz not null);
    create table film (id serial primary key, n int, title text, words tsvector, last_update timestamptz not null default now());
    create function stamp() returns trigger language plpgsql as $$ begin
      if new.n = 1 then return new; end if; -- ; new.title := 'x'
      NEW.last_update = now(); return new; end $$;
    create trigger stamp before update on film for each row execute function stamp();
    create trigger "in\ndex" before insert on film for each row execute function tsvector_update_trigger(words, 'pg_catalog.simple', title)`)
  for (const name of ['Rail', 'Django', 'Ecto']) await inStore((store) => store.add(name, {}))
  await query(
    `update rails set created_at = '2001-01-01', updated_at = '2001-01-01'; update django set "lastModified" = '2001-01-01'`,
  )
  for (const name of ['Rail', 'Django'])
    await inStore(async (store) => store.update(await store.get(name, 1), { n: 1 }))
  const ages = await query(`
    select created_at < '2002-01-01' as kept, due_at, abs(extract(epoch from updated_at - (now() at time zone 'utc'))) < 60 as rails,
      "lastModified" >= created as django from rails, django`)
  expect(ages).toEqual([{ kept: true, due_at: null, rails: true, django: true }])
  expect(
    [...source.matchAll(/The trigger (.*) may set it.*\n *(\w+)/g)].map((match) => match.slice(1)),
  ).toEqual([
    ['"in\\ndex"', 'words'],
    ['stamp', 'lastUpdate'],
  ])
  expect(source).toContain("lastUpdate: timestamptz().defaultSql('now()'),")
})

it('suggests a soft delete for a column that could be one, and declares none', async () => {
  const { source, schema } = await introspected(`
    create table post (id int primary key, deleted_at timestamptz, created_at timestamptz);
    create table note (id int primary key, "discardedAt" timestamp, deleted boolean);
    create table tombstone (id int primary key, deleted_at timestamptz not null);
    create view old_post as select * from post`)
  expect(source.match(/softDelete: .*/g)).toEqual(["softDelete: 'discardedAt'.", "softDelete: 'deletedAt'."])
  expect(describeSchema(schema).entities.filter((each) => each.softDelete)).toEqual([])
})
