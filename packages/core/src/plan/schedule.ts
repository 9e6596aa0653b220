// Sorts the dependency graph into steps. Of the writes that wait for nothing, those of the lowest rank go first.
import type { VarveError } from '../errors.js'
import { compareCells } from '../schema/keys.js'
import type { Entity, Model } from '../schema/model.js'
import { upsertedBy } from '../state/tracked.js'
import { Cycles } from './cycles.js'
import {
  Barrier,
  differIn,
  type Edge,
  entityOf,
  LinkWrite,
  RowWrite,
  SetWrite,
  verbOf,
  type Write,
} from './graph.js'
import { linkStep } from './joins.js'
import { Move } from './move.js'
import type { PlanStep } from './plan.js'
import { positionIn } from './positions.js'
import { RowStep } from './row-step.js'
import { setStep } from './sets.js'
import type { Strategy } from './strategies.js'
import type { Tables } from './tables.js'
import type { Unloaded } from './unloaded.js'
import { inConflictOrder, rankOfUpsert } from './upserts.js'
import { mayShareStep } from './ways.js'

/** After this many steps for one table and verb, the rest of a chain is written with NULLs first. */
const MOST_STEPS = 32

const DELETE_ORDER = ['unlinkSet', 'taken', 'delete', 'deleteSet', 'clearSet']

/**
 * Writes of one rank can share a step. Join rows go first, then writes from parents to children, then new join rows,
 * then deletes from children to parents. The rank is the same in every session, and so is the order of locks.
 */
function rankOf(model: Model, write: RowWrite | LinkWrite | SetWrite): number {
  if (write instanceof RowWrite) {
    const verb = verbOf(write)
    if (verb === 'delete') return rankOfDelete(model, write.isTaken ? 'taken' : verb, entityOf(write))
    const by = upsertedBy(write.object)
    if (by !== undefined) return 2 * entityOf(write).index + 1 + rankOfUpsert(write.object, by)
    return 2 * entityOf(write).index + (verb === 'insert' ? 1 : 0)
  }
  if (write instanceof SetWrite)
    return rankOfDelete(
      model,
      write.kind,
      write.kind === 'unlinkSet' ? write.relation.entity : write.relation.target,
    )
  const { join, present } = write.pair
  return (
    (present ? 2 * model.entities.length : -2 * model.joins.length) +
    2 * join.index +
    (write.isCertain ? 0 : 1)
  )
}

function rankOfDelete({ entities, joins }: Model, kind: string, { index }: Entity): number {
  const afterLinks = 2 * entities.length + 2 * joins.length
  return afterLinks + DELETE_ORDER.length * (entities.length - index) + DELETE_ORDER.indexOf(kind)
}

export interface Ordered {
  readonly steps: PlanStep[]
  /** For each step, the slot of each of its rows. */
  readonly slots: (readonly number[])[]
}

export class Schedule {
  readonly #ready = new Map<number, Write[]>()
  readonly #stepCounts = new Map<number, number>()
  readonly #ordered: Ordered = { steps: [], slots: [] }
  #cycles: Cycles | undefined

  constructor(
    private readonly tables: Tables,
    private readonly unloaded: Unloaded,
    private readonly linksAndSets: readonly Write[],
    private readonly canLoad: () => boolean,
    private readonly strategy: Strategy,
  ) {}

  /** Gives `load` if the order depends on rows that must be loaded first, and the error if it finds no order. */
  run(): Ordered | 'load' | VarveError {
    for (const write of this.#unwritten()) this.#enqueue(write)
    for (;;) {
      while (this.#ready.size > 0) this.#takeStep(Math.min(...this.#ready.keys()))
      const stuck = this.#unwritten()
      if (stuck.length === 0) return this.#ordered
      this.unloaded.forget()
      const outcome = this.cycles.breakAll(stuck)
      if (outcome !== 'go on') return outcome
      this.#restart(stuck)
    }
  }

  #unwritten(): Write[] {
    const writes: Write[] = []
    for (const some of [...this.tables.byEntity.values(), this.linksAndSets])
      for (const write of some) if (!write.isWritten) writes.push(write)
    return writes
  }

  private get cycles(): Cycles {
    return (this.#cycles ??= new Cycles(
      this.tables,
      this.unloaded,
      (write) => this.#edgesInto(write),
      this.canLoad(),
      this.strategy,
    ))
  }

