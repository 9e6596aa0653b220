import {
  belongsTo,
  databaseNow,
  defineSchema,
  entity,
  hasMany,
  hasOne,
  integer,
  manyToMany,
  text,
  timestamptz,
} from 'varve'
import type { Store } from 'varve/kysely'
import { testDatabase } from '../../../../test/support/database.js'
import type { Engine } from '../../../../test/support/engines.js'

const id = integer().primaryKey()
const deletedAt = timestamptz().nullable()
const cascade = ['all', 'delete-orphan'] as const
const soft = { softDelete: 'deletedAt' } as const

/** A board and a section have no soft delete. All else has. */
export const schema = defineSchema({
  Board: entity({ id, posts: hasMany('Post', { inverse: 'board', cascade }) }),
  User: entity(
    'person',
    {
      id,
      name: text(),
      deletedAt,
      posts: hasMany('Post', { inverse: 'author' }),
      profile: hasOne('Profile', { foreignKey: 'userId', cascade }),
    },
    { ...soft, unique: [{ columns: ['name'], where: { deletedAt: null } }] },
  ),
  Profile: entity({ id, userId: integer(), deletedAt }, soft),
  Post: entity(
    {
      id,
      boardId: integer(),
      authorId: integer().nullable(),
      coverId: integer().nullable(),
      deletedAt,
      board: belongsTo('Board', { foreignKey: 'boardId' }),
      author: belongsTo('User', { foreignKey: 'authorId' }),
      cover: belongsTo('Cover', { foreignKey: 'coverId', cascade, singleParent: true }),
      comments: hasMany('Comment', { inverse: 'post', cascade }),
      sections: hasMany('Section', {
        foreignKey: 'postId',
        cascade,
        passiveDeletes: true,
        onDelete: 'cascade',
      }),
      tags: manyToMany('Tag', { through: 'post_tag', ownKey: 'post_id', targetKey: 'tag_id' }),
    },
    soft,
  ),
  Cover: entity({ id, deletedAt }, soft),
  Comment: entity(
    {
      id,
      postId: integer().nullable(),
      parentId: integer().nullable(),
      body: text().default(''),
      version: integer().version(),
      changedAt: timestamptz().onWrite(databaseNow()),
      deletedAt,
      post: belongsTo('Post', { foreignKey: 'postId' }),
      replies: hasMany('Comment', { foreignKey: 'parentId', cascade }),
    },
    soft,
  ),
  Section: entity({ id, postId: integer(), blocks: hasMany('Block', { inverse: 'section', cascade }) }),
  Block: entity(
    {
      id,
      sectionId: integer(),
      deletedAt,
      section: belongsTo('Section', { foreignKey: 'sectionId', onDelete: 'cascade' }),
    },
    soft,
  ),
  Tag: entity({ id, name: text().unique(), deletedAt, posts: manyToMany('Post', { inverse: 'tags' }) }, soft),
})

export type Forum = Store<typeof schema>

export const LONG_AGO = '2001-01-01T00:00:00Z'
const SOFT = ['User', 'Profile', 'Post', 'Cover', 'Comment', 'Block', 'Tag'] as const

/** All that the delete of post 1 takes. */
export const WITH_POST = 'Post 1, Cover 1, Comment 1, Comment 2, Comment 3, Comment 4, Block 1, Block 2'

export const idsOf = (objects: readonly { id: number }[]) => objects.map((object) => object.id)

export async function deletedIn(store: Forum): Promise<string> {
  const names: string[] = []
  for (const name of SOFT)
    for (const row of await store.find(name, { withDeleted: true }))
      if (row.deletedAt !== null) names.push(`${name} ${row.id}`)
  return names.join(', ')
}

export async function openForum(engine: Engine = 'sqlite') {
  const database = await testDatabase(schema, { engine })
  const run = <T>(work: (store: Forum) => Promise<T>) => database.db.transaction(schema, work)
  const changedAt = LONG_AGO
  await run((store) =>
    store.add('Board', {
      id: 1,
      posts: [
        {
          id: 1,
          author: { id: 1, name: 'ada', profile: { id: 1 } },
          cover: { id: 1 },
          comments: [
            { id: 1, changedAt, replies: [{ id: 3, changedAt, replies: [{ id: 4, changedAt }] }] },
            { id: 2, changedAt },
          ],
          sections: [{ id: 1, blocks: [{ id: 1 }, { id: 2 }] }],
          tags: [
            { id: 1, name: 'a' },
            { id: 2, name: 'b' },
          ],
        },
        { id: 2, comments: [{ id: 5, changedAt }] },
      ],
    }),
  )
  type Name = (typeof SOFT)[number]
  const edit = (call: 'delete' | 'restore' | 'purge') => (name: Name, key: number, store?: Forum) => {
    const work = async (own: Forum) => own[call](await own.getOrThrow(name, key, { withDeleted: true }))
    return store === undefined ? run(work) : work(store)
  }
  const count = async (table: string) =>
    Number((await database.query(`select count(*) as n from ${table}`))[0]!['n'])
  return {
    ...database,
    run,
    count,
    deleted: () => run(deletedIn),
    remove: edit('delete'),
    restore: edit('restore'),
    purge: edit('purge'),
  }
}
