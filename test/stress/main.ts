// `npm run stress -- [--engine postgres|galera] [--transfers N]`: concurrent transfers while the database fails.
import { parseArgs } from 'node:util'
import { stressGalera } from './galera.js'
import { stressPostgres } from './postgres.js'

const ENGINES = new Map([
  ['postgres', stressPostgres],
  ['galera', stressGalera],
])
const FEWEST_TRANSFERS = 500

function refuse(problem: string): never {
  console.error(`${problem}\nUsage: npm run stress -- [--engine postgres|galera] [--transfers N]`)
  process.exit(2)
}

function readOptions(): { engine: string; transfers: string } {
  try {
    return parseArgs({
      options: {
        engine: { type: 'string', default: 'postgres' },
        transfers: { type: 'string', default: '20000' },
      },
    }).values
  } catch (error) {
    refuse((error as Error).message)
  }
}

const { engine, transfers } = readOptions()
const stress = ENGINES.get(engine) ?? refuse(`There is no engine ${engine}.`)
if (!/^\d+$/.test(transfers) || Number(transfers) < FEWEST_TRANSFERS)
  refuse(`--transfers takes a whole number, ${FEWEST_TRANSFERS} or more.`)
process.exitCode = (await stress(Number(transfers))) ? 0 : 1
