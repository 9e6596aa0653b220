// Answers a read from what the recording knew, with the nearest knowledge first.
import type { KeyValues, Need, RowBatch } from '#core'
import { differences } from '../compare/changes.js'
import { type Answer, answerOf, type Request, type Step } from '../format/steps.js'
import { conditionName, holds } from '../rows/conditions.js'
import type { KnownRows } from '../rows/known-rows.js'
import { NetWrites } from '../rows/net.js'
import { answerKey, answerQuery, batchesFor, batchOf, searchName, tablesRead } from '../rows/reads.js'
import { type Cells, cellsFrom, type Table, type Tables } from '../rows/tables.js'
import { changesKey, type Write } from '../rows/writes.js'
import type { Knowledge, Reach } from './knowledge.js'
import { type Point, pointsAfter, type RecordedTransaction } from './recorded.js'

/** Where a run is in a recorded transaction: at a point, and past it by flushes that lead to no recorded one. */
export interface Position {
  readonly point: Point
  readonly ahead: readonly (readonly Write[])[]
}

/** An answer, and the recorded steps that it repeats. */
export interface Reply {
  readonly answer: Answer
  readonly steps: readonly number[]
}

/** The same text for the same request. A lock that waits changes no answer. */
export function requestName(tables: Tables, { call, needs, query, statement, entity }: Request): string {
  if (needs !== undefined)
    return JSON.stringify(
      needs.map((need) => [need.deep, need.keys.map((key) => searchName(tables, need, key))]),
    )
  if (query === undefined)
    return JSON.stringify([call, entity, statement?.sql, statement?.parameters], sortedKeys)
  const {
    equal = {},
    where,
    expression,
    orderBy,
    keys,
    after,
    afterRow,
    membersOf,
    limit,
    offset,
    lock,
    withTotal,
  } = query
  const condition = conditionName(tables.named(query.entity), { equal, where, expression })
  return JSON.stringify([
    query.entity,
    condition,
    orderBy,
    keys,
    after,
    afterRow && Object.entries(afterRow).sort(),
    membersOf?.keys,
    query.hidden,
    withTotal,
    limit,
    offset,
    lock?.onLocked === 'wait' ? undefined : lock?.onLocked,
  ])
}

function sortedKeys(_: string, value: unknown): unknown {
  return typeof value === 'object' && value !== null && !Array.isArray(value)
    ? Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1))
    : value
}

function namesOf(tables: Tables, step: Step): string[] {
  const keys = step.needs?.flatMap((need) => need.keys.map((key) => searchName(tables, need, key))) ?? []
  return [requestName(tables, step), ...keys]
}

export class Reader {
  /** For each point, its reads by their requests and by each of their keys. */
  readonly #indexes = new Map<Point, Map<string, number[]>>()
  /** For each read, what of it has been given. */
  readonly #given = new Map<number, Set<string>>()
  /** The rows at the latest position that needed them. */
  readonly #latest = new Map<Reach, { readonly position: Position; readonly known: KnownRows }>()

  constructor(
    private readonly knowledge: Knowledge,
    private readonly transaction: RecordedTransaction,
  ) {}

  hasGiven(at: number): boolean {
    return this.#given.has(at)
  }

