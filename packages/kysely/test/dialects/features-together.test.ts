import {
  belongsTo,
  changesOf,
  createActions,
  createSession,
  defineSchema,
  entity,
  hasMany,
  integer,
  invert,
  type Read,
  type Session,
  subtype,
  text,
  timestamptz,
} from 'varve'
import { sessionWith } from 'varve/testing'
import { describe, expect, expectTypeOf, test } from 'vitest'
import { availableEngines, testDatabase } from '../../../../test/support/database.js'
import { failureOf, refusal } from '../../../../test/support/refusals.js'
import { replayed } from './replayed.js'

const id = integer().primaryKey()
const entities = {
  Page: entity({
    id,
    title: text(),
    blocks: hasMany('Block', { inverse: 'page', position: 'position', cascade: ['all', 'delete-orphan'] }),
    images: hasMany('Image', { inverse: 'page' }),
  }),
  Block: entity(
    {
      id,
      kind: text(),
      pageId: integer(),
      position: integer(),
      deletedAt: timestamptz().nullable(),
      page: belongsTo('Page', { foreignKey: 'pageId' }),
    },
    { softDelete: 'deletedAt', unique: [{ columns: ['pageId', 'position'], where: { deletedAt: null } }] },
  ),
  Text: subtype('Block', { kind: 'text' }, {}),
  Image: subtype('Block', { kind: 'image' }, { url: text().nullable() }),
  Note: entity({ id, imageId: integer(), image: belongsTo('Image', { foreignKey: 'imageId' }) }),
}
const schema = defineSchema(entities)

test('a collection of one subtype has no order of its own within an ordered list', () => {
  for (const options of [{ position: 'position' }, { orderBy: 'url' }]) {
    const blocks = hasMany('Block', {
      inverse: 'page',
      ...('orderBy' in options && { position: 'position' }),
    })
    const Page = entity({ id, blocks, images: hasMany('Image', { inverse: 'page', ...options }) })
    expect(refusal(() => defineSchema({ ...entities, Page })).message).toMatch(
      /^Page\.images: .*(shared by all|Leave orderBy out)/,
    )
  }
})

test('a link to a subtype that is deleted softly is typed as one that may lead to none', () => {
  expectTypeOf<Extract<Read<typeof schema, 'Note', { image: true }>['image'], null>>().toEqualTypeOf<null>()
})

describe('a collection of one subtype that is taken as loaded', () => {
  const [image, other] = [
    { id: 1, kind: 'image', position: 0 },
    { id: 2, kind: 'text', position: 1 },
  ] as const
  const idsIn = (session: Session<typeof schema>) => {
    const page = session.read(session.lookUp('Page', 1)!, { blocks: true, images: true })
    return [page.blocks, page.images].map((blocks) => blocks.map((block) => block.id))
  }

  test('says nothing of the other members', () => {
    const cached = (session: Session<typeof schema>, data: object) =>
      session.merge('Page', { id: 1, ...data }, { load: false })
    const some = cached(createSession(schema), { images: [image] })
    expect(some.isLoaded(some.lookUp('Page', 1)!, 'blocks')).toBe(false)
    const all = cached(createSession(schema), { blocks: [image, other], images: [image] })
    expect(idsIn(all)).toEqual([[1, 2], [1]])
    expect(idsIn(cached(all, { images: [] }))).toEqual([[2], []])
  })

  test('is all that sessionWith gives its owner', () => {
    expect(idsIn(sessionWith(schema, { Page: [{ id: 1, images: [{ id: 3 }, { id: 1 }] }] }))).toEqual([
      [3, 1],
      [3, 1],
    ])
  })
})

describe.each(availableEngines())('an ordered list of subtypes on %s', (engine) => {
  async function open() {
    const { db, query } = await testDatabase(schema, { engine })
    const blocks = [
      { id: 1, kind: 'image' },
      { id: 2, kind: 'text' },
      { id: 3, kind: 'image' },
    ] as const
    await db.transaction(schema, (store) => store.add('Page', { id: 1, title: 'Home', blocks }))
    const order = async () =>
      (await query('select id from block where deleted_at is null order by position')).map((row) => row['id'])
    return { db, order }
  }

  test('lets the members of one subtype trade places', async () => {
    const { db, order } = await open()
    const merge = (data: object) => db.transaction(schema, (store) => store.merge('Page', { id: 1, ...data }))
    await db.transaction(schema, (store) =>
      store.merge('Page', { id: 1, images: [{ id: 3 }, { id: 1 }] }, { allow: { images: true } }),
    )
    expect(await order()).toEqual([3, 2, 1])
    await merge({ images: [{ id: 4 }, { id: 3 }, { id: 1 }] })
    expect(await order()).toEqual([4, 2, 3, 1])
    const images = [{ id: 4 }, { id: 3 }, { id: 1 }]
    await merge({ images, blocks: [{ id: 2 }, ...images] })
    expect(await order()).toEqual([2, 4, 3, 1])
    expect((await failureOf(merge({ images, blocks: images.toReversed() }))).code).toBe('merge-conflict')
  })

  test('appends a member anew once its insert is rolled back', async () => {
    const { db, order } = await open()
    const store = db.open(schema)
    const late = await store.add('Text', { id: 4, pageId: 1 })
    await store.flush()
    await store.rollback()
    await store.add('Image', { id: 5, pageId: 1 })
    await store.commit()
    await store.add(late)
    await store.commit()
    await store.close()
    expect(await order()).toEqual([1, 2, 3, 5, 4])
  })

  test("is paged in a parent's order after a member that has been deleted since", async () => {
    const { db } = await open()
    await db.transaction(schema, async (store) => store.delete(await store.getOrThrow('Block', 1)))
    const rest = await db.transaction(schema, (store) =>
      store.find('Block', { orderBy: 'page.title', after: { id: 1 } }),
    )
    expect(rest.map((block) => block.id)).toEqual([2, 3])
  })

  test('gets a purged member back, also in a replay', async () => {
    const { db, order } = await open()
    await replayed(schema, db, async (database) => {
      const [session, block] = await database.getOrThrow(
        createSession(schema, { trackChanges: true }),
        'Block',
        2,
      )
      const changes = invert(changesOf(await database.commit(session.purge(block))))
      await database.transaction(schema, (store) =>
        store.dispatch(createActions(schema).applyChanges(changes)),
      )
    })
    expect(await order()).toEqual([1, 2, 3])
  })
})
