import { type Schema, VarveError } from 'varve'
import { isClashOfPositions } from '../run/errors.js'
import type { Tables } from '../tables/types.js'
import { contextLoading, hasAsyncContext, isBrowser } from './context.js'
import { type Store, StoreValue } from './store.js'
import { workAround } from './surroundings.js'

const FIRST_PAUSE_MS = 10
const LONGEST_PAUSE_MS = 1000

/** Kept only where there is no async context. */
const running = new Set<StoreValue>()

/**
 * The store of the innermost `db.transaction` over this schema that the calling code runs in, however many awaits
 * lie between. Wrap each web request in a transaction, and code anywhere below can reach its store.
 *
 * @example
 * await currentStore(schema).add('AuditEntry', { text: 'seen' })
 */
export function currentStore<S extends Schema, DB = Tables<S>>(schema: S): Store<S, DB> {
  for (const { store } of workAround()) {
    if ((store as Store).getState().schema === schema) return store as Store<S, DB>
  }
  const candidates = [...running].filter((store) => store.getState().schema === schema)
  // On a server even the only one may be that of another request.
  if (isBrowser && candidates.length === 1) return candidates[0] as unknown as Store<S, DB>
  throw new VarveError(
    'no-store',
    candidates.length === 0
      ? 'There is no current store for this schema. Call this from within db.transaction(schema, …).'
      : 'This runtime has no AsyncLocalStorage, so after an await nothing tells which transaction is calling. Pass the store along instead.',
  )
}

export async function runTransaction<T>(
  open: () => StoreValue,
  work: (store: never) => Promise<T> | T,
  retries: number,
  isPassing: (error: unknown) => boolean,
): Promise<T> {
  if (contextLoading() !== undefined) await contextLoading()
  for (let attempt = 0; ; attempt++) {
    const store = open()
    const dispatcher = StoreValue.dispatcherOf(store)
    if (!hasAsyncContext()) running.add(store)
    try {
      return await StoreValue.nestingOf(store).transaction(store, work)
    } catch (error) {
      await dispatcher.turns.takeLast(() => dispatcher.abandon('any'))
      const mayPass = isPassing(error) || isClashOfPositions(error, store.getState().schema)
      if (!mayPass || dispatcher.hasCommitted || attempt >= retries) throw error
    } finally {
      running.delete(store)
    }
    await new Promise((resume) =>
      setTimeout(resume, Math.random() * Math.min(FIRST_PAUSE_MS * 2 ** attempt, LONGEST_PAUSE_MS)),
    )
  }
}
