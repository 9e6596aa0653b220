// Keys that differ in their text, and that only the database can tell apart.
import { identityOfKey } from '../schema/keys.js'
import type { Column, Entity } from '../schema/model.js'
import { isOpaque, looseLikenessOf } from '../values/likeness.js'
import type { Identity, KeyValues } from '../values/stored.js'
import { identityIn, keyIn, sharedIdentity } from './identity.js'
import type { State } from './state.js'
import type { Cell } from './tracked.js'

/** Rows of an entity, by the cells of their keys, some of which may be one row. */
export interface Doubt {
  readonly entity: Entity
  readonly rows: readonly (readonly Cell[])[]
}

export function looseLikenessOfKey(columns: readonly Column[], key: KeyValues): Identity {
  return identityOfKey(
    columns,
    columns.map(({ hasSpellings, definition }, at) =>
      hasSpellings ? looseLikenessOf(definition, key[at] as string) : key[at]!,
    ),
  )
}

/** Undefined when a part of the key is not known yet. */
export function looseLikenessIn({ key }: Entity, cells: readonly Cell[]): Identity | undefined {
  return identityIn(cells, key) === undefined ? undefined : looseLikenessOfKey(key, keyIn(cells, key))
}

export function hasOpaqueKey({ key }: Entity, cells: readonly Cell[]): boolean {
  return key.some(({ hasSpellings, definition, index }) => {
    const cell = cells[index]
    return hasSpellings && typeof cell === 'string' && isOpaque(definition, cell)
  })
}

/** No doubt if a key is not whole, if the two are known to be equal, or if no collation would hold them to be. */
export function doubtsBetween(state: State, entity: Entity, a: readonly Cell[], b: readonly Cell[]): Doubt[] {
  const [first, second] = [a, b].map((cells) => sharedIdentity(state, entity, entity.key, cells))
  if (first === undefined || second === undefined || first === second) return []
  const mayBeEqual = entity.key.every((column) => {
    if (!column.hasSpellings) return identityIn(a, [column]) === identityIn(b, [column])
    const { definition, index } = column
    const [one, other] = [a[index] as string, b[index] as string]
    return (
      isOpaque(definition, one) ||
      isOpaque(definition, other) ||
      looseLikenessOf(definition, one) === looseLikenessOf(definition, other)
    )
  })
  return mayBeEqual ? [{ entity, rows: [a, b] }] : []
}
