// node packages/bench/src/table.ts RESULTS.json…
// Prints the results of whole runs as the table of docs/performance.md.
import { readFileSync } from 'node:fs'
import { FLOOR } from './contenders/index.ts'
import type { Timing } from './measure.ts'
import { each, goalOf, type Results, SUBJECT, verdict } from './report.ts'
import { workloads } from './workloads.ts'

const TITLES = {
  [SUBJECT]: 'Varve',
  'pg-tuned': 'The limit',
  'varve-stock': "Varve on Kysely's dialect",
  kysely: 'Kysely',
  'mikro-orm': 'MikroORM',
  typeorm: 'TypeORM',
}

const print = (cells: readonly string[]): void => console.log(`| ${cells.join(' | ')} |`)
const trips = (timing: Timing): string =>
  timing.trips === undefined ? '' : ` in ${each(timing.trips, timing)}`

print(['Workload', 'Plain `pg`', ...Object.values(TITLES), "Varve's goal"])
print(['---', '--:', ...Object.keys(TITLES).map(() => '--:'), '---'])
for (const file of process.argv.slice(2)) {
  const results = JSON.parse(readFileSync(file, 'utf8')) as Results
  for (const [name, timings] of Object.entries(results.workloads)) {
    const floor = timings[FLOOR]!
    const goal = goalOf(workloads[name as keyof typeof workloads], results.delayMs)
    const multiples = Object.keys(TITLES).map((contender) => {
      const ratio = timings[contender]!.ms / floor.ms
      const text = ratio.toFixed(ratio < 10 ? 2 : 0)
      return (contender === SUBJECT ? `**${text}**` : text) + trips(timings[contender]!)
    })
    const ms = floor.ms / floor.transactions
    print([
      results.delayMs === undefined ? name : `${name}, ${results.delayMs} ms away`,
      `${ms < 10 ? ms.toPrecision(2) : ms.toFixed(0)} ms${trips(floor)}`,
      ...multiples,
      goal ? verdict(goal, timings[SUBJECT]!, floor) : '',
    ])
  }
}
