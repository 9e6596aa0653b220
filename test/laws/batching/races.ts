// A delete over sets, and a second transaction that moves a row between any two of its statements. The outcome must be
// that of one after the other.
import assert from 'node:assert/strict'
import {
  createActions,
  createSession,
  defineSchema,
  entity,
  hasMany,
  integer,
  manyToMany,
  type Schema,
  VarveError,
} from 'varve'
import { connect } from 'varve/kysely'
import type { Random } from '../random.js'
import { type Bench, query } from './bench.js'
import { Interference } from './interference.js'

const TABLES = ['team', 'project', 'task', 'step', 'note', 'task_tag'] as const
type Table = (typeof TABLES)[number]
/** For each table, its rows. `up` refers to the table above, and `tree` to the same one. */
type World = Record<Table, { id: number; up: number | null; tree?: number | null }[]>

const ABOVE = {
  team: undefined,
  project: 'team',
  task: 'project',
  step: 'task',
  note: 'task',
  task_tag: 'task',
} as const

function schemaWith(isTree: boolean): Schema {
  const [id, up] = [integer().primaryKey(), integer().nullable()]
  const owned = (target: string, foreignKey = 'up') => hasMany(target, { foreignKey, cascade: ['all'] })
  return defineSchema({
    Team: entity('team', { id, projects: owned('Project') }),
    Project: entity('project', {
      id,
      up,
      tasks: owned('Task'),
      ...(isTree && { tree: up, parts: owned('Project', 'tree') }),
    }),
    Task: entity('task', {
      id,
      up,
      steps: owned('Step'),
      notes: hasMany('Note', { foreignKey: 'up' }),
      tags: manyToMany('Tag', { through: 'task_tag', ownKey: 'up', targetKey: 'id' }),
    }),
    Step: entity('step', { id, up }),
    Note: entity('note', { id, up }),
    Tag: entity('tag', { id }),
  } as never) as Schema
}

const SCHEMAS = [schemaWith(false), schemaWith(true)]

function makeWorld(isTree: boolean, random: Random): World {
  const rows = (count: number, parents: number) =>
    Array.from({ length: count }, (_, at) => ({
      id: at + 1,
      up: at < parents ? at + 1 : random.between(1, parents),
    }))
  const project = rows(5, 2).map(({ id, up }) =>
    isTree && id > 2 ? { id, up: null, tree: random.between(1, id - 1) } : { id, up, tree: null },
  )
  const team = [1, 2].map((id) => ({ id, up: null }))
  return { team, project, task: rows(6, 5), step: rows(7, 6), note: rows(6, 6), task_tag: rows(6, 6) }
}

function withoutFirstTeam(world: World): World {
  const left = structuredClone(world)
  const remove = (table: Table, id: number): void => {
    left[table] = left[table].filter((row) => row.id !== id)
    for (const row of left[table].filter(({ tree }) => tree === id)) remove(table, row.id)
    for (const below of TABLES.filter((each) => ABOVE[each] === table)) {
      for (const row of left[below].filter(({ up }) => up === id)) {
        if (below === 'note') row.up = null
        else remove(below, row.id)
      }
    }
  }
  remove('team', 1)
  return left
}

function ddlOf(world: World, { isPostgres }: Bench, hasTriggers: boolean): string[] {
  const tables = TABLES.flatMap((table) => [
    `create table ${table} (id int primary key, up int${ABOVE[table] ? ` references ${ABOVE[table]} (id)` : ''}, ` +
      `tree int${table === 'project' ? ' references project (id)' : ''}, losses int default 0)`,
    `insert into ${table} (id, up, tree) values ${world[table].map(({ id, up, tree }) => `(${id}, ${up}, ${tree ?? null})`).join(', ')}`,
  ])
  // Each writes to a table through which its own rows are found.
  const triggers = (['project', 'task', 'step'] as const).flatMap((table) => {
    const body = `update ${ABOVE[table]} set losses = losses + 1 where id = old.up;`
    const start = `create trigger lose_${table} after delete on ${table} for each row`
    return isPostgres
      ? [
          `create function lose_${table}() returns trigger language plpgsql security definer as $$ begin ${body} return null; end $$`,
          `${start} execute function lose_${table}()`,
        ]
      : [`${start} begin ${body} end`]
  })
  const tags = ['create table tag (id int primary key)', 'insert into tag select id from task_tag']
  return [...tables, ...tags, ...(hasTriggers ? triggers : [])]
}

