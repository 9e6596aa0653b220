// Checks a run against its recording, with the database's answers taken from the file or from a live database.
import type { VarveError } from 'varve'
import type { Draft, KnownAction, Model } from '#core'
import type { DialectName } from '#kysely'
import { firstDifference } from '../compare/difference.js'
import { adviceFor, type Diverge, divergenceError } from '../compare/divergence.js'
import { GeneratedValues } from '../compare/generated.js'
import {
  answerOf,
  type CallerRead,
  type Match,
  type Recording,
  type Request,
  requestOf,
  type Step,
  titleOf,
} from '../format/steps.js'
import type { Reply } from '../replay/reader.js'
import { asksOnlyForSpellings, Replay } from '../replay/replay.js'
import { CallerReads } from './caller-reads.js'
import { CallerSteps, isCallers } from './caller-steps.js'
import { Comparer } from './comparer.js'
import { creationOf, Inputs } from './inputs.js'
import { Interleaving } from './interleaving.js'
import { RecordedInputs } from './recorded-inputs.js'
import type { Redactor } from './redactor.js'
import type { Exchange, Place, Script, Tape } from './tape.js'

export interface PlayerOptions {
  readonly match: Match
  readonly redactor: Redactor
  /** A live database answers, and its answers are compared too. */
  readonly isLive: boolean
}

export class Player implements Tape, Script {
  readonly #match: Match
  readonly #replay: Replay
  readonly #order: CallerSteps
  readonly #reads: CallerReads | undefined
  readonly #interleaving: Interleaving
  readonly #inputs: Inputs
  readonly #recordedInputs: RecordedInputs
  readonly #creationOf: (objects: readonly Draft[]) => KnownAction
  readonly #comparer: Comparer
  /** Only against a live database. */
  readonly #generated: GeneratedValues | undefined
  /** The prunes that the caller dispatched. A stream's own are not compared. */
  #prunes = 0
  /** The first divergence ends the run, even if the caller's code catches it. */
  #failure: VarveError | undefined

  constructor(
    private readonly file: string,
    private readonly recording: Recording,
    model: Model,
    { match, redactor, isLive }: PlayerOptions,
  ) {
    const { steps, reads } = recording
    const { columns } = redactor
    this.#match = match
    this.#order = new CallerSteps(
      steps,
      (step) =>
        this.#isInOrder(step) || (match === 'steps' && step.call === 'write' && step.session !== undefined),
    )
    this.#reads = match === 'steps' && reads !== undefined ? new CallerReads(reads) : undefined
    this.#interleaving = new Interleaving(steps)
    this.#inputs = new Inputs(model, columns, isLive)
    this.#recordedInputs = new RecordedInputs(model, columns, recording, match)
    this.#creationOf = (objects) => creationOf(model, columns, objects)
    this.#generated = isLive
      ? new GeneratedValues(
          model,
          steps.filter((step) => match === 'steps' || step.call !== undefined),
        )
      : undefined
    this.#comparer = new Comparer(model, redactor, this.#inputs, this.#generated)
    this.#replay = new Replay(model, recording, match, {
      diverge: this.#diverge,
      otherWrites:
        match === 'steps' ? 'this run has another plan.' : 'this run writes other rows in that transaction.',
      recordedRef: this.#comparer.refs.asRecorded,
      shown: this.#comparer.shown,
      learn: this.#inputs.learn,
      fits: isLive || columns.size > 0 ? this.#comparer.fits : undefined,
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

  #outOfOrder(at: number, given: Step): never {
    const recorded = this.recording.steps[at]
    return this.#diverge({
      at,
      problem: `this run ${recorded === undefined ? 'went on with' : 'has in its place'}: ${titleOf(given)}.`,
      recorded: recorded && this.#comparer.shown(recorded),
      actual: this.#comparer.shown(given),
    })
  }

  /** Finds the recorded step that an action or a query of the caller's repeats, or throws. */
  #repeat(given: Step): number {
    const prunes = given.action?.type === 'varve/prune' ? this.#order.prunes(given) : []
    const at =
      prunes.find((each) => this.#comparer.requests(this.recording.steps[each]!, given) === undefined) ??
      prunes[0] ??
      this.#order.next(given)
    const recorded = at === undefined ? undefined : this.recording.steps[at]!
    if (at === undefined || recorded!.call !== given.call)
      return this.#outOfOrder(at ?? this.#order.first, given)
    const sides = this.#comparer.requests(recorded!, given)
    if (sides !== undefined)
      this.#diverge({ at, problem: `this run has another ${given.action ? 'action' : 'query'}.`, ...sides })
    this.#order.take(at)
    return at
  }

  checkNotFailed(): void {
    if (this.#failure !== undefined) throw this.#failure
  }

  dispatching(action: KnownAction): KnownAction {
    this.checkNotFailed()
    if (action.type === 'varve/prune') this.#prunes++
    return this.#inputs.adapt(action, this.#recordedInputs.ofDispatch)
  }

  handedIn(objects: readonly Draft[]): readonly Draft[] {
    if (this.recording.handedIn === undefined) return objects
    const { payload } = this.#inputs.adapt(this.#creationOf(objects), this.#recordedInputs.byLikeness)
    return (payload as { objects: readonly Draft[] }).objects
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
    this.#replay.deliver(request, reply)
    return { placed, answered: () => undefined, recorded: answerOf(this.#inputs.serve(recorded)) }
  }

  #verify(recorded: Step, live: Step, at = this.#replay.stepOf(live.transaction)): void {
    const sides = asksOnlyForSpellings(live)
      ? undefined
      : this.#comparer.answers(this.#replay.tables, recorded, live)
    if (sides !== undefined) this.#diverge({ at, problem: 'the database gave another answer.', ...sides })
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
        recorded: this.#comparer.shown(steps[first]!),
      })
    this.#replay.checkEnded()
    const missing = this.#reads?.missing
    if (missing !== undefined) this.#diverge({ at, problem: 'this run left out a query.', recorded: missing })
  }
}
