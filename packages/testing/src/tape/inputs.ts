// The values that a run brings along and a file cannot be compared with: secrets, and results of default functions.
import type { KnownAction } from '../../../core/src/actions/action.js'
import type { Column, Model } from '../../../core/src/schema/model.js'
import type { Stored } from '../../../core/src/values/stored.js'
import { type CellOrigin, cellsOf, CellWalk, type FoundCell } from '../format/cells.js'
import type { Step } from '../format/steps.js'

type Redacted = Pick<ReadonlySet<Column>, 'has'>

export function inputsOf(model: Model, redacted: Redacted, action: KnownAction): FoundCell[] {
  return cellsOf(model, { action }, (column, origin) => origin === 'default' || redacted.has(column))
}

/**
 * Decides, in a replay, what each stand-in reads as. If the code gives a value before the file serves its stand-in,
 * it reads as that value from then on. Otherwise it stays the stand-in, and the code's value is replaced by it.
 * Either way, what was equal in the recorded run is equal in this one.
 */
export class Inputs {
  readonly #readings = new Map<Column, Map<string, Stored>>()
  #next = 0

  constructor(
    private readonly model: Model,
    private readonly redacted: Redacted & { readonly size: number },
    private readonly recorded: readonly (readonly Stored[])[],
    /** A live database serves the real values, so no stand-in may reach it. */
    private readonly isLive: boolean,
  ) {}

  #read(column: Column, standIn: Stored, offered: Stored): Stored {
    if (!this.#readings.has(column)) this.#readings.set(column, new Map())
    const [readings, name] = [this.#readings.get(column)!, JSON.stringify(standIn)]
    if (!readings.has(name)) readings.set(name, offered)
    return readings.get(name)!
  }

  /** The action as the recorded run would have had it. One that does not fit is left for the comparison to report. */
  adapt(action: KnownAction): KnownAction {
    const { length } = inputsOf(this.model, this.redacted, action)
    const recorded = length === 0 ? undefined : this.recorded[this.#next++]
    if (recorded?.length !== length) return action
    let at = 0
    const each = (value: Stored, column: Column, origin: CellOrigin): Stored => {
      if (!this.redacted.has(column)) return origin === 'default' ? recorded[at++]! : value
      const standIn = recorded[at++]!
      return this.isLive ? value : this.#read(column, standIn, value)
    }
    return new CellWalk(this.model, each).action(action)
  }

  /** Notes the values that a request has where its recording has stand-ins. The two must have the same shape. */
  learn(recorded: Step, actual: Step): void {
    if (this.redacted.size === 0) return
    const [standIns, values] = [recorded, actual].map((step) =>
      cellsOf(this.model, step, (column) => this.redacted.has(column)),
    )
    standIns!.forEach(({ column, value }, at) => this.#read(column, value, values![at]!.value))
  }

  /** A recorded step as this run is to see it. */
  serve(step: Step): Step {
    if (this.redacted.size === 0) return step
    return new CellWalk(this.model, (value, column) =>
      this.redacted.has(column) ? this.#read(column, value, value) : value,
    ).step(step)
  }
}
