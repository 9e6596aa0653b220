// npm run laws -- [--minutes N | --cases N] [--law NAME]… [--seed N]
import { randomInt } from 'node:crypto'
import { existsSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { parseArgs } from 'node:util'
import { closePGlite } from '../support/engines.js'
import { startMariaDb } from '../support/mariadb.js'
import { startPostgres } from '../support/postgres.js'
import { brokenLaw, type Law, type Servers } from './law.js'
import { Random } from './random.js'

const MOST_FAILURES = 3

function positive(option: string, text: string): number {
  if (Number(text) > 0 && Number.isFinite(Number(text))) return Number(text)
  throw new Error(`--${option} takes a number above 0.`)
}

/** Runs seed after seed until the cases or the time are used up. */
async function search(law: Law, servers: Servers, first: number, cases: number, ms: number) {
  const opened = await law.open(servers)
  const deadline = Date.now() + ms
  let [passed, failed] = [0, 0]
  for (let seed = first; seed < first + cases && Date.now() < deadline && failed < MOST_FAILURES; seed++) {
    try {
      await opened.check(new Random(seed))
      passed++
    } catch (cause) {
      console.log(`${brokenLaw(law, seed, cause).message}\n`)
      failed++
    }
  }
  await opened.close?.()
  console.log(`${law.name}: ${(passed + failed).toLocaleString('en-US')} cases from seed ${first}`)
  return { passed, failed }
}

async function main(): Promise<boolean> {
  const text = { type: 'string' } as const
  const { values } = parseArgs({
    options: { minutes: text, cases: text, seed: text, law: { ...text, multiple: true } },
  })
  const all = readdirSync(import.meta.dirname).filter((name) =>
    existsSync(join(import.meta.dirname, name, 'law.ts')),
  )
  const names = values.law ?? all
  if (names.some((name) => !all.includes(name))) throw new Error(`--law takes one of: ${all.join(', ')}.`)
  const first = values.seed === undefined ? randomInt(1, 2 ** 40) : positive('seed', values.seed)
  const cases = values.cases === undefined ? Infinity : positive('cases', values.cases)
  const minutes =
    values.minutes === undefined && cases < Infinity ? Infinity : positive('minutes', values.minutes ?? '1')

  const [postgres, mariadb] = await Promise.all([startPostgres(), startMariaDb()])
  if (mariadb === undefined) console.log('Skipping the cases that need MariaDB (not installed).')
  const servers = { postgres: postgres.url, mysql: mariadb?.url }
  let [passed, failed] = [0, 0]
  try {
    for (const name of names) {
      const { law } = (await import(`./${name}/law.js`)) as { law: Law }
      const outcome = await search(law, servers, first, cases, (minutes * 60_000) / names.length)
      passed += outcome.passed
      failed += outcome.failed
    }
  } finally {
    await Promise.all([postgres.stop(), mariadb?.stop(), closePGlite()])
  }
  console.log(`${passed} passed, ${failed} failed`)
  return failed === 0 && passed > 0
}

try {
  process.exitCode = (await main()) ? 0 : 1
} catch (error) {
  console.error((error as Error).message)
  process.exitCode = 2
}
