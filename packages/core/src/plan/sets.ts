// A delete that reaches rows which were never loaded is planned over sets, where that gives the same result as
// loading them would. Where it might not, the rows are asked for.
import { compareCells } from '../schema/keys.js'
import { type Entity, type ForeignKey, namesOf, type Relation, type Side } from '../schema/model.js'
import { membersOf } from '../state/members.js'
import { isToPrimaryKey } from '../state/references.js'
import { RowFilter } from '../state/row-filter.js'
import { objectAt, type State } from '../state/state.js'
import { hasEdits, isInSession, isLinkEdited, parentIn, type Tracked } from '../state/tracked.js'
import type { KeyValues } from '../values/stored.js'
import { type Deletions, freesTakenValue } from './deletions.js'
import { type RowWrite, SetWrite } from './graph.js'
import { joinStepBase } from './joins.js'
import type { ChildSet, PlanStep, RowSet } from './plan.js'
import { touchesOthers, touchesOthersBelow } from './referential-actions.js'
import { currentKey } from './row-step.js'
import type { Tables } from './tables.js'

/** Each path through the schema is a statement. Past this many, loading is the cheaper way. */
export const MOST_PATHS = 64

export function isTree({ entity, target, cascade, side }: Relation): boolean {
  return entity === target && cascade.delete && side.foreignKey !== undefined
}

/** The relations that a delete of unloaded rows of this entity must act on. */
function onward(entity: Entity): Relation[] {
  return entity.relations.filter(
    (relation) => relation.kind !== 'belongsTo' && !relation.passiveDeletes && !isTree(relation),
  )
}

/** Whether a partial unique constraint tests a column of the link. */
function decidesCoverage({ child, columns }: ForeignKey): boolean {
  return child.uniques.some(({ where }) => where.some(({ column }) => columns.includes(column)))
}

/** The entities that lose rows if the relation is followed over sets. Undefined if sets cannot express that. */
function emptiedBy(start: Relation): Set<Entity> | undefined {
  const emptied = new Set<Entity>()
  const paths = [start]
  for (const relation of paths) {
    const { target } = relation
    // What becomes of such a member depends on its subtype.
    const { narrowed, foreignKey } = relation.side
    const mayBeRequired = !relation.cascade.delete && foreignKey?.columns.some(({ subtypes }) => subtypes)
    if (mayBeRequired || narrowed.includes(relation)) return undefined
    const cleared = relation.cascade.delete ? undefined : relation.side.foreignKey
    // A step over a set can write only NULL, and cannot say which values its rows take or give up.
    if (cleared !== undefined && (target.onWrite.length > 0 || decidesCoverage(cleared))) return undefined
    if (relation.side.foreignKey && touchesOthers(relation.side.foreignKey)) return undefined
    // It finds its rows by their parents' primary keys, and cannot hand a NULL down.
    if (
      relation.side.references !== relation.entity.key ||
      cleared?.cleared.some(({ isReferenced }) => isReferenced)
    )
      return undefined
    if (!relation.cascade.delete) continue
    const loops = target.selfLinks
    // Descendants are reached over their own link, and may have other parents over the one that was followed.
    if (loops.some(touchesOthers)) return undefined
    const isPlain =
      loops.length === 0 ||
      (loops.length === 1 && loops[0]!.side.relation?.cascade.delete === true && isToPrimaryKey(loops[0]!))
    const goesUp = target.relations.some(({ kind, cascade }) => kind === 'belongsTo' && cascade.delete)
    if (relation.side.end !== undefined || target.inCycle || !isPlain || goesUp || paths.length > MOST_PATHS)
      return undefined
    emptied.add(target)
    paths.push(...onward(target))
  }
  return emptied
}

/** The relations among `deletions.unloaded` whose members must be loaded. */
export function relationsToLoad(state: State, changed: readonly Tracked[], deletions: Deletions): Relation[] {
  if (deletions.unloaded.size === 0 || state.settings.loadCascades) return [...deletions.unloaded.keys()]
  // An edit in or into these tables may depend on which of their rows go.
  const edited = new Set<Entity>()
  for (const object of changed) {
    if (!isInSession(object) || !hasEdits(object)) continue
    if (!deletions.toDelete.has(object.slot)) edited.add(object.entity)
    for (const foreignKey of object.entity.foreignKeys) {
      if (isLinkEdited(object, foreignKey) && !deletions.toDelete.has(object.slot))
        edited.add(foreignKey.parent)
    }
  }
  // A child that cannot do without its parent may yet go with another one.
  for (const { child, foreignKey } of deletions.released)
    if (foreignKey.required && !deletions.toDelete.has(child)) edited.add(foreignKey.child)
  const toDelete = new Map<Entity, Tracked[]>()
  for (const slot of deletions.toDelete.keys()) {
    const object = objectAt(state, slot)
    if (object.entity.selfLinks.length > 0 && toDelete.get(object.entity)?.push(object) === undefined)
      toDelete.set(object.entity, [object])
  }
  return [...deletions.unloaded].flatMap(([relation, owners]) => {
    const emptied = emptiedBy(relation)
    const isSafe = (entity: Entity): boolean =>
      !edited.has(entity) &&
      !(
        state.model.hasTouches &&
        entity.relations.some((each) => each.passiveDeletes === true && touchesOthersBelow(each.side))
      ) &&
      !entity.relations.some((each) => each.passiveDeletes && freesTakenValue(deletions, each)) &&
      (!toDelete.has(entity) ||
        (isTree(relation) &&
          entity === relation.entity &&
          areApart(state, deletions, relation, owners, toDelete.get(entity)!)))
    return emptied !== undefined && [...emptied].every(isSafe) ? [] : [relation]
  })
}

