// The edits of a store: each makes the action of its name, and dispatches it in its turn.
import { type Action, type EntityName, type Handle, type Schema, VarveError } from 'varve'
import { creatorsOf, type Edits, type KnownAction, Reading, type Reduced } from '#core'
import type { Dispatcher } from './dispatcher.js'
import { load } from './reads/loading.js'
import { ReadTurn } from './reads/turn.js'

/** What each edit resolves to. Any edit of a session can be listed here. */
const RESULTS = {
  add: 'ref',
  addAll: 'refs',
  merge: 'ref',
  mergeAll: 'refs',
  upsert: 'ref',
  upsertAll: 'refs',
  update: undefined,
  link: undefined,
  unlink: undefined,
  delete: undefined,
  deleteAll: undefined,
  purge: undefined,
  purgeAll: undefined,
  restore: undefined,
  restoreAll: undefined,
} as const

export type EditName = keyof typeof RESULTS
export const EDITS = Object.keys(RESULTS) as readonly EditName[]

/**
 * The edits of a session, on a store, which loads what they need. `add`, `merge` and `upsert` resolve to the object's ref,
 * and their `All` forms to the refs in the order of the data. A recipe runs on the object as it is in its turn.
 */
export type StoreEdits<S extends Schema> = Pick<Edits<S, Promise<void>>, EditName>

type Send = (action: KnownAction) => Promise<unknown> | undefined

/** Checks and copies the caller's data now. Returns the work that is left for the edit's turn. */
export function prepareEdit(
  dispatcher: Dispatcher,
  name: EditName,
  given: unknown[],
  send: Send,
): () => unknown {
  const create = creatorsOf(dispatcher.model)[name]
  if (name === 'update' && typeof given[1] === 'function') {
    const object = given[0] as Handle<EntityName<Schema>>
    const run = (): unknown => send(create(dispatcher.session.read(object), given[1]))?.then(() => undefined)
    return () => {
      if (!dispatcher.session.isExpired(object)) return run()
      // The recipe may use the hidden columns that the object was read with.
      const shown = Reading.entityOf(dispatcher.session, [object])!.hidden.filter(({ name }) =>
        Object.hasOwn(object, name),
      )
      return load(
        new ReadTurn(dispatcher),
        object,
        Object.fromEntries(shown.map(({ name }) => [name, true])),
      ).then(run)
    }
  }
  const action = create(...given)
  if (RESULTS[name] === undefined) return () => send(action)?.then(() => undefined)
  return () => sendForRefs(dispatcher, action, send, RESULTS[name] === 'ref')
}

function sendForRefs(dispatcher: Dispatcher, action: KnownAction, send: Send, isOne: boolean): unknown {
  const earlier = dispatcher.onReduced
  const accepted: Reduced[] = []
  const stop = (): void => void (dispatcher.onReduced = earlier)
  const result = (): unknown => (isOne ? refsOf(action, accepted)[0] : refsOf(action, accepted))
  dispatcher.onReduced = (reduced) => accepted.push(reduced)
  let sent: Promise<unknown> | undefined
  try {
    sent = send(action)
  } finally {
    if (sent === undefined) stop()
  }
  return sent === undefined ? result() : sent.finally(stop).then(result)
}

/** Middleware and listeners may have dispatched more. And middleware may have replaced the action, or dropped it. */
function refsOf(action: Action, accepted: readonly Reduced[]): string[] {
  const { origin, ref, refs, roots, objects } = action.payload as Partial<
    Record<'origin' | 'ref', string> & { refs: string[]; roots: number[]; objects: { entity: string }[] }
  >
  if (roots?.length === 0) return []
  const subjects = accepted.flatMap((reduced) => reduced.subjects())
  const own = origin === undefined ? undefined : subjects.find((each) => each.origin === origin)
  if (own !== undefined) return own.refs
  if (refs !== undefined) return [...refs]
  const { entity } = objects![0]!
  const alike = subjects.filter((each) => each.refs[0]?.split(/[:#~/@]/)[0] === entity)
  if (alike.length === 1) return alike[0]!.refs
  // These name nothing in the session, so any use of one is refused.
  return (roots ?? [0]).map((root) => (root === 0 ? (ref ?? origin!) : `${entity}/${root}/${origin}`))
}

/** Flushes and loads, so that each object has all that the database gives it. */
export async function readFinished(
  dispatcher: Dispatcher,
  given: unknown,
  include: unknown,
): Promise<unknown> {
  const handles = (Array.isArray(given) ? given : [given]) as Handle<EntityName<Schema>>[]
  // A handle that names nothing is refused before anything is written.
  for (const handle of handles) dispatcher.session.refOf(handle)
  await dispatcher.flushAll()
  const result = await load(new ReadTurn(dispatcher), given, include)
  const { session } = dispatcher
  for (const handle of handles) {
    const state = session.stateOf(handle)
    if (state === 'transient')
      throw new VarveError(
        'not-in-session',
        `Cannot read ${session.refOf(handle)}: it has no row. Add it first.`,
      )
    if (session.wasDeleted(handle) || (state === 'persistent' && session.isExpired(handle)))
      throw new VarveError('not-found', `Cannot read ${session.refOf(handle)}: its row is gone.`)
  }
  return result
}
