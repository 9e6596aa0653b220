// Runs reads, each on the database of its entity.
import { type Entity, entityNamed, type Model, namesOf } from '../../../core/src/schema/model.js'
import type { Need, RowBatch } from '../../../core/src/state/loaded.js'
import { compileQuery, type Query } from '../sql/query.js'
import { fetchRows, targetOf } from '../sql/reads.js'
import type { ConnectionFor } from './connection.js'

export async function fetchNeeds(
  needs: readonly Need[],
  model: Model,
  connectionFor: ConnectionFor,
): Promise<RowBatch[]> {
  const byTarget = new Map<Entity, Need[]>()
  for (const need of needs) {
    const target = targetOf(need, entityNamed(model, need.entity))
    byTarget.set(target, [...(byTarget.get(target) ?? []), need])
  }
  const batches: RowBatch[] = []
  for (const [target, some] of [...byTarget].sort(([a], [b]) => a.index - b.index)) {
    const connection = await connectionFor(target.name)
    batches.push(
      ...(await fetchRows(target, some, connection.scope, (statement) =>
        connection.run(statement, target.name),
      )),
    )
  }
  return batches
}

export async function selectRows(query: Query, connectionFor: ConnectionFor): Promise<RowBatch> {
  const { name, columns } = query.entity
  const connection = await connectionFor(name)
  const { rows } = await connection.run(compileQuery(connection.plain, query, connection.scope), name)
  return {
    entity: name,
    attributes: namesOf(columns),
    rows: rows.map(connection.scope.rowDecoder(columns)),
  }
}
