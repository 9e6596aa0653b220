// Compares a step of a run with a recorded one, without the differences that do not count.
import type { Model } from '#core'
import { inOneShape } from '../compare/answers.js'
import { firstDifference } from '../compare/difference.js'
import { excuse } from '../compare/excuse.js'
import type { GeneratedValues } from '../compare/generated.js'
import { StepWalk } from '../format/cells.js'
import { type Answer, MASK, type Request, requestOf, type Step } from '../format/steps.js'
import type { Tables } from '../rows/tables.js'
import { callersPartOf } from './caller-steps.js'
import type { Inputs } from './inputs.js'
import type { Redactor } from './redactor.js'
import { RefPairs } from './ref-names.js'
import { fitsMask } from './scrubber.js'

/** The two sides of a diff. */
export interface Sides<T> {
  readonly recorded: T
  readonly actual: T
}

export class Comparer {
  readonly refs: RefPairs

  constructor(
    private readonly model: Model,
    private readonly redactor: Redactor,
    private readonly inputs: Inputs,
    /** Only against a live database. */
    private readonly generated: GeneratedValues | undefined,
  ) {
    this.refs = new RefPairs(redactor.columns.size > 0)
  }

  /** Redacted values are not compared. */
  #masked(step: Step, ref?: (ref: string) => string): Step {
    const { columns } = this.redactor
    return new StepWalk(this.model, (value, column) => (columns.has(column) ? MASK : value), ref).step(step)
  }

  /** Nor do they show in a diff. */
  readonly shown = (step: Step): Step => this.redactor.scrub(this.#masked(requestOf(step)))

  readonly #accepts = (recorded: unknown, actual: unknown): boolean =>
    fitsMask(recorded, actual) || this.generated?.standsFor(recorded, actual) === true

  #difference(recorded: Step, actual: Step): Sides<Request> | undefined {
    const [theirs, own] = [recorded, actual].map((step) =>
      this.#masked(requestOf(step), this.refs.asRecorded),
    ) as [Step, Step]
    const query = own.query && {
      ...own.query,
      expression: excuse(theirs.query?.expression, own.query.expression, this.#accepts),
    }
    const excused = { ...own, query, statement: excuse(theirs.statement, own.statement, this.#accepts) }
    return firstDifference(theirs, excused) && { recorded: theirs, actual: excused }
  }

  /** Whether a request, with the recorded keys and stand-ins that are known, can be a recorded one. If so it is from now on. */
  readonly fits = (recorded: Step, request: Request): boolean => {
    if (
      recorded.call !== request.call ||
      this.#difference(recorded, request) !== undefined ||
      !this.inputs.mayBe(requestOf(recorded), request)
    )
      return false
    this.inputs.learnAll(requestOf(recorded), request)
    return true
  }

  #refsOf(step: Step): string[] {
    const refs: string[] = []
    new StepWalk(
      this.model,
      (value) => value,
      (ref) => (refs.push(ref), ref),
    ).step(step)
    return refs
  }

  /** For an action or a query of the caller's, at its place. It pairs the refs and the keys that the two show first. */
  requests(recordedStep: Step, givenStep: Step): Sides<Request> | undefined {
    const [recorded, given] = [recordedStep, givenStep].map((step) => ({
      ...requestOf(step),
      action: step.action && callersPartOf(step.action),
    })) as [Step, Step]
    this.refs.learn(this.#refsOf(recorded), this.#refsOf(given))
    this.generated?.learn(recorded, given)
    const sides = this.#difference(recorded, this.generated?.translate(given) ?? given)
    if (sides === undefined) this.inputs.learnAll(recorded, given)
    return sides && { recorded: sides.recorded, actual: this.redactor.scrub(sides.actual) }
  }

  /** A value of no known column may be masked, or be a generated key. */
  #withUnknownExcused(recorded: Answer['values'], live: Answer['values']): Answer['values'] {
    const excused = (row: readonly unknown[], place: number): unknown[] =>
      row.map((value, at) =>
        live!.types[at] === 'unknown' ? excuse(recorded?.rows[place]?.[at], value, this.#accepts) : value,
      )
    return live && { ...live, rows: live.rows.map(excused) }
  }

  /** For the file's answer and a live one to the same request. */
  answers(tables: Tables, recordedStep: Step, liveStep: Step): Sides<Answer> | undefined {
    const generated = this.generated!
    const [recorded, live] = [recordedStep, liveStep].map((step) => inOneShape(tables, step)) as [Step, Step]
    generated.learn(
      { ...recorded, needs: undefined, query: undefined },
      { ...live, needs: undefined, query: undefined },
    )
    generated.learnFromOwnRows(recorded.result, live.result)
    const hidden = ({ result }: Step): unknown => this.redactor.hideOwnRows(result)
    const theirs = generated.essenceOf(this.#masked({ ...recorded, result: hidden(recorded) }))
    const translated = generated.translate(live)
    const own = generated.essenceOf(
      this.#masked({
        ...translated,
        values: this.#withUnknownExcused(theirs.values, translated.values),
        result: excuse(theirs.result, hidden(live), this.#accepts),
      }),
    )
    if (firstDifference(theirs, own) !== undefined) return { recorded: theirs, actual: own }
    this.inputs.learnAll(
      { batches: recorded.batches, values: recorded.values },
      { batches: live.batches, values: live.values },
    )
    return undefined
  }
}
