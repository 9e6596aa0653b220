// The values that a run brings along and a file cannot be compared with: secrets, and results of default functions.
import type { CellOrigin, Column, Draft, KnownAction, Model, Stored } from '#core'
import { cellsOf, type FoundCell, StepWalk } from '../format/cells.js'
import type { Step } from '../format/steps.js'

export type Redacted = Pick<ReadonlySet<Column>, 'has' | 'size'>

/** For the inputs of an action, the recorded ones, as far as there are any. */
export type RecordedFor = (
  action: KnownAction,
  inputs: readonly FoundCell[],
) => readonly (Stored | undefined)[]

function isInput(redacted: Redacted, column: Column, origin: CellOrigin): boolean {
  return origin === 'default' || (origin === undefined && redacted.has(column))
}

export function inputsOf(model: Model, redacted: Redacted, action: KnownAction): FoundCell[] {
  return cellsOf(model, { action }, (column, origin) => isInput(redacted, column, origin))
}

/** Objects that were made outside a store, as an action that shows only what a file may hold of them. */
export function creationOf(model: Model, redacted: Redacted, drafts: readonly Draft[]): KnownAction {
  const objects = drafts.map(({ entity, values, defaults = {} }) => {
    const isOpen = ([name]: [string, unknown]): boolean =>
      !redacted.has(model.entityNamed(entity).columnNamed(name))
    const open = (given: Draft['values']): Draft['values'] =>
      Object.fromEntries(Object.entries(given).filter(isOpen))
    return { entity, values: open(values), defaults: open(defaults) }
  })
  return { type: 'varve/create', payload: { objects } }
}

/** A map whose keys are values of columns. */
class ByCell {
  readonly #columns = new Map<Column, Map<string, Stored>>()

  get(column: Column, value: Stored): Stored | undefined {
    return this.#columns.get(column)?.get(JSON.stringify(value))
  }

  /** The first entry stays. Returns it. */
  offer(column: Column, value: Stored, entry: Stored): Stored {
    if (this.get(column, value) === undefined)
      this.#columns.set(column, (this.#columns.get(column) ?? new Map()).set(JSON.stringify(value), entry))
    return this.get(column, value)!
  }
}

/**
 * Decides, in a replay, what each stand-in reads as. If the code gives a value before the file serves its stand-in,
 * it reads as that value from then on. Otherwise it stays the stand-in, and the code's value is replaced by it.
 * Either way, what was equal in the recorded run is equal in this one.
 */
export class Inputs {
  readonly #readings = new ByCell()
  readonly #standIns = new ByCell()
  /** For each stand-in, the value that the code gave for it. */
  readonly #given = new ByCell()

  constructor(
    private readonly model: Model,
    private readonly redacted: Redacted,
    /** A live database serves the real values, so no stand-in may reach it. */
    private readonly isLive: boolean,
  ) {}

  /** Notes that a value is the one behind a stand-in, and returns what that reads as. */
  readonly learn = (column: Column, standIn: Stored, value: Stored): Stored => {
    if (JSON.stringify(standIn) !== JSON.stringify(value)) this.#given.offer(column, standIn, value)
    this.#standIns.offer(column, value, standIn)
    return this.#readings.offer(column, standIn, value)
  }

  /** The action as the recorded run would have had it. One that does not fit is left for the comparison to report. */
  adapt(action: KnownAction, recordedFor: RecordedFor): KnownAction {
    const inputs = inputsOf(this.model, this.redacted, action)
    if (inputs.length === 0) return action
    const recorded = recordedFor(action, inputs)
    let at = 0
    const each = (value: Stored, column: Column, origin: CellOrigin): Stored => {
      const theirs = isInput(this.redacted, column, origin) ? recorded[at++] : undefined
      if (theirs === undefined || !this.redacted.has(column)) return theirs ?? value
      const reading = this.learn(column, this.#standIns.get(column, value) ?? theirs, value)
      return this.isLive ? value : reading
    }
    return new StepWalk(this.model, each).action(action)
  }

  #cellsOf(step: Step): FoundCell[] {
    return this.redacted.size === 0
      ? []
      : cellsOf(this.model, step, (column, origin) => origin !== 'amount' && this.redacted.has(column))
  }

  /** Whether each value of a request is the stand-in that the recorded one has there, or is new and may be. */
  mayBe(recorded: Step, actual: Step): boolean {
    const values = this.#cellsOf(actual)
    return this.#cellsOf(recorded).every(({ column, value: standIn }, at) => {
      const { value } = values[at]!
      const isNew =
        this.#readings.get(column, value) === undefined && this.#given.get(column, standIn) === undefined
      return isNew || JSON.stringify(value) === JSON.stringify(standIn)
    })
  }

  /** Notes the values that a step has where its recording has stand-ins. The two must have the same shape. */
  learnAll(recorded: Step, actual: Step): void {
    const values = this.#cellsOf(actual)
    this.#cellsOf(recorded).forEach(({ column, value }, at) => this.learn(column, value, values[at]!.value))
  }

  #map(step: Step, each: (value: Stored, column: Column) => Stored): Step {
    if (this.redacted.size === 0) return step
    return new StepWalk(this.model, (value, column, origin) =>
      origin !== 'amount' && this.redacted.has(column) ? each(value, column) : value,
    ).step(step)
  }

  /** A request with the stand-ins of the values that are known. */
  asRecorded(step: Step): Step {
    return this.#map(step, (value, column) => this.#standIns.get(column, value) ?? value)
  }

  /** A recorded step as this run is to see it. */
  serve(step: Step): Step {
    return this.#map(step, (value, column) => this.learn(column, value, value))
  }
}
