import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Contender } from './contender.ts'
import { ROWS_PER_AUTHOR, storedGraph } from './data.ts'
import type { Database } from './database.ts'
import { statementsSent } from './driver.ts'
import { assertSameGraph } from './verify.ts'
import type { Workload } from './workloads.ts'

export interface Setup {
  readonly database: Database
  readonly contenders: ReadonlyMap<string, Contender>
  readonly authors: number
  /** Overrides each workload's own number of samples. */
  readonly samples?: number
}

export interface Timing {
  readonly ms: number
  readonly statements: number
}

export type ByContender<T> = Record<string, T>

const WARM_UP_ROUNDS = 2
const HEAP_SAMPLES = 5

/** The median time and statement count of each contender. Throws if any sample leaves a wrong database. */
export function measureTime(workload: Workload, setup: Setup): Promise<ByContender<Timing>> {
  const { database, authors, samples = workload.samples } = setup

  async function sample(contender: Contender): Promise<Timing> {
    const { run, expected } = await workload.prepare(contender, database, authors)
    await collectGarbage()
    const sentBefore = statementsSent()
    const start = performance.now()
    await run()
    const timing = { ms: performance.now() - start, statements: statementsSent() - sentBefore }
    assertSameGraph(await database.read(), expected())
    return timing
  }

  return interleave(setup.contenders, samples, sample, (timings) => ({
    ms: Number(median(timings.map(({ ms }) => ms)).toFixed(2)),
    statements: median(timings.map(({ statements }) => statements)),
  }))
}

/** The bytes that each contender retains for a loaded object. */
export async function measureHeap(setup: Setup): Promise<ByContender<number>> {
  const { database, authors, samples = HEAP_SAMPLES } = setup
  await database.reset(storedGraph(authors))
  // A local variable that is never read again may be collected early.
  const held: unknown[] = []

  async function sample(contender: Contender): Promise<number> {
    const before = await liveBytes()
    held.push(await contender.hold())
    const after = await liveBytes()
    held.pop()
    return (after - before) / (authors * ROWS_PER_AUTHOR)
  }

  return interleave(setup.contenders, samples, sample, (sizes) => Math.round(median(sizes)))
}

/** Each round samples every contender and starts with another, so that drift in the machine hits all alike. */
async function interleave<T, Summary>(
  contenders: ReadonlyMap<string, Contender>,
  samples: number,
  sample: (contender: Contender) => Promise<T>,
  summarize: (results: T[]) => Summary,
): Promise<ByContender<Summary>> {
  const entries = Array.from(contenders, ([name, contender]) => ({ name, contender, results: [] as T[] }))
  for (let round = 0; round < WARM_UP_ROUNDS + samples; round++) {
    for (let turn = 0; turn < entries.length; turn++) {
      const { name, contender, results } = entries[(round + turn) % entries.length]!
      const result = await sample(contender).catch((cause: unknown) => {
        throw new Error(`A sample of ${name} failed`, { cause })
      })
      if (round >= WARM_UP_ROUNDS) results.push(result)
    }
  }
  return Object.fromEntries(entries.map(({ name, results }) => [name, summarize(results)]))
}

export function median(values: readonly number[]): number {
  const sorted = values.toSorted((a, b) => a - b)
  const middle = (sorted.length - 1) / 2
  return (sorted[Math.floor(middle)]! + sorted[Math.ceil(middle)]!) / 2
}

export async function collectGarbage(): Promise<void> {
  if (!globalThis.gc) throw new Error('The benchmark needs --expose-gc. Start it with `npm run bench`.')
  await nextTurn()
  globalThis.gc()
}

/** Includes typed arrays, whose memory lies outside the heap and is released one collection late. */
async function liveBytes(): Promise<number> {
  await collectGarbage()
  await collectGarbage()
  const { heapUsed, arrayBuffers } = process.memoryUsage()
  return heapUsed + arrayBuffers
}
