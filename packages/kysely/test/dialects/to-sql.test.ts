import {
  belongsTo,
  bigint,
  createSession,
  defineSchema,
  entity,
  hasMany,
  integer,
  manyToMany,
  plan,
  ref,
  text,
  uuid,
} from 'varve'
import { toSql } from 'varve/kysely'
import { describe, expect, test } from 'vitest'
import { availableEngines, testDatabase } from '../../../../test/support/database.js'
import { failureOf } from '../../../../test/support/refusals.js'

const schema = defineSchema({
  Author: entity('author', {
    id: bigint().primaryKey().generated(),
    name: text(),
    books: hasMany('Book', { inverse: 'author', cascade: ['all'] }),
  }),
  Book: entity('book', {
    id: integer().primaryKey(),
    authorId: bigint(),
    author: belongsTo('Author', { foreignKey: 'authorId' }),
    tags: manyToMany('Tag', { through: 'book_tag', ownKey: 'book_id', targetKey: 'tag_id' }),
  }),
  Tag: entity('tag', { id: uuid().primaryKey() }),
})
const tag = { id: '0a1b2c3d-0000-4000-8000-00000000ffff' }

describe.each(['postgres', 'sqlite', 'mysql'] as const)('toSql for %s', (dialect) => {
  test('names a key that is yet to be generated, and keeps values out of the text', () => {
    const session = createSession(schema).add(ref('Author', 'ada'), {
      name: 'Ada',
      books: [{ id: 1 }, { id: 2 }],
    })
    const statements = toSql(schema, plan(session), { dialect })
    expect(statements.flatMap(({ sql }) => /insert .*?into .(\w+)/.exec(sql)?.[1] ?? [])).toEqual([
      'author',
      'book',
    ])
    expect(statements[0]!.parameters).toEqual(['Ada'])
    expect(statements.at(-1)!.parameters.join()).toContain('<id of Author:ada>')
    expect(statements.map(({ sql }) => sql).join()).not.toMatch(/Ada|<id/)
  })

  test('gives nothing for an empty plan', () => {
    expect(toSql(schema, plan(createSession(schema)), { dialect })).toEqual([])
  })

  test.runIf(availableEngines().includes(dialect))('gives the statements that a flush runs', async () => {
    const { db, during } = await testDatabase(schema, { engine: dialect })
    const authors = [1, 2, 3, 4].map((id) => ({ id, name: '', books: [{ id, tags: id === 1 ? [tag] : [] }] }))
    await db.commit(createSession(schema).addAll('Author', authors))
    const [loaded, [a, b, c, d]] = await db.find(createSession(schema), 'Author')
    const [edited, planned] = await db.plan(
      loaded
        .deleteAll([a!, b!])
        .update(c!, { name: 'c' })
        .update(d!, { name: 'd' })
        .add('Author', { id: 5, name: 'e' }),
    )
    const expected = toSql(schema, planned, { dialect }).map(({ sql }) => sql)
    const ran = await during(() => db.commit(edited))
    expect(expected.length).toBeGreaterThanOrEqual(5)
    expect(ran.slice(-1 - expected.length)).toEqual([...expected, 'commit'])
  })
})

test('toSql refuses a dialect that it does not know', async () => {
  const error = await failureOf(() =>
    toSql(schema, plan(createSession(schema)), { dialect: 'oracle' as never }),
  )
  expect(error).toMatchObject({
    code: 'invalid-option',
    message: expect.stringContaining('postgres, sqlite, mysql'),
  })
})
