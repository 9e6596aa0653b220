// One transaction of a run, held against a recorded one. It stands in for the database, and checks what is written.
import type { Difference } from '../compare/changes.js'
import { type OwnSql, type Request, requestOf, titleOf } from '../format/steps.js'
import { searchName } from '../rows/reads.js'
import { unansweredIn, whyItMayWrite } from './causes.js'
import { pairedWrites } from './flush.js'
import { type Context, ReplayProgress } from './progress.js'
import { type Position, Reader, type Reply, requestName } from './reader.js'
import { pathTo, type RecordedTransaction, writesAfter } from './recorded.js'

const NO_ANSWER: Reply = { answer: {}, steps: [] }
const ENDINGS: Partial<Record<string, string>> = { commit: 'commits', rollback: 'rolls back' }

export class ReplayedTransaction extends ReplayProgress {
  readonly #savepoints: Position[] = []
  readonly #reader: Reader

  /** `savepoints` are those that the run made before it was paired with this transaction. */
  constructor(context: Context, recorded: RecordedTransaction, savepoints = 0) {
    super(context, recorded)
    this.#reader = new Reader(context.knowledge, recorded)
    while (this.#savepoints.length < savepoints) this.#savepoints.push(this.position)
  }

  get savepoints(): number {
    return this.#savepoints.length
  }

  /** The recorded request that this one stands for. */
  #asRecorded(request: Request): Request {
    const { fits } = this.context
    if (fits === undefined) return request
    const fitting = (at: number): boolean => fits(this.stepAt(at), request)
    const reads = this.recorded.points.flatMap((point) => point.reads)
    const waiting = [
      ...reads.filter((at) => !this.#reader.hasGiven(at)),
      ...(this.milestone ? [this.milestone.at] : []),
    ].sort((a, b) => a - b)
    const at = waiting.find(fitting) ?? reads.find(fitting)
    return at === undefined ? request : requestOf(this.stepAt(at))
  }

  /** Whether a request is that of the next milestone. */
  #isNext(request: Request): boolean {
    const { tables } = this.context.knowledge
    const step = this.milestoneStep
    if (step === undefined || step.call !== request.call) return false
    const keysOf = ({ needs = [] }: Request): string[] =>
      needs.flatMap((need) => need.keys.map((key) => searchName(tables, need, key)))
    // A fetch that failed may be grouped otherwise now.
    const failed = new Set(keysOf(step))
    return (
      requestName(tables, step) === requestName(tables, request) ||
      keysOf(request).some((name) => failed.has(name))
    )
  }

