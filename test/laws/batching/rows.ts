// A flush and its plan, run row by row, must leave the same rows and the same trace of triggers and rules.
import assert from 'node:assert/strict'
import type { Kysely } from 'kysely'
import {
  belongsTo,
  createSession,
  defineSchema,
  entity,
  hasMany,
  increment,
  integer,
  manyToMany,
  type Plan,
  ref,
  subtype,
  text,
} from 'varve'
import { connect } from 'varve/kysely'
import type { AnyTables } from '../../support/engines.js'
import type { Random } from '../random.js'
import { type Bench, query } from './bench.js'
import { runRowByRow, STAMP } from './oracle.js'
import { makeTables, STORED_ROWS, type Tables } from './tables.js'

type Database = Kysely<AnyTables>

function schemaOver(join: string, isScoped: boolean, touch: boolean, hasKinds: boolean) {
  const a = touch ? integer().nullable().readBack() : integer().nullable()
  const subtypes = {
    Plain: subtype('Item', { kind: 1 }, {}),
    Wide: subtype('Item', { kind: 2 }, { c: integer() }),
  }
  return defineSchema({
    // The edits below are typed by what all items have.
    ...((hasKinds ? subtypes : {}) as Record<never, never>),
    Item: entity(
      'item',
      {
        id: integer().primaryKey().generated(),
        name: text(),
        parentId: integer().nullable(),
        a: hasKinds ? (a.hidden() as unknown as typeof a) : a,
        ...(hasKinds && { kind: integer() }),
        b: integer().nullable().defaultSql('7'),
        version: integer().version(),
        org: integer().default(1),
        ...(touch && {
          stamp: integer()
            .nullable()
            .onWrite(() => STAMP),
        }),
        parent: belongsTo('Item', { foreignKey: 'parentId', touch }),
        children: hasMany('Item', { foreignKey: 'parentId', cascade: ['all'] }),
        tags: manyToMany('Tag', { through: join, ownKey: 'item_id', targetKey: 'tag_id' }),
      },
      isScoped ? { scope: ['org'] } : {},
    ),
    Tag: entity('tag', { id: integer().primaryKey() }),
  })
}

const SESSIONS = new Map(
  ['item_tag', 'ruled_tag'].map((join) => [
    join,
    [false, true].flatMap((touch) =>
      [false, true].map((hasKinds) => ({
        hasKinds,
        plain: createSession(schemaOver(join, false, touch, hasKinds)),
        scoped: createSession(schemaOver(join, true, touch, hasKinds), { scope: { org: 1 } }),
      })),
    ),
  ]),
)

async function edited(kysely: Database, tables: Tables, random: Random) {
  const { join } = tables
  const db = connect(kysely)
  const { hasKinds, plain, scoped } = random.pick(SESSIONS.get(join)!)
  const [withTags, tags] = await db.find(random.seed % 3 === 0 ? scoped : plain, 'Tag')
  const ofKind = (kind: number): object =>
    !hasKinds ? {} : kind === 1 ? { kind } : { kind, c: random.between(1, 50) }
  const include = { children: true, ...(random.chance(0.6) && { tags: true }) } as const
  const [loaded, items] = await db.find(withTags, 'Item', { include })
  let session = loaded
  const often = (): number => random.pick([0, 0.3, 0.9])
  const [updates, links, unlinks, deletes] = [often(), often(), often(), random.pick([0, 0, 0.15, 0.4])]
  const value = () => random.pick([null, random.between(1, 50), random.between(1, 50)])
  const columns = random.pick([['a'], ['a', 'b'], ['a', 'b', 'name']])
  for (const item of items) {
    for (const column of columns) {
      const given = column === 'name' ? `${item.name}!` : random.chance(0.3) ? increment(2) : value()
      if (random.chance(updates) && random.chance(0.7)) session = session.update(item, { [column]: given })
    }
    if ('c' in item && random.chance(updates)) session = session.update(item, { ['c' as string]: 60 })
    if (random.chance(unlinks)) session = session.unlink(item, 'tags', tags[item.id % 3]!)
    if (random.chance(links)) session = session.link(item, 'tags', random.pick(tags))
  }
  const [givesKeys, givesB, nests] = [random.chance(0.5), often(), often()]
  const added = Array.from({ length: random.pick([0, 2, 6]) }, () => ref('Item'))
  const keys = random.shuffled([...added.keys()])
  added.forEach((each, at) => {
    session = session.add(each, {
      name: `new ${at}`,
      a: value(),
      ...ofKind(random.between(1, 2)),
      ...(givesKeys && { id: 100 + keys[at]! }),
      ...(random.chance(givesB) && { b: value() }),
    })
    if (at > 0 && random.chance(nests))
      session = session.link(added[random.between(0, at - 1)]!, 'children', each)
    if (random.chance(links)) session = session.link(each, 'tags', random.pick(tags))
  })
  const going = items.filter(() => random.chance(deletes))
  const upserted = tables.takesUpserts && going.length === 0 && random.chance(0.6) ? random.between(2, 9) : 0
  for (const id of random
    .shuffled([...items.map((item) => item.id), 201, 202, 203, 204])
    .slice(0, upserted)) {
    const item = items.find((each) => each.id === id)
    if (item !== undefined && session.dirty.includes(session.refOf(item))) continue
    const data = {
      id,
      name: item?.name ?? `upserted ${id}`,
      ...ofKind(1 + (id % 2)),
      a: value(),
      ...(random.chance(givesB) && { b: value() }),
    }
    added.push(ref('Item'))
    session = session.upsert(added.at(-1)!, data, { onConflict: random.pick(['update', 'update', 'keep']) })
    if (random.chance(links)) session = session.link(added.at(-1)!, 'tags', random.pick(tags))
  }
  return { db, added, session: session.deleteAll(going) }
}

