// What running code is a part of. It is one context, since each context slows every promise of the process.
import type { StrictWork } from '#core'
import { Context } from './context.js'

/** The function of one `db.transaction` or `store.savepoint`, from its call until its outcome is known. */
export interface Work {
  readonly store: object
  /** Work that joins another, or runs in a savepoint of it, has the same. */
  readonly dispatcher: object
  readonly outer: Work | undefined
  readonly strict: StrictWork | undefined
  /** The work that has joined this one and is still running. None of these rejects. */
  readonly joined: Set<Promise<unknown>>
  /** If it is strict: the transactions that its session-passing calls have begun. */
  readonly begun: Set<{ readonly isActive: boolean; rollback(): Promise<void> }> | undefined
  status: 'running' | 'done' | 'failed'
}

interface Surroundings {
  /** The innermost. */
  readonly work: Work | undefined
  /** In an `afterCommit` hook, whose transaction may be a separate one within `work`. */
  readonly isAfterCommit?: boolean
  /** Set while a connection is asked for, to learn of the pool that it comes from. */
  readonly onPool?: (identity: object, size: number) => void
}

export const surroundings = new Context<Surroundings>()

/** All the work that the calling code runs in, or was started by, innermost first. */
export function workAround(): Work[] {
  const found: Work[] = []
  for (let work = surroundings.getStore()?.work; work !== undefined; work = work.outer) found.push(work)
  return found
}

/** Outside all work it enters no context, and so costs nothing. */
export function afterCommit<T>(listener: () => T): T {
  const work = surroundings.getStore()?.work
  return work === undefined ? listener() : surroundings.run({ work, isAfterCommit: true }, listener)
}

export function runningWork(): Work[] {
  return workAround().filter(({ status }) => status === 'running')
}
