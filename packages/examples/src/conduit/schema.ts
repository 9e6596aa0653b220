import {
  belongsTo,
  databaseNow,
  defineSchema,
  entity,
  hasMany,
  integer,
  manyToMany,
  text,
  timestamptz,
} from 'varve'
import type { Store } from 'varve/kysely'

const id = integer().primaryKey().generated()
const createdAt = timestamptz().defaultSql('now()')
const updatedAt = timestamptz().onWrite(databaseNow())

export const schema = defineSchema({
  User: entity('users', {
    id,
    username: text().unique(),
    email: text().unique(),
    passwordHash: text().hidden(),
    bio: text().nullable(),
    image: text().nullable(),
    followers: manyToMany('User', { through: 'follows', ownKey: 'followed_id', targetKey: 'follower_id' }),
  }),
  Article: entity('articles', {
    id,
    slug: text().unique(),
    title: text(),
    description: text(),
    body: text(),
    createdAt,
    updatedAt,
    authorId: integer(),
    author: belongsTo('User', { foreignKey: 'authorId' }),
    tags: manyToMany('Tag', { through: 'article_tags', ownKey: 'article_id', targetKey: 'tag_name' }),
    favoritedBy: manyToMany('User', { through: 'favorites', ownKey: 'article_id', targetKey: 'user_id' }),
    comments: hasMany('Comment', { inverse: 'article', cascade: ['all', 'delete-orphan'] }),
  }),
  Comment: entity('comments', {
    id,
    body: text(),
    createdAt,
    updatedAt,
    articleId: integer(),
    article: belongsTo('Article', { foreignKey: 'articleId' }),
    authorId: integer(),
    author: belongsTo('User', { foreignKey: 'authorId' }),
  }),
  Tag: entity('tags', { name: text().primaryKey() }),
})

export type Blog = typeof schema
export type BlogStore = Store<Blog>

/** The id of the user who asks, unless nobody is signed in. */
export type Viewer = number | undefined
