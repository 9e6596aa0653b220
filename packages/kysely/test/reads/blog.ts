// The schema and the rows that the tests of reads share.
import {
  belongsTo,
  boolean,
  createSession,
  custom,
  defineSchema,
  entity,
  enumeration,
  hasMany,
  hasOne,
  integer,
  json,
  manyToMany,
  numeric,
  text,
  timestamptz,
} from 'varve'
import { testDatabase } from '../../../../test/support/database.js'
import type { Engine } from '../../../../test/support/engines.js'

const url = custom(text(), { encode: (value: URL) => value.href, decode: (href) => new URL(href) })

export const schema = defineSchema({
  User: entity('user', {
    id: integer().primaryKey(),
    name: text(),
    homePage: url.nullable(),
    articles: hasMany('Article', { inverse: 'author' }),
    profile: hasOne('Profile', { foreignKey: 'userId' }),
    followers: manyToMany('User', { through: 'follow', ownKey: 'followed_id', targetKey: 'follower_id' }),
  }),
  Profile: entity({ id: integer().primaryKey(), userId: integer(), bio: text() }),
  Article: entity({
    id: integer().primaryKey().generated(),
    title: text().column('headline'),
    status: enumeration(['review', 'draft', 'public']).nullable(),
    price: numeric().nullable(),
    isPinned: boolean().default(false),
    meta: json().nullable(),
    createdAt: timestamptz(),
    authorId: integer(),
    editorId: integer().nullable(),
    author: belongsTo('User', { foreignKey: 'authorId' }),
    editor: belongsTo('User', { foreignKey: 'editorId' }),
    comments: hasMany('Comment', { inverse: 'article', cascade: ['all', 'delete-orphan'] }),
    tags: manyToMany('Tag', { through: 'article_tag', ownKey: 'article_id', targetKey: 'tag_name' }),
    likedBy: manyToMany('User', { through: 'like', ownKey: 'article_id', targetKey: 'user_id' }),
  }),
  Comment: entity({
    id: integer().primaryKey(),
    body: text(),
    articleId: integer(),
    authorId: integer(),
    article: belongsTo('Article', { foreignKey: 'articleId' }),
    author: belongsTo('User', { foreignKey: 'authorId' }),
  }),
  Tag: entity({ name: text({ length: 20 }).primaryKey() }),
})

export const day = (number: number) => `2024-03-0${number}T10:00:00.000001Z`
export const ids = (objects: readonly { id: number }[]) => objects.map(({ id }) => id)

/** Ada (1) wrote 11 and 12, Bob (2) wrote 13 and 14, and Cy (3) follows both. */
export function rows() {
  const session = createSession(schema)
    .addAll('Tag', [{ name: 'maths' }, { name: 'music' }])
    .addAll('User', [
      { id: 1, name: 'Ada', homePage: new URL('https://ada.example/'), profile: { id: 1, bio: 'Counts' } },
      { id: 2, name: 'Bob' },
      { id: 3, name: 'Cy' },
    ])
  const user = (id: number) => session.lookUp('User', id)!
  const tags = (...names: string[]) => names.map((name) => session.lookUp('Tag', name)!)
  const comments = (...all: [id: number, authorId: number][]) =>
    all.map(([id, authorId]) => ({ id, authorId, body: `c${id}` }))
  return session
    .update(user(1), { followers: [user(2), user(3)] })
    .update(user(2), { followers: [user(3)] })
    .addAll('Article', [
      {
        ...{
          id: 11,
          title: 'Engines',
          status: 'public',
          price: '10',
          createdAt: day(1),
          meta: { a: 1, b: 2 },
        },
        ...{ authorId: 1, editorId: 2, tags: tags('maths', 'music'), likedBy: [user(2), user(3)] },
        comments: comments([1, 2], [2, 1], [3, 3], [4, 2]),
      },
      {
        id: 12,
        title: 'Notes',
        status: 'draft',
        price: '9.5',
        createdAt: day(2),
        authorId: 1,
        tags: tags('maths'),
      },
      {
        ...{
          id: 13,
          title: 'Bells',
          status: 'review',
          createdAt: day(2),
          isPinned: true,
          authorId: 2,
          editorId: 1,
        },
        ...{ tags: tags('music'), likedBy: [user(3)], comments: comments([5, 1]) },
      },
      { id: 14, title: 'Drums', price: '10', createdAt: day(3), authorId: 2 },
    ] as never)
}

export async function blog(engine: Engine = 'postgres') {
  const database = await testDatabase(schema, { engine })
  await database.db.commit(rows())
  const selects = async (work: () => Promise<unknown>) =>
    (await database.during(work)).filter((statement) => statement.startsWith('select')).length
  return { ...database, selects, store: database.db.open(schema) }
}