export async function checkRace(bench: Bench, random: Random): Promise<void> {
  const { engine, kysely, role } = bench
  const [isTree, hasTriggers] = [random.chance(0.5), random.chance(0.3)]
  const world = makeWorld(isTree, random)
  const mayLock = engine !== 'postgres' || random.chance(0.7)
  const grants = [
    `grant select, delete on all tables in schema public to ${role}`,
    `grant update on note to ${role}`,
  ]
  await bench.reset([...ddlOf(world, bench, hasTriggers), ...(mayLock ? [] : grants)])

  const table = random.pick(['project', 'project', 'task', 'task', 'step', 'note'] as const)
  const survivors = withoutFirstTeam(world)
  const stays = (each: Table, id: number | null): boolean => survivors[each].some((row) => row.id === id)
  const moved = structuredClone(world)
  const doomed = moved[table].filter(({ id }) => !stays(table, id))
  const row = random.pick(doomed.length > 0 && random.chance(0.8) ? doomed : moved[table])
  const column = row.tree ? 'tree' : 'up'
  const above = row.tree ? table : ABOVE[table]
  const parents = world[above].filter(({ id }) => id !== row[column] && (!row.tree || id < row.id))
  const safe = parents.filter(({ id }) => stays(above, id))
  row[column] = random.pick(safe.length > 0 && random.chance(0.8) ? safe : parents).id
  const move = `update ${table} set ${column} = ${row[column]} where id = ${row.id}`

  const [moment, isSlow] = [random.between(0, random.pick([1, 3, 8])), random.chance(0.5)]
  const isolation = engine === 'mysql' && random.chance(0.5) ? ({ isolation: 'read committed' } as const) : {}
  const rival = new Interference(bench, move, moment, isSlow)
  // The session holds rows of the sets without knowing that they are in them.
  const holds = random.chance(0.5)
    ? ([
        ['Step', random.between(1, 7)],
        [isTree ? 'Project' : 'Task', 5],
      ] as const)
    : []
  // The flush reads the rows instead, and deletes them by key.
  const loadCascades = mayLock && holds.length === 0 && random.chance(0.4)
  let reported: boolean[] = []
  const schema = SCHEMAS[Number(isTree)]!
  const failure = await connect(kysely)
    .transaction(
      createSession(schema, { loadCascades }),
      async (store) => {
        if (!mayLock) await store.execute((own) => query(own as never, `set local role ${role}`))
        const team = await store.get('Team', 1 as never)
        const held = []
        for (const [name, id] of holds) held.push(await store.get(name, id as never))
        rival.start()
        await store.dispatch(createActions(schema).delete(team!))
        const session = await store.flush()
        reported = held.map((object) => session.wasDeleted(object!))
      },
      isolation,
    )
    .catch((error: unknown) => error)
  await rival.end()
  const hasMoved = rival.hasWritten

  const story = `${engine} ${JSON.stringify({ isTree, hasTriggers, mayLock, loadCascades, moment, isSlow, hasMoved, ...isolation })}: ${move}`
  if (failure !== undefined) {
    const allowed = [
      ...(!mayLock || engine === 'sqlite' ? ['serialization-failure'] : []),
      // A row arrived under a parent whose children were already gone.
      ...(stays(above, row[column]) ? [] : ['foreign-key-violation']),
    ]
    if (!hasMoved || !(failure instanceof VarveError) || !allowed.includes(failure.code))
      throw new Error(`${story}\n${(failure as Error).message}`, { cause: failure })
  }
  const start = hasMoved ? moved : world
  const expected = failure === undefined ? withoutFirstTeam(start) : start
  if (failure === undefined) {
    const gone = holds.map(
      ([name, id]) => !expected[name.toLowerCase() as Table].some((each) => each.id === id),
    )
    assert.deepEqual(
      reported,
      gone,
      `${story}\nThe session is wrong about which of ${holds.join(' ')} are deleted.`,
    )
  }
  for (const each of TABLES) {
    const lines = (rows: readonly Record<string, unknown>[]): string =>
      rows.map(({ id, up, tree }) => [id, up, tree].join(':')).join(' ')
    const [held, right] = [
      lines(await query(kysely, `select * from ${each} order by id`)),
      lines(expected[each]),
    ]
    assert.equal(held, right, `${story}\n${each} holds ${held}, and not ${right}`)
  }
}
