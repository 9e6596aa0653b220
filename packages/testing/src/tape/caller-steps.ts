// The order of what the caller does: actions within their session, and queries within their transaction.
import type { KnownAction } from '#core'
import type { Step } from '../format/steps.js'

/** These follow from how Varve loads and flushes. */
const REPORTS = ['varve/began', 'varve/loaded', 'varve/flushed']
/** What a caller decides of an action. Any other field is Varve's own working, and may differ between releases. */
const PAYLOAD =
  'origin objects roots ref refs relation target by load limit changes attributes keep pairs'.split(' ')
const OBJECT =
  'entity values defaults links mustExist mustBelong linkOnly sameAs ref stored forced parents loaded'.split(
    ' ',
  )

function only(object: object, names: readonly string[]): Record<string, unknown> {
  return Object.fromEntries(Object.entries(object).filter(([name]) => names.includes(name)))
}

export function callersPartOf(action: KnownAction): KnownAction {
  const { type, payload } = action
  if (payload === undefined || type === 'varve/configure') return action
  if (type === 'varve/batch') return { type, payload: { actions: payload.actions.map(callersPartOf) } }
  const objects = 'objects' in payload && { objects: payload.objects.map((object) => only(object, OBJECT)) }
  return { type, payload: { ...only(payload, PAYLOAD), ...objects } } as KnownAction
}

/** A fetch is Varve's way to what the caller asked for, and so is a query by keys, which locks the rows of a change set. */
export function isCallers({ action, call, query }: Step): boolean {
  if (action !== undefined) return !REPORTS.includes(action.type)
  return call === 'select'
    ? query!.keys === undefined
    : call === 'sql' || call === 'execute' || call === 'recover'
}

/** A stream prunes when it sees fit, and a file does not say whose a prune was. */
function isOptional({ action }: Step): boolean {
  return action?.type === 'varve/prune'
}

function tracksOf({ call, transaction, session }: Step): string[] {
  return [
    ...(call === undefined ? [] : [`transaction ${transaction}`]),
    ...(session === undefined ? [] : [`session ${session}`]),
  ]
}

/** Knows which of the caller's steps and which flushes a run has come past. */
export class CallerSteps {
  /** The indexes of the steps still to come, last first. */
  readonly #tracks = new Map<string, number[]>()
  readonly #left = new Set<number>()

  constructor(
    private readonly steps: readonly Step[],
    counts: (step: Step) => boolean,
  ) {
    for (const [at, step] of steps.entries()) {
      if (!counts(step)) continue
      this.#left.add(at)
      for (const track of tracksOf(step))
        if (this.#tracks.get(track)?.push(at) === undefined) this.#tracks.set(track, [at])
    }
    for (const indexes of this.#tracks.values()) indexes.reverse()
  }

  /** The index of the first step that is still to come, or the number of steps. */
  get first(): number {
    for (const at of this.#left) if (!isOptional(this.steps[at]!)) return at
    return this.steps.length
  }

  isLeft(at: number): boolean {
    return this.#left.has(at)
  }

  #nextIn(track: string): number | undefined {
    return this.#tracks.get(track)?.findLast((at) => !isOptional(this.steps[at]!))
  }

  /** The index of the step that an action or a call should repeat. */
  next(given: Step): number | undefined {
    const at = this.#nextIn(tracksOf(given)[0]!)
    return at === undefined ? undefined : this.blocking(at)
  }

  /** The indexes of the prunes that could come next in a session. */
  prunes(given: Step): number[] {
    const track = this.#tracks.get(tracksOf(given)[0]!) ?? []
    return track.slice(track.findLastIndex((at) => !isOptional(this.steps[at]!)) + 1).reverse()
  }

  /** The step itself, or one of its session or transaction that should have come before it. */
  blocking(at: number): number {
    return Math.min(at, ...tracksOf(this.steps[at]!).map((track) => this.#nextIn(track) ?? at))
  }

  take(at: number): void {
    for (const name of tracksOf(this.steps[at]!)) {
      const track = this.#tracks.get(name)!
      while (track.length > 0 && track.at(-1)! <= at) this.#left.delete(track.pop()!)
    }
  }
}
