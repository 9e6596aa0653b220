// One transaction of a run, held against a recorded one. It stands in for the database, and checks what is written.
import type { Plan } from '../../../core/src/plan/plan.js'
import type { Stored } from '../../../core/src/values/stored.js'
import { type Difference, diffOfRows, subjectOf } from '../compare/changes.js'
import type { Diverge } from '../compare/divergence.js'
import { answerOf, type Request, requestOf, type Step, titleOf } from '../format/steps.js'
import { NetWrites } from '../rows/net.js'
import { searchName } from '../rows/reads.js'
import type { Table } from '../rows/tables.js'
import { type Write, writesOf } from '../rows/writes.js'
import { Comparison, type Rules } from './comparison.js'
import type { Knowledge } from './knowledge.js'
import { pairNewRows } from './new-rows.js'
import { type Position, Reader, type Reply, requestName } from './reader.js'
import {
  type Milestone,
  pathTo,
  type Point,
  pointsAfter,
  type RecordedTransaction,
  writesAfter,
} from './recorded.js'
import { resultsFor } from './results.js'

export interface Context extends Rules {
  readonly knowledge: Knowledge
  readonly diverge: Diverge
  /** How a divergence says that the writes differ. */
  readonly otherWrites: string
  readonly recordedRef: (ref: string) => string
  readonly sample: (table: Table, name: string) => Stored
  /** Whether a request is a recorded one, where masks or generated values keep them from being equal. */
  readonly fits?: ((recorded: Step, request: Request) => boolean) | undefined
  /** A request as a message may show it. */
  readonly shown: (request: Request) => Request
}

const NO_ANSWER: Reply = { answer: {}, steps: [] }
const ENDINGS: Partial<Record<string, string>> = { commit: 'commits', rollback: 'rolls back' }

export class ReplayedTransaction {
  /** It has done more than read. */
  hasWork = false
  #position: Position
  readonly #savepoints: Position[] = []
  #passed = 0
  /** Its last write was one that failed as recorded, so all before it has been compared. */
  #hasJustFailed = false
  readonly #reader: Reader
  readonly #comparison: Comparison

  constructor(
    private readonly context: Context,
    readonly recorded: RecordedTransaction,
    /** The savepoints that the run made before it came to this transaction. */
    savepoints = 0,
  ) {
    this.#position = { point: recorded.points[0]!, ahead: [] }
    this.#reader = new Reader(context.knowledge, recorded)
    this.#comparison = new Comparison(context.knowledge, recorded, context)
    while (this.#savepoints.length < savepoints) this.#savepoints.push(this.#position)
  }

  get savepoints(): number {
    return this.#savepoints.length
  }

  /** The recorded call that it must repeat next, and the index of the step that it has come to. */
  get next(): { milestone: Step | undefined; at: number } {
    const at = this.#milestone?.at
    return {
      milestone: at === undefined ? undefined : this.#stepAt(at),
      at: this.#position.point.next?.at ?? at ?? this.recorded.last,
    }
  }

  get #milestone(): Milestone | undefined {
    return this.recorded.milestones[this.#passed]
  }

  #stepAt(at: number): Step {
    return this.context.knowledge.recording.steps[at]!
  }

  /** The recorded request that this one stands for. */
  #asRecorded(request: Request): Request {
    const { fits } = this.context
    if (fits === undefined) return request
    const fitting = (at: number): boolean => fits(this.#stepAt(at), request)
    const reads = this.recorded.points.flatMap((point) => point.reads)
    const waiting = [
      ...reads.filter((at) => !this.#reader.hasGiven(at)),
      ...(this.#milestone ? [this.#milestone.at] : []),
    ].sort((a, b) => a - b)
    const at = waiting.find(fitting) ?? reads.find(fitting)
    return at === undefined ? request : requestOf(this.#stepAt(at))
  }

  #differ(found: readonly Difference[], problem = this.context.otherWrites): never {
    const first = found.find(([recorded]) => recorded !== undefined)
    const isIn = ({ writes }: Point): boolean => writes.some(({ place }) => place === first?.[0]!.place)
    const at = this.recorded.points.find(isIn)?.at ?? this.next.at
    const rows = found.length > 0 ? diffOfRows(found) : undefined
    return this.context.diverge({ at, problem, rows })
  }

  #differences(
    end: Point | undefined,
    theirs: readonly Write[] = [],
    own: readonly Write[] = [],
  ): Difference[] {
    const { point, ahead } = this.#position
    return this.#comparison.between(point, [...writesAfter(point, end), ...theirs], [...ahead.flat(), ...own])
  }

  /** Throws unless the run has written just what the recording had after one of its flushes. */
  checkFlush(): void {
    const { point, ahead } = this.#position
    if (ahead.length === 0) return
    const milestone = this.#milestone
    this.#differ(
      point === milestone?.before
        ? this.#differences(point, milestone.unwritten)
        : this.#differences(point.next ?? point),
    )
  }

