// Stands in for the database of a recording, and pairs the transactions of a run with the recorded ones.
import type { Column, Model, Stored } from '#core'
import { cellsOf } from '../format/cells.js'
import { type Match, type Recording, type Request, type Step, titleOf } from '../format/steps.js'
import { batchOf, tablesRead } from '../rows/reads.js'
import { type Table, Tables } from '../rows/tables.js'
import { columnLackedBy } from './causes.js'
import { answerFlush } from './flush.js'
import { Knowledge } from './knowledge.js'
import { Overlaps } from './overlaps.js'
import type { Context } from './progress.js'
import type { Reply } from './reader.js'
import { isRead, type RecordedTransaction, rowsWithRestartedVersions } from './recorded.js'
import { ReplayedTransaction } from './transaction.js'

export type ReplayOptions = Omit<Context, 'knowledge' | 'uncounted' | 'sample'>

/** A transaction that the recording lacks, after its last. */
function emptyTransaction(at: number): RecordedTransaction {
  const points = [{ at, parent: undefined, writes: [], isOpaque: false, reads: [] }]
  return {
    number: Infinity,
    first: at,
    last: at,
    points,
    milestones: [],
    outcome: 'unknown',
    onlyReads: true,
  }
}

export function asksOnlyForSpellings({ needs }: Request): boolean {
  return needs?.every((need) => need.kind === 'rows' && need.spellingsOnly) === true
}

/**
 * With `steps`, the nth transaction is the nth recorded one. With `writes`, those that write are paired in the order in
 * which they began, and those that only read may come and go between them.
 */
export class Replay {
  readonly tables: Tables
  readonly #context: Context
  /** By the number that the run has for them. */
  readonly #open = new Map<number, ReplayedTransaction>()
  /** The recorded transactions that none of the run is paired with, in order. */
  #waiting: RecordedTransaction[]
  /** The recorded ones that commit, in whose place a transaction of the run rolled back before it wrote. */
  readonly #rolledBack = new Set<RecordedTransaction>()
  readonly #overlaps: Overlaps
  #begun = 0