  /** Has writes work out their edges anew. */
  #restart(writes: readonly Write[]): void {
    this.unloaded.forget()
    for (const write of writes) {
      write.waiting = 0
      write.turn++
      this.#enqueue(write)
    }
  }

  #enqueue(write: Write): void {
    if (write.isWritten || write.isQueued) return
    if (write instanceof Barrier) return this.#settle(write)
    write.isQueued = true
    const rank = rankOf(this.tables.state.model, write)
    if (this.#ready.get(rank)?.push(write) === undefined) this.#ready.set(rank, [write])
  }

  /** A barrier has no statement: it is passed as soon as its writes are. */
  #settle(barrier: Barrier): void {
    if (this.#wait(barrier, this.#edgesInto(barrier))) return
    barrier.isWritten = true
    this.#cutEdges(barrier)
  }

  /** Returns whether the write must wait. */
  #wait(write: Write, edges: readonly Edge[] | undefined): boolean {
    if (edges === undefined || edges.length === 0) return false
    write.waiting = edges.length
    const turn = ++write.turn
    for (const edge of edges) (edge.from.waiters ??= []).push({ edge, turn, mayShare: mayShareStep(edge) })
    return true
  }

  /** Tells those that wait for a write that it has changed. With `sharing`, only those that may join its step. */
  #cutEdges(from: Write, sharing = false): void {
    const { waiters } = from
    if (waiters === undefined) return
    from.waiters = sharing ? waiters.filter(({ mayShare }) => !mayShare) : undefined
    for (const { edge, turn, mayShare } of waiters)
      if ((mayShare || !sharing) && turn === edge.to.turn && --edge.to.waiting === 0) this.#enqueue(edge.to)
  }

  #moveOf(row: RowWrite): Move {
    const move = new Move(this.tables, row)
    const { precedence } = this.strategy
    const first = precedence?.[1] === row.object.slot ? this.tables.find(precedence[0]) : undefined
    if (first?.isWritten === false) move.wait({ kind: 'sequence', from: first, to: row })
    if (!this.unloaded.isEmpty) this.#addUnloadedEdges(move)
    return move
  }

  #addUnloadedEdges(move: Move): void {
    this.unloaded.addEdges(move, (edge) => this.#isInForce(edge) && move.wait(edge))
  }

  #isInForce({ from }: Edge): boolean {
    if (from instanceof Barrier && !from.isWritten && from.waiting === 0) this.#settle(from)
    return !from.isWritten
  }

  #edgesInto(to: Write): readonly Edge[] {
    const { tables } = this
    const after = (writes: readonly (Write | undefined)[]): Edge[] =>
      writes.flatMap((from) => (from === undefined ? [] : [{ kind: 'sequence', from, to }]))
    if (to instanceof Barrier) return after(to.writes.filter(({ isWritten }) => !isWritten))
    if (to instanceof LinkWrite) {
      const lacksKey = (row: RowWrite | undefined): boolean =>
        row?.goal !== undefined &&
        !row.isWritten &&
        (!row.now || differIn(row.now, row.goal, entityOf(row).key))
      return to.pair.present ? after(to.pair.slots.map((slot) => tables.find(slot)).filter(lacksKey)) : []
    }
    if (to instanceof SetWrite) {
      const edges = after(to.children.filter(({ isWritten }) => !isWritten))
      this.unloaded.addEdges(to, (edge) => this.#isInForce(edge) && edges.push(edge))
      return edges
    }
    if (!to.isWritten) return this.#moveOf(to).edges ?? []
    return after(
      entityOf(to).foreignKeys.map((foreignKey) => to.now && tables.goingParent(to.now, foreignKey)),
    )
  }

  /** Takes the queued writes of a rank that are still of that rank. */
  #dequeue(rank: number): Write[] {
    const queued = this.#ready.get(rank) ?? []
    this.#ready.delete(rank)
    let count = 0
    for (let at = 0; at < queued.length; at++) {
      const write = queued[at]!
      write.isQueued = false
      if (!write.isWritten && rankOf(this.tables.state.model, write as RowWrite) === rank)
        queued[count++] = write
      else this.#enqueue(write)
    }
    if (count < queued.length) queued.length = count
    return queued
  }

  #takeStep(rank: number): void {
    const writes = this.#dequeue(rank)
    if (writes[0] instanceof RowWrite) return this.#takeRows(rank, writes as RowWrite[])
    const free = writes.filter((write) => !this.#wait(write, this.#edgesInto(write)))
    if (free[0] instanceof LinkWrite) this.#emit(linkStep(this.tables.state, free as LinkWrite[]), [])
    else for (const set of free) this.#emit(setStep(this.tables, set as SetWrite), [])
    for (const write of free) write.isWritten = true
    for (const write of free) this.#cutEdges(write)
  }

  #emit(step: PlanStep, slots: readonly number[]): void {
    this.#ordered.steps.push(step)
    this.#ordered.slots.push(slots)
  }

  /** The moves of the rows that need not wait. */
  #freeMoves(rows: readonly RowWrite[]): Move[] {
    const moves: Move[] = []
    for (let at = 0; at < rows.length; at++) moves.push(this.#moveOf(rows[at]!))
    let count = 0
    for (let at = 0; at < moves.length; at++)
      if (!this.#wait(rows[at]!, moves[at]!.edges)) moves[count++] = moves[at]!
    if (count < moves.length) moves.length = count
    return moves
  }

  /** One step: the rows that wait for nothing, and then those that waited only for a place behind them. */
  #takeRows(rank: number, first: RowWrite[]): void {
    const step = new RowStep(this.tables)
    for (let level = first; level.length > 0; level = this.#dequeue(rank) as RowWrite[]) {
      // All are tried before any is made, so that none counts on another of its level.
      const moves = this.#freeMoves(inKeyOrder(level))
      for (const move of step.add(moves)) this.#cutEdges(move.row, true)
    }
    for (const row of step.changed) {
      this.#cutEdges(row)
      this.#enqueue(row)
    }
    const planned = step.finish()
    if (planned === undefined) return
    this.#emit(planned, step.slots)
    const count = (this.#stepCounts.get(rank) ?? 0) + 1
    this.#stepCounts.set(rank, count)
    // Again at each doubling, since a chain may come to light only once another is written.
    if (!Number.isInteger(Math.log2(count))) return
    // In an ordered list a chain is the rule: each member that shifts waits for the next.
    const shifts = planned.kind === 'update' && count > 1 && entityOf(first[0]!).uniques.some(positionIn)
    if (count < MOST_STEPS && !shifts) return
    const open = this.#unwritten()
    this.cycles.shorten(
      open.filter((write) => rankOf(this.tables.state.model, write as RowWrite) === rank),
      count < MOST_STEPS,
    )
    this.#restart(open)
  }
}

/** Every session locks rows in the same order. Rows with keys yet to be generated stay in the order of their creation. */
function inKeyOrder(rows: RowWrite[]): RowWrite[] {
  if (upsertedBy(rows[0]!.object) !== undefined) return inConflictOrder(rows)
  for (let at = 1; at < rows.length; at++)
    if (compareKeys(rows[at - 1]!, rows[at]!) >= 0) return rows.sort(compareKeys)
  return rows
}

function compareKeys({ object: a }: RowWrite, { object: b }: RowWrite): number {
  return compareCells(a.entity.key, a.stored ?? a.values, b.stored ?? b.values) || a.slot - b.slot
}
