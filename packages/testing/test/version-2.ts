// The schema and the work behind the files of version 2. Never write those again: they stand for the files that users keep.
import {
  belongsTo,
  createSession,
  defineSchema,
  entity,
  hasMany,
  integer,
  manyToMany,
  subtype,
  text,
  timestamptz,
  view,
} from 'varve'
import type { Database } from 'varve/kysely'

const id = integer().primaryKey()
const owned = { id, tenantId: integer(), deletedAt: timestamptz().nullable() }
const options = { scope: ['tenantId'], softDelete: 'deletedAt' } as const

export const schema = defineSchema({
  Currency: entity({ id, code: text().unique() }),
  Tag: entity({ id: id.generated(), name: text() }, { unique: [{ columns: ['name'], ignoreCase: true }] }),
  Board: entity(
    {
      ...owned,
      name: text(),
      token: text().nullable().hidden(),
      version: integer().version(),
      currencyCode: text(),
      currency: belongsTo('Currency', { foreignKey: 'currencyCode', references: 'code' }),
      cards: hasMany('Card', { inverse: 'board', cascade: ['all', 'delete-orphan'], position: 'position' }),
      tags: manyToMany('Tag', { through: 'board_tag', ownKey: 'board_id', targetKey: 'tag_id' }),
    },
    { ...options, unique: [{ columns: ['tenantId', 'name'], where: { deletedAt: null } }] },
  ),
  Card: entity(
    {
      ...owned,
      kind: text(),
      boardId: integer(),
      position: integer(),
      board: belongsTo('Board', { foreignKey: 'boardId', touch: true }),
    },
    options,
  ),
  Note: subtype('Card', { kind: 'note' }, { body: text() }),
  Bill: subtype('Card', { kind: 'bill' }, { cents: integer() }),
  Size: view(
    { boardId: id, tenantId: integer(), cards: integer() },
    {
      scope: ['tenantId'],
      sql: 'select board_id, tenant_id, cast(count(*) as integer) as cards from card where deleted_at is null group by 1, 2',
    },
  ),
})

export const scope = { tenantId: 1 }
const start = createSession(schema, { scope })

export async function everyFeature(db: Database) {
  await db.transaction(start, async (store) => {
    const currency = await store.add('Currency', { id: 1, code: 'EUR' })
    const tags = await store.upsertAll('Tag', [{ name: 'Home' }], { by: 'name' })
    await store.add('Board', {
      id: 1,
      name: 'Move',
      token: 'open sesame',
      currency,
      tags,
      cards: [
        { id: 1, kind: 'note', body: 'Pack' },
        { id: 2, kind: 'bill', cents: 900 },
        { id: 3, kind: 'note', body: 'Clean' },
      ],
    })
    await store.add('Board', { id: 2, name: 'Trip', currency, cards: [{ id: 4, kind: 'bill', cents: 50 }] })
  })
  await db.transaction(start, async (store) => {
    const board = await store.getOrThrow('Board', 1, { include: { cards: true } })
    await store.update(board, { cards: board.cards.slice(0, 2).toReversed() })
    await store.link(
      board,
      'tags',
      await store.upsert('Tag', { name: 'HOME' }, { by: 'name', onConflict: 'keep' }),
    )
  })
  await db.transaction(start, async (store) => store.delete(await store.getOrThrow('Board', 2)))
  const foreign = await db
    .transaction(schema, (store) => store.add('Note', { id: 9, boardId: 1, position: 0, body: 'Mine' }), {
      scope: { tenantId: 2 },
    })
    .catch((error) => error.code)
  return db.transaction(start, async (store) => {
    const hidden = await store.count('Bill')
    await store.restore(await store.getOrThrow('Board', 2, { withDeleted: true }))
    const boards = await store.find('Board', { include: { cards: true, currency: true, tags: true } })
    return {
      foreign,
      bills: [hidden, await store.count('Bill')],
      boards: boards.map(({ version, cards, currency, tags }) => [
        version,
        cards.map((card) => card.id),
        currency.id,
        tags.map(({ name }) => name),
      ]),
      sizes: (await store.find('Size')).map(({ cards }) => cards),
    }
  })
}
