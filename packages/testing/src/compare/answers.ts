// Puts a recorded answer and a live one into one shape, so that only what the database said is compared.
import type { Plan } from 'varve'
import type { FlushResults, RowBatch } from '#core'
import type { Step } from '../format/steps.js'
import { NetWrites } from '../rows/net.js'
import type { Tables } from '../rows/tables.js'
import { writesOf } from '../rows/writes.js'

/** One batch for each table and collection that has rows, with the columns that the recording has. */
function merged(tables: Tables, batches: readonly RowBatch[]): RowBatch[] {
  const byName = new Map<string, RowBatch>()
  for (const { entity, attributes, rows, through } of batches.filter((batch) => batch.rows.length > 0)) {
    const { columns, added } = tables.named(entity)
    const isRead = (name: string): boolean => !columns.get(name)!.isHidden || attributes.includes(name)
    const names = [...columns.keys()].filter((name) => !added.includes(name) && isRead(name))
    const places = names.map((name) => attributes.indexOf(name))
    const name = `${entity} ${through?.entity} ${through?.side}`
    const earlier = byName.get(name)
    byName.set(name, {
      entity,
      attributes: names,
      rows: (earlier?.rows ?? []).concat(rows.map((row) => places.map((at) => row[at] ?? null))),
      through: through && { ...through, owners: (earlier?.through?.owners ?? []).concat(through.owners) },
    })
  }
  return [...byName.keys()].sort().map((name) => byName.get(name)!)
}

/** NULL in place of all but the values that the database chose and that last to the end of the flush. */
function lasting(tables: Tables, plan: Plan, results: FlushResults): FlushResults {
  const writes = writesOf(tables, plan, results)
  const net = new NetWrites(writes)
  const seen = new Map<unknown, Set<string>>()
  const kept = plan.steps.map((): FlushResults[number][number][] => [])
  for (const write of writes.toReversed()) {
    const step = plan.steps[write.place[0]]!
    if (write.kind === 'set' || !('returning' in step) || step.returning.length === 0) continue
    const change = net.changeFor(write)!
    const later = seen.get(change) ?? new Set<string>()
    kept[write.place[0]]![write.place[1]!] = step.returning.map((name) =>
      change.kind === 'delete' || later.has(name) ? null : (write.returned[name] ?? null),
    )
    seen.set(change, new Set([...later, ...Object.keys(write.returned)]))
  }
  return kept
}

export function inOneShape(tables: Tables, step: Step): Step {
  const { batches, plan, results } = step
  return {
    ...step,
    batches: batches && merged(tables, batches),
    results: plan && results && lasting(tables, plan, results),
  }
}
