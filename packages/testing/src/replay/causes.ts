// What a divergence says where a diff of rows would not show its cause.
import type { KeyValues, Need } from '#core'
import type { Difference } from '../compare/changes.js'
import type { OwnSql, Request } from '../format/steps.js'
import { describeRow } from '../rows/net.js'
import { takesWholeRows, unknownCall } from '../rows/own-sql.js'
import { type Cells, rowName, type Tables, valuesIn } from '../rows/tables.js'
import type { Write } from '../rows/writes.js'

const MOST_NAMED = 5

function describeNeed(tables: Tables, need: Need, key: KeyValues): string {
  const table = tables.named(need.entity)
  if (need.kind === 'rows')
    return need.by.join() === table.key.join()
      ? describeRow(table, key)
      : `${table.name} by ${need.by.join(', ')}`
  const { toOwner, toMember } = tables.collection(need.entity, need.side)
  return `each ${(toMember?.parent ?? toOwner.child).name} of ${describeRow(table, key)}`
}

/** The parts of a fetch that have no answer, such as `Line 2, each Tag of Order 1`. */
export function unansweredIn(
  tables: Tables,
  needs: readonly Need[],
  isAnswered: (part: Request) => boolean,
): string {
  const names = new Set<string>()
  for (const need of needs) {
    for (const key of need.keys) {
      if (isAnswered({ call: 'fetch', needs: [{ ...need, keys: [key] }] })) continue
      if (names.size === MOST_NAMED) return `${[...names].join(', ')} and more`
      names.add(describeNeed(tables, need, key))
    }
  }
  return [...names].join(', ')
}

export function whyItMayWrite({ sql }: OwnSql): string {
  const name = /^\s*select\b/i.test(sql) ? unknownCall(sql) : undefined
  const cause = name === undefined ? 'is not a plain SELECT' : `calls ${name}(), which Varve does not know`
  return `It ${cause}, so it counts as SQL that may write, which a run must repeat after the same writes.`
}

/** A column that is newer than the recording, and that the recorded result of a statement would have today. */
export function columnLackedBy(tables: Tables, statement: OwnSql, result: unknown): string | undefined {
  const row = (result as { rows?: readonly object[] } | undefined)?.rows?.[0]
  if (row === undefined) return undefined
  for (const { name, entity, added, columns } of tables.all) {
    const lacked = added.find((each) => !Object.hasOwn(row, columns.get(each)!.sqlName))
    if (lacked !== undefined && takesWholeRows(statement, entity!.table.toLowerCase()))
      return `${name}.${lacked}`
  }
  return undefined
}

/** Says so if a difference is in what points at one of several new rows that were inserted with the same values. */
export function equalNewRows(recorded: readonly Write[], found: readonly Difference[]): string | undefined {
  const groups = new Map<string, string[]>()
  for (const write of recorded) {
    if (write.kind !== 'insert' || write.table.key.every((name) => Object.hasOwn(write.values, name)))
      continue
    const [look, name] = [JSON.stringify([write.table.name, write.values]), rowName(write.table, write.key)]
    if (groups.get(look)?.push(name) === undefined) groups.set(look, [name])
  }
  const twins = new Set([...groups.values()].filter(({ length }) => length > 1).flat())
  for (const [change] of found) {
    if (change === undefined || change.kind === 'set') continue
    for (const { parent, columns } of change.table.references) {
      const key = valuesIn(change.values as Cells, columns)
      if (!key.includes(undefined!) && twins.has(rowName(parent, key)))
        return `New ${parent.name} rows have equal values, so if they are flushed before what points at them, they get the recorded keys in order and cannot be swapped.`
    }
  }
  return undefined
}