/** Generated keys differ from run to run, so rows go by their names. */
async function contents(kysely: Database, { isPostgres }: Bench, { base, join }: Tables) {
  if (isPostgres) await query(kysely, 'reset role')
  const lines = async (text: string) => (await query(kysely, text)).map((row) => Object.values(row).join(' '))
  const mark = `case when concat(i.mark) like '20%-%' then concat(concat(i.mark) > '2002') else concat(i.mark) end`
  return {
    items: (
      await lines(
        `select i.name, p.name as parent, i.a, i.b, i.kind, i.c, i.stamp, i.version, ${mark} as mark from ${base} i left join ${base} p on p.id = i.parent_id`,
      )
    ).sort(),
    links: (await lines(`select name, tag_id from ${join} left join ${base} i on i.id = item_id`)).sort(),
    log: await lines('select what from log order by seq'),
    tagLog: (await lines('select what from tag_log')).sort(),
  }
}

/** Gives the result of the work, or its error. */
async function rolledBack<T>(
  { kysely }: Bench,
  work: (transaction: Database) => Promise<T>,
): Promise<T | Error> {
  const transaction = await kysely.startTransaction().execute()
  try {
    return await work(transaction)
  } catch (error) {
    if (error instanceof assert.AssertionError || error instanceof TypeError) throw error
    return error as Error
  } finally {
    await transaction.rollback().execute()
  }
}

export async function checkRows(bench: Bench, random: Random): Promise<void> {
  const tables = makeTables(bench, random)
  await bench.reset(tables.ddl)
  const meanwhile = random.chance(0.12)
    ? [`update ${tables.base} set version = 9 where id = ${random.between(1, STORED_ROWS)}`]
    : []
  let plan: Plan | undefined
  const prepare = async (kysely: Database): Promise<void> => {
    for (const text of [...meanwhile, ...tables.restrict(plan!)]) await query(kysely, text)
  }
  const actual = await rolledBack(bench, async (kysely) => {
    const { db, session, added } = await edited(kysely, tables, random)
    const [ready, planned] = await db.plan(session)
    plan = planned
    await prepare(kysely)
    const flushed = await db.flush(ready)
    const held = await contents(kysely, bench, tables)
    const rows = await query(kysely, `select id, name, b from ${tables.base}`)
    for (const { id, name, b } of added.map((each) => flushed.read(each)))
      assert.deepEqual({ id, name, b }, { ...rows.find((row) => row.name === name) })
    return held
  })
  if (plan === undefined) throw actual
  const expected = await rolledBack(bench, async (kysely) => {
    await prepare(kysely)
    await runRowByRow(plan!, tables.join, bench.isPostgres, (text) => query(kysely, text))
    return contents(kysely, bench, tables)
  })
  if (actual instanceof Error && expected instanceof Error) {
    if (expected.message.startsWith('stale') && (actual as { code?: string }).code === 'stale-data') return
    if ([actual, expected].every(({ message }) => message.includes('row-level security'))) return
    throw new Error(`${actual.message}\nRow by row: ${expected.message}`, { cause: actual })
  }
  const shown = (outcome: unknown): unknown => (outcome instanceof Error ? outcome.message : outcome)
  try {
    assert.deepEqual(shown(actual), shown(expected))
  } catch (cause) {
    const steps = plan.steps.map((step) => `${step.kind} ${'rows' in step ? step.rows.length : ''}`)
    throw new Error(
      `${bench.engine}; ${tables.traits.join(', ')}; ${steps.join(', ')}\n${(cause as Error).message}`,
      { cause },
    )
  }
}
