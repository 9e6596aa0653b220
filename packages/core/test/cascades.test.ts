import { belongsTo, defineSchema, entity, hasMany, integer, manyToMany, ref, text } from 'varve'
import { describe, expect, test } from 'vitest'
import { actions, openBookshop } from './bookshop.js'
import { openOn, selectsIn, stepsOf } from './harness.js'

const id = integer().primaryKey().generated()
const owned = ['all', 'delete-orphan'] as const

describe('a delete that reaches unloaded rows', () => {
  test('loads nothing, and takes grandchildren and join rows', async () => {
    const { store, get, rows, during } = await openBookshop()
    const [ada, press] = [await get('Author', 1), await get('Publisher', 1)]
    const statements = await during(async () => {
      await store.dispatch(actions.deleteAll([ada, press]))
      await store.commit()
    })
    expect(selectsIn(statements)).toEqual([])
    expect(await rows('select title, publisher_id from book')).toEqual(['C null'])
    expect(await rows('select book_id from review union all select book_id from book_tag')).toEqual([
      '3',
      '3',
    ])
    expect(await rows('select name from tag')).toEqual(['a', 'b'])
  })

  test('gives a held descendant its states and events, though the rows between were never read', async () => {
    const { store, get, watch } = await openBookshop()
    const [ada, gone, kept] = [await get('Author', 1), await get('Review', 1), await get('Review', 3)]
    const events = watch()
    await store.dispatch(actions.delete(ada))
    const flushed = await store.flush()
    expect([flushed.stateOf(gone), flushed.wasDeleted(gone), flushed.stateOf(kept)]).toEqual([
      'deleted',
      true,
      'persistent',
    ])
    expect(events.splice(0).sort()).toEqual([`persistentToDeleted ${ada}`, `persistentToDeleted ${gone}`])
    expect(await store.get('Review', 1)).toBeUndefined()
    await store.rollback()
    expect(events.sort()).toEqual([`deletedToPersistent ${ada}`, `deletedToPersistent ${gone}`])
  })

  test('clears the foreign key of a held, expired child', async () => {
    const { store, get } = await openBookshop()
    const [press, a] = [await get('Publisher', 1), await get('Book', 1)]
    await store.commit()
    await store.dispatch(actions.delete(press))
    expect((await store.flush()).read(a).publisherId).toBeNull()
  })

  test('takes an edited or new descendant too, and spares one that moved out', async () => {
    const { store, get, rows } = await openBookshop()
    const [ada, edited, moved, added] = [
      await get('Author', 1),
      await get('Review', 1),
      await get('Review', 2),
      ref('Review'),
    ]
    await store.dispatch(
      actions.batch([
        actions.delete(ada),
        actions.update(edited, { stars: 0 }),
        actions.update(moved, { bookId: 3 }),
        actions.add(added, { stars: 1, bookId: 2 }),
      ]),
    )
    const session = await store.commit()
    expect([session.wasDeleted(edited), session.stateOf(added)]).toEqual([true, 'transient'])
    expect(await rows('select id, book_id from review')).toEqual(['2 3', '3 3'])
  })

  test('takes the row of a child that was expunged, and a new join row of an expired one', async () => {
    const { store, get, rows } = await openBookshop()
    const [ada, a, b, tag] = [
      await get('Author', 1, { books: true }),
      await get('Book', 1),
      await get('Book', 2),
      await get('Tag', 2),
    ]
    await store.commit()
    await store.dispatch(
      actions.batch([actions.expunge(a), actions.link(tag, 'books', b), actions.delete(ada)]),
    )
    await store.commit()
    expect(await rows('select id, tag_id from book full join book_tag on book_id = id')).toEqual(['3 1'])
  })

  test('with loadCascades loads each row, so that each gets its events', async () => {
    const { store, get, watch, during } = await openBookshop({ loadCascades: true })
    await store.dispatch(actions.delete(await get('Author', 1)))
    const events = watch()
    expect(selectsIn(await during(() => store.flush()))).toHaveLength(3)
    expect(
      events
        .filter((event) => event.startsWith('persistentToDeleted'))
        .map((event) => event.split(' ')[1])
        .sort(),
    ).toEqual(['Author#1', 'Book#1', 'Book#2', 'Review#1', 'Review#2'])
  })

  test('leaves a deleted member in a loaded collection until the commit', async () => {
    const { store, get } = await openBookshop()
    const [ada, a] = [await get('Author', 1, { books: true }), await get('Book', 1)]
    await store.dispatch(actions.delete(a))
    expect((await store.flush()).read(ada, { books: true }).books.map(({ id }) => id)).toEqual([1, 2])
    expect((await store.commit()).read(ada, { books: true }).books.map(({ id }) => id)).toEqual([2])
  })
})

