import type { Job, RawResult, Run, Statement } from './dialect.js'

export async function runAll(statements: readonly Statement[], run: Run): Promise<RawResult[]> {
  const results: RawResult[] = []
  for (const statement of statements) results.push(await run(statement))
  return results
}

/** Runs a job that could be made only from the results of another. */
export async function runJob(job: Job, run: Run): Promise<Awaited<ReturnType<Job['finish']>>> {
  return job.finish(await runAll(job.statements, run), run)
}
