// A default function gives another value in each run. These let a replay give a session's new objects the recorded ones.
import type { Draft, DraftValues, KnownAction } from '../actions/action.js'
import { setColumns } from '../reduce/columns.js'
import type { Column } from '../schema/model.js'
import { type Session, stateOf, withState } from '../session/session.js'
import { touchedObjects } from '../state/changed.js'
import { Editor } from '../state/editor.js'
import type { Tracked } from '../state/tracked.js'

function draftOf({ entity, values: cells }: Tracked, made: object): Draft {
  const valuesOf = (columns: readonly Column[]): DraftValues =>
    Object.fromEntries(columns.map(({ name, index }) => [name, cells[index]!]))
  const known = entity.columns.filter(({ index }) => cells[index] !== undefined)
  const defaults = known.filter(({ name, index }) => cells[index] === (made as DraftValues)[name])
  return {
    entity: entity.name,
    values: valuesOf(known.filter((column) => !defaults.includes(column))),
    defaults: valuesOf(defaults),
  }
}

/** Decides once for each new object, however many sessions hold it, which values stand for its defaults. */
export class DefaultValues {
  readonly #chosen = new WeakMap<object, DraftValues>()

  /** `choose` is given the objects that it has not seen, and gives them back with the `defaults` that they are to have. */
  constructor(private readonly choose: (drafts: readonly Draft[]) => readonly Draft[]) {}

  /** The objects that this action creates keep their values. */
  keep({ type, payload }: KnownAction): void {
    if (type === 'varve/batch') for (const action of payload.actions) this.keep(action)
    else if (type !== 'varve/adopt' && payload !== undefined && 'objects' in payload)
      for (const { defaults } of payload.objects) if (defaults !== undefined) this.#chosen.set(defaults, {})
  }

  applyTo(session: Session): Session {
    const state = stateOf(session)
    const objects = touchedObjects(state).flatMap((object) => {
      const made = object.state === 'pending' ? object.origin?.defaults?.[object.ordinal] : undefined
      return made === undefined ? [] : [{ slot: object.slot, made, draft: draftOf(object, made) }]
    })
    const unseen = objects.filter(({ made }) => !this.#chosen.has(made))
    if (unseen.length > 0)
      this.choose(unseen.map(({ draft }) => draft)).forEach(({ defaults = {} }, at) =>
        this.#chosen.set(unseen[at]!.made, defaults),
      )
    let editor: Editor | undefined
    for (const { slot, made, draft } of objects) {
      const changes = Object.entries(this.#chosen.get(made)!).filter(
        ([name, value]) => Object.hasOwn(draft.defaults!, name) && value !== draft.defaults![name],
      )
      if (changes.length > 0) setColumns((editor ??= new Editor(state)), slot, Object.fromEntries(changes))
    }
    return editor === undefined ? session : withState(session, editor.finish())
  }
}