describe('a tree', () => {
  const schema = defineSchema({
    Folder: entity({
      id,
      parentId: integer().nullable(),
      parent: belongsTo('Folder', { foreignKey: 'parentId' }),
      children: hasMany('Folder', { inverse: 'parent', cascade: owned }),
      files: hasMany('File', { foreignKey: 'folderId', cascade: owned }),
    }),
    File: entity({ id, folderId: integer() }),
  })
  const setUp = `
    insert into folder values (1, null), (2, 1), (3, 2), (4, 3), (5, 4), (6, 1), (7, null), (8, 7);
    insert into file select id, id from folder`

  test('goes whole with no load, and a held leaf learns of it', async () => {
    const { store, actions, get, rows, during } = await openOn(schema, setUp)
    const [root, leaf, file] = [await get('Folder', 1), await get('Folder', 5), await get('File', 4)]
    await store.dispatch(actions.delete(root))
    expect(selectsIn(await during(() => store.commit()))).toEqual([])
    expect([leaf, file].map((object) => store.getState().wasDeleted(object))).toEqual([true, true])
    expect(await rows('select id from folder union all select id from file')).toEqual(['7', '7', '8', '8'])
  })

  test.each([[[1, 4]], [[1, 2]], [[2, 6]], [[1, 2, 5]]])(
    'loses the subtrees of %j, one perhaps inside another',
    async (ids) => {
      const { store, actions, get, rows } = await openOn(schema, setUp)
      await store.dispatch(actions.deleteAll(await Promise.all(ids.map((id) => get('Folder', id)))))
      await store.commit()
      const left = ids.includes(1) ? ['7', '8'] : ['1', '7', '8']
      expect([await rows('select id from folder'), await rows('select id from file')]).toEqual([left, left])
    },
  )

  test('spares a branch that moves out, and takes one that moves in', async () => {
    const { store, actions, get, rows } = await openOn(schema, setUp)
    const [root, out, into] = [await get('Folder', 1), await get('Folder', 4), await get('Folder', 8)]
    await store.dispatch(
      actions.batch([
        actions.delete(root),
        actions.update(out, { parentId: 7 }),
        actions.update(into, { parentId: 3 }),
      ]),
    )
    await store.commit()
    expect(await rows('select * from folder')).toEqual(['4 7', '5 4', '7 null'])
  })

  const deleteRing = async (loadCascades: boolean) => {
    const { store, actions, get, rows } = await openOn(
      schema,
      `${setUp}; update folder set parent_id = 5 where id = 1`,
      { loadCascades },
    )
    await store.dispatch(actions.delete(await get('Folder', 3)))
    await store.commit()
    expect(await rows('select id from folder')).toEqual(['7', '8'])
  }

  test('whose rows form a ring goes whole with loadCascades', () => deleteRing(true))

  // A known limit: the set of descendants is deleted while its root still refers into it.
  test.fails('whose rows form a ring goes whole with no load', () => deleteRing(false))
})

describe('passiveDeletes', () => {
  const schemaWith = (passiveDeletes: true | 'all') =>
    defineSchema({
      Post: entity({
        id,
        comments: hasMany('Comment', {
          foreignKey: 'postId',
          onDelete: 'cascade',
          passiveDeletes,
          cascade: passiveDeletes === true ? owned : ['save-update'],
        }),
        links: hasMany('Link', { foreignKey: 'postId', onDelete: 'set null', passiveDeletes }),
        tags: manyToMany('Tag', {
          through: 'post_tag',
          ownKey: 'post_id',
          targetKey: 'tag_id',
          onDelete: 'cascade',
          passiveDeletes,
        }),
      }),
      Comment: entity({ id, postId: integer(), body: text().nullable() }),
      Link: entity({ id, postId: integer().nullable() }),
      Tag: entity({ id }),
    })
  const setUp = `
    insert into post values (1); insert into tag values (1); insert into post_tag values (1, 1);
    insert into comment values (1, 1), (2, 1); insert into link values (1, 1)`
  const left = `select 'comment', post_id from comment union all select 'link', post_id from link union all select 'tag', post_id from post_tag`
  const all = { comments: true, links: true, tags: true } as const

  test.each([true, 'all'] as const)(
    '%s leaves unloaded rows to the database, with no query',
    async (passive) => {
      const { store, actions, get, rows, during } = await openOn(schemaWith(passive), setUp)
      await store.dispatch(actions.delete(await get('Post', 1)))
      expect(await during(() => store.flush())).toEqual([expect.stringMatching(/delete from "post"/)])
      await store.commit()
      expect(await rows(left)).toEqual(['link null'])
    },
  )

  test('true still writes the loaded ones', async () => {
    const { store, actions, get } = await openOn(schemaWith(true), setUp)
    await store.dispatch(actions.delete(await get('Post', 1, all)))
    expect(stepsOf(await store.plan()).sort()).toEqual([
      'delete Comment',
      'delete Post',
      expect.stringMatching(/^unlink.* post_tag/),
      'update Link',
    ])
    const comment = await store.withoutAutoflush(() => get('Comment', 1))
    expect((await store.flush()).stateOf(comment)).toBe('deleted')
  })

  test("'all' leaves the loaded ones too, and does not trust them afterwards", async () => {
    const { store, actions, get } = await openOn(schemaWith('all'), setUp)
    await store.dispatch(actions.delete(await get('Post', 1, all)))
    expect(stepsOf(await store.plan())).toEqual(['delete Post'])
    await store.flush()
    expect([await store.get('Comment', 1), await store.get('Link', 1)]).toEqual([
      undefined,
      { id: 1, postId: null },
    ])
  })

  test.each([true, 'all'] as const)(
    '%s goes with edits of the children in the same flush',
    async (passive) => {
      const { store, actions, get, rows } = await openOn(schemaWith(passive), setUp)
      const [post, first, second] = [await get('Post', 1), await get('Comment', 1), await get('Comment', 2)]
      await store.dispatch(
        actions.batch([actions.delete(post), actions.update(first, { body: 'b' }), actions.delete(second)]),
      )
      await store.commit()
      expect(await rows(left)).toEqual(['link null'])
    },
  )

  test('true does not leave a held grandchild looking alive', async () => {
    const passive = { onDelete: 'cascade', passiveDeletes: true, cascade: owned } as const
    const schema = defineSchema({
      A: entity({ id, bs: hasMany('B', { foreignKey: 'aId', ...passive }) }),
      B: entity({ id, aId: integer(), cs: hasMany('C', { foreignKey: 'bId', ...passive }) }),
      C: entity({ id, bId: integer() }),
    })
    const { store, actions, get } = await openOn(
      schema,
      'insert into a values (1); insert into b values (1, 1); insert into c values (1, 1)',
    )
    await get('C', 1)
    await store.dispatch(actions.delete(await get('A', 1)))
    await store.flush()
    expect(await store.get('C', 1)).toBeUndefined()
  })
})

