import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Contender } from './contender.ts'
import { ROWS_PER_AUTHOR, storedGraph } from './data.ts'
import type { Database } from './database.ts'
import type { Network } from './network.ts'
import type { Workload } from './workloads.ts'

export interface Setup {
  readonly database: Database
  readonly contenders: ReadonlyMap<string, Contender>
  readonly authors: number
  /** What lies between the contenders and the database, if more than loopback. */
  readonly network?: Network
  /** Overrides each workload's own number of samples. */
  readonly samples?: number
}

export interface Timing {
  readonly ms: number
  /** The CPU time of Node's main thread, within `ms`. */
  readonly cpuMs: number
  /** These two are counted only with `--delay`. */
  readonly statements?: number
  readonly trips?: number
  /** How many transactions the other figures are for. */
  readonly transactions: number
}

export type ByContender<T> = Record<string, T>

const WARM_UP_ROUNDS = 2
const HEAP_SAMPLES = 3
/** A contender that has been timed for this long needs no further warm-up, and no more than the fewest samples. */
const ENOUGH_MS = 2500
const FEWEST_SAMPLES = 3
/** The part of a workload's transactions that are run where each waits for a distant database. */
const DISTANT_SHARE = 0.1

/** The median figures of each contender. Throws if any sample leaves a wrong database. */
export function measureTime(workload: Workload, setup: Setup): Promise<ByContender<Timing>> {
  const { database, authors, network, samples = workload.samples } = setup

  // A warm-up runs every transaction with no delay, so that the code is as warm as on loopback.
  async function sample(contender: Contender, isWarmUp: boolean): Promise<Timing> {
    const delayMs = isWarmUp ? 0 : (network?.delayMs ?? 0)
    const share = delayMs > 0 ? DISTANT_SHARE : 1
    const { run, verify } = await workload.prepare(contender, database, { authors, share })
    await collectGarbage()
    await network?.restart(delayMs)
    const [cpuBefore, start] = [threadCpuMs(), performance.now()]
    await run()
    const [ms, cpuMs] = [performance.now() - start, threadCpuMs() - cpuBefore]
    const traffic = await network?.restart(0)
    await verify()
    return {
      ms,
      cpuMs,
      ...traffic,
      transactions: workload.transactions === undefined ? 1 : workload.transactions * share,
    }
  }

  const isEnough = (timings: readonly Timing[]): boolean =>
    setup.samples === undefined && timings.reduce((sum, { ms }) => sum + ms, 0) > ENOUGH_MS

  return interleave(setup.contenders, samples, sample, isEnough, (timings) => {
    const middle = (figure: keyof Timing): number =>
      Number(median(timings.map((timing) => timing[figure]!)).toFixed(2))
    return {
      ms: middle('ms'),
      cpuMs: middle('cpuMs'),
      statements: network && middle('statements'),
      trips: network && middle('trips'),
      transactions: middle('transactions'),
    }
  })
}

function threadCpuMs(): number {
  // Node 24 has this, and the types of Node 20 do not.
  const { user, system } = (process as unknown as { threadCpuUsage(): NodeJS.CpuUsage }).threadCpuUsage()
  return (user + system) / 1000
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

  return interleave(
    setup.contenders,
    samples,
    sample,
    () => false,
    (sizes) => Math.round(median(sizes)),
  )
}

/** Each round samples every contender and starts with another, so that drift in the machine hits all alike. */
async function interleave<T, Summary>(
  contenders: ReadonlyMap<string, Contender>,
  samples: number,
  sample: (contender: Contender, isWarmUp: boolean) => Promise<T>,
  isEnough: (results: readonly T[]) => boolean,
  summarize: (results: T[]) => Summary,
): Promise<ByContender<Summary>> {
  const entries = Array.from(contenders, ([name, contender]) => ({
    name,
    contender,
    warmUps: [] as T[],
    results: [] as T[],
  }))
  for (let round = 0; round < WARM_UP_ROUNDS + samples; round++) {
    for (let turn = 0; turn < entries.length; turn++) {
      const { name, contender, warmUps, results } = entries[(round + turn) % entries.length]!
      const isWarmUp = round < WARM_UP_ROUNDS
      if (isWarmUp ? isEnough(warmUps) : results.length >= FEWEST_SAMPLES && isEnough(results)) continue
      const result = await sample(contender, isWarmUp).catch((cause: unknown) => {
        throw new Error(`A sample of ${name} failed`, { cause })
      })
      if (isWarmUp) warmUps.push(result)
      else results.push(result)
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
