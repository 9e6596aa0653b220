// What the database answers to a flush, put together from what it answered to the recorded ones.
import type { Plan } from 'varve'
import type { FlushResults, KeyValues, Stored } from '#core'
import { comparedValue, conflictOf, differingColumns } from '../compare/changes.js'
import type { KnownRows } from '../rows/known-rows.js'
import { NetWrites, type RowChange } from '../rows/net.js'
import { identityOf, isPlaceholder, rowName, type Table } from '../rows/tables.js'
import { isComputed, isFromDatabase, type RowWrite, type SetWrite, type Write } from '../rows/writes.js'

/** A row as one recorded flush left it. */
type Stage = Pick<RowChange, 'values' | 'returned'>

export interface Sources {
  /** The writes of this flush, with the keys of their new rows. */
  readonly writes: readonly Write[]
  /** Those of this run, and the recorded flushes, since the two last had the same rows. */
  readonly earlier: readonly Write[]
  readonly recorded: readonly (readonly Write[])[]
  /** The rows just before this flush. */
  readonly known: () => KnownRows
  /** Any value that the column has in the file. */
  readonly sample: (table: Table, name: string) => Stored
}

function nameOf({ kind, table, key }: RowChange): string {
  return `${kind} ${rowName(table, key)}`
}

function stagesOf(flushes: Sources['recorded']): Map<string, Stage[]> {
  const stages = new Map<string, Stage[]>()
  const net = new NetWrites()
  for (const writes of flushes) {
    net.add(writes)
    for (const change of new Set(writes.flatMap((write) => net.changeFor(write) ?? []))) {
      const stage = { values: change.values, returned: change.returned }
      if (stages.get(nameOf(change))?.push(stage) === undefined) stages.set(nameOf(change), [stage])
    }
  }
  return stages
}

function negated(amount: Stored): Stored {
  if (typeof amount === 'number') return -amount
  return (amount as string).startsWith('-') ? (amount as string).slice(1) : `-${amount}`
}

/** Undefined if the database never told this value for a row that was written so. */
function valueOf({ table, values }: RowChange, name: string, all: readonly Stage[]): Stored | undefined {
  const column = table.columns.get(name)!
  const stages = all.filter(({ returned }) => returned[name] !== undefined)
  const same = stages.find((stage) =>
    differingColumns(table, stage.values, values).every((each) => each === table.entity!.version?.name),
  )
  if (same !== undefined || column.readOnly || column.readBack) return same?.returned[name]
  const own = values[name]
  const alike = stages.find(
    (stage) => comparedValue(table, name, stage.values[name]) === comparedValue(table, name, own),
  )
  if (alike !== undefined) return alike.returned[name]
  // A default that the recorded run went on to overwrite, or a sum that it reached by other steps.
  if (!isComputed(own)) return own
  for (const {
    values: { [name]: theirs },
    returned,
  } of stages) {
    if (!('by' in own) || !isComputed(theirs) || !('by' in theirs) || column.type.kind === 'float') continue
    return column.add(column.add(returned[name]!, negated(theirs.by)), own.by)
  }
  return undefined
}

/** The keys that each step over a set reached, as far as a session can hold their rows. */
function reachedKeys(
  { writes, recorded, known }: Sources,
  wanted: readonly SetWrite[],
): Map<Write, KeyValues[]> {
  const partsOf = (write: Write): string[] => [...new NetWrites([write]).changes().keys()]
  const told = recorded
    .flat()
    .flatMap((write) =>
      write.kind === 'set' && write.reached ? [{ parts: partsOf(write), keys: write.reached }] : [],
    )
  const reached = new Map<Write, KeyValues[]>()
  let isAllTold = true
  for (const write of wanted) {
    const parts = new Set(partsOf(write))
    const within = told.filter((each) => each.parts.every((part) => parts.has(part)))
    isAllTold &&= new Set(within.flatMap((each) => each.parts)).size === parts.size
    reached.set(
      write,
      within.flatMap(({ keys }) => keys),
    )
  }
  if (isAllTold) return reached
  const rows = known()
  for (const write of writes) {
    const found = rows.apply(write).flatMap((each) => (each.kind === 'set' ? [] : [each.key]))
    const all = reached.get(write)?.concat(found)
    if (all !== undefined)
      reached.set(write, [...new Map(all.map((key) => [identityOf(write.table, key), key])).values()])
  }
  return reached
}

function upsertName(write: RowWrite): string {
  const { table, key, values } = write
  const compared = [...table.columns.keys()].map((name) => comparedValue(table, name, values[name]))
  return `${rowName(table, key)}${conflictOf(write)} ${JSON.stringify(compared)}`
}

/** What an upsert finds is known only from the same upsert in the recording. Those that this run has made are left out. */
function upsertResults({ recorded, earlier }: Sources): Map<string, (readonly Stored[] | undefined)[]> {
  const results = new Map<string, (readonly Stored[] | undefined)[]>()
  const isUpsert = (write: Write): write is RowWrite => write.kind === 'insert' && write.upsert !== undefined
  for (const write of recorded.flat().filter(isUpsert))
    results.set(upsertName(write), [...(results.get(upsertName(write)) ?? []), write.upsert!.result])
  for (const write of earlier.filter(isUpsert)) results.get(upsertName(write))?.shift()
  return results
}

/** Returns the first write for which the file lacks a value, if there is one. */
export function resultsFor({ steps }: Plan, sources: Sources): FlushResults | RowWrite {
  const { writes, earlier, recorded, sample } = sources
  const results = steps.map((): (readonly Stored[])[] => [])
  const sets: SetWrite[] = []
  let net: NetWrites | undefined
  let upserts: ReturnType<typeof upsertResults> | undefined
  let stages: Map<string, Stage[]> | undefined
  for (const write of writes) {
    const step = steps[write.place[0]]!
    if (write.kind === 'set' && 'reportKeys' in step && step.reportKeys) sets.push(write)
    if (write.kind === 'set' || !('returning' in step) || step.returning.length === 0) continue
    if (write.upsert !== undefined) {
      const result = (upserts ??= upsertResults(sources)).get(upsertName(write))?.shift()
      if (result?.length !== step.returning.length && result?.length !== 2 * step.returning.length)
        return write
      results[write.place[0]]!.push(result)
      continue
    }
    const row = step.returning.map((name) => {
      if (!isFromDatabase(write, name)) return null
      if (write.table.key.includes(name)) return write.key[write.table.key.indexOf(name)]
      const change = (net ??= new NetWrites([...earlier, ...writes])).changeFor(write)!
      // Nobody can read it, since the same flush deletes the row.
      if (change.kind === 'delete') return sample(write.table, name)
      return valueOf(change, name, (stages ??= stagesOf(recorded)).get(nameOf(change)) ?? [])
    })
    if (row.some((value) => value === undefined || isPlaceholder(value))) return write
    results[write.place[0]]!.push(row as Stored[])
  }
  if (sets.length > 0) for (const [{ place }, keys] of reachedKeys(sources, sets)) results[place[0]] = keys
  return results
}
