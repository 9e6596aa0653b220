import type { KnownAction } from '../../../core/src/actions/action.js'
import type { Model } from '../../../core/src/schema/model.js'
import type { Stored } from '../../../core/src/values/stored.js'
import { writeRecording } from '../format/file.js'
import { storeSchema } from '../format/schema.js'
import { snapshotOf } from '../format/snapshot.js'
import { FORMAT, type Placement, type Recording, type Step, VERSION } from '../format/steps.js'
import { inputsOf } from './inputs.js'
import type { Redactor } from './redactor.js'
import { RefNames } from './ref-names.js'
import type { Place, Tape } from './tape.js'

/** Keeps the steps of a live run, and writes them at its end. */
export class Recorder implements Tape {
  readonly #steps: { placement?: Placement; readonly step: Step }[] = []
  readonly #inputs: Stored[][] = []
  readonly #names = new RefNames()
  /** A step was lost, so the file would be wrong, even if the caller's code caught the error. */
  #failure: unknown

  constructor(
    private readonly file: string,
    private readonly model: Model,
    private readonly redactor: Redactor,
    private readonly head: Pick<Recording, 'dialect' | 'joined'>,
  ) {}

  #guarded<T>(work: () => T): T {
    try {
      return work()
    } catch (error) {
      this.#failure ??= error
      throw error
    }
  }

  #placementOf({ session, from, to, overwrite }: Place): Placement {
    const [before, after] = [from, to].map(
      (each) => each && this.#guarded(() => snapshotOf(each, this.redactor.cell)),
    )
    return this.#names.rename({ session, from: before, to: after, overwrite: overwrite || undefined })
  }

  #stored(step: Step): Step {
    return this.#guarded(() => this.redactor.step(this.#names.rename(step)))
  }

  checkNotFailed(): void {
    if (this.#failure !== undefined) throw this.#failure
  }

  dispatching(action: KnownAction): KnownAction {
    const cells = inputsOf(this.model, this.redactor.columns, action)
    if (cells.length > 0)
      this.#inputs.push(
        this.#guarded(() => cells.map(({ value, column }) => this.redactor.cell(value, column))),
      )
    return action
  }

  applied(action: KnownAction, place: Place): void {
    this.#steps.push({ placement: this.#placementOf(place), step: this.#stored({ action }) })
  }

  answered(step: Step): (place: Place) => void {
    const entry: { placement?: Placement; readonly step: Step } = { step: this.#stored(step) }
    this.#steps.push(entry)
    return (place) => (entry.placement = this.#placementOf(place))
  }

  async finish(): Promise<void> {
    this.checkNotFailed()
    const redacted = [...this.redactor.columns.values()].map(({ label }) => label).sort()
    await writeRecording(this.file, {
      format: FORMAT,
      version: VERSION,
      ...this.head,
      ...(redacted.length > 0 && { redacted }),
      schema: storeSchema(this.model),
      ...(this.#inputs.length > 0 && { inputs: this.#inputs }),
      steps: this.#steps.map(({ placement, step }) => ({ ...placement, ...this.redactor.scrub(step) })),
    })
  }
}
