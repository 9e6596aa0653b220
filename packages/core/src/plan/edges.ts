// The order that rows need among themselves, where the order of their tables is not enough.
import { cascadesOnUpdate, type Entity, isRecursive, type Unique } from '../schema/model.js'
import { identityIn } from '../state/identity.js'
import { objectAt, type State } from '../state/state.js'
import { differsIn, isKeyEdited, isLinkEdited, parentIn } from '../state/tracked.js'
import type { Identity } from '../values/stored.js'
import { type Edge, followsByCascade, type Operation } from './operations.js'

export function connect(
  from: Operation,
  to: Operation,
  kind: Edge['kind'],
  cause: Edge['cause'],
  maySharePlace = false,
): void {
  const isWeak = maySharePlace && from.verb === to.verb && from.object.entity === to.object.entity
  ;(from.edges ??= []).push({ from, to, kind, cause, isWeak, isCut: false } as Edge)
  to.waiting++
}

export function addEdges(state: State, byEntity: ReadonlyMap<Entity, readonly Operation[]>): void {
  let needsRowOrder = false
  for (const [entity, operations] of byEntity) {
    if (operations.length > 1) needsRowOrder = addUniqueEdges(entity, operations) || needsRowOrder
    needsRowOrder ||=
      isRecursive(entity) || (entity.sides.length > 0 && operations.some(({ object }) => isKeyEdited(object)))
  }
  if (!needsRowOrder) return
  const bySlot = new Map<number | undefined, Operation>()
  for (const operations of byEntity.values())
    for (const operation of operations) bySlot.set(operation.object.slot, operation)
  for (const operation of bySlot.values()) addForeignKeyEdges(state, operation, bySlot)
}

function addForeignKeyEdges(
  state: State,
  operation: Operation,
  bySlot: ReadonlyMap<number | undefined, Operation>,
): void {
  const { object, verb } = operation
  for (const foreignKey of object.entity.foreignKeys) {
    const parent = verb === 'delete' ? undefined : bySlot.get(parentIn(object.values, foreignKey))
    if (parent?.verb === 'delete') {
      connect(operation, parent, 'sequence', undefined)
    } else if (parent?.verb === 'insert') {
      const isKeyKnown = identityIn(object.values, foreignKey.columns) !== undefined
      if (parent !== operation || !isKeyKnown) connect(parent, operation, 'reference', foreignKey, isKeyKnown)
    } else if (parent !== undefined && parent !== operation && isKeyEdited(parent.object)) {
      const isSequence = verb === 'update' && followsByCascade(state, object, foreignKey)
      connect(parent, operation, isSequence ? 'sequence' : 'reference', isSequence ? undefined : foreignKey)
    }

    const slot = parentIn(object.stored, foreignKey)
    const former = bySlot.get(slot)
    if (former === undefined || (former === operation && (verb !== 'delete' || foreignKey.required))) continue
    const leaves = verb === 'delete' || isLinkEdited(object, foreignKey)
    // A cascade that came first would change the key by which a child that leaves is found.
    const isVacated =
      former.verb === 'delete'
        ? leaves
        : isKeyEdited(objectAt(state, slot!)) &&
          (!cascadesOnUpdate(foreignKey) || (leaves && foreignKey.columns.some(({ isKey }) => isKey)))
    if (isVacated) connect(operation, former, 'release', foreignKey, verb === 'delete')
  }
}

/** Returns whether it added any. NULL and values that are yet to be generated conflict with nothing. */
function addUniqueEdges(entity: Entity, operations: readonly Operation[]): boolean {
  if (operations.every(({ verb }) => verb === 'insert') || operations.every(({ verb }) => verb === 'delete'))
    return false
  const primaryKey: Unique = {
    name: `${entity.table}_pkey`,
    columns: entity.key,
    deferrable: false,
    assumed: false,
  }
  let added = false
  for (const unique of [primaryKey, ...entity.uniques]) {
    const { columns } = unique
    const changing = operations.filter(({ verb, object }) => verb !== 'update' || differsIn(object, columns))
    const givers = new Map<Identity | undefined, Operation>()
    for (const operation of changing)
      if (operation.verb !== 'insert') givers.set(identityIn(operation.object.stored!, columns), operation)
    givers.delete(undefined)
    if (givers.size === 0) continue
    for (const taker of changing) {
      const giver = taker.verb === 'delete' ? undefined : givers.get(identityIn(taker.object.values, columns))
      if (giver === undefined || giver === taker) continue
      connect(giver, taker, 'unique', unique, unique.deferrable)
      added = true
    }
  }
  return added
}
