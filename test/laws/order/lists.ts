// Ordered lists against arrays: whatever was loaded, flushed or stored on the way, the rows end in the arrays' order.
import assert from 'node:assert/strict'
import { type Kysely, sql } from 'kysely'
import {
  belongsTo,
  createSession,
  defineSchema,
  deserialize,
  entity,
  hasMany,
  integer,
  type Schema,
  serialize,
  timestamptz,
} from 'varve'
import { connect, createTables, type Database } from 'varve/kysely'
import { type AnyTables, emptyDatabase } from '../../support/engines.js'
import type { Random } from '../random.js'

const LISTS = [1, 2, 3]

interface Shape {
  readonly isUnique: boolean
  readonly isNullable: boolean
  readonly mayLeave: boolean
  readonly isVersioned: boolean
  /** Items hold the list's unique `code`, and not its key. */
  readonly isByCode: boolean
  readonly isSoft: boolean
}

/** The schema is made at run time, so the calls have no types. */
type Loose = Record<string, (...given: unknown[]) => Promise<never>> & { getState(): never }

function schemaOf({ isUnique, isNullable, mayLeave, isVersioned, isByCode, isSoft }: Shape): Schema {
  const cascade = mayLeave ? (['all'] as const) : (['all', 'delete-orphan'] as const)
  const item = {
    id: integer().primaryKey(),
    listId: mayLeave ? integer().nullable() : integer(),
    position: isNullable ? integer().nullable() : integer(),
    ...(isVersioned && { version: integer().version() }),
    ...(isSoft && { deletedAt: timestamptz().nullable() }),
    list: belongsTo('List', { foreignKey: 'listId', references: isByCode ? 'code' : 'id' }),
  }
  const unique = isUnique
    ? [{ columns: ['listId', 'position'], ...(isSoft && { where: { deletedAt: null } }) }]
    : []
  return defineSchema({
    List: entity({
      id: integer().primaryKey(),
      code: integer().unique(),
      items: hasMany('Item', { inverse: 'list', position: 'position', cascade }),
    }),
    Item: entity(item as never, { unique, ...(isSoft && { softDelete: 'deletedAt' }) } as never),
  }) as Schema
}

/** With gaps, and with ties and NULLs where the table takes them. The ids rise in the order of each list. */
async function fill(random: Random, kysely: Kysely<AnyTables>, shape: Shape): Promise<Map<number, number[]>> {
  const lists = new Map<number, number[]>()
  let id = 0
  for (const list of LISTS) {
    await kysely
      .insertInto('list')
      .values({ id: list, code: 4 - list })
      .execute()
    lists.set(list, [])
    const steps = random.pick([[1], [1, 1, 2, 10], shape.isUnique ? [1] : [0, 1]])
    let position: number | null = random.pick([0, 0, 1, 7, -2, 2 ** 31 - 81])
    for (let count = random.between(0, 8); count > 0; count--) {
      if (shape.isNullable && random.chance(0.1)) position = null
      const row = {
        id: ++id,
        list_id: shape.isByCode ? 4 - list : list,
        position,
        ...(shape.isVersioned && { version: 1 }),
      }
      await kysely.insertInto('item').values(row).execute()
      lists.get(list)!.push(id)
      if (position !== null) position += random.pick(steps)
    }
  }
  return lists
}

