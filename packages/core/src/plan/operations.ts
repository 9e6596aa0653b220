// One operation for each row to write: the diff of an object against its row.
import { keepSpecimen } from '../collections/specimens.js'
import { VarveError } from '../errors.js'
import { cascadesOnUpdate, type Column, type ForeignKey, type Unique } from '../schema/model.js'
import { storedKey } from '../state/identity.js'
import { describeObject, detailsOf, refOf } from '../state/refs.js'
import { objectAt, type State } from '../state/state.js'
import { isColumnEdited, isKeyEdited, isLinkEdited, parentIn, type Tracked } from '../state/tracked.js'
import { addStored } from '../values/atomic.js'
import type { Stored } from '../values/stored.js'
import type { Generated, PlanValue } from './plan.js'

export type Verb = 'insert' | 'update' | 'delete'

export class Operation {
  /** How many edges that are not cut yet lead to it. */
  waiting = 0
  edges: Edge[] | undefined = undefined
  isDone = false
  version: Stored | undefined = undefined
  key: (Stored | Generated)[] = NO_KEY

  constructor(
    readonly verb: Verb,
    readonly object: Tracked,
    readonly reason: string,
    readonly values: Record<string, PlanValue>,
  ) {}
}

const NO_KEY: never[] = []

keepSpecimen(new Operation('insert', {} as Tracked, '', {}))

/** `from` must be written before `to`. */
export type Edge = {
  readonly from: Operation
  readonly to: Operation
  /** The two may also be in one statement, in this order. */
  readonly isWeak: boolean
  isCut: boolean
} & (
  | {
      /** With `reference`, `to` is a child that points at `from`. With `release`, `from` is one that stops pointing at `to`. */
      readonly kind: 'reference' | 'release'
      readonly cause: ForeignKey
    }
  /** `from` gives up a value that `to` takes. */
  | { readonly kind: 'unique'; readonly cause: Unique }
  /** No way around it. */
  | { readonly kind: 'sequence'; readonly cause: undefined }
)

/** The value of a column once the flush is done, as a symbol if the database has yet to give it. */
export function finalValue(state: State, object: Tracked, column: Column): PlanValue | undefined {
  let holder = object
  let at = column
  // Keys that are taken from each other in a ring have no value at all.
  for (let steps = 0; steps <= state.slotCount; steps++) {
    const cell = holder.values[at.index]
    if (cell !== undefined) return cell
    const foreignKey = linkThrough(holder, at)
    if (foreignKey === undefined)
      return at.databaseDefault ? { $varve: 'generated', ref: refOf(holder), attribute: at.name } : undefined
    holder = objectAt(state, parentIn(holder.values, foreignKey)!)
    at = foreignKey.parent.key[foreignKey.columns.indexOf(at)]!
  }
  return undefined
}

/** A link to a parent that the column is a part of. */
function linkThrough({ values }: Tracked, { foreignKeys }: Column): ForeignKey | undefined {
  for (let at = 0; at < foreignKeys.length; at++)
    if (parentIn(values, foreignKeys[at]!) !== undefined) return foreignKeys[at]
  return undefined
}

export function finalKey(state: State, object: Tracked): (Stored | Generated)[] {
  return object.entity.key.map((column) => finalValue(state, object, column) as Stored | Generated)
}

export function transientReference(
  object: Tracked,
  target: Tracked,
  attribute: string | undefined,
): VarveError {
  const message = `${describeObject(object)} refers to ${describeObject(target)}, which is transient and would not be inserted. Add it to the session, or unlink it.`
  return new VarveError('transient-reference', message, detailsOf(object, attribute))
}

function checkLink(state: State, object: Tracked, foreignKey: ForeignKey, reason: string): void {
  const attribute = foreignKey.toParent?.name ?? foreignKey.columns[0]!.name
  const parent = parentIn(object.values, foreignKey)
  if (parent !== undefined) {
    if (objectAt(state, parent).state === 'transient')
      throw transientReference(object, objectAt(state, parent), attribute)
  } else if (foreignKey.required && object.values[foreignKey.cell] === null) {
    throw noValue(object, foreignKey.columns[0]!, reason)
  }
}

function noValue(object: Tracked, column: Column, reason: string): VarveError {
  const foreignKey = column.foreignKeys[0]
  const name = `${object.entity.name}.${column.name}`
  const owner = foreignKey?.side.relation
  const cascade =
    owner === undefined || object.stored === undefined
      ? ''
      : `, delete it, or give ${owner.entity.name}.${owner.name} the cascades ['all', 'delete-orphan']`
  const fix =
    foreignKey === undefined
      ? 'Give it a value.'
      : `Link it to its ${foreignKey.parent.name}${cascade}.${object.stored === undefined ? ' A new parent has no key until the flush, so give the relation, not the key.' : ''}`
  const message = `${describeObject(object)} (${reason}) would have no ${name}, which is not nullable. ${fix}`
  return new VarveError('not-null-violation', message, detailsOf(object, column.name))
}

