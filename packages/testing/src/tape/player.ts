// Checks a run against its recording, with the database's answers taken from the file or from a live database.
import type { KnownAction } from '../../../core/src/actions/action.js'
import type { VarveError } from '../../../core/src/errors.js'
import type { Model } from '../../../core/src/schema/model.js'
import type { DialectName } from '../../../kysely/src/sql/dialect.js'
import { inOneShape } from '../compare/answers.js'
import { firstDifference } from '../compare/difference.js'
import { adviceFor, type Diverge, divergenceError } from '../compare/divergence.js'
import { excuse } from '../compare/excuse.js'
import { GeneratedValues } from '../compare/generated.js'
import { CellWalk } from '../format/cells.js'
import {
  answerOf,
  type CallerRead,
  type Match,
  MASK,
  type Recording,
  type Request,
  requestOf,
  type Step,
  titleOf,
} from '../format/steps.js'
import type { Reply } from '../replay/reader.js'
import { asksOnlyForSpellings, Replay } from '../replay/replay.js'
import { CallerReads } from './caller-reads.js'
import { CallerSteps, callersPartOf, isCallers } from './caller-steps.js'
import { Inputs } from './inputs.js'
import { Interleaving } from './interleaving.js'
import { RecordedInputs } from './recorded-inputs.js'
import type { Redactor } from './redactor.js'
import { RefPairs } from './ref-names.js'
import { fitsMask } from './scrubber.js'
import type { Exchange, Place, Script, Tape } from './tape.js'

export interface PlayerOptions {
  readonly match: Match
  readonly redactor: Redactor
  /** A live database answers, and its answers are compared too. */
  readonly isLive: boolean
}

export class Player implements Tape, Script {
  readonly #match: Match
  readonly #redactor: Redactor
  readonly #replay: Replay
  readonly #order: CallerSteps
  readonly #reads: CallerReads | undefined
  readonly #interleaving: Interleaving
  readonly #inputs: Inputs
  readonly #refs: RefPairs
  /** Only against a live database. */
  readonly #generated: GeneratedValues | undefined
  /** The prunes that the caller dispatched. A stream's own are not compared. */
  #prunes = 0
  /** The first divergence ends the run, even if the caller's code catches it. */
  #failure: VarveError | undefined

