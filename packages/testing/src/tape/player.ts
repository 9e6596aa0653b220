// Checks a run against its recording, with the database's answers taken from the file or from a live database.
import type { KnownAction } from '../../../core/src/actions/action.js'
import type { VarveError } from '../../../core/src/errors.js'
import type { Plan } from '../../../core/src/plan/plan.js'
import type { Column, Model } from '../../../core/src/schema/model.js'
import { firstDifference } from '../compare/difference.js'
import { type Divergence, divergenceError } from '../compare/divergence.js'
import { GeneratedValues } from '../compare/generated.js'
import { excuse } from '../compare/excuse.js'
import { CellWalk } from '../format/cells.js'
import { snapshotOf } from '../format/snapshot.js'
import {
  type Answer,
  answerOf,
  type Recording,
  type Request,
  requestOf,
  type Step,
  titleOf,
} from '../format/steps.js'
import { Cursor } from './cursor.js'
import { Inputs } from './inputs.js'
import { fitsMask, MASK, type Redactor } from './redactor.js'
import { RefNames } from './ref-names.js'
import type { Place, Script, Tape } from './tape.js'

const UPDATE = 'If the change is meant, record again with VARVE_UPDATE=1.'
const VARYING =
  'If this value comes from a clock or a random source, make it the same in each run, or list its column in `redact`.'
const LOOKS_VARYING = /^\d{4}-\d\d-\d\d|^[0-9a-f]{8}-[0-9a-f]{4}-|^1\d{12}$/i

/** Reasons are prose, which a later release may reword. */
function withoutReasons({ steps }: Plan): Plan {
  const plain = (part: object): object => ({ ...part, reason: undefined })
  return {
    steps: steps.map((step) => ('rows' in step ? { ...step, rows: step.rows.map(plain) } : plain(step))),
  } as Plan
}

function adviceFor(recorded: object, actual: object): string {
  const path = firstDifference(recorded, actual) ?? []
  const value = path.reduce<unknown>(
    (part, name) => (part as Record<string, unknown> | undefined)?.[name],
    actual,
  )
  return LOOKS_VARYING.test(typeof value === 'object' ? '' : String(value)) ? `${VARYING}\n${UPDATE}` : UPDATE
}

export class Player implements Tape, Script {
  readonly #cursor: Cursor
  readonly #inputs: Inputs
  readonly #names = new RefNames()
  /** Only against a live database. */
  readonly #generated: GeneratedValues | undefined
  /** The first divergence ends the run, even if the caller's code catches it. */
  #failure: VarveError | undefined

  constructor(
    private readonly file: string,
    private readonly recording: Recording,
    private readonly model: Model,
    private readonly redactor: Redactor,
    isLive: boolean,
  ) {
    this.#cursor = new Cursor(recording.steps)
    this.#inputs = new Inputs(model, redactor.columns, recording.inputs ?? [], isLive)
    this.#generated = isLive ? new GeneratedValues(model) : undefined
  }

  #diverge(divergence: Omit<Divergence, 'file' | 'steps'>): never {
    this.#failure = divergenceError({
      file: this.file,
      steps: this.recording.steps,
      advice: UPDATE,
      ...divergence,
    })
    throw this.#failure
  }

  /** What is compared of a step. Redacted values are not, and never show in a diff. */
  #comparable(step: Step): Step {
    const { columns } = this.redactor
    let shown: Step = { ...requestOf(step), ...(this.#generated && answerOf(step)) }
    if (shown.plan !== undefined) shown = { ...shown, plan: withoutReasons(shown.plan) }
    if (columns.size > 0)
      shown = new CellWalk(this.model, (value, column: Column) => (columns.has(column) ? MASK : value)).step(
        shown,
      )
    return this.#generated?.essenceOf(shown) ?? shown
  }

  /** The parts of a step that have no schema, with the differences that do not count taken out. */
  #excused(recorded: Step, actual: Step): Step {
    const accepts = (was: unknown, is: unknown): boolean =>
      fitsMask(was, is) || this.#generated?.standsFor(was, is) === true
    const { query, statement } = actual
    const hidden = (step: Step): unknown => this.redactor.hideOwnRows(step.result)
    if (statement?.sql === recorded.statement?.sql)
      this.#generated?.learnFromOwnRows(recorded.result, actual.result)
    const result = excuse(hidden(recorded), hidden(actual), accepts)
    return {
      ...actual,
      query: query && { ...query, expression: excuse(recorded.query?.expression, query.expression, accepts) },
      statement: excuse(recorded.statement, statement, accepts),
      result: firstDifference(hidden(recorded), result) === undefined ? recorded.result : result,
    }
  }

  /** Finds the recorded step that `given` repeats, or throws. */
  #match(given: Step): Step {
    this.checkNotFailed()
    const { steps } = this.recording
    const actual = this.#names.rename(given)
    const next = this.#cursor.next(actual)
    const at = next === undefined ? this.#cursor.first : (this.#cursor.skippedBefore(next) ?? next)
    const recorded = steps[at]
    if (recorded === undefined || at !== next || recorded.call !== actual.call) {
      this.#diverge({
        at,
        problem: `this run ${recorded === undefined ? 'went on with' : 'has in its place'}: ${titleOf(actual)}.`,
        recorded: recorded && this.#comparable(recorded),
        actual: this.#comparable(this.redactor.scrub(actual)),
      })
    }
    this.#generated?.learn(recorded, actual)
    const expected = this.#comparable(recorded)
    const found = this.#comparable(this.#excused(recorded, this.#generated?.translate(actual) ?? actual))
    if (firstDifference(expected, found) !== undefined) {
      const isAnswer = firstDifference(requestOf(expected), requestOf(found)) === undefined
      const problem = isAnswer
        ? 'the database gave another answer.'
        : `this run has another ${actual.action ? 'action' : actual.plan ? 'plan' : 'query'}.`
      this.#diverge({ at, problem, recorded: expected, actual: found, advice: adviceFor(expected, found) })
    }
    this.#cursor.take(at)
    this.#inputs.learn(requestOf(recorded), requestOf(actual))
    return recorded
  }

  /** A snapshot is not compared, since its plan will be. But its refs took numbers when it was recorded. */
  readonly placed = ({ from, to }: Place): void => {
    for (const session of [from, to]) if (session !== undefined) this.#names.rename(snapshotOf(session))
  }

  checkNotFailed(): void {
    if (this.#failure !== undefined) throw this.#failure
  }

  dispatching(action: KnownAction): KnownAction {
    this.checkNotFailed()
    return this.#inputs.adapt(action)
  }

  applied(action: KnownAction, place: Place): void {
    if (this.#failure !== undefined && (action.type === 'varve/rolledBack' || action.type === 'varve/closed'))
      return
    this.placed(place)
    this.#match({ session: place.session, action })
  }

  answered(step: Step): (place: Place) => void {
    this.#match(step)
    return this.placed
  }

  async answer(request: Request): Promise<Answer> {
    await this.#cursor.waitForTurn(request)
    return this.#inputs.serve(this.#match(request))
  }

  nextExecute(transaction: number): Answer | undefined {
    return this.#cursor.upcoming({ call: 'execute', transaction }, ({ call }) => call === 'execute')
  }

  async finish(): Promise<void> {
    this.checkNotFailed()
    const at = this.#cursor.first
    const recorded = this.recording.steps[at]
    if (recorded !== undefined)
      this.#diverge({ at, problem: 'this run ended before it.', recorded: this.#comparable(recorded) })
  }
}
