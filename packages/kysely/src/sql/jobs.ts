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

/** Waits for all, and fails with the first in the list that has. */
export async function inOrder<T>(running: readonly Promise<T>[]): Promise<T[]> {
  if (running.length === 1) return [await running[0]!]
  return (await Promise.allSettled(running)).map((outcome) => {
    if (outcome.status === 'rejected') throw outcome.reason
    return outcome.value
  })
}

export async function runAll(statements: readonly Statement[], run: Run): Promise<RawResult[]> {
  if (run.isPipelined) return inOrder(statements.map((statement) => run(statement)))
  const results: RawResult[] = []
  for (const statement of statements) results.push(await run(statement))
  return results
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
