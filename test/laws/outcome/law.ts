// Outcome: what Varve reports of a transaction is what happened, and the next user of the pool finds nothing of it.
// A case is one transaction, run once for each of its statements with a fault at that statement.
import { isDeepStrictEqual } from 'node:util'
import { sql } from 'kysely'
import { createSession } from 'varve'
import { connect, type Database } from 'varve/kysely'
import type { Law } from '../law.js'
import type { Random } from '../random.js'
import { type Fault, Injector, randomFault } from './faults.js'
import { type Effect, NOTHING, Program, randomSteps, schema, type Step } from './program.js'
import { mariadb, pglite, pipelined, postgres, sqlite, type Target } from './targets.js'

interface Case {
  readonly main: Target
  /** Where the table `remote` is. */
  readonly second: Target
  readonly mode: 'own' | 'joined' | 'two-phase' | 'prepared'
  readonly steps: readonly Step[]
  readonly throws: boolean
  readonly hasBeginHook: boolean
  readonly isSerializable: boolean
  readonly plainQueryComesFirst: boolean
  readonly fault: Fault
}

type Report = 'committed' | 'not committed' | 'unknown'

const codeOf = (error: unknown): unknown => (error as { code?: unknown }).code

function handleOf({ main, second, mode }: Case): Database {
  const twoPhase = { binds: { Remote: second.kysely }, twoPhase: { name: 'law' } }
  return connect(main.kysely, mode === 'own' || mode === 'joined' ? {} : twoPhase) as Database
}

async function transact(given: Case, program: Program, injector: Injector): Promise<Report> {
  const run = async (db: Database): Promise<void> => {
    if (given.hasBeginHook) db.on(schema, 'begin', ({ kysely }) => sql`select 1`.execute(kysely))
    injector.isCounting = true
    try {
      await db.transaction(
        schema,
        async (store) => {
          await program.run(store, given.steps)
          if (given.mode === 'prepared') await store.prepare()
          if (given.throws) throw new Error('The work has failed.')
        },
        given.isSerializable && given.mode !== 'joined' ? { isolation: 'serializable' } : {},
      )
    } finally {
      injector.isCounting = false
    }
  }
  if (given.mode !== 'joined') {
    return run(handleOf(given)).then(
      () => 'committed',
      (error: unknown) =>
        codeOf(error) === 'outcome-unknown'
          ? 'unknown'
          : // In two-phase commit this promises that a recovery commits the rest.
            codeOf(error) === 'partial-commit'
            ? 'committed'
            : 'not committed',
    )
  }
  // The caller swallows the error, and commits what else they have.
  let hasFailed = false
  const [outer] = await Promise.allSettled([
    given.main.kysely
      .transaction()
      .execute((own) => run(connect(own) as Database).catch(() => (hasFailed = true))),
  ])
  return hasFailed ? 'not committed' : outer.status === 'fulfilled' ? 'committed' : 'unknown'
}

async function useThePoolAgain({ kysely }: Target, plainQueryComesFirst: boolean): Promise<void> {
  const uses = [
    () => sql`insert into mark values (1)`.execute(kysely),
    () => connect(kysely).commit(createSession(schema).add('Mark', { id: 2 })),
  ]
  for (const use of plainQueryComesFirst ? uses : uses.reverse()) await use()
}

async function column(target: Target, query: string): Promise<number[]> {
  return (await target.observe(query)).map((row) => Number(Object.values(row)[0]))
}

function tablesAfter({ added, inserted, paid }: Effect): object {
  return { entry: [...added, ...inserted].sort((a, b) => a - b), remote: added, balance: [paid] }
}

