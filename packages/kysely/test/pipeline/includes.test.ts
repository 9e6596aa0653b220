// An include that is read in one statement gives what its levels would, read one after another.
import { belongsTo, defineSchema, entity, hasMany, integer, text } from 'varve'
import { describe, expect, test } from 'vitest'
import { testDatabase } from '../../../../test/support/database.js'
import { POSTGRES_DIALECTS } from '../../../../test/support/engines.js'

const blogWith = (handle = text()) =>
  defineSchema({
    Person: entity({ handle: handle.primaryKey(), posts: hasMany('Post', { inverse: 'author' }) }),
    Post: entity({
      id: integer().primaryKey(),
      authorHandle: text(),
      body: text().nullable(),
      author: belongsTo('Person', { foreignKey: 'authorHandle' }),
    }),
  })

describe.each(POSTGRES_DIALECTS)('an include on the dialect of %s', (dialect) => {
  test('finds children by the collation that the key of their parent declares', async () => {
    const { db, query } = await testDatabase(undefined, { dialect })
    await query(`
      create collation no_case (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
      create table person (handle text collate no_case primary key);
      create table post (id int primary key, author_handle text, body text);
      insert into person values ('Ada'); insert into post values (1, 'Ada'), (2, 'ADA')`)
    const schema = blogWith(text().sqlType('text collate no_case'))
    const include = { posts: true } as const
    const got = await db.transaction(schema, (store) => store.get('Person', 'ada', { include }))
    const [found] = await db.transaction(schema, (store) => store.find('Person', { include }))
    expect([got!.posts.length, found!.posts.length]).toEqual([2, 2])
  })

  test('keeps text as it is, however long it is', async () => {
    const schema = blogWith()
    const { db, query, during } = await testDatabase(schema, { dialect })
    await query(`
      insert into person values ('NULL'), ('{"\\');
      insert into post values (1, 'NULL', null), (2, 'NULL', 'null'), (3, '{"\\', E'\\n\\\\u0000"😀')`)
    const bodies = async () => {
      const people = await db.transaction(schema, (store) =>
        store.find('Person', { include: { posts: true } }),
      )
      return Object.fromEntries(people.map(({ handle, posts }) => [handle, posts.map(({ body }) => body)]))
    }
    expect(await bodies()).toEqual({ NULL: [null, 'null'], '{"\\': ['\n\\u0000"😀'] })
    await query(`update post set body = repeat('x', 68000000) where id = 3`)
    const statements = await during(async () => expect((await bodies())['{"\\']![0]!.length).toBe(68_000_000))
    expect(statements).toHaveLength(3)
  })
})
