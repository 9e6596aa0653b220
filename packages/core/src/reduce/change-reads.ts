// What must be read to tell whether a change set still fits the database.
import type { ChangeSet } from '../actions/change-set.js'
import { keyOfRow, rowName } from '../actions/fit-changes.js'
import type { Column, Entity, Model, Relation, Side } from '../schema/model.js'
import type { KeyValues } from '../values/stored.js'

export interface RowAddress {
  readonly entity: Entity
  readonly key: KeyValues
}

export interface ChangeReads {
  /** By `rowName`. A row that must exist is one that is changed, deleted or linked. Any other must be absent. */
  readonly rows: ReadonlyMap<string, RowAddress & { readonly mustExist: boolean }>
  /** The hidden columns that rows are compared in, and whether the change set has a value other than NULL of each. */
  readonly hidden: ReadonlyMap<Column, boolean>
  readonly collections: readonly { readonly side: Side; readonly key: KeyValues }[]
  /** For each link of the change set, the rows at its ends. */
  readonly links: readonly {
    readonly relation: Relation
    readonly linked: boolean
    /** By their keys of before the change, or for a row that is inserted by its new one. */
    readonly ends: readonly (RowAddress & { readonly isNew: boolean })[]
  }[]
}

/** A change set has a NULL of a hidden column that no read has included, so only other values count as an include. */
export function comparedHidden(
  { hidden }: ChangeReads,
  entity: Entity,
): { columns: Column[]; isIncluded: boolean } {
  const columns = entity.hidden.filter((column) => hidden.has(column))
  return { columns, isIncluded: columns.every((column) => hidden.get(column)) }
}

export function readsFor(model: Model, changes: ChangeSet): ChangeReads {
  const rows = new Map<string, RowAddress & { mustExist: boolean }>()
  const collections = new Map<string, { side: Side; key: KeyValues }>()
  const hidden = new Map<Column, boolean>()
  const formerKeys = new Map<string, KeyValues | null>()
  const readRow = (entity: Entity, key: KeyValues, mustExist: boolean): void => {
    const name = rowName(entity, key)
    if (mustExist || !rows.has(name)) rows.set(name, { entity, key, mustExist })
  }
  const readCollection = (side: Side, key: KeyValues): void =>
    void collections.set(`${side.index} ${rowName(side.owner, key)}`, { side, key })

  for (const { entity: name, before, after } of changes.rows) {
    const entity = model.entityNamed(name)
    const formerKey = before && keyOfRow(entity, before)
    if (formerKey !== null) readRow(entity, formerKey, true)
    for (const column of before === null ? [] : entity.hidden)
      for (const value of [before![column.name], after?.[column.name]])
        if (value !== undefined) hidden.set(column, hidden.get(column) === true || value !== null)
    if (after === null) {
      for (const side of entity.sides) readCollection(side, formerKey!)
    } else {
      readRow(entity, keyOfRow(entity, after), false)
      formerKeys.set(rowName(entity, keyOfRow(entity, after)), formerKey)
    }
  }
  // A one-to-one may have got another child, which linking would push out.
  for (const { entity: name, before, after } of changes.rows) {
    for (const { columns, parent, side } of model.entityNamed(name).foreignKeys) {
      const [old, key] = [before, after].map((row) => columns.map((column) => row?.[column.name] ?? null))
      if (
        side.relation?.kind !== 'hasOne' ||
        side.references !== parent.key ||
        key!.includes(null) ||
        JSON.stringify(old) === JSON.stringify(key)
      )
        continue
      const former = formerKeys.get(rowName(parent, key!))
      if (former === null) continue
      readRow(parent, former ?? key!, true)
      readCollection(side, former ?? key!)
    }
  }
  const links = changes.links.map(({ entity: name, key, relation: attribute, targetKey, linked }) => {
    const relation = model.entityNamed(name).relationNamed(attribute)
    const ends = [relation.entity, relation.target].map((entity, at) => {
      const given = keyOfRow(entity, at === 0 ? key : targetKey)
      const former = linked ? formerKeys.get(rowName(entity, given)) : undefined
      if (former !== null) readRow(entity, former ?? given, true)
      return { entity, key: former ?? given, isNew: former === null }
    })
    if (!ends.some(({ isNew }) => isNew)) readCollection(relation.side, ends[0]!.key)
    return { relation, linked, ends }
  })
  return { rows, hidden, collections: [...collections.values()], links }
}
