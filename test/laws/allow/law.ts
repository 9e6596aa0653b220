// Nothing changes that the allow list does not give, and no refusal names another owner's row.
import { inspect, isDeepStrictEqual } from 'node:util'
import { type Kysely, sql } from 'kysely'
import { type Action, createActions, createSession, ref, type Schema, VarveError } from 'varve'
import { connect, createTables, type Database, type Store } from 'varve/kysely'
import { type AnyTables, emptyDatabase } from '../../support/engines.js'
import type { Law } from '../law.js'
import type { Random } from '../random.js'
import { Oracle } from './oracle.js'
import { randomRequest, type Request } from './request.js'
import { PENDING, randomRows, type Row, type Rows, TENANTS } from './rows.js'
import { INVALID, isValidated, randomWorld, schemaOf, type Table, type World } from './world.js'

const REQUESTS_IN_A_CASE = 10
const LEAST_EFFECTIVE = 0.25

/** The schema is made at run time, so the calls have no types. */
type Loose = Record<string, (...given: unknown[]) => Action>

interface Stage {
  readonly world: World
  readonly schema: Schema
  readonly db: Database
  readonly rows: Rows
  /** The one tenant whose rows the sessions work on, if any. */
  readonly tenant: string | undefined
}

export const law: Law = {
  name: 'allow',
  quickCases: 100,
  async open(servers) {
    const postgres = await emptyDatabase('postgres', { serverUrl: servers.postgres })
    let [requests, effective] = [0, 0]
    return {
      async check(random) {
        const onServer = random.chance(0.04)
        const { kysely, statements } = onServer ? postgres : await emptyDatabase('sqlite')
        statements.length = 0
        try {
          if (onServer) await sql.raw('drop schema public cascade; create schema public').execute(kysely)
          const stage = await setUp(random, kysely)
          for (let count = 0; count < REQUESTS_IN_A_CASE; count++, requests++)
            if (await checkRequest(random, stage)) effective++
        } finally {
          if (!onServer) await kysely.destroy()
        }
      },
      async close() {
        await postgres.kysely.destroy()
        if (requests >= 1000 && effective < requests * LEAST_EFFECTIVE)
          throw new Error(`Only ${effective} of ${requests} bodies were accepted and changed something.`)
      },
    }
  },
}

async function setUp(random: Random, kysely: Kysely<AnyTables>): Promise<Stage> {
  const world = randomWorld(random)
  const isScoped = random.seed % 4 === 0 && world.tables.some(({ key }) => key.includes('tenant'))
  const schema = schemaOf(world, isScoped)
  const rows = randomRows(random, world)
  await createTables(kysely, schema)
  const optional = world.links.filter(({ required }) => !required)
  const insert = async (name: string, values: Row[]): Promise<unknown> =>
    values.length > 0 && kysely.insertInto(name).values(values).execute()
  for (const table of world.tables) {
    const later = optional.filter(({ child }) => child === table).map(({ column }) => [column, null])
    await insert(
      table.name,
      rows[table.name]!.map((row) => ({ ...row, ...Object.fromEntries(later) })),
    )
  }
  for (const { child, column } of optional) {
    for (const row of rows[child.name]!.filter((each) => each[column] !== null))
      await kysely.updateTable(child.name).set(column, row[column]).where('mark', '=', row['mark']).execute()
  }
  for (const { name } of world.joins) await insert(name, rows[name]!)
  return { world, schema, db: connect(kysely) as Database, rows, tenant: isScoped ? TENANTS[0] : undefined }
}

