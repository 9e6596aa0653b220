// The ways around an edge, for writes that wait for each other or that would take a statement each.
import { components } from '../collections/components.js'
import type { VarveError } from '../errors.js'
import type { Column, ForeignKey, Unique } from '../schema/model.js'
import { candidatesOf, isStoredMember } from '../state/members.js'
import { describeObject } from '../state/refs.js'
import { objectAt } from '../state/state.js'
import { upsertedBy } from '../state/tracked.js'
import { describeCause, noOrder } from './cycle-error.js'
import {
  type Barrier,
  type Detour,
  differIn,
  type Edge,
  entityOf,
  RowWrite,
  verbOf,
  type Write,
} from './graph.js'
import { positionIn, SparePositions } from './positions.js'
import { defersOnUpdate, onDeleteOf } from './referential-actions.js'
import type { Strategy } from './strategies.js'
import { entersByNull, type Tables, uniquesOf, withNulls } from './tables.js'
import type { Unloaded } from './unloaded.js'
import {
  deletingAnyway,
  handsDownKey,
  hasKnownKey,
  ignoring,
  mayShareStep,
  sharing,
  takesNull,
  type Way,
  WAYS,
} from './ways.js'

export class Cycles {
  /** A row takes a detour for a column once, so that the search ends. */
  readonly #tried = new Set<string>()
  /** A way is put off for a row's earlier detour once, since that one may be stuck too. */
  readonly #waitedFor = new Set<Detour | undefined>()
  #spare: SparePositions | undefined

  constructor(
    private readonly tables: Tables,
    private readonly unloaded: Unloaded,
    private readonly edgesInto: (write: Write) => readonly Edge[],
    /** Whether there are rows left whose loading would settle an edge. */
    private readonly canLoad: boolean,
    private readonly strategy: Strategy,
  ) {}

  /** Takes the best way around the edges of one constraint in each cycle. Returns the error if there is none. */
  breakAll(stuck: readonly Write[]): 'go on' | 'load' | VarveError {
    const known = new Map<Write, readonly Edge[]>()
    const waitsFor = (write: Write): Write[] => {
      known.set(write, this.edgesInto(write))
      return known.get(write)!.map(({ from }) => from)
    }
    const chosen: Way[] = []
    let unbroken: Edge[] | undefined
    for (const writes of components(stuck, waitsFor)) {
      const inside = new Set(writes)
      const all = writes.flatMap((write) => known.get(write)!)
      // What a write waited for has changed in the meantime.
      if (all.length === 0 && !writes[0]!.isWritten) return 'go on'
      const edges = all.filter(({ from }) => inside.has(from))
      const ways = this.#bestWays(edges)
      if (ways.length === 0 && edges.length > 0) unbroken ??= edges
      if (ways[0]?.needsOneStep && edges.length < all.length) continue
      if (ways.some(({ take }) => take === undefined)) return 'load'
      for (const way of ways) chosen.push(way)
    }
    for (const { take } of chosen) take!()
    if (chosen.length > 0) return 'go on'
    const edges = [...known.values()].flat()
    for (const { from, to } of edges)
      if (from instanceof RowWrite && to instanceof RowWrite && from.isWritten && !to.isWritten)
        this.strategy.missed.push([to.object.slot, from.object.slot])
    return this.canLoad ? 'load' : noOrder(unbroken ?? edges)
  }

