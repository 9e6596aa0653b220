// Transfers on all three nodes of a Galera cluster. One node is killed after a third of them, and joins again after two
// thirds, so auto_increment_increment goes from 3 to 2 and back under the running transactions.
import { randomInt } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { isDeepStrictEqual } from 'node:util'
import { Kysely, MysqlDialect, sql } from 'kysely'
import { createPool } from 'mysql2'
import { connect, createTables, type Store } from 'varve/kysely'
import { withDatabase } from '../support/databases.js'
import { type GaleraNode, startGalera } from '../support/galera.js'
import { createMariaDbDatabase, runOnMariaDb } from '../support/mariadb.js'
import { audit, report, type Select } from './audit.js'
import {
  ACCOUNTS,
  attempt,
  openAccounts,
  type Outcome,
  randomTransfer,
  schema,
  type Transfer,
} from './bank.js'

const NODES = 3
const WORKERS = 12
const LINES = 3
const RETRIES = 8

/** Reads only once the node has applied all that the cluster has committed. */
function selectOn(url: string): Select {
  return async <Row>(text: string) =>
    (await runOnMariaDb(url, `set statement wsrep_sync_wait = 1 for ${text}`)) as Row[]
}

/** Each transfer has several lines, from one INSERT. The keys that its caller was told must be those of these rows. */
async function auditKeys(
  select: Select,
  told: readonly (readonly number[] | undefined)[],
  outcomes: readonly Outcome[],
): Promise<string[]> {
  const stored = outcomes.map((): number[] => [])
  const lines = await select<{ id: number; number: number }>('select id, number from line order by place')
  for (const { id, number } of lines) stored[number]!.push(id)
  const present = new Set((await select<Transfer>('select number from transfer')).map(({ number }) => number))
  return stored.flatMap((keys, number) =>
    isDeepStrictEqual(keys, present.has(number) ? told[number] : [])
      ? []
      : `The lines of transfer ${number} have the keys [${keys}], and its caller was told [${told[number]}].`,
  )
}

async function stress(nodes: readonly GaleraNode[], least: number): Promise<boolean> {
  const name = new URL(await createMariaDbDatabase(nodes[0]!.url)).pathname.slice(1)
  const urls = nodes.map(({ url }) => withDatabase(url, name))
  const instances = urls.map(
    (uri) =>
      new Kysely<unknown>({
        dialect: new MysqlDialect({ pool: createPool({ uri, connectionLimit: WORKERS }) as never }),
      }),
  )
  const handles = instances.map((kysely) => connect(kysely))
  await createTables(instances[0]!, schema)
  await openAccounts(handles[0]!)
  for (const { url } of nodes) await selectOn(url)(`select count(*) from ${name}.account`)

  const [transfers, outcomes, keys]: [Transfer[], Outcome[], number[][]] = [[], [], []]
  const acknowledgedOn = nodes.map(() => 0)
  const runningOn = nodes.map(() => 0)
  const victim = randomInt(NODES)
  let inService = nodes.map((_, at) => at)
  let [isOver, attempts, stale] = [false, 0, 0]

  /** A conflict is told to whichever statement comes next, so some transfers have savepoints and SQL of their own. */
  const addLines = async (store: Store<typeof schema>, number: number): Promise<void> => {
    const add = async (): Promise<void> => {
      const lines = await store.addAll(
        'Line',
        Array.from({ length: LINES }, (_, place) => ({ number, place })),
      )
      keys[number] = (await store.read(lines)).map(({ id }) => id)
    }
    await (number % 3 === 0 ? store.savepoint(add) : add())
    if (number % 4 === 0) await store.execute((own) => sql`select 1`.execute(own))
  }
  const work = async (): Promise<void> => {
    while (!isOver) {
      const transfer = randomTransfer(transfers.length)
      const { number } = transfer
      const at = inService[randomInt(inService.length)]!
      transfers.push(transfer)
      if (number % 2000 === 0) console.log(`${number} of ${least}`)
      runningOn[at]!++
      outcomes[number] = await attempt(handles[at]!, transfer, {
        retries: RETRIES,
        onAttempt: () => attempts++,
        onConflict: () => stale++,
        more: (store) => addLines(store, number),
      })
      runningOn[at]!--
      if (outcomes[number] === 'acknowledged') acknowledgedOn[at]!++
    }
  }
  const anotherThird = async (): Promise<void> => {
    for (const end = transfers.length + least / 3; transfers.length < end && !isOver;) await sleep(10)
  }
  const disturb = async (): Promise<void> => {
    await anotherThird()
    // So that some transfers are cut off.
    while (runningOn[victim]! < WORKERS / NODES && !isOver) await sleep(1)
    await nodes[victim]!.crash()
    inService = inService.filter((at) => at !== victim)
    await anotherThird()
    await nodes[victim]!.rejoin()
    inService = [...inService, victim]
    await anotherThird()
  }
  const start = performance.now()
  const tasks = [disturb, ...Array.from({ length: WORKERS }, () => work)]
  const endings = await Promise.allSettled(tasks.map((task) => task().finally(() => (isOver = true))))
  const seconds = (performance.now() - start) / 1000
  // A pool that has lost its server fails to end the connections that it had.
  await Promise.allSettled(instances.map((kysely) => kysely.destroy()))
  for (const ending of endings) if (ending.status === 'rejected') throw ending.reason

  const audits = await Promise.all(urls.map((url) => audit(selectOn(url), transfers, outcomes)))
  const faults = audits.flatMap((each, at) => each.faults.map((fault) => `Node ${at}: ${fault}`))
  for (const url of urls) faults.push(...(await auditKeys(selectOn(url), keys, outcomes)))
  if (!audits.every((each) => isDeepStrictEqual(each, audits[0]))) faults.push('The nodes differ.')
  const strides = keys.flatMap((each, number) =>
    outcomes[number] === 'acknowledged' ? each[1]! - each[0]! : [],
  )
  const retried = attempts - stale - transfers.length
  if (![NODES, NODES - 1].every((stride) => strides.includes(stride)))
    faults.push('The step between generated keys never moved, so the run shows nothing.')
  if (retried === 0) faults.push('No conflict was retried, so the run shows nothing.')
  if (acknowledgedOn.includes(0)) faults.push('A node took no transfer.')
  return report(
    `Galera, ${ACCOUNTS} accounts`,
    { ...audits[0]!, faults },
    outcomes,
    seconds,
    `${acknowledgedOn.join(', ')} by node; ${retried} certification conflicts or deadlocks and ${stale} stale versions retried; ` +
      `node ${victim} killed and joined again; keys in steps of ${[...new Set(strides)].join(' and ')}`,
  )
}

/** Transfers go on while the node joins, so there are at least so many. */
export async function stressGalera(transfers: number): Promise<boolean> {
  const cluster = await startGalera(NODES)
  return stress(cluster.nodes, transfers).finally(() => cluster.stop())
}
