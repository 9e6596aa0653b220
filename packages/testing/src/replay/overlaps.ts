// A recording tells what a transaction saw before or after another, and not what it would see beside it.
import type { Request } from '../format/steps.js'
import { tablesRead } from '../rows/reads.js'
import type { Knowledge } from './knowledge.js'
import type { RecordedTransaction } from './recorded.js'

interface Writer {
  readonly recorded: RecordedTransaction
  /** The index of its commit. */
  readonly commit: number
}

/** Finds the transactions that overlap in a run and did not in its recording. */
export class Overlaps {
  readonly #writers: readonly Writer[]
  /** The index at which each transaction was asked for. Its first call is later if it waited for a connection. */
  readonly #begins: readonly number[]
  /** For each recorded commit that the run has made, how many it had made before. */
  readonly #commits = new Map<number, number>()
  /** For each transaction of the run, how many commits were made before its first statement. */
  readonly #starts = new Map<number, number>()

  constructor(private readonly knowledge: Knowledge) {
    const { transactions, recording } = knowledge
    this.#begins = recording.steps.flatMap(({ action }, at) => (action?.type === 'varve/began' ? [at] : []))
    this.#writers = transactions
      .filter(({ outcome, onlyReads }) => outcome === 'committed' && !onlyReads)
      .map((recorded) => ({
        recorded,
        commit: recorded.milestones.find(({ at }) => recording.steps[at]!.call === 'commit')!.at,
      }))
  }

  /** Notes a call as it returns, with the recorded steps that it repeats. */
  note({ call, transaction = 0 }: Request, steps: readonly number[]): void {
    if (call === 'commit') for (const at of steps) this.#commits.set(at, this.#commits.size)
    else if (!this.#starts.has(transaction) && ['fetch', 'select', 'sql', 'write'].includes(call!))
      this.#starts.set(transaction, this.#commits.size)
  }

  #beginOf({ number, first }: RecordedTransaction): number {
    return Math.min(first, this.#begins[number - 1] ?? first)
  }

  /** The index of a commit that bears on a read, and is not on the side of it that the recording has it on. */
  misplacedCommit(request: Request, own: RecordedTransaction): number | undefined {
    const read = tablesRead(this.knowledge.tables, request)
    if (read.length === 0) return undefined
    const [begin, start] = [this.#beginOf(own), this.#starts.get(request.transaction ?? 0)!]
    return this.#writers.find(({ recorded, commit }) => {
      const made = this.#commits.get(commit) ?? Infinity
      const isMisplaced =
        commit < begin ? made >= start : made < Infinity && this.#beginOf(recorded) > own.last
      return isMisplaced && this.knowledge.mayChange(recorded, read)
    })?.commit
  }
}
