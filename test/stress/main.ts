// `npm run stress`: concurrent transfers on a throwaway PostgreSQL whose backends are terminated at random.
// It runs once on each of the two dialects.
import { randomInt } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { Kysely } from 'kysely'
import pg from 'pg'
import { connect, createTables } from 'varve/kysely'
import { dialectOn, POSTGRES_DIALECTS, type PostgresDialectName } from '../support/engines.js'
import { startPostgres } from '../support/postgres.js'
import { audit } from './audit.js'
import { attempt, openAccounts, type Outcome, schema, type Transfer } from './bank.js'

const TRANSFERS = 20_000
const ACCOUNTS = 50
const WORKERS = 16
/** On average, one backend is terminated for so many transfers. */
const TRANSFERS_PER_TERMINATION = 50
const MOST_FAULTS_SHOWN = 20
const WORKER_BACKENDS = `from pg_stat_activity where application_name = 'stress'`

function randomTransfer(number: number): Transfer {
  const payer = randomInt(ACCOUNTS)
  return { number, payer, payee: (payer + randomInt(1, ACCOUNTS)) % ACCOUNTS, amount: randomInt(1, 100) }
}

async function stress(url: string, admin: pg.Client, dialect: PostgresDialectName): Promise<boolean> {
  const pool = new pg.Pool({ connectionString: url, max: WORKERS, application_name: 'stress' })
  const kysely = new Kysely<unknown>({ dialect: dialectOn(pool, dialect) })
  const db = connect(kysely)
  await createTables(kysely, schema)
  await openAccounts(db, ACCOUNTS)

  const transfers = Array.from({ length: TRANSFERS }, (_, number) => randomTransfer(number))
  const outcomes: Outcome[] = []
  let [next, conflicts, terminated] = [0, 0, 0]
  const work = async (): Promise<void> => {
    while (next < TRANSFERS) {
      const transfer = transfers[next++]!
      if (transfer.number % 2000 === 0) console.log(`${transfer.number} of ${TRANSFERS}`)
      outcomes[transfer.number] = await attempt(db, transfer, () => conflicts++)
    }
  }
  const terminate = async (): Promise<void> => {
    for (let due = 0; next < TRANSFERS; await sleep(randomInt(1, 10))) {
      if (next < due) continue
      due = next + randomInt(2 * TRANSFERS_PER_TERMINATION)
      const victim = `select pid ${WORKER_BACKENDS} order by random() limit 1`
      terminated += (await admin.query(`select pg_terminate_backend(pid) from (${victim}) v`)).rows.length
    }
  }
  const start = performance.now()
  await Promise.all([terminate(), ...Array.from({ length: WORKERS }, work)])
  const seconds = ((performance.now() - start) / 1000).toFixed(1)

  const leaked = pool.totalCount - pool.idleCount
  if (leaked === 0) await kysely.destroy()
  // A COMMIT whose answer was lost may still be running.
  while (leaked === 0 && (await admin.query(`select ${WORKER_BACKENDS}`)).rows.length > 0) await sleep(10)
  const { total, unknownPresent, faults: found } = await audit(admin, ACCOUNTS, transfers, outcomes)
  const count = (outcome: Outcome): number => outcomes.filter((each) => each === outcome).length
  const faults = [...found]
  if (leaked > 0) faults.push(`${leaked} connections were never given back.`)
  if (terminated === 0) faults.push('No backend was terminated, so the run shows nothing.')
  if (count('acknowledged') < TRANSFERS / 2) faults.push('Most transfers did not go through.')

  for (const fault of faults.slice(0, MOST_FAULTS_SHOWN)) console.log(fault)
  console.log(
    `The dialect of ${dialect}: ${TRANSFERS} transfers in ${seconds} s: ${count('acknowledged')} acknowledged, ${count('refused')} refused, ` +
      `${count('unknown')} unknown (${unknownPresent} present); ${conflicts} conflicts retried, ` +
      `${terminated} backends terminated; total ${total}; ${faults.length} faults`,
  )
  return faults.length === 0
}

const server = await startPostgres()
try {
  for (const dialect of POSTGRES_DIALECTS) {
    const url = await server.createDatabase()
    const admin = new pg.Client({ connectionString: url })
    await admin.connect()
    if (!(await stress(url, admin, dialect).finally(() => admin.end()))) process.exitCode = 1
  }
} finally {
  await server.stop()
}
