// What a recording knows of the database at each of its points.
import type { Spellings } from '#core'
import type { Recording } from '../format/steps.js'
import { cascadeOf } from '../rows/cascades.js'
import { KnownRows } from '../rows/known-rows.js'
import { learnRead } from '../rows/reads.js'
import { cellsFrom, identityOf, type Table, type Tables } from '../rows/tables.js'
import { changesKey, keyAfter, type Rows, type Write } from '../rows/writes.js'
import { pathTo, type Point, pointsAfter, type RecordedTransaction, transactionsOf } from './recorded.js'

/** Whose reads and writes are taken together: those of one transaction, or of all up to it. */
export type Reach = 'transaction' | 'file'

export class Knowledge {
  readonly transactions: readonly RecordedTransaction[]
  readonly spellings: readonly Spellings[]
  /** Any write may change what these show. */
  readonly #views: readonly Table[]
  readonly #ofReads = new Map<readonly number[] | number, KnownRows>()
  #contradicted: Record<Reach, Set<Table>> | undefined
  #overlaps: Map<RecordedTransaction, Set<Table>> | undefined

  constructor(
    readonly tables: Tables,
    readonly recording: Recording,
  ) {
    this.transactions = transactionsOf(tables, recording.steps)
    this.#views = tables.all.filter(({ name, entity }) => entity?.isView || recording.views?.includes(name))
    const groups = recording.steps.flatMap(({ batches = [] }) =>
      batches.flatMap(({ spellings = [] }) => spellings),
    )
    this.spellings = [...new Map(groups.map((group) => [JSON.stringify(group), group])).values()]
  }

  /** The other tables, or other rows of its own, that the database may change because of a write. */
  #sideEffectsOf(write: Write): Table[] {
    return this.#firesTrigger(write) ? this.tables.all : [...cascadeOf(write), ...this.#views]
  }

  #firesTrigger(write: Write): boolean {
    const { triggers } = this.recording
    return (
      triggers !== undefined && [write.table, ...cascadeOf(write)].some(({ name }) => triggers.includes(name))
    )
  }

  /** The tables that a write may change. */
  reachOf(write: Write): Table[] {
    return [write.table, ...this.#sideEffectsOf(write)]
  }

  #writtenBy({ points }: RecordedTransaction): Table[] {
    return points.flatMap(({ isOpaque, writes }) =>
      isOpaque ? this.tables.all : writes.flatMap((write) => this.reachOf(write)),
    )
  }

  mayChange(transaction: RecordedTransaction, tables: readonly Table[]): boolean {
    return this.#writtenBy(transaction).some((table) => tables.includes(table))
  }

  /** What one read tells, or the reads of one point. */
  ofReads(reads: readonly number[] | number): KnownRows {
    let known = this.#ofReads.get(reads)
    if (known === undefined) {
      this.#ofReads.set(reads, (known = new KnownRows()))
      for (const at of [reads].flat()) learnRead(known, this.tables, this.recording.steps[at]!)
    }
    return known
  }

  flush(known: KnownRows, writes: readonly Write[]): void {
    for (const write of writes) known.apply(write)
    known.endFlush()
    if (writes.length > 0) known.forget(this.#views)
    if (writes.some((write) => this.#firesTrigger(write))) known.forget()
  }

  #follow(known: KnownRows, end: Point): KnownRows {
    for (const { writes, isOpaque, reads } of pathTo(end)) {
      this.flush(known, writes)
      if (isOpaque) known.forget()
      for (const at of reads) learnRead(known, this.tables, this.recording.steps[at]!)
    }
    return known
  }

  /** For each transaction that ran beside a writing one, or wrote beside any, the tables that the others may have changed. */
  get #changedMeanwhile(): Map<RecordedTransaction, Set<Table>> {
    if (this.#overlaps !== undefined) return this.#overlaps
    const overlaps = new Map<RecordedTransaction, Set<Table>>()
    let open: RecordedTransaction[] = []
    for (const next of this.transactions.toSorted((a, b) => a.first - b.first)) {
      open = open.filter(({ last }) => last > next.first)
      for (const other of open.filter((each) => !each.onlyReads || !next.onlyReads))
        for (const [own, theirs] of [
          [next, other],
          [other, next],
        ] as const)
          overlaps.set(own, new Set([...(overlaps.get(own) ?? []), ...this.#writtenBy(theirs)]))
      open.push(next)
    }
    return (this.#overlaps = overlaps)
  }

  /** What the transactions before `until` have left behind. */
  #carried(until: RecordedTransaction | undefined): KnownRows {
    const known = new KnownRows()
    for (const transaction of this.transactions) {
      if (transaction === until) break
      const { points, outcome } = transaction
      const isAlone = !this.#changedMeanwhile.has(transaction)
      if (isAlone) this.#follow(known, outcome === 'committed' ? points.at(-1)! : points[0]!)
      if (!isAlone || (outcome === 'unknown' && !transaction.onlyReads)) known.forget()
    }
    return known
  }

  /** Whether only the writes in the file change these tables, as far as its reads show. */
  isSteady(tables: readonly Table[], transaction: RecordedTransaction, reach: Reach): boolean {
    const meanwhile = this.#changedMeanwhile.get(transaction)
    if (reach === 'file' && (meanwhile !== undefined || this.recording.beginHook)) return false
    this.#contradicted ??= {
      transaction: new Set(
        this.transactions
          .flatMap(({ points }) => points.filter(({ next }) => next === undefined))
          .flatMap((end) => [...this.#follow(new KnownRows(), end).contradicted]),
      ),
      file: this.#carried(undefined).contradicted,
    }
    const { transaction: within, [reach]: overall } = this.#contradicted
    return !tables.some((table) => within.has(table) || overall.has(table) || meanwhile?.has(table))
  }

  /** Also takes in the later reads of the transaction, for the rows that no write in between has touched. */
  at(transaction: RecordedTransaction, point: Point, reach: Reach): KnownRows {
    const known = this.#follow(reach === 'file' ? this.#carried(transaction) : new KnownRows(), point)
    const touched = new Map<Table, Set<string> | 'all'>()
    for (const { writes, reads } of pointsAfter(point)) {
      for (const write of writes) this.#touch(known, touched, write)
      for (const at of reads) learnRead(known, this.tables, this.recording.steps[at]!, touched)
    }
    return known
  }

  #touch(known: KnownRows, touched: Map<Table, Set<string> | 'all'>, write: Write): void {
    const { table } = write
    for (const other of this.#sideEffectsOf(write)) touched.set(other, 'all')
    if (write.kind === 'set') {
      // Its rows are those that it would reach now, unless a write in between has moved a row above them.
      const isAsNow = (rows: Rows): boolean =>
        'keys' in rows || (!touched.has(rows.table) && isAsNow(rows.of))
      const { rows } = write
      const each = 'of' in rows && isAsNow(rows.tree ? rows : rows.of) ? known.expand(write) : [write]
      if (each.some(({ kind }) => kind === 'set')) touched.set(table, 'all')
      else for (const row of each) this.#touch(known, touched, row)
      return
    }
    const ids = touched.get(table) ?? new Set<string>()
    if (ids === 'all') return
    touched.set(table, ids)
    for (const key of changesKey(write) ? [write.key, keyAfter(write)] : [write.key]) {
      const isNew = (write.kind === 'insert' && !write.isUncertain) || key !== write.key
      if (!ids.has(identityOf(table, key)) && known.of(table).row(key) === undefined)
        known.of(table).put({ cells: cellsFrom(table.key, key), state: isNew ? 'gone' : 'doubtful' })
      ids.add(identityOf(table, key))
    }
  }
}
