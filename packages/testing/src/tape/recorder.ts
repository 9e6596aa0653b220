import { type Draft, type KnownAction, type Model, type Stored, storeSchema, takeSnapshot } from '#core'
import { writeRecording } from '../format/file.js'
import {
  type CallerRead,
  FORMAT,
  type Placement,
  type Recording,
  type Request,
  type Step,
} from '../format/steps.js'
import { versionOf } from '../format/version.js'
import type { HiddenColumns } from './hidden-columns.js'
import { creationOf, inputsOf } from './inputs.js'
import type { Redactor } from './redactor.js'
import { RefNames } from './ref-names.js'
import type { Exchange, Place, Tape } from './tape.js'

export type Head = Pick<Recording, 'dialect' | 'match' | 'joined' | 'defaults'>

/** What bears on the rows of a run and shows in none of its steps. */
export interface Surroundings {
  hasBeginHook: boolean
  readonly triggers: Set<string>
  readonly views: Set<string>
  /** The entities on whose databases these have been looked up. */
  readonly searched: Set<string>
}

interface Entry {
  placement?: Placement
  readonly step: Step
}

/** Keeps the steps of a live run, and writes them at its end. */
export class Recorder implements Tape {
  readonly surroundings: Surroundings = {
    hasBeginHook: false,
    triggers: new Set(),
    views: new Set(),
    searched: new Set(),
  }
  readonly #steps: Entry[] = []
  readonly #reads = new Map<object, CallerRead[]>()
  readonly #inputs: Stored[][] = []
  readonly #handedIn: Step[] = []
  readonly #names = new RefNames()
  /** A step was lost, so the file would be wrong, even if the caller's code caught the error. */
  #failure: unknown
  /** Only the end of the run tells which hidden columns to redact, so until then its steps wait here. */
  readonly #waiting: (() => unknown)[] | undefined

  constructor(
    private readonly file: string,
    private readonly model: Model,
    private readonly redactor: Redactor,
    private readonly hidden: HiddenColumns,
    private readonly head: Head,
  ) {
    this.#waiting = hidden.isEmpty ? undefined : []
  }

  #keep(work: () => unknown): void {
    if (this.#waiting?.push(work) === undefined) work()
  }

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
      (each) => each && this.#guarded(() => takeSnapshot(each, this.redactor.cell)),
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
    this.#keep(() => {
      const cells = inputsOf(this.model, this.redactor.columns, action)
      if (cells.length > 0)
        this.#inputs.push(
          this.#guarded(() => cells.map(({ value, column }) => this.redactor.cell(value, column))),
        )
    })
    return action
  }

  handedIn(objects: readonly Draft[]): readonly Draft[] {
    this.#keep(() => this.#handedIn.push({ action: creationOf(this.model, this.redactor.columns, objects) }))
    return objects
  }

  applied(action: KnownAction, place: Place): void {
    this.#keep(() =>
      this.#steps.push({ placement: this.#placementOf(place), step: this.#stored({ action }) }),
    )
  }

  reading(store: object, read: CallerRead): void {
    if (this.head.match === undefined && this.#reads.get(store)?.push(read) === undefined)
      this.#reads.set(store, [read])
  }

  asking(request: Request): Exchange {
    let entry: Entry
    return {
      answered: (answer) => {
        const step = { ...request, ...answer }
        this.hidden.note(step)
        this.#keep(() => this.#steps.push((entry = { step: this.#stored(step) })))
      },
      placed: (place) => this.#keep(() => (entry.placement = this.#placementOf(place))),
    }
  }

  /** Ends the recording, even if the caller's code catches the error. */
  readonly refuse = (error: unknown): void => void (this.#failure ??= error)

  async finish(): Promise<void> {
    this.checkNotFailed()
    if (this.#waiting !== undefined) this.redactor.add(this.hidden.redacted())
    for (const work of this.#waiting ?? []) work()
    const redacted = [...this.redactor.columns.values()].map(({ label }) => label).sort()
    const steps = this.#steps.map(({ placement, step }) => ({ ...placement, ...step }))
    const { hasBeginHook, triggers, views } = this.surroundings
    const schema = storeSchema(this.model)
    await writeRecording(this.file, {
      format: FORMAT,
      version: versionOf({ schema, steps }),
      ...this.head,
      ...(hasBeginHook && { beginHook: true }),
      ...(triggers.size > 0 && { triggers: [...triggers].sort() }),
      ...(views.size > 0 && { views: [...views].sort() }),
      ...(redacted.length > 0 && { redacted }),
      schema,
      ...(this.#inputs.length > 0 && { inputs: this.#inputs }),
      ...(this.#handedIn.length > 0 && { handedIn: this.#handedIn.map((step) => this.redactor.scrub(step)) }),
      ...(this.#reads.size > 0 && { reads: [...this.#reads.values()] }),
      steps:
        redacted.length === 0
          ? steps
          : this.#names.withoutNames(steps).map((step) => this.redactor.scrub(step)),
    })
  }
}