  /** A run that has left the recorded points goes on from the rows that it had, so each flush is applied once. */
  #rowsAt(position: Position, reach: Reach): KnownRows {
    const { point, ahead } = position
    const latest = this.#latest.get(reach)
    const applied = latest?.position.ahead ?? []
    const goesOn = latest?.position.point === point && applied.at(-1) === ahead[applied.length - 1]
    const known = goesOn ? latest.known : this.knowledge.at(this.transaction, point, reach)
    for (const writes of ahead.slice(goesOn ? applied.length : 0)) this.knowledge.flush(known, writes)
    this.#latest.set(reach, { position, known })
    return known
  }

  /** The same read may have had another answer each time, so each is given once before the last is given again. */
  #recorded(point: Point, name: string): { at: number; isFresh: boolean } | undefined {
    let index = this.#indexes.get(point)
    if (index === undefined) {
      const { tables, recording } = this.knowledge
      this.#indexes.set(point, (index = new Map()))
      for (const at of point.reads)
        for (const each of namesOf(tables, recording.steps[at]!))
          if (index.get(each)?.push(at) === undefined) index.set(each, [at])
    }
    const reads = index.get(name)
    const fresh = reads?.find((at) => !this.#given.get(at)?.has(name))
    return reads && { at: fresh ?? reads.at(-1)!, isFresh: fresh !== undefined }
  }

  #give(at: number, names: readonly string[]): void {
    const { tables, recording } = this.knowledge
    if (!this.#given.has(at)) this.#given.set(at, new Set([requestName(tables, recording.steps[at]!)]))
    for (const name of names) this.#given.get(at)!.add(name)
  }

  /** The recorded points at which some tables were as they are at a position, but for the writes that are `beside`. */
  *#pointsLike(
    { point, ahead }: Position,
    tables: readonly Table[],
    beside?: (write: Write) => boolean,
  ): Generator<Point> {
    if (ahead.length === 0) yield point
    if (!this.knowledge.isSteady(tables, this.transaction, 'transaction')) return
    const bearing = (writes: readonly Write[]): Write[] =>
      writes.filter(
        (write) => !beside?.(write) && this.knowledge.reachOf(write).some((table) => tables.includes(table)),
      )
    const [own, theirs] = [new NetWrites(bearing(ahead.flat())), new NetWrites()]
    if (own.size === 0) {
      if (ahead.length > 0) yield point
      for (
        let each = point;
        each.parent && !each.isOpaque && bearing(each.writes).length === 0;
        each = each.parent
      )
        yield each.parent
    }
    for (const next of pointsAfter(point)) {
      theirs.add(bearing(next.writes))
      if (theirs.size > own.size) return
      if (theirs.size === own.size && differences(theirs.changes(), own.changes(), new Set()).length === 0)
        yield next
    }
  }

  /** All that may know the rows of some tables, beyond a single read. */
  *#sources(position: Position, tables: readonly Table[]): Generator<KnownRows> {
    for (const { reads } of this.#pointsLike(position, tables)) {
      const known = this.knowledge.ofReads(reads)
      if (!tables.some((table) => known.of(table).isContradicted)) yield known
    }
    for (const reach of ['transaction', 'file'] as const)
      if (this.knowledge.isSteady(tables, this.transaction, reach)) yield this.#rowsAt(position, reach)
  }

  /** The answer to the very same request. With `freshBefore`, only one of this point and before that step, that has not been given. */
  repeat(position: Position, request: Request, freshBefore?: number): Reply | undefined {
    const { tables, recording } = this.knowledge
    const names = namesOf(tables, request)
    const points =
      freshBefore === undefined
        ? this.#pointsLike(position, tablesRead(tables, request))
        : position.ahead.length === 0
          ? [position.point]
          : []
    for (const point of points) {
      const found = this.#recorded(point, names[0]!)
      if (found === undefined || (freshBefore !== undefined && !(found.isFresh && found.at < freshBefore)))
        continue
      this.#give(found.at, names)
      return { answer: answerOf(recording.steps[found.at]!), steps: [found.at] }
    }
    return undefined
  }

  #rowsForKey(position: Position, need: Need, key: KeyValues, steps: Set<number>): Cells[] | undefined {
    const { tables } = this.knowledge
    const [name, read] = [searchName(tables, need, key), tablesRead(tables, { needs: [need] })]
    const asRecorded = (points: Iterable<Point>): Cells[] | undefined => {
      for (const point of points) {
        const at = this.#recorded(point, name)?.at
        const rows = at === undefined ? undefined : answerKey(this.knowledge.ofReads(at), tables, need, key)
        if (rows === undefined) continue
        this.#give(at!, [name])
        steps.add(at!)
        return rows
      }
      return undefined
    }
    const repeated = asRecorded(this.#pointsLike(position, read))
    if (repeated !== undefined) return repeated
    for (const known of this.#sources(position, read)) {
      const rows = answerKey(known, tables, need, key)
      if (rows !== undefined) return rows
    }
    return asRecorded(this.#pointsLike(position, read, (write) => this.#isOfOtherRow(write, need, key)))
  }

  /** Whether a write is known to leave alone the one row that is asked for by its key. */
  #isOfOtherRow(write: Write, need: Need, key: KeyValues): boolean {
    const { table } = write
    if (write.kind === 'set' || need.kind !== 'rows' || need.deep || changesKey(write)) return false
    if (table.entity?.name !== need.entity || (table.entity.isRecursive && write.kind === 'delete'))
      return false
    const [, ...sideEffects] = this.knowledge.reachOf(write)
    return (
      !sideEffects.includes(table) &&
      holds(table, cellsFrom(table.key, write.key), cellsFrom(need.by, key)) === false
    )
  }

  #replyOf(batches: readonly RowBatch[], steps: Iterable<number>): Reply {
    const { spellings } = this.knowledge
    return {
      answer: {
        batches: batches.map((batch, at) =>
          at === 0 && spellings.length > 0 ? { ...batch, spellings } : batch,
        ),
      },
      steps: [...steps],
    }
  }

  /** Works the answer out from the rows that are known. Undefined if they do not settle it. */
  derive(position: Position, { needs, query }: Request): Reply | undefined {
    const { tables } = this.knowledge
    if (query !== undefined) {
      // Which rows were locked by others, only the same read can tell.
      if (query.lock !== undefined && query.lock.onLocked !== 'wait') return undefined
      for (const known of this.#sources(position, tablesRead(tables, { query }))) {
        const rows = answerQuery(known, tables, query)
        if (rows !== undefined)
          return this.#replyOf([batchOf(tables.named(query.entity), rows, query.hidden)], [])
      }
    }
    if (needs === undefined) return undefined
    const steps = new Set<number>()
    const found = new Map<KeyValues, Map<Need, Cells[]>>()
    for (const need of needs) {
      for (const key of need.keys) {
        const rows = this.#rowsForKey(position, need, key, steps)
        if (rows === undefined) return undefined
        found.set(key, (found.get(key) ?? new Map<Need, Cells[]>()).set(need, rows))
      }
    }
    return this.#replyOf(
      batchesFor(tables, needs, (need, key) => found.get(key)!.get(need)!),
      steps,
    )
  }

  read(position: Position, request: Request): Reply | undefined {
    if (request.needs !== undefined) return this.derive(position, request) ?? this.repeat(position, request)
    return this.repeat(position, request) ?? this.derive(position, request)
  }
}
