// npm run conformance -- [--dialect postgres|pglite|sqlite|mysql] [FILE or FOLDER ...]
import { readdirSync, statSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { parseArgs } from 'node:util'
import { closePGlite, type Engine, ENGINES } from '../support/engines.js'
import { startMariaDb } from '../support/mariadb.js'
import { startPostgres } from '../support/postgres.js'
import { readCaseFile } from './format.js'
import { runCaseFile } from './runner.js'

function filesUnder(path: string): string[] {
  if (!statSync(path).isDirectory()) return [path]
  const names = readdirSync(path, { recursive: true, encoding: 'utf8' })
  return names
    .filter((name) => name.endsWith('.json'))
    .sort()
    .map((name) => join(path, name))
}

async function startServer(engine: Engine): Promise<{ url: string; stop(): Promise<void> } | undefined> {
  if (engine !== 'mysql') return engine === 'postgres' ? startPostgres() : undefined
  const server = await startMariaDb()
  if (server === undefined) throw new Error('--dialect mysql needs MariaDB. Install mariadb-server.')
  return server
}

async function main(): Promise<boolean> {
  const { values, positionals } = parseArgs({
    options: { dialect: { type: 'string', default: 'postgres' } },
    allowPositionals: true,
  })
  const engine = ENGINES.find((name) => name === values.dialect)
  if (engine === undefined) throw new Error(`--dialect takes one of: ${ENGINES.join(', ')}.`)
  const given = positionals.map((path) => resolve(process.env.INIT_CWD ?? '.', path))
  const paths = (given.length > 0 ? given : [join(import.meta.dirname, 'cases')]).flatMap(filesUnder)
  if (paths.length === 0) throw new Error('There is no .json file there.')

  const server = await startServer(engine)
  let [passed, failed] = [0, 0]
  for (const path of paths) {
    let count = 1
    try {
      const file = readCaseFile(path)
      count = file.cases.length
      const failures = await runCaseFile(file, engine, server?.url)
      for (const failure of failures) console.log(`${path}: ${failure}`)
      passed += count - failures.length
      failed += failures.length
    } catch (error) {
      console.log(`${path} cannot be run: ${(error as Error).message}`)
      failed += count
    }
  }
  await Promise.all([server?.stop(), closePGlite()])
  console.log(`${passed} passed, ${failed} failed`)
  return failed === 0 && passed > 0
}

try {
  process.exitCode = (await main()) ? 0 : 1
} catch (error) {
  console.error((error as Error).message)
  process.exitCode = 2
}
