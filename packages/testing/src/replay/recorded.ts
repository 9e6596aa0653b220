// The calls of a recording as the states that each transaction went through.
import type { Step } from '../format/steps.js'
import { onlyReads } from '../rows/own-sql.js'
import { rowName, type Tables } from '../rows/tables.js'
import { changesKey, keyAfter, type Write, writesOf } from '../rows/writes.js'

/** The database between two writes of a transaction. */
export interface Point {
  /** The index of the step that led to it. */
  readonly at: number
  /** After a savepoint was rolled back, the point at which that was made. */
  readonly parent: Point | undefined
  readonly writes: readonly Write[]
  /** SQL of the caller's led to it, which may have changed anything. */
  readonly isOpaque: boolean
  /** The indexes of the reads that were made here. */
  readonly reads: number[]
  /** Present if the next thing to change the database was a flush. */
  next?: Point
}

/** A call that each replay must repeat, in order and after the same writes: one that failed, undid or ended work, or ran SQL that may write. */
export interface Milestone {
  readonly at: number
  readonly before: Point
  readonly after: Point
  /** What a failed flush tried to write, or what a rollback found unflushed. */
  readonly unwritten: readonly Write[]
}

export interface RecordedTransaction {
  readonly number: number
  /** The indexes of its first and last steps. */
  readonly first: number
  readonly last: number
  readonly points: readonly Point[]
  readonly milestones: readonly Milestone[]
  readonly outcome: 'committed' | 'rolled back' | 'unknown'
  /** It wrote nothing, and nothing in it failed. */
  readonly onlyReads: boolean
}

export function isRead({ call, statement }: Step): boolean {
  return call === 'fetch' || call === 'select' || (call === 'sql' && onlyReads(statement!))
}

function outcomeOf(steps: readonly Step[]): RecordedTransaction['outcome'] {
  const commit = steps.find(({ call }) => call === 'commit')
  if (commit === undefined) return steps.at(-1)!.call === 'rollback' ? 'rolled back' : 'unknown'
  const code = commit.error?.fields['code']
  return commit.error === undefined
    ? 'committed'
    : code === 'outcome-unknown' || code === 'partial-commit'
      ? 'unknown'
      : 'rolled back'
}

function transactionOf(
  tables: Tables,
  steps: readonly Step[],
  number: number,
  indexes: readonly number[],
): RecordedTransaction {
  const points: Point[] = [{ at: indexes[0]!, parent: undefined, writes: [], isOpaque: false, reads: [] }]
  const milestones: Milestone[] = []
  const savepoints: Point[] = []
  for (const at of indexes) {
    const step = steps[at]!
    const { call, plan, unflushed, error } = step
    const before = points.at(-1)!
    const reach = (more: Partial<Point>): Point =>
      points[points.push({ at, parent: before, writes: [], isOpaque: false, reads: [], ...more }) - 1]!
    const mark = (after = before, unwritten = plan ?? unflushed): unknown =>
      milestones.push({ at, before, after, unwritten: unwritten ? writesOf(tables, unwritten) : [] })
    if (error !== undefined || call === 'prepare' || call === 'commit' || call === 'rollback') mark()
    else if (isRead(step)) before.reads.push(at)
    else if (call === 'sql') mark(reach({ isOpaque: true }))
    else if (call === 'write') before.next = reach({ writes: writesOf(tables, plan!, step.results) })
    else if (call === 'savepoint') savepoints.push(before)
    else if (call === 'releaseSavepoint') savepoints.pop()
    else if (call === 'rollbackSavepoint') {
      const parent = savepoints.pop() ?? before
      if (parent !== before) mark(reach({ parent }))
    }
  }
  const isEnding = ({ at }: Milestone): boolean =>
    steps[at]!.error === undefined && steps[at]!.call !== 'prepare'
  const onlyReads = points.length === 1 && milestones.every(isEnding)
  return {
    number,
    first: indexes[0]!,
    last: indexes.at(-1)!,
    points,
    milestones,
    outcome: outcomeOf(indexes.map((at) => steps[at]!)),
    onlyReads,
  }
}

/** In the order in which they began. */
export function transactionsOf(tables: Tables, steps: readonly Step[]): RecordedTransaction[] {
  const indexes = new Map<number, number[]>()
  steps.forEach(({ transaction, call }, at) => {
    if (transaction !== undefined && call !== undefined && indexes.get(transaction)?.push(at) === undefined)
      indexes.set(transaction, [at])
  })
  return [...indexes]
    .sort(([a], [b]) => a - b)
    .map(([number, own]) => transactionOf(tables, steps, number, own))
}

/** The points from the start of a transaction to this one, without the work that was undone. */
export function pathTo(point: Point): Point[] {
  const path: Point[] = []
  for (let each: Point | undefined = point; each !== undefined; each = each.parent) path.push(each)
  return path.reverse()
}

/** The points that flushes lead to from `start`, up to `end`. */
export function* pointsAfter(start: Point, end?: Point): Generator<Point> {
  for (let point = start; point !== end && point.next !== undefined; point = point.next) yield point.next
}

export function writesAfter(start: Point, end?: Point): Write[] {
  return [...pointsAfter(start, end)].flatMap(({ writes }) => writes)
}

/**
 * The rows that took the key of another and did not go on from its version, as the first release wrote them.
 * Their counters are higher in a run of today.
 */
export function rowsWithRestartedVersions(transactions: readonly RecordedTransaction[]): Set<string> {
  const found = new Set<string>()
  for (const { points } of transactions) {
    const freed = new Map<string, number>()
    for (const write of points.flatMap(({ writes }) => writes)) {
      const counter = write.table.entity?.version
      if (write.kind === 'set' || counter?.readOnly !== false) continue
      const name = rowName(write.table, keyAfter(write))
      const takesKey = write.kind === 'insert' || changesKey(write)
      if (takesKey && Number(write.values[counter.name]) <= (freed.get(name) ?? -Infinity)) found.add(name)
      if (changesKey(write) && found.has(rowName(write.table, write.key))) found.add(name)
      if (write.kind === 'delete' || changesKey(write))
        freed.set(rowName(write.table, write.key), Number(write.version ?? Infinity))
    }
  }
  return found
}
