// Transfers on a throwaway PostgreSQL whose backends are terminated at random.
// It runs once on each of the two dialects.
import { randomInt } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { Kysely } from 'kysely'
import pg from 'pg'
import { connect, createTables } from 'varve/kysely'
import { dialectOn, POSTGRES_DIALECTS, type PostgresDialectName } from '../support/engines.js'
import { startPostgres } from '../support/postgres.js'
import { audit, report, type Select } from './audit.js'
import { attempt, openAccounts, type Outcome, randomTransfer, schema } from './bank.js'

const WORKERS = 16
/** On average, one backend is terminated for so many transfers. */
const TRANSFERS_PER_TERMINATION = 50
const WORKER_BACKENDS = `from pg_stat_activity where application_name = 'stress'`

async function stress(
  url: string,
  admin: pg.Client,
  dialect: PostgresDialectName,
  count: number,
): Promise<boolean> {
  const pool = new pg.Pool({ connectionString: url, max: WORKERS, application_name: 'stress' })
  const kysely = new Kysely<unknown>({ dialect: dialectOn(pool, dialect) })
  const db = connect(kysely)
  await createTables(kysely, schema)
  await openAccounts(db)

  const transfers = Array.from({ length: count }, (_, number) => randomTransfer(number))
  const outcomes: Outcome[] = []
  let [next, conflicts, terminated] = [0, 0, 0]
  const work = async (): Promise<void> => {
    while (next < count) {
      const transfer = transfers[next++]!
      if (transfer.number % 2000 === 0) console.log(`${transfer.number} of ${count}`)
      outcomes[transfer.number] = await attempt(db, transfer, { onConflict: () => conflicts++ })
    }
  }
  const terminate = async (): Promise<void> => {
    for (let due = 0; next < count; await sleep(randomInt(1, 10))) {
      if (next < due) continue
      due = next + randomInt(2 * TRANSFERS_PER_TERMINATION)
      const victim = `select pid ${WORKER_BACKENDS} order by random() limit 1`
      terminated += (await admin.query(`select pg_terminate_backend(pid) from (${victim}) v`)).rows.length
    }
  }
  const start = performance.now()
  await Promise.all([terminate(), ...Array.from({ length: WORKERS }, work)])
  const seconds = (performance.now() - start) / 1000

  const leaked = pool.totalCount - pool.idleCount
  if (leaked === 0) await kysely.destroy()
  // A COMMIT whose answer was lost may still be running.
  while (leaked === 0 && (await admin.query(`select ${WORKER_BACKENDS}`)).rows.length > 0) await sleep(10)
  const select: Select = async (text) => (await admin.query(text)).rows
  const found = await audit(select, transfers, outcomes)
  const faults = [...found.faults]
  if (leaked > 0) faults.push(`${leaked} connections were never given back.`)
  if (terminated === 0) faults.push('No backend was terminated, so the run shows nothing.')
  const details = `${conflicts} conflicts retried, ${terminated} backends terminated`
  return report(`The dialect of ${dialect}`, { ...found, faults }, outcomes, seconds, details)
}

export async function stressPostgres(transfers: number): Promise<boolean> {
  const server = await startPostgres()
  const passed: boolean[] = []
  try {
    for (const dialect of POSTGRES_DIALECTS) {
      const url = await server.createDatabase()
      const admin = new pg.Client({ connectionString: url })
      await admin.connect()
      passed.push(await stress(url, admin, dialect, transfers).finally(() => admin.end()))
    }
  } finally {
    await server.stop()
  }
  return passed.every(Boolean)
}
