import type { DraftValues } from '../actions/action.js'
import { faultAt } from '../actions/paths.js'
import { VarveError } from '../errors.js'
import type { Column } from '../schema/model.js'
import type { Editor } from '../state/editor.js'
import { followColumns } from '../state/foreign-keys.js'
import { isHandedDown } from '../state/references.js'
import { describeObject, detailsOf } from '../state/refs.js'
import { isColumnExpired, isExpired } from '../state/state.js'
import { hasField, subtypeOf } from '../state/subtypes.js'
import { type Cell, type Tracked, upsertedBy } from '../state/tracked.js'
import { flushUpsertFirst, overwrite } from '../state/upserts.js'
import { addToIncrement, type Atomic, isAtomic } from '../values/atomic.js'
import { Mismatch, sameValue, type Stored } from '../values/stored.js'
import { checkStaysInScope } from './scope.js'
import { faultIn } from './subtypes.js'

/** Sets columns of an existing object. A value equal to the stored one is no edit. */
export function setColumns(editor: Editor, slot: number, values: DraftValues): void {
  // An edit of one column leaves the others as they are here.
  const object = editor.get(slot)
  const { entity } = object
  if (entity.scope.length > 0) checkStaysInScope(editor.state, object, values)
  const fault = entity.discriminator && faultIn(subtypeOf(object)!, values)
  if (fault !== undefined) throw faultAt({ objects: [] }, 0, fault)
  const mayForce = isExpired(editor.state, object)
  const isUpsert = upsertedBy(object) !== undefined
  let linking: Column[] | undefined
  for (const name in values) {
    const column = entity.fields.get(name) as Column
    if (
      column.readOnly ||
      column === entity.version ||
      column === entity.discriminator ||
      !hasField(object, column)
    )
      continue
    const given = values[name] as Stored | Atomic
    const cell = given === object.values[column.index] ? given : nextCell(object, column, given)
    if (isUpsert) overwrite(editor, slot, [column], () => (object.values[column.index] ?? cell) !== cell)
    const isForced = mayForce && !column.isKey && isColumnExpired(editor.state, object, column)
    if (
      cell === object.values[column.index] &&
      !isForced &&
      !(cell === null && column.foreignKeys.length > 0)
    )
      continue
    editor.setCell(slot, column.index, cell)
    if (isForced) editor.force(slot, column)
    if (isHandedDown(column) || column.foreignKeys.length > 0) (linking ??= []).push(column)
  }
  if (linking !== undefined) followColumns(editor, slot, linking)
}

/** The action of a recipe holds its result, which would overwrite a change that the recipe did not see. */
export function checkRecipeValues(object: Tracked, was: DraftValues): void {
  for (const name in was) {
    const { index, codec } = object.entity.fields.get(name) as Column
    const cell = object.values[index]
    if (cell === undefined || (!isAtomic(cell) && sameValue(codec, cell, was[name] as Stored))) continue
    const problem = isAtomic(cell)
      ? 'has a change that the database is to work out, which a recipe cannot see. Flush it first.'
      : 'has changed since the read that this recipe ran on. Read the object again, and make the action from that.'
    throw new VarveError(
      'stale-data',
      `${describeObject(object)}.${name} ${problem}`,
      detailsOf(object, name),
    )
  }
}

function nextCell(object: Tracked, column: Column, given: Stored | Atomic): Cell {
  const { codec, index } = column
  const current = object.values[index]
  if (given === null) return given
  if (isAtomic(given)) return given.$varve === 'increment' ? incremented(object, column, given.by) : given
  if (codec.canonical === undefined) return given
  const stored = object.stored?.[index] as Stored | undefined
  const previous = current === undefined || isAtomic(current) ? stored : current
  if (previous === undefined || previous === null)
    return stored !== undefined && sameValue(codec, stored, given) ? stored : given
  const value = codec.carryOver?.(previous, given) ?? given
  if (sameValue(codec, previous, value)) return previous
  return stored !== undefined && stored !== previous && sameValue(codec, stored, value) ? stored : value
}

/** The database adds to what it holds. Where the session is about to write a value anyway, it adds to that. */
function incremented(object: Tracked, column: Column, by: Stored): Cell {
  const current = object.values[column.index]
  const refuse = (reason: string): never => {
    throw new VarveError(
      'invalid-value',
      `${object.entity.name}.${column.name}: ${reason}.`,
      detailsOf(object, column.name),
    )
  }
  if (upsertedBy(object) !== undefined && !object.forced?.includes(column))
    throw flushUpsertFirst(object, `its ${column.name} is not known yet`, column.name)
  try {
    if (isAtomic(current) && current.$varve === 'increment') return addToIncrement(column, current, by)
    const isWritten =
      object.stored === undefined ||
      current !== object.stored[column.index] ||
      object.forced?.includes(column)
    if (!isWritten) return { $varve: 'increment', by }
    return current === undefined
      ? refuse('increment() needs a value to add to')
      : column.add(current as Stored, by)
  } catch (error) {
    if (error instanceof Mismatch) refuse(`after increment(), ${error.reason}`)
    throw error
  }
}
