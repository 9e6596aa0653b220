import { type KnownAction, rereadFor } from '#core'
import { chunks } from '../sql/scope.js'
import { allRows, rowOf } from '../sql/terms.js'
import type { Dispatcher } from './dispatcher.js'

const KEYS_PER_LOCK = 1000

/** Locks the rows of the change sets in an action and reads them anew. Undefined for an action that has none. */
export function rereadChangedRows(dispatcher: Dispatcher, action: KnownAction): Promise<void> | undefined {
  const reread = rereadFor(dispatcher.session, action)
  return reread && lockAndRead(dispatcher, reread)
}

async function lockAndRead(
  dispatcher: Dispatcher,
  { needs, toLock }: NonNullable<ReturnType<typeof rereadFor>>,
): Promise<void> {
  const transaction = await dispatcher.transaction()
  transaction.hasUntrackedWork = true
  const lock = { mode: 'update', onLocked: 'wait' } as const
  const filter = dispatcher.progress.rowFilter
  const batches = []
  for (const [entity, all] of toLock) {
    for (const keys of chunks(all, KEYS_PER_LOCK))
      batches.push(
        (
          await transaction.use((backend) =>
            backend.select({ ...allRows(rowOf(entity, true)), filter, keys, lock }),
          )
        ).batch,
      )
  }
  // The plain read finds what is missing. The locking one goes in last, since only it sees past a snapshot of MySQL.
  await dispatcher.fetch(needs, true)
  await dispatcher.report({ type: 'varve/loaded', payload: { needs: [], batches, overwrite: true } })
}
