// A delete that reaches rows which were never loaded is planned over sets, where that gives the same result as
// loading them would. Where it might not, the rows are asked for.
import { type Entity, type ForeignKey, namesOf, type Relation, selfLinks } from '../schema/model.js'
import { compareCells, storedKey } from '../state/identity.js'
import { membersOf } from '../state/members.js'
import { objectAt, type State } from '../state/state.js'
import { hasEdits, isInSession, isLinkEdited, parentIn, type Tracked } from '../state/tracked.js'
import { type Fate, freesTakenValue } from './fate.js'
import { joinStepBase, type JoinWrites } from './joins.js'
import type { ChildSet, RowSet } from './plan.js'
import type { Group, Schedule } from './schedule.js'

/** Each path through the schema is a statement. Past this many, loading is the cheaper way. */
const MOST_PATHS = 64

export function isTree({ entity, target, cascade, side }: Relation): boolean {
  return entity === target && cascade.delete && side.foreignKey !== undefined
}

/** The relations that a delete of unloaded rows of this entity must act on. */
function onward(entity: Entity): Relation[] {
  return entity.relations.filter(
    (relation) => relation.kind !== 'belongsTo' && !relation.passiveDeletes && !isTree(relation),
  )
}

/** The entities that lose rows if the relation is followed over sets. Undefined if sets cannot express that. */
function emptiedBy(start: Relation): Set<Entity> | undefined {
  const emptied = new Set<Entity>()
  const paths = [start]
  for (const relation of paths) {
    if (!relation.cascade.delete) continue
    const { target } = relation
    const loops = selfLinks(target)
    const isPlain =
      loops.length === 0 || (loops.length === 1 && loops[0]!.side.relation?.cascade.delete === true)
    const goesUp = target.relations.some(({ kind, cascade }) => kind === 'belongsTo' && cascade.delete)
    if (relation.side.end !== undefined || target.inCycle || !isPlain || goesUp || paths.length > MOST_PATHS)
      return undefined
    emptied.add(target)
    paths.push(...onward(target))
  }
  return emptied
}

/** The relations among `fate.unloaded` whose members must be loaded. */
export function relationsToLoad(state: State, changed: readonly Tracked[], fate: Fate): Relation[] {
  if (fate.unloaded.size === 0 || state.settings.loadCascades) return [...fate.unloaded.keys()]
  // An edit in or into these tables may depend on which of their rows go.
  const edited = new Set<Entity>()
  for (const object of changed) {
    if (!isInSession(object) || !hasEdits(object)) continue
    if (!fate.doomed.has(object.slot)) edited.add(object.entity)
    for (const foreignKey of object.entity.foreignKeys) {
      if (isLinkEdited(object, foreignKey) && !fate.doomed.has(object.slot)) edited.add(foreignKey.parent)
    }
  }
  const doomed = new Map<Entity, Tracked[]>()
  for (const slot of fate.doomed.keys()) {
    const object = objectAt(state, slot)
    if (selfLinks(object.entity).length > 0 && doomed.get(object.entity)?.push(object) === undefined)
      doomed.set(object.entity, [object])
  }
  return [...fate.unloaded].flatMap(([relation, owners]) => {
    const emptied = emptiedBy(relation)
    const isSafe = (entity: Entity): boolean =>
      !edited.has(entity) &&
      !entity.relations.some((each) => each.passiveDeletes && freesTakenValue(fate, each)) &&
      (!doomed.has(entity) ||
        (isTree(relation) &&
          entity === relation.entity &&
          areApart(state, fate, relation, owners, doomed.get(entity)!)))
    return emptied !== undefined && [...emptied].every(isSafe) ? [] : [relation]
  })
}

/** Whether no doomed row of a tree can be among the unloaded descendants of another. */
function areApart(
  state: State,
  fate: Fate,
  { side }: Relation,
  owners: readonly Tracked[],
  doomed: readonly Tracked[],
): boolean {
  const foreignKey = side.foreignKey!
  if (doomed.length === 1) return true
  if (doomed.some((object) => isLinkEdited(object, foreignKey))) return false
  const tops = new Set(
    doomed
      .map((object) => parentIn(object.stored, foreignKey))
      .filter((parent) => parent === undefined || !fate.doomed.has(parent)),
  )
  return (
    tops.size === 1 &&
    owners.every((owner) => membersOf(state, owner, side).every(({ slot }) => !fate.doomed.has(slot)))
  )
}