  /** Takes a long chain of rows that wait for each other in two statements instead of one for each link. */
  shorten(chain: readonly Write[], onlyPositions: boolean): void {
    const isLeft = (edge: Edge): boolean =>
      mayShareStep(edge) || (onlyPositions && !(edge.kind === 'unique' && positionIn(edge.cause)))
    const ways = chain.flatMap((write) =>
      this.edgesInto(write).flatMap((edge) => (isLeft(edge) ? [] : (this.#throughNull(edge) ?? []))),
    )
    for (const { take } of ways) take!()
  }

  #bestWays(cycle: readonly Edge[]): Way[] {
    const guesses = cycle.filter(({ kind }) => kind === 'exposed' || kind === 'freeing')
    const facts = {
      isOneStatement: cycle.every(mayShareStep),
      // Then every cycle passes through the guess, so it is wrong or no order exists.
      hasOneGuess: guesses.every(
        ({ kind, from }) =>
          kind === 'freeing' &&
          from === guesses[0]!.from &&
          (from as Barrier).writes.filter(({ isWritten }) => !isWritten).length === 1,
      ),
    }
    let best: { rank: string; ways: Way[] } | undefined
    for (const edge of cycle) {
      const early = this.strategy.nulls === 'first' ? this.#throughNull(edge) : undefined
      const way =
        early ?? this.#wayAround(edge, facts) ?? deletingAnyway(edge.to) ?? this.#throughNull(edge, true)
      if (way === undefined) continue
      // A ring shares its statement as a whole. Any other way is taken for one constraint at a time.
      const constraint = way.name === 'share a statement' ? '' : `${edge.kind} ${describeCause(edge)}`
      const rank = `${early === undefined ? WAYS.indexOf(way.name).toString(36) : ''} ${constraint}`
      if (rank === this.strategy.avoided) continue
      if (rank === best?.rank) best.ways.push(way)
      else if (best === undefined || rank < best.rank) best = { rank, ways: [way] }
    }
    if (best !== undefined) this.strategy.taken.add(best.rank)
    return best?.ways ?? []
  }

  #wayAround(edge: Edge, facts: { isOneStatement: boolean; hasOneGuess: boolean }): Way | undefined {
    const together = facts.isOneStatement ? ignoring('share a statement', edge, true) : undefined
    switch (edge.kind) {
      case 'version':
        return this.#detour('check the version first', edge.from, 'first', [], 'null', edge)
      case 'exposed':
      case 'freeing':
        if (edge.kind === 'freeing' && !handsDownKey(edge.to) && deletingAnyway(edge.to))
          return deletingAnyway(edge.to)
        if (!this.canLoad || (edge.kind === 'freeing' && facts.hasOneGuess))
          return ignoring('drop the guess', edge)
        return { name: 'load' }
      case 'reference': {
        // A parent that goes may never get the key that it is waited for.
        const isDeferred = edge.cause.deferred && hasKnownKey(edge.subject, edge.cause) && !edge.from.isGoing
        const later = isDeferred ? ignoring('leave it to a later check', edge) : undefined
        return later ?? this.#throughNull(edge) ?? together ?? this.#split(edge)
      }
      case 'referrer':
        return this.#aroundReferrer(edge, together)
      case 'unique':
      case 'similar': {
        const { kind, cause } = edge
        // A one-to-one only suggests its constraint, and a collation may tell similar values apart.
        const isDoubtful = kind === 'similar' || cause.assumed
        return (
          (cause.deferrable ? ignoring('leave it to a later check', edge, true) : undefined) ??
          this.#throughNull(edge) ??
          (isDoubtful
            ? ignoring('let the database decide', edge)
            : (this.#split(edge) ?? this.#inPlace(edge)))
        )
      }
      case 'sequence':
        return undefined
    }
  }

  #aroundReferrer(
    edge: Edge & { kind: 'referrer' | 'reference' },
    together: Way | undefined,
  ): Way | undefined {
    const { from: child, to, subject: parent, cause } = edge
    if (verbOf(to as RowWrite) !== 'delete') {
      const isHarmless = cause.cascadesOnUpdate || defersOnUpdate(cause)
      return (isHarmless ? ignoring('leave it to a later check', edge) : undefined) ?? this.#throughNull(edge)
    }
    const action = onDeleteOf(cause.side)
    const stays = child.goal?.[cause.cell] === parent.object.slot
    if (action === 'defer') return ignoring('leave it to a later check', edge) ?? this.#throughNull(edge)
    if (stays && action === 'refuse' && !child.isGoing) return ignoring('let the database decide', edge)
    const isTakenAlong = action === 'cascade' && (stays || child.isGoing)
    return (
      this.#throughNull(edge) ??
      (together && sharing(child, to as RowWrite)) ??
      (isTakenAlong ? ignoring('leave it to the cascade', edge) : undefined)
    )
  }

  /** Only as the last resort may a NULL take a row into a partial constraint, where an unknown row may be in its way. */
  #throughNull(edge: Edge, isLastResort = false): Way | undefined {
    if (this.strategy.nulls === 'never') return undefined
    const name = isLastResort ? 'let the database decide' : 'pass through NULL'
    const clear = (row: RowWrite, columns: readonly Column[]): Way | undefined =>
      columns.length === 0 || (!isLastResort && entersByNull(row, columns))
        ? undefined
        : this.#detour(name, row, row === edge.to && !isGivingUp ? 'rest' : 'first', columns, 'null', edge)
    const isGivingUp = edge.kind === 'referrer'
    if (edge.kind === 'reference' || edge.kind === 'referrer') {
      const row = isGivingUp ? edge.from : edge.subject
      // With a NULL it would escape the cascade that is to take it.
      const isTaken = row.goal && this.tables.goingParent(row.goal, edge.cause)
      if (isTaken && onDeleteOf(edge.cause.side) === 'cascade') return undefined
      return clear(
        row,
        edge.cause.cleared.filter((column) => takesNull(row, column)),
      )
    }
    if (edge.kind !== 'unique' && edge.kind !== 'similar') return undefined
    const lastOf = (row: RowWrite): Column[] =>
      edge.cause.columns.filter((column) => takesNull(row, column)).slice(-1)
    return (
      this.#throughSpare(edge) ??
      clear(edge.from, lastOf(edge.from)) ??
      clear(edge.subject, lastOf(edge.subject))
    )
  }

  /** A member of an ordered list waits beyond its end. That is to a position what NULL is to other columns. */
  #throughSpare(edge: Edge & { kind: 'unique' | 'similar' }): Way | undefined {
    const position = positionIn(edge.cause)
    if (position === undefined) return undefined
    const spare = (this.#spare ??= new SparePositions(this.tables)).for(edge.from, position)
    return spare && this.#detour('pass through NULL', edge.from, 'first', [position], spare, edge)
  }

  /** An update writes what it can, and the columns that wait later. */
  #split(edge: Edge & { subject: RowWrite; cause: ForeignKey | Unique }): Way | undefined {
    const { subject: row, to, cause } = edge
    const { now, goal } = row
    if (row !== to || now === undefined || goal === undefined) return undefined
    const waiting = 'dependsOn' in cause ? cause.dependsOn : cause.columns
    const columns = waiting.filter((column) => differIn(now, goal, [column]))
    const hasOthers = entityOf(row).columns.some(
      (each) => !columns.includes(each) && differIn(now, goal, [each]),
    )
    return hasOthers && columns.length > 0
      ? this.#detour('split the update', row, 'rest', columns, 'keep', edge)
      : undefined
  }

