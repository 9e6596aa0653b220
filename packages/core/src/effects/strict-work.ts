// The mistakes that would otherwise end in a commit that lacks an edit, or in a result that lacks a key.
import { Stamp } from '../actions/handles.js'
import { noteUse, type UnusedEdit, wasUsed, watchEdits } from '../actions/unused.js'
import { VarveError } from '../errors.js'
import type { Model } from '../schema/model.js'
import { editsOf, isSession, type Session, stateOf } from '../session/session.js'
import { describeObject, detailsOf } from '../state/refs.js'
import { selectedOf } from '../state/subtypes.js'
import { isPlainObject } from '../values/stored.js'

const USE_THE_STORE = 'Edit through the store, as in await store.update(object, { … }).'

/** One function that works on a strict store. */
export class StrictWork {
  readonly #unused = new Set<UnusedEdit>()
  readonly #model: Model

  constructor(private readonly start: Session) {
    this.#model = stateOf(start).model
  }

  /** `running` gives the strict work that the calling code is a part of, innermost first. */
  static watch(running: () => Iterable<StrictWork>): void {
    watchEdits((model) => {
      for (const work of running()) if (model === undefined || work.#model === model) return work.#unused
      return undefined
    })
  }

  /** From here on it is for middleware to drop the action, or to replace it. */
  static noteDispatch(action: unknown): void {
    if (isPlainObject(action)) noteUse(action)
  }

  /** Refuses to commit a session on which an edit was made and dropped. */
  static checkCommit(session: Session): void {
    const { fork } = editsOf(session)
    if (fork?.isUsed === false) throw lost(fork)
  }

  /** Refuses work that made an action or an edited session, and did nothing with it. */
  checkEdits(): void {
    for (const edit of this.#unused) throw lost(edit)
  }

  /** Looks through arrays and plain objects. */
  checkResult(result: unknown): void {
    const reached = new Set<unknown>([result])
    const reach = (value: unknown): void => void (typeof value === 'object' && reached.add(value))
    for (const value of reached) {
      if (Array.isArray(value)) value.forEach(reach)
      else if (isPlainObject(value)) this.#inside(value).forEach(reach)
      else if (isSession(value)) this.#checkSession(value)
    }
  }

  #checkSession(session: Session): void {
    if (session === this.start || session.schema !== this.start.schema) return
    if (editsOf(session).madeBy === undefined) return
    const message = `The work returned an edited session, which its store knows nothing of and would not commit. ${USE_THE_STORE}`
    throw new VarveError('lost-edit', message)
  }

  /** Checks an object, and gives the values in it that are to be checked too. No getter is run. */
  #inside(object: Record<string, unknown>): unknown[] {
    const source = Stamp.sourceOf(object)
    if (source === undefined) {
      const fields = Object.getOwnPropertyDescriptors(object)
      const type: unknown = fields['type']?.value
      if (typeof type !== 'string' || !type.startsWith('varve/'))
        return Object.values(fields).map(({ value }): unknown => value)
      if (wasUsed(object)) return []
      const message = `The work returned a ${type} action that was never dispatched. ${USE_THE_STORE}`
      throw new VarveError('lost-edit', message)
    }
    const { entity, stored } = source
    const absent =
      stored === undefined && selectedOf(source).find(({ name }) => !Object.keys(object).includes(name))
    if (!absent) return entity.relations.map(({ name }) => object[name])
    const message = `The work returned ${describeObject(source)} as it was before its flush, with no ${absent.name}. Return await store.read(object), which flushes first.`
    throw new VarveError('not-persisted', message, detailsOf(source, absent.name))
  }
}

/** An edit is reported once, since the value that it was made on may be used again. */
function lost(edit: UnusedEdit): VarveError {
  const { call, action } = edit
  edit.use()
  return new VarveError(
    'lost-edit',
    action === undefined
      ? `The session that ${call}() returned was never used, so that edit would not be committed. A session is a value: go on with the one that each edit returns, or edit through a store, as in await store.update(object, { … }).`
      : `An action of actions.${call}() was never dispatched, so it would not be committed. ${USE_THE_STORE}`,
  )
}
