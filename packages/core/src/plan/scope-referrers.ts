// Rows of other scopes may refer to a row that a flush deletes, or whose key it changes. The session cannot see them,
// and neither its steps nor the database's ON DELETE and ON UPDATE may reach them. So the flush first looks for them.
import { VarveError } from '../errors.js'
import { type Column, type Entity, namesOf, type Side } from '../schema/model.js'
import { isHandedDown, isToPrimaryKey } from '../state/references.js'
import { lackingIn, scopeWhere } from '../state/scope.js'
import type { State } from '../state/state.js'
import type { KeyValues } from '../values/stored.js'
import {
  assigns,
  isGenerated,
  type PlanStep,
  type PlanValue,
  type ReferrerCheck,
  type RowSet,
  type UpdateRow,
} from './plan.js'
import { actsOnDelete, onDeleteOf } from './referential-actions.js'

type Action = 'delete' | 'update'

/** Each path along the database's cascades is a statement. */
const MOST_PATHS = 64

/** Whether rows of several scopes may rightly refer to one owner. */
function isShared({ owner, member }: Side): boolean {
  const own = namesOf(owner.scope)
  return member.scope.some(({ name }) => !own.includes(name))
}

/** Whether the foreign key itself keeps a member in the scope of its owner. */
function isPinned({ owner, member, foreignKey, references }: Side): boolean {
  return member.scope.every((column) => {
    const target = references[foreignKey!.columns.indexOf(column)]
    return target?.name === column.name && owner.scope.includes(target)
  })
}

/** Where the owner is not shared, only work outside any scope can have made such a link, and the database would act on it. */
function needsCheck(side: Side, action: Action): boolean {
  if (isShared(side)) return true
  if (side.foreignKey === undefined || isPinned(side)) return false
  return action === 'delete' ? actsOnDelete(side) : side.foreignKey.onUpdate !== 'no action'
}

/** Whether the database goes on to delete the members, or to change their keys. */
function spreads(side: Side, action: Action): boolean {
  if (side.foreignKey === undefined) return false
  if (action === 'delete') return onDeleteOf(side) === 'cascade'
  return side.foreignKey.onUpdate !== 'no action' && side.foreignKey.columns.some(isHandedDown)
}

/** The sides of an entity, and of all that the action spreads to from there. */
function sidesBelow(start: Entity, action: Action): Side[] {
  const entities = new Set([start])
  for (const { sides } of entities)
    for (const side of sides) if (spreads(side, action)) entities.add(side.member)
  return [...entities].flatMap(({ sides }) => sides)
}

/** For an update, the last item is the key that changes. */
type Subject = [Action, RowSet, (readonly Column[] | undefined)?]

/** The rows that a step deletes, replaces or gives new keys. */
function subjectsOf(step: PlanStep, entity: Entity): Subject[] {
  const byKeys = (
    action: Action,
    rows: readonly { key: readonly PlanValue[] }[],
    changed?: readonly Column[],
  ): Subject[] => {
    const keys = rows.map(({ key }) => key as KeyValues).filter((key) => !key.some(isGenerated))
    return keys.length === 0 ? [] : [[action, { entity: entity.name, keys }, changed]]
  }
  if (step.kind === 'deleteSet') return [['delete', step.set]]
  if (step.kind === 'delete') return byKeys('delete', step.rows)
  if (step.kind !== 'update') return []
  const changes = (columns: readonly Column[], { key, values, defaults }: UpdateRow): boolean =>
    defaults !== undefined ||
    columns.some(
      (column) => assigns(values, column.name) && values[column.name] !== key[entity.key.indexOf(column)],
    )
  return [entity.key, ...entity.referenced].flatMap((columns) =>
    byKeys(
      'update',
      step.rows.filter((row) => changes(columns, row)),
      columns,
    ),
  )
}

/** What must be checked just before a step, whose place in the plan is `at`. */
export function checksOfReferrers({ model, settings }: State, step: PlanStep, at: number): ReferrerCheck[] {
  const entity = model.entityNamed(step.entity)
  const checkOf = (side: Side, rows: RowSet, action: Action): ReferrerCheck => {
    const lacking = lackingIn(settings, side.member)
    return {
      kind: 'unreferenced',
      step: at,
      entity: side.owner.name,
      rows,
      side: side.id,
      where: lacking === undefined ? scopeWhere(settings, side.member)! : { [lacking.name]: [] },
      reason: `a ${side.owner.name} that ${action === 'delete' ? 'is deleted' : 'gets a new key'}`,
      ...(isShared(side) && { shared: true as const }),
    }
  }
  if (step.kind === 'unlinkSet') {
    const side = entity.sideNamed(step.side)
    return isShared(side) ? [checkOf(side, step.owners, 'delete')] : []
  }
  if (entity.sides.length === 0) return []
  const checks: ReferrerCheck[] = []
  for (const [action, start, changed] of subjectsOf(step, entity)) {
    const paths = [{ owner: entity, rows: start, passed: [] as Side[], tree: undefined as Side | undefined }]
    for (const { owner, rows, passed, tree } of paths) {
      for (const side of owner.sides) {
        if (rows === start && changed !== undefined && side.references !== changed) continue
        if (needsCheck(side, action)) checks.push(checkOf(side, rows, action))
        if (!spreads(side, action) || side === tree) continue
        const { member, foreignKey } = side
        const below = sidesBelow(member, action).filter((each) => needsCheck(each, action))
        if (below.length === 0) continue
        if (passed.includes(side) || paths.length >= MOST_PATHS) {
          const shared = below.find(isShared)
          if (shared !== undefined) throw tooFar(entity, shared)
          continue
        }
        const loop = member.selfLinks.find((link) => spreads(link.side, action) && isToPrimaryKey(link))
        const members = { entity: member.name, via: namesOf(foreignKey!.columns), of: rows }
        paths.push({
          owner: member,
          rows: loop === undefined ? members : { ...members, tree: namesOf(loop.columns) },
          passed: [...passed, side],
          tree: loop?.side,
        })
      }
    }
  }
  return checks
}

function tooFar({ name }: Entity, { owner, member }: Side): VarveError {
  const message = `The database's cascade from ${name} reaches ${owner.name} in a ring or by over ${MOST_PATHS} paths, and a ${member.name} of another scope may refer to those rows. Give ${owner.name} a scope, or use a session with { scope: 'all' }.`
  return new VarveError('unsupported', message, { entity: name })
}
