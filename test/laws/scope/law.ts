// With two tenants, no row of the other is ever read, changed or referred to.
import { inspect, isDeepStrictEqual } from 'node:util'
import { type Kysely, sql } from 'kysely'
import { createSession, type Schema, VarveError } from 'varve'
import { connect, createTables, type Database } from 'varve/kysely'
import { type AnyTables, type EmptyDatabase, emptyDatabase } from '../../support/engines.js'
import type { Law, Servers } from '../law.js'
import type { Random } from '../random.js'
import { checkAlone } from './alone.js'
import { Caller } from './calls.js'
import { mostRows, violations } from './oracle.js'
import { OTHER, OWN, randomRows, readRows, type Rows, SECRET, writeRows } from './rows.js'
import { outline, randomWorld, schemaOf, type World } from './world.js'

const TRANSACTIONS_IN_A_CASE = 12
/** Of the transactions, at least this share must change rows. */
const LEAST_EFFECTIVE = 0.2
/** No call of the generator deserves these. */
const FAULTS = ['no-scope', 'database-error', 'invalid-option', 'unknown-attribute']

interface Stage {
  readonly world: World
  readonly schema: Schema
  readonly db: Database
  readonly rows: Rows
  readonly engine: string
}

/** The databases on servers are made once, and emptied for each case. */
class Engines {
  readonly #opened = new Map<string, EmptyDatabase>()

  constructor(private readonly servers: Servers) {}

  async empty(name: string): Promise<Kysely<AnyTables>> {
    if (name === 'sqlite') await this.#opened.get(name)?.kysely.destroy()
    if (name === 'sqlite' || !this.#opened.has(name)) this.#opened.set(name, await this.#open(name))
    const { kysely, statements } = this.#opened.get(name)!
    statements.length = 0
    if (name === 'mysql') {
      await kysely.connection().execute(async (one) => {
        await sql.raw('set foreign_key_checks = 0').execute(one)
        await sql.raw('drop view if exists v').execute(one)
        await sql.raw('drop table if exists j0, j1, t0, t1, t2, t3').execute(one)
        await sql.raw('set foreign_key_checks = 1').execute(one)
      })
    } else if (name !== 'sqlite') {
      await sql.raw('drop schema public cascade').execute(kysely)
      await sql.raw('create schema public').execute(kysely)
    }
    return kysely
  }

  #open(name: string): Promise<EmptyDatabase> {
    const { postgres, mysql } = this.servers
    if (name === 'sqlite') return emptyDatabase(name)
    if (name === 'mysql') return emptyDatabase(name, { serverUrl: mysql })
    return emptyDatabase('postgres', {
      serverUrl: postgres,
      dialect: name === 'postgres' ? 'kysely' : 'varve',
    })
  }

  async close(): Promise<void> {
    for (const { kysely } of this.#opened.values()) await kysely.destroy()
  }
}

export const law: Law = {
  name: 'scope',
  quickCases: 60,
  open(servers) {
    const engines = new Engines(servers)
    let [transactions, effective] = [0, 0]
    return {
      async check(random) {
        const wanted = random.chance(0.15) ? random.pick(['postgres', 'postgresDialect', 'mysql']) : 'sqlite'
        const engine = wanted === 'mysql' && servers.mysql === undefined ? 'sqlite' : wanted
        // On a server, the two runs of such a case would get different generated keys.
        const isAlone = engine === 'sqlite' && random.chance(0.25)
        const stage = await setUp(random, await engines.empty(engine), engine, isAlone ? [OWN] : [OWN, OTHER])
        if (isAlone) {
          for (let count = 0; count < TRANSACTIONS_IN_A_CASE; count++)
            await checkAlone(random, stage.world, stage.schema, stage.db)
          return
        }
        for (let count = 0; count < TRANSACTIONS_IN_A_CASE; count++, transactions++)
          if (await checkTransaction(random, stage)) effective++
      },
      async close() {
        await engines.close()
        if (transactions >= 500 && effective < transactions * LEAST_EFFECTIVE)
          throw new Error(`Only ${effective} of ${transactions} transactions changed something.`)
      },
    }
  },
}

async function setUp(
  random: Random,
  kysely: Kysely<AnyTables>,
  engine: string,
  tenants: number[],
): Promise<Stage> {
  const world = randomWorld(random)
  const schema = schemaOf(world)
  await createTables(kysely, schema)
  await writeRows(kysely, world, randomRows(random, world, tenants))
  return { world, schema, db: connect(kysely) as Database, rows: await readRows(kysely, world), engine }
}

/** Returns whether it changed rows. It is rolled back, so each starts from the same ones. */
async function checkTransaction(
  random: Random,
  { world, schema, db, rows, engine }: Stage,
): Promise<boolean> {
  const options = {
    autoflush: random.chance(0.5),
    loadCascades: random.chance(0.2),
    trackChanges: random.chance(0.1),
  }
  const store = db.open(createSession(schema, { ...options, scope: { tenant: OWN } }))
  const caller = new Caller(random, world, store)
  const fail = (problem: string): never => {
    const shown = { engine, options, calls: caller.log, schema: outline(world), rows }
    throw new Error(`${problem}\n${inspect(shown, { depth: 5, breakLength: 200 })}`)
  }
  const told: unknown[] = []
  const stopListening = db.on(schema, 'action', ({ action }) => void told.push(action))
  const rowsNow = (): Promise<Rows> => store.execute((kysely) => readRows(kysely as Kysely<AnyTables>, world))
  const attempt = async (work: () => Promise<unknown>): Promise<boolean> => {
    try {
      told.push(await work())
      return true
    } catch (error) {
      if (!(error instanceof VarveError) || (FAULTS.includes(error.code) && !isOutOfReach(error)))
        fail(`A call failed with ${inspect(error)}`)
      const { message, cause } = error as VarveError
      told.push(message, { ...(error as object) }, inspect(cause))
      return false
    }
  }
  let after = rows
  try {
    for (let left = random.between(1, 4); left > 0; left--) {
      await attempt(() => caller.next())
      const isDue = left === 1 || caller.counts.length > 0 || random.chance(0.3)
      const before = after
      if (!isDue) continue
      if (!(await attempt(() => store.flush({ recoverable: random.chance(0.3) }).then(() => undefined))))
        break
      if (!(await attempt(async () => void (after = await rowsNow())))) break
      const problems = violations(world, rows, after)
      if (problems.length > 0) fail(`The other tenant's rows are not as they were:\n${problems.join('\n')}`)
      for (const { table, count, isOfSecrets } of caller.counts)
        if (count > (isOfSecrets ? 0 : Math.max(mostRows(before, table), mostRows(after, table))))
          fail(`A read counted ${count} rows of ${table}.`)
    }
    const leak = told.map((each) => JSON.stringify(each)).find((text) => text?.includes(SECRET))
    if (leak !== undefined) fail(`A row of the other tenant was read: ${leak}`)
    return !isDeepStrictEqual(rows, after)
  } finally {
    stopListening()
    await store.close()
  }
}

/** MySQL limits the depth of its own cascades, which a ring exceeds. */
function isOutOfReach({ message }: VarveError): boolean {
  return /cascade delete\/update exceeds max depth|too many levels of trigger recursion/i.test(message)
}
