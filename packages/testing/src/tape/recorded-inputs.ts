// Finds the inputs that the recorded run had for an action: by the number of the dispatch, or by what its objects hold.
import type { Draft, KnownAction, Model } from '#core'
import type { FoundCell } from '../format/cells.js'
import type { Match, Recording } from '../format/steps.js'
import { inputsOf, type RecordedFor, type Redacted } from './inputs.js'

/** An object of an action, with its inputs. */
interface Described {
  readonly inputs: readonly FoundCell[]
  /** What an object in another run must share with it, from the most to the least. */
  readonly likenesses: readonly string[]
  isTaken?: true
}

export class RecordedInputs {
  #dispatches = 0
  /** The recorded objects by each of their likenesses, last first. */
  readonly #objects = new Map<string, Described[]>()

  constructor(
    private readonly model: Model,
    private readonly redacted: Redacted,
    private readonly recording: Recording,
    private readonly match: Match,
  ) {
    const dispatched = match === 'steps' || recording.inputs === undefined ? [] : recording.steps
    for (const object of [...(recording.handedIn ?? []), ...dispatched]
      .flatMap(({ action }) => (action ? this.#describe(action) : []))
      .reverse())
      for (const likeness of object.likenesses)
        if (this.#objects.get(likeness)?.push(object) === undefined) this.#objects.set(likeness, [object])
  }

  /** Foreign keys are left out, since a link says the same. */
  #looksOf({ entity, values }: Draft): string {
    const { columns } = this.model.entityNamed(entity)
    const counted = columns.filter(
      (column) =>
        Object.hasOwn(values, column.name) && column.foreignKeys.length === 0 && !this.redacted.has(column),
    )
    return JSON.stringify(counted.map(({ name }) => [name, values[name]]))
  }

  #describe(action: KnownAction): Described[] {
    const { type, payload } = action
    if (type === 'varve/batch') return payload.actions.flatMap((each) => this.#describe(each))
    if (type === 'varve/adopt' || payload === undefined || !('objects' in payload)) return []
    const drafts = payload.objects.filter(({ entity }) => this.model.entityByName.has(entity))
    const subject = 'ref' in payload && /^[^:~/]+#/.test(payload.ref ?? '') ? payload.ref : ''
    const owners = new Map<unknown, Draft>()
    for (const draft of payload.objects)
      for (const target of Object.values(draft.links ?? {}).flat())
        owners.set(payload.objects[target as number], draft)
    return drafts.flatMap((draft) => {
      const inputs = inputsOf(this.model, this.redacted, {
        type: 'varve/create',
        payload: { objects: [draft] },
      })
      if (inputs.length === 0) return []
      const owner = owners.get(draft)
      const shape = `${draft.entity} ${inputs.map(({ column, origin }) => `${column.name} ${origin}`)}`
      const own = `${shape} ${subject} ${this.#looksOf(draft)}`
      return [
        {
          inputs,
          likenesses: [
            `${own} ${owner && drafts.includes(owner) && this.#looksOf(owner)}`,
            own,
            ...(draft.defaults ? [shape] : []),
          ],
        },
      ]
    })
  }

  #take(likeness: string): Described | undefined {
    const alike = this.#objects.get(likeness) ?? []
    while (alike.at(-1)?.isTaken) alike.pop()
    return alike.length === 0 ? undefined : Object.assign(alike.pop()!, { isTaken: true as const })
  }

  readonly byLikeness: RecordedFor = (action, inputs) => {
    const objects = this.#describe(action)
    const partners: (Described | undefined)[] = []
    for (const level of [0, 1, 2])
      objects.forEach(({ likenesses }, at) => (partners[at] ??= this.#take(likenesses[level] ?? '')))
    const found = objects.flatMap((object, at) =>
      object.inputs.map((_, cell) => partners[at]?.inputs[cell]!.value),
    )
    return found.length === inputs.length ? found : []
  }

  readonly ofDispatch: RecordedFor = (action, inputs) => {
    const numbered = this.recording.inputs?.[this.#dispatches++]
    const inOrder = numbered?.length === inputs.length ? numbered : []
    if (this.match === 'steps') return inOrder
    const found = this.byLikeness(action, inputs)
    // An action that changed nothing is in no step, so only its number finds its secrets.
    return inputs.map(({ column }, at) => found[at] ?? (this.redacted.has(column) ? inOrder[at] : undefined))
  }
}
