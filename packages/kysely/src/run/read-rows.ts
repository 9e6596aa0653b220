// Runs reads, each on the database of its entity.
import { columnNamed, type Entity, entityNamed, type Model, namesOf } from '../../../core/src/schema/model.js'
import { mayBeRespelt } from '../../../core/src/state/identity.js'
import type { Need, RowBatch } from '../../../core/src/state/loaded.js'
import type { Compare } from '../sql/matching.js'
import { compileQuery, type Query } from '../sql/query.js'
import { fetchRows, targetOf } from '../sql/reads.js'
import { compareKeys } from '../sql/spellings.js'
import type { ConnectionFor } from './connection.js'

export async function fetchNeeds(
  needs: readonly Need[],
  model: Model,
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
        respell: need.keys.some((key) => mayBeRespelt(columns, key)),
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
    batches.push(
      ...(await fetchRows(
        target,
        some,
        connection.scope,
        (statement) => connection.run(statement, target.name),
        compare,
      )),
    )
  }
  return batches
}

export async function selectRows(query: Query, connectionFor: ConnectionFor): Promise<RowBatch> {
  const { name, columns } = query.entity
  const connection = await connectionFor(name)
  const { scope } = connection
  const select = compileQuery(connection.plain, query, scope)
  const lock = query.lock && scope.dialect.lockFirst?.(query.entity, scope)
  if (lock !== undefined) await connection.run(lock, name)
  const { rows } = await connection.run(select, name)
  return {
    entity: name,
    attributes: namesOf(columns),
    rows: rows.map(scope.rowDecoder(columns)),
  }
}
