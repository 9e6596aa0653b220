// Keeps a plan within the scope of its session. It looks only at the finished steps, so it holds however they came
// about, and takes nothing on trust that the session believes of a row.
import { VarveError } from '../errors.js'
import { softReach } from '../schema/compile-soft-delete.js'
import { identityOfKey } from '../schema/keys.js'
import { type Column, type Entity, type ForeignKey, namesOf } from '../schema/model.js'
import { byCurrentKey, storedKey } from '../state/identity.js'
import { currentParent, isReferenceEdited } from '../state/references.js'
import { describeObject, detailsOf } from '../state/refs.js'
import { isOwnValue, mayBeOwnValue, scopeIn, scopeWhere } from '../state/scope.js'
import { objectAt, type State } from '../state/state.js'
import { isKeyEdited, type Tracked } from '../state/tracked.js'
import { isAtomic } from '../values/atomic.js'
import type { Identity, KeyValues } from '../values/stored.js'
import {
  assigns,
  type InsertRow,
  isGenerated,
  type Plan,
  type PlanStep,
  type PlanValue,
  type PresenceCheck,
  type RowSet,
  type UpdateRow,
} from './plan.js'
import { finalValue } from './row-writes.js'
import { checksOfReferrers } from './scope-referrers.js'
import { checkWholeReferences, withWholeReferences } from './whole-references.js'

/** `slots` has, for each step, the object of each of its rows. Throws if a step would write outside the scope. */
export function planInScope(
  state: State,
  steps: readonly PlanStep[],
  slots: readonly (readonly number[])[],
): Plan {
  if (!state.model.isScoped || state.settings.scope === 'all') return { steps }
  const references = new References(state)
  const limited = steps.map((step, at) => limit(state, step, slots[at]!, references))
  for (const step of steps) {
    // The DELETE of a root proves it to be the session's own, unless that may find no row.
    const root = 'rows' in step ? undefined : rootOf('set' in step ? step.set : step.owners)
    if (
      root &&
      steps.some(
        (other) => other.kind === 'delete' && other.entity === root.entity && other.certain === false,
      )
    )
      for (const key of root.keys)
        references.add(state.model.entityNamed(root.entity), key, `the deleted ${root.entity}`)
  }
  const checks = [
    ...references.checks(),
    ...limited.flatMap((step, at) => checksOfReferrers(state, step, at)),
  ]
  return checks.length === 0 ? { steps: limited } : { steps: limited, checks }
}

/** A soft delete or a restore must take all of its cascade, and this session sees only its own part of a shared row's. */
export function checkSoftCascade({ settings }: State, start: Entity): void {
  if (settings.scope === 'all') return
  for (const owner of new Set([start, ...softReach(start.softCascades)])) {
    const own = namesOf(owner.scope)
    const shared = owner.softCascades.find(({ target }) =>
      target.scope.some(({ name }) => !own.includes(name)),
    )
    if (shared === undefined) continue
    const message = `A soft delete of ${start.name}, and its restore, follow ${owner.name}.${shared.name} to the rows of every scope. Use a session with { scope: 'all' }.`
    throw new VarveError('out-of-scope', message, { entity: owner.name, attribute: shared.name })
  }
}

function rootOf(set: RowSet): Extract<RowSet, { keys: unknown }> {
  return 'keys' in set ? set : rootOf(set.of)
}

function limit(state: State, step: PlanStep, slots: readonly number[], references: References): PlanStep {
  const entity = state.model.entityNamed(step.entity)
  const withWhere = (): PlanStep => {
    const where = scopeWhere(state.settings, entity)
    return where === undefined
      ? step
      : ({ ...step, where: { ...('where' in step && step.where), ...where } } as PlanStep)
  }
  switch (step.kind) {
    case 'insert':
    case 'upsert':
    case 'update': {
      const foreignKeys = entity.foreignKeys.filter(({ parent }) => parent.scope.length > 0)
      const composite = foreignKeys.filter(({ columns }) => columns.length > 1)
      const rows = step.rows.map((planned, at) => {
        const object = objectAt(state, slots[at]!)
        if (step.kind === 'upsert') checkWholeReferences(object, step, step.rows[at]!, composite)
        const row = step.kind === 'update' ? withWholeReferences(object, step.rows[at]!, composite) : planned
        if (object.state === 'stub' && !('referred' in row)) checkTouched(state, object, row.reason)
        checkValues(state, object, row, step.kind !== 'update')
        for (const foreignKey of foreignKeys)
          references.addWritten(object, row, foreignKey, step.kind !== 'update')
        return row
      })
      return step.kind === 'insert' ? step : ({ ...withWhere(), rows } as PlanStep)
    }
    case 'delete':
      return withWhere()
    case 'link':
    case 'unlink': {
      const [{ member }, isRemoval] = [entity.sideNamed(step.side), step.kind === 'unlink']
      for (const { key, otherKey } of step.rows) {
        references.add(entity, key, `a link in ${step.table}`, { isStored: isRemoval })
        references.add(member, otherKey, `a link in ${step.table}`, { isStored: isRemoval })
      }
      return step
    }
    case 'clearSet': {
      const attribute = entity.scope.find(({ name }) => step.attributes.includes(name))?.name
      if (attribute === undefined) return step
      const message = `Clearing ${entity.name}.${attribute} of ${step.reason} would take them out of the scope of this session. Cascade the delete to them, or use a session with { scope: 'all' }.`
      throw new VarveError('out-of-scope', message, { entity: entity.name, attribute })
    }
    case 'deleteSet':
    case 'updateSet':
    case 'unlinkSet':
      return step
  }
}