  #detour(
    name: Way['name'],
    row: RowWrite,
    kind: 'first' | 'rest',
    columns: readonly Column[],
    value: 'null' | 'keep' | (() => number),
    { from, to }: Edge,
  ): Way | undefined {
    const attempt = `${row.object.slot} ${kind} ${typeof value === 'string' ? value : 'spare'} ${columns.map(({ index }) => index).join()}`
    const isPossible = !row.isWritten && (kind === 'rest' || (row.now !== undefined && !row.isTaken))
    // An upsert that left a column out could not complete its row: it may have kept a stored one.
    if (!isPossible || upsertedBy(row.object) || this.#tried.has(attempt)) return undefined
    if (kind === 'rest' && this.#waitedFor.has(row.detour)) return undefined
    const take = (): void => {
      if (row.detour?.kind === 'first' && kind === 'rest') return void this.#waitedFor.add(row.detour)
      this.#tried.add(attempt)
      const other = describeObject(((kind === 'first' ? to : from) as RowWrite).object)
      if (row.detour?.kind !== kind) {
        for (const each of row.detour?.attempts ?? []) this.#tried.delete(each)
        const reason =
          kind === 'rest'
            ? `completes its ${columns[0]!.foreignKeys.length > 0 ? 'link to' : 'update after'} ${other}`
            : `${columns.length === 0 ? 'its version is checked before the write of' : 'makes way for'} ${other}`
        row.detour = { kind, columns: new Map(), reason, attempts: [] }
      }
      row.detour.attempts.push(attempt)
      for (const column of columns)
        row.detour.columns.set(column, typeof value === 'string' ? value : value())
      if (kind === 'first') this.#keepCleared(row, columns)
    }
    return { name, take }
  }

  /** A link to a parent that goes is not written again: the database would have cleared it. */
  #keepCleared(row: RowWrite, columns: readonly Column[]): void {
    for (const foreignKey of entityOf(row).foreignKeys) {
      const isCleared = foreignKey.columns.some((column) => columns.includes(column))
      const parent = row.goal && this.tables.goingParent(row.goal, foreignKey)
      if (!isCleared || parent === undefined || onDeleteOf(foreignKey.side) !== 'set null') continue
      row.goal = withNulls(row.goal!, foreignKey.cleared)
      for (const { name } of foreignKey.cleared) row.values[name] = null
    }
  }

  /** A new row whose key must not lapse takes over the row of the deleted one. */
  #inPlace({ from: old, to, cause }: Edge & { kind: 'unique' | 'similar' }): Way | undefined {
    const entity = entityOf(old)
    const isReplacement =
      to instanceof RowWrite &&
      verbOf(to) === 'insert' &&
      upsertedBy(to.object) === undefined &&
      old.goal === undefined &&
      cause === uniquesOf(entity)[0]
    if (!isReplacement || old.isTaken || old.counterpart !== undefined) return undefined
    // The UPDATE would hand other unique keys down to the children of the old row.
    if (entity.referenced.some((columns) => differIn(old.now!, to.goal!, columns))) return undefined
    // With no DELETE there is no ON DELETE, so nothing may be left to it.
    if (entity.sides.some((side) => this.unloaded.leftToDatabase.get(side)?.includes(old)))
      return this.canLoad ? { name: 'load' } : undefined
    const { state } = this.tables
    const hasMembers = entity.sides.some((side) =>
      side.foreignKey !== undefined
        ? this.tables.stayingWith(old, side.foreignKey).length > 0
        : (side.relation === undefined || side.relation.passiveDeletes === 'all') &&
          candidatesOf(old.object, side).some((slot) =>
            isStoredMember(state, old.object.slot, side, objectAt(state, slot)),
          ),
    )
    if (hasMembers) return undefined
    const take = (): void => {
      old.counterpart = to
      to.counterpart = old
    }
    return { name: 'update in place', take }
  }
}