  constructor(
    model: Model,
    private readonly recording: Recording,
    private readonly match: Match,
    options: ReplayOptions,
  ) {
    this.tables = new Tables(model, recording)
    const knowledge = new Knowledge(this.tables, recording)
    const samples = new Map<Column, Stored>()
    const sample: Context['sample'] = ({ columns }, name) => {
      if (samples.size === 0)
        for (const step of recording.steps)
          for (const { column, value } of step.call ? cellsOf(model, step, () => true) : [])
            samples.set(column, value)
      return samples.get(columns.get(name)!) ?? null
    }
    this.#context = {
      ...options,
      knowledge,
      sample,
      uncounted: rowsWithRestartedVersions(knowledge.transactions),
    }
    this.#waiting = [...knowledge.transactions]
    this.#overlaps = new Overlaps(knowledge)
  }

  #against(recorded: RecordedTransaction, savepoints?: number): ReplayedTransaction {
    const transaction = new ReplayedTransaction(this.#context, recorded, savepoints)
    if (this.#rolledBack.has(recorded))
      transaction.cause = 'The recorded transaction commits, and one of this run rolled back in its place.'
    return transaction
  }

  #pair(number: number, recorded: RecordedTransaction | undefined): ReplayedTransaction {
    const at = recorded === undefined ? -1 : this.#waiting.indexOf(recorded)
    if (at >= 0) this.#waiting.splice(at, 1)
    const savepoints = this.#open.get(number)?.savepoints
    const transaction = this.#against(recorded ?? emptyTransaction(this.recording.steps.length), savepoints)
    this.#open.set(number, transaction)
    return transaction
  }

  #transaction(number: number): ReplayedTransaction {
    while (this.#begun < number) {
      const next = ++this.#begun
      this.#pair(
        next,
        this.match === 'writes' ? this.#waiting[0] : this.#waiting.find((each) => each.number === next),
      )
    }
    return this.#open.get(number) ?? this.#pair(number, undefined)
  }

  /** The recorded transaction for one that is about to do more than read. */
  #forWork(number: number): ReplayedTransaction {
    const own = this.#transaction(number)
    if (this.match === 'steps' || own.hasWork || !own.recorded.onlyReads) return own
    const idle = [...this.#open].find(
      ([other, { hasWork, recorded }]) => other < number && !hasWork && !recorded.onlyReads,
    )
    const recorded = idle?.[1].recorded ?? this.#waiting.find(({ onlyReads }) => !onlyReads)
    if (recorded === undefined) return own
    if (idle !== undefined) this.#pair(idle[0], own.recorded)
    this.#waiting = this.#waiting.filter((each) => !each.onlyReads || each.number > recorded.number)
    const paired = this.#pair(number, recorded)
    if (own.recorded.outcome === 'rolled back')
      paired.cause ??=
        'The recorded transaction in its place rolls back, so it is held against the next that writes.'
    return paired
  }

  /** The other transactions that began with the same rows in some tables: those up to the nearest that may change them. */
  *#neighbours(own: RecordedTransaction, tables: readonly Table[]): Generator<RecordedTransaction> {
    const { knowledge } = this.#context
    const { transactions } = knowledge
    const keepsRows = (each: RecordedTransaction | undefined): boolean =>
      each !== undefined &&
      (each.onlyReads || (knowledge.isSteady(tables, each, 'file') && !knowledge.mayChange(each, tables)))
    const at = transactions.includes(own) ? transactions.indexOf(own) : transactions.length
    for (let next = at + 1; next < transactions.length && keepsRows(transactions[next - 1]); next++)
      yield transactions[next]!
    for (let earlier = at - 1; keepsRows(transactions[earlier]); earlier--) yield transactions[earlier]!
  }

  #read(number: number, request: Request): Reply {
    const { knowledge } = this.#context
    const own = this.#transaction(number)
    const reply = own.read(request)
    if (reply !== undefined) return reply
    const tables = tablesRead(this.tables, request)
    if (this.match === 'writes' && !own.hasWork && knowledge.isSteady(tables, own.recorded, 'file')) {
      for (const other of this.#neighbours(own.recorded, tables)) {
        const answer = knowledge.isSteady(tables, other, 'file')
          ? new ReplayedTransaction(this.#context, other).read(request, false)?.answer
          : undefined
        if (answer !== undefined) return { answer, steps: [] }
      }
    }
    return own.refuse(request)
  }

  /** Which keys are equal does not depend on when it is asked. */
  #spellings({ needs }: Request): Reply {
    const { spellings } = this.#context.knowledge
    const batches =
      spellings.length === 0 ? [] : [{ ...batchOf(this.tables.named(needs![0]!.entity), []), spellings }]
    return { answer: { batches }, steps: [] }
  }

  #end(number: number, request: Request): Reply {
    const own = this.#transaction(number)
    const { recorded } = own
    const ending =
      recorded.milestones.length === 1 ? this.recording.steps[recorded.milestones[0]!.at] : undefined
    // A transaction that did nothing is the recorded one only if that one failed at its end, or undid the same edits.
    const isRecorded =
      ending?.call === request.call && (recorded.points.length === 1 || request.unflushed !== undefined)
    if (this.match === 'steps' || own.hasWork || (isRecorded && !recorded.onlyReads))
      return own.control(request)
    this.#open.delete(number)
    if (recorded.onlyReads) return { answer: {}, steps: recorded.milestones.map(({ at }) => at) }
    if (request.call === 'rollback' && recorded.outcome === 'committed') this.#rolledBack.add(recorded)
    this.#waiting = [...this.#waiting, recorded].sort((a, b) => a.number - b.number)
    return { answer: {}, steps: [] }
  }

  /** Throws if the call is not one that the recording can answer. */
  answer(request: Request): Reply {
    const { call, transaction: number = 0, plan } = request
    if (asksOnlyForSpellings(request)) return this.#spellings(request)
    if (isRead(request)) return this.#read(number, request)
    if (call === 'commit' || call === 'rollback') return this.#end(number, request)
    if (call === 'write') return answerFlush(this.#forWork(number), plan!)
    return (call === 'sql' || call === 'prepare' ? this.#forWork(number) : this.#transaction(number)).control(
      request,
    )
  }

  /** Takes a call at the moment that it returns from the file. Throws if a database might answer otherwise by then. */
  deliver(request: Request, { answer, steps }: Reply): void {
    const { transaction, statement } = request
    const own = this.#open.get(transaction!)
    this.#overlaps.note(request, steps)
    if (own === undefined || asksOnlyForSpellings(request)) return
    const refuse = (at: number, reason: string): never =>
      this.#context.diverge({
        at,
        problem: `the file cannot answer this run's ${titleOf(request)}. ${reason}`,
      })
    const commit = this.#overlaps.misplacedCommit(request, own.recorded)
    if (commit !== undefined)
      refuse(
        commit,
        'Its transaction overlaps one that writes what it reads, and in the recording they did not overlap.',
      )
    const column = statement && columnLackedBy(this.tables, statement, answer.result)
    if (column !== undefined)
      refuse(steps[0] ?? own.at, `It reads whole rows, and ${column} is newer than the recording.`)
  }

  /** The recorded call that a transaction must repeat next. */
  nextMilestone(number: number): Step | undefined {
    return this.#transaction(number).milestoneStep
  }

  /** The index of the step that a transaction has come to. */
  stepOf(number: number | undefined): number {
    return this.#open.get(number!)?.at ?? this.recording.steps.length
  }

  checkFlush(number: number): void {
    this.#transaction(number).checkFlush()
  }

  /** Throws if the recording has work that the run has not done. */
  checkEnded(): void {
    const unpaired = this.#waiting.map((recorded) => this.#against(recorded))
    const all = [...this.#open.values(), ...unpaired].sort((a, b) => a.recorded.first - b.recorded.first)
    for (const transaction of all)
      if (transaction.hasWork || !transaction.recorded.onlyReads) transaction.checkEnded()
  }
}
