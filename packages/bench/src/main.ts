import { writeFileSync } from 'node:fs'
import type { Contender } from './contender.ts'
import { contenders as registered } from './contenders/index.ts'
import { startDatabase } from './database.ts'
import { measureHeap, measureTime, type Setup } from './measure.ts'
import { startNetwork } from './network.ts'
import { readOptions } from './options.ts'
import { goalOf, heapRows, TABLE_HEAD, timingRows, type Results } from './report.ts'
import { workloads } from './workloads.ts'

const AUTHORS = 1000

async function compare(setup: Setup, only: readonly string[]): Promise<Results> {
  const results: Results = { delayMs: setup.network?.delayMs, workloads: {}, heapBytesPerObject: {} }
  console.log(TABLE_HEAD)
  for (const [name, workload] of Object.entries(workloads)) {
    if (!only.includes(name)) continue
    results.workloads[name] = await measureTime(workload, setup)
    console.log(`\n${timingRows(name, goalOf(workload, results.delayMs), results.workloads[name])}`)
  }
  if (only.includes('heap')) {
    results.heapBytesPerObject = await measureHeap(setup)
    console.log(`\n${heapRows(results.heapBytesPerObject)}`)
  }
  return results
}

const options = readOptions()
const database = await startDatabase()
const network = options.delayMs === undefined ? undefined : await startNetwork(database.url, options.delayMs)
const contenders = new Map<string, Contender>()
for (const name of options.contenders) {
  const { open } = await registered[name]!()
  contenders.set(name, await open((network ?? database).url))
}

const setup = { database, network, contenders, authors: AUTHORS, samples: options.samples }
const results = options.scaling
  ? await (await import('./scaling/index.ts')).measureScaling(setup)
  : await compare(setup, options.only)
if (options.json) writeFileSync(options.json, `${JSON.stringify(results, null, 2)}\n`)

// Not in a `finally`: a failed contender may never release its connection, and the server ends with the process.
for (const contender of contenders.values()) await contender.close()
await network?.close()
await database.stop()
