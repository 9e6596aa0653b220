// The jobs of a flush that have left on a pipeline. They are finished in their order, so the first error is the one told.
import type { Stored } from '#core'
import type { Job, Run } from '../sql/dialect.js'
import { runAll } from '../sql/jobs.js'
import { hasCode } from './errors.js'

interface Sent {
  readonly answered: Promise<unknown>
  finish(): Promise<unknown>
}

const ignore = (): undefined => undefined

export class SentJobs {
  readonly #unfinished: Sent[] = []
  #hasFailed = false

  /** Sends the job's statements. `take` is given its result. */
  add(job: Job, run: Run, take: (rows: Stored[][]) => void): void {
    const results = runAll(job.statements, run)
    this.#unfinished.push({
      answered: results.catch(ignore),
      finish: async () => take(await job.finish(await results, run)),
    })
  }

  /** For statements that only have to succeed. */
  addRunning(running: Promise<unknown>): void {
    this.#unfinished.push({ answered: running.catch(ignore), finish: () => running })
  }

  async finishNext(): Promise<void> {
    try {
      await this.#unfinished.shift()!.finish()
    } catch (error) {
      // What a job asks afterwards is refused if a later one has failed, and that one knows why.
      if (hasCode(error, 'transaction-failed')) await this.finishAll()
      this.#hasFailed = true
      throw error
    }
  }

  async finishAll(): Promise<void> {
    while (this.#unfinished.length > 0) await this.finishNext()
  }

  /** Waits until nothing is running. An error of a job comes before one that was `thrown` in making a later job. */
  async firstError(thrown: unknown): Promise<unknown> {
    const first = this.#hasFailed
      ? thrown
      : await this.finishAll().then(
          () => thrown,
          (error: unknown) => error,
        )
    for (const { answered } of this.#unfinished.splice(0)) await answered
    return first
  }
}
