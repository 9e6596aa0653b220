// How far one transaction of a run has come in a recorded one, and how its writes differ from the recorded ones so far.
import type { Stored } from '#core'
import { type Difference, diffOfRows } from '../compare/changes.js'
import type { Diverge } from '../compare/divergence.js'
import { answerOf, type Request, type Step } from '../format/steps.js'
import type { Table } from '../rows/tables.js'
import type { Write } from '../rows/writes.js'
import { equalNewRows } from './causes.js'
import { Comparison, type Rules } from './comparison.js'
import type { Knowledge } from './knowledge.js'
import type { Position, Reply } from './reader.js'
import { type Milestone, type Point, pointsAfter, type RecordedTransaction, writesAfter } from './recorded.js'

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

export class ReplayProgress {
  position: Position
  /** It has done more than read. */
  hasWork = false
  /** The recorded point at which its last write failed as recorded. All before that has been compared. */
  failedAt: Point | undefined
  /** A likely cause of any difference, which is known from another transaction. */
  cause: string | undefined
  readonly comparison: Comparison
  #passed = 0

  constructor(
    readonly context: Context,
    readonly recorded: RecordedTransaction,
  ) {
    this.position = { point: recorded.points[0]!, ahead: [] }
    this.comparison = new Comparison(context.knowledge, recorded, context)
  }

  /** The next that the run must repeat. */
  get milestone(): Milestone | undefined {
    return this.recorded.milestones[this.#passed]
  }

  get milestoneStep(): Step | undefined {
    return this.milestone && this.stepAt(this.milestone.at)
  }

  /** The index of the step that it has come to. */
  get at(): number {
    return this.position.point.next?.at ?? this.milestone?.at ?? this.recorded.last
  }

  stepAt(at: number): Step {
    return this.context.knowledge.recording.steps[at]!
  }

  /** The points that flushes lead to before the next milestone. */
  pointsToCome(): Generator<Point> {
    return pointsAfter(this.position.point, this.milestone?.before)
  }

  /** The point at which the next recorded flush ends. A session takes in a flush with the last of its parts. */
  get endOfFlush(): Point | undefined {
    let last: Point | undefined
    for (last of this.pointsToCome()) if (this.stepAt(last.at).session !== undefined) break
    return last
  }

  /** Compares the recorded writes up to `end` with those of the run, each with some more. */
  differences(
    end: Point | undefined,
    theirs: readonly Write[] = [],
    own: readonly Write[] = [],
  ): Difference[] {
    const { point, ahead } = this.position
    return this.comparison.between(point, [...writesAfter(point, end), ...theirs], [...ahead.flat(), ...own])
  }

  /** Also counts what the next milestone tried to write, or found unflushed. */
  differencesWithUnwritten(own: readonly Write[] = []): Difference[] {
    return this.differences(this.milestone?.before, this.milestone?.unwritten, own)
  }

  /** Ends the run with a diff of rows, at the step that has the first of them. */
  differ(found: readonly Difference[], problem = this.context.otherWrites): never {
    const first = found.find(([recorded]) => recorded !== undefined)?.[0]
    const at =
      this.recorded.points.find(({ writes }) => writes.some(({ place }) => place === first?.place))?.at ??
      this.at
    const twins = equalNewRows(
      this.recorded.points.flatMap(({ writes }) => writes),
      found,
    )
    return this.context.diverge({
      at,
      problem: [problem, this.cause, twins].filter(Boolean).join(' '),
      rows: found.length > 0 ? diffOfRows(found) : undefined,
    })
  }

  /** Goes past the next milestone, and gives its answer. After a failed flush the rows stay as they were. */
  pass(): Reply {
    const { at, before, after } = this.recorded.milestones[this.#passed++]!
    if (this.stepAt(at).call === 'write') this.failedAt = before
    else this.position = { point: after, ahead: [] }
    this.hasWork = true
    return { answer: answerOf(this.stepAt(at)), steps: [at] }
  }
}
