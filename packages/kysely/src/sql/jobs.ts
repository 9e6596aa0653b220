import type { Stored } from '#core'
import type { Job, RawResult, Run, Statement } from './dialect.js'

export const NOTHING: Job = { statements: [], finish: () => [], isComplete: true }

/** Marks a job as one that the next may follow at once. */
export function complete(job: Job, isComplete = true): Job {
  return { ...job, isComplete }
}

export function command(sql: string): Statement {
  return { sql, parameters: [] }
}

/** Does the work for each item, one after another or all at once. Either way, the first item to fail gives the error. */
export async function eachOf<Item, T>(
  items: readonly Item[],
  work: (item: Item) => Promise<T>,
  isAtOnce = false,
): Promise<T[]> {
  const results: T[] = []
  if (!isAtOnce || items.length === 1) {
    for (const item of items) results.push(await work(item))
    return results
  }
  const outcomes = await Promise.allSettled(items.map((item) => work(item)))
  const errors = outcomes.flatMap((outcome) =>
    outcome.status === 'rejected' ? [outcome.reason as unknown] : [],
  )
  // Work of several statements may have been refused only because that of a later item has failed.
  const isCause = (error: unknown): boolean => (error as { code?: unknown }).code !== 'transaction-failed'
  if (errors.length > 0) throw errors.find(isCause) ?? errors[0]
  return outcomes.map((outcome) => (outcome as PromiseFulfilledResult<T>).value)
}

export function runAll(statements: readonly Statement[], run: Run): Promise<RawResult[]> {
  return eachOf(statements, run, run.isPipelined)
}

export async function runJob(job: Job, run: Run): Promise<Stored[][]> {
  let results: RawResult[]
  try {
    results = await runAll(job.statements, run)
  } catch (error) {
    if (job.recover === undefined) throw error
    return job.recover(error, run)
  }
  return job.finish(results, run)
}

/** A job that can be made only from the results of some statements. */
export function andThen(statements: readonly Statement[], next: (results: readonly RawResult[]) => Job): Job {
  return { statements, finish: (results, run) => runJob(next(results), run) }
}

/** Puts statements before those of a job. */
export function preceded(
  statements: readonly Statement[],
  job: Job,
  read?: (results: readonly RawResult[]) => void,
): Job {
  return {
    ...job,
    statements: [...statements, ...job.statements],
    finish(results, run) {
      read?.(results.slice(0, statements.length))
      return job.finish(results.slice(statements.length), run)
    },
  }
}