export function planSets(state: State, schedule: Schedule, fate: Fate, joins: JoinWrites): void {
  if (fate.unloaded.size === 0) return
  const doomedCounts = new Map<Entity, number>()
  for (const slot of fate.doomed.keys()) {
    const { entity, stored } = objectAt(state, slot)
    if (stored !== undefined) doomedCounts.set(entity, (doomedCounts.get(entity) ?? 0) + 1)
  }
  const holdsOthers = (entity: Entity): boolean =>
    (state.identities.get(entity.index)?.size ?? 0) > (doomedCounts.get(entity) ?? 0)
  const deletes: [Entity, Group][] = []
  const clears: [ForeignKey, Group][] = []
  /** The groups that must finish before rows of the entity are deleted. */
  const prerequisites: [Entity, Group][] = []

  const follow = (relation: Relation, owners: RowSet, described: string): void => {
    const { target, side } = relation
    const { foreignKey, end } = side
    const reason = `the ${relation.name} of ${described}`
    let group: Group
    if (foreignKey === undefined) {
      group = schedule.addStep({ kind: 'unlinkSet', ...joinStepBase(end!), owners, reason }, relation.entity)
      group.after.push(...(joins.groups.get(end!.join) ?? []))
      schedule.groupOf('delete', target).after.push(group)
    } else if (relation.cascade.delete) {
      const tree = selfLinks(target)[0]
      const set: ChildSet = {
        entity: target.name,
        via: namesOf(foreignKey.columns),
        of: owners,
        ...(tree && { tree: namesOf(tree.columns) }),
      }
      const whole = tree === undefined ? reason : `${reason}, with their descendants`
      group = schedule.addStep(
        { kind: 'deleteSet', entity: target.name, set, reason: whole, reportKeys: holdsOthers(target) },
        target,
      )
      deletes.push([target, group])
      for (const { passiveDeletes, side } of target.relations)
        if (passiveDeletes && side.foreignKey) fate.passive.add(side.foreignKey)
      for (const next of onward(target)) follow(next, set, whole)
    } else {
      const set = { entity: target.name, via: namesOf(foreignKey.columns), of: owners }
      const attributes = namesOf(foreignKey.cleared.length > 0 ? foreignKey.cleared : foreignKey.columns)
      group = schedule.addStep(
        { kind: 'clearSet', entity: target.name, set, attributes, reason, reportKeys: holdsOthers(target) },
        target,
      )
      clears.push([foreignKey, group])
    }
    prerequisites.push([relation.entity, group])
  }
  for (const relation of state.model.entities.flatMap(({ relations }) => relations)) {
    const owners = fate.unloaded
      .get(relation)
      ?.toSorted((a, b) => compareCells(relation.entity.key, a.stored!, b.stored!))
    if (owners !== undefined)
      follow(
        relation,
        { entity: relation.entity.name, keys: owners.map(storedKey) },
        `each deleted ${relation.entity.name}`,
      )
  }

  const setsOn = (entity: Entity): Group[] =>
    deletes.flatMap(([each, group]) => (each === entity ? [group] : []))
  for (const [entity, group] of prerequisites) {
    const isOwnSet = setsOn(entity).includes(group)
    for (const later of [schedule.groupOf('delete', entity), ...(isOwnSet ? [] : setsOn(entity))])
      later.after.push(group)
  }
  for (const [entity, group] of deletes) {
    // Rows are deleted one by one first, while their count and their versions can still be checked.
    const referrers = entity.sides.flatMap(({ foreignKey }) => foreignKey?.child ?? [])
    for (const other of new Set([entity, ...referrers])) {
      if (other !== entity || selfLinks(entity).length === 0)
        group.after.push(schedule.groupOf('delete', other))
      if (other !== entity) group.after.push(...setsOn(other))
    }
  }
  for (const [{ child, required }, group] of clears) {
    group.after.push(schedule.groupOf('insert', child), schedule.groupOf('update', child))
    if (required || child.version !== undefined)
      group.after.push(schedule.groupOf('delete', child), ...setsOn(child))
  }
}