describe.each([true, false])('an owning many-to-many (loaded: %s)', (loaded) => {
  const schema = defineSchema({
    Album: entity({
      id,
      photos: manyToMany('Photo', {
        through: 'album_photo',
        ownKey: 'album_id',
        targetKey: 'photo_id',
        cascade: owned,
        singleParent: true,
      }),
    }),
    Photo: entity({ id }),
  })
  const open = async () => {
    const opened = await openOn(
      schema,
      'insert into album values (1), (2); insert into photo values (11), (12), (13); insert into album_photo values (1, 11), (1, 12)',
    )
    const include = loaded ? { photos: true as const } : {}
    const { get } = opened
    return {
      ...opened,
      first: await get('Album', 1, include),
      second: await get('Album', 2, include),
      photo: await get('Photo', 11),
    }
  }

  test('deletes a member that is unlinked, but not one that never was a member', async () => {
    const { store, actions, get, rows, first, photo } = await open()
    const stranger = await get('Photo', 13)
    await store.dispatch(
      actions.batch([actions.unlink(first, 'photos', photo), actions.unlink(first, 'photos', stranger)]),
    )
    await store.commit()
    expect(await rows('select id from photo')).toEqual(['12', '13'])
  })

  test('keeps a member that moves, and deletes the rest with their owner', async () => {
    const { store, actions, rows, first, second, photo } = await open()
    await store.dispatch(actions.unlink(first, 'photos', photo))
    await store.dispatch(actions.link(second, 'photos', photo))
    await store.dispatch(actions.delete(first))
    await store.commit()
    expect(await rows('select id, album_id from photo left join album_photo on photo_id = id')).toEqual([
      '11 2',
      '13 null',
    ])
  })

  test('refuses a second parent', async () => {
    const { store, actions, second, photo } = await open()
    const linking = store.dispatch(actions.link(second, 'photos', photo)).then(() => store.flush())
    await expect(linking).rejects.toMatchObject({ code: 'single-parent' })
  })

  test('expunges a pending member at once when it is unlinked', async () => {
    const { store, first } = await open()
    const photo = ref('Photo')
    expect(
      store
        .getState()
        .add(photo, {})
        .link(first, 'photos', photo)
        .unlink(first, 'photos', photo)
        .stateOf(photo),
    ).toBe('transient')
  })
})

test('an owning many-to-one deletes the target that it replaces or leaves, though that was never read', async () => {
  const schema = defineSchema({
    Address: entity({ id, street: text() }),
    Person: entity({
      id,
      addressId: integer().nullable(),
      address: belongsTo('Address', { foreignKey: 'addressId', cascade: owned, singleParent: true }),
    }),
  })
  const { store, actions, get, rows } = await openOn(
    schema,
    `insert into address (street) values ('a'), ('b'), ('c'); insert into person values (1, 1), (2, 2), (3, 3)`,
  )
  const [first, second, third] = [await get('Person', 1), await get('Person', 2), await get('Person', 3)]
  await store.dispatch(
    actions.batch([
      actions.update(first, { address: { street: 'new' } }),
      actions.update(second, { addressId: null }),
      actions.delete(third),
    ]),
  )
  await store.commit()
  expect(await rows('select street from address')).toEqual(['new'])
})
