// With `trackChanges`: the rows that each flush wrote. They are noted then, since the objects may leave or change.
import { append, type Chain } from '../collections/chain.js'
import type { Vector } from '../collections/vector.js'
import type { Column, Entity, Join } from '../schema/model.js'
import { type Cell, isColumnEdited, type Tracked } from './tracked.js'

export type Row = readonly Cell[]

export interface WrittenRow {
  readonly entity: Entity
  readonly before: Row | undefined
  readonly after: Row | undefined
  /** The hidden columns that it wrote, which neither row may show. */
  readonly hidden: readonly Column[]
}

export interface WrittenLink {
  readonly join: Join
  /** The rows at its ends: after the flush if it was added, and before the flush if it was removed. */
  readonly ends: readonly Row[]
  readonly linked: boolean
}

export interface Written {
  readonly rows: readonly WrittenRow[]
  readonly links: readonly WrittenLink[]
}

export interface Ledger {
  /** Those of the open transaction. */
  readonly flushes: Chain<Written> | undefined
  /** `flushes` as it was at each open savepoint. */
  readonly savepoints: readonly (Chain<Written> | undefined)[]
  /** Those of the last commit, until the next flush. */
  readonly committed: Chain<Written> | undefined
}

const EMPTY: Ledger = { flushes: undefined, savepoints: [], committed: undefined }

interface FlushedPair {
  readonly pair: {
    readonly join: Join
    readonly slots: readonly number[]
    readonly stored: boolean | undefined
  }
  readonly stored: boolean
}

export function noteFlush(
  ledger: Ledger | undefined,
  before: Vector<Tracked>,
  after: Vector<Tracked>,
  pairs: readonly FlushedPair[],
): Ledger {
  const rowOf = (object: Tracked | undefined): Row | undefined =>
    object?.state === 'persistent' ? object.stored : undefined
  const rows: WrittenRow[] = []
  before.diff(after, (old, next) => {
    const { entity } = (old ?? next)!
    const hidden = entity.hidden.filter(
      (column) => rowOf(old) && rowOf(next) && isColumnEdited(old!, column) && !isColumnEdited(next!, column),
    )
    const row = { entity, before: rowOf(old), after: rowOf(next), hidden }
    if (hidden.length > 0 || entity.columns.some(({ index }) => row.before?.[index] !== row.after?.[index]))
      rows.push(row)
  })
  // A join row between two deleted rows is listed from both ends.
  const links = [...new Map(pairs.map((each) => [each.pair, each])).values()]
    .filter(({ pair, stored }) => pair.stored !== stored)
    .map(({ pair: { join, slots }, stored: linked }) => ({
      join,
      ends: slots.map((slot) => (linked ? after : before).get(slot)!.stored!),
      linked,
    }))
  const { flushes, savepoints } = ledger ?? EMPTY
  return { flushes: append(flushes, { rows, links }, {}), savepoints, committed: undefined }
}

/** Follows a savepoint, or the end of the transaction. */
export function noteOutcome(ledger: Ledger | undefined, type: string): Ledger | undefined {
  const { flushes, savepoints, committed } = ledger ?? EMPTY
  switch (type) {
    case 'varve/savepointCreated':
      return { flushes, savepoints: [...savepoints, flushes], committed }
    case 'varve/savepointReleased':
      return { flushes, savepoints: savepoints.slice(0, -1), committed }
    case 'varve/savepointRolledBack':
      return { flushes: savepoints.at(-1), savepoints: savepoints.slice(0, -1), committed }
    case 'varve/committed':
      return flushes && { ...EMPTY, committed: flushes }
    default:
      return committed && { ...EMPTY, committed }
  }
}
