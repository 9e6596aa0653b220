import type { Column, Relation } from '../schema/model.js'
import { candidatesOf, isLinked, isStoredMember } from '../state/members.js'
import { pairFrom } from '../state/pairs.js'
import { refOf } from '../state/refs.js'
import { objectAt, type State } from '../state/state.js'
import { isOf } from '../state/subtypes.js'
import { isColumnEdited, parentIn, type Tracked } from '../state/tracked.js'
import { readCell } from './read.js'

/** An attribute against what the database was last known to hold: values for a column, refs for a relation. */
export interface AttributeHistory<T> {
  readonly added: readonly T[]
  readonly unchanged: readonly T[]
  readonly removed: readonly T[]
}

export function historyOf(
  state: State,
  object: Tracked,
  field: Column | Relation,
): AttributeHistory<unknown> {
  if (field.field === 'column') {
    const [now, before] = [object.values, object.stored].map((cells) =>
      cells?.[field.index] === undefined ? [] : [readCell(field, cells[field.index])],
    )
    return isColumnEdited(object, field)
      ? { added: now!, unchanged: [], removed: before! }
      : { added: [], unchanged: now!, removed: [] }
  }
  const { side } = field
  const history = { added: [] as string[], unchanged: [] as string[], removed: [] as string[] }
  const toParent = field.kind === 'belongsTo'
  const slots = toParent
    ? new Set([object.values, object.stored].flatMap((cells) => parentIn(cells, side.foreignKey!) ?? []))
    : candidatesOf(object, side)
  for (const slot of slots) {
    const other = objectAt(state, slot)
    if (!toParent && !isOf(other, field.targetSubtype)) continue
    const [owner, member] = toParent ? [other, object] : [object, other]
    const isNow = isLinked(state, owner.slot, side, member)
    const isUnsure =
      isNow && side.end !== undefined && pairFrom(state, side.end, owner.slot, slot)!.stored === undefined
    const was = isStoredMember(state, owner.slot, side, member) && !isUnsure
    if ((isNow || was) && !other.wasDeleted)
      history[isNow ? (was ? 'unchanged' : 'added') : 'removed'].push(refOf(other))
  }
  return history
}
