// A link that an allow list gave may not push another child out of a one-to-one. Where the merge could not see the
// parent's child, the flush looks.
import { VarveError } from '../errors.js'
import type { Side } from '../schema/model.js'
import { isFresh, membersOf } from '../state/members.js'
import { objectAt, type State } from '../state/state.js'
import { isInSession, isLinkEdited, parentIn, type Tracked } from '../state/tracked.js'

export function displacementProblem({ owner, member, foreignKey }: Side): string {
  const name = foreignKey!.toParent?.name
  const remedy = name === undefined ? '' : ` To let this merge take it over, allow ${name} with $adopt: true.`
  return `the ${owner.name} has another ${member.name}.${remedy}`
}

export function checkNoDisplacement(
  state: State,
  object: Tracked,
  toDelete: ReadonlyMap<number, unknown>,
  askForMembers: (owner: Tracked, side: Side) => void,
): void {
  for (const foreignKey of object.entity.foreignKeys) {
    const { side, toParent, columns } = foreignKey
    const slot = parentIn(object.values, foreignKey)
    if (side.relation?.kind !== 'hasOne' || toParent?.singleParent) continue
    if (slot === undefined || !isLinkEdited(object, foreignKey)) continue
    const parent = objectAt(state, slot)
    if (parent.members?.[side.index]?.displacedBy !== undefined) continue
    const isRival = (other: Tracked): boolean =>
      other.slot !== object.slot && isInSession(other) && !toDelete.has(other.slot)
    if (!isFresh(state, parent, side)) askForMembers(parent, side)
    else if (membersOf(state, parent, side).some(isRival)) {
      const [entity, attribute] = [object.entity.name, toParent?.name ?? columns[0]!.name]
      throw new VarveError('not-allowed', `${entity}.${attribute}: ${displacementProblem(side)}`, {
        entity,
        attribute,
      })
    }
  }
}