/** Returns whether the body was accepted and changed something. */
async function checkRequest(random: Random, stage: Stage): Promise<boolean> {
  const prepare = randomPrelude(random, stage)
  const [inBatch, viaJson] = [random.chance(0.5), random.chance(0.3)]
  const actions = createActions(stage.schema)
  const before = await rolledBack(stage, async (store) => {
    await store.dispatch(actions.batch(await prepare(store)))
    return flushedRows(stage, store)
  }).catch((error: unknown) => {
    // A shared row that the application edits may touch a parent of the other tenant.
    if (!(error instanceof VarveError && error.code === 'out-of-scope')) throw error
  })
  if (before === undefined) return false
  const request = randomRequest(random, stage.world, before)
  const oracle = new Oracle(stage.world, before, request)
  const fail = (problem: string): never => {
    const { table, ...rest } = request
    const shown = { entity: table.name, ...rest, schema: outline(stage.world), before }
    throw new Error(`${problem}\n${inspect(shown, { depth: 12, breakLength: 160 })}`)
  }
  const refusal = (error: unknown): VarveError => {
    if (!(error instanceof VarveError)) throw error
    return error
  }
  const checkSilence = (error: VarveError): void => {
    const known = JSON.stringify([request.bodies, [...oracle.own].map(({ id }) => id)])
    const told = JSON.stringify([error.message, { ...error }]).match(/\b7\d{3}\b/g) ?? []
    if (told.some((id) => !known.includes(id)))
      fail(`A refusal names another owner's row: ${error.message} ${JSON.stringify({ ...error })}`)
  }
  return rolledBack(stage, async (store) => {
    const earlier = await prepare(store)
    let wasRefused = false
    try {
      const made = await mergeAction(stage, store, request, inBatch ? undefined : earlier)
      const action = viaJson ? (JSON.parse(JSON.stringify(made)) as Action) : made
      await store.dispatch(inBatch ? actions.batch([...earlier, action]) : action)
    } catch (error) {
      checkSilence(refusal(error))
      if (inBatch) await store.dispatch(actions.batch(earlier))
      wasRefused = true
    }
    const after = await flushedRows(stage, store).catch(refusal)
    if (after instanceof VarveError) {
      if (wasRefused) fail(`A refused merge spoilt the flush: ${after.message}`)
      if (after.code === 'not-allowed' || after.code === 'single-parent') checkSilence(after)
      return false
    }
    const isChanged = !isDeepStrictEqual(before, after)
    const violations = wasRefused && isChanged ? ['a refused merge changed rows'] : oracle.violations(after)
    for (const { name } of stage.world.tables.filter(isValidated))
      if (after[name]!.some(({ code }) => code === INVALID)) violations.push(`${name} has an invalid code`)
    if (violations.length > 0) fail(`The list does not give this: ${violations.join('; ')}.`)
    return isChanged
  })
}

async function mergeAction(
  { schema }: Stage,
  store: Store<Schema>,
  { table, target, bodies, allow, by, onUnlisted }: Request,
  earlier: readonly Action[] | undefined,
): Promise<Action> {
  const actions = createActions(schema) as unknown as Loose
  const subject =
    typeof target === 'string'
      ? ref(table.name)
      : target['mark'] === PENDING
        ? ref(table.name, PENDING)
        : await get(store, table, target)
  for (const action of earlier ?? []) await store.dispatch(action)
  const options = { allow, by, onUnlisted }
  return target === 'any'
    ? actions['mergeAll']!(table.name, bodies, options)
    : actions['merge']!(subject, bodies[0], options)
}

function get(
  store: Store<Schema>,
  { name, key }: Table,
  row: Row,
  include: object = {},
  withDeleted = true,
): Promise<unknown> {
  const given = key.length === 1 ? row['id'] : { tenant: row['tenant'], id: row['id'] }
  return store.get(name, given as never, { include: include as never, withDeleted })
}

