import { CamelCasePlugin, sql } from 'kysely'
import {
  array,
  belongsTo,
  defineSchema,
  entity,
  enumeration,
  hasMany,
  integer,
  json,
  manyToMany,
  numeric,
  text,
  timestamptz,
} from 'varve'
import { compareSchema, createTables } from 'varve/kysely'
import { describe, expect, it } from 'vitest'
import { testDatabase } from '../../../test/support/database.js'

const schema = defineSchema({
  Author: entity({
    id: integer().primaryKey().generated(),
    name: text({ length: 40 }).unique({ deferrable: true }),
    bio: text().nullable(),
    joinedAt: timestamptz().defaultSql('now()'),
    books: hasMany('Book', { inverse: 'author', cascade: ['all'], passiveDeletes: true }),
  }),
  Book: entity({
    id: integer().primaryKey().generated(),
    authorId: integer(),
    shelfCode: text().nullable(),
    status: enumeration(['draft', 'done']).sqlType('book_status'),
    price: numeric({ precision: 6, scale: 2 }),
    pages: array(integer()),
    extra: json(),
    author: belongsTo('Author', { foreignKey: 'authorId', onDelete: 'cascade', deferred: true }),
    shelf: belongsTo('Shelf', { foreignKey: 'shelfCode' }),
    readers: manyToMany('Author', { through: 'reading', ownKey: 'book_id', targetKey: 'reader_id' }),
  }),
  Shelf: entity({ code: text().primaryKey(), rank: integer() }),
})

async function differencesAfter(change: string): ReturnType<typeof compareSchema> {
  const { kysely, query } = await testDatabase(schema)
  await query(change)
  return compareSchema(kysely, schema)
}

const AUTHOR_LINK =
  'alter table book drop constraint book_author_id_fkey, add foreign key (author_id) references author'

describe('compareSchema', () => {
  it.each(['postgres', 'pglite'] as const)(
    'finds nothing on created tables, in one query, on %s',
    async (engine) => {
      const { kysely, statements } = await testDatabase(schema, { engine, plugins: [new CamelCasePlugin()] })
      expect(await compareSchema(kysely, schema)).toEqual([])
      expect(statements.filter((text) => text.includes('pg_class'))).toHaveLength(1)
    },
  )

  it("reads with JIT off, and leaves the setting of the caller's transaction as it was", async () => {
    const { kysely, query } = await testDatabase(schema, { pool: { max: 1, options: '-c jit=on' } })
    // The query calls this, and with the search path below finds ours.
    await query(`create function public.obj_description(oid, name) returns text language plpgsql as
      $$ begin assert current_setting('jit') = 'off'; perform nextval('calls'); return null; end $$;
      create sequence calls; set search_path = public, pg_catalog`)
    expect(await compareSchema(kysely, schema)).toEqual([])
    expect(await query('select is_called from calls')).toEqual([{ is_called: true }])
    await kysely.transaction().execute(async (transaction) => {
      expect(await compareSchema(transaction, schema)).toEqual([])
      expect((await sql`show jit`.execute(transaction)).rows).toEqual([{ jit: 'on' }])
    })
    expect(await query('show jit')).toEqual([{ jit: 'on' }])
  })

  it('lets pass what cannot fail a flush', async () => {
    const harmless = `create table other (a int not null); create domain title as text;
      alter table author add note text, add flag boolean not null default false, alter name type title;
      alter table book alter extra type json, alter price type numeric(9, 3), alter pages type bigint[];
      alter type book_status add value 'lost'`
    expect(await differencesAfter(harmless)).toEqual([])
  })

  it.each([
    ['drop table reading', 'missing-table', 'reading', undefined],
    ['drop table shelf cascade', 'missing-table', 'shelf', undefined],
    ['alter table author rename bio to about', 'missing-column', 'author', 'bio'],
    ['alter table author add age int not null', 'unmapped-column', 'author', 'age'],
    ['alter table reading add at date not null', 'unmapped-column', 'reading', 'at'],
    ['alter table author alter bio type uuid using null', 'type-mismatch', 'author', 'bio'],
    ['alter table book alter pages type text[]', 'type-mismatch', 'book', 'pages'],
    ['alter type book_status rename to stage', 'type-mismatch', 'book', 'status'],
    ["alter type book_status rename value 'done' to 'out'", 'narrower-type', 'book', 'status'],
    ['alter table author alter name type varchar(39)', 'narrower-type', 'author', 'name'],
    ['alter table book alter price type numeric(6, 1)', 'narrower-type', 'book', 'price'],
    ['alter table author alter bio set not null', 'not-nullable', 'author', 'bio'],
    ['alter table author alter joined_at drop default', 'missing-default', 'author', 'joined_at'],
    ['alter table book alter id drop identity', 'missing-default', 'book', 'id'],
    ['alter table shelf alter rank add generated always as identity', 'not-writable', 'shelf', 'rank'],
    [
      'alter table shelf drop rank, add rank int generated always as (1) stored',
      'not-writable',
      'shelf',
      'rank',
    ],
    ['alter table shelf drop constraint shelf_pkey cascade', 'key-mismatch', 'shelf', undefined],
    ['create unique index on shelf (rank)', 'unique-mismatch', 'shelf', undefined],
    [
      'alter table author drop constraint author_name_key, add unique (name)',
      'unique-mismatch',
      'author',
      undefined,
    ],
    [`${AUTHOR_LINK} deferrable initially deferred`, 'foreign-key-mismatch', 'book', undefined],
    [`${AUTHOR_LINK} on delete cascade`, 'foreign-key-mismatch', 'book', undefined],
    [
      'alter table shelf add foreign key (rank) references author',
      'foreign-key-mismatch',
      'shelf',
      undefined,
    ],
    [
      'alter table book drop constraint book_shelf_code_fkey, add foreign key (shelf_code) references shelf',
      'foreign-key-mismatch',
      'book',
      undefined,
    ],
  ])('reports: %s', async (change, code, table, column) => {
    const found = await differencesAfter(change)
    expect(found.map((each) => [each.code, each.table, each.column])).toEqual([[code, table, column]])
  })

  it('gives the place and the remedy as data and as a message', async () => {
    expect(await differencesAfter('alter table author alter bio set not null')).toEqual([
      {
        code: 'not-nullable',
        entity: 'Author',
        table: 'author',
        column: 'bio',
        message: "Author: the column 'bio' is NOT NULL. Take nullable() off it.",
      },
    ])
  })

  it('looks where withSchema points', async () => {
    const { kysely } = await testDatabase()
    await createTables(kysely.withSchema('Tenant One'), schema)
    expect(await compareSchema(kysely.withSchema('Tenant One'), schema)).toEqual([])
    expect((await compareSchema(kysely, schema)).map(({ code }) => code)).toEqual(
      Array(4).fill('missing-table'),
    )
  })

  it('refuses another database than PostgreSQL', async () => {
    const { kysely } = await testDatabase(undefined, { engine: 'sqlite' })
    await expect(compareSchema(kysely, schema)).rejects.toMatchObject({ code: 'unsupported' })
  })
})
