// Runs reads, each on the database of its entity.
import {
  columnNamed,
  type Entity,
  entityNamed,
  KeySet,
  type Model,
  namesOf,
  type Need,
  type RowBatch,
} from '#core'
import type { Compare } from '../sql/matching.js'
import { fetchRows, type Reader, targetOf } from '../sql/reads.js'
import { compareKeys } from '../sql/spellings.js'
import type { ConnectionFor } from './connection.js'
import type { Routes } from './routes.js'

export async function fetchNeeds(
  needs: readonly Need[],
  locksChildren: boolean,
  model: Model,
  routes: Routes,
  connectionFor: ConnectionFor,
): Promise<RowBatch[]> {
  const compare: Compare = async (comparison) => {
    const { name } = comparison.entity
    const connection = await connectionFor(name)
    return compareKeys(comparison, connection.scope, (statement) => connection.run(statement, name))
  }
  const batches: RowBatch[] = []
  const byTarget = new Map<Entity, Need[]>()
  for (const need of needs) {
    const entity = entityNamed(model, need.entity)
    if (need.kind === 'rows' && need.spellingsOnly) {
      const columns = need.by.map((name) => columnNamed(entity, name))
      const spellings = await compare({
        entity,
        columns,
        keys: need.keys,
        respell: new KeySet(columns, need.keys).mayBeRespelt,
      })
      if (spellings.length > 0)
        batches.push({ entity: entity.name, attributes: namesOf(entity.columns), rows: [], spellings })
      continue
    }
    const target = targetOf(need, entity)
    byTarget.set(target, [...(byTarget.get(target) ?? []), need])
  }
  for (const [target, some] of [...byTarget].sort(([a], [b]) => a.index - b.index)) {
    const connection = await connectionFor(target.name)
    const reader: Reader = {
      run: (statement) => connection.run(statement, target.name),
      compare,
      locksChildren,
      canJoin: ({ name }) => routes.databaseOf(name) === routes.databaseOf(target.name),
    }
    batches.push(...(await fetchRows(target, some, connection.scope, reader)))
  }
  return batches
}