/** Whether no deleted row of a tree can be among the unloaded descendants of another. */
function areApart(
  state: State,
  deletions: Deletions,
  { side }: Relation,
  owners: readonly Tracked[],
  toDelete: readonly Tracked[],
): boolean {
  const foreignKey = side.foreignKey!
  if (toDelete.length === 1) return true
  if (toDelete.some((object) => isLinkEdited(object, foreignKey))) return false
  const tops = new Set(
    toDelete
      .map((object) => parentIn(object.stored, foreignKey))
      .filter((parent) => parent === undefined || !deletions.toDelete.has(parent)),
  )
  return (
    tops.size === 1 &&
    owners.every((owner) =>
      membersOf(state, owner, side, true).every(({ slot }) => !deletions.toDelete.has(slot)),
    )
  )
}

/** Whether a set of this side's owners takes care of the members, rather than leave them to the database. */
export function isFollowed({ relation }: Side): boolean {
  return relation !== undefined && (!relation.passiveDeletes || isTree(relation))
}

/** The sets from the one that starts at deleted rows down to this one. */
export function pathOf(set: SetWrite): SetWrite[] {
  return set.owners instanceof SetWrite ? [...pathOf(set.owners), set] : [set]
}

/** Every set of the flush, each after those that select through it. */
export function setsOf(tables: Tables, { unloaded, unjoined }: Deletions): SetWrite[] {
  const sets: SetWrite[] = []
  const follow = (relation: Relation, owners: SetWrite | RowWrite[], described: string): SetWrite => {
    const { name, target, cascade, side } = relation
    const hasDescendants = cascade.delete && side.end === undefined && target.selfLinks.length > 0
    const set = new SetWrite(
      relation,
      owners,
      `the ${name} of ${described}${hasDescendants ? ', with their descendants' : ''}`,
    )
    if (set.kind === 'deleteSet') for (const next of onward(target)) follow(next, set, set.reason)
    sets.push(set)
    return set
  }
  if (unloaded.size + unjoined.size === 0) return sets
  for (const relation of tables.state.model.entities.flatMap(({ relations }) => relations)) {
    const { kind, entity, side } = relation
    const owners = kind === 'manyToMany' ? unjoined.get(side.end!) : unloaded.get(relation)
    const rows = owners
      ?.toSorted((a, b) => compareCells(entity.key, a.stored!, b.stored!))
      .map(({ slot }) => tables.find(slot)!)
    if (rows !== undefined) tables.sets.push(follow(relation, rows, `each deleted ${entity.name}`))
  }
  return sets
}

export function setStep(tables: Tables, write: SetWrite): PlanStep {
  const ownersOf = ({ owners, relation }: SetWrite): RowSet =>
    owners instanceof SetWrite
      ? membersIn(owners)
      : { entity: relation.entity.name, keys: owners.map((row) => currentKey(tables, row) as KeyValues) }
  const membersIn = (set: SetWrite): ChildSet => {
    const { target, side } = set.relation
    const tree = set.kind === 'deleteSet' ? target.selfLinks[0] : undefined
    const [via, where] = [
      namesOf(side.foreignKey!.columns),
      new RowFilter(tables.state).of(target, { withDeleted: true }),
    ]
    const members = { entity: target.name, via, of: ownersOf(set), ...(where && { where }) }
    return tree === undefined ? members : { ...members, tree: namesOf(tree.columns) }
  }
  const { kind, reason, relation } = write
  const { target, side } = relation
  if (kind === 'unlinkSet') return { kind, ...joinStepBase(side.end!), owners: ownersOf(write), reason }
  const deletes = tables.byEntity.get(target)?.filter(({ goal }) => goal === undefined).length ?? 0
  const reportKeys = (tables.state.identities.get(target.index)?.size ?? 0) > deletes
  const [entity, set] = [target.name, membersIn(write)]
  if (kind === 'deleteSet') return { kind, entity, set, reason, reportKeys }
  const { cleared, columns } = side.foreignKey!
  return {
    kind,
    entity,
    set,
    attributes: namesOf(cleared.length > 0 ? cleared : columns),
    reason,
    reportKeys,
  }
}