/** A shared row may have its parent in another scope. Reading again would not help, so this is no `stale-data`. */
function checkTouched(state: State, { entity, stored }: Tracked, reason: string): void {
  if (scopeIn(state.settings, entity).every((own) => mayBeOwnValue(own, stored![own[0].index]))) return
  const message = `A ${entity.name} outside the scope of this session would be ${reason}. Use a session with { scope: 'all' }.`
  throw new VarveError('out-of-scope', message, { entity: entity.name })
}

function checkValues(state: State, object: Tracked, { values }: InsertRow | UpdateRow, isNew: boolean): void {
  for (const own of scopeIn(state.settings, object.entity)) {
    const [{ name, index }] = own
    const value = values[name]
    if (isOwnValue(own, value) || (!isNew && (!assigns(values, name) || value === object.stored?.[index])))
      continue
    const message = `${describeObject(object)} would get another ${name} than the scope of this session has. A link may have given it that: link it only to rows of this scope.`
    throw new VarveError('out-of-scope', message, detailsOf(object, name))
  }
}

/** The rows of scoped entities that a plan names, and that only the database can prove to be in the scope. */
class References {
  readonly #byKey = new Map<
    readonly Column[],
    { entity: Entity; keys: Map<Identity, KeyValues>; by: Set<string>; isDeferred: boolean }
  >()

  constructor(private readonly state: State) {}

  /** The parent that a written row has over a foreign key, if the statement sets that. */
  addWritten(object: Tracked, row: InsertRow | UpdateRow, foreignKey: ForeignKey, isNew: boolean): void {
    const { columns, parent, child, toParent, deferred } = foreignKey
    const isWritten = ({ name }: Column): boolean => assigns(row.values, name)
    const isReset = ({ name }: Column): boolean => 'defaults' in row && row.defaults?.includes(name) === true
    if (!isNew && !columns.some((column) => isWritten(column) || isReset(column))) return
    const key = columns.map((column) => {
      if (isWritten(column)) return row.values[column.name]
      return isNew || isReset(column) ? undefined : finalValue(this.state, object, column)
    })
    if (key.includes(null)) return
    const unknown = columns.find(
      (_, at) => key[at] === undefined || (isAtomic(key[at]) && !isGenerated(key[at])),
    )
    if (unknown === undefined)
      return this.add(parent, key as PlanValue[], `${child.name}.${toParent?.name ?? columns[0]!.name}`, {
        isDeferred: deferred,
        foreignKey,
      })
    const message = `${describeObject(object)} leaves its ${unknown.name} to the database, so its ${parent.name} may be outside the scope of this session. Give it a value.`
    throw new VarveError('out-of-scope', message, detailsOf(object, unknown.name))
  }

  /** The key is the one that the row has after the flush, or with `isStored` before it. */
  add(
    entity: Entity,
    given: readonly PlanValue[],
    by: string,
    { isStored = false, isDeferred = false, foreignKey = undefined as ForeignKey | undefined } = {},
  ): void {
    const { state } = this
    const scope = scopeIn(state.settings, entity)
    const columns = foreignKey?.references ?? entity.key
    if (given.some(isGenerated) || scope.every((own) => isOwnValue(own, given[columns.indexOf(own[0])])))
      return
    const identity = identityOfKey(columns, given as KeyValues)
    const object = isStored
      ? undefined
      : foreignKey === undefined
        ? byCurrentKey(state, entity, identity)
        : currentParent(state, foreignKey, identity)
    if (object?.state === 'pending') return
    const isEdited =
      object !== undefined && (foreignKey ? isReferenceEdited(object, foreignKey) : isKeyEdited(object))
    // Its own UPDATE proves a row to be in the scope, and it may have had no value before.
    if (isEdited && columns !== entity.key) return
    const key = isEdited ? storedKey(object) : (given as KeyValues)
    let named = this.#byKey.get(columns)
    if (named === undefined)
      this.#byKey.set(columns, (named = { entity, keys: new Map(), by: new Set(), isDeferred }))
    named.keys.set(identityOfKey(columns, key), key)
    named.by.add(by)
    named.isDeferred ||= isDeferred
  }

  /** In the order of tables and keys, as all locks are taken. */
  checks(): PresenceCheck[] {
    return [...this.#byKey]
      .sort(([, a], [, b]) => a.entity.index - b.entity.index)
      .map(([columns, { entity, keys, by, isDeferred }]) => ({
        kind: 'present',
        step: 0,
        entity: entity.name,
        ...(columns !== entity.key && { by: namesOf(columns) }),
        keys: [...keys.values()].sort((a, b) =>
          columns.reduce((order, { codec }, at) => order || codec.compare(a[at]!, b[at]!), 0),
        ),
        where: scopeWhere(this.state.settings, entity)!,
        reason: `named by ${[...by].join(' and ')}`,
        ...(isDeferred && { deferred: true as const }),
      }))
  }
}