/** Loads some rows and collections, and returns the application's own edits. */
function randomPrelude(
  random: Random,
  { world, schema, rows, tenant: own }: Stage,
): (store: Store<Schema>) => Promise<Action[]> {
  const actions = createActions(schema) as unknown as Loose
  const all = world.tables
    .flatMap((table) => rows[table.name]!.map((row) => ({ table, row })))
    .filter(({ row }) => own === undefined || (row['tenant'] ?? own) === own)
  const share = random.pick([0, 0, 0.3, 1])
  const loads = all
    .filter(() => random.chance(share))
    .map(({ table, row }) => ({
      table,
      row,
      withDeleted: random.chance(0.3),
      include: Object.fromEntries(
        table.relations.filter(() => random.chance(0.4)).map(({ name }) => [name, true]),
      ),
    }))
  const expires = random.chance(0.2)
  const edits = random
    .shuffled(all)
    .slice(0, random.pick([0, 0, 1, 3]))
    .map(({ table, row }, at) => {
      const patch: Row = { [random.pick(['name', 'note', 'code'])]: `edit ${at}` }
      for (const { child, parent, column, single, columns } of world.links) {
        const choices = rows[parent.name]!.filter(
          ({ tenant }) => columns.length === 1 || tenant === row['tenant'],
        )
        if (child === table && !single && choices.length > 0 && random.chance(0.4))
          patch[column] = random.pick(choices)['id']!
      }
      return { table, row, patch }
    })
  const { table, row } = random.pick(all)
  const copy = { ...row, version: undefined }
  const adds =
    random.chance(0.2) &&
    world.links.every(({ child, single, column }) => child !== table || !single || row[column] === null)
  // It finds its row by a column that no body can change, and is not flushed when the merge comes.
  const upserts =
    !adds &&
    !row['gone'] &&
    random.chance(0.2) &&
    !edits.some((edit) => edit.row === row) &&
    world.links.every(
      ({ child, single, column }) =>
        child !== table || (column !== 'id' && (!single || row[column] === null)),
    ) &&
    !(
      table.key.includes('tenant') &&
      world.links.some(({ child, columns }) => child === table && columns.length > 1)
    )
  return async (store) => {
    for (const load of loads) await get(store, load.table, load.row, load.include, load.withDeleted)
    if (expires) await store.dispatch(actions['expireAll']!())
    const made: Action[] = []
    for (const edit of edits)
      made.push(actions['update']!(await get(store, edit.table, edit.row), edit.patch))
    const upserted = ref(table.name, 'upserted')
    if (upserts)
      made.push(
        actions['upsert']!(upserted, copy, { by: 'mark', onConflict: 'keep' }),
        actions['update']!(upserted, { note: 'edit by upsert' }),
      )
    const added = { ...copy, id: 7900, name: PENDING, code: PENDING, mark: PENDING }
    return adds ? [...made, actions['add']!(ref(table.name, PENDING), added)] : made
  }
}

async function rolledBack<T>(
  { db, schema, tenant }: Stage,
  work: (store: Store<Schema>) => Promise<T>,
): Promise<T> {
  const store = db.open(createSession(schema, { autoflush: false, ...(tenant && { scope: { tenant } }) }))
  try {
    return await work(store)
  } finally {
    await store.close()
  }
}

async function flushedRows({ world }: Stage, store: Store<Schema>): Promise<Rows> {
  await store.flush()
  const rows: Rows = {}
  for (const { name } of [...world.tables, ...world.joins]) {
    const found = await store.execute((kysely) =>
      (kysely as Kysely<AnyTables>).selectFrom(name).selectAll().execute(),
    )
    rows[name] = (found as Row[])
      .map((row) => JSON.parse(JSON.stringify(row)) as Row)
      .sort((a, b) => (JSON.stringify(a) < JSON.stringify(b) ? -1 : 1))
  }
  return rows
}

function outline({ tables }: World): string[] {
  return tables.flatMap(({ name, key, relations }) => [
    `${name} (${key.join()})`,
    ...relations.map(
      ({ name: relation, kind, target, cascade, over }) =>
        `  ${relation}: ${kind} ${target.name} over ${over.columns.join(' ')}, cascade ${cascade}`,
    ),
  ])
}
