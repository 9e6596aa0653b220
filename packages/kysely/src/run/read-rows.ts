// Runs reads, each on the database of its entity.
import { type Entity, KeySet, type Model, namesOf, type Need, type RowBatch } from '#core'
import type { Run } from '../sql/dialect.js'
import { eachOf } from '../sql/jobs.js'
import type { Compare } from '../sql/matching.js'
import { includedBelow } from '../sql/read-ahead.js'
import { fetchRows, type Reader, targetOf } from '../sql/reads.js'
import { compareKeys } from '../sql/spellings.js'
import { indexFor } from '../sql/unique-index.js'
import type { ReadHints } from './backend.js'
import type { ReadConnection, ReadConnectionFor } from './connection.js'
import type { Routes } from './routes.js'

export function readerOn(connection: ReadConnection, entity: string, hints: ReadHints | undefined): Run {
  const { isPipelined } = connection
  const run: Run = (statement) => {
    const running = connection.run(statement, entity)
    if (isPipelined) hints?.onSent()
    return running
  }
  return Object.assign(run, { isPipelined })
}

export async function fetchNeeds(
  needs: readonly Need[],
  locksChildren: boolean,
  model: Model,
  routes: Routes,
  connectionFor: ReadConnectionFor,
  hints: ReadHints | undefined,
): Promise<RowBatch[]> {
  const compare: Compare = async (comparison) => {
    const { name } = comparison.entity
    const connection = await connectionFor(name)
    return compareKeys(comparison, connection.scope, (statement) => connection.run(statement, name))
  }
  const batches: RowBatch[] = []
  const byTarget = new Map<Entity, Need[]>()
  for (const need of needs) {
    const entity = model.entityNamed(need.entity)
    if (need.kind === 'rows' && need.spellingsOnly) {
      const columns = need.by.map((name) => entity.columnNamed(name))
      const spellings = await compare({
        entity,
        columns,
        unique: indexFor(need, entity),
        keys: need.keys,
        where: need.where,
        respell: new KeySet(columns, need.keys).mayBeRespelt,
      })
      if (spellings.length > 0)
        batches.push({ entity: entity.name, attributes: namesOf(entity.selected), rows: [], spellings })
      continue
    }
    const target = targetOf(need, entity)
    byTarget.set(target, [...(byTarget.get(target) ?? []), need])
  }
  const targets = [...byTarget].sort(([a], [b]) => a.index - b.index)
  const fetch = async ([target, some]: (typeof targets)[number]): Promise<RowBatch[]> => {
    const connection = await connectionFor(target.name)
    const { scope } = connection
    const canJoin = ({ name }: Entity): boolean => routes.databaseOf(name) === routes.databaseOf(target.name)
    const reader: Reader = {
      // Locks must be taken in the order of the tables.
      run: Object.assign(readerOn(connection, target.name, hints), locksChildren && { isPipelined: false }),
      compare,
      locksChildren,
      canJoin,
      readAhead: (asked) => hints?.ahead.answer(target, asked, scope),
      below(need) {
        const include = hints?.reading && includedBelow(need, hints.reading.entity, hints.reading)
        return include && { include, ahead: hints!.ahead, filter: hints!.filter, canJoin }
      },
    }
    return fetchRows(target, some, scope, reader)
  }
  const isAtOnce =
    targets.length > 1 &&
    !locksChildren &&
    routes.databases.length === 1 &&
    (await connectionFor(undefined)).isPipelined
  return batches.concat((await eachOf(targets, fetch, isAtOnce)).flat())
}
