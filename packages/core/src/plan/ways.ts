// The kinds of way around an edge, and those that need no knowledge of the rest of the plan.
import type { Column, ForeignKey } from '../schema/model.js'
import { identityIn } from '../state/identity.js'
import { isAnyKeyEdited } from '../state/references.js'
import { upsertedBy } from '../state/tracked.js'
import type { Atomic } from '../values/atomic.js'
import { type Edge, entityOf, ignores, RowWrite, verbOf, type Write } from './graph.js'

/** From the best to the worst. */
export const WAYS = [
  'check the version first',
  'leave it to a later check',
  'pass through NULL',
  'share a statement',
  'leave it to the cascade',
  'drop the guess',
  'load',
  'split the update',
  'let the database decide',
  'delete instead',
  'update in place',
] as const

export interface Way {
  readonly name: (typeof WAYS)[number]
  /** Absent for a way that needs more rows. */
  readonly take?: () => void
  /** It holds only for writes in one statement, so nothing else may hold one of them back. */
  readonly needsOneStep?: boolean
}

/** Whether the two may be in one statement, in this order. */
export function mayShareStep(edge: Edge): boolean {
  const { from, to } = edge
  if (!(from instanceof RowWrite && to instanceof RowWrite) || entityOf(from) !== entityOf(to)) return false
  const verb = verbOf(to)
  if (verbOf(from) !== verb || from.isWritten || upsertedBy(from.object) !== upsertedBy(to.object))
    return false
  if (edge.kind === 'referrer') return verb === 'delete'
  if (edge.kind === 'reference') return verb === 'insert' && hasKnownKey(edge.subject, edge.cause)
  return (edge.kind === 'unique' || edge.kind === 'similar') && edge.cause.deferrable && edge.subject === to
}

export function hasKnownKey({ goal }: RowWrite, { columns }: ForeignKey): boolean {
  return goal !== undefined && identityIn(goal, columns) !== undefined
}

export function ignoring(
  name: Way['name'],
  { to, kind, cause }: Edge,
  needsOneStep = false,
): Way | undefined {
  const ignored = { kind, cause: kind === 'exposed' ? undefined : cause }
  if (ignores(to, kind, ignored.cause)) return undefined
  const take = (): void => void (ignores(to, kind, ignored.cause) || (to.ignored ??= []).push(ignored))
  return { name, take, needsOneStep }
}

/** In one statement no row of a ring waits for another. */
export function sharing(child: RowWrite, parent: RowWrite): Way | undefined {
  if (child.sharesStep && parent.sharesStep) return undefined
  const take = (): void => void (child.sharesStep = parent.sharesStep = true)
  return { name: 'share a statement', take, needsOneStep: true }
}

/** A row that ON DELETE CASCADE will take needs no update first. */
export function deletingAnyway(row: Write): Way | undefined {
  if (!(row instanceof RowWrite) || !row.isGoing || !row.goal || !row.object.stored || row.isWritten)
    return undefined
  const take = (): void => {
    row.goal = row.detour = undefined
    row.reason = 'ON DELETE CASCADE would take it'
  }
  return { name: 'delete instead', take }
}

export function handsDownKey(row: Write): boolean {
  return row instanceof RowWrite && entityOf(row).sides.length > 0 && isAnyKeyEdited(row.object)
}

export function takesNull(row: RowWrite, column: Column): boolean {
  const isIncrement = (row.values[column.name] as Atomic | null)?.$varve === 'increment'
  // Children would follow a key into NULL, and not come back.
  return column.nullable && !column.readOnly && !isIncrement && !column.isReferenced
}
