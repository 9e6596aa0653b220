import {
  belongsTo,
  defineSchema,
  entity,
  enumeration,
  hasMany,
  hasOne,
  integer,
  json,
  manyToMany,
  text,
  timestamptz,
} from 'varve'

const id = integer().primaryKey().generated()
const createdAt = timestamptz().defaultSql('now()')

export const schema = defineSchema({
  User: entity({
    id,
    name: text(),
    email: text().unique(),
    bio: text().nullable(),
    settings: json<{ theme: string }>().nullable(),
    createdAt,
    version: integer().version(),
    profile: hasOne('Profile', { foreignKey: 'userId' }),
    posts: hasMany('Post', { inverse: 'author', cascade: ['all', 'delete-orphan'] }),
  }),
  Profile: entity({ userId: integer().primaryKey(), site: text() }),
  Post: entity({
    id,
    authorId: integer(),
    title: text(),
    status: enumeration(['draft', 'public']).default('draft'),
    views: integer().default(0),
    createdAt,
    author: belongsTo('User', { foreignKey: 'authorId' }),
    comments: hasMany('Comment', { inverse: 'post' }),
    tags: manyToMany('Tag', { through: 'post_tag', ownKey: 'post_id', targetKey: 'tag_name' }),
  }),
  Comment: entity({ id, postId: integer(), text: text(), post: belongsTo('Post', { foreignKey: 'postId' }) }),
  Tag: entity({ name: text().primaryKey() }),
})