  constructor(
    private readonly file: string,
    private readonly recording: Recording,
    private readonly model: Model,
    { match, redactor, isLive }: PlayerOptions,
  ) {
    const { steps, reads } = recording
    const { columns } = redactor
    this.#match = match
    this.#redactor = redactor
    this.#order = new CallerSteps(
      steps,
      (step) =>
        this.#isInOrder(step) || (match === 'steps' && step.call === 'write' && step.session !== undefined),
    )
    this.#reads = match === 'steps' && reads !== undefined ? new CallerReads(reads) : undefined
    this.#interleaving = new Interleaving(steps)
    this.#inputs = new Inputs(
      model,
      columns,
      new RecordedInputs(model, columns, recording, match).for,
      isLive,
    )
    this.#refs = new RefPairs(columns.size > 0)
    this.#generated = isLive
      ? new GeneratedValues(
          model,
          steps.filter((step) => match === 'steps' || step.call !== undefined),
        )
      : undefined
    this.#replay = new Replay(model, recording, match, {
      diverge: this.#diverge,
      otherWrites:
        match === 'steps' ? 'this run has another plan.' : 'this run writes other rows in that transaction.',
      recordedRef: this.#refs.asRecorded,
      shown: (request) => this.#shown(request),
      learn: this.#inputs.learn,
      fits: isLive || columns.size > 0 ? (recorded, request) => this.#fits(recorded, request) : undefined,
    })
  }

  readonly #diverge: Diverge = (divergence) => {
    const { file, recording } = this
    throw (this.#failure = divergenceError({
      file,
      steps: recording.steps,
      advice: adviceFor(divergence),
      ...divergence,
    }))
  }

  #isInOrder(step: Step): boolean {
    return this.#match === 'steps' ? isCallers(step) : step.call === 'recover'
  }

  /** Redacted values are not compared. */
  #masked(step: Step, ref?: (ref: string) => string): Step {
    const { columns } = this.#redactor
    return new CellWalk(this.model, (value, column) => (columns.has(column) ? MASK : value), ref).step(step)
  }

  /** Nor do they show in a diff. */
  #shown(step: Step): Step {
    return this.#redactor.scrub(this.#masked(step))
  }

  readonly #accepts = (recorded: unknown, actual: unknown): boolean =>
    fitsMask(recorded, actual) || this.#generated?.standsFor(recorded, actual) === true

  /** Two requests without the differences that do not count. */
  #comparable(recorded: Step, actual: Step): [Request, Request] {
    const [theirs, own] = [recorded, actual].map((step) =>
      this.#masked(requestOf(step), this.#refs.asRecorded),
    ) as [Step, Step]
    const query = own.query && {
      ...own.query,
      expression: excuse(theirs.query?.expression, own.query.expression, this.#accepts),
    }
    return [theirs, { ...own, query, statement: excuse(theirs.statement, own.statement, this.#accepts) }]
  }

  #fits(recorded: Step, request: Request): boolean {
    if (
      recorded.call !== request.call ||
      firstDifference(...this.#comparable(recorded, request)) !== undefined
    )
      return false
    if (!this.#inputs.mayBe(requestOf(recorded), request)) return false
    this.#inputs.learnAll(requestOf(recorded), request)
    return true
  }

  #outOfOrder(at: number, given: Step): never {
    const recorded = this.recording.steps[at]
    return this.#diverge({
      at,
      problem: `this run ${recorded === undefined ? 'went on with' : 'has in its place'}: ${titleOf(given)}.`,
      recorded: recorded && this.#shown(requestOf(recorded)),
      actual: this.#shown(requestOf(given)),
    })
  }

  /** The two sides of a comparison with a recorded step. It pairs the refs and generated keys that they show first. */
  #against(at: number, given: Step): [Request, Request] {
    const [recorded, actual] = [this.recording.steps[at]!, given].map((step) => ({
      ...requestOf(step),
      action: step.action && callersPartOf(step.action),
    })) as [Step, Step]
    const refsOf = (step: Step): string[] => {
      const refs: string[] = []
      new CellWalk(
        this.model,
        (value) => value,
        (ref) => (refs.push(ref), ref),
      ).step(step)
      return refs
    }
    this.#refs.learn(refsOf(recorded), refsOf(actual))
    this.#generated?.learn(recorded, actual)
    const sides = this.#comparable(recorded, this.#generated?.translate(actual) ?? actual)
    if (firstDifference(...sides) === undefined) this.#inputs.learnAll(recorded, actual)
    return sides
  }

  /** Finds the recorded step that an action or a query of the caller's repeats, or throws. */
  #repeat(given: Step): number {
    const prunes = given.action?.type === 'varve/prune' ? this.#order.prunes(given) : []
    const at =
      prunes.find((each) => firstDifference(...this.#against(each, given)) === undefined) ??
      prunes[0] ??
      this.#order.next(given)
    const recorded = at === undefined ? undefined : this.recording.steps[at]!
    if (at === undefined || recorded!.call !== given.call)
      return this.#outOfOrder(at ?? this.#order.first, given)
    const [theirs, own] = this.#against(at, given)
    if (firstDifference(theirs, own) !== undefined) {
      const problem = `this run has another ${given.action ? 'action' : 'query'}.`
      this.#diverge({ at, problem, recorded: theirs, actual: this.#redactor.scrub(own) })
    }
    this.#order.take(at)
    return at
  }

  checkNotFailed(): void {
    if (this.#failure !== undefined) throw this.#failure
  }

  dispatching(action: KnownAction): KnownAction {
    this.checkNotFailed()
    if (action.type === 'varve/prune') this.#prunes++
    return this.#inputs.adapt(action)
  }

  applied(action: KnownAction, { session }: Place): void {
    if (this.#failure !== undefined && (action.type === 'varve/rolledBack' || action.type === 'varve/closed'))
      return
    this.checkNotFailed()
    if (!this.#isInOrder({ action }) || (action.type === 'varve/prune' && this.#prunes === 0)) return
    if (action.type === 'varve/prune') this.#prunes--
    this.#repeat({ session, action })
  }

  reading(store: object, given: CallerRead): void {
    this.checkNotFailed()
    if (this.#reads === undefined) return
    const { entity, key } = given
    const query = entity !== undefined && key !== undefined ? { query: { entity, after: key } } : {}
    this.#generated?.learnFromRequest(query)
    const read = { ...given, key: this.#generated?.translate(query).query?.after ?? key }
    const recorded = this.#reads.next(store, read)
    if (firstDifference(recorded, read) !== undefined)
      this.#diverge({
        at: this.#order.first,
        problem: `this run has another query: ${given.read} ${entity ?? ''}`.trim() + '.',
        recorded,
        actual: read,
      })
  }

  #reply(given: Request): { request: Request; reply: Reply } {
    const { steps } = this.recording
    if (this.#isInOrder(given)) {
      const at = this.#repeat(given)
      const request = { ...requestOf(steps[at]!), transaction: given.transaction }
      return {
        request,
        reply:
          given.call === 'recover'
            ? { answer: answerOf(steps[at]!), steps: [at] }
            : this.#replay.answer(request),
      }
    }
    this.#generated?.learnFromRequest(given)
    const request = this.#inputs.asRecorded(this.#generated?.translate(given) ?? given)
    const reply = this.#replay.answer(request)
    for (const at of reply.steps.filter(
      (each) => this.#order.isLeft(each) && steps[each]!.call === 'write',
    )) {
      if (this.#order.blocking(at) !== at) this.#outOfOrder(this.#order.blocking(at), { call: 'write' })
      this.#order.take(at)
    }
    return { request, reply }
  }

  async asking(given: Request): Promise<Exchange> {
    const { request, reply } = this.#reply(given)
    const recorded = { ...request, ...reply.answer }
    const placed = (): void => {
      if (this.#match === 'steps' && given.call === 'write') this.#replay.checkFlush(given.transaction!)
    }
    if (this.#generated !== undefined)
      return { placed, answered: (answer) => this.#verify(recorded, { ...given, ...answer }, reply.steps[0]) }
    await this.#interleaving.wait(reply.steps)
    return { placed, answered: () => undefined, recorded: answerOf(this.#inputs.serve(recorded)) }
  }

  /** Compares the answer of the live database with the file's. */
  #verify(recordedStep: Step, liveStep: Step, at = this.#replay.stepOf(liveStep.transaction)): void {
    if (asksOnlyForSpellings(liveStep)) return
    const generated = this.#generated!
    const [recorded, live] = [recordedStep, liveStep].map((step) =>
      inOneShape(this.#replay.tables, step),
    ) as [Step, Step]
    generated.learn(
      { ...recorded, needs: undefined, query: undefined },
      { ...live, needs: undefined, query: undefined },
    )
    generated.learnFromOwnRows(recorded.result, live.result)
    const hidden = ({ result }: Step): unknown => this.#redactor.hideOwnRows(result)
    const theirs = generated.essenceOf(this.#masked({ ...recorded, result: hidden(recorded) }))
    const own = generated.essenceOf(
      this.#masked({
        ...generated.translate(live),
        result: excuse(theirs.result, hidden(live), this.#accepts),
      }),
    )
    if (firstDifference(theirs, own) !== undefined)
      this.#diverge({ at, problem: 'the database gave another answer.', recorded: theirs, actual: own })
    this.#inputs.learnAll({ batches: recorded.batches }, { batches: live.batches })
  }

  dialectFor(transaction: number, entity: string | undefined): DialectName | undefined {
    const { steps, dialect } = this.recording
    const next = this.#replay.nextMilestone(transaction)
    if (next?.call === 'execute' && next.dialect === undefined) return undefined
    return steps.find((step) => step.dialect !== undefined && step.entity === entity)?.dialect ?? dialect
  }

  async finish(): Promise<void> {
    this.checkNotFailed()
    const { steps } = this.recording
    const first = this.#order.first
    const at = steps[first - 1]?.action?.type === 'varve/began' ? first - 1 : first
    if (first < steps.length)
      this.#diverge({
        at,
        problem: 'this run ended before it.',
        recorded: this.#shown(requestOf(steps[first]!)),
      })
    this.#replay.checkEnded()
    const missing = this.#reads?.missing
    if (missing !== undefined) this.#diverge({ at, problem: 'this run left out a query.', recorded: missing })
  }
}
