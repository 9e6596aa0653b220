import type { Selection } from '../run/backend.js'
import type { Query } from '../sql/terms.js'
import type { Dispatcher } from './dispatcher.js'

/** Runs a query, and has the session take in its rows. The caller must hold the turn. */
export async function select(dispatcher: Dispatcher, query: Query): Promise<Selection> {
  await dispatcher.autoflush()
  const transaction = await dispatcher.transaction()
  transaction.hasUntrackedWork ||= query.lock !== undefined
  const selection = await transaction.use((backend) => backend.select(query))
  await dispatcher.report({
    type: 'varve/loaded',
    payload: { needs: [], batches: [selection.batch], ...(query.lock && { overwrite: true }) },
  })
  return selection
}