  /** For a call that is a milestone only where it failed. */
  #failsNow(request: Request): boolean {
    return this.#isNext(request) && this.differences(this.milestone!.before).length === 0
  }

  /** Undefined if the file cannot answer it. */
  read(given: Request, mayFail = true): Reply | undefined {
    const request = this.#asRecorded(given)
    const fresh = this.#reader.repeat(this.position, request, this.milestone?.at ?? Infinity)
    return (
      fresh ?? (mayFail && this.#failsNow(request) ? this.pass() : this.#reader.read(this.position, request))
    )
  }

  /** The next milestone, if it is one only because its SQL may write. */
  get #dueSql(): OwnSql | undefined {
    const step = this.milestoneStep
    return step?.error === undefined ? step?.statement : undefined
  }

  /** Says why a read has no answer: other writes before it are the likelier cause. */
  refuse(request: Request): never {
    const { point, ahead } = this.position
    const rows =
      request.needs &&
      unansweredIn(
        this.context.knowledge.tables,
        request.needs,
        (part) => this.#reader.derive(this.position, part) !== undefined,
      )
    const problem = `the file cannot answer this run's ${rows ? `read of ${rows}` : titleOf(request)}.`
    const reason =
      'The recording never saw all the rows of this read as they are by now, or their order, and a replay does not guess.'
    const unknown =
      ahead.length === 0
        ? []
        : this.differences(this.milestone?.before).filter(([, actual]) => actual !== undefined)
    if (unknown.length > 0) this.differ(unknown, `${problem} It follows writes that the recording lacks.`)
    const due = this.#dueSql
    const at = point.reads.find((each) => !this.#reader.hasGiven(each)) ?? this.at
    return this.context.diverge({
      at,
      problem: `${problem} ${reason}${due ? ` The recorded SQL of step ${this.milestone!.at + 1} has not been run. ${whyItMayWrite(due)}` : ''}`,
      actual: rows ? undefined : this.context.shown(requestOf(request)),
    })
  }

  /** What a rollback undoes is the same whether or not it was flushed. */
  #differencesAtMilestone({ call, unflushed }: Request): Difference[] {
    const { milestone, position } = this
    if (milestone === undefined || (call !== 'rollback' && call !== 'rollbackSavepoint'))
      return this.differences(milestone?.before)
    const found = this.failedAt === milestone.before ? [] : this.differences(milestone.before)
    if (found.length === 0) return found
    const recorded = [...writesAfter(position.point, milestone.before), ...milestone.unwritten]
    const withPending = this.differencesWithUnwritten(
      unflushed ? pairedWrites(this, unflushed, recorded) : [],
    )
    return withPending.length < found.length || milestone.unwritten.length > 0 ? withPending : found
  }

  /** A call that must be the next milestone. */
  #reach(request: Request): Reply {
    const step = this.milestoneStep
    if (step?.call === 'write')
      this.differ(
        this.differencesWithUnwritten(),
        'this run does not repeat the flush that failed in the recorded one.',
      )
    const isNext = this.#isNext(request)
    const [was, is] = [ENDINGS[step?.call ?? ''], ENDINGS[request.call!]]
    const otherEnding =
      was && is && !isNext ? `the recorded transaction ${was}, and this one ${is}.` : undefined
    const sql = this.#dueSql ?? request.statement
    const found = otherEnding || (sql && !isNext) ? [] : this.#differencesAtMilestone(request)
    if (found.length > 0)
      this.differ(
        found,
        sql && `${this.context.otherWrites} They come before SQL of yours. ${whyItMayWrite(sql)}`,
      )
    if (isNext) return this.pass()
    const { shown, diverge } = this.context
    const other = `this run has in its place: ${titleOf(request)}.`
    const whose = this.#dueSql ? 'The recorded SQL is not repeated.' : 'The recording lacks this SQL here.'
    return diverge({
      at: this.milestone?.at ?? this.recorded.last,
      problem: otherEnding ?? (sql ? `${other} ${whose} ${whyItMayWrite(sql)}` : other),
      recorded: step && shown(requestOf(step)),
      actual: shown(requestOf(request)),
    })
  }

  #rollbackSavepoint(request: Request): Reply {
    const saved = this.#savepoints.pop() ?? this.position
    if (saved.point === this.position.point && saved.ahead.length === this.position.ahead.length) {
      // It undoes no write. The recorded one is a milestone all the same if it failed, or had flushed the same edits.
      const { milestone } = this
      const mayBeRecorded =
        this.#isNext(request) &&
        (this.milestoneStep!.error !== undefined || milestone!.after.parent === saved.point)
      if (!mayBeRecorded || this.#differencesAtMilestone(request).length > 0) return NO_ANSWER
    }
    const reply = this.#reach(request)
    if (reply.answer.error !== undefined) return reply
    // The savepoint may have been made before or after flushes that the recorded one had on its other side.
    const { point } = this.position
    const [own, theirs] = [pathTo(saved.point), pathTo(point.parent ?? point)]
    if (own.length >= theirs.length)
      this.position = {
        point,
        ahead: [...own.slice(theirs.length).map(({ writes }) => writes), ...saved.ahead],
      }
    else {
      const found = this.comparison.between(
        saved.point,
        theirs.slice(own.length).flatMap(({ writes }) => writes),
        saved.ahead.flat(),
      )
      if (found.length > 0) this.differ(found)
    }
    return reply
  }

  /** Any call but a read or a flush. */
  control(request: Request): Reply {
    const { call } = request
    if (call === 'rollbackSavepoint') return this.#rollbackSavepoint(request)
    if (call === 'sql') return this.#reach(this.#asRecorded(request))
    if (call === 'prepare' || call === 'commit' || call === 'rollback') return this.#reach(request)
    if (this.#failsNow(request)) return this.pass()
    if (call === 'savepoint') this.#savepoints.push(this.position)
    if (call === 'releaseSavepoint') this.#savepoints.pop()
    return NO_ANSWER
  }

  /** Throws unless the run has written just what the recording had after one of its flushes. */
  checkFlush(): void {
    if (this.position.ahead.length === 0) return
    const end = this.endOfFlush
    this.differ(end === undefined ? this.differencesWithUnwritten() : this.differences(end))
  }

  /** Throws if the recording has more than the run has done. */
  checkEnded(): void {
    const found = this.differencesWithUnwritten()
    if (found.length > 0)
      this.differ(found, this.hasWork ? undefined : 'this run lacks writes of the recorded one.')
    const step = this.milestoneStep
    if (step !== undefined)
      this.context.diverge({
        at: this.milestone!.at,
        problem: ['this run ended before it.', this.#dueSql && whyItMayWrite(this.#dueSql), this.cause]
          .filter(Boolean)
          .join(' '),
        recorded: this.context.shown(requestOf(step)),
      })
  }
}
