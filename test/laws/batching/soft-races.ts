// A soft delete and its restore, and a second transaction that moves or deletes a row between any two statements of the
// delete. The outcome must be that of one after the other, with one update of each row that is taken.
import assert from 'node:assert/strict'
import { createSession, defineSchema, entity, hasMany, integer, timestamptz, VarveError } from 'varve'
import { connect } from 'varve/kysely'
import type { Random } from '../random.js'
import { type Bench, query } from './bench.js'
import { Interference } from './interference.js'

const TABLES = ['team', 'project', 'task', 'step'] as const

/** No two tables share an id. `up` refers to the table above, and `tree` to the same one. */
interface Row {
  readonly table: (typeof TABLES)[number]
  readonly id: number
  up: number | null
  tree: number | null
  isGone: boolean
}

const [id, up, gone] = [integer().primaryKey(), integer().nullable(), timestamptz().nullable()]
const [cascade, soft] = [['all'] as const, { softDelete: 'gone' } as const]
const schema = defineSchema({
  Team: entity({ id, gone, projects: hasMany('Project', { foreignKey: 'up', cascade }) }, soft),
  Project: entity(
    {
      id,
      up,
      tree: up,
      gone,
      parts: hasMany('Project', { foreignKey: 'tree', cascade }),
      tasks: hasMany('Task', { foreignKey: 'up', cascade }),
    },
    soft,
  ),
  Task: entity({ id, up, steps: hasMany('Step', { foreignKey: 'up', cascade }) }),
  Step: entity({ id, up, gone }, soft),
})

function makeRows(random: Random): Row[] {
  const rows: Row[] = []
  TABLES.forEach((table, level) => {
    for (let at = 0; at < [2, 5, 6, 8][level]!; at++) {
      const isPart = table === 'project' && at > 1
      const parents = rows.filter((row) => row.table === TABLES[isPart ? level : level - 1])
      const parent = (isPart ? random.pick(parents) : (parents[at] ?? random.pick(parents)))?.id ?? null
      const [up, tree] = isPart ? [null, parent] : [parent, null]
      rows.push({ table, id: rows.length + 1, up, tree, isGone: table === 'step' && random.chance(0.2) })
    }
  })
  return rows
}

/** The rows that a delete of the first team takes. */
function takenOf(rows: readonly Row[]): number[] {
  const reached = [rows[0]!]
  for (const { id } of reached)
    reached.push(...rows.filter((row) => (row.up ?? row.tree) === id && !row.isGone))
  return reached.flatMap(({ table, id }) => (table === 'task' ? [] : [id])).sort((a, b) => a - b)
}

/** The columns keep whole seconds, so that the rows which were deleted before have the time of this delete. */
function ddlOf(
  rows: readonly Row[],
  { isPostgres, engine }: Bench,
  now: string,
  hasTriggers: boolean,
): string[] {
  const time = isPostgres ? 'timestamptz(0)' : engine === 'mysql' ? 'datetime' : 'text'
  const tables = TABLES.flatMap((table, level) => {
    const values = rows
      .filter((row) => row.table === table)
      .map(({ id, up, tree, isGone }) => `(${id}, ${up}, ${tree}, ${isGone ? now : null})`)
    const start = `create trigger note_${table} after update on ${table} for each row`
    const body = `insert into log select new.id from team where id = 1 and new.gone is not null;`
    const trigger = isPostgres
      ? [
          `create function note_${table}() returns trigger language plpgsql as $$ begin ${body} return null; end $$`,
          `${start} execute function note_${table}()`,
        ]
      : [`${start} begin ${body} end`]
    return [
      `create table ${table} (id int primary key, up int${level > 0 ? ` references ${TABLES[level - 1]} (id)` : ''}, ` +
        `tree int references ${table} (id), gone ${time})`,
      `insert into ${table} values ${values.join(', ')}`,
      ...(hasTriggers ? trigger : []),
    ]
  })
  return ['create table log (id int)', ...tables]
}

export async function checkSoftRace(bench: Bench, random: Random): Promise<void> {
  const { engine, kysely } = bench
  const now = bench.isPostgres
    ? `date_trunc('second', now())`
    : engine === 'mysql'
      ? 'utc_timestamp()'
      : `strftime('%Y-%m-%dT%H:%M:%fZ')`
  const [before, hasTriggers, loadCascades] = [makeRows(random), random.chance(0.4), random.chance(0.3)]
  await bench.reset(ddlOf(before, bench, now, hasTriggers))

  const written = structuredClone(before)
  const row = random.pick(written.filter(({ table, isGone }) => table !== 'team' && !isGone))
  const column = row.tree === null ? 'up' : 'tree'
  const old = before[row[column]! - 1]!
  const parents = before.filter(({ table, id }) => table === old.table && id < row.id && id !== old.id)
  if (row.table === 'step' && random.chance(0.6)) row.isGone = true
  else row[column] = random.pick(parents).id
  const write = `update ${row.table} set ${row.isGone ? `gone = ${now}` : `${column} = ${row[column]}`} where id = ${row.id} and gone is null`

  const [moment, isSlow] = [random.between(0, random.pick([3, 12])), random.chance(0.5)]
  const isolation = engine === 'mysql' && random.chance(0.5) ? ({ isolation: 'read committed' } as const) : {}
  const rival = new Interference(bench, write, moment, isSlow)
  const db = connect(kysely)
  const failure = await db
    .transaction(
      createSession(schema, { loadCascades }),
      async (store) => {
        const team = await store.getOrThrow('Team', 1)
        rival.start()
        await store.delete(team)
      },
      isolation,
    )
    .catch((error: unknown) => error)
  await rival.end()

  const { hasWritten } = rival
  const story = `${engine} ${JSON.stringify({ hasTriggers, loadCascades, moment, isSlow, hasWritten, ...isolation })}: ${write}`
  if (failure !== undefined) {
    const allowed = [
      ...(engine === 'sqlite' ? ['serialization-failure'] : []),
      ...(loadCascades ? ['stale-data'] : []),
    ]
    if (hasWritten && failure instanceof VarveError && allowed.includes(failure.code)) return
    throw new Error(`${story}\n${(failure as Error).message}`, { cause: failure })
  }
  const idsIn = async (from: string): Promise<number[]> =>
    (await query(kysely, `select id from ${from} order by id`)).map(({ id }) => id as number)
  const deleted = () =>
    idsIn(
      `(${TABLES.map((table) => `select id from ${table} where gone is not null`).join(' union ')}) rows_`,
    )
  const end = hasWritten ? written : before
  const earlier = end.filter(({ isGone }) => isGone).map(({ id }) => id)
  const taken = (await deleted()).filter((id) => !earlier.includes(id))
  // The rival's write may count as the later one, if its row was still live then.
  const outcomes = [takenOf(end), ...(takenOf(before).includes(row.id) ? [] : [takenOf(before)])]
  assert.ok(
    outcomes.some((ids) => ids.join() === taken.join()),
    `${story}\nIt took ${taken.join()}, and not ${outcomes.join(' or ')}.`,
  )
  const logged = (await idsIn('log')).filter((id) => !(hasWritten && row.isGone && id === row.id))
  if (hasTriggers)
    assert.deepEqual(logged, taken, `${story}\nIt updated ${logged.join()}, and took ${taken.join()}.`)

  await db.transaction(schema, async (store) =>
    store.restore(await store.getOrThrow('Team', 1, { withDeleted: true })),
  )
  const left = await deleted()
  assert.deepEqual(left, earlier, `${story}\nThe restore left ${left.join()}, and not ${earlier.join()}.`)
}
