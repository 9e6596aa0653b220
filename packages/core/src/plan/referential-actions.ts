// What the schema says that the database does when a row that others refer to goes, or changes its key.
import type { ForeignKey, Side } from '../schema/model.js'

/** `defer` refuses too, but only at commit. */
export type OnDelete = 'cascade' | 'set null' | 'refuse' | 'defer'

/** A relation with `passiveDeletes` and no `onDelete` relies on the action that matches its cascade. */
export function onDeleteOf({ foreignKey, end, relation }: Side): OnDelete {
  const declared = (foreignKey ?? end!).onDelete
  if (declared === 'cascade' || declared === 'set null') return declared
  if (declared === undefined && relation?.passiveDeletes) {
    const isCleared = foreignKey?.required === false && !relation.cascade.delete
    return isCleared ? 'set null' : 'cascade'
  }
  return foreignKey?.deferred && declared !== 'restrict' ? 'defer' : 'refuse'
}

export function actsOnDelete(side: Side): boolean {
  const action = onDeleteOf(side)
  return action === 'cascade' || action === 'set null'
}

/** A parent can change its key before its children do. With no declared ON UPDATE, the database may have a cascade. */
export function defersOnUpdate({ deferred, onUpdate }: ForeignKey): boolean {
  return deferred && onUpdate === 'no action'
}

/** The foreign key, and all that an ON DELETE CASCADE along it may go on to, if the schema does not say. */
export function linksBelow(start: ForeignKey): Set<ForeignKey> {
  const links = new Set([start])
  for (const { child, onDelete = 'cascade' } of links) {
    if (onDelete === 'cascade')
      for (const { foreignKey } of child.sides) if (foreignKey !== undefined) links.add(foreignKey)
  }
  return links
}

/** Whether a row that is reached over the link touches a parent over another, which only its loaded row can name. */
export function touchesOthers(link: ForeignKey): boolean {
  return link.child.foreignKeys.some((other) => other.touches && other !== link)
}

/** As `touchesOthers`, for all that the database's ON DELETE may reach from a relation. */
export function touchesOthersBelow({ foreignKey }: Side): boolean {
  return foreignKey !== undefined && [...linksBelow(foreignKey)].some(touchesOthers)
}
