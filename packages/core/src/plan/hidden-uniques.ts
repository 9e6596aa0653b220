// Writes are ordered by the unique values that their rows give up and take, and a hidden one may never have been read.
import type { Unique } from '../schema/model.js'
import { unreadAmong } from '../state/hidden.js'
import { type Needs, withHidden } from '../state/needs.js'
import { isExpired, objectAt, type State } from '../state/state.js'
import { isColumnEdited, isInSession, type Tracked } from '../state/tracked.js'
import type { Deletions } from './deletions.js'

/** Asks only where a row takes a value while another row may give one up. */
export function askForHiddenUniques(
  state: State,
  changed: readonly Tracked[],
  { toDelete }: Deletions,
  needs: Needs,
): void {
  let takers: Map<Unique, Tracked[]> | undefined
  for (let at = 0; at < changed.length; at++) {
    const object = changed[at]!
    if (object.entity.hidden.length === 0 || !isInSession(object) || toDelete.has(object.slot)) continue
    for (const unique of object.entity.uniques) {
      const columns = unique.dependsOn
      if (
        !columns.some(({ isHidden }) => isHidden) ||
        !columns.some((column) => isColumnEdited(object, column))
      )
        continue
      if ((takers ??= new Map()).get(unique)?.push(object) === undefined) takers.set(unique, [object])
    }
  }
  for (const [{ dependsOn }, objects] of takers ?? []) {
    if (objects.length === 1 && toDelete.size === 0) continue
    const hidden = dependsOn.filter(({ isHidden }) => isHidden)
    const deleted = [...toDelete.keys()].map((slot) => objectAt(state, slot))
    for (const object of objects.concat(deleted.filter(({ entity }) => entity === objects[0]!.entity)))
      if (isExpired(state, object) || unreadAmong(object, hidden).length > 0)
        withHidden(needs.row(object), hidden, false)
  }
}
