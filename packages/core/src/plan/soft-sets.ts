// A soft delete that reaches rows which were never loaded is planned over sets, where that gives the same result as
// loading them would. Where it might not, the rows are asked for.
import { softReach } from '../schema/compile-soft-delete.js'
import { isNarrowed } from '../schema/compile-subtypes.js'
import { compareCells } from '../schema/keys.js'
import { type Entity, namesOf, type Relation } from '../schema/model.js'
import { storedKey } from '../state/identity.js'
import type { Needs } from '../state/needs.js'
import { isToPrimaryKey } from '../state/references.js'
import { RowFilter } from '../state/row-filter.js'
import type { State } from '../state/state.js'
import { hasEdits, isInSession, isKeyEdited, type Tracked } from '../state/tracked.js'
import type { Deletions } from './deletions.js'
import type { ChildSet, PlanValue, RowSet, UpdateSetStep } from './plan.js'
import { touchesOthers } from './referential-actions.js'
import { isTree, MOST_PATHS } from './sets.js'

/** The owners that a soft delete takes, and whose members by a relation are not all known. */
export interface Unloaded {
  readonly relation: Relation
  readonly owners: readonly Tracked[]
  /** That of the first owner. Where there are sets, it is that of all. */
  readonly deletion: { readonly number: number; readonly root: number }
}

function onward({ softCascades }: Entity): Relation[] {
  return softCascades.filter((relation) => relation.kind === 'belongsTo' || !isTree(relation))
}

function treesOf({ softCascades }: Entity): Relation[] {
  return softCascades.filter((relation) => relation.kind !== 'belongsTo' && isTree(relation))
}

/** Whether sets can express all that follows from the relation. A ring of entities has paths without end. */
function fitsSets(start: Relation): boolean {
  const paths = [start]
  for (const relation of paths) {
    const { kind, side, target } = relation
    if ([relation, ...treesOf(target)].some(isNarrowed)) return false
    // A function gives each row a value of its own.
    const callsFunction =
      target.softDelete !== undefined && target.onWrite.some(({ onWrite }) => onWrite!.$varve !== 'now')
    if (kind === 'belongsTo' || side.end !== undefined || callsFunction) return false
    const links = [side, ...treesOf(target).map((tree) => tree.side)].map(({ foreignKey }) => foreignKey!)
    // A set finds its rows by their parents' primary keys.
    if (links.some(touchesOthers) || !links.every(isToPrimaryKey)) return false
    if (treesOf(target).length > 1 || paths.length > MOST_PATHS) return false
    paths.push(...onward(target))
  }
  return true
}

/** The entities of which a row may be edited, or may belong to either of two deletes. */
function contested(changed: readonly Tracked[], roots: readonly Tracked[]): Set<Entity> {
  const found = new Set(
    changed.filter((object) => isInSession(object) && hasEdits(object)).map(({ entity }) => entity),
  )
  const counts = new Map<Entity, number>()
  for (const { entity } of roots) counts.set(entity, (counts.get(entity) ?? 0) + 1)
  const reached = new Set<Entity>()
  for (const [start, count] of counts) {
    for (const entity of softReach(start.softCascades)) {
      if (reached.has(entity) || (entity === start ? count > 1 : counts.has(entity))) found.add(entity)
      reached.add(entity)
    }
  }
  return found
}

/** The steps, each before that of the rows which it is selected through, and with an object of the same delete. */
export function softSets(
  state: State,
  changed: readonly Tracked[],
  { toDelete }: Deletions,
  roots: readonly Tracked[],
  unloaded: readonly Unloaded[],
  needs: Needs,
): Map<UpdateSetStep, number> {
  const steps = new Map<UpdateSetStep, number>()
  if (unloaded.length === 0) return steps
  const filter = new RowFilter(state)
  const follow = (
    relation: Relation,
    of: RowSet,
    described: string,
    deletion: Unloaded['deletion'],
  ): void => {
    const { name, target, side } = relation
    const [tree, where] = [treesOf(target)[0]?.side.foreignKey, filter.of(target)]
    const set: ChildSet = {
      entity: target.name,
      via: namesOf(side.foreignKey!.columns),
      of,
      ...(tree && { tree: namesOf(tree.columns) }),
      ...(where && { where }),
    }
    const reason = `the ${name} of ${described}${tree ? ', with their descendants' : ''}`
    for (const next of onward(target)) follow(next, set, reason, deletion)
    if (target.softDelete === undefined) return
    const values: Record<string, PlanValue> = {
      [target.softDelete.name]: { $varve: 'now', deletion: deletion.number },
    }
    for (const column of target.onWrite) values[column.name] = column.onWrite!
    const reportKeys = (state.identities.get(target.index)?.size ?? 0) > 0
    steps.set({ kind: 'updateSet', entity: target.name, set, values, reason, reportKeys }, deletion.root)
  }
  const unsafe = contested(changed, roots)
  // A delete for good may take or move the rows that a set is selected through.
  const mayUseSets = !state.settings.loadCascades && toDelete.size === 0
  for (const { relation, owners, deletion } of unloaded) {
    const { entity, side } = relation
    const isSafe =
      mayUseSets && !owners.some(isKeyEdited) && [...softReach([relation])].every((each) => !unsafe.has(each))
    if (isSafe && fitsSets(relation)) {
      const keys = owners.toSorted((a, b) => compareCells(entity.key, a.stored!, b.stored!)).map(storedKey)
      follow(relation, { entity: entity.name, keys }, `each deleted ${entity.name}`, deletion)
    } else {
      for (const owner of owners) needs.members(side, owner, isTree(relation))
    }
  }
  return steps
}
