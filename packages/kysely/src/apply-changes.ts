// A change set is checked against the rows as they are now, not as the session read them earlier.
import type { KnownAction } from '../../core/src/actions/action.js'
import { readsFor } from '../../core/src/history/change-reads.js'
import type { ChangeSet } from '../../core/src/history/change-set.js'
import type { Entity } from '../../core/src/schema/model.js'
import { Needs } from '../../core/src/state/needs.js'
import type { KeyValues } from '../../core/src/values/stored.js'
import { chunks } from './sql/scope.js'
import type { Unit } from './store/unit.js'

const KEYS_PER_LOCK = 1000

/** Locks the rows of the change sets in an action and reads them anew. Undefined for an action that has none. */
export function rereadChangedRows(unit: Unit, action: KnownAction): Promise<void> | undefined {
  if (action.type !== 'varve/applyChanges' && action.type !== 'varve/batch') return undefined
  const changeSets = (action.type === 'varve/batch' ? action.payload.actions : [action]).flatMap((each) =>
    each.type === 'varve/applyChanges' ? [each.payload.changes] : [],
  )
  return changeSets.length === 0 ? undefined : reread(unit, changeSets)
}

async function reread(unit: Unit, changeSets: readonly ChangeSet[]): Promise<void> {
  const { model } = unit.state
  const needs = new Needs(unit.state)
  const locked = new Map<Entity, KeyValues[]>(model.entities.map((entity) => [entity, []]))
  for (const changes of changeSets) {
    const { rows, collections } = readsFor(model, changes)
    for (const { entity, key, mustExist } of rows.values()) {
      needs.rowByKey(entity, entity.key, key)
      if (mustExist) locked.get(entity)!.push(key)
    }
    for (const { side, key } of collections) needs.members(side, key)
  }
  if (needs.isEmpty) return
  const transaction = await unit.transaction()
  transaction.hasUntrackedWork = true
  const lock = { mode: 'update', onLocked: 'wait' } as const
  const batches = []
  for (const [entity, all] of locked) {
    if (all.length === 0) continue
    for (const keys of chunks(all, KEYS_PER_LOCK))
      batches.push(
        await transaction.use((backend) => backend.select({ entity, keys, equal: [], orderBy: [], lock })),
      )
  }
  // The plain read finds what is missing. The locking one goes in last, since only it sees past a snapshot of MySQL.
  await unit.fetch(needs.list(), true)
  await unit.apply({ type: 'varve/loaded', payload: { needs: [], batches, overwrite: true } })
}
