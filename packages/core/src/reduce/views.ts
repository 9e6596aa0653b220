import { itemsOf } from '../collections/chain.js'
import { VarveError } from '../errors.js'
import type { Column, Entity } from '../schema/model.js'
import type { Editor } from '../state/editor.js'
import { describeKey, keyIn } from '../state/identity.js'
import { isPairEdited } from '../state/pairs.js'
import { describeObject, detailsOf } from '../state/refs.js'
import { type Cell, hasEdits, isColumnEdited, type Tracked } from '../state/tracked.js'
import { READ_ONLY } from '../state/views.js'
import { sameValue, type Stored } from '../values/stored.js'

/** Looks at the effect of an action, so that no relation, cascade or merge gets past it. */
export function checkViewsUnedited({ state, before }: Editor): void {
  const refuse = (object: Tracked, attribute: string | undefined): never => {
    const message = `This would change ${describeObject(object)}${attribute === undefined ? '' : `.${attribute}`}, but ${object.entity.name} is ${READ_ONLY}`
    throw new VarveError('not-allowed', message, detailsOf(object, attribute))
  }
  for (const slot of itemsOf(state.touched, before.touched)) {
    const object = state.objects.get(slot)
    if (object?.entity.isView && (object.marked || hasEdits(object)))
      refuse(
        object,
        object.stored && object.entity.columns.find((column) => isColumnEdited(object, column))?.name,
      )
  }
  for (const pair of itemsOf(state.touchedPairs, before.touchedPairs)) {
    const { owner, relation } = pair.join.ends[pair.editedFrom]!.side
    if (owner.isView && isPairEdited(pair))
      refuse(state.objects.get(pair.slots[pair.editedFrom])!, relation?.name)
  }
}

/** Whether a row that was read differs from what an object has of it. */
export function isOutdatedBy({ entity, stored }: Tracked, row: readonly Cell[]): boolean {
  return entity.columns.some(({ index, codec }) => {
    const [held, read] = [stored![index], row[index]] as (Stored | undefined)[]
    return held !== undefined && read !== undefined && !sameValue(codec, held, read)
  })
}

/** No constraint holds the key of a view, and rows that share one would silently become one object. */
export function checkViewKeys(
  entity: Entity,
  columns: readonly Column[],
  rows: readonly (readonly Stored[])[],
): void {
  const refuse = (problem: string): never => {
    const message = `The view ${entity.name} has ${problem}. Mark columns with primaryKey() that tell all its rows apart and are never NULL.`
    throw new VarveError('schema-mismatch', message, { entity: entity.name })
  }
  const places = entity.key.map((column) => ({ ...column, index: columns.indexOf(column) }))
  const seen = new Map<unknown, readonly Stored[]>()
  for (const row of rows) {
    const key = keyIn(row, places)
    if (key.includes(null)) refuse(`a row whose ${entity.key[key.indexOf(null)]!.name} is NULL`)
    // A join gives a row once for each of its owners.
    const other = seen.get(entity.identityOf(key)) ?? row
    if (columns.some(({ codec }, at) => !sameValue(codec, other[at]!, row[at]!)))
      refuse(`several rows for ${describeKey(entity.name, key)}`)
    seen.set(entity.identityOf(key), row)
  }
}