/** Returns how many statements the transaction sent. */
async function runOnce(given: Case, injector: Injector, at: number): Promise<number> {
  const { main, second } = given
  const targets = [...new Set([main, second])]
  for (const target of targets) {
    for (const table of ['entry', 'remote', 'mark']) await target.observe(`delete from ${table}`)
    await target.observe('update account set balance = 0')
  }
  const program = new Program()
  injector.arm(given.fault, at)
  const report = await transact(given, program, injector)
  injector.heal()
  const fail = (problem: string): never => {
    const rest = { ...given, main: undefined, second: undefined }
    const place = at < 0 ? 'with no fault' : `with the fault at ${at}: ${injector.statements[at]}`
    throw new Error(`${problem}\non ${main.name} and ${second.name}, ${place}\n${JSON.stringify(rest)}`)
  }
  try {
    for (const target of targets) await useThePoolAgain(target, given.plainQueryComesFirst)
    if (second !== main) await handleOf(given).recover({ olderThanMs: 0 })
  } catch (error) {
    fail(`The next user of the pool got: ${(error as Error).message}`)
  }

  const found = {
    entry: await column(main, 'select id from entry order by id'),
    remote: await column(second, 'select id from remote order by id'),
    balance: await column(main, 'select balance from account'),
  }
  const allowed = {
    committed: [program.effect],
    'not committed': [NOTHING],
    unknown: [program.effect, NOTHING],
  }
  if (!allowed[report].some((effect) => isDeepStrictEqual(found, tablesAfter(effect))))
    fail(
      `Reported as ${report}: ${JSON.stringify(program.effect)}. The tables hold ${JSON.stringify(found)}.`,
    )
  for (const target of targets) {
    if (!isDeepStrictEqual(await column(target, 'select id from mark order by id'), [1, 2]))
      fail('What the next users of the pool wrote is not committed.')
  }
  if (at < 0 && report !== (given.throws ? 'not committed' : 'committed')) fail(`Reported as ${report}.`)
  if (report === 'unknown' && given.mode === 'own' && !injector.hasSeenCommit)
    fail('Unknown, with no COMMIT.')
  return injector.statements.length
}

export const law: Law = {
  name: 'outcome',
  quickCases: 42,
  async open(servers) {
    const injector = new Injector()
    const [bare, guarded, batched, piped, ...others] = await Promise.all([
      postgres(servers.postgres, injector, false),
      postgres(servers.postgres, injector, true),
      pipelined(servers.postgres, injector, false),
      pipelined(servers.postgres, injector, true),
      sqlite(injector),
      pglite(injector),
      ...(servers.mysql === undefined ? [] : [mariadb(servers.mysql, injector)]),
    ])
    const onServers = [bare, guarded, batched, piped]
    const all = [...onServers, ...others]
    const remote = await postgres(servers.postgres, injector, true)
    const xa = others[2] && { main: others[2], remote: await mariadb(servers.mysql!, injector) }

    function randomCase(random: Random): Case {
      const mode = random.pick([
        'own',
        'own',
        'own',
        'own',
        'joined',
        'joined',
        'two-phase',
        'prepared',
      ] as const)
      const hasTwo = mode === 'two-phase' || mode === 'prepared'
      const main = random.pick(hasTwo ? onServers : all)
      const given: Case = {
        main,
        second: hasTwo ? remote : main,
        mode,
        steps: randomSteps(random),
        throws: random.chance(0.25),
        hasBeginHook: random.chance(0.2),
        isSerializable: random.chance(0.2),
        plainQueryComesFirst: random.chance(0.5),
        fault: randomFault(random, main.canKill, main.canReplace && mode === 'own'),
      }
      if (!hasTwo || xa === undefined) return given
      const [first, second] = [random.pick([main, xa.main]), random.pick([remote, xa.remote])]
      // There a serializable read locks `mark`, and a prepared branch rightly keeps that lock until the recovery.
      const isSerializable = given.isSerializable && first !== xa.main
      return { ...given, main: first, second, isSerializable }
    }

    return {
      async check(random) {
        const given = randomCase(random)
        const count = await runOnce(given, injector, -1)
        for (let at = 0; at < count; at++) await runOnce(given, injector, at)
      },
      close: async () =>
        void (await Promise.all([...all, remote, xa?.remote].map((target) => target?.close()))),
    }
  },
}
