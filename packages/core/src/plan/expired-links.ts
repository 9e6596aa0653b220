// The planner foresees the database's ON DELETE CASCADE by the links that the session knows, of which some are expired.
import type { ForeignKey } from '../schema/model.js'
import type { Needs } from '../state/needs.js'
import { isLinkTrusted, type State } from '../state/state.js'
import type { Tracked } from '../state/tracked.js'
import type { Deletions } from './deletions.js'
import { entityOf, type RowWrite } from './graph.js'
import { onDeleteOf } from './referential-actions.js'

/** Whether a step over a set takes a child from its deleted parent before the cascade could reach it. */
export type IsCleared = (child: Tracked, foreignKey: ForeignKey, parent: Tracked) => boolean

export function clearedBySets(state: State, { unloaded }: Deletions): IsCleared | undefined {
  const clearing = [...unloaded].filter(
    ([{ cascade, side }]) =>
      !cascade.delete && side.foreignKey !== undefined && onDeleteOf(side) === 'cascade',
  )
  if (clearing.length === 0) return undefined
  const owners = new Map(
    clearing.map(([{ side }, objects]) => [side.foreignKey, new Set(objects.map(({ slot }) => slot))]),
  )
  return (child, foreignKey, parent) =>
    owners.get(foreignKey)?.has(parent.slot) === true && !isLinkTrusted(state, child, foreignKey)
}

/**
 * A plan may delete an edited row, or leave out a new one, because the cascade would take it anyway. Then this asks for
 * the expired links by which the cascade was foreseen.
 */
export function askForCascadeLinks(
  state: State,
  rows: readonly RowWrite[],
  { toDelete }: Deletions,
  needs: Needs,
): void {
  const going = rows.filter(({ isGoing }) => isGoing)
  const isGivenUp = ({ object, goal, step }: RowWrite): boolean =>
    !toDelete.has(object.slot) && (goal === undefined || (object.stored === undefined && step === undefined))
  if (!going.some(isGivenUp)) return
  for (const row of going.filter(({ object }) => !toDelete.has(object.slot))) {
    const isInDoubt = (link: ForeignKey): boolean =>
      onDeleteOf(link.side) === 'cascade' && !isLinkTrusted(state, row.object, link)
    if (entityOf(row).foreignKeys.some(isInDoubt)) needs.row(row.object)
  }
}