async function play(random: Random, kysely: Kysely<AnyTables>, story: string[]): Promise<void> {
  const [isUnique, isNullable, mayLeave, isVersioned, isByCode, isSoft] = [
    0.7, 0.3, 0.4, 0.3, 0.35, 0.25,
  ].map((each) => random.chance(each))
  const shape = { isUnique, isNullable, mayLeave, isVersioned, isByCode, isSoft } as Shape
  const schema = schemaOf(shape)
  await createTables(kysely, schema)
  const lists = await fill(random, kysely, shape)
  const db = connect(kysely) as Database
  const open = (session: unknown) => db.open(session as never) as unknown as Loose
  let store = open(createSession(schema, { autoflush: random.chance(0.3) }))
  let lastId = 100
  const codes = new Map(LISTS.map((list) => [list, 4 - list]))
  const keyOf = (list: number) => (isByCode ? codes.get(list) : list)
  story.push(JSON.stringify([shape, await sql`select * from item`.execute(kysely).then(({ rows }) => rows)]))
  const takeOut = (id: number): void =>
    lists.forEach((ids, list) =>
      lists.set(
        list,
        ids.filter((each) => each !== id),
      ),
    )
  const append = (list: number, id: number): void => {
    if (lists.get(list)!.includes(id)) return
    takeOut(id)
    lists.get(list)!.push(id)
  }
  const item = (id: number) => store['get']!('Item', id)
  try {
    for (let steps = random.between(1, 10); steps > 0; steps--) {
      const list = random.pick(LISTS)
      const id = random.pick([...lists.values()].flat()) as number | undefined
      const step = random.pick([
        'add',
        'addAll',
        'link',
        'move',
        'assign',
        'merge',
        'remove',
        'read',
        'pause',
        'recode',
      ])
      const owner = () => store['get']!('List', list)
      story.push(`${step} list ${list} item ${id}`)
      if (step === 'add' || step === 'addAll') {
        const ids = step === 'add' ? [++lastId] : random.shuffled([++lastId, ++lastId, ++lastId])
        const data = []
        for (const each of ids)
          data.push(
            random.chance(0.5) ? { id: each, listId: keyOf(list) } : { id: each, list: await owner() },
          )
        await store['addAll']!('Item', data)
        lists.get(list)!.push(...ids)
      } else if (step === 'assign' || step === 'merge') {
        const ids = [...lists.get(list)!].filter(() => random.chance(0.9))
        const extra = [
          ...(id === undefined || ids.includes(id) ? [] : [id]),
          ...ids.splice(random.between(0, 8), 1),
        ]
        for (const each of [...extra, ...(random.chance(0.4) ? [++lastId] : [])])
          ids.splice(random.between(0, ids.length), 0, each)
        const order = random.chance(0.3) ? random.shuffled(ids) : ids
        const held = [...lists.values()].flat()
        const items = []
        for (const each of order) {
          const stale = step === 'merge' && random.chance(0.3) && { position: random.between(0, 9) }
          items.push(step === 'assign' && held.includes(each) ? await item(each) : { id: each, ...stale })
        }
        story.push(`  to ${order} ${JSON.stringify(items)}`)
        await store[step === 'assign' ? 'update' : 'merge']!(await owner(), { items })
        order.forEach(takeOut)
        lists.set(list, order)
      } else if (step === 'recode') {
        await store['update']!(await owner(), { code: codes.set(list, ++lastId).get(list) })
      } else if (step === 'read') {
        const { items } = (await store['get']!('List', list, { include: { items: true } })) as {
          items: { id: number }[]
        }
        assert.deepEqual(
          items.map((each) => each.id),
          lists.get(list),
        )
      } else if (step === 'pause') {
        const how = random.pick(['flush', 'commit', 'serialize'])
        story.push(`  ${how}`)
        await store[how === 'flush' ? 'flush' : 'commit']!()
        if (how === 'serialize') store = open(deserialize(schema, serialize(store.getState())))
      } else if (id === undefined) {
        continue
      } else if (step === 'remove') {
        await store['update']!(await item(id), { list: null })
        takeOut(id)
      } else {
        const patch = random.chance(0.5) ? { listId: keyOf(list) } : { list: await owner() }
        if (step === 'link') await store['link']!(await owner(), 'items', await item(id))
        else await store['update']!(await item(id), patch)
        append(list, id)
      }
    }
    await store['commit']!()
  } finally {
    await store['close']!()
  }
  for (const [list, ids] of lists) {
    const { rows } = await sql<{ id: number }>`
      select id from item where list_id = ${keyOf(list)} ${sql.raw(isSoft ? 'and deleted_at is null' : '')}
      order by position is null, position, id`.execute(kysely)
    assert.deepEqual(
      rows.map(({ id }) => id),
      ids,
      `List ${list} is stored as ${rows.map(({ id }) => id)}, not ${ids}`,
    )
  }
}

export async function checkLists(random: Random): Promise<void> {
  const { kysely } = await emptyDatabase('sqlite')
  const story: string[] = []
  try {
    await play(random, kysely, story)
  } catch (error) {
    throw new Error(`${(error as Error).message}\n${story.join('\n')}`, { cause: error })
  } finally {
    await kysely.destroy()
  }
}