  /** Throws if the recording has more than the run has done. */
  checkEnded(): void {
    const milestone = this.#milestone
    const found = this.#differences(milestone?.before, milestone?.unwritten)
    if (found.length > 0)
      this.#differ(found, this.hasWork ? undefined : 'this run lacks writes of the recorded one.')
    if (milestone !== undefined)
      this.context.diverge({
        at: milestone.at,
        problem: 'this run ended before it.',
        recorded: this.context.shown(requestOf(this.#stepAt(milestone.at))),
      })
  }

  #isNext(request: Request): boolean {
    const { tables } = this.context.knowledge
    const step = this.#milestone && this.#stepAt(this.#milestone.at)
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

  #pass(moves = true): Reply {
    const { at, after } = this.recorded.milestones[this.#passed++]!
    if (moves) this.#position = { point: after, ahead: [] }
    this.hasWork = true
    return { answer: answerOf(this.#stepAt(at)), steps: [at] }
  }

  /** Undefined if the file cannot answer it. */
  read(given: Request, mayFail = true): Reply | undefined {
    const request = this.#asRecorded(given)
    const fresh = this.#reader.repeat(this.#position, request, true)
    if (
      fresh === undefined &&
      mayFail &&
      this.#isNext(request) &&
      this.#differences(this.#milestone!.before).length === 0
    )
      return this.#pass()
    return fresh ?? this.#reader.read(this.#position, request)
  }

  /** Says why a read has no answer: other writes before it are the likelier cause. */
  refuse(request: Request): never {
    const { point, ahead } = this.#position
    const problem = `the file cannot answer this run's ${titleOf(request)}.`
    const reason =
      'The recording never saw all the rows of this read as they are by now, or their order, and a replay does not guess.'
    const unknown =
      ahead.length === 0
        ? []
        : this.#differences(this.#milestone?.before).filter(([, actual]) => actual !== undefined)
    if (unknown.length > 0) this.#differ(unknown, `${problem} It follows writes that the recording lacks.`)
    const at = point.reads.find((each) => !this.#reader.hasGiven(each)) ?? this.next.at
    return this.context.diverge({
      at,
      problem: `${problem} ${reason}`,
      actual: this.context.shown(requestOf(request)),
    })
  }

  #writesFor(plan: Plan, recorded: readonly Write[]): Write[] {
    const { knowledge, recordedRef } = this.context
    const unpaired = writesOf(knowledge.tables, plan)
    if (plan.steps.every((step) => step.kind !== 'insert' || step.returning.length === 0)) return unpaired
    return writesOf(
      knowledge.tables,
      plan,
      undefined,
      pairNewRows(unpaired, recorded, this.#position.ahead.flat(), recordedRef),
    )
  }

  /** The first of some recorded points at which the rows are as they would be after these writes. */
  #pointAfter(writes: readonly Write[], points: readonly Point[]): Point | undefined {
    const [own, theirs] = [new NetWrites([...this.#position.ahead.flat(), ...writes]), new NetWrites()]
    for (const point of points) {
      theirs.add(point.writes)
      if (theirs.size > own.size) break
      if (
        theirs.size === own.size &&
        this.#comparison.asWritten(theirs.changes(), own.changes()).length === 0
      )
        return point
    }
    return undefined
  }

  write(plan: Plan): Reply {
    const { point, ahead } = this.#position
    const milestone = this.#milestone
    this.hasWork = true
    // Most flushes repeat the next one, which takes no look at the rest.
    const [next] = pointsAfter(point, milestone?.before)
    if (next !== undefined && ahead.length === 0) {
      const writes = this.#writesFor(plan, next.writes)
      if (this.#differences(next, [], writes).length === 0) return this.#answer(plan, writes, [next], next)
    }
    const points = [...pointsAfter(point, milestone?.before)]
    const recorded = points.flatMap(({ writes }) => writes)
    if (milestone !== undefined && this.#stepAt(milestone.at).call === 'write') {
      const tried = this.#writesFor(plan, [...recorded, ...milestone.unwritten])
      this.#hasJustFailed = this.#differences(milestone.before, milestone.unwritten, tried).length === 0
      if (this.#hasJustFailed) return this.#pass(false)
    }
    const writes = this.#writesFor(plan, recorded)
    const isNext = (): boolean =>
      next !== undefined && ahead.length > 0 && this.#differences(next, [], writes).length === 0
    return this.#answer(
      plan,
      writes,
      points,
      this.#pointAfter(writes, points) ?? (isNext() ? next : undefined),
    )
  }

  #answer(plan: Plan, writes: readonly Write[], points: readonly Point[], reached: Point | undefined): Reply {
    const { knowledge, sample } = this.context
    const { point, ahead } = this.#position
    const known = (): ReturnType<Comparison['rowsAt']> => {
      const rows = this.#comparison.rowsAt(point)
      for (const each of ahead.flat()) rows.apply(each)
      return rows
    }
    const results = resultsFor(plan, {
      writes,
      earlier: ahead.flat(),
      recorded: points.map((each) => each.writes),
      known,
      sample,
    })
    if ('kind' in results) {
      const found = this.#differences(this.#milestone?.before, this.#milestone?.unwritten, writes)
      const lacking = `The file cannot answer what the database gives back for ${subjectOf(results)}.`
      this.#differ(found, found.length > 0 ? `${this.context.otherWrites} ${lacking}` : lacking)
    }
    this.#hasJustFailed = false
    this.#position = reached
      ? { point: reached, ahead: [] }
      : { point, ahead: [...ahead, writesOf(knowledge.tables, plan, results)] }
    return {
      answer: { results },
      steps: reached ? points.slice(0, points.indexOf(reached) + 1).map(({ at }) => at) : [],
    }
  }

  /** The differences at the next milestone. What a rollback undoes is the same whether or not it was flushed. */
  #differencesAtMilestone({ call, unflushed }: Request): Difference[] {
    const milestone = this.#milestone
    const isUndoing = call === 'rollback' || call === 'rollbackSavepoint'
    const found = isUndoing && this.#hasJustFailed ? [] : this.#differences(milestone?.before)
    if (found.length === 0 || !isUndoing || milestone === undefined) return found
    const recorded = [...writesAfter(this.#position.point, milestone.before), ...milestone.unwritten]
    const pending = unflushed ? this.#writesFor(unflushed, recorded) : []
    return this.#differences(milestone.before, milestone.unwritten, pending).length === 0 ? [] : found
  }

  /** A call that must be the next milestone. */
  #reach(request: Request): Reply {
    const milestone = this.#milestone
    const found = this.#differencesAtMilestone(request)
    const step = milestone && this.#stepAt(milestone.at)
    if (found.length > 0)
      this.#differ(
        step?.call === 'write' ? this.#differences(milestone!.before, milestone!.unwritten) : found,
      )
    if (this.#isNext(request)) return this.#pass()
    const [was, is] = [ENDINGS[step?.call ?? ''], ENDINGS[request.call!]]
    const { shown, diverge } = this.context
    if (step?.call === 'write')
      this.#differ(
        this.#differences(milestone!.before, milestone!.unwritten),
        'this run lacks writes that failed in the recorded one.',
      )
    return diverge({
      at: milestone?.at ?? this.recorded.last,
      problem:
        was && is
          ? `the recorded transaction ${was}, and this one ${is}.`
          : `this run has in its place: ${titleOf(request)}.`,
      recorded: step && shown(requestOf(step)),
      actual: shown(requestOf(request)),
    })
  }

  #rollbackSavepoint(request: Request): Reply {
    const saved = this.#savepoints.pop() ?? this.#position
    const isRecorded = this.#isNext(request) && this.#differencesAtMilestone(request).length === 0
    const undoesNothing =
      saved.point === this.#position.point && saved.ahead.length === this.#position.ahead.length
    if (undoesNothing && !(isRecorded && this.#milestone!.after.parent === saved.point)) {
      return isRecorded && this.#stepAt(this.#milestone!.at).error ? this.#pass() : NO_ANSWER
    }
    const reply = this.#reach(request)
    const { point } = this.#position
    const base = point.parent ?? point
    if (reply.answer.error !== undefined) return reply
    // The savepoint may have been made at another moment than the recorded one.
    const [own, theirs] = [pathTo(saved.point), pathTo(base)]
    const beyond = own.slice(theirs.length).map(({ writes }) => writes)
    if (own.length >= theirs.length) this.#position = { point, ahead: [...beyond, ...saved.ahead] }
    else {
      const found = this.#comparison.between(
        saved.point,
        theirs.slice(own.length).flatMap(({ writes }) => writes),
        saved.ahead.flat(),
      )
      if (found.length > 0) this.#differ(found)
    }
    return reply
  }

  /** Any call but a read or a flush. */
  control(given: Request): Reply {
    const { call } = given
    if (call === 'rollbackSavepoint') return this.#rollbackSavepoint(given)
    if (call === 'sql') return this.#reach(this.#asRecorded(given))
    if (call === 'prepare' || call === 'commit' || call === 'rollback') return this.#reach(given)
    // These change no row, and count only where the recorded one failed.
    if (this.#isNext(given) && this.#differences(this.#milestone!.before).length === 0) return this.#pass()
    if (call === 'savepoint') this.#savepoints.push(this.#position)
    if (call === 'releaseSavepoint') this.#savepoints.pop()
    return NO_ANSWER
  }
}