function valueToWrite(state: State, object: Tracked, column: Column, reason: string): PlanValue {
  const value = object.values[column.index] ?? finalValue(state, object, column)
  if (value === undefined || (value === null && !column.nullable)) throw noValue(object, column, reason)
  return value
}

export function insertOf(state: State, object: Tracked): Operation {
  const reason = 'added'
  const values: Record<string, PlanValue> = {}
  for (const foreignKey of object.entity.foreignKeys) checkLink(state, object, foreignKey, reason)
  for (const column of object.entity.columns) {
    const isLeftOut =
      object.values[column.index] === undefined &&
      column.databaseDefault &&
      linkThrough(object, column) === undefined
    if (!isLeftOut && !column.readOnly) values[column.name] = valueToWrite(state, object, column, reason)
  }
  return new Operation('insert', object, reason, values)
}

/** The row follows its parent's new key by the database's ON UPDATE CASCADE, once the parent is written. */
export function followsByCascade(state: State, object: Tracked, foreignKey: ForeignKey): boolean {
  const parent = parentIn(object.stored, foreignKey)
  return (
    parent !== undefined &&
    parent === object.values[foreignKey.cell] &&
    cascadesOnUpdate(foreignKey) &&
    isKeyEdited(objectAt(state, parent))
  )
}

/** Undefined when the edits cancel out. */
export function updateOf(
  state: State,
  object: Tracked,
  givenReason: string | undefined,
): Operation | undefined {
  const { entity } = object
  let reason = givenReason ?? 'changed'
  let rewritten: readonly Column[] | undefined
  let cascaded: readonly Column[] | undefined
  for (const foreignKey of entity.foreignKeys) {
    const slot = parentIn(object.values, foreignKey)
    const parent = slot === undefined ? undefined : objectAt(state, slot)
    if (isLinkEdited(object, foreignKey)) {
      reason =
        givenReason ??
        (parent === undefined
          ? `unlinked from its ${foreignKey.parent.name}`
          : `linked to ${describeObject(parent)}`)
      checkLink(state, object, foreignKey, reason)
      // The new parent may take over the key of the old one, and then the link is written though it looks the same.
      if (parent?.state === 'pending') rewritten = [...(rewritten ?? []), ...foreignKey.columns]
    } else if (parent !== undefined && isKeyEdited(parent)) {
      reason = givenReason ?? `follows the new key of ${describeObject(parent)}`
      if (followsByCascade(state, object, foreignKey)) cascaded = [...(cascaded ?? []), ...foreignKey.columns]
    }
  }
  let values: Record<string, PlanValue> | undefined
  for (const column of entity.columns) {
    if (column.readOnly || !(isColumnEdited(object, column) || rewritten?.includes(column))) continue
    ;(values ??= {})[column.name] = valueToWrite(state, object, column, reason)
  }
  if (values === undefined) return undefined
  const operation = matching(new Operation('update', object, reason, values))
  if (cascaded !== undefined)
    operation.key = entity.key.map((column, at) =>
      cascaded.includes(column) ? (object.values[column.index] as Stored) : operation.key[at]!,
    )
  const { version } = entity
  if (version?.readOnly === false)
    values[version.name] = addStored(version, operation.version!, version.codec.revive(1))
  return operation
}

export function deleteOf(object: Tracked, reason: string): Operation {
  return matching(new Operation('delete', object, reason, {}))
}

/**
 * For a row whose version the database maintains: a write to its children may change that version by a trigger.
 * This takes the check from the delete and makes it first, by an update that changes nothing and locks the row.
 */
export function versionCheckBefore(deletion: Operation): Operation | undefined {
  const { object } = deletion
  const writable = object.entity.columns.filter(
    (each) => !each.readOnly && object.stored![each.index] !== undefined,
  )
  const column = writable.find((each) => !each.isKey && !each.definition.generated) ?? writable[0]
  if (column === undefined) return undefined
  deletion.version = undefined
  return matching(
    new Operation('update', object, 'its version is checked before its children go', {
      [column.name]: object.stored![column.index] as Stored,
    }),
  )
}

/** Has the operation find its row by the key and the version that were read. */
export function matching(operation: Operation): Operation {
  const { object } = operation
  operation.key = storedKey(object) as Stored[]
  if (object.entity.version !== undefined)
    operation.version = object.stored![object.entity.version.index] as Stored
  return operation
}
